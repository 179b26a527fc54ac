"""One SQLite connection and every statement run on it. One thread uses it at a time."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from zlib import crc32

from peerd import limits
from peerd.limits import MIB
from peerd.store.sqlite import schema
from peerd.store.sqlite.batch import Batch
from peerd.store.sqlite.bookmark import Bookmark, decode_bookmark
from peerd.store.sqlite.files import allocate, log_of, open_private, sync_descriptor
from peerd.store.sqlite.schema import PAGE_BYTES, ROW_BODY_BYTES, Damage, encode_name

# One read at start-up. Both keep its memory small.
LOAD_ROWS = 2048
LOAD_BYTES = MIB
# Rows prepared at once, so that a large batch is not held twice.
INSERT_ROWS = 2048
# A longer body is streamed. A statement would make two copies of it, and keep one until its next use.
STREAMED_BODY_BYTES = 2 * MIB

Row = tuple[int, bytes, bytes | None]

# What a failing disk or a damaged file can raise. SQLite may quote garbled text in its message.
FAULTS = (sqlite3.DatabaseError, OSError, Damage, UnicodeDecodeError)

_INSERT_PLAIN = "INSERT OR REPLACE INTO rows VALUES (?, ?, NULL, NULL, ?)"
_INSERT = "INSERT OR REPLACE INTO rows VALUES (?, ?, ?, ?, ?)"
_UPDATE = "UPDATE rows SET state_sum = ?, state = ? WHERE id = ?"
_DELETE = "DELETE FROM rows WHERE id = ?"


def is_damage(fault: Exception) -> bool:
    """Whether the file is at fault, not the disk's room or state."""
    if isinstance(fault, Damage | UnicodeDecodeError):
        return True
    name: str = getattr(fault, "sqlite_errorname", "")
    unreadable = ("SQLITE_IOERR_READ", "SQLITE_IOERR_SHORT_READ", "SQLITE_IOERR_CORRUPTFS")
    return name in unreadable or name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB"))


def _connect(path: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
    connection.text_factory = bytes
    return connection


class Writer:
    """Turns batches into statements."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._cursor = connection.cursor()
        # Freed pages are zeroed, so that salvage cannot bring back a tuple that was taken.
        connection.execute("PRAGMA secure_delete = ON")
        self.long_bodies: dict[int, int] = {}  # the length of each body that is stored apart

    def write(self, batch: Batch) -> None:
        """All of the batch or none of it."""
        inserts, deletes = batch.inserts, batch.deletes
        if len(inserts) + len(deletes) + len(batch.updates) == 1 and not batch.records:
            # One statement is its own transaction, at half the cost.
            for id, (body, state) in inserts.items():
                if len(body) <= ROW_BODY_BYTES:
                    if state is None:
                        self._cursor.execute(_INSERT_PLAIN, (id, crc32(body) ^ id, body))
                    else:
                        self._cursor.execute(_INSERT, (id, crc32(body) ^ id, crc32(state), state, body))
                    return
            for id in deletes:
                if id not in self.long_bodies:
                    self._cursor.execute(_DELETE, (id,))
                    return
            for id, state in batch.updates.items():
                self._cursor.execute(_UPDATE, (schema.state_sum(state), state, id))
                return
        self._write_many(batch)

    def _write_many(self, batch: Batch) -> None:
        gone = [id for id in batch.deletes if id in self.long_bodies]
        try:
            self._cursor.execute("BEGIN")
            self._delete(batch.deletes, gone)
            added = self._insert(batch.inserts)
            if batch.updates:
                updates = ((schema.state_sum(state), state, id) for id, state in batch.updates.items())
                self._cursor.executemany(_UPDATE, updates)
            for (kind, key), value in batch.records.items():
                self._set_record(encode_name(kind), encode_name(key), value)
            self._cursor.execute("COMMIT")
        except BaseException:
            self._connection.rollback()
            raise
        for id in gone:
            del self.long_bodies[id]
        self.long_bodies.update(added)

    def _delete(self, ids: dict[int, None], long_ids: list[int]) -> None:
        if ids:
            self._cursor.executemany(_DELETE, zip(ids))
        if long_ids:
            # A body is nothing without its row, and zeroing it would need as much room as writing it did.
            self._cursor.execute("PRAGMA secure_delete = OFF")
            try:
                self._cursor.executemany("DELETE FROM bodies WHERE id = ?", zip(long_ids))
            finally:
                self._cursor.execute("PRAGMA secure_delete = ON")

    def _insert(self, inserts: dict[int, tuple[bytes, bytes | None]]) -> dict[int, int]:
        plain, added = [], {}
        others: list[tuple[object, ...]] = []
        for id, (body, state) in inserts.items():
            if len(body) > ROW_BODY_BYTES:
                self._insert_body(id, body)
                added[id] = len(body)
                others.append((id, crc32(body) ^ id, schema.state_sum(state), state, None))
            elif state is None:
                plain.append((id, crc32(body) ^ id, body))
            else:
                others.append((id, crc32(body) ^ id, crc32(state), state, body))
            if len(plain) + len(others) == INSERT_ROWS:
                self._insert_rows(plain, others)
                plain, others = [], []
        self._insert_rows(plain, others)
        return added

    def _insert_rows(self, plain: list[tuple[int, int, bytes]], others: list[tuple[object, ...]]) -> None:
        if plain:
            self._cursor.executemany(_INSERT_PLAIN, plain)
        if others:
            self._cursor.executemany(_INSERT, others)

    def _insert_body(self, id: int, body: bytes) -> None:
        if len(body) <= STREAMED_BODY_BYTES:
            self._cursor.execute("INSERT OR REPLACE INTO bodies VALUES (?, ?)", (id, body))
            return
        self._cursor.execute("INSERT OR REPLACE INTO bodies VALUES (?, zeroblob(?))", (id, len(body)))
        with self._connection.blobopen("bodies", "body", id) as blob:
            blob.write(body)

    def _set_record(self, kind: bytes, key: bytes, value: bytes | None) -> None:
        if value is None:
            self._cursor.execute("DELETE FROM records WHERE kind = ? AND key = ?", (kind, key))
        else:
            record = (kind, key, schema.record_sum(kind, key, value), value)
            self._cursor.execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?)", record)

    def write_bookmark(self, bookmark: Bookmark) -> None:
        # Counting makes it a real write even if the value is the same, which `checkpoint` relies on.
        statement = "INSERT OR REPLACE INTO bookmark SELECT 1, total(writes) + 1, ? FROM bookmark"
        self._cursor.execute(statement, (bookmark.encode(),))


def build(path: Path, batches: Iterable[Batch], bookmark: Bookmark | None) -> None:
    """Makes a new database. It is not synced, and a failure leaves no file."""
    path.unlink(missing_ok=True)
    os.close(open_private(path))
    try:
        with closing(_connect(path)) as connection:
            connection.executescript(
                f"PRAGMA page_size = {PAGE_BYTES}; PRAGMA locking_mode = EXCLUSIVE;"
                "PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF; PRAGMA auto_vacuum = INCREMENTAL;"
                f"PRAGMA application_id = {schema.APPLICATION_ID}"
            )
            schema.migrate(connection, schema.current_format())
            writer = Writer(connection)
            for batch in batches:
                writer.write(batch)
            if bookmark is not None:
                writer.write_bookmark(bookmark)
            connection.execute("PRAGMA journal_mode = WAL")
    except BaseException:
        path.unlink(missing_ok=True)
        raise


class Database(Writer):
    """A write never syncs, except the first after opening or after a checkpoint."""

    def __init__(self, path: Path) -> None:
        connection = _connect(path)
        try:
            connection.executescript(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
                f"PRAGMA wal_autocheckpoint = 0; PRAGMA journal_size_limit = {limits.STORE_LOG_BYTES};"
                "PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY; PRAGMA cell_size_check = ON"
            )
            super().__init__(connection)
            self.check()
            schema.migrate(connection, schema.current_format())
            self._check_records()
            self.long_bodies = dict(connection.execute("SELECT id, length(body) FROM bodies"))
            self._log = os.open(log_of(path), os.O_RDWR)
        except BaseException:
            connection.close()
            raise

    def close(self) -> None:
        self._connection.close()
        os.close(self._log)

    def check(self) -> None:
        try:
            schema.check_tables(self._connection)
            verdict = self._connection.execute("PRAGMA quick_check(1)").fetchone()[0]
        except sqlite3.OperationalError as error:
            if getattr(error, "sqlite_errorname", "") == "SQLITE_ERROR":
                raise Damage("its schema cannot be used") from error
            raise
        if verdict != b"ok":
            raise Damage("its pages do not fit together")

    def _number(self, query: str) -> int:
        return int(self._connection.execute(query).fetchone()[0] or 0)

    def last_id(self) -> int:
        return self._number("SELECT max(id) FROM rows")

    def file_bytes(self) -> int:
        return self._number("PRAGMA page_count") * PAGE_BYTES

    def unused_bytes(self) -> int:
        return self._number("PRAGMA freelist_count") * PAGE_BYTES

    def read_bookmark(self) -> Bookmark | None:
        return decode_bookmark(self._connection.execute("SELECT max(value) FROM bookmark").fetchone()[0])

    def read_rows(self, after: int) -> list[Row]:
        """The next few rows, each checked."""
        query = "SELECT id, body_sum, state_sum, state, body FROM rows WHERE id > ? ORDER BY id LIMIT ?"
        rows, size = [], 0
        with closing(self._connection.execute(query, (after, LOAD_ROWS))) as found:
            for id, body_sum, state_sum, state, body in found:
                try:
                    if body is None:
                        body = self._cursor.execute("SELECT body FROM bodies WHERE id = ?", (id,)).fetchone()[
                            0
                        ]
                        size += len(body)
                    sound = crc32(body) ^ id == body_sum and state_sum == (
                        state if state is None else crc32(state)
                    )
                except TypeError:
                    sound = False
                if not sound:
                    raise Damage("a tuple does not match its checksum")
                rows.append((id, body, state))
                if size > LOAD_BYTES:
                    break
        return rows

    def _check_records(self) -> None:
        """All at once, because a garbled kind would hide a record from `read_records`."""
        for kind, key, sum, value in self._connection.execute("SELECT kind, key, sum, value FROM records"):
            if {type(kind), type(key), type(value)} != {bytes} or schema.record_sum(kind, key, value) != sum:
                raise Damage("a record does not match its checksum")

    def read_records(self, kind: str, after: str | None) -> list[tuple[str, bytes]]:
        """The next few records, by key."""
        query = "SELECT key, value FROM records WHERE kind = ? AND key >= ? ORDER BY key LIMIT ?"
        least = b"" if after is None else encode_name(after) + b"\0"
        found = self._connection.execute(query, (encode_name(kind), least, LOAD_ROWS))
        return [(schema.decode_name(key), value) for key, value in found]

    def log_bytes(self) -> int:
        """The log's file is cut back to STORE_LOG_BYTES and used again, so only a larger size counts."""
        return os.fstat(self._log).st_size

    def sync(self) -> None:
        """Does not use the connection, so another thread may write meanwhile."""
        sync_descriptor(self._log)

    def checkpoint(self, bookmark: Bookmark) -> None:
        """Writes every page in the log to the database, syncs that, and starts the log again."""
        self._connection.execute("PRAGMA wal_checkpoint(RESTART)").fetchall()
        self.write_bookmark(bookmark)
        with suppress(OSError):
            allocate(self._log, limits.STORE_LOG_OWNED_BYTES)

    def shrink(self, size: int) -> None:
        """The file gets shorter at the next checkpoint."""
        self._connection.executescript(f"PRAGMA incremental_vacuum({size // PAGE_BYTES})")
