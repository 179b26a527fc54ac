"""The store on disks that fill, fail and stall, and what it costs them."""

import errno
import os
import threading
from contextlib import ExitStack

import pytest

from peerd.errors import StorageError
from peerd.store.sqlite import database
from peerd.store.sqlite.files import JOURNAL_OWNED_BYTES, Files, full_disk
from tests.support.disks import MIB, ext4_disk, fill, small_disk
from tests.support.stores import SqliteRig

pytestmark = pytest.mark.slow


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
    small.put(dict.fromkeys(range(40_000), (b"x" * 50, None)))
    filler = fill(small.disk)
    rows = insert_until_refused(small, 20_000)
    assert "the disk is full" in store.warnings()[0]
    small.run(2)
    fill(small.disk)
    # More than the journal has room for.
    for id in range(40_000):
        store.delete(id)
        assert id % 2 == 0 or small.commit()
    small.sync()
    assert not store.writable
    filler.unlink()
    assert small.run(2, lambda: store.writable)
    assert store.warnings() == []
    small.restart()
    assert small.rows() == rows


@pytest.mark.parametrize("crash", [False, True], ids=["running", "after a crash"])
def test_on_a_full_disk_changes_go_on_that_touch_more_pages_than_the_log_has_room_for(small, crash):
    small.start()
    small.put(dict.fromkeys(range(9000), (bytes(700), b"before")))
    store = small.restart()
    for id in range(0, 9000, 3):
        store.delete(id)
        store.update(id + 1, b"leased")
        assert small.commit()
    if crash:
        small.crash()
    (small.directory / "space.reserve").unlink(missing_ok=True)
    fill(small.disk)
    if crash:
        store = small.start()
    for id in range(2, 9000, 3):
        store.delete(id)
        assert id % 100 or small.commit()
    # More than the journal has room for.
    for _ in range(10):
        for id in range(1, 9000, 3):
            store.update(id, b"leased")
            assert id % 100 or small.commit()
    small.restart()
    assert small.rows() == dict.fromkeys(range(1, 9000, 3), (bytes(700), b"leased"))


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
    filler.unlink()
    assert small.run(3, lambda: synced and store.writable)
    small.restart()
    assert small.rows() == {2: (bytes(9 * MIB), b"later")}


def test_what_the_database_has_no_room_for_is_served_from_the_journal_and_kept_there(small):
    store = small.start()
    store.set_record("kind", "gone", b"")
    small.put({1: (b"one", None), 2: (b"two", None), 4: (b"four", None)})
    small.apply()
    store.delete(1)
    store.update(2, b"state")
    store.set_record("kind", "gone", None)
    store.set_record("kind", "new", b"value")
    large = dict.fromkeys((3, 5, 6), (bytes(500_000), None))
    for id in large:
        small.put({id: large[id]})
    small.crash()
    filler = fill(small.disk)
    for has_room in (False, False, True):
        store = small.restart()
        assert small.rows() == {2: (b"two", b"state"), 4: (b"four", None), **large}
        assert list(store.records("kind")) == [("new", b"value")] and not store.writable
        if has_room:
            filler.unlink()
    assert small.run(2, lambda: store.writable)
    small.restart()
    assert list(small.rows()) == [2, 3, 4, 5, 6]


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


def fail_one_sync(monkeypatch):
    real = os.fdatasync

    def fail(descriptor):
        monkeypatch.setattr(os, "fdatasync", real)
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fdatasync", fail)


@pytest.mark.parametrize("fsync", ["second", "always"])
@pytest.mark.parametrize("size", [0, 2 * MIB], ids=["journal", "log"])
def test_after_a_failed_sync_nothing_counts_as_synced_until_it_is_written_afresh(
    rig, monkeypatch, fsync, size
):
    def answered(*_):
        in_database.append(b"precious" in rig.file.read_bytes())

    rig.fsync, in_database = fsync, []
    store = rig.restart()
    fail_one_sync(monkeypatch)
    store.insert(1, b"precious" + bytes(size), None)
    store.sync(answered)
    store.commit(answered if fsync == "always" else lambda _: None)
    with monkeypatch.context() as patch:
        # With no room to resume writing, that cannot be what causes a checkpoint.
        patch.setattr(Files, "room_bytes", lambda _: 0)
        assert rig.run(1, lambda: not store.writable)
        assert rig.run(3, lambda: len(in_database) == (2 if fsync == "always" else 1))
    assert all(in_database)
    assert rig.run(3, lambda: store.writable)
    assert "failed to sync" in store.warnings()[0]


def test_a_start_that_cannot_sync_does_not_vouch_for_what_it_found(rig, monkeypatch):
    """The last start may have been killed between a write to the database and its sync."""

    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    synced = []
    with monkeypatch.context() as patch:
        patch.setattr(database.Database, "sync", fail)
        rig.restart().sync(lambda: synced.append(True))
        assert not rig.run(3, lambda: synced)
    assert rig.run(2, lambda: synced)


def limit_transactions(monkeypatch, changes, parts):
    """As a log that cannot grow. `parts` gets those that are written without a place in the journal."""
    write = database.Writer.write

    def write_few(self, batches, bookmark=None):
        if sum(len(batch.deletes) + len(batch.updates) + len(batch.records) for batch in batches) > changes:
            raise full_disk()
        write(self, batches, bookmark)
        if bookmark is None:
            parts.append(True)

    monkeypatch.setattr(database.Writer, "write", write_few)


def change_every_row(rig):
    rig.put(dict.fromkeys(range(100), (b"old", None)))
    store = rig.restart()
    for id in range(50):
        store.delete(id)
        store.update(50 + id, b"state")
        store.set_record("kind", str(id), b"value")
    rig.put({0: (b"new", None)})
    return {0: (b"new", None), **dict.fromkeys(range(50, 100), (b"old", b"state"))}


@pytest.mark.parametrize("crash_after", [1, 8, 15, 100])
def test_a_job_that_is_written_in_parts_is_whole_after_a_crash_between_them(rig, monkeypatch, crash_after):
    rows, parts, write = change_every_row(rig), [], database.Writer.write

    def write_until_the_crash(*arguments):
        if len(parts) == crash_after:
            raise full_disk()
        write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(database.Writer, "write", write_until_the_crash)
        limit_transactions(patch, 10, parts)
        rig.apply()
        assert len(parts) == min(crash_after, 21)
        rig.crash()
    assert len(list(rig.start().records("kind"))) == 50 and rig.rows() == rows


def test_no_part_is_written_unless_the_journal_is_synced_and_the_failure_is_not_forgotten(rig, monkeypatch):
    parts, synced = [], []
    change_every_row(rig)
    with monkeypatch.context() as patch:
        limit_transactions(patch, 10, parts)
        fail_one_sync(patch)
        rig.apply()
        rig.store.sync(lambda: synced.append(True))
        rig.run(3)
        assert not parts and not synced
    assert rig.run(2, lambda: synced)


def test_a_batch_that_bypassed_the_journal_is_never_written_in_parts(rig, monkeypatch):
    rows = change_every_row(rig)
    with monkeypatch.context() as patch:
        limit_transactions(patch, 10, [])
        for id in rows:
            rig.store.delete(id)
        rig.store.insert(1000, bytes(2 * MIB), None)
        assert not rig.commit()
        rig.crash()
    rig.start()
    assert rig.rows() == rows


@pytest.mark.parametrize(("size", "is_kept"), [(10, True), (2 * MIB, False)], ids=["journal", "bypass"])
def test_a_stop_warns_only_of_changes_that_no_file_has(rig, monkeypatch, caplog, size, is_kept):
    with monkeypatch.context() as patch:
        limit_transactions(patch, -1, [])
        rig.store.insert(1, bytes(size), None)
        rig.stop()
    rig.start()
    assert (1 in rig.rows()) == is_kept == ("may be lost" not in caplog.text)


def test_a_row_that_was_written_but_never_synced_can_still_be_taken_back(rig, monkeypatch):
    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fdatasync", fail)
        rig.store.insert(1, bytes(2 * MIB), None)
        assert not rig.commit()
    rig.store.delete(1)
    assert rig.commit()
    rig.restart()
    assert rig.rows() == {}


def test_a_stalled_sync_holds_up_no_commit_until_the_journal_is_at_its_bound(rig, monkeypatch):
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
        assert len(rig.journal_bytes()) < 7 * MIB
    finally:
        go_on.set()
    assert rig.run(1, lambda: synced and len(answers) == 1000)
    assert all(answers)


def test_commits_and_their_syncs_go_on_while_the_database_is_stuck(rig, monkeypatch):
    go_on, write, done = threading.Event(), database.Writer.write, []
    monkeypatch.setattr(database.Writer, "write", lambda *arguments: go_on.wait(60) and write(*arguments))
    try:
        rig.put({1: (b"one", None)})
        rig.store.tidy()
        rig.store.insert(2, b"two", None)
        rig.store.commit(done.append)
        rig.store.sync(lambda: done.append("synced"))
        rig.timeline.run(0.01)
        rig.posted.get(timeout=60)()
        assert done == [True, "synced"]
    finally:
        go_on.set()


def test_a_change_is_synced_within_a_second_and_many_callers_share_a_sync(rig, monkeypatch):
    syncs, answers = [], []
    monkeypatch.setattr(os, "fdatasync", lambda _: syncs.append(b"precious" in rig.journal_bytes()))
    rig.store.insert(1, b"precious", None)
    rig.run(0.9)
    assert syncs == [True]
    rig.store.insert(2, b"more", None)
    for _ in range(100):
        rig.store.sync(lambda: answers.append(True))
    rig.run(0.1)
    assert (len(syncs), len(answers)) == (2, 100)


def test_the_journal_stays_bounded_under_constant_load_and_is_cut_back_afterwards(rig):
    longest = 0
    for id in range(4000):
        rig.put({id: (b"x" * 10_000, None)})
        rig.store.delete(id)
        assert rig.commit()
        if id % 50 == 0:
            rig.run(0.001)
            longest = max(longest, sum(path.stat().st_size for path in rig.journal))
    assert 12 * MIB <= longest <= 16 * MIB
    rig.run(30)
    assert [path.stat().st_size for path in rig.journal] == [JOURNAL_OWNED_BYTES] * 2


def test_a_change_of_state_does_not_write_a_long_body_again(rig):
    body = b"x" * (26 * MIB)
    rig.put({1: (body, None)})
    store = rig.restart()
    for count in range(1, 101):
        store.update(1, b"s" * count)
        assert rig.commit()
        if count % 20 == 0:
            rig.apply()
    assert len((rig.log.read_bytes() + rig.journal_bytes()).replace(b"\0", b"")) < 200_000
    assert rig.rows() == {1: (body, b"s" * 100)}


def test_space_is_given_back_and_then_an_idle_store_writes_nothing(rig, monkeypatch):
    rig.put({id: (bytes(500 if id % 2 else 5000), None) for id in range(3000)})
    assert rig.file.stat().st_size > 8 * MIB
    for id in range(2990):
        rig.store.delete(id)
    rig.run(120)
    assert rig.file.stat().st_size < MIB // 8

    def stamps():
        return {path.name: path.stat().st_mtime_ns for path in rig.directory.iterdir()}, rig.journal_bytes()

    before, syncs = stamps(), []
    monkeypatch.setattr(os, "fdatasync", syncs.append)
    rig.run(3600)
    assert stamps() == before and not syncs
    assert list(rig.rows()) == list(range(2990, 3000))
