"""The store's own scheduling on the simulator's disk: random changes and faults, checked against a list."""

import random
from collections import Counter
from zlib import crc32

import pytest

from peerd.store import journal, journaled
from peerd.store.batch import Batch
from peerd.store.journaled import Bounds, JournaledStore
from tests.simulation.rendezvous_checker import Violation, require
from tests.support.stores import MemoryRig

FAILURES = ("append", "sync", "job", "job's sync")


class Run:
    """After a crash the store must hold the state at the end of some handler, and none before a promise."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        bounds = self.random.choice([Bounds(1000, 2000, 4000), Bounds(2000, 6000, 20_000)])
        self.rig = MemoryRig(self.random.choice(["second", "always"]), seed, bounds)
        self.rows, self.records, self.ids = {}, {}, 0
        self.counts = Counter()
        self.start()

    def start(self, unsynced=()):
        """A start that cannot write may show what a power cut can still undo."""
        can_write = self.rig.start()._journal is journaled.JournalState.OPEN
        self.states = [*(() if can_write else unsynced), (dict(self.rows), dict(self.records))]
        self.first = len(self.states) - 1
        self.committed, self.synced = self.first, 0  # the last state that was promised to last, in each way
        self.asked, self.answered = Counter(), Counter()
        self.reply_times = []

    def change(self):
        choose, store = self.random, self.rig.store
        state, roll = choose.choice([None, b"", choose.randbytes(4)]), choose.random()
        if roll < 0.15:
            key = str(choose.randrange(3))
            store.set_record("kind", key, state)
            self.records.pop(key, None) if state is None else self.records.update({key: state})
        elif roll < 0.55 or not self.rows:
            self.ids += 1
            self.rows[self.ids] = (choose.randbytes(choose.choice([3, 3, 3, 300, 300, 2500])), state)
            store.insert(self.ids, *self.rows[self.ids])
        elif roll < 0.7:
            id = choose.choice(list(self.rows))
            self.rows[id] = (self.rows[id][0], state)
            store.update(id, state)
        else:
            id = choose.choice(list(self.rows)[-3:])
            del self.rows[id]
            store.delete(id)

    def ask(self, what):
        self.asked[what] += 1
        turn, state = self.asked[what], len(self.states) - 1

        def answer(written=True):
            self.answered[what] += 1
            require(turn == self.answered[what], "answers came out of order")
            self.counts[what if written else "refused"] += 1
            if written:
                self.committed = max(self.committed, state)
                self.reply_times.append((self.rig.timeline.now, state))
                if what == "sync" or self.rig.fsync == "always":
                    self.synced = max(self.synced, state)

        getattr(self.rig.store, what)(answer)

    def crash(self, power_cut):
        rig, least = self.rig, self.committed
        if power_cut:
            rig.disk.power_cut(self.random)
            on_time = [state for time, state in self.reply_times if time < rig.timeline.now - 1]
            on_time = [state for state in on_time if self.states[state] != self.states[self.first]]
            least = max([self.synced, *(() if self.has_failed else on_time)])
        rig.crash()
        rows, records = rig.disk.contents()
        found = rows, {key: value for (_, key), value in records.items()}
        require(found in self.states, "the store holds what was never so")
        require(found in self.states[least:], "a promised change was lost")
        self.counts["undone" if found != self.states[-1] else "whole"] += 1
        self.rows, self.records = found
        self.start(() if power_cut else self.states[self.synced :])

    def play(self):
        choose, rig = self.random, self.rig
        rig.disk.failures = {name: choose.choice([0.05, 0.4]) for name in FAILURES if choose.random() < 0.3}
        # A disk whose syncs fail cannot keep to the second.
        self.has_failed = "sync" in rig.disk.failures
        for _ in range(120):
            for _ in range(choose.randrange(4)):
                self.change()
            self.states.append((dict(self.rows), dict(self.records)))
            for what, chance in (("sync", 0.1), ("commit", 0.7)):
                if choose.random() < chance:
                    self.ask(what)
            rig.run(choose.choice([0, 0, 0.001, 0.001, 0.01, 0.01, 0.3]))
            if choose.random() < 0.02:
                rig.disk.full = not rig.disk.full
            if choose.random() < 0.06:
                if choose.random() < 0.2:
                    rig.store.close()
                self.crash(power_cut=choose.random() < 0.7)
        rig.disk.full, rig.disk.failures = False, {}
        rig.run(3)
        require(self.asked == self.answered and rig.store.writable, "the store did not recover")
        self.synced = len(self.states) - 1
        self.crash(power_cut=True)
        return self.counts


def play(seeds):
    return sum((Run(seed).play() for seed in range(seeds)), Counter())


def test_no_promise_is_broken_through_crashes_power_cuts_torn_writes_and_failing_disks():
    counts = play(60)
    assert all(counts[name] for name in ("commit", "sync", "refused", "undone", "whole")), counts


def trust_a_failed_sync(patch):
    ended = JournaledStore._sync_ended
    patch(JournaledStore, "_sync_ended", lambda self, number, synced: ended(self, number, True))


def sync_only_the_file_in_use(patch):
    start = JournaledStore._start_sync
    patch(JournaledStore, "_start_sync", lambda self: (setattr(self, "_retired", 0), start(self)))


def append_behind_a_batch_that_bypassed_the_journal(patch):
    append = JournaledStore._append

    def always_open(self):
        state, self._journal = self._journal, journaled.JournalState.OPEN
        appended = append(self)
        self._journal = state if state is not journaled.JournalState.OPEN else self._journal
        return appended

    patch(JournaledStore, "_append", always_open)


def replay_past_every_gap(patch):
    def replay(files, after):
        batch = Batch()
        batch.in_doubt = True
        for _, content in sorted(dict(it for file in files for it in journal.entries(file, after)).items()):
            journal.decode(content, batch)
        return journal.Replay(batch, None, False)

    patch(journal, "replay", replay)


def forget_that_a_failed_job_may_be_written(patch):
    patch(Batch, "in_doubt", property(lambda self: False, lambda self, value: None))


def leave_the_salt_out_of_the_checksum(patch):
    patch(journal, "crc32", lambda data, seed: seed if len(data) == journal.SALT_BYTES else crc32(data, seed))


def never_sync_unasked(patch):
    patch(JournaledStore, "_sync_on_time", lambda self: None)


@pytest.mark.parametrize(
    "plant",
    [
        trust_a_failed_sync,
        sync_only_the_file_in_use,
        append_behind_a_batch_that_bypassed_the_journal,
        replay_past_every_gap,
        forget_that_a_failed_job_may_be_written,
        leave_the_salt_out_of_the_checksum,
        never_sync_unasked,
    ],
)
@pytest.mark.slow
def test_a_planted_bug_is_caught(plant, monkeypatch):
    plant(monkeypatch.setattr)
    with pytest.raises(Violation, match=r"lost|never so"):
        play(1000)


def test_a_power_cut_keeps_what_was_synced_and_any_first_part_of_the_rest():
    lengths = set()
    for seed in range(100):
        rig = MemoryRig(seed=seed, bounds=Bounds())
        rig.start()
        for id in range(10):
            rig.put({id: (b"x", None)})
            if id == 2:
                rig.sync()
        rig.disk.power_cut(random.Random(seed))
        rig.start()
        assert list(rig.rows()) == list(range(len(rig.rows())))
        lengths.add(len(rig.rows()))
    assert lengths == set(range(3, 11))


def test_everything_is_synced_within_a_second():
    for seed in range(50):
        rig = MemoryRig(seed=seed)
        rig.start().insert(1, b"x", None)
        rig.run(1)
        assert rig.disk.synced and rig.disk.contents()[0] == {1: (b"x", None)}


def test_a_full_disk_holds_inserts_back_lets_deletes_through_and_recovers():
    rig = MemoryRig()
    store = rig.start()
    rig.put({1: (b"one", None)})
    rig.disk.full = True
    store.delete(1)
    assert rig.commit() and not store.writable
    store.insert(2, b"two", None)
    synced = []
    store.sync(lambda: synced.append(True))
    assert not rig.commit()
    rig.run(5)
    assert not synced and store.warnings()
    rig.disk.full = False
    assert rig.run(2, lambda: synced and store.writable)
    assert rig.rows() == {2: (b"two", None)}
