"""The store on disks that fill, fail and stall, and what it costs them."""

import errno
import os
import threading
from contextlib import ExitStack

import pytest

from peerd.errors import StorageError
from peerd.store.sqlite.files import Files
from tests.support.disks import MIB, ext4_disk, fill, small_disk
from tests.support.stores import SqliteRig


@pytest.fixture
def rig(tmp_path):
    rig = SqliteRig(tmp_path / "state")
    rig.start()
    yield rig
    rig.stop()


@pytest.fixture(params=[small_disk, ext4_disk], ids=["tmpfs", "ext4"])
def small(request, tmp_path):
    with request.param(tmp_path / "disk", 40 * MIB) as disk, ExitStack() as stack:
        rig = SqliteRig(disk / "state")
        rig.disk = disk
        stack.callback(rig.stop)
        yield rig


def insert_until_refused(rig, size):
    """As the space does it: a row whose commit failed is taken back."""
    rows = {}
    for id in range(10**6, 2 * 10**6):
        if not rig.store.writable:
            break
        rig.store.insert(id, bytes(size), None)
        if rig.commit():
            rows[id] = (bytes(size), None)
        else:
            rig.store.delete(id)
    return rows


def test_on_a_disk_that_another_program_keeps_full_deletes_go_on_and_writing_resumes(small):
    store = small.start()
    small.put(dict.fromkeys(range(1500), (b"x" * 50, None)))
    filler = fill(small.disk)
    rows = insert_until_refused(small, 20_000)
    assert "the disk is full" in store.warnings()[0]
    small.run(2)
    fill(small.disk)
    for id in range(1500):
        store.delete(id)
        assert small.commit()
    small.sync()
    assert not store.writable
    filler.unlink()
    assert small.run(2, lambda: store.writable)
    assert store.warnings() == []
    small.restart()
    assert small.rows() == rows


def test_a_store_that_filled_the_disk_itself_recovers_as_it_is_drained(small):
    store = small.start()
    fill(small.disk, leave=12 * MIB)
    rows = insert_until_refused(small, 300_000)
    small.run(3)
    assert not store.writable and len(rows) > 20
    for id in rows:
        store.delete(id)
        assert small.commit()
    assert small.run(30, lambda: store.writable)
    small.restart()
    assert small.rows() == {}


def test_failed_changes_stay_buffered_and_their_sync_waits_for_room(small):
    store = small.start()
    small.put({1: (b"one", None)})
    filler = fill(small.disk)
    synced = []
    store.delete(1)
    store.insert(2, bytes(9 * MIB), None)
    store.sync(lambda: synced.append(True))
    assert not small.commit()
    store.update(2, b"later")
    small.run(5)
    assert store.dirty and not synced and not store.writable
    assert list(small.rows()) == [1]
    filler.unlink()
    assert small.run(3, lambda: synced and store.writable)
    small.restart()
    assert small.rows() == {2: (bytes(9 * MIB), b"later")}


def test_the_store_starts_on_a_full_disk_again_and_again(small):
    first_id = small.start().first_id
    small.put(dict.fromkeys(range(3), (b"x", None)))
    for id in range(3):
        small.stop()
        fill(small.disk)
        store = small.start()
        assert store.first_id > first_id and not store.writable
        first_id = store.first_id
        assert list(small.rows()) == list(range(id, 3))
        store.delete(id)
        assert small.commit()


def test_with_no_room_at_all_the_store_still_starts_for_reading(small):
    first = small.start().first_id
    small.put({1: (b"one", None)})
    small.stop()
    (small.directory / "space.reserve").unlink()
    filler = fill(small.disk)
    second = small.start().first_id
    store = small.restart()
    assert first < second < store.first_id and not store.writable
    assert small.rows() == {1: (b"one", None)}
    filler.unlink()
    assert small.run(2, lambda: store.writable)


def test_a_first_start_on_a_full_disk_says_what_to_do(small):
    small.directory.mkdir()
    filler = fill(small.disk)
    with pytest.raises(StorageError, match="the disk is full; make 10 MiB of room"):
        small.start()
    filler.unlink()
    assert small.start().warnings() == []


@pytest.mark.parametrize("fsync", ["second", "always"])
def test_after_a_failed_sync_nothing_counts_as_synced_until_it_is_written_afresh(rig, monkeypatch, fsync):
    def fail_once(descriptor):
        monkeypatch.undo()
        raise OSError(errno.EIO, "Input/output error")

    rig.fsync = fsync
    store = rig.restart()
    monkeypatch.setattr(os, "fdatasync", fail_once)
    in_database = []
    store.insert(1, b"precious", None)
    store.sync(lambda: in_database.append(b"precious" in rig.file.read_bytes()))
    assert rig.commit() == (fsync == "second")
    assert rig.run(1, lambda: not store.writable)
    assert not in_database
    with monkeypatch.context() as patch:
        # With no room to resume writing, nothing else would cause a checkpoint.
        patch.setattr(Files, "free_bytes", lambda _: 0)
        assert rig.run(3, lambda: in_database)
    assert in_database == [True]
    assert rig.run(3, lambda: store.writable)
    assert "failed to sync" in store.warnings()[0]


def test_a_stalled_sync_holds_up_no_commit_until_the_log_is_at_its_bound(rig, monkeypatch):
    go_on, real = threading.Event(), os.fdatasync
    monkeypatch.setattr(os, "fdatasync", lambda descriptor: go_on.wait(60) and real(descriptor))
    answers, synced = [], []
    try:
        rig.store.set_record("kind", "key", b"to sync")
        rig.store.sync(lambda: synced.append(True))
        rig.timeline.run(0.01)
        for id in range(1000):
            rig.store.insert(id, bytes(10_000), None)
            rig.store.commit(answers.append)
        assert 200 < len(answers) < 1000 and not synced
        assert rig.log.stat().st_size < 7 * MIB
    finally:
        go_on.set()
    assert rig.run(1, lambda: synced and len(answers) == 1000)
    assert all(answers)


def test_a_change_is_synced_within_a_second_and_many_callers_share_a_sync(rig, monkeypatch):
    syncs, answers = [], []
    monkeypatch.setattr(os, "fdatasync", lambda _: syncs.append(b"precious" in rig.log.read_bytes()))
    rig.store.insert(1, b"precious", None)
    rig.run(0.9)
    assert syncs == [True]
    rig.store.insert(2, b"more", None)
    for _ in range(100):
        rig.store.sync(lambda: answers.append(True))
    rig.run(0.1)
    assert (len(syncs), len(answers)) == (2, 100)


def test_the_log_stays_bounded_under_constant_load(rig):
    longest = 0
    for id in range(15_000):
        rig.put({id: (b"x" * 40, None)})
        rig.store.delete(id)
        assert rig.commit()
        if id % 50 == 0:
            rig.run(0.001)
            longest = max(longest, rig.log.stat().st_size)
    assert 4 * MIB <= longest < 5 * MIB


def test_a_change_of_state_does_not_write_a_long_body_again(rig):
    rig.put({1: (bytes(26 * MIB), None)})
    store = rig.restart()
    for count in range(1, 101):
        store.update(1, b"s" * count)
        assert rig.commit()
    assert len(rig.log.read_bytes().rstrip(b"\0")) < 200_000
    assert rig.rows() == {1: (bytes(26 * MIB), b"s" * 100)}


def test_space_is_given_back_and_then_an_idle_store_writes_nothing(rig, monkeypatch):
    rig.put({id: (bytes(500 if id % 2 else 5000), None) for id in range(3000)})
    assert rig.file.stat().st_size > 8 * MIB
    for id in range(2990):
        rig.store.delete(id)
    rig.run(120)
    assert rig.file.stat().st_size < MIB // 8

    def stamps():
        return {path.name: path.stat().st_mtime_ns for path in rig.directory.iterdir()}, rig.log.read_bytes()

    before, syncs = stamps(), []
    monkeypatch.setattr(os, "fdatasync", syncs.append)
    rig.run(3600)
    assert stamps() == before and not syncs
    assert list(rig.rows()) == list(range(2990, 3000))
