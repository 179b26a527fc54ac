"""A host returns after more restarts, or more replaced values in memory, than a plain record could hold."""

import pytest

from peerd.space.shared import bounds, replaced
from tests.shared.stage import ANY, YEAR, Stage, events

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _small_bounds(monkeypatch):
    monkeypatch.setattr(bounds, "SHARED_GROUP_PAST_WRITERS", 8)
    monkeypatch.setattr(bounds, "SHARED_REMOVAL_SECONDS", 0.5)


def _live_and_write(stage, name, lives, **options):
    for life in range(lives):
        stage.restart(name)
        stage.set(name, "t", life, **options)
        stage.run(1.5)


def _falls_silent(stage):
    before = stage.sent()
    stage.run(20)
    return stage.sent() == before


def test_runs_that_write_in_memory_do_not_push_out_the_record_of_one_on_disk():
    stage = Stage("abc")
    stage.set("c", "gone", 0)
    stage.meet("abc")
    stage.meet("ab")
    stage.unset("b", "gone", ANY)
    _live_and_write(stage, "a", 14, keep="memory")
    stage.meet("abc")
    stage.shows("abc", ["t", 13])


def test_runs_that_write_on_disk_do_not_push_out_the_record_of_one_in_memory():
    stage = Stage("abc")
    _live_and_write(stage, "a", 12)
    stage.set("c", "gone", 0, keep="memory")
    stage.meet("abc")
    stage.meet("ab")
    stage.unset("b", "gone", ANY)
    _live_and_write(stage, "a", 2)
    stage.meet("abc")
    stage.shows("abc", ["t", 1])
    assert _falls_silent(stage)


def test_a_host_from_an_old_image_with_an_old_date_loses_no_write_though_it_first_meets_one_as_stale():
    stage = Stage("abc")
    a = stage.machines["a"]
    a.device.date_error = a.device.clock.date_error = -YEAR
    stage.set("b", "first", 0)
    stage.meet("abc")
    a.back_up()
    stage.meet("ab")
    _live_and_write(stage, "a", 12)
    a.roll_back()
    stage.meet()
    a.start()
    stage.meet("ac")
    stage.set("a", "new", 0)
    stage.run(2)
    stage.restart("a")
    stage.meet("abc")
    stage.shows("abc", ["first", 0], ["new", 0], ["t", 11])
    assert _falls_silent(stage)


def test_a_write_that_only_an_absent_host_still_has_outlasts_any_number_of_restarts():
    stage = Stage("abc")
    stage.set("a", "t", "first")
    stage.meet("abc")
    stage.machines["a"].back_up()
    stage.meet("ac")
    stage.set("a", "lost at home", 0)
    stage.run(1)
    stage.machines["a"].roll_back()
    stage.meet()
    stage.machines["a"].start()
    stage.meet("ab")
    _live_and_write(stage, "a", 12)
    stage.meet("abc")
    stage.shows("abc", ["lost at home", 0], ["t", 11])


@pytest.mark.parametrize("restarts", ["a", "b"])
def test_a_value_in_memory_that_replaces_its_runs_latest_is_not_noted_as_replaced_itself(restarts):
    stage, tuples = Stage("abc"), [["t", number, 0] for number in range(bounds.SHARED_WRITER_SPANS + 5)]
    stage.set_many("a", [*tuples, ["latest", 0]], keep="memory")
    stage.meet("abc")
    stage.meet("ab")
    stage.set("a", "latest", 1, keep="memory")
    stage.run(2)
    stage.restart(restarts)
    stage.meet("abc")
    stage.shows("abc", *tuples, ["latest", 1])


def test_replaced_values_in_memory_stay_away_however_many_others_their_run_has(monkeypatch):
    monkeypatch.setattr(replaced, "_PAGE_COUNTERS", 16)
    stage, tuples = Stage("abc"), [["t", number, 0] for number in range(400)]
    stage.set_many("a", tuples, keep="memory")
    stage.meet("abc")
    stage.meet("ab")
    gone = [*range(0, 400, 7), *range(300, 360)]
    for number in gone:
        stage.set("a", "t", number, 1, keep="memory") if number % 2 else stage.unset("a", "t", number, ANY)
    stage.run(2)
    stage.machines["a"].die()
    stage.restart("b")
    watch = stage.watch("b", "t", ANY, ANY)
    stage.meet("bc")
    stage.shows("bc", *[fields for fields in tuples if fields[1] not in gone])
    assert {event[2] for event in events(watch)[1:]}.isdisjoint(gone)


def test_notes_of_replaced_values_are_bounded_and_go_with_their_group(monkeypatch):
    monkeypatch.setattr(bounds, "SHARED_GROUP_REPLACED_SPANS", 20)
    stage = Stage("a", a={"group": "home"})
    for _ in range(3):
        stage.restart("a")
        stage.set_many("a", [["t", number, 0] for number in range(400)], keep="memory", group="home")
        for number in range(200, 400, 5):
            stage.unset("a", "t", number, ANY)
        assert stage.machines["a"].node.shared._groups["home"].replica.table.replaced._count == 20
        stage.run(2)
    stage.add("b", group="home")
    stage.ask("a", "chgrp", group="yard")
    stage.meet("ab")
    assert stage.ask("a", "status")["memory"]["shared"] == 0
    assert not [key for key in stage.machines["a"].disk.contents()[1] if key[0].startswith("shared")]
