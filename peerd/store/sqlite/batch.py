"""Changes that wait to be written, reduced to their net effect."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from peerd.data.values import Value

# What a change counts for beside its own bytes, so `size` follows its memory and the work of writing it.
CHANGE_BYTES = 256


class LongBody:
    """A row's body that the worker has yet to encode."""

    def __init__(self, value: Value, size: int) -> None:
        self.value = value
        self._size = size

    def __len__(self) -> int:
        return self._size


class Batch:
    """Written in the order deletes, inserts, updates. An id may be both deleted and inserted."""

    __slots__ = ("deletes", "has_long", "inserts", "records", "size", "updates")

    def __init__(self) -> None:
        self.deletes: dict[int, None] = {}
        # A body is bytes, or a `LongBody` until `encode`.
        self.inserts: dict[int, tuple[Any, bytes | None]] = {}
        self.has_long = False
        self.updates: dict[int, bytes | None] = {}
        self.records: dict[tuple[str, str], bytes | None] = {}
        self.size = 0  # zero only when there is nothing to write

    @property
    def added_bytes(self) -> int:
        """`size` without the deletes, which free more memory than they take."""
        return self.size - CHANGE_BYTES * len(self.deletes)

    def insert(self, id: int, body: bytes | LongBody, state: bytes | None) -> None:
        self.inserts[id] = (body, state)
        self.size += CHANGE_BYTES + len(body) + len(state or b"")

    def update(self, id: int, state: bytes | None) -> None:
        row = self.inserts.get(id)
        if row is not None:
            self.inserts[id] = (row[0], state)
            self.size -= len(row[1] or b"")
        else:
            self._drop_update(id)
            self.updates[id] = state
            self.size += CHANGE_BYTES
        self.size += len(state or b"")

    def _drop_update(self, id: int) -> None:
        if id in self.updates:
            self.size -= CHANGE_BYTES + len(self.updates.pop(id) or b"")

    def delete(self, id: int) -> None:
        row = self.inserts.pop(id, None)
        if row is not None:
            self.size -= CHANGE_BYTES + len(row[0]) + len(row[1] or b"")
            return
        if self.updates:
            self._drop_update(id)
        self.deletes[id] = None
        self.size += CHANGE_BYTES

    def set_record(self, kind: str, key: str, value: bytes | None) -> None:
        name = (kind, key)
        if name in self.records:
            self.size -= CHANGE_BYTES + len(self.records[name] or b"")
        self.records[name] = value
        self.size += CHANGE_BYTES + len(value or b"")

    def encode(self, encode: Callable[[Value], bytes]) -> None:
        for id, (body, state) in list(self.inserts.items()) if self.has_long else ():
            if type(body) is LongBody:
                encoded = encode(body.value)
                self.inserts[id] = encoded, state
                self.size += len(encoded) - len(body)
        self.has_long = False

    def clear(self) -> None:
        """Lets go of what was written. `size` stays, as a record of the work done."""
        for changes in (self.deletes, self.inserts, self.updates, self.records):
            while changes:
                changes.popitem()  # One at a time, so that another thread can run.

    def extend(self, later: Batch) -> None:
        self.has_long |= later.has_long
        for id in later.deletes:
            self.delete(id)
        for id, (body, state) in later.inserts.items():
            self.insert(id, body, state)
        for id, state in later.updates.items():
            self.update(id, state)
        for (kind, key), value in later.records.items():
            self.set_record(kind, key, value)
