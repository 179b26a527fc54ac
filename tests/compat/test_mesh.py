"""Released daemons and new ones in one mesh.

    old1 -ws- new1 ---- old2 -cable- new2 ---- new3 -ws- old3

Each dials the one on its left, and there are no other links. So each version dials and answers the other,
over TCP and WebSocket, and relays for the other.
"""

import json
import math
import os
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from peerd.version import PEER_PROTOCOL
from tests.compat.cable import Cable
from tests.compat.checks import assert_understood, protocols
from tests.compat.release import CURRENT
from tests.support.daemons import ANY, Daemons, wait_for

NAMES = ["old1", "new1", "old2", "new2", "new3", "old3"]
NEIGHBOURS = ("old2", "new2")
OLD_RELAY = ("new1", "new2")
NEW_RELAY = ("old1", "old2")
TWO_NEW_RELAYS = ("old2", "old3")
BOTH_RELAYS = ("new1", "new3")

# Several times a stream's window, and a whole number of no piece size.
LARGE = random.Random(0).randbytes(3 * 2**20 + 1)


def both_ways(*pairs):
    directed = [*pairs, *(pair[::-1] for pair in pairs)]
    return pytest.mark.parametrize("pair", directed, ids="-".join, indirect=True)


every_pair = both_ways(NEIGHBOURS, OLD_RELAY, NEW_RELAY, TWO_NEW_RELAYS, BOTH_RELAYS)


class Chain(dict):
    """The daemons by name."""

    def __init__(self, daemons, release):
        self.versions = {name: release if name.startswith("old") else CURRENT for name in NAMES}
        address = None
        for name in NAMES:
            if name == "new2":
                self.cable = Cable(address)
                address = self.cable.address
            elif name in ("new1", "old3"):
                address = f"ws://{address}"
            peers = [address] if address else []
            self[name] = self.versions[name].start(daemons, name, "--group", f"in/{name}", peers=peers)
            address = self[name].address

    def settle(self):
        """Waits until all see each other, as far away as they are in the chain."""
        for at, daemon in enumerate(self.values()):
            hops = {name: abs(at - place) for place, name in enumerate(NAMES) if place != at}
            wait_for(
                lambda daemon=daemon, hops=hops: hops == {k: v["hops"] for k, v in daemon.peers().items()},
                what=f"{daemon.name} to see {hops}",
            )

    def peerctl(self, name, *arguments):
        return self.versions[name].peerctl(self[name], *arguments, "--timeout", 60)


@pytest.fixture(scope="module")
def chain(release):
    with Daemons() as daemons:
        started = Chain(daemons, release)
        yield started
        started.cable.close()


@pytest.fixture
def mesh(chain):
    chain.cable.bytes_left = math.inf
    chain.settle()
    yield chain
    assert_understood(chain.values())


@pytest.fixture
def pair(request, mesh):
    """Connections to two hosts. Each knows its `host`."""
    with mesh[request.param[0]].connect("cbor") as here, mesh[request.param[1]].connect("cbor") as there:
        here.host, there.host = request.param
        yield here, there


@pytest.fixture
def tag():
    """A name that no other test uses."""
    return os.urandom(6).hex()


def stored(wire, *pattern):
    return [event["tuple"] for event in wire.call("scan", pattern=list(pattern)).get("events", [])]


def test_shared_tuples_cross_a_released_relay_which_is_named_and_can_read_them_from_afar(mesh, tag):
    mesh["new1"].call("set", tuple=[tag, "kitchen", 21], group="in")
    with mesh["new3"].connect("cbor") as far, mesh["new1"].connect("cbor") as near:
        assert far.call("rd", pattern=[tag, "kitchen", ANY])["shared"]
        far.call("set", tuple=[tag, "kitchen", LARGE], group="in")
        assert near.call("rd", pattern=[tag, ANY, {"$any": "bytes"}])["tuple"][2] == LARGE
        far.call("set", tuple=[tag, "kitchen", 22], group="in")
        old = mesh["old2"]
        assert old.call("rd", pattern=[tag, ANY, 22], host="new1")["tuple"] == [tag, "kitchen", 22]
        assert old.ask("in", pattern=[tag, ANY, ANY], host="new1", timeout=0)["error"] == "timeout"
        assert old.tuples(pattern=[tag, ANY, ANY]) == []
        warnings = near.call("status")["warnings"]
        assert [f"'old{n}' gets no shared" in " ".join(warnings) for n in (1, 2, 3)] == [True] * 3
        assert near.call("unset", pattern=[tag, ANY, ANY])["count"] == 1
        wait_for(lambda: not any(mesh[name].status()["shared"] for name in ("new2", "new3")))


def test_new_hosts_agree_on_the_newest_protocol_with_each_other_and_on_1_with_the_release(mesh):
    for name in ("new1", "new2", "new3"):
        others = (other for other in NAMES if other != name)
        assert protocols(mesh[name]) == {it: PEER_PROTOCOL if it.startswith("new") else 1 for it in others}


@every_pair
def test_sent_tuples_arrive_once_and_in_order_with_their_terms(pair, tag):
    here, there = pair
    values = [None, True, -(2**63), 1.5, "grüße", b"\0\xff", [[]], {"a": {"$literal": {"$any": 1}}}]
    for number in range(50):
        here.send("out", tuple=[tag, number], host=there.host)
    terms = {"keep": "memory", "max_deliveries": 3}
    here.call("out", tuple=[tag, values], host=there.host, ttl=1000, wait=True, **terms)
    assert stored(there, tag, ANY) == [*([tag, number] for number in range(50)), [tag, values]]
    taken = here.call("in", pattern=[tag, {"$any": "list"}], host=there.host)
    assert taken.items() >= terms.items() and 800 < taken["ttl"] <= 1000
    assert here.call("outbox")["tuples"] == []


@every_pair
def test_remote_reads_and_takes_wait_match_and_give_up(pair, tag):
    here, there = pair
    asked = {"pattern": [tag, {"$any": "int", "$as": "n"}], "where": "n > 1", "host": there.host}
    assert here.ask("in", **asked, timeout=0)["error"] == "timeout"
    cancelled = here.start("in", **asked)
    here.call("cancel", request=cancelled)
    assert here.finish(cancelled)["error"] == "cancelled"
    reading = here.start("rd", **asked)
    for number in (1, 2):
        there.call("out", tuple=[tag, number])
    for reply in (here.finish(reading), here.call("in", **asked)):
        assert (reply["tuple"], reply["host"]) == ([tag, 2], there.host)
    assert stored(there, tag, ANY) == [[tag, 1]]


@every_pair
def test_a_remote_lease_is_released_renewed_and_acknowledged(mesh, pair, tag):
    here, there = pair
    there.call("out", tuple=[tag, "job"])
    asked = {"pattern": [tag, "job"], "host": there.host, "lease": 600}
    here.call("release", lease=here.call("in", **asked)["lease"])
    with mesh[here.host].connect() as holder:
        holder.call("in", **asked, tethered=True)
    lease = here.call("in", **asked)
    assert lease["deliveries"] == 3
    here.call("renew", lease=lease["lease"], seconds=5000)
    assert [it["seconds"] > 600 for it in there.call("leases")["leases"] if tag in it["tuple"]] == [True]
    here.call("ack", lease=lease["lease"], out=[[tag, "done"]])
    assert here.ask("renew", lease=lease["lease"], seconds=1)["error"] == "lease_expired"
    assert stored(there, tag, ANY) == [[tag, "done"]]


@every_pair
def test_a_group_take_gets_each_tuple_once(pair, tag):
    here, there = pair
    waiting = here.start("in", pattern=[tag, ANY], group="/")
    for number in range(3):
        there.call("out", tuple=[tag, number])
    first = here.finish(waiting)
    leased = here.call("in", pattern=[tag, ANY], group=f"in/{there.host}", lease=60)
    here.call("ack", lease=leased["lease"])
    read, last = (here.call(op, pattern=[tag, ANY], group="in") for op in ("rd", "in"))
    assert sorted(reply["tuple"][1] for reply in (first, leased, last)) == [0, 1, 2]
    assert (read["tuple"], read["host"]) == (last["tuple"], there.host)
    assert here.ask("in", pattern=[tag, ANY], group="/", timeout=0)["error"] == "timeout"


@every_pair
def test_lookups_report_follow_and_copy(pair, tag):
    here, there = pair
    # More than one batch, so that the asker must give credit.
    tuples = [[tag, number, bytes(2000)] for number in range(300)]
    for id in [there.send("out", tuple=fields, keep="connection") for fields in tuples]:
        assert there.finish(id)["ok"]
    found = here.call("find", group="/", pattern=[tag, ANY, ANY])
    assert [(event["host"], event["tuple"]) for event in found["events"]] == [(there.host, t) for t in tuples]
    assert (sorted(found["answered"]), found["missed"]) == (sorted(NAMES), [])

    following = here.start("find", group=f"in/{there.host}", pattern=[tag], lifetime=600)
    here.call("find", group=f"in/{there.host}", pattern=[tag], lifetime=60, copy=True)
    there.call("out", tuple=[tag])
    assert here.next(following)["event"] == "match"
    assert here.call("rd", pattern=[tag])["host"] == here.host
    there.call("in", pattern=[tag])
    assert here.next(following)["event"] == "gone"


@every_pair
def test_a_large_tuple_crosses_by_every_op_beside_small_requests(pair, tag):
    here, there = pair
    there.call("out", tuple=[tag])
    sending = here.send("out", tuple=[tag, LARGE], host=there.host)
    after = here.send("out", tuple=[tag, "after"], host=there.host, wait=True)
    assert here.call("rd", pattern=[tag], host=there.host)["tuple"] == [tag]
    assert here.finish(sending)["ok"] and here.finish(after)["ok"]
    assert stored(there, tag, ANY) == [[tag, LARGE], [tag, "after"]]

    pattern = [tag, {"$any": "bytes"}]
    [match] = here.call("find", group=f"in/{there.host}", pattern=pattern)["events"]
    read = here.call("rd", pattern=pattern, host=there.host)
    taking = here.send("in", pattern=pattern, host=there.host)
    assert here.call("in", pattern=[tag], host=there.host)["tuple"] == [tag]
    assert [reply["tuple"] == [tag, LARGE] for reply in (match, read, here.finish(taking))] == [True] * 3
    assert stored(there, tag, ANY) == [[tag, "after"]]


@both_ways(NEIGHBOURS, OLD_RELAY, TWO_NEW_RELAYS)
def test_a_large_tuple_arrives_once_though_its_link_is_cut_half_way(mesh, pair, tag):
    here, there = pair
    mesh.cable.bytes_left = len(LARGE) // 2
    here.call("out", tuple=[tag, LARGE], host=there.host)
    wait_for(lambda: there.host not in mesh[here.host].peers() and here.host not in mesh[there.host].peers())
    assert stored(there, tag, ANY) == []
    mesh.cable.bytes_left = math.inf
    here.call("out", tuple=[tag, "after"], host=there.host, wait=True)
    assert stored(there, tag, ANY) == [[tag, LARGE], [tag, "after"]]
    assert here.call("outbox")["tuples"] == []


@every_pair
def test_a_fifo_keeps_its_order_while_its_ends_move(pair, tag):
    here, there = pair
    source, sink = here.call("channel.create", type="fifo", name=tag, capacity=8)["ends"]
    assert there.call("channel.create", type="fifo", name=tag, capacity=8)["ends"] == [source, sink]
    values = [0, LARGE[: 2**20 + 1], 2, 3, {"n": 4}, None]
    for value in values[:3]:
        here.call("channel.write", end=source, value=value)
    taken = [there.call("channel.take", end=sink)["value"]]
    there.call("channel.move", end=sink, host=there.host)
    for value in values[3:]:
        there.call("channel.write", end=source, value=value)
    assert here.call("channel.list", name=tag)["channels"][0]["hosts"] == [here.host, there.host]
    taken += [there.call("channel.take", end=sink)["value"] for _ in values[1:]]
    assert taken == values
    there.call("channel.destroy", end=source)
    wait_for(lambda: here.call("channel.list", name=tag)["channels"] == [])


@every_pair
def test_agents_join_pass_values_and_split(pair, tag):
    here, there = pair
    terms = {"agent": tag, "gates": ["g"], "topic": tag, "hops": 9}
    notices = there.start("notices", agent=tag)
    advertising = here.start("advertise", **terms)
    sid = there.call("participate", **terms)["sid"]
    assert here.finish(advertising)["sid"] == sid
    listen = {"agent": tag, "offers": [{"gate": "g", "fields": [ANY]}]}
    assert there.ask("sync", **listen, timeout=0)["error"] == "timeout"
    values = [1, LARGE[: 2**20 + 1], 3]
    for speaker, listener in (pair, pair[::-1]):
        said = [speaker.send("sync", agent=tag, offers=[{"gate": "g", "fields": [it]}]) for it in values]
        heard = [listener.call("sync", **listen) for _ in values]
        assert [event["values"][0] for event in heard] == values
        assert [speaker.finish(id)["seq"] for id in said] == [event["seq"] for event in heard]
    pending = there.start("sync", **listen)
    here.call("disc", agent=tag, sid=sid)
    assert there.finish(pending)["error"] == "disconnected"
    assert [there.next(notices)["event"] for _ in range(2)] == ["join", "pdisc"]


@both_ways(NEIGHBOURS, OLD_RELAY, NEW_RELAY)
def test_a_barrier_is_passed_whichever_version_coordinates(mesh, pair, tag):
    """One party follows docs/rooms.md by hand. It only advertises, which makes its host the coordinator."""
    here, there = pair
    with ThreadPoolExecutor() as pool:
        other = pool.submit(mesh.peerctl, there.host, "barrier", tag, "--parties", 2)
        here.call("advertise", agent=tag, topic=f"peerd.barrier/{tag}", gates=["go"], fields=[2], hops=10**6)
        [group] = wait_for(lambda: [it for it in there.call("groups")["groups"] if tag in str(it["members"])])
        assert group["coordinator"] == here.host and not other.done()
        assert here.call("sync", agent=tag, offers=[{"gate": "go"}], parties=2)["parties"] == 2
        other.result()


def test_all_hosts_pass_one_barrier_and_then_hear_one_pipe(mesh, tag):
    with ThreadPoolExecutor(len(NAMES)) as pool:
        list(pool.map(lambda name: mesh.peerctl(name, "barrier", tag, "--parties", len(NAMES)), NAMES))
        hearing = [
            pool.submit(mesh.peerctl, name, "recv", tag, "--count", 2, "--json") for name in NEIGHBOURS
        ]
        # The release's sender can miss a receiver that merges after it has.
        wait_for(
            lambda: any(
                str(it["members"]).count("recv-") == 2 for it in mesh["new2"].call("groups")["groups"]
            )
        )
        for name in ("old1", "new3"):
            mesh.peerctl(name, "send", tag, name, "--receivers", 2)
        for heard in hearing:
            assert list(map(json.loads, heard.result().splitlines())) == ["old1", "new3"]


@both_ways(NEIGHBOURS, OLD_RELAY, NEW_RELAY)
def test_a_change_of_group_is_heard(mesh, pair, tag):
    here, there = pair
    for group in (tag, f"in/{there.host}"):
        there.call("chgrp", group=group)
        wait_for(lambda group=group: mesh[here.host].peers()[there.host]["group"] == group)
