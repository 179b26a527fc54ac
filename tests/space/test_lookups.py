"""`find` in its three forms, on real daemons."""

import socket

from tests.support.daemons import ANY, wait_for


def _next(wire, lookup):
    event = wire.next(lookup)
    return event["event"], event["host"], event["tuple"]


def test_a_continuous_lookup_follows_tuples_groups_and_hosts(daemons):
    a, b = daemons.chain("a", "b", groups={"b": "lab"})
    b.call("out", tuple=["t", 1])
    wire = a.connect()
    lookup = wire.start("find", group="lab", pattern=["t", ANY], lifetime=600)
    assert _next(wire, lookup) == ("match", "b", ["t", 1])

    b.call("release", lease=b.call("in", pattern=["t", 1], lease=600)["lease"])
    taker = b.connect()
    taker.start("in", pattern=["t", 2])
    b.call("out", tuple=["t", 2])
    assert [_next(wire, lookup) for _ in range(2)] == [("match", "b", ["t", 2]), ("gone", "b", ["t", 2])]

    for leave, come_back in [
        (lambda: b.call("chgrp", group="other"), lambda: b.call("chgrp", group="lab/near")),
        (b.kill, b.start),
    ]:
        leave()
        assert _next(wire, lookup) == ("gone", "b", ["t", 1])
        come_back()
        assert _next(wire, lookup) == ("match", "b", ["t", 1])


def test_a_lookup_ends_with_its_lifetime_or_when_its_client_stops_sending(daemon):
    daemon.call("out", tuple=["t"])
    reply = daemon.call("find", group="/", pattern=["t"], lifetime=0.5)
    assert (len(reply["events"]), reply["answered"]) == (1, ["a"])
    wire = daemon.connect()
    lookup = wire.send("find", group="/", pattern=["t"], lifetime=600)
    wire.sock.shutdown(socket.SHUT_WR)
    reply = wire.finish(lookup)
    assert (len(reply["events"]), reply["error"]) == (1, "cancelled")


def test_a_member_that_does_not_answer_is_named_as_missed(daemons):
    a, b = daemons.chain("a", "b")
    b.freeze()
    wire = a.connect()
    lookup = wire.start("find", group="/", pattern=["t"])
    b.kill()
    reply = wire.finish(lookup)
    assert (reply["answered"], reply["missed"]) == (["a"], ["b"])


def test_a_large_answer_waits_for_a_slow_reader_and_arrives_whole(daemons):
    a, b = daemons.chain("a", "b")
    writer = b.connect("cbor")
    for n in range(120):
        writer.call("out", tuple=["big", n, bytes(500_000)], keep="memory")
    wire = a.connect("cbor")
    lookup = wire.send("find", group="/", pattern=["big", ANY, ANY])
    wait_for(lambda: a.call("inspect")["links"][0]["bytes_in"] > 4_000_000)
    assert a.call("rd", pattern=["big", 7, ANY], host="b")["host"] == "b"
    assert a.call("inspect")["links"][0]["bytes_in"] < 20_000_000
    assert [event["tuple"][1] for event in wire.finish(lookup)["events"]] == list(range(120))


def test_a_reader_that_falls_behind_a_continuous_lookup_is_told_so(daemon):
    wire, writer = daemon.connect("cbor"), daemon.connect("cbor")
    lookup = wire.start("find", group="/", pattern=["big", ANY], lifetime=600)
    for _ in range(60):
        writer.call("out", tuple=["big", bytes(1_000_000)], keep="memory", ttl=600)
    wait_for(lambda: daemon.stats()["lookups"] == 0)
    assert wire.finish(lookup)["error"] == "full"
    assert daemon.status()["tuples"] == 60


def test_a_copying_lookup_outlives_restarts_and_copies_each_tuple_once(daemons):
    a, b = daemons.chain("a", "b")
    b.call("out", tuple=["t", 1], ttl=600)
    a.call("find", group="/", pattern=["t", ANY], copy=True, lifetime=600)
    assert a.call("in", pattern=["t", 1])["ttl"] < 600
    a.kill()
    b.kill()
    b.start().call("out", tuple=["t", 2])
    a.start().call("rd", pattern=["t", 2])
    assert a.tuples() == [["t", 2]]
    assert b.tuples() == [["t", 1], ["t", 2]]


def test_a_shared_tuple_is_reported_once_and_outlasts_the_host_that_reported_it(daemons):
    b, a, c = daemons.chain("b", "a", "c", groups={"b": "lab", "c": "lab"})
    b.call("set", tuple=["t", "x", 1], group="lab")
    c.call("rd", pattern=["t", "x", 1])
    (event,) = a.call("find", group="/", pattern=["t", ANY, ANY])["events"]
    assert (event["tuple"], event["shared"]) == (["t", "x", 1], True)
    wire = a.connect()
    lookup = wire.start("find", group="/", pattern=["t", ANY, ANY], lifetime=600)
    reporter, other = (b, c) if _next(wire, lookup)[1] == "b" else (c, b)
    reporter.kill()
    wait_for(lambda: other.stats()["answers"] == 2)
    other.call("set", tuple=["t", "x", 2], group="lab")
    assert sorted(_next(wire, lookup) for _ in range(2)) == [
        ("gone", reporter.name, ["t", "x", 1]),
        ("match", other.name, ["t", "x", 2]),
    ]
