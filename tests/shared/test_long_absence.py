"""A host returns after more restarts, or more replaced values in memory, than a plain record could hold."""

import pytest

from peerd.space.shared import bounds, replaced
from tests.shared.stage import ANY, YEAR, Stage, events

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _small_bounds(monkeypatch):
    monkeypatch.setattr(bounds, "SHARED_GROUP_RECENT_WRITERS", 2)
    monkeypatch.setattr(bounds, "SHARED_GROUP_PAST_WRITERS", 8)
    monkeypatch.setattr(bounds, "SHARED_REMOVAL_SECONDS", 0.5)


def _live_and_write(stage, name, lives, **options):
    for life in range(lives):
        stage.restart(name)
        stage.set(name, "t", life, **options)
        stage.run(1.5)


def _writers(stage, name):
    return stage.ask(name, "inspect")["shared"]["writers"]


def _falls_silent(stage):
    before = stage.sent()
    stage.run(20)
    return stage.sent() == before


@pytest.mark.parametrize("meets", ["a", "b", "newcomer"])
def test_nothing_comes_back_and_nothing_is_lost_after_any_number_of_restarts(meets):
    stage = Stage("abc")
    for name in "abc":
        stage.set(name, "gone", name, 0)
    stage.restart("a")
    stage.set("a", "lasting", 0)
    stage.meet("abc")
    stage.meet("ab")
    assert stage.unset("b", "gone", ANY, ANY) == 3
    stage.set("c", "written while away", 0)
    _live_and_write(stage, "a", 20)
    assert _writers(stage, "a") == _writers(stage, "b") <= 7
    if meets == "newcomer":
        stage.add(meets)
        stage.meet(["a", meets])
    watch = stage.watch(meets, "gone", ANY, ANY)
    stage.meet(["c", meets])
    stage.shows(["c", meets], ["lasting", 0], ["t", 19], ["written while away", 0])
    assert events(watch) == [("current",)]
    assert _falls_silent(stage)


def test_runs_that_still_have_tuples_may_be_more_than_a_summary_has_gaps(monkeypatch):
    monkeypatch.setattr(bounds, "SHARED_WRITER_SPANS", 2)
    stage = Stage("abc")
    lasting = [["lasting", number, 0] for number in range(6)]
    for fields in lasting:
        for written in (fields, ["gone", *fields[1:]]):
            stage.restart("a")
            stage.set("a", *written)
    stage.meet("abc")
    stage.meet("ab")
    stage.unset("b", "gone", ANY, ANY)
    _live_and_write(stage, "a", 14)
    stage.meet("bc")
    stage.shows("bc", *lasting, ["t", 13])


def test_runs_that_write_in_memory_do_not_push_out_the_record_of_one_on_disk():
    stage = Stage("abc")
    stage.set("c", "gone", 0)
    stage.meet("abc")
    stage.meet("ab")
    stage.unset("b", "gone", ANY)
    _live_and_write(stage, "a", 14, keep="memory")
    stage.meet("abc")
    stage.shows("abc", ["t", 13])


@pytest.mark.parametrize("restarts_again", [False, True])
def test_a_host_from_an_old_image_with_an_old_date_loses_no_write_and_brings_nothing_back(restarts_again):
    stage = Stage()
    a = stage.machines["a"]
    a.device.date_error = a.device.clock.date_error = -YEAR
    stage.set("b", "first", 0)
    stage.meet("ab")
    stage.set("a", "gone", 0)
    stage.run(2)
    a.back_up()
    stage.unset("b", "gone", ANY)
    a.device.date_error = -2 * YEAR
    _live_and_write(stage, "a", 12)
    a.roll_back()
    stage.meet()
    a.start()
    stage.set("a", "new", 0)
    if restarts_again:
        stage.restart("a")
    table = stage.machines["b"].node.shared._groups["/"].replica.table
    assert any(map(table.is_retired, filter(lambda it: it.is_place_in_doubt, _writers_of(a))))
    stage.meet("ab")
    stage.set("a", "newer", 0)
    stage.shows("ab", ["first", 0], ["new", 0], ["newer", 0], ["t", 11])
    assert _falls_silent(stage)


def _writers_of(machine):
    return machine.node.shared._groups["/"].replica.writers.values()


def test_a_run_whose_last_writes_a_power_cut_took_is_not_retired_while_its_host_is_alone():
    stage = Stage()
    stage.set("a", "t", "first")
    stage.run(2)
    stage.set("a", "lost here", 0)
    stage.run(0.05)
    stage.machines["a"].disk._unsynced.clear()
    stage.machines["a"].die(power_cut=True)
    stage.meet()
    _live_and_write(stage, "a", 6)
    stage.meet("ab")
    stage.shows("ab", ["lost here", 0], ["t", 5])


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
