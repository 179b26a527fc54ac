"""Which files the store opens, upgrades and refuses."""

import sqlite3
import stat
from contextlib import closing

import pytest

from peerd.errors import StorageError
from peerd.store.sqlite import schema
from tests.support.disks import overwrite, snapshot
from tests.support.stores import SqliteRig

ROWS = {1: (b"one", None), 2: (bytes(5000), b"state")}
NEXT = [*schema.MIGRATIONS, "CREATE TABLE later (x); INSERT INTO later SELECT count(*) FROM rows;"]


@pytest.fixture
def rig(tmp_path):
    rig = SqliteRig(tmp_path / "state")
    rig.start()
    rig.put(ROWS)
    rig.stop()
    yield rig
    rig.stop()


def query(rig, statement):
    with closing(sqlite3.connect(rig.file)) as database:
        return database.execute(statement).fetchone()[0]


def assert_refused_untouched(rig, message):
    before = snapshot(rig.directory)
    with pytest.raises(StorageError, match=message):
        rig.start()
    assert snapshot(rig.directory) == before


def test_a_migration_runs_once_and_keeps_the_rows(rig, monkeypatch):
    assert (query(rig, "PRAGMA application_id"), query(rig, "PRAGMA user_version")) == (0x70656572, 2)
    monkeypatch.setattr(schema, "MIGRATIONS", NEXT)
    rig.start()
    assert rig.restart().warnings() == []
    assert rig.rows() == ROWS
    rig.stop()
    assert (query(rig, "PRAGMA user_version"), query(rig, "SELECT sum(x) FROM later")) == (3, 2)


def test_a_migration_that_fails_leaves_the_old_format_whole(rig, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(StorageError):
        patch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, "DELETE FROM rows; SELECT * FROM missing"])
        rig.start()
    assert rig.start().warnings() == []
    assert rig.rows() == ROWS


@pytest.mark.parametrize("how", ["stopped", "crashed", "damaged"])
def test_a_store_from_a_newer_version_is_refused_untouched(rig, monkeypatch, how):
    with monkeypatch.context() as patch:
        patch.setattr(schema, "MIGRATIONS", NEXT)
        rig.start()
        rig.crash() if how == "crashed" else rig.stop()
    if how == "damaged":
        overwrite(rig.file, 0, bytes(100))
    assert_refused_untouched(rig, "newer peerd.*upgrade")


def test_a_newer_format_that_is_only_in_the_log_is_refused_untouched(rig):
    with closing(sqlite3.connect(rig.file)) as database:
        database.execute("PRAGMA user_version = 3")
        files = rig.file.read_bytes(), rig.log.read_bytes()
    rig.file.write_bytes(files[0])
    rig.log.write_bytes(files[1])
    assert_refused_untouched(rig, "newer peerd")


@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
def test_another_programs_database_is_refused_untouched(rig, journal):
    rig.file.unlink()
    with closing(sqlite3.connect(rig.file)) as database:
        database.executescript(f"PRAGMA journal_mode = {journal}; CREATE TABLE recipes (name)")
    assert_refused_untouched(rig, "another program's database")


def test_a_store_in_use_is_refused(rig):
    rig.start()
    assert_refused_untouched(SqliteRig(rig.directory), "another peerd is using")


def test_a_path_that_cannot_be_a_directory_is_refused_with_the_next_step(rig):
    with pytest.raises(StorageError, match=r"not a directory.*--state-dir"):
        SqliteRig(rig.file / "state").start()


def test_only_the_owner_can_read_the_files(rig):
    rig.start()
    assert {stat.S_IMODE(path.stat().st_mode) for path in rig.directory.iterdir()} == {0o600}


def test_the_report_describes_the_file(rig):
    rig.start().insert(1, b"one", None)
    rig.sync()
    report = rig.store.report()
    assert (report["path"], report["format"], report["writable"]) == (str(rig.file), 2, True)
    assert report["bytes"] == sum(path.stat().st_size for path in (rig.file, rig.log, *rig.journal))
    assert report["free_bytes"] > 0 and report["sync_seconds"] > 0
