"""What a release stored opens whole. These expectations only ever grow."""

import shutil

import pytest

from tests.space.released_store import STORES
from tests.support.daemons import TOKEN


@pytest.mark.parametrize("store", sorted(STORES.iterdir()), ids=lambda store: store.name)
def test_a_released_state_directory_opens_whole(daemons, store):
    host = daemons.make("keeper", token=None)
    shutil.copytree(store, host.state_dir)
    wire = host.start().connect("cbor")
    values = [None, True, -(2**63), 1.0, "grüße", b"\0\xff", [[]], {"b": 1, "a": {"$literal": {"$any": 1}}}]
    tuples = [["values", *values], ["long", bytes(range(256)) * 12], ["timed"], ["original"], ["arrived"]]
    assert repr([event["tuple"] for event in wire.call("scan")["events"]]) == repr(tuples)
    assert (wire.call("status")["group"], wire.call("invite")["token"]) == ("attic/north", TOKEN)
    assert "damaged" not in str(wire.call("status")["warnings"])

    assert wire.call("in", pattern=["timed"], lease=60)["deliveries"] == 2
    leases = {lease["tuple"][0]: lease["lease"] for lease in wire.call("leases")["leases"]}
    assert leases["leased"].startswith(host.id)
    wire.call("ack", lease=leases["leased"])
    wire.call("release", lease=leases["timed"])
    timed = wire.call("in", pattern=["timed"])
    assert timed["ttl"] > 10**9 and timed["max_deliveries"] == 3

    assert wire.call("outbox")["tuples"] == [
        {"tuple": ["waiting"], "host": "away", "in_doubt": False},
        {"tuple": ["in doubt"], "host": "peer", "in_doubt": True},
    ]
    assert "events" not in wire.call("find", group="/", pattern=["original"])
    assert (host.stats()["lookups"], host.stats()["marks"]) == (1, 1)

    [channel] = wire.call("channel.list")["channels"]
    assert (channel["name"], channel["type"], channel["capacity"]) == ("pipe", "fifo", 5)
    taken = [wire.call("channel.take", end=channel["ends"][1])["value"] for _ in range(2)]
    assert taken == ["first", {"second": 2}]
