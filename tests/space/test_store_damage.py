"""Real files, really damaged."""

import random
import sqlite3
from contextlib import closing

import pytest

from peerd.store.sqlite import files
from tests.support.disks import overwrite
from tests.support.stores import SqliteRig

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
    assert store.writable and "damaged-1" in store.warnings()[0]
    rig.crash()
    assert len(salvaged(rig, {**ROWS, **many, 9000: (b"new", None)}) - set(range(1210, 1260))) == 0


def crash_with_a_log(rig, *, synced):
    rig.start()
    rows = {id: row(id) for id in range(3001, 3041)}
    for id in rows:
        rig.put({id: rows[id]})
        if synced and id % 10 == 0:
            rig.run(1)
    rig.crash()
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
