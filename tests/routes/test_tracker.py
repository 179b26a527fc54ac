"""The tracker's judgement, with the time given to it."""

import itertools

import pytest
from peerd_routes.custody import Record, Transfer
from peerd_routes.reading import parse_plan
from peerd_routes.times import Span, from_seconds
from peerd_routes.tracker import Tracker

from peerd import BadRequest, TooLarge

RELAY = """
agent m = a -[5,10]-> b -[20,30]-> h[0,2](!x)
agent n = c -[28,33]-> h[0,2](?x) -[10]-> k[0,50](!x)
agent o = k[0,99](?x)
"""


class Run:
    def __init__(self, text, grace=0, start=True):
        plan = parse_plan(text)
        self.tracker, self._numbers = Tracker(plan, from_seconds(grace)), itertools.count()
        for agent, route in plan.routes.items() if start else ():
            self.report(agent, route.stops[1].place, 0)

    def report(self, agent, place, time, event="arrive", received=(0, 0)):
        fields = agent, next(self._numbers), place, event, time
        self.tracker.position(fields, f"{agent}-host", Span(*map(from_seconds, received)))

    def record(self, agent, outcome, giver, taker, place="h", turn=1):
        transfer = Transfer(f"t{turn}", turn, giver, taker, place)
        self.tracker.record(Record("x", agent, next(self._numbers), outcome, transfer).fields("run"))

    def at(self, now):
        """The kind and subject of each alert."""
        self.state, alerts = self.tracker.assess(from_seconds(now), {"m-host"})
        self.messages = [alert.message for alert in alerts.values()]
        return [alert[:2] for alert in alerts.values()]

    def column(self, table, name):
        return [row[name] for row in self.state[table]]


def test_a_run_that_keeps_to_the_plan_raises_nothing():
    run = Run(RELAY)
    run.report("m", "b", 7)
    run.report("m", "b", 7, "depart")
    assert run.at(29) == []
    run.report("m", "h", 30)
    run.report("n", "h", 31)
    run.record("n", "done", "m", "n")
    assert run.at(40) == []
    assert run.column("agents", "status") == ["finished", "on_time", "finished"]
    assert run.column("agents", "reachable") == [True, False, False]
    assert (run.column("handovers", "status"), run.column("objects", "holder")) == (
        ["done", "planned"],
        ["n"],
    )


def test_the_warning_comes_the_moment_that_the_handover_is_out_of_reach_and_covers_those_that_need_it():
    run = Run(RELAY)
    assert run.at(10) == []
    assert run.at(10.001) == run.at(15) == [("late", "m")]
    assert run.at(15.001) == [("late", "m"), ("handover", "x"), ("handover", "x")]
    assert run.messages[1].endswith("m cannot be there before n must go on")
    assert run.messages[2].endswith("n will not have x")


def test_a_report_that_was_held_up_clears_the_alerts():
    run = Run(RELAY)
    assert len(run.at(20)) == 3
    run.report("m", "b", 8)
    assert run.at(20) == []


def test_a_delay_reaches_agents_that_the_late_one_never_meets():
    run = Run("""
        agent m = a -[1,5]-> h[0,99](!x)
        agent n = h[0,99](?x) -[10]-> k(!y)
        agent o = k[0,20](?y)""")
    assert run.at(10) == [("late", "m")]
    assert run.at(11) == [("late", "m"), ("handover", "y")]


def test_early_and_late_are_judged_with_the_grace():
    for time, expected in (3.9, [("early", "m")]), (4, []), (11, []), (11.1, [("late", "m")]):
        run = Run(RELAY, grace=1)
        run.report("m", "b", time)
        assert run.at(time) == expected


def test_a_handover_that_nobody_performs_is_missed_and_one_done_late_is_not():
    run = Run("agent m = h[0,5](!x)\nagent n = h[0,9](?x)")
    assert (run.at(5), run.at(6)) == ([], [("handover", "x")])
    run.record("m", "done", "m", "n")
    assert run.at(7) == []


def test_a_meeting_without_an_object_is_judged_by_positions_alone():
    assert Run("agent m = h[0,5](!)\nagent n = h[0,9](?)").at(60) == []


def test_a_deadline_out_of_reach_is_reported_before_it_passes():
    run = Run("agent m = a -[1,5]-> b -[20]-> c@[0,30]")
    assert len(run.at(10)) == 1
    run.at(11)
    assert run.messages[1] == "m can no longer reach c by 30"


@pytest.mark.parametrize(
    ("places", "status", "next_place", "alerts"),
    [
        ("b b", "on_time", "c", 0),
        ("b pub", "off_route", "c", 1),
        ("b pub c", "on_time", "d", 1),
        ("c", "on_time", "d", 1),
        ("d b", "on_time", "c", 1),
        ("b c inner", "on_time", "e", 0),
    ],
)
def test_an_agent_that_strays_is_reported_and_found_again(places, status, next_place, alerts):
    run = Run("place d = inner\nagent m = a -> b -> c -> d -> e")
    for place in places.split():
        run.report("m", place, 1)
    assert run.at(1) == [("off_route", "m")] * alerts
    (agent,) = run.state["agents"]
    assert (agent["status"], agent["next"]["node"]) == (status, next_place)


def test_anywhere_but_accepts_any_other_place():
    for place, expected in ("pub", []), ("b", [("off_route", "m")]):
        run = Run("agent m = a -> not {a, b}")
        run.report("m", place, 1)
        assert run.at(1) == expected


def test_the_branch_that_an_agent_takes_is_the_one_that_counts():
    run = Run("agent m = a (-[1]-> b -[1]-> h(!x) + -[5]-> c -[9]-> h(!x))\nagent n = h[0,20](?x)")
    assert run.at(4) == []
    run.report("m", "c", 5)
    assert (run.at(6), run.column("handovers", "window")) == ([], [[14, 14]])


def test_a_report_without_a_time_is_timed_by_its_receipt_and_the_start_needs_none():
    for received, expected in ((2, 2), [("early", "m")]), ((0, 30), []):
        run = Run("agent m = a -[5,10]-> b", start=False)
        run.report("m", "b", None, received=received)
        assert run.at(30) == expected


def test_an_object_is_followed_to_a_shelf_and_on():
    run = Run("agent m = h[0,5](!~x)\nagent n = a -[20]-> h[0,5](?~x)")
    run.record("m", "done", "m", None)
    assert run.at(10) == []
    assert (run.column("objects", "state"), run.column("objects", "node")) == (["left"], ["h"])
    run.report("n", "h", 20)
    assert run.at(26) == [("handover", "x")]
    run.record("n", "done", None, "n", turn=2)
    assert (run.at(27), run.column("objects", "holder")) == ([], ["n"])


@pytest.mark.parametrize(
    ("giver", "taker", "holder"),
    [
        ("pending", "pending", None),
        ("done", "pending", "n"),
        ("pending", "failed", "m"),
        ("failed", "done", None),
    ],
)
def test_either_sides_word_settles_who_holds_and_otherwise_the_object_is_in_doubt(giver, taker, holder):
    run = Run("agent m = h[0,99](!x)\nagent n = h[0,99](?x)", grace=1)
    run.record("m", giver, "m", "n")
    run.record("n", taker, "m", "n")
    assert (run.at(1), run.at(2)) == ([], [] if holder else [("in_doubt", "x")])
    assert run.column("objects", "holder") == [holder]


def test_tuples_that_make_no_sense_are_reported_once_and_change_nothing():
    run = Run(RELAY)
    for agent, time in ("m", "noon"), ("m", -1), ("m", 1e300), ("who", 1), ("else", 1):
        run.report(agent, "b", time)
    run.record("m", "done", "m", ["n"])
    assert run.at(1) == [("ignored", "m"), ("ignored", "who"), ("ignored", "x")]
    assert (run.column("agents", "node")[0], run.column("objects", "holder")) == ("a", ["m"])


@pytest.mark.parametrize(
    ("text", "error", "words"),
    [
        ("agent m = h(!x)", BadRequest, "cannot be kept"),
        ("agent m = h(!x, !x)\nagent n = h(?x, ?x)", BadRequest, "its own name"),
        ("agent m = a (-[1]-> b + -[2]-> c)^11", TooLarge, "too many ways"),
    ],
)
def test_a_plan_that_cannot_be_followed_is_refused(text, error, words):
    with pytest.raises(error, match=words):
        Run(text)
