"""Orders of events that real daemons seldom meet, staged on virtual time."""

import pytest

from peerd import limits
from peerd.data.patterns import Pattern
from peerd.space.entry import Entry, Traits
from peerd.space.local.index import START, TupleIndex
from tests.simulation.world import World

ANY = {"$any": True}


class Stage:
    def __init__(self):
        self.world = World(1)
        self.a, self.b = self.world.add("a"), self.world.add("b")
        self.a.device.peer(self.b.device)
        self.a.start()
        self.b.start()
        self.world.network.settle()
        self.clients = {name: self.world.connect(name) for name in "ab"}

    def start(self, on, op, **fields):
        return self.clients[on].ask(op, **fields)

    def finish(self, record):
        assert self.world.run(60, lambda: record.reply), record
        return record.reply

    def ask(self, on, op, **fields):
        return self.finish(self.start(on, op, **fields))


@pytest.fixture
def stage():
    return Stage()


@pytest.mark.parametrize("fields", [{"op": "rd"}, {"op": "in", "lease": 600, "tethered": True}])
def test_many_large_answers_at_once_do_not_overflow_the_stream(stage, fields, caplog):
    for _ in range(12 if "lease" in fields else 1):
        stage.ask("a", "out", tuple=["big", bytes(8 * limits.MIB)], keep="memory", max_deliveries=1)
    calls = [stage.start("b", pattern=["big", ANY], host="a", **fields) for _ in range(12)]
    assert [stage.finish(call).get("deliveries", 1) for call in calls if stage.finish(call)["ok"]] == [1] * 12
    assert "reset" not in caplog.text


@pytest.mark.parametrize("where", [{"host": "a"}, {"group": "/"}])
def test_a_remote_take_goes_on_waiting_when_its_tuple_expires_before_it_is_sent(stage, where):
    taking = stage.start("b", "in", pattern=["t", ANY], **where)
    stage.world.run(1)
    stage.a.store._latency = lambda: 0.01  # The sync before it is sent outlasts it.
    stage.ask("a", "out", tuple=["t", "brief"], ttl=0.003)
    stage.world.run(1)
    stage.ask("a", "out", tuple=["t", "lasting"])
    assert stage.finish(taking)["tuple"] == ["t", "lasting"]


@pytest.mark.parametrize("full", "ab")
def test_a_full_disk_refuses_a_move_and_hides_nothing_and_a_lease_still_works(stage, full):
    stage.ask("a", "out", tuple=["t"])
    stage.world.machines[full].fill_disk(True)
    assert stage.ask(full, "out", tuple=["refused"])["error"] == "storage"
    assert stage.ask("b", "in", pattern=["t"], host="a")["error"] == "storage"
    lease = stage.ask("b", "in", pattern=["t"], host="a", lease=60)["lease"]
    assert stage.ask("b", "ack", lease=lease)["ok"]


def test_a_wait_that_times_out_does_not_withdraw_what_a_retry_was_promised(stage):
    first = stage.start("a", "out", tuple=["t"], host="away", key="k", wait=True, timeout=5)
    assert stage.ask("a", "out", tuple=["t"], host="away", key="k")["ok"]
    assert stage.finish(first)["in_doubt"]
    assert len(stage.ask("a", "outbox")["tuples"]) == 1


@pytest.mark.parametrize("where", [{}, {"host": "away"}])
def test_a_retry_fails_with_the_out_that_it_repeats_though_its_own_commit_succeeds(stage, where, monkeypatch):
    commits = []
    monkeypatch.setattr(stage.a.store, "commit", commits.append)
    monkeypatch.setattr(stage.a.store, "commit_now", lambda: False)
    outs = []
    for client in (stage.clients["a"], stage.world.connect("a")):
        outs.append(client.ask("out", tuple=["t"], key="k", **where))
        assert stage.world.run(1, lambda: len(commits) >= len(outs))
    monkeypatch.undo()
    for number, done in enumerate(commits):
        done(number > 0)
    assert [stage.finish(out).get("error") for out in outs] == ["storage", "storage"]


def test_the_key_of_a_connection_tuple_lasts_as_long_as_the_connection(stage):
    for _ in range(2):
        stage.clients["a"].close()
        stage.clients["a"] = stage.world.connect("a")
        stage.world.run(1)
        for _ in range(2):
            stage.ask("a", "out", tuple=["here"], keep="connection", key="k")
        assert stage.ask("a", "scan")["count"] == 1


@pytest.mark.parametrize("on", "ab")
def test_a_groups_taker_keeps_its_place_in_line_against_nearer_takers(stage, on):
    takers = []
    for host, where in ((on, {"group": "/"}), ("a", {}), ("b", {"group": "/"}), ("a", {"group": "/"})):
        takers.append(stage.start(host, "in", pattern=["job", ANY], **where))
        stage.world.run(0.1)
    for number, taker in enumerate(takers):
        stage.ask("a", "out", tuple=["job", number])
        assert stage.finish(taker)["tuple"] == ["job", number]


def test_a_tuple_held_for_a_taker_that_has_vanished_goes_to_the_next(stage):
    stage.start("b", "in", pattern=["job"], group="/")
    stage.world.run(0.1)
    next_in_line = stage.start("a", "in", pattern=["job"])
    stage.b.freeze()
    stage.ask("a", "out", tuple=["job"])
    assert stage.finish(next_in_line)["ok"]


def test_a_search_that_pauses_at_a_removed_tuple_still_finds_it_put_back():
    index, pattern = TupleIndex(), Pattern([{"$any": "str"}])
    # Hidden tuples use up a slice one by one, so this one ends at the last of them.
    entries = [Entry(n, n, ["other"], 64, Traits()) for n in range(2 * 16 * limits.SEARCH_SLICE_TUPLES)]
    for entry in entries:
        entry.leased = True
        index.add(entry)
    index.remove(entries[-1])
    index.add(Entry(0, entries[-1].order, ["wanted"], 64, Traits()))
    found, cursor = [], START
    while not found and cursor is not None:
        found, cursor = index.search(pattern, cursor, 1, 0.0)
    assert [entry.fields for entry in found] == [["wanted"]]


def test_a_lease_does_not_pass_all_the_earlier_ones_and_a_release_is_seen():
    index, pattern = TupleIndex(), Pattern(["job", ANY])
    entries = [Entry(n, n, ["job", n], 64, Traits()) for n in range(10_000)]
    for entry in entries:
        index.add(entry)
    for entry in entries:
        assert index.search(pattern, START, 1, 0.0)[0] == [entry]
        entry.leased = True
    index.unhide(entries[5])
    assert index.search(pattern, START, 1, 0.0)[0] == [entries[5]]


def test_after_an_hours_sleep_what_is_due_has_expired_and_the_link_is_back_at_once(stage):
    stage.ask("a", "out", tuple=["brief"], ttl=60)
    stage.ask("a", "out", tuple=["lasting"], ttl=7200)
    stage.ask("a", "out", tuple=["job"])
    lease = stage.ask("a", "in", pattern=["job"], lease=60)["lease"]
    stage.a.freeze()
    stage.world.network.cut(stage.a.device, stage.b.device)
    stage.world.run(3600)
    stage.world.network.heal()
    late = stage.start("a", "ack", lease=lease)
    stage.a.thaw()
    assert stage.finish(late)["error"] == "lease_expired"
    stage.world.run(1)
    found = stage.start("b", "find", group="/", pattern=[ANY])
    stage.finish(found)
    assert [event["tuple"] for _, event in found.events] == [["lasting"], ["job"]]


def test_a_retry_does_not_store_again_what_was_reclaimed(stage):
    stage.ask("a", "out", tuple=["t"], host="away", key="k")
    assert stage.ask("a", "reclaim", host="away", pattern=["t"])["ok"]
    stage.ask("a", "out", tuple=["t"], host="away", key="k")
    assert stage.ask("a", "outbox")["tuples"] == []


def test_a_request_that_changes_nothing_does_not_wait_for_another_clients_commit(stage):
    commits, other = [], stage.world.connect("a")
    commit, stage.a.store.commit = stage.a.store.commit, commits.append
    stage.a.store.commit_now = lambda: False
    writing, behind = stage.start("a", "out", tuple=["on disk"]), stage.start("a", "status")
    assert other.ask("out", tuple=["in memory"], keep="memory").reply["ok"]
    assert writing.reply is behind.reply is None
    for done in commits:
        commit(done)
    assert stage.finish(behind)["ok"] and writing.position < behind.position


def test_a_tuple_that_comes_back_with_an_age_from_a_lost_life_is_not_put_behind_all_later_ones(stage):
    back = [1, "back", None, 2**62, ["t", "back"], ["disk", None, False, 0, None, None]]
    for message in (["open", "take", 7], ["move", "take", 7, [back]]):
        stage.a.node.space.receive(stage.b.device.id, message)
    stage.world.run(1)
    stage.ask("a", "out", tuple=["t", "later"])
    assert stage.ask("a", "in", pattern=["t", ANY])["tuple"] == ["t", "back"]
