"""Real files, really damaged."""

import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from peerd.store.batch import Batch
from peerd.store.journal import SALT_BYTES
from peerd.store.sqlite import files
from peerd.store.sqlite.database import Database
from tests.support.disks import overwrite
from tests.support.stores import SqliteRig

pytestmark = pytest.mark.slow

PAGE = 1024
FRAME = PAGE + 24


def row(id):
    body = b"<%06d>" % id * (400 if id % 50 == 0 else 5)
    return body, b"state %06d" % id if id % 3 == 0 else None


ROWS = {id: row(id) for id in range(1, 2001) if not 500 < id <= 1000}
RECORDS = {f"key {n}": b"value %03d" % n * (200 if n == 7 else 1) for n in range(100)}


@pytest.fixture
def rig(tmp_path):
    """Stopped, after a quarter of its rows were taken: they must never come back."""
    rig = SqliteRig(tmp_path / "state")
    rig.start()
    store = rig.restart()
    rig.last_first_id = store.first_id
    for key, value in RECORDS.items():
        store.set_record("kind", key, value)
    rig.put({id: row(id) for id in range(1, 2001)})
    for id in range(501, 1001):
        store.delete(id)
    rig.stop()
    yield rig
    rig.stop()


def salvaged(rig, expected=ROWS):
    """Starts on the damaged file, and returns the ids that were lost."""
    store = rig.start()
    rows = rig.rows()
    assert rows.items() <= expected.items()
    assert dict(store.records("kind")).items() <= RECORDS.items()
    assert store.first_id > rig.last_first_id and store.writable
    assert [w for w in store.warnings() if "space.db.damaged-1" in w]
    return expected.keys() - rows.keys()


def test_a_bad_header_loses_nothing_and_the_warning_lasts_while_the_old_file_does(rig):
    overwrite(rig.file, 0, b"\xff" * 100)
    damaged = rig.file.read_bytes()
    assert salvaged(rig) == set()
    assert dict(rig.store.records("kind")) == RECORDS
    aside = rig.directory / "space.db.damaged-1"
    assert aside.read_bytes() == damaged
    assert len(rig.restart().warnings()) == 1
    aside.unlink()
    assert rig.store.warnings() == []


def test_losing_the_first_block_and_every_root_page_loses_no_row(rig):
    overwrite(rig.file, 0, bytes(6 * PAGE))
    assert salvaged(rig) == set()


def test_a_zeroed_page_loses_only_the_rows_on_it(rig):
    data = rig.file.read_bytes()
    start = data.index(b"<001234>") // PAGE * PAGE
    overwrite(rig.file, start, bytes(PAGE))
    lost = salvaged(rig)
    assert 1234 in lost and max(lost) - min(lost) < 25


def test_a_truncated_file_keeps_the_rows_before_the_cut(rig):
    data = rig.file.read_bytes()
    cut = data.index(b"<001501>") // PAGE * PAGE
    rig.file.write_bytes(data[:cut])
    lost = salvaged(rig)
    assert 1501 in lost and min(lost) > 1400


def test_ids_still_rise_after_the_file_was_emptied(rig):
    rig.file.write_bytes(b"")
    assert salvaged(rig) == ROWS.keys()


def test_ids_rise_past_the_rows_even_if_both_bookmarks_are_lost(rig):
    rig.start()
    rig.put({2**60: (b"newest", None)})
    rig.stop()
    overwrite(rig.file, 2 * PAGE, bytes(PAGE))
    (rig.directory / "space.bookmark").write_bytes(b"noise")
    assert salvaged(rig, {**ROWS, 2**60: (b"newest", None)}) == set()
    assert rig.store.first_id > 2**60


@pytest.mark.parametrize(
    ("text", "id"),
    [(b"<001234>", 1234), (b"<001250>" * 100, 1250), (b"state 001233", 1233)],
    ids=["body", "long body", "state"],
)
def test_a_garbled_row_is_not_served_and_costs_no_other(rig, text, id):
    overwrite(rig.file, rig.file.read_bytes().index(text) + 2, b"!")
    assert salvaged(rig) == {id}


def test_a_garbled_record_is_not_served_and_costs_no_other(rig):
    overwrite(rig.file, rig.file.read_bytes().index(b"value 007" * 50), b"!")
    assert salvaged(rig) == set()
    assert RECORDS.keys() - dict(rig.store.records("kind")).keys() == {"key 7"}


def test_a_garbled_schema_loses_nothing(rig):
    overwrite(rig.file, rig.file.read_bytes().index(b"state_sum"), b"x\xff")
    assert salvaged(rig) == set()


@pytest.mark.parametrize("seed", range(15))
def test_no_noise_stops_the_start_or_invents_a_row(rig, seed):
    choose = random.Random(seed)
    for _ in range(choose.choice([1, 3, 30])):
        end = choose.choice([8 * PAGE, rig.file.stat().st_size])
        overwrite(rig.file, choose.randrange(100, end), choose.randbytes(choose.choice([1, 8, 600])))
    store = rig.start()
    rows = rig.rows()
    assert rows.items() <= ROWS.items()
    assert rows == ROWS or store.warnings()
    rig.put({5000: (b"new", None)})
    rig.restart()
    assert rig.rows() == {**rows, 5000: (b"new", None)}


def test_damage_met_while_running_is_salvaged_and_the_commit_goes_through(rig):
    many = {id: (b"<%06d>" % id * 90, None) for id in range(3000, 7000)}
    rig.start()
    rig.put(many)
    store = rig.restart()
    rig.rows()  # pushes the early pages out of SQLite's cache
    overwrite(rig.file, rig.file.read_bytes().index(b"<001234>") // PAGE * PAGE, b"\xff" * PAGE)
    store.delete(1234)
    store.insert(9000, b"new", None)
    assert rig.commit()
    rig.apply()
    assert store.writable and "damaged-1" in store.warnings()[0]
    rig.crash()
    assert len(salvaged(rig, {**ROWS, **many, 9000: (b"new", None)}) - set(range(1210, 1260))) == 0


def crash_with_a_log(rig, *, synced):
    """As release 0.1.0 leaves it: each commit is in SQLite's log, and a bookmark goes with each sync."""
    rows = {id: row(id) for id in range(3001, 3041)}
    with closing(Database(rig.file)) as database:
        bookmark = database.read_bookmark()
        database.write_bookmark(bookmark)
        for id in rows:
            batch = Batch()
            batch.insert(id, *rows[id])
            database.write([batch])
            if synced and id % 10 == 0:
                database.write_bookmark(bookmark._replace(time=bookmark.time + id))
        left = rig.file.read_bytes(), rig.log.read_bytes()
    rig.file.write_bytes(left[0])
    rig.log.write_bytes(left[1])
    return {**ROWS, **rows}


@pytest.mark.parametrize("offset", [0, 32 + 3 * FRAME], ids=["header", "frame"])
def test_a_bad_spot_in_a_synced_log_does_not_take_the_commits_after_it(rig, offset):
    rows = crash_with_a_log(rig, synced=True)
    overwrite(rig.log, offset, bytes(512))
    assert salvaged(rig, rows) <= ({3002, 3003} if offset else set())
    assert (rig.directory / "space.db.damaged-1-wal").exists()


def test_a_gap_among_unsynced_commits_keeps_those_before_it(rig):
    rows = crash_with_a_log(rig, synced=False)
    overwrite(rig.log, rig.log.read_bytes().index(b"<003020>"), bytes(8))
    assert salvaged(rig, rows) == set(range(3020, 3041))


def test_a_torn_last_commit_is_no_damage(rig):
    rows = crash_with_a_log(rig, synced=False)
    rig.log.write_bytes(rig.log.read_bytes()[: rig.log.read_bytes().index(b"<003040>")])
    assert rig.start().warnings() == []
    assert rows.keys() - rig.rows().keys() == {3040}


def crash_with_a_journal(rig, *, synced):
    """Forty commits, each of which also takes an older row. Returns the file that has them."""
    rig.start()
    for id in range(3001, 3041):
        rig.store.delete(id - 3000)
        rig.put({id: row(id)})
        if synced and id % 10 == 0:
            rig.run(1)
    rig.crash()
    return rig.journal[0]


def after_commits(numbers):
    rows = {id: kept for id, kept in ROWS.items() if id not in numbers}
    return rows | {3000 + number: row(3000 + number) for number in numbers}


@pytest.mark.parametrize("bad", [1, 5, 30])
def test_a_bad_spot_in_a_synced_journal_costs_one_commit_and_gives_a_warning(rig, bad):
    journal = crash_with_a_journal(rig, synced=True)
    overwrite(journal, journal.read_bytes().index(b"<%06d>" % (3000 + bad)) - 40, bytes(48))
    [warning] = rig.start().warnings()
    assert rig.rows() == after_commits(set(range(1, 41)) - {bad})
    aside = rig.directory / "space.journal.damaged"
    assert str(aside) in warning and b"<003040>" in aside.read_bytes()
    aside.unlink()
    assert rig.restart().warnings() == []


def test_a_gap_among_unsynced_entries_keeps_those_before_it_and_the_rest_never_returns(rig):
    journal = crash_with_a_journal(rig, synced=False)
    overwrite(journal, journal.read_bytes().index(b"<003020>"), bytes(8))
    assert "space.journal.damaged" in rig.start().warnings()[0]
    assert rig.rows() == after_commits(range(1, 20))
    # These take the places and the numbers of the first twenty, so the others would seem to follow them.
    for id in range(3001, 3021):
        rig.store.delete(id)
        rig.put({id: row(id)})
    rig.crash()
    rig.start()
    assert rig.rows() == after_commits(range(1, 20)) | {3020: row(3020)}


def test_a_torn_last_entry_is_no_damage(rig):
    journal = crash_with_a_journal(rig, synced=False)
    journal.write_bytes(journal.read_bytes()[: journal.read_bytes().index(b"<003040>")])
    assert rig.start().warnings() == []
    assert rig.rows() == after_commits(range(1, 40))


def test_a_write_that_is_torn_in_its_head_does_not_revive_an_entry_of_an_earlier_start(rig):
    rig.start()
    rig.put({3001: row(3001)})
    rig.store.delete(3001)
    rig.restart()
    earlier = rig.journal[0].read_bytes()
    rig.put({3002: row(3002)})
    rig.crash()
    overwrite(rig.journal[0], SALT_BYTES, earlier[SALT_BYTES:])
    assert rig.start().warnings() == [] and rig.rows() == ROWS


def test_entries_inside_a_tuple_change_nothing(rig):
    """Someone may keep a copy of the state directory in the space."""
    rig.start()
    rig.put({3001: row(3001)})
    rig.store.delete(3001)
    copy = {3002: (rig.journal[0].read_bytes()[:500], None)}
    rig.put(copy)
    rig.put({3003: (b"torn" + copy[3002][0], None)})
    rig.crash()
    overwrite(rig.journal[0], rig.journal[0].read_bytes().index(b"torn"), bytes(4))
    assert rig.start().warnings() == [] and rig.rows() == ROWS | copy


def test_the_journal_is_replayed_on_a_database_that_has_lost_its_bookmark(rig):
    crash_with_a_journal(rig, synced=True)
    rig.log.unlink()
    overwrite(rig.file, 0, bytes(6 * PAGE))
    assert salvaged(rig, after_commits(range(1, 41))) == set()


def test_replaying_what_the_database_has_already_changes_nothing(rig):
    rig.start()
    spare = rig.directory / "space.bookmark"
    stale = spare.read_bytes()
    rig.put({3001: row(3001), 3002: row(3002)})
    rig.apply()
    rig.store.delete(3001)
    assert rig.commit()
    rig.crash()
    rig.log.unlink()
    spare.write_bytes(stale)
    overwrite(rig.file, 2 * PAGE, bytes(PAGE))
    assert salvaged(rig, {**ROWS, 3002: row(3002)}) == set()


def test_an_old_journal_beside_a_newer_database_is_ignored(rig):
    rig.start()
    rig.put({3001: row(3001)})
    old = rig.journal[0].read_bytes()
    rig.store.delete(3001)
    rig.stop()
    rig.journal[0].write_bytes(old)
    assert rig.start().warnings() == [] and rig.rows() == ROWS


def test_a_newer_journal_beside_a_restored_database_is_ignored(rig, tmp_path):
    shutil.copy(rig.file, tmp_path / "backup")
    crash_with_a_journal(rig, synced=True)
    rig.log.unlink()
    shutil.copy(tmp_path / "backup", rig.file)
    assert rig.start().warnings() == [] and rig.rows() == ROWS


@pytest.mark.parametrize("step", range(1, 4))
def test_a_salvage_that_is_cut_short_is_finished_at_the_next_start(rig, monkeypatch, step):
    overwrite(rig.file, 0, bytes(100))
    calls = []

    def sync_names(self):
        calls.append(True)
        if len(calls) == step:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(files.Files, "sync_names", sync_names)
        rig.start()
    assert salvaged(rig) == set()
    rig.stop()
    with closing(sqlite3.connect(rig.file)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
