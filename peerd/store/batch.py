"""Changes that wait to be written, reduced to their net effect."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from peerd.data.values import Value
from peerd.store.port import Rows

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

    __slots__ = ("bypassed", "deletes", "has_long", "in_doubt", "inserts", "records", "size", "updates")

    def __init__(self) -> None:
        self.deletes: dict[int, None] = {}
        # A body is bytes, or a `LongBody` until `encode`.
        self.inserts: dict[int, tuple[Any, bytes | None]] = {}
        self.has_long = False
        self.updates: dict[int, bytes | None] = {}
        self.records: dict[tuple[str, str], bytes | None] = {}
        self.size = 0  # zero only when there is nothing to write
        # The database may have these changes already, so a delete must do more than cancel an insert.
        self.in_doubt = False
        self.bypassed = False  # it has gone to a job, and the journal lacks it

    @property
    def added_bytes(self) -> int:
        """`size` without the deletes, which free more memory than they take."""
        return self.size - CHANGE_BYTES * len(self.deletes)

    def insert(self, id: int, body: bytes | LongBody, state: bytes | None) -> None:
        self.inserts[id] = (body, state)
        self.size += CHANGE_BYTES + len(body) + (len(state) if state else 0)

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
            self.size -= CHANGE_BYTES + len(row[0]) + (len(row[1]) if row[1] else 0)
            if not self.in_doubt or id in self.deletes:
                return
        elif self.updates:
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
        changes: dict[Any, Any]
        for changes in (self.deletes, self.inserts, self.updates, self.records):
            while changes:
                changes.popitem()  # One at a time, so that another thread can run.
        self.size = 0
        self.has_long = self.in_doubt = False

    def extend(self, later: Batch) -> None:
        for id in later.deletes:
            self.delete(id)
        for id, (body, state) in later.inserts.items():
            self.insert(id, body, state)
        for id, state in later.updates.items():
            self.update(id, state)
        for (kind, key), value in later.records.items():
            self.set_record(kind, key, value)
        self.has_long |= later.has_long

    def take(self, later: Batch) -> None:
        """As `extend` and then `later.clear`, for a short batch. Every commit comes here."""
        if later.updates or later.records:
            self.extend(later)
            later.clear()
            return
        size, later.size = later.size, 0
        if later.deletes:
            for id in later.deletes:
                self.delete(id)
            size -= CHANGE_BYTES * len(later.deletes)
            later.deletes.clear()
        if size:
            self.inserts.update(later.inserts)
            self.size += size
            later.inserts.clear()

    def part(self, count: int) -> Batch:
        """A copy of at most so many of its changes, none of them an insert."""
        part = Batch()
        if self.deletes:
            for id in islice(self.deletes, count):
                part.delete(id)
        elif self.updates:
            for id, state in islice(self.updates.items(), count):
                part.update(id, state)
        else:
            for (kind, key), value in islice(self.records.items(), count):
                part.set_record(kind, key, value)
        return part

    def drop_part(self, part: Batch) -> None:
        for id in part.deletes:
            del self.deletes[id]
        for id in part.updates:
            del self.updates[id]
        for name in part.records:
            del self.records[name]
        self.size -= part.size

    def drop_inserts(self, ids: Iterable[int]) -> None:
        for id in ids:
            if (row := self.inserts.pop(id, None)) is not None:
                self.size -= CHANGE_BYTES + len(row[0]) + len(row[1] or b"")

    def rows_over(self, stored: Iterable[Rows]) -> Iterator[Rows]:
        """The rows, by rising id, as they would be with this batch written."""
        added = sorted((id, *row) for id, row in self.inserts.items())
        for id, body, state in heapq.merge(self._kept(stored), added):
            yield Rows([id], [body], [state])

    def _kept(self, stored: Iterable[Rows]) -> Iterator[tuple[int, bytes, bytes | None]]:
        for rows in stored:
            for id, body, state in zip(*rows, strict=True):
                if id not in self.deletes and id not in self.inserts:
                    yield id, body, self.updates.get(id, state)

    def records_over(self, kind: str, stored: Iterable[tuple[str, bytes]]) -> Iterator[tuple[str, bytes]]:
        """The records of one kind, by key, as they would be with this batch written."""
        changed = {key: value for (its_kind, key), value in self.records.items() if its_kind == kind}
        added = sorted((key, value) for key, value in changed.items() if value is not None)
        return heapq.merge(filter(lambda record: record[0] not in changed, stored), added)


def join(batches: list[Batch]) -> list[Batch]:
    """Moves all their changes into at most two of them: what the journal has, and what then bypassed it."""
    joined: list[Batch] = []
    for later in batches:
        if not later.size:
            continue
        if joined and joined[-1].bypassed == later.bypassed:
            joined[-1].extend(later)
            later.clear()
        else:
            joined.append(later)
    if len(joined) == 2:
        # A row that has gone again must need no room.
        joined[0].drop_inserts(joined[1].deletes)
    return joined


def encode_name(name: str) -> bytes:
    return name.encode("utf-8", "surrogatepass")


def decode_name(name: bytes) -> str:
    return name.decode("utf-8", "surrogatepass")
