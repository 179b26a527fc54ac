"""Reads the rows at start-up, each checked. A million of them must cost few steps of Python."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from operator import xor
from zlib import crc32

from peerd.data.values import INT_MAX
from peerd.limits import MIB
from peerd.store.port import Rows
from peerd.store.sqlite.schema import Damage, state_sum

# One read. Both keep its memory small.
LOAD_ROWS = 2048
LOAD_BYTES = MIB

_EACH = "SELECT id, body, state, body_sum, state_sum FROM rows WHERE id > ? ORDER BY id LIMIT ?"
_NTH_ID = "SELECT id FROM rows WHERE id > ? ORDER BY id LIMIT 1 OFFSET ?"
_PLAIN = "FROM rows WHERE id > :after AND id <= :last AND coalesce(state, state_sum) IS NULL"
_JOINED = f"SELECT group_concat(body, :separator), sum(body_sum % :modulus) {_PLAIN}"
_IDS = f"SELECT group_concat(id) {_PLAIN}"
# It keeps SQLite's sum of checksums from overflowing.
_MODULUS = 2**48


class RowReader:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._separator = os.urandom(8)
        self._most = LOAD_ROWS
        # What the last rows were like, and so the next probably are: without state, and without gaps.
        self._expects_plain = self._expects_dense = False

    def read(self, after: int) -> Rows | None:
        """The next few."""
        return (self._read_joined(after) if self._expects_plain else None) or self._read_each(after)

    def _read_joined(self, after: int) -> Rows | None:
        """SQLite joins the bodies, at half the cost of fetching each. Gives None unless all of them are
        short, have no state, and add up to their checksums."""
        last = min(after + LOAD_ROWS, INT_MAX)
        if not self._expects_dense:
            [last] = self._connection.execute(_NTH_ID, (after, LOAD_ROWS - 1)).fetchone() or [after]
        values = {"after": after, "last": last, "separator": self._separator, "modulus": _MODULUS}
        [(joined, total)] = self._connection.execute(_JOINED, values)
        bodies = (joined or b"").split(self._separator)
        self._expects_dense = len(bodies) == last - after
        if len(bodies) != LOAD_ROWS:
            return None
        ids: Sequence[int]
        if self._expects_dense:
            ids = list(range(after + 1, last + 1))
        else:
            ids = json.loads(b"[%s]" % self._connection.execute(_IDS, values).fetchone()[0])
        if total is None or (sum(map(xor, map(crc32, bodies), ids)) - total) % _MODULUS:
            return None
        return Rows(ids, bodies, [None] * LOAD_ROWS)

    def _read_each(self, after: int) -> Rows | None:
        found = self._connection.execute(_EACH, (after, self._most)).fetchall()
        if not found:
            return None
        ids, bodies, states, body_sums, state_sums = zip(*found, strict=True)
        self._expects_plain = None not in bodies and states.count(None) == LOAD_ROWS
        try:
            if None in bodies:
                bodies = tuple(self._with_long_bodies(ids, bodies))
            count = len(bodies)
            is_sound = tuple(map(xor, map(crc32, bodies), ids)) == body_sums[:count]
            is_sound &= tuple(map(state_sum, states)) == state_sums
        except TypeError:
            is_sound = False
        if not is_sound:
            raise Damage("a tuple does not match its checksum")
        # Rows that found no room are fetched again, so there should be few of them.
        self._most = min(2 * count, LOAD_ROWS)
        return Rows(ids[:count], bodies, states[:count])

    def _with_long_bodies(self, ids: Iterable[int], bodies: Iterable[bytes | None]) -> Iterator[bytes]:
        size = 0
        for id, body in zip(ids, bodies, strict=True):
            if body is None:
                [body] = self._connection.execute("SELECT body FROM bodies WHERE id = ?", (id,)).fetchone()
                size += len(body)
            yield body
            if size > LOAD_BYTES:
                return
