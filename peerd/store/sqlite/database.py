"""One SQLite connection and every statement run on it. Only the worker's thread uses it."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Iterable
from contextlib import closing, suppress
from itertools import chain, islice
from pathlib import Path
from zlib import crc32

from peerd import limits
from peerd.limits import KIB, MIB
from peerd.store.batch import Batch, decode_name, encode_name
from peerd.store.port import Rows
from peerd.store.sqlite import schema
from peerd.store.sqlite.bookmark import Bookmark, decode_bookmark
from peerd.store.sqlite.files import allocate, log_of, open_private, sync_descriptor
from peerd.store.sqlite.reading import LOAD_ROWS, RowReader
from peerd.store.sqlite.schema import PAGE_BYTES, ROW_BODY_BYTES, Damage, body_sum, record_sum, state_sum

# After each statement the thread must win the interpreter back from a busy loop. So one has many rows.
STATEMENT_ROWS = 256
# A longer body has a statement to itself, since a statement copies its values.
BATCHED_BODY_BYTES = 8 * KIB
# A longer body is streamed. A statement would make two copies of it.
STREAMED_BODY_BYTES = 2 * MIB

# What a failing disk or a damaged file can raise. SQLite may quote garbled text in its message.
FAULTS = (sqlite3.DatabaseError, OSError, Damage, UnicodeDecodeError)

_INSERT_PLAIN = "INSERT OR REPLACE INTO rows (id, body_sum, body) VALUES {}"
_INSERT = "INSERT OR REPLACE INTO rows VALUES {}"
_INSERT_BODIES = "INSERT OR REPLACE INTO bodies VALUES {}"
_UPDATE = "UPDATE rows SET state_sum = column2, state = column3 FROM (VALUES {}) WHERE id = column1"
_DELETE_RECORDS = "DELETE FROM records WHERE (kind, key) IN (SELECT * FROM (VALUES {}))"


def is_damage(fault: Exception) -> bool:
    """Whether the file is at fault, not the disk's room or state."""
    if isinstance(fault, Damage | UnicodeDecodeError):
        return True
    name: str = getattr(fault, "sqlite_errorname", "")
    unreadable = ("SQLITE_IOERR_READ", "SQLITE_IOERR_SHORT_READ", "SQLITE_IOERR_CORRUPTFS")
    return name in unreadable or name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB"))


def _connect(path: Path) -> sqlite3.Connection:
    # A cached statement would keep a copy of its last values.
    connection = sqlite3.connect(path, timeout=0, isolation_level=None, cached_statements=0)
    connection.text_factory = bytes
    return connection


class Writer:
    """Turns batches into statements."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        # Freed pages are zeroed, so that salvage cannot bring back a tuple that was taken.
        connection.execute("PRAGMA secure_delete = ON")

    def write(self, batches: list[Batch], bookmark: Bookmark | None = None) -> None:
        """All of them or none. Writing them again changes nothing."""
        try:
            self._connection.execute("BEGIN")
            for batch in batches:
                self._delete(batch.deletes)
                self._insert(batch.inserts)
                self._run(_UPDATE, ((id, state_sum(state), state) for id, state in batch.updates.items()))
                self._set_records(batch.records)
            if bookmark is not None:
                self.write_bookmark(bookmark)
            self._connection.execute("COMMIT")
        except BaseException:
            self._connection.rollback()
            raise

    def _run(self, statement: str, rows: Iterable[tuple[object, ...]]) -> None:
        rows = iter(rows)
        while some := list(islice(rows, STATEMENT_ROWS)):
            places = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            self._connection.execute(statement.format(places), list(chain.from_iterable(some)))

    def _delete(self, ids: dict[int, None]) -> None:
        self._run("DELETE FROM rows WHERE id IN ({})", zip(ids))
        if ids and self._connection.execute("SELECT 1 FROM bodies LIMIT 1").fetchall():
            # A body is nothing without its row, and zeroing it would need as much room as writing it did.
            self._connection.execute("PRAGMA secure_delete = OFF")
            try:
                self._run("DELETE FROM bodies WHERE id IN ({})", zip(ids))
            finally:
                self._connection.execute("PRAGMA secure_delete = ON")

    def _insert(self, inserts: dict[int, tuple[bytes, bytes | None]]) -> None:
        rows = iter(inserts.items())
        while some := list(islice(rows, STATEMENT_ROWS)):
            plain, bodies = [], []
            others: list[tuple[object, ...]] = []
            for id, (body, state) in some:
                if len(body) > ROW_BODY_BYTES:
                    others.append((id, body_sum(id, body), state_sum(state), state, None))
                    if len(body) > BATCHED_BODY_BYTES:
                        self._insert_body(id, body)
                    else:
                        bodies.append((id, body))
                elif state is None:
                    plain.append((id, crc32(body) ^ id, body))
                else:
                    others.append((id, crc32(body) ^ id, crc32(state), state, body))
            self._run(_INSERT_BODIES, bodies)
            self._run(_INSERT_PLAIN, plain)
            self._run(_INSERT, others)

    def _insert_body(self, id: int, body: bytes) -> None:
        if len(body) <= STREAMED_BODY_BYTES:
            self._run(_INSERT_BODIES, [(id, body)])
            return
        self._connection.execute(_INSERT_BODIES.format("(?, zeroblob(?))"), (id, len(body)))
        with self._connection.blobopen("bodies", "body", id) as blob:
            blob.write(body)

    def _set_records(self, records: dict[tuple[str, str], bytes | None]) -> None:
        gone = (name for name, value in records.items() if value is None)
        self._run(_DELETE_RECORDS, ((encode_name(kind), encode_name(key)) for kind, key in gone))
        kept = ((*map(encode_name, name), value) for name, value in records.items() if value is not None)
        rows = ((kind, key, record_sum(kind, key, value), value) for kind, key, value in kept)
        self._run("INSERT OR REPLACE INTO records VALUES {}", rows)

    def write_bookmark(self, bookmark: Bookmark) -> None:
        # Counting makes it a real write even if the value is the same, which `checkpoint` relies on.
        statement = "INSERT OR REPLACE INTO bookmark SELECT 1, total(writes) + 1, ? FROM bookmark"
        self._connection.execute(statement, (bookmark.encode(),))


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
                writer.write([batch])
            if bookmark is not None:
                writer.write_bookmark(bookmark)
            connection.execute("PRAGMA journal_mode = WAL")
    except BaseException:
        path.unlink(missing_ok=True)
        raise


class Database(Writer):
    """A write is durable only after `sync`."""

    def __init__(self, path: Path) -> None:
        connection = _connect(path)
        self._rows = RowReader(connection)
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

    def read_rows(self, after: int) -> Rows | None:
        return self._rows.read(after)

    def _check_records(self) -> None:
        """All at once, because a garbled kind would hide a record from `read_records`."""
        for kind, key, sum, value in self._connection.execute("SELECT kind, key, sum, value FROM records"):
            if {type(kind), type(key), type(value)} != {bytes} or record_sum(kind, key, value) != sum:
                raise Damage("a record does not match its checksum")

    def read_records(self, kind: str, after: str | None) -> list[tuple[str, bytes]]:
        """The next few records, by key."""
        query = "SELECT key, value FROM records WHERE kind = ? AND key >= ? ORDER BY key LIMIT ?"
        least = b"" if after is None else encode_name(after) + b"\0"
        found = self._connection.execute(query, (encode_name(kind), least, LOAD_ROWS))
        return [(decode_name(key), value) for key, value in found]

    def log_bytes(self) -> int:
        """The room that the log's file has. It is cut back to STORE_LOG_BYTES, and used again."""
        return os.fstat(self._log).st_size

    def sync(self) -> None:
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
