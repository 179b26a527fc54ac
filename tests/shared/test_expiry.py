"""A ttl while its hosts restart, and count the time that they were off by dates that may be wrong."""

import pytest

from peerd.space.shared import bounds
from tests.shared.stage import ANY, Stage, events

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("counted", [86400, 85])
@pytest.mark.parametrize("wrong", ["a", "b"])
def test_a_date_that_is_ahead_ends_no_ttl_that_another_host_has_timed(wrong, counted):
    stage, tuples = Stage("abc"), [["t", 1], ["large", bytes(20_000)]]
    stage.set_many("a", tuples, ttl=100)
    ends = stage.world.now + 100
    stage.meet("abc")
    watch = stage.watch("c", "t", ANY)
    stage.restart(wrong, counted)
    stage.run(20)
    stage.shows("abc", *tuples)
    assert events(watch) == [("set", "t", 1), ("current",)]
    assert stage.watch(wrong, "t", ANY).events[0][1]["ttl"] == pytest.approx(ends - stage.world.now, abs=1)
    stage.run(ends - stage.world.now + 1)
    stage.shows("abc", seconds=0)


def test_more_come_back_than_a_writer_has_spans_even_through_a_host_that_only_estimates(monkeypatch):
    monkeypatch.setattr(bounds, "SHARED_WRITER_SPANS", 4)
    monkeypatch.setattr(bounds, "SHARED_AUDIT_VALUES", 4)
    stage, tuples = Stage("abc"), [["t", number, 0] for number in range(30)]
    for fields in tuples:
        stage.set("c", *fields, ttl=1000 if fields[1] % 2 else None)
    stage.meet("abc")
    stage.meet("ab")
    stage.restart("a", 86400)
    stage.restart("b")
    stage.shows("ab", *tuples[::2])
    stage.meet("abc")
    stage.shows("abc", *tuples)


def test_what_expired_during_an_outage_does_not_come_back_from_a_host_without_a_clock():
    stage = Stage("abc")
    stage.meet("ab")
    stage.set("a", "t", 1, ttl=60)
    stage.run(2)
    for name in "ab":
        stage.machines[name].die()
    stage.run(100)
    stage.restart("b", -100)
    stage.meet("bc")
    stage.shows("bc", ["t", 1])
    stage.restart("a")
    watch = stage.watch("a", "t", ANY)
    stage.meet("abc")
    stage.shows("abc", seconds=0)
    assert events(watch) == [("current",)]


def test_a_host_without_a_clock_does_not_keep_what_has_expired_on_a_member_in_reach():
    stage = Stage()
    stage.set("b", "t", 1, ttl=60)
    stage.meet("ab")
    stage.machines["a"].die()
    stage.run(40)
    stage.restart("a", -40)
    stage.shows("ab", ["t", 1])
    stage.run(20)
    stage.shows("ab", seconds=0)


def test_a_slow_clock_brings_back_nothing_that_has_expired():
    """To `a`, the clock of `b` has lost 1%."""
    stage = Stage()
    stage.set("b", "t", 1, ttl=1500)
    stage.meet("ab")
    stage.machines["a"].die()
    stage.run(1478)
    stage.restart("a", 15)
    watch = stage.watch("a", "t", ANY)
    stage.run(15)
    assert events(watch) == [("set", "t", 1), ("current",), ("expired", "t", 1)]
    stage.shows("ab", seconds=0)


def _lapse_while_c_is_away(*tuples):
    stage = Stage("abc")
    stage.set_many("c", tuples, ttl=1000)
    stage.meet("abc")
    stage.meet("ab")
    for name in "ab":
        stage.restart(name, 86400)
    stage.meet("ab")
    stage.shows("ab")
    return stage


@pytest.mark.parametrize("pattern", [["t", 1.0, ANY], ["t", ANY, "on"], ["t", {"$any": "rest"}]])
def test_an_unset_keeps_away_what_had_expired_by_an_estimate(pattern):
    stage = _lapse_while_c_is_away(["t", 1, "on"], ["other", 1, "on"])
    stage.restart("a")
    stage.meet("ab")
    assert stage.unset("a", *pattern) == stage.unset("a", "other", ANY) == 0
    watch = stage.watch("b", "t", ANY, ANY)
    stage.meet("bc")
    stage.shows("bc", ["other", 1, "on"])
    assert events(watch) == [("current",)]


def test_such_an_unset_spares_a_later_value_that_it_has_not_seen():
    stage = _lapse_while_c_is_away(["t", "on"])
    stage.set("c", "t", "off")
    stage.run(1)
    stage.unset("a", "t", "on")
    stage.meet("abc")
    stage.shows("abc", ["t", "off"])


def test_a_host_passes_on_what_it_got_back_from_one_that_has_left_again():
    stage = _lapse_while_c_is_away(["t", 1])
    send, a = stage.device("c").mesh.send, stage.device("a").id
    stage.device("c").mesh.send = lambda host, *rest, **named: host != a and send(host, *rest, **named)
    stage.meet("abc")
    stage.meet("ab")
    stage.shows("ab", ["t", 1])
