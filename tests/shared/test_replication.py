"""Hosts that part and meet."""

from collections import Counter

import pytest

from peerd.limits import KIB, MIB, Quotas
from peerd.space.shared import bounds
from peerd.space.shared.receiver import Merge
from peerd.space.shared.writes import rank_after
from tests.shared.stage import ANY, YEAR, Stage, events

pytestmark = pytest.mark.slow


@pytest.fixture(params=["kept", "forgotten"])
def removals(request, monkeypatch):
    """Whether a host still has a removal when another comes back."""
    if request.param == "forgotten":
        monkeypatch.setattr(bounds, "SHARED_REMOVAL_SECONDS", 0.5)


def test_a_third_host_carries_news_between_two_that_never_meet(removals):
    stage = Stage("abc")
    stage.set_many("a", [["old", 0], ["gone", 0]])
    stage.meet("abc")
    stage.meet("ab")
    stage.set("a", "old", 1)
    stage.unset("a", "gone", ANY)
    stage.set("c", "from c", 0)
    stage.meet("bc")
    stage.meet("ab")
    stage.shows("abc", ["old", 1], ["from c", 0])


def test_a_write_that_reached_one_host_reaches_all_after_its_writer_dies():
    stage = Stage("abc")
    stage.network.block(stage.device("a"), stage.device("c"))
    stage.set("a", "t", 1)
    stage.run(0.01)
    stage.machines["a"].die(power_cut=True)
    stage.shows("bc", ["t", 1])


def test_what_was_unset_replaced_or_expired_does_not_come_back(removals):
    stage = Stage("abc")
    stage.set_many("a", [["unset", 0], ["replaced", 0], ["expired", 0], ["replaced and unset", 0]])
    stage.set("a", "memory", 0, keep="memory")
    stage.meet("abc")
    stage.meet("ab")
    stage.set_many("b", [["replaced", 1], ["replaced and unset", 1]])
    stage.set("b", "expired", 1, ttl=1)
    for name in ("unset", "replaced and unset", "memory"):
        stage.unset("b", name, ANY)
    stage.run(3)
    stage.machines["a"].die()
    stage.restart("b")
    here, there = stage.watch("b", ANY, ANY), stage.watch("c", "replaced", ANY)
    stage.meet("bc")
    stage.shows("bc", ["replaced", 1])
    assert events(here) == [("set", "replaced", 1), ("current",)]
    assert events(there) == [("set", "replaced", 0), ("current",), ("set", "replaced", 1)]


def test_removed_names_take_bounded_room_and_in_the_end_none(monkeypatch):
    monkeypatch.setattr(bounds, "SHARED_GROUP_REMOVALS", 20)
    monkeypatch.setattr(bounds, "SHARED_REMOVAL_SECONDS", 30)
    stage = Stage()
    stage.set_many("a", [["t", number, 0] for number in range(600)])
    stage.run(1)
    assert stage.unset("a", "t", ANY, ANY) == 600
    stage.shows("ab")
    for removals, records in ((20, 22), (0, 2)):
        for name in "ab":
            assert stage.ask(name, "inspect")["shared"]["removals"] <= removals
            assert stage.ask(name, "status")["bytes"] == 0
            assert sum(map(len, stage.machines[name].disk.contents())) <= records
        stage.run(32)


def test_restarts_leave_a_bounded_number_of_writers(monkeypatch):
    monkeypatch.setattr(bounds, "SHARED_GROUP_PAST_WRITERS", 5)
    monkeypatch.setattr(bounds, "SHARED_BATCH_WRITERS", 2)
    stage = Stage()
    stage.set("a", "first", 0)
    for life in range(12):
        stage.restart("a")
        stage.set("a", "t", life)
    stage.shows("ab", ["first", 0], ["t", 11])
    assert all(stage.ask(name, "inspect")["shared"]["writers"] <= 8 for name in "ab")
    before = stage.sent()
    stage.run(30)
    assert stage.sent() == before


def _restart_and_write(stage, name, times):
    for life in range(times):
        stage.restart(name)
        stage.set(name, "t", life)
        stage.run(1)


@pytest.mark.parametrize("carrier", ["a", "c"])
def test_an_old_value_stays_unset_for_a_host_that_missed_few_of_many_restarts(carrier, monkeypatch):
    monkeypatch.setattr(bounds, "SHARED_GROUP_PAST_WRITERS", 4)
    monkeypatch.setattr(bounds, "SHARED_REMOVAL_SECONDS", 0.5)
    stage = Stage()
    stage.set("a", "old", 0)
    _restart_and_write(stage, "a", 8)
    stage.shows("ab", ["old", 0], ["t", 7])
    stage.machines["b"].die()
    stage.unset("a", "old", ANY)
    _restart_and_write(stage, "a", 2)
    if carrier == "c":
        stage.add("c")
        stage.shows("c", ["t", 1])
        stage.machines["a"].die()
    stage.machines["b"].start()
    stage.shows(["b", carrier], ["t", 1])
    before = stage.sent()
    stage.run(30)
    assert stage.sent() == before


@pytest.mark.parametrize("replaced", ["before", "after", "after a restart"])
def test_a_replaced_value_in_memory_does_not_come_back_after_a_restart(replaced):
    """`replaced` is when, against the moment at which the others notice that c has gone."""
    stage = Stage("abc")
    stage.set("a", "t", 0, keep="memory")
    stage.set("a", "lasting", 0, keep="memory")
    stage.meet("abc")
    stage.network.arrange(lambda a, b: "c" not in (a.name, b.name))
    if replaced != "before":
        stage.meet("ab")
    if replaced == "after a restart":
        stage.restart("b")
        stage.meet("ab")
    stage.set("a", "t", 1, keep="memory")
    stage.meet("ab")
    written = [machine.disk.written for machine in stage.machines.values()]
    # A value that is set while c is known to be away is replaced without the disk.
    for number in () if replaced == "before" else range(2, 20):
        stage.set("a", "t", number, keep="memory")
    stage.run(2)
    assert written == [machine.disk.written for machine in stage.machines.values()]
    stage.machines["a"].die()
    stage.restart("b")
    watch = stage.watch("b", "t", ANY)
    stage.meet("bc")
    stage.shows("bc", ["lasting", 0])
    assert events(watch) == [("current",)]


@pytest.mark.parametrize("later", ["a", "b"])
@pytest.mark.parametrize("ops", [("set", "set"), ("set", "unset"), ("unset", "set")])
def test_between_writes_that_did_not_see_each_other_the_later_date_wins(later, ops):
    stage = Stage("abc")
    # Even after a write from far in the future, which both must beat.
    stage.device("c").clock.date_error = 70 * YEAR
    stage.set("c", "t", "future")
    stage.meet("abc")
    stage.meet()
    for host, op in zip(sorted("ab", key=later.__eq__), ops, strict=True):
        for _ in range(1 if host == later else 5):
            stage.set(host, "t", host) if op == "set" else stage.unset(host, "t", ANY)
        stage.run(1)
    stage.meet("abc")
    stage.shows("abc", *[["t", later]] * (ops[1] == "set"))


@pytest.mark.parametrize("error", [-50 * YEAR, 50 * YEAR, -100 * YEAR])
def test_a_write_beats_what_its_host_has_seen_whatever_the_dates(error, removals):
    stage = Stage("abc")
    stage.device("a").clock.date_error = error
    for turn, host in enumerate("abab" * 2):
        stage.set(host, "t", turn)
        stage.shows("abc", ["t", turn])
    stage.set("a", "t", "stale")
    stage.meet("abc")
    stage.meet("ab")
    stage.unset("a", "t", ANY)
    stage.run(2)
    stage.restart("b")
    stage.set("b", "t", "last")
    stage.meet("abc")
    stage.shows("abc", ["t", "last"])


def test_a_rank_always_rises_and_stays_short():
    rank = ()
    for date in [*range(20, 0, -1), 0, 0, 5, 5, 30, 30]:
        before, rank = rank, rank_after(rank, date)
        assert rank > before and len(rank) <= bounds.SHARED_RANK_DATES
    assert rank_after(rank, 40) == (40,)


@pytest.mark.parametrize("fault", ["roll-back", "power cut"])
def test_a_host_that_lost_its_own_writes_gets_them_back_and_its_new_ones_count(fault, removals):
    stage = Stage()
    a = stage.machines["a"]
    stage.set_many("a", [["unset", 0], ["replaced", 0]])
    stage.run(2)
    a.back_up()
    stage.set_many("a", [["replaced", 1], ["lost", 1]])
    stage.unset("a", "unset", ANY)
    stage.run(0.05)
    if fault == "power cut":
        a.disk._unsynced.clear()
    a.roll_back() if fault == "roll-back" else a.die(power_cut=True)
    stage.meet()
    a.start()
    assert stage.tuples("a") == [["replaced", 0], ["unset", 0]]
    stage.set_many("a", [["new", number, 0] for number in range(3)])
    stage.meet("ab")
    stage.shows("ab", ["replaced", 1], ["lost", 1], *[["new", number, 0] for number in range(3)])


@pytest.mark.parametrize("part", ["rows", "records"])
def test_what_a_damaged_store_lost_is_fetched_again_and_not_removed_elsewhere(part):
    stage, tuples = Stage(), [["t", number, 0] for number in range(400)]
    stage.set_many("a", tuples)
    stage.run(2)
    stage.machines["a"].die()
    table = getattr(stage.machines["a"].disk, f"_{part}")
    for key in list(table)[::2]:
        del table[key]
    stage.machines["a"].start()
    stage.shows("ab", *tuples)


def test_catching_up_costs_what_changed_and_an_idle_mesh_nothing(removals):
    stage = Stage()
    stage.run(10)
    assert stage.sent() == 0
    stage.set_many("a", [["t", number, 0] for number in range(3000)])
    stage.run(1)
    whole = stage.sent()
    stage.meet()
    for number in range(0, 3000, 600):
        stage.set("b", "t", number, 1)
        stage.unset("b", "t", number + 300, ANY)
    stage.run(2)
    stage.meet("ab")
    assert stage.tuples("a") == stage.tuples("b") and len(stage.tuples("a")) == 2995
    assert stage.sent() - whole < 8 * KIB < whole / 8
    before = stage.sent()
    stage.run(60)
    assert stage.sent() == before


def test_a_flood_of_removals_is_merged_a_part_in_each_turn(monkeypatch):
    stage, turns = Stage(), Counter()
    stage.set_many("a", [["t", number, 0] for number in range(1000)])
    stage.run(1)
    merge = Merge._merge
    monkeypatch.setattr(Merge, "_merge", lambda *given: turns.update([stage.world.now]) or merge(*given))
    # They all arrive together.
    stage.device("b").freeze()
    stage.unset("a", "t", ANY, ANY)
    stage.run(0.5)
    stage.device("b").thaw()
    stage.shows("ab")
    assert turns.total() >= 1000 and max(turns.values()) <= 2 * bounds.SHARED_BATCH_WRITES


def test_in_a_large_group_a_set_costs_a_message_for_each_host_and_old_news_reaches_all():
    names = [f"h{number}" for number in range(24)]
    stage = Stage(names, **{name: {"quotas": Quotas(links=6)} for name in names})
    stage.set("h0", "t", 0)
    stage.run(3)
    before = stage.sent("messages")
    stage.set("h1", "t", 1)
    stage.run(3)
    assert stage.sent("messages") - before == 23
    # Only one host hears of it, and its writer then dies.
    send = stage.device("h2").mesh.send
    stage.device("h2").mesh.send = lambda host, *rest: host == stage.device("h3").id and send(host, *rest)
    stage.set("h2", "t", 2)
    stage.run(0.1)
    stage.machines["h2"].die()
    stage.shows(names[:2] + names[3:], ["t", 2])


# Groups


def test_a_tuple_reaches_its_group_and_those_below_and_one_name_in_two_groups_is_two_tuples():
    stage = Stage("abc", a={"group": "home"}, b={"group": "home/up"}, c={"group": "homework"})
    stage.set("a", "mode", "all")
    stage.set("b", "mode", "home", group="home")
    stage.set("b", "mode", "up", group="/home/up/")
    stage.shows("c", ["mode", "all"])
    stage.shows("a", ["mode", "all"], ["mode", "home"])
    assert stage.unset("a", "mode", ANY) == 2
    stage.shows("b", ["mode", "up"])
    stage.shows("ac")


def test_a_host_that_joins_gets_everything_and_one_that_leaves_lets_go_of_it():
    stage = Stage("ab", a={"group": "home"})
    stage.set("a", "t", 1, group="home")
    watch = stage.watch("b", "t", ANY)
    for _ in range(2):
        stage.ask("b", "chgrp", group="home/up")
        stage.shows("ab", ["t", 1])
        stage.ask("b", "chgrp", group="/")
        stage.shows("b")
        assert stage.ask("b", "status")["bytes"] == stage.ask("b", "status")["memory"]["shared"] == 0
    assert [event[0] for event in events(watch)] == ["current", "set", "unset", "set", "unset"]
    assert not [key for key in stage.machines["b"].disk.contents()[1] if key[0].startswith("shared")]
    stage.shows("a", ["t", 1])


def test_a_host_that_leaves_keeps_its_writes_until_a_member_has_them():
    stage = Stage("ab", a={"group": "home"}, b={"group": "home"})
    stage.meet()
    stage.set_many("b", [["small", 1], ["large", bytes(100_000)]], group="home")
    stage.ask("b", "chgrp", group="yard")
    stage.restart("b")
    assert stage.tuples("b") == [] and "has left the group 'home'" in stage.warnings("b")
    stage.meet("ab")
    stage.shows("a", ["small", 1], ["large", bytes(100_000)])
    assert stage.warnings("b") == "" and stage.ask("b", "status")["bytes"] == 0


def test_a_host_that_leaves_need_not_hand_over_writers_that_the_group_has_forgotten(monkeypatch):
    monkeypatch.setattr(bounds, "SHARED_GROUP_PAST_WRITERS", 2)
    stage = Stage("ab", a={"group": "home"}, b={"group": "home"})
    for life in range(8):
        if life == 3:
            stage.meet()
        stage.restart("a")
        stage.set("a", "t", life, group="home")
        stage.run(2)
    stage.ask("b", "chgrp", group="yard")
    stage.meet("ab")
    stage.run(5)
    assert stage.warnings("b") == "" and stage.ask("b", "status")["bytes"] == 0


# Hosts that cannot take part


@pytest.mark.parametrize("short_of", ["tuples", "bytes", "disk"])
def test_a_full_host_says_so_holds_up_nobody_and_catches_up_when_it_has_room(short_of):
    stage = Stage("abc")
    stage.set("a", "gone", 0)
    stage.meet("ab", "bc")
    quotas, tuples = stage.device("b").quotas, [["t", number, 0] for number in range(300)]
    before = vars(quotas).copy()
    if short_of == "disk":
        stage.machines["b"].fill_disk(True)
        stage.ask("b", "out", tuple=["refused"])
    else:
        setattr(quotas, short_of, {"tuples": 10, "bytes": 20_000}[short_of])
    stage.set_many("a", [*tuples, ["large", bytes(50_000)]])
    stage.unset("a", "gone", ANY)
    stage.shows("ac", *tuples, ["large", bytes(50_000)])
    assert "lacks shared tuples" in stage.warnings("b") and stage.warnings("c") == ""
    assert ["gone", 0] not in stage.tuples("b")
    if short_of != "disk":
        assert stage.ask("b", "set", tuple=["more", bytes(3000)])["error"] == "full"
    stage.run(5)
    sent = stage.sent()
    stage.run(30)
    assert stage.sent() == sent
    vars(quotas).update(before)
    stage.machines["b"].fill_disk(False)
    stage.shows("abc", *tuples, ["large", bytes(50_000)])
    assert stage.warnings("b") == ""


def test_a_full_host_still_follows_the_names_that_it_has_and_its_warning_ends_with_the_cause():
    stage = Stage("ab", b={"quotas": Quotas(tuples=1)})
    stage.set_many("a", [["first", 0], ["second", 0], ["first", 1]])
    stage.shows("b", ["first", 1])
    assert "--max-tuples" in stage.warnings("b")
    stage.unset("a", "second", ANY)
    stage.run(3)
    assert stage.warnings("b") == ""


def test_an_old_host_is_named_and_is_sent_nothing(caplog):
    stage = Stage("abc", b={"protocol": 1})
    stage.meet("ab", "bc")
    assert stage.warnings("a") == ""
    stage.set("a", "t", 1)
    stage.shows("ac", ["t", 1])
    assert "host 'b' gets no shared tuples" in stage.warnings("a")
    assert stage.device("b").mesh.counters()["services"]["shared"]["messages_in"] == 0
    assert stage.ask("b", "rd", pattern=["t", ANY], host="a")["tuple"] == ["t", 1]


# Slow links


def _slow_pair():
    stage = Stage()
    stage.network.set_rate(stage.device("a"), stage.device("b"), 125_000)
    return stage


@pytest.mark.parametrize("bulk", ["one large value", "many tuples"])
def test_a_small_write_passes_bulk_on_a_slow_link(bulk):
    stage = _slow_pair()
    stage.meet()
    many = [["bulk", number, "x" * 1000] for number in range(1500)]
    tuples = many if bulk == "many tuples" else [["bulk", 0, bytes(MIB + MIB // 2)]]
    stage.set_many("a", tuples)
    stage.meet("ab")
    reading, began = stage.start("b", "rd", pattern=["small", ANY]), stage.world.now
    stage.set("a", "small", 1)
    assert stage.finish(reading)["ok"] and stage.world.now - began < 0.6
    assert stage.ask("b", "status")["shared"] <= len(tuples)
    stage.shows("b", *tuples, ["small", 1], seconds=30)
    assert stage.sent() < 1.2 * (MIB + MIB // 2)


def test_a_large_value_resumes_after_a_lost_link():
    stage, fields = _slow_pair(), ["photo", bytes(MIB)]
    stage.set("a", *fields)
    stage.run(6)
    assert stage.tuples("b") == []
    stage.meet()
    before = stage.sent()
    stage.meet("ab")
    stage.shows("b", fields)
    assert stage.sent() - before < MIB / 2


def test_a_name_that_is_set_faster_than_the_link_carries_it_keeps_moving_on():
    stage = _slow_pair()
    watch = stage.watch("b", "photo", ANY)
    for number in range(100):
        stage.set("a", "photo", [number, stage.world.random.randbytes(100_000)])
        stage.run(0.1)
    stage.run(5)
    seen = [event[2][0] for event in events(watch)[1:] if event[0] == "set"]
    assert len(seen) == len(watch.events) - 1 and 5 < len(seen) < 30
    assert seen == sorted(seen) and seen[-1] == 99


def test_more_large_values_than_a_writer_has_spans_all_arrive(monkeypatch):
    monkeypatch.setattr(bounds, "SHARED_WRITER_SPANS", 4)
    monkeypatch.setattr(bounds, "SHARED_BATCH_WRITES", 8)
    stage = Stage()
    stage.meet()
    tuples = [["t", number, bytes(10_000 * (number % 2))] for number in range(40)]
    stage.set_many("a", tuples)
    stage.meet("ab")
    stage.shows("ab", *tuples)
    assert len({it.node.shared._groups["/"].replica.digest() for it in stage.machines.values()}) == 1
