"""What `Store` promises, asked of the real store and of the simulator's.

Another kind of store joins with a `Rig` of its own, in the fixture below. These tests use only the port.
"""

import random

import pytest

from peerd.data import cbor
from tests.support.stores import MemoryRig, SqliteRig


@pytest.fixture(params=["sqlite-second", "sqlite-always", "memory-second", "memory-always"])
def rig(request, tmp_path):
    kind, fsync = request.param.split("-")
    rig = SqliteRig(tmp_path / "state", fsync) if kind == "sqlite" else MemoryRig(fsync)
    rig.start()
    yield rig
    rig.stop()


@pytest.fixture(autouse=True)
def no_error_is_swallowed(caplog):
    yield
    assert [record.getMessage() for record in caplog.get_records("call")] == []


def test_what_was_committed_survives_a_crash_and_the_rest_goes_together(rig):
    rows = {3: (b"", b""), 1: (b"one", None), 2**62: (bytes(3_000_000), b"state")}
    rig.store.set_record("kind", "k\0\ud800é", b"")
    rig.put(rows)
    rig.store.delete(1)
    rig.store.insert(4, b"late", None)
    rig.crash()
    store = rig.start()
    assert rig.rows() == rows
    assert list(store.records("kind")) == [("k\0\ud800é", b"")]
    assert list(store.records("other")) == []
    assert store.warnings() == []


def test_a_long_value_is_encoded_by_the_store_and_keeps_its_place_among_changes(rig):
    value = ["long", list(range(5000))]
    rig.put({1: (b"one", None)})
    rig.store.insert_long(2, value, 15_000, b"state")
    rig.store.delete(1)
    rig.store.commit(lambda ok: None)
    rig.store.update(2, b"later")
    rig.put({3: (b"three", None)})
    rig.crash()
    rig.start()
    assert rig.rows() == {2: (cbor.encode(value), b"later"), 3: (b"three", None)}


def test_a_commit_that_needs_no_wait_survives_a_crash_and_passes_no_earlier_one(rig):
    rig.store.insert(1, b"one", None)
    assert rig.store.commit_now() or rig.commit()
    assert not rig.store.dirty
    rig.crash()
    store, answers = rig.start(), []
    assert rig.rows() == {1: (b"one", None)}
    store.insert(2, bytes(5_000_000), None)
    store.commit(answers.append)
    store.delete(1)
    assert answers or not store.commit_now()


def test_ids_rise_after_a_stop_and_after_a_crash(rig):
    first = rig.store.first_id
    second = rig.restart().first_id
    rig.crash()
    assert first + 2**39 < second < rig.start().first_id - 2**39


def test_changes_that_nobody_commits_are_written_soon(rig):
    rig.store.insert(1, b"one", None)
    assert rig.store.dirty
    rig.run(0.1)
    rig.crash()
    rig.start()
    assert rig.rows() == {1: (b"one", None)}


def test_closing_keeps_what_was_buffered_and_answers_who_waits(rig):
    answers = []
    rig.store.insert(1, b"one", None)
    rig.store.sync(lambda: answers.append("synced"))
    rig.restart()
    assert answers == ["synced"]
    assert rig.rows() == {1: (b"one", None)}


def test_a_commit_with_nothing_to_do_is_answered_at_once(rig):
    rig.put({1: (b"one", None)})
    rig.store.insert(2, b"two", None)
    rig.store.delete(2)
    answers = []
    assert not rig.store.dirty
    rig.store.commit(answers.append)
    assert answers == [True]


def test_a_sync_is_never_answered_from_inside_the_call_and_ends_no_batch(rig):
    answers = []
    rig.store.insert(1, b"half of a change", None)
    rig.store.sync(lambda: answers.append(True))
    assert answers == []
    rig.store.delete(1)
    assert not rig.store.dirty
    assert rig.run(1, lambda: answers)


def test_answers_come_in_the_order_asked_even_when_asked_from_an_answer(rig):
    asked, commits, syncs = [], [], []

    def ask(depth):
        number = len(asked)
        asked.append(number)
        rig.store.insert(number, bytes(1_100_000 if number % 17 == 3 else 10), None)
        rig.store.sync(lambda: syncs.append(number))
        rig.store.commit(lambda ok: answered(ok, number, depth))

    def answered(ok, number, depth):
        assert ok and not rig.blocking.inside
        commits.append(number)
        if depth:
            ask(depth - 1)

    for _ in range(20):
        ask(2)
    assert rig.run(10, lambda: len(commits) == len(syncs) == 60)
    assert commits == syncs == asked


@pytest.mark.parametrize("seed", range(2))
def test_random_changes_leave_what_a_dictionary_would_hold(rig, seed):
    choose = random.Random(seed)
    rows, records = {}, {}
    for step in range(1500):
        id, state = choose.randrange(12), choose.choice([None, b"", choose.randbytes(9)])
        if choose.random() < 0.2:
            records[str(id)] = state
            rig.store.set_record("kind", str(id), state)
        elif id not in rows:
            rows[id] = (choose.randbytes(choose.choice([5, 768, 769, 5000])), state)
            rig.store.insert(id, *rows[id])
        elif choose.random() < 0.5:
            rows[id] = (rows[id][0], state)
            rig.store.update(id, state)
        else:
            del rows[id]
            rig.store.delete(id)
        if choose.random() < 0.3:
            rig.store.commit(lambda ok: None)
        if choose.random() < 0.02:
            rig.run(0.3)
        if step % 500 == 499:
            assert rig.commit()
            rig.crash()
            rig.start()
            assert rig.rows() == rows
            assert dict(rig.store.records("kind")) == {k: v for k, v in records.items() if v is not None}


def test_the_stores_time_goes_on_across_restarts(rig):
    rig.run(500)
    rig.put({1: (b"one", None)})
    rig.run(1)
    before = rig.time()
    rig.crash()
    rig.start()
    assert before - 1 <= rig.time() < before + 60
    rig.run(500)
    before = rig.time()
    rig.restart()
    assert before - 1e-6 <= rig.time() < before + 60
