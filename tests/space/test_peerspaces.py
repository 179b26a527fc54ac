"""The rules and propositions of Valente et al., "A Coordination Model for Ad Hoc Mobile Systems and its
Formal Semantics", on real daemons."""

import pytest

from tests.support.daemons import ANY, Daemons, wait_for


@pytest.fixture(scope="module")
def campus():
    """A chain whose middle host is outside the group of the other two."""
    with Daemons() as daemons:
        yield daemons.chain("a", "b", "c", groups={"a": "campus/cs", "b": "campus/eng", "c": "campus/cs/lab"})


def _matches(reply):
    return sorted((event["host"], event["tuple"]) for event in reply.get("events", []))


def test_rule_l1_out_adds_to_a_multiset(campus):
    a = campus[0]
    a.call("out", tuple=["l1", 1])
    a.call("out", tuple=["l1", 1])
    assert a.tuples(pattern=["l1", ANY]) == [["l1", 1], ["l1", 1]]


def test_rule_l2_in_waits_for_a_match_and_removes_it(campus):
    a = campus[0]
    wire = a.connect()
    waiting = wire.start("in", pattern=["l2", [ANY, 2]])
    a.call("out", tuple=["l2", [1, 3]])
    a.call("out", tuple=["l2", [1, 2]])
    assert wire.finish(waiting)["tuple"] == ["l2", [1, 2]]
    assert a.tuples(pattern=["l2", ANY]) == [["l2", [1, 3]]]


def test_rule_l3_rd_waits_for_a_match_and_leaves_it(campus):
    a = campus[0]
    wire = a.connect()
    waiting = wire.start("rd", pattern=["l3", ANY])
    a.call("out", tuple=["l3", 1])
    assert wire.finish(waiting)["tuple"] == ["l3", 1]
    assert a.tuples(pattern=["l3", ANY]) == [["l3", 1]]


def test_rule_p1_find_returns_at_once_and_copies_come_to_the_local_space(campus):
    a, b, c = campus
    c.call("out", tuple=["p1", "now"])
    b.call("out", tuple=["p1", "outside"])
    assert a.call("find", group="campus/cs", pattern=["p1", ANY], copy=True, lifetime=600) == {
        "id": 1,
        "ok": True,
    }
    a.call("rd", pattern=["p1", "now"])
    c.call("out", tuple=["p1", "later"])
    a.call("rd", pattern=["p1", "later"])
    assert a.tuples(pattern=["p1", ANY]) == [["p1", "now"], ["p1", "later"]]
    everywhere = b.call("find", group="campus/cs", pattern=["p1", ANY])
    assert _matches(everywhere) == [("c", ["p1", "later"]), ("c", ["p1", "now"])]


def test_rule_p2_chgrp_changes_which_lookups_reach_a_host(campus):
    a, b, _ = campus
    b.call("out", tuple=["p2"])
    assert _matches(a.call("find", group="new/group", pattern=["p2"])) == []
    b.call("chgrp", group="new/group")
    try:
        assert _matches(a.call("find", group="new/group", pattern=["p2"])) == [("b", ["p2"])]
        assert a.call("find", group="campus/eng", pattern=["p2"])["answered"] == []
    finally:
        b.call("chgrp", group="campus/eng")


@pytest.mark.parametrize(
    ("group", "hosts"),
    [
        ("/", "abc"),
        ("campus", "abc"),
        ("campus/cs", "ac"),
        ("/campus/cs/lab/", "c"),
        ("campus/c", ""),
        ("cs", ""),
    ],
)
def test_the_group_matching_rule_is_a_prefix_of_whole_names(campus, group, hosts):
    reply = campus[0].call("find", group=group, pattern=["nothing"])
    assert (reply["answered"], reply["missed"]) == (list(hosts), [])


def test_rule_q1_a_query_reaches_a_member_that_connects_later(daemons):
    a, b = daemons.chain("a", "b")
    late = daemons.start("late", "--group", "lab")
    late.call("out", tuple=["printer", "old"])
    late.stop()
    wire = a.connect()
    lookup = wire.start("find", group="lab", pattern=["printer", ANY], lifetime=600)
    late.arguments += ["--peer", b.address]
    late.start().call("out", tuple=["printer", "new"])
    assert sorted(wire.next(lookup)["tuple"][1] for _ in range(2)) == ["new", "old"]


def test_rules_q1_r1_and_r2_holders_pass_a_query_on_and_answer_while_its_asker_is_away(daemons):
    a, b = daemons.chain("a", "b")
    a.call("find", group="/", pattern=["seen", ANY], copy=True, lifetime=600)
    wait_for(lambda: b.stats()["held_lookups"])
    a.kill()
    c = daemons.start("c", peers=[b])
    wait_for(lambda: c.stats()["held_lookups"])
    for host in (b, c):
        host.call("out", tuple=["seen", host.name])
        host.call("in", pattern=["seen", ANY])
    # A third may follow at once: the news that c's tuple has gone.
    wait_for(lambda: b.stats()["kept_results"] >= 2)
    c.kill()
    b.call("out", tuple=["a commit"])
    b.kill()
    a.start()
    b.start()
    wait_for(lambda: b.stats()["kept_results"] == 0)
    assert sorted(a.tuples()) == [["seen", "b"], ["seen", "c"]]

    c.start()
    wait_for(lambda: c.stats()["kept_results"] == 0)
    assert len(a.tuples()) == 2
    a.call("lookups", stop=a.call("lookups")["lookups"][0]["lookup"])
    wait_for(lambda: b.stats()["held_lookups"] == c.stats()["held_lookups"] == 0)


def test_rules_r1_and_r2_a_remote_out_waits_at_its_source_and_moves_when_the_host_connects(daemons):
    a = daemons.start("a")
    a.call("out", tuple=["door", "open"], host="garage")
    assert a.call("outbox")["tuples"] == [{"tuple": ["door", "open"], "host": "garage", "in_doubt": False}]
    assert a.tuples() == []
    garage = daemons.start("garage", peers=[a])
    assert garage.call("rd", pattern=["door", ANY])["tuple"] == ["door", "open"]
    wait_for(lambda: a.call("outbox")["tuples"] == [])
    assert garage.tuples() == [["door", "open"]]


def test_rule_r3_a_remote_in_waits_for_the_host_and_for_a_match(daemons):
    wire = (a := daemons.start("a")).connect()
    waiting = wire.start("in", pattern=["r3", ANY], host="b")
    b = daemons.start("b", peers=[a])
    wait_for(lambda: b.stats()["waiters"] == 1)
    b.call("out", tuple=["r3", 1])
    reply = wire.finish(waiting)
    assert (reply["tuple"], reply["host"]) == (["r3", 1], "b")
    assert a.tuples() == b.tuples() == []


def test_rule_r4_a_remote_rd_leaves_the_tuple_at_its_home(campus):
    a, _, c = campus
    wire = a.connect()
    waiting = wire.start("rd", pattern=["r4", ANY], host="c")
    c.call("out", tuple=["r4", 1])
    assert wire.finish(waiting)["tuple"] == ["r4", 1]
    assert (a.tuples(pattern=["r4", ANY]), c.tuples(pattern=["r4", ANY])) == ([], [["r4", 1]])


def test_proposition_1_a_lookup_reaches_every_connected_member_even_through_outsiders(campus):
    for host in campus:
        host.call("out", tuple=["prop1", host.name])
    assert campus[0].peers()["c"]["hops"] == 2
    reply = campus[0].call("find", group="campus/cs", pattern=["prop1", ANY])
    assert _matches(reply) == [("a", ["prop1", "a"]), ("c", ["prop1", "c"])]


def test_proposition_2_a_lookup_never_loops(daemons):
    ring = daemons.chain("a", "b", "c")
    ring.append(daemons.start("d", peers=[ring[0], ring[2]]))
    wait_for(lambda: sorted(peer["hops"] for peer in ring[3].peers().values()) == [1, 1, 2])
    ring[0].sees("b", "c", "d")
    for host in ring:
        host.call("out", tuple=["here", host.name])
    wire = ring[0].connect()
    lookup = wire.start("find", group="/", pattern=["here", ANY], lifetime=600)
    assert sorted(wire.next(lookup)["host"] for _ in ring) == ["a", "b", "c", "d"]
    assert [host.stats()["answers"] for host in ring] == [1, 1, 1, 1]
    wire.call("cancel", request=lookup)
    assert "events" not in wire.finish(lookup)
    wait_for(lambda: not any(host.stats()["answers"] for host in ring))


def test_an_expired_query_is_collected_on_every_host(daemons):
    a, b = daemons.chain("a", "b")
    a.call("find", group="/", pattern=["x"], copy=True, lifetime=0.3)
    wait_for(lambda: a.stats()["lookups"] == a.stats()["answers"] == b.stats()["answers"] == 0)
    b.call("out", tuple=["x"])
    a.call("rd", pattern=["x"], host="b")
    assert a.tuples() == []
