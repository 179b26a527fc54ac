"""What the store costs in writes, in memory and in turns of the loop."""

import errno
import os
import subprocess
import sys
import threading

import pytest

from peerd.store import batch
from peerd.store.journaled import TIDY_SECONDS
from peerd.store.sqlite import database
from tests.support.disks import MIB, snapshot
from tests.support.stores import SqliteRig


@pytest.fixture
def rig(tmp_path):
    rig = SqliteRig(tmp_path / "state")
    rig.start()
    rig.run(TIDY_SECONDS + 1)
    yield rig
    rig.stop()


@pytest.fixture
def syncs(rig, monkeypatch):
    """The journal's contents at each sync."""
    found = []
    monkeypatch.setattr(os, "fdatasync", lambda _: found.append(rig.journal_bytes()))
    return found


def test_a_change_that_is_synced_at_once_is_not_followed_by_another_write(rig, syncs):
    for second in range(10):
        rig.store.set_record("mark", "host", bytes([second]))
        rig.sync()
        rig.run(1)
        assert len(syncs) == second + 1 and syncs[-1] == rig.journal_bytes()


def test_a_sync_with_nothing_to_write_and_a_change_that_is_undone_leave_the_disk_alone(rig, syncs):
    before = snapshot(rig.directory)
    rig.sync()
    rig.store.insert(1, b"brief", None)
    rig.store.update(1, b"state")
    rig.store.delete(1)
    rig.sync()
    rig.run(60)
    assert syncs == [] and snapshot(rig.directory) == before


def test_a_tuple_that_comes_and_goes_between_two_jobs_never_reaches_the_database(rig, syncs):
    before = rig.file.read_bytes(), rig.log.read_bytes()
    for id in range(60):
        rig.put({id: (b"passing", None)})
        rig.run(1)
        rig.store.delete(id)
    assert (rig.file.read_bytes(), rig.log.read_bytes()) == before and len(syncs) == 60
    rig.apply()
    assert b"passing" not in rig.file.read_bytes() + rig.log.read_bytes()


def test_a_slow_queue_costs_one_sync_a_second_and_its_room_is_still_given_back(rig, syncs):
    rig.put(dict.fromkeys(range(100), (bytes(50_000), None)))
    rig.run(60)
    syncs.clear()
    for id in range(100):
        rig.store.delete(id)
        rig.put({100 + id: (b"small", None)})
        rig.run(1)
    assert len(syncs) == 100 and rig.file.stat().st_size > 4 * MIB
    rig.run(600)
    assert rig.file.stat().st_size < MIB


def test_a_long_body_is_not_written_to_the_journal_too(rig):
    rig.put({1: (b"long" * MIB, None), 2: (b"beside it", None)})
    assert not rig.journal_bytes().strip(b"\0")


def test_a_sync_still_waits_for_what_an_earlier_commit_wrote(rig, syncs):
    rig.put({1: (b"precious", None)})
    assert syncs == []
    rig.sync()
    assert b"precious" in syncs[0]


def test_buffered_bytes_counts_what_the_worker_holds_and_what_waits_behind_it(rig, monkeypatch):
    store, go_on, write = rig.store, threading.Event(), database.Writer.write
    monkeypatch.setattr(database.Writer, "write", lambda *arguments: go_on.wait(60) and write(*arguments))
    try:
        store.insert(1, bytes(3 * MIB), None)
        store.commit(lambda _: None)
        store.insert(2, bytes(MIB), None)
        store.update(1, bytes(MIB))
        assert 5 * MIB < store.buffered_bytes < 5.1 * MIB
        store.delete(2)
        store.delete(1)
        assert 3 * MIB < store.buffered_bytes < 3.1 * MIB
    finally:
        go_on.set()
    assert rig.commit()
    assert store.buffered_bytes < 1000, "the journal's changes are also held until they are applied"
    rig.apply()
    assert store.buffered_bytes == 0


def test_a_large_backlog_is_reported_and_the_loop_does_not_wait_for_the_database(rig, monkeypatch):
    store, go_on, write, reported = rig.store, threading.Event(), database.Writer.write, []
    monkeypatch.setattr(database.Writer, "write", lambda *arguments: go_on.wait(10) and write(*arguments))
    store.on_backlog = reported.append
    try:
        for id in range(23):
            store.insert(id, bytes(MIB), None)
            store.commit(lambda _: None)
        assert [size // MIB for size in reported] == [0, 1, 2, 3]
    finally:
        go_on.set()
    assert rig.commit() and store.buffered_bytes == reported[-1] == 0


def test_much_that_gathered_behind_a_failed_write_is_joined_to_it_off_the_loop(rig, monkeypatch):
    store, go_on, extend, joiners = rig.store, threading.Event(), batch.Batch.extend, []

    def fail(*_):
        go_on.wait(60)
        raise OSError(errno.ENOSPC, "No space left on device")

    def note_thread(first, later):
        joiners.append((threading.current_thread() is threading.main_thread(), len(later.inserts)))
        extend(first, later)

    monkeypatch.setattr(batch.Batch, "extend", note_thread)
    answers = []
    with monkeypatch.context() as patch:
        patch.setattr(database.Writer, "write", fail)
        store.insert(0, bytes(MIB), None)
        store.insert(1, b"kept", None)
        store.commit(answers.append)
        store.delete(0)
        for id in range(2, 5002):
            store.insert(id, b"later", None)
        go_on.set()
        assert rig.run(1, lambda: answers)
    assert answers == [False]
    assert rig.run(3, lambda: store.writable)
    assert (False, 5000) in joiners and not any(on_loop for on_loop, _ in joiners)
    rig.restart()
    assert list(rig.rows()) == list(range(1, 5002))


def test_other_work_gets_turns_while_many_callers_are_answered_in_order(rig):
    events = []

    def answer(number):
        if number == 0:
            rig.clock.call_soon(lambda: events.append("other"))
            rig.clock.call_soon(lambda: rig.store.commit(lambda _: events.append("later")))
        events.append(number)
        rig.timeline.now += 0.002  # An answer's work.

    rig.store.insert(1, bytes(MIB), None)
    for number in range(20):
        rig.store.commit(lambda _, number=number: answer(number))
    assert rig.run(1, lambda: len(events) == 22)
    assert events.index("other") <= 4, "a turn has two slices at most"
    events.remove("other")
    assert events == [*range(20), "later"]


def test_records_are_read_a_few_at_a_time_and_none_is_missed(rig, monkeypatch):
    monkeypatch.setattr(database, "LOAD_ROWS", 2)
    keys = ["", "\0", "\0\0", "a", "a\0", "a\0b", "é"]
    for key in keys:
        rig.store.set_record("kind", key, b"value")
    assert [key for key, _ in rig.restart().records("kind")] == keys


LARGE_ROW = """
import pathlib, re, sys
from tests.support.stores import SqliteRig
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]) * 1024
rig, body = SqliteRig(pathlib.Path(sys.argv[1])), b"x" * 2**24
rig.start()
before = peak()
rig.put({1: (body, None)})
print(peak() - before)
rig.stop()
"""


def test_a_large_row_is_not_copied_on_its_way_to_the_disk(rig, request):
    rig.stop()
    command = [sys.executable, "-c", LARGE_ROW, rig.directory]
    assert int(subprocess.check_output(command, cwd=request.config.rootpath)) < 8 * MIB
    rig.start()
    assert rig.rows() == {1: (b"x" * 2**24, None)}
