"""A replica on disk.

A value is a row, whose state has `shared`. A removal, a writer and a group's floor are records, which a full
disk still takes. A writer's record says what has been seen of it, and how many rows that leaves. The
pages of `replaced` are records too.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from peerd.data import cbor
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry, Traits
from peerd.space.shared import bounds
from peerd.space.shared.spans import Spans
from peerd.space.shared.writes import Origin, Rank, Write, Writer, name_of
from peerd.store.port import Store

_WRITER, _REMOVAL, _FLOOR = "shared.writer", "shared.removal", "shared.floor"
_REPLACED = "shared.replaced"


class Storage:
    def __init__(self, group: str, accounting: Accounting) -> None:
        self._group = group
        self._accounting = accounting
        self._store = accounting.store

    def add(self, write: Write) -> None:
        """Gives a value its entry."""
        origin, born = write.writer.origin, self._accounting.to_stored(write.born)
        if write.fields is not None:
            traits = Traits(origin.keep, write.expires, shared=write.identity, group=self._group)
            state = {"shared": [self._group, origin, write.counter, write.rank, born]}
            write.entry = self._accounting.create(write.fields, write.weight, traits, write.order, state)
        elif origin.keep == "disk":
            record = [
                write.name,
                write.rank,
                born,
                write.expires is not None,
                write.is_estimate,
                write.outline,
            ]
            self._store.set_record(_REMOVAL, self._key(write.identity), cbor.encode(record))

    def remove(self, write: Write) -> None:
        if write.entry is not None:
            self._accounting.destroy(write.entry)
        elif write.writer.origin.keep == "disk":
            self._store.set_record(_REMOVAL, self._key(write.identity), None)

    def save_writer(self, writer: Writer) -> None:
        origin = writer.origin
        # Values in memory go with the daemon, which must not take them for dead when it starts again.
        seen, rows = (writer.seen, len(writer.values)) if origin.keep == "disk" else (writer.dead(), 0)
        spans = seen.bounds[: 2 * bounds.SHARED_WRITER_SPANS + 2]
        record = [origin, spans, rows, writer.last_used]
        self._store.set_record(_WRITER, self._key(origin.id), cbor.encode(record))

    def remove_writer(self, writer: Writer) -> None:
        self._store.set_record(_WRITER, self._key(writer.origin.id), None)

    def save_replaced(self, writer: Writer, page: int, spans: list[int]) -> None:
        key = self._key(writer.origin.id + page.to_bytes(8))
        self._store.set_record(_REPLACED, key, cbor.encode(spans) if spans else None)

    def save_floor(self, floor: Rank) -> None:
        self._store.set_record(_FLOOR, self._group, cbor.encode(floor) if floor else None)

    def _key(self, id: bytes) -> str:
        return f"{id.hex()} {self._group}"


class Stored(NamedTuple):
    """One group as it was read. Its writers hold none of the writes yet."""

    floor: Rank
    writers: dict[bytes, Writer]
    writes: list[Write]
    replaced: dict[Writer, Spans]


def load(accounting: Accounting) -> dict[str, Stored]:
    store = accounting.store
    groups = {key: Stored(tuple(cbor.decode_trusted(it)), {}, [], {}) for key, it in store.records(_FLOOR)}

    def writer_of(group: str, origin: Origin) -> Writer:
        writers = groups.setdefault(group, Stored((), {}, [], {})).writers
        return writers.get(origin.id) or writers.setdefault(origin.id, Writer(origin))

    missing: dict[Writer, int] = {}
    for key, value in store.records(_WRITER):
        origin, spans, rows, last_used = cbor.decode_trusted(value)
        writer = writer_of(key.partition(" ")[2], Origin(*origin))
        writer.seen, writer.last_used, missing[writer] = Spans(spans), last_used, rows
    for entry, (group, origin, counter, rank, born) in _rows(accounting):
        writer, name = writer_of(group, Origin(*origin)), name_of(group, entry.fields)
        born = accounting.from_stored(born)
        write = Write(
            writer, counter, name, tuple(rank), born, entry.traits.expires, entry.fields, entry.weight
        )
        write.entry, write.is_estimate = entry, write.expires is not None
        entry.traits = entry.traits._replace(shared=write.identity, group=sys.intern(group))
        groups[group].writes.append(write)
        missing[writer] = missing.get(writer, 0) - 1
    for stored, writer, counter, record in _numbered(store, _REMOVAL, groups):
        name, rank, born, expired, is_estimate, outline = record
        born = accounting.from_stored(born)
        write = Write(writer, counter, name, tuple(rank), born, born if expired else None, None)
        write.is_estimate, write.outline = is_estimate, outline
        stored.writes.append(write)
    for stored, writer, _, record in _numbered(store, _REPLACED, groups):
        for start, end in Spans(record):
            stored.replaced.setdefault(writer, Spans()).add(start, end)
    # Rows that a damaged store has lost must not count as seen, or every other host would remove them too.
    for writer, rows in missing.items():
        if rows:
            writer.unsee(Spans())
    return groups


def _numbered(
    store: Store, kind: str, groups: dict[str, Stored]
) -> Iterator[tuple[Stored, Writer, int, Any]]:
    """The records whose key is a writer and a number. Those that have lost their writer are deleted."""
    for key, value in list(store.records(kind)):
        digits, _, group = key.partition(" ")
        id, number = bytes.fromhex(digits[:-16]), int(digits[-16:], 16)
        if group in groups and id in groups[group].writers:
            yield groups[group], groups[group].writers[id], number, cbor.decode_trusted(value)
        else:
            store.set_record(kind, key, None)


def _rows(accounting: Accounting) -> Iterator[tuple[Entry, list[Any]]]:
    """Oldest first, which is what the index is quick at."""
    rows = accounting.stored_replicas
    rows.sort(key=lambda row: -row[0].order)
    while rows:
        entry, state = rows.pop()
        yield entry, cbor.decode_trusted(state)["shared"]
