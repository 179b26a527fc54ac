"""A ttl while its hosts restart, and count the time that they were off by dates that may be wrong."""

from random import Random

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


@pytest.mark.parametrize("seed", range(4))
def test_random_restarts_with_wrong_dates_end_no_ttl_of_a_host_that_keeps_running(seed):
    stage, random, values = Stage("abcd", seed=seed), Random(seed), dict.fromkeys(range(12), 0)
    for name in values:
        stage.set("d", "t", name, 0, ttl=5000)
    stage.meet("abcd")
    for step in range(1, 15):
        chance, host, name = random.random(), random.choice("abc"), random.randrange(12)
        if chance < 0.45:
            stage.restart(host, random.choice([0, 6000, 4990, -50]))
        elif chance < 0.65:
            side = random.sample("abcd", random.randint(1, 4))
            stage.network.arrange(lambda a, b, side=side: (a.name in side) == (b.name in side))
        elif chance < 0.75:
            stage.unset("d", "t", name, ANY)
            values.pop(name, None)
        elif chance < 0.9:
            stage.set("d", "t", name, step, ttl=5000)
            values[name] = step
        stage.run(random.choice([0.003, 0.02, 0.5, 5]))
    stage.meet("abcd")
    stage.run(15)
    stage.shows("abcd", *[["t", *pair] for pair in values.items()])
