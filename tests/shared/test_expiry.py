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
