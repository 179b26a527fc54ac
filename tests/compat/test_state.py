"""A host is upgraded in place: the release writes its state directory, and the new daemon opens it."""

import random

import pytest

from peerd.version import PEER_PROTOCOL
from tests.compat.checks import assert_understood, protocols
from tests.compat.release import CURRENT
from tests.support.daemons import ANY, TOKEN, wait_for

VALUES = [None, True, -(2**63), 1.0, "grüße", b"\0\xff", [[]], {"b": 1, "a": {"$literal": {"$any": 1}}}]
PLAIN = [["values", *VALUES], ["large", random.Random(0).randbytes(2**21)], *(["n", n] for n in range(200))]
DAY = 86400


def fill(host, peer):
    """Stores one of everything. Returns a lease, and the ends of a channel."""
    wire = host.connect("cbor")
    for fields in [["taken"], *PLAIN]:
        wire.call("out", tuple=fields)
    wire.call("in", pattern=["taken"])
    wire.call("out", tuple=["keyed"], key="a key")
    wire.call("out", tuple=["timed"], ttl=DAY, max_deliveries=3)
    wire.call("release", lease=wire.call("in", pattern=["timed"], lease=60)["lease"])
    wire.call("out", tuple=["leased"])
    lease = wire.call("in", pattern=["leased"], lease=DAY)["lease"]
    peer.call("out", tuple=["original", 1])
    wire.call("find", group="/", pattern=["original", ANY], copy=True, lifetime=DAY)
    wire.call("rd", pattern=["original", 1])
    peer.call("out", tuple=["arrived"], host=host.name, wait=True)
    ends = wire.call("channel.create", type="fifo", name="pipe", capacity=5)["ends"]
    for value in ("taken", "first", {"second": 2}):
        wire.call("channel.write", end=ends[0], value=value)
    wire.call("channel.take", end=ends[1])
    wire.call("chgrp", group="attic/north")
    wire.call("out", tuple=["sent", 1], host=peer.name, wait=True)
    # The frozen peer will read this one when it thaws, but its sender never hears so.
    peer.freeze()
    wire.call("out", tuple=["sent", 2], host=peer.name)
    wait_for(lambda: [entry for entry in wire.call("outbox")["tuples"] if entry["in_doubt"]])
    wire.call("out", tuple=["waiting"], host="away")
    return lease, ends


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_what_the_release_stored_opens_whole(release, daemons, ending):
    peer = release.start(daemons, "peer")
    host = release.start(daemons, "host", "--http", "127.0.0.1:0", peers=[peer])
    host.sees("peer")
    wait_for((host.state_dir / "network.json").exists)
    identity = (host.id, host.address, (host.state_dir / "http-token").read_text())
    lease, ends = fill(host, peer)
    getattr(host, ending)()

    # With no key file, only identity.pem can tell it the mesh, and only network.json its port.
    at = host.arguments.index("--key-file")
    del host.arguments[at : at + 2]
    wire = CURRENT.restart(host).connect("cbor")
    assert (host.id, host.address, (host.state_dir / "http-token").read_text()) == identity
    assert (wire.call("invite")["token"], wire.call("status")["group"]) == (TOKEN, "attic/north")
    assert "damaged" not in str(wire.call("status")["warnings"]) and "cannot read" not in host.log

    wire.call("out", tuple=["keyed"], key="a key")
    tuples = [event["tuple"] for event in wire.call("scan")["events"]]
    assert tuples == [*PLAIN, ["keyed"], ["timed"], ["original", 1], ["arrived"]]
    assert repr(tuples[0]) == repr(PLAIN[0])

    [held] = wire.call("leases")["leases"]
    assert (held["lease"], held["tuple"]) == (lease, ["leased"]) and DAY - 600 < held["seconds"] <= DAY + 1
    wire.call("ack", lease=lease)
    again = wire.call("in", pattern=["timed"], lease=60)
    wire.call("release", lease=again["lease"], unused=True)
    timed = wire.call("in", pattern=["timed"])
    assert (again["deliveries"], timed["max_deliveries"]) == (2, 3) and DAY - 600 < timed["ttl"] <= DAY + 1

    outbox = [(entry["tuple"], entry["host"], entry["in_doubt"]) for entry in wire.call("outbox")["tuples"]]
    assert sorted(outbox) == [(["sent", 2], "peer", True), (["waiting"], "away", False)]

    [channel] = wire.call("channel.list")["channels"]
    assert [channel[key] for key in ("name", "type", "capacity", "ends")] == ["pipe", "fifo", 5, ends]
    wire.call("channel.write", end=ends[0], value="third")
    taken = [wire.call("channel.take", end=ends[1])["value"] for _ in range(3)]
    assert taken == ["first", {"second": 2}, "third"]

    # What was under way with the peer goes on, and nothing happens twice.
    peer.thaw()
    wire.call("out", tuple=["sent", 3], host="peer", wait=True)
    assert peer.tuples(pattern=["sent", ANY]) == [["sent", 1], ["sent", 2], ["sent", 3]]
    peer.call("out", tuple=["original", 2])
    wire.call("rd", pattern=["original", 2])
    assert protocols(host) == {"peer": 1}

    # So it does when the peer is upgraded too.
    getattr(peer, ending)()
    host.sees()
    wire.call("out", tuple=["sent", 4], host="peer")
    CURRENT.restart(peer).call("rd", pattern=["sent", 4])
    peer.call("out", tuple=["original", 3])
    wire.call("rd", pattern=["original", 3])
    assert peer.tuples(pattern=["sent", ANY]) == [["sent", n] for n in (1, 2, 3, 4)]
    assert host.tuples(pattern=["original", ANY]) == [["original", n] for n in (1, 2, 3)]
    assert protocols(host) == {"peer": PEER_PROTOCOL}
    assert_understood([host, peer])
