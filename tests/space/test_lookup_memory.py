"""What lookups remember, and that they let go of it, on virtual time."""

import pytest

from peerd import limits
from peerd.space.lookup import notes
from peerd.space.lookup.memory import TABLE_ITEM_BYTES
from peerd.space.lookup.requester import LookupRequester
from tests.space.test_races import ANY, Stage

KEPT = 8


@pytest.fixture
def stage(monkeypatch):
    monkeypatch.setattr(limits, "LOOKUP_GONE_NOTES", KEPT)
    monkeypatch.setattr(limits, "LOOKUP_UNSEEN_NOTES", KEPT)
    return Stage()


def _copy(stage):
    assert stage.ask("a", "find", group="/", pattern=["t", ANY], copy=True, lifetime=3600)["ok"]
    stage.world.run(1)


def _out(stage, numbers, **fields):
    for n in numbers:
        stage.start("b", "out", tuple=["t", n], **fields)
    stage.world.run(1)


def _take_all(stage, on):
    taken = []
    while (reply := stage.ask(on, "in", pattern=["t", ANY], timeout=0))["ok"]:
        taken.append(reply["tuple"][1])
    stage.world.run(1)
    return taken


def _notes(stage):
    stage.world.run(2)
    return len(list(stage.a.store.records(notes.COPIED)))


def _restart(stage, name, meanwhile=lambda: None):
    stage.world.machines[name].die()
    stage.world.run(5)
    meanwhile()
    stage.world.machines[name].start()
    stage.world.network.settle()
    stage.clients[name] = stage.world.connect(name)
    stage.world.run(2)


def test_a_copying_lookup_on_a_sensor_stays_the_same_size(stage):
    _copy(stage)
    sizes = set()
    for start in range(0, 150, 50):
        _out(stage, range(start, start + 50), ttl=5)
        assert _take_all(stage, "a") == list(range(start, start + 50))
        stage.world.run(6)
        sizes.add((_notes(stage), stage.a.node.budget.lookups.used, stage.b.node.budget.lookups.used))
    assert [stored for stored, _, _ in sizes] == [KEPT]


@pytest.mark.parametrize("away", "ab")
@pytest.mark.parametrize("can_follow", [True, False])
def test_it_forgets_what_went_while_a_host_was_down(stage, away, can_follow, monkeypatch):
    monkeypatch.setattr(LookupRequester, "can_follow", lambda self, host: can_follow)
    _copy(stage)
    _out(stage, [0])
    _out(stage, range(1, 60), ttl=30)
    _out(stage, [60])
    lease = stage.ask("b", "in", pattern=["t", 60], lease=600)["lease"]
    assert _take_all(stage, "a") == list(range(61))
    _restart(stage, away, lambda: stage.world.run(60))
    assert _notes(stage) <= 2 + KEPT
    assert stage.ask("b", "release", lease=lease)["ok"]
    _out(stage, [61])
    assert _take_all(stage, "a") == [61]


@pytest.mark.parametrize("away", "ab")
def test_a_leased_tuple_is_remembered_however_many_others_went(stage, away):
    _copy(stage)
    _out(stage, [0, 1])
    leases = [stage.ask("b", "in", pattern=["t", ANY], lease=600)["lease"] for _ in range(2)]
    _out(stage, range(2, 600), ttl=30)
    assert len(_take_all(stage, "a")) == 600
    _restart(stage, away, lambda: stage.world.run(60))
    assert _notes(stage) == 2 + KEPT
    assert stage.ask("b", "release", lease=leases[0])["ok"] and stage.ask("b", "ack", lease=leases[1])["ok"]
    assert _notes(stage) == 1 + KEPT
    assert _take_all(stage, "a") == []


def test_notes_that_fill_the_budget_as_release_0_1_stored_them_are_forgotten(stage):
    _copy(stage)
    _out(stage, [0])
    [(note, _)] = stage.a.store.records(notes.COPIED)
    for order in range(1, 25_000):
        stage.a.store.set_record(notes.COPIED, f"{note.rpartition('/')[0]}/{order}", b"")
    assert _take_all(stage, "a") == [0]
    stage.a.device.quotas.bytes = 1024 * 1024
    _restart(stage, "a", lambda: _out(stage, [1]))
    assert _take_all(stage, "a") == [1]
    assert _notes(stage) <= 2 + KEPT


def test_a_tuple_whose_take_is_undone_is_not_copied_again(stage):
    _copy(stage)
    watching = stage.start("a", "find", group="/", pattern=["t", ANY], lifetime=600)
    stage.world.run(1)
    taker = stage.world.connect("b")
    taker.ask("in", pattern=["t", 0])
    taker.ended()
    _out(stage, [0])
    taker._notice()
    stage.world.run(1)
    assert [event["event"] for _, event in watching.events] == ["match", "gone", "match"]
    assert _take_all(stage, "a") == [0]


def test_a_stopped_lookup_stays_stopped_and_leaves_nothing_but_its_copies(stage):
    reading = stage.start("a", "find", group="/", pattern=["t", ANY], lifetime=600)
    _copy(stage)
    _out(stage, range(20))
    listed = stage.ask("a", "lookups")["lookups"]
    assert [(lookup["copy"], round(lookup["seconds"], -2)) for lookup in listed] == [
        (True, 3600),
        (False, 600),
    ]
    for lookup in listed:
        assert stage.ask("a", "lookups", stop=lookup["lookup"])["ok"]
    for id in (listed[0]["lookup"], "no such"):
        assert stage.ask("a", "lookups", stop=id)["error"] == "not_found"
    assert stage.finish(reading)["error"] == "cancelled"
    assert _notes(stage) == stage.a.node.budget.lookups.used == 0
    # The other host remembers that it was stopped.
    assert stage.b.node.budget.lookups.used == TABLE_ITEM_BYTES
    _restart(stage, "a")
    _out(stage, [20])
    assert _take_all(stage, "a") == list(range(20))


@pytest.mark.parametrize("small", "ab")
def test_a_lookup_that_outgrows_the_budget_on_either_side_ends_and_frees_it(stage, small):
    budget = stage.world.machines[small].node.budget
    _out(stage, range(500), keep="memory")
    budget.lookups.reserve, budget.quotas.bytes = 32 * 1024, 0
    reply = stage.ask("a", "find", group="/", pattern=["t", ANY], lifetime=600)
    assert reply["error"] == "full" and "lookups" in reply["message"]
    stage.world.run(1)
    assert stage.a.node.budget.lookups.used == stage.b.node.budget.lookups.used == 0


def test_results_that_wait_for_a_silent_asker_are_counted_once_for_each_tuple(stage):
    for _ in range(5):
        stage.start("a", "find", group="/", pattern=["t", ANY], lifetime=600)
    stage.world.run(1)
    stage.a.freeze()
    _out(stage, [0], keep="memory")
    _out(stage, [bytes(1_000_000)], keep="memory", ttl=0.1)
    assert 1_000_000 < stage.b.node.budget.lookups.used < 1_100_000
    stage.world.run(10)
    assert stage.b.node.budget.lookups.used == 0
