"""Finds tuples by any literal of a pattern, oldest first.

Each scalar field, and each scalar directly inside a field, leads to the tuples that have it. A search
walks the shortest such list. The index only narrows (to a dict, true is 1); the pattern has the last word.
"""

from __future__ import annotations

import heapq
import itertools
from bisect import bisect_right, insort_left
from collections.abc import Iterable, Iterator
from operator import attrgetter

from peerd import limits
from peerd.data.patterns import INDEXED_ITEMS, Pattern, inner_scalars, is_indexed
from peerd.data.values import Value
from peerd.space.entry import REMOVED, Entry, Fields

# Before every tuple's order.
START = -1

_order = attrgetter("order")
# The types that may have no place in a column.
_SPECIAL = frozenset((list, dict, bytes))


class _Bucket:
    """Entries by age. Removed ones are skipped until they are half of the list, so removal is O(1)."""

    __slots__ = ("entries", "head", "hidden_to", "hidden_while", "live")

    def __init__(self, entries: list[Entry]) -> None:
        self.entries = entries
        self.head = 0
        self.live = len(entries)
        # Every entry up to this order is hidden, for as long as `TupleIndex._unhidden` has this value.
        self.hidden_to = self.hidden_while = START

    def add(self, entry: Entry) -> None:
        entries = self.entries
        self.live += 1
        if not entries or entries[-1].order < entry.order:
            entries.append(entry)
        else:
            # Before a removed entry of the same order, which a search may stop at.
            insort_left(entries, entry, self.head, key=_order)
        if entry.order <= self.hidden_to:
            self.hidden_to = START

    def note_removal(self) -> None:
        entries = self.entries
        self.live -= 1
        if not self.live:
            entries.clear()
            self.head = 0
        elif len(entries) > 2 * self.live + 32:
            self.entries = [entry for entry in entries[self.head :] if entry.fields]
            self.head = 0
        else:
            head = self.head
            while not entries[head].fields:
                head += 1
            self.head = head

    def after(self, order: int) -> Iterator[Entry]:
        entries = self.entries
        start = self.head if order == START else bisect_right(entries, order, self.head, key=_order)
        return map(entries.__getitem__, range(start, len(entries)))


# A value that only one tuple has needs no bucket.
_Column = dict[Value, Entry | _Bucket]


def _file(column: _Column, key: Value, entry: Entry) -> None:
    held = column.setdefault(key, entry)
    if held is not entry:
        if isinstance(held, Entry):
            held = column[key] = _Bucket([held])
        held.add(entry)


def _unfile(column: _Column, key: Value) -> None:
    held = column[key]
    if isinstance(held, Entry) or held.live == 1:
        del column[key]
    else:
        held.note_removal()


class _Shelf:
    """The tuples of one length."""

    __slots__ = ("all", "columns", "inner", "wide_maps")

    def __init__(self, arity: int) -> None:
        self.all = _Bucket([])
        self.columns: list[_Column] = [{} for _ in range(min(arity, INDEXED_ITEMS))]
        self.inner: _Column = {}
        # Maps with too many keys to index. While there are any, no map key can narrow a search.
        self.wide_maps = 0

    def inner_keys(self, fields: Fields, change: int) -> Iterator[Value]:
        for position, field in enumerate(fields[:INDEXED_ITEMS]):
            if type(field) is dict and len(field) > INDEXED_ITEMS:
                self.wide_maps += change
            elif type(field) is dict or type(field) is list:
                yield from inner_scalars(position, field)

    def narrowest(self, pattern: Pattern) -> Entry | _Bucket | None:
        best = self.all
        for key in pattern.keys:
            path = key[0]
            if type(path) is int:
                held = self.columns[path].get(key[1])
            elif self.wide_maps and type(path[1]) is str:  # type: ignore[index]
                continue
            else:
                held = self.inner.get(key)
            if type(held) is not _Bucket:
                return held
            if held.live < best.live:
                best = held
        return best


class TupleIndex:
    def __init__(self) -> None:
        self._shelves: dict[int, _Shelf] = {}
        self._unhidden = 0

    def unhide(self, entry: Entry) -> None:
        entry.leased = False
        self._unhidden += 1

    def add(self, entry: Entry) -> None:
        fields = entry.fields
        shelf = self._shelves.get(len(fields))
        if shelf is None:
            shelf = self._shelves[len(fields)] = _Shelf(len(fields))
        shelf.all.add(entry)
        nested = False
        for column, field in zip(shelf.columns, fields):  # noqa: B905
            if type(field) in _SPECIAL and not is_indexed(field):
                nested = True
            elif column.setdefault(field, entry) is not entry:
                _file(column, field, entry)
        if nested:
            for key in shelf.inner_keys(fields, +1):
                _file(shelf.inner, key, entry)

    def remove(self, entry: Entry) -> None:
        """Also empties the entry's fields, which is how buckets know to skip it."""
        fields, entry.fields = entry.fields, REMOVED
        shelf = self._shelves[len(fields)]
        shelf.all.note_removal()
        nested = False
        for column, field in zip(shelf.columns, fields):  # noqa: B905
            if type(field) in _SPECIAL and not is_indexed(field):
                nested = True
            elif column[field] is entry:
                del column[field]
            else:
                _unfile(column, field)
        if nested:
            for key in shelf.inner_keys(fields, -1):
                _unfile(shelf.inner, key)
        if len(fields) > INDEXED_ITEMS and not shelf.all.live:
            del self._shelves[len(fields)]

    def search(
        self, pattern: Pattern | None, after: int, most: int, now: float
    ) -> tuple[list[Entry], int | None]:
        """One slice of a search for visible tuples younger than `after`.

        Returns at most `most` matches, and where to go on from, or None at the end.
        """
        if pattern is None:
            shelves = [shelf.all.after(after) for shelf in self._shelves.values()]
            return self._try(heapq.merge(*shelves, key=_order), None, most, now)
        shelf = self._shelves.get(pattern.arity)
        held = None if shelf is None else shelf.narrowest(pattern)
        if held is None:
            return [], None
        if isinstance(held, Entry):
            first = held
        elif held.live:
            first = held.entries[held.head]
        else:
            return [], None
        # Nearly always, the first candidate is the one.
        plain = not first.leased and first.traits.expires is None
        if most == 1 and plain and first.order > after and pattern.matches(first.fields):
            return [first], first.order
        if isinstance(held, Entry):
            return self._try([held] if held.order > after else [], pattern, most, now)
        if first.leased:
            after = max(after, self._skip_hidden(held))
        return self._try(held.after(after), pattern, most, now)

    def _skip_hidden(self, bucket: _Bucket) -> int:
        """The order up to which a bucket is hidden. Otherwise each lease would pass all earlier ones."""
        if bucket.hidden_while != self._unhidden:
            bucket.hidden_while, bucket.hidden_to = self._unhidden, START
        for entry in itertools.islice(bucket.after(bucket.hidden_to), 16 * limits.SEARCH_SLICE_TUPLES):
            if entry.fields and not entry.leased:
                break
            bucket.hidden_to = entry.order
        return bucket.hidden_to

    def _try(
        self, candidates: Iterable[Entry], pattern: Pattern | None, most: int, now: float
    ) -> tuple[list[Entry], int | None]:
        found = []
        # In sixteenths of a candidate, which is what skipping a hidden one costs.
        budget = 16 * limits.SEARCH_SLICE_TUPLES
        for entry in candidates:
            if entry.leased or not entry.fields:
                budget -= 1
            else:
                budget -= 16 + (entry.weight >> 6 if pattern is None else pattern.cost + (entry.weight >> 6))
                expires = entry.traits.expires
                if (expires is None or expires > now) and (pattern is None or pattern.matches(entry.fields)):
                    found.append(entry)
                    if len(found) == most:
                        return found, entry.order
            if budget <= 0:
                return found, entry.order
        return found, None
