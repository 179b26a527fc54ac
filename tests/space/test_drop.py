"""`drop`, here and on another host."""

import pytest

from tests.simulation.world import World
from tests.space.test_races import ANY, Stage

N = {"$any": "int", "$as": "n"}
both_ways = pytest.mark.parametrize("asker", "ab")


@pytest.fixture
def stage():
    return Stage()


def _out(stage, numbers):
    for n in numbers:
        last = stage.start("a", "out", tuple=["t", n])
    stage.finish(last)


def _left(stage):
    record = stage.start("a", "scan")
    stage.finish(record)
    return [event["tuple"][1] for _, event in record.events]


@both_ways
def test_it_removes_the_matches_that_are_not_leased_and_that_lasts(stage, asker):
    _out(stage, range(6))
    lease = stage.ask("a", "in", pattern=["t", 2], lease=600)["lease"]
    assert stage.ask(asker, "drop", pattern=["t", N], where="n < 5", host="a")["count"] == 4
    stage.a.die()
    stage.world.run(1)
    stage.a.start()
    stage.clients["a"] = stage.world.connect("a")
    assert stage.ask("a", "release", lease=lease)["ok"]
    assert _left(stage) == [2, 5]
    assert stage.ask(asker, "drop", pattern=["other"], host="a")["count"] == 0
    assert stage.a.node.budget.waiters.used == 0


def test_it_lets_others_in_and_spares_later_tuples_and_goes_on_once_it_has_begun(stage):
    _out(stage, range(600))
    dropping = stage.start("a", "drop", pattern=["t", ANY])
    later = stage.start("a", "out", tuple=["t", 600], keep="memory")
    stage.clients["a"].cancel(dropping)
    assert stage.finish(dropping)["count"] == 600
    assert later.end < dropping.end
    assert _left(stage) == [600]


def test_one_that_is_cancelled_before_its_first_match_removes_nothing(stage):
    _out(stage, range(2000))
    dropping = stage.start("a", "drop", pattern=["t", N], where="n == 1999")
    stage.clients["a"].cancel(dropping)
    assert stage.finish(dropping)["error"] == "cancelled"
    stage.world.run(1)
    assert len(_left(stage)) == 2000


def test_an_earlier_taker_that_is_still_searching_gets_its_tuple(stage):
    _out(stage, range(2000))
    taking = stage.start("a", "in", pattern=["t", N], where="n == 1999", timeout=0)
    assert stage.ask("a", "drop", pattern=["t", 1999])["count"] == 0
    assert stage.finish(taking)["tuple"] == ["t", 1999]


@both_ways
def test_a_removal_that_cannot_be_written_is_in_doubt(stage, asker):
    _out(stage, [0])
    stage.a.disk.failures = {"append": 1, "job": 1}
    reply = stage.ask(asker, "drop", pattern=["t", ANY], host="a")
    assert (reply["error"], reply["in_doubt"]) == ("storage", True)


@pytest.mark.parametrize("fields", [{}, {"timeout": 0}, {"timeout": 1}])
def test_a_lost_link_leaves_it_in_doubt(stage, fields):
    stage.a.freeze()
    reply = stage.ask("b", "drop", pattern=["t", ANY], host="a", **fields)
    assert (reply["error"], reply["in_doubt"]) == ("unreachable", True)


def test_it_waits_for_its_host_and_one_that_timed_out_never_happens(stage):
    _out(stage, range(2))
    stage.a.die()
    stage.world.run(5)
    reply = stage.ask("b", "drop", pattern=["t", 0], host="a", timeout=1)
    assert reply["error"] == "timeout" and "in_doubt" not in reply
    waiting = stage.start("b", "drop", pattern=["t", 1], host="a")
    stage.a.start()
    stage.clients["a"] = stage.world.connect("a")
    assert stage.finish(waiting)["count"] == 1
    assert _left(stage) == [0]


def test_a_host_of_the_first_protocol_is_named_as_too_old():
    world = World(1)
    new, old = world.add("new"), world.add("old", protocol=1)
    new.device.peer(old.device)
    new.start()
    old.start()
    world.network.settle()
    record = world.connect("new").ask("drop", pattern=["t"], host="old")
    world.run(1)
    assert record.reply["error"] == "bad_request" and "upgrade" in record.reply["message"]
