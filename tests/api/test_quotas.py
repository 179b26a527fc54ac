"""Past a quota the answer is `full`, and what is stored stays."""

from tests.support.daemons import ANY, wait_for


def test_a_full_space_refuses_out_and_recovers(daemons):
    a = daemons.start("a", "--max-tuples", "3", "--max-bytes", "100K")
    assert a.ask("out", tuple=["x" * 110_000])["error"] == "full"
    a.call("out", tuple=[0], host="away")
    a.call("out", tuple=[1])
    a.call("out", tuple=[2])
    for fields in ({}, {"host": "away"}, {"keep": "memory"}):
        assert "--max-tuples" in a.ask("out", tuple=[3], **fields)["message"]
    lease = a.call("in", pattern=[1], lease=600)["lease"]
    assert a.ask("ack", lease=lease, out=[[4], [5]])["error"] == "full"
    a.call("ack", lease=lease, out=[[4]])
    a.stop()
    a.arguments += ["--max-tuples", "1"]
    assert a.start().tuples() == [[2], [4]]
    assert a.status()["limits"]["tuples"] == 1


def test_waiters_past_the_quota_are_refused_and_other_requests_still_work(daemons):
    a = daemons.start("a", "--max-waiters", "2")
    b = daemons.start("b", peers=[a])
    wire, remote = a.connect(), b.connect()
    waiting = [wire.start("in", pattern=["x"]) for _ in range(2)]
    assert wire.ask("in", pattern=["x"])["error"] == "full"
    assert wire.call("scan")["count"] == 0
    for _ in range(2):
        remote.start("rd", pattern=["y"], host="a")
    assert remote.ask("rd", pattern=["y"], host="a")["error"] == "full"
    wire.call("out", tuple=["x"])
    assert wire.finish(waiting[0])["ok"]


def test_lookups_past_the_quota_are_refused(daemons):
    a = daemons.start("a", "--max-lookups", "1")
    b = daemons.start("b", peers=[a])
    b.sees("a")
    a.connect().start("find", group="/", pattern=[ANY], lifetime=600)
    assert a.ask("find", group="/", pattern=[ANY])["error"] == "full"
    assert b.call("find", group="/", pattern=[ANY])["missed"] == ["a"]
    assert b.ask("find", group="/", pattern=[ANY], lifetime=600)["error"] == "full"


def test_connections_past_the_quota_are_refused_in_their_own_framing(daemons):
    a = daemons.start("a", "--max-connections", "2")
    wires = [a.connect(), a.connect()]
    wires[0].call("status")
    wires[1].call("status")
    for framing in ("json", "cbor"):
        late = a.connect(framing)
        late.send("status")
        assert late.read()["error"] == "full"
    wires[0].close()
    wait_for(lambda: wires[1].call("inspect")["clients"]["connections"] == 1)
    assert a.status()["name"] == "a"
