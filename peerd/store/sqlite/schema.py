"""The stored format: its version, its tables, its checksums, and the steps from one version to the next."""

from __future__ import annotations

import sqlite3
from contextlib import closing
from zlib import crc32

APPLICATION_ID = int.from_bytes(b"peer")
# A bad page costs the tuples that are on it.
PAGE_BYTES = 1024
# A longer body has a table of its own, so that a change of state does not write it again.
ROW_BODY_BYTES = 768
# The root of the first table, after the schema and SQLite's first pointer map.
BOOKMARK_PAGE = 3

# Step N turns format N into format N + 1. Never edit a released step: add one, and teach `salvage` the
# new columns. It tells the tables apart by how many columns they have.
MIGRATIONS = [
    """
    CREATE TABLE bookmark (id INTEGER PRIMARY KEY, writes INTEGER, value BLOB);
    CREATE TABLE bodies (id INTEGER PRIMARY KEY, body BLOB);
    CREATE TABLE records (kind BLOB, key BLOB, sum INTEGER, value BLOB, PRIMARY KEY (kind, key))
        WITHOUT ROWID;
    CREATE TABLE rows (id INTEGER PRIMARY KEY, body_sum INTEGER, state_sum INTEGER, state BLOB, body BLOB);
    INSERT INTO bookmark VALUES (1, 0, x'');
    """,
    # The tables are the same. But a peerd that knows no journal must not open a database that has one.
    "",
]


class Damage(Exception):
    """The file does not hold what was written to it."""


def current_format() -> int:
    return len(MIGRATIONS)


def format_of(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])


def migrate(connection: sqlite3.Connection, target: int) -> None:
    """Each step happens wholly or not at all."""
    for step in range(format_of(connection), target):
        try:
            connection.executescript(f"BEGIN; {MIGRATIONS[step]}; PRAGMA user_version = {step + 1}; COMMIT")
        finally:
            connection.rollback()


def check_tables(connection: sqlite3.Connection) -> None:
    """A garbled schema can still parse, and would fail only when a column is used."""
    query = (
        "SELECT hex(t.name), hex(c.name), c.pk FROM sqlite_master t, pragma_table_info(t.name) c"
        " WHERE t.name NOT LIKE 'sqlite%' ORDER BY 1, 2"
    )
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as model:
        migrate(model, format_of(connection))
        expected = [(a.encode(), b.encode(), key) for a, b, key in model.execute(query)]
    if connection.execute(query).fetchall() != expected:
        raise Damage("its tables are not those of its format")


def body_sum(id: int, body: bytes) -> int:
    return crc32(body) ^ id


def state_sum(state: bytes | None) -> int | None:
    return None if state is None else crc32(state)


def record_sum(kind: bytes, key: bytes, value: bytes) -> int:
    return crc32(value, crc32(kind + b"\0" + key))
