"""Finds tuples by any literal of a pattern, oldest first.

Each scalar field, and each scalar directly inside a field, leads to the tuples that have it. A search
walks the shortest such list. The index only narrows (to a dict, true is 1); the pattern has the last word.

A search that passes many hidden tuples takes them out of its list, and `unhide` puts each back. So a lease
costs the same however many others there are.
"""

from __future__ import annotations

import heapq
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter

from peerd import limits
from peerd.data.patterns import Pattern, inner_scalars, is_indexed
from peerd.data.values import Value
from peerd.data.weights import INDEXED_ITEMS
from peerd.space.entry import REMOVED, Entry, Fields
from peerd.work import STEPS_PER_SECOND, TRY_STEPS, takes_long

# Before every tuple's order.
START = -1
# A search that passes this many hidden or removed tuples takes them out of its list.
SEARCH_PRUNE_TUPLES = 16
# Removed tuples are freed in lots of this many. 50,000 at once take 35 ms.
_FREED_TUPLES = 4096

_order = attrgetter("order")
# The types that may have no place in a column.
_SPECIAL = frozenset((list, dict, bytes))


class _Bucket:
    """Entries by age, from `head` on. Removed ones are skipped until they are half of the list."""

    __slots__ = ("entries", "head", "live", "swept")

    def __init__(self, entries: list[Entry]) -> None:
        self.entries = entries
        self.head = self.swept = 0
        self.live = len(entries)  # with the hidden ones that `prune` took out

    def add(self, entry: Entry) -> None:
        entries = self.entries
        self.live += 1
        if not entries or entries[-1].order < entry.order:
            entries.append(entry)
        else:
            self.insert(entry)

    def extend(self, entries: list[Entry]) -> None:
        """`entries` are by age."""
        if self.entries and self.entries[-1].order < entries[0].order:
            self.entries += entries
            self.live += len(entries)
        else:
            for entry in entries:
                self.add(entry)

    def insert(self, entry: Entry) -> None:
        """Unless it is there. It takes the place of a removed entry of the same order."""
        entries, head = self.entries, self.head
        at = bisect_left(entries, entry.order, head, key=_order)
        there = entries[at] if at < len(entries) else None
        if there is entry or (there is not None and there.order == entry.order and not there.fields):
            entries[at] = entry
        elif at == head > 0:
            self.head -= 1
            entries[head - 1] = entry
        else:
            entries.insert(at, entry)

    def note_removal(self) -> None:
        entries = self.entries
        live = self.live = self.live - 1
        if not live:
            entries.clear()
            self.head = 0
        elif len(entries) > 2 * live + 32:
            self._sweep()
        else:
            head = self.head
            try:
                while head <= _FREED_TUPLES and not entries[head].fields:
                    head += 1
            except IndexError:
                pass  # Those that are left are hidden, and were pruned.
            if head > _FREED_TUPLES:
                del entries[:head]
                head = 0
            self.head = head

    def _sweep(self) -> None:
        """Drops the removed entries of one stretch. The next call goes on behind it."""
        entries = self.entries
        del entries[: self.head]
        start = self.swept if self.swept < len(entries) and len(entries) > _FREED_TUPLES else 0
        kept = [entry for entry in entries[start : start + _FREED_TUPLES] if entry.fields]
        entries[start : start + _FREED_TUPLES] = kept
        self.swept = start + len(kept)
        self.head = 0

    def prune(self, after: int, last: int) -> list[Entry]:
        """Leaves only the visible entries between two orders. Returns the hidden ones."""
        entries = self.entries
        start = bisect_right(entries, after, self.head, key=_order)
        end = bisect_right(entries, last, start, key=_order)
        passed = entries[start:end]
        visible = [entry for entry in passed if entry.fields and not entry.leased]
        if start == self.head:
            # Without moving the rest, which may be a million.
            start = self.head = end - len(visible)
        entries[start:end] = visible
        if 2 * self.head > len(entries):
            del entries[: self.head]
            self.head = 0
        return [entry for entry in passed if entry.fields and entry.leased]

    def after(self, order: int) -> Iterator[Entry]:
        entries = self.entries
        start = self.head if order == START else bisect_right(entries, order, self.head, key=_order)
        return map(entries.__getitem__, range(start, len(entries)))


# A value that only one tuple has needs no bucket.
_Column = dict[Value, Entry | _Bucket]


def _new_column() -> _Column:
    """A dict that has only ever had text keys keeps no hashes, so each collision and each growth must visit
    the keys themselves. With a million of them that is several times as slow."""
    column: _Column = {None: _Bucket([])}
    del column[None]
    return column


def _file(column: _Column, key: Value, entry: Entry) -> None:
    held = column.setdefault(key, entry)
    if held is not entry:
        if isinstance(held, Entry):
            held = column[key] = _Bucket([held])
        held.add(entry)


def _file_all(column: _Column, keys: list[Value], entries: list[Entry]) -> None:
    """As `_file` for each. It is quick for a field that is the same in all, or that is unique in each."""
    held = column.get(keys[0])
    if type(held) is _Bucket and keys[-1] == keys[0] and keys.count(keys[0]) == len(keys):
        held.extend(entries)
    elif (helds := list(map(column.setdefault, keys, entries))) != entries:
        for key, held, entry in zip(keys, helds, entries, strict=True):
            if held is not entry:
                held.add(entry) if type(held) is _Bucket else _file(column, key, entry)


def _unfile(column: _Column, key: Value) -> None:
    held = column[key]
    if isinstance(held, Entry) or held.live == 1:
        del column[key]
    else:
        held.note_removal()


class _Shelf:
    """The tuples of one length."""

    __slots__ = ("all", "columns", "inner", "pruned", "wide_maps")

    def __init__(self, arity: int) -> None:
        self.all = _Bucket([])
        self.columns: list[_Column] = [_new_column() for _ in range(min(arity, INDEXED_ITEMS))]
        self.inner: _Column = {}
        # Maps with too many keys to index. While there are any, no map key can narrow a search.
        self.wide_maps = 0
        # The hidden tuples that some bucket lacks, by order.
        self.pruned: dict[int, Entry] = {}

    def inner_keys(self, fields: Fields, change: int) -> Iterator[Value]:
        for position, field in enumerate(fields[:INDEXED_ITEMS]):
            if type(field) is dict and len(field) > INDEXED_ITEMS:
                self.wide_maps += change
            elif type(field) is dict or type(field) is list:
                yield from inner_scalars(position, field)

    def prune(self, bucket: _Bucket, after: int, cursor: int | None) -> None:
        """Takes the hidden tuples that a search has passed out of one bucket."""
        last = bucket.entries[-1].order if cursor is None else cursor
        self.pruned.update((entry.order, entry) for entry in bucket.prune(after, last))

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
    """`spend` is told the steps of each search. `verdict` is `Work`'s, for a match that takes long."""

    def __init__(
        self,
        spend: Callable[[int], object] = lambda steps: None,
        now: Callable[[], float] = lambda: 0.0,
        verdict: Callable[[Pattern, Fields, int], bool | None] = lambda pattern, fields, _: pattern.matches(
            fields
        ),
    ) -> None:
        self._verdict = verdict
        self._shelves: dict[int, _Shelf] = {}
        self._spend = spend
        self._now = now

    def unhide(self, entry: Entry) -> None:
        entry.leased = False
        fields = entry.fields
        shelf = self._shelves[len(fields)]
        if shelf.pruned.pop(entry.order, None) is None:
            return
        outer = [column[field] for column, field in zip(shelf.columns, fields) if is_indexed(field)]  # noqa: B905
        for held in (shelf.all, *outer, *[shelf.inner[key] for key in shelf.inner_keys(fields, 0)]):
            if type(held) is _Bucket:
                held.insert(entry)

    def get(self, arity: int, order: int) -> Entry | None:
        """The tuple of this length and order, even if it is hidden."""
        shelf = self._shelves.get(arity)
        if shelf is None:
            return None
        entry = shelf.pruned.get(order) or next(shelf.all.after(order - 1), None)
        return entry if entry is not None and entry.order == order and entry.fields else None

    def get_for(self, pattern: Pattern, order: int) -> Entry | None:
        """As `get`, among the lengths that the pattern allows."""
        lengths = self._lengths_from(pattern.arity) if pattern.open else [pattern.arity]
        return next(filter(None, [self.get(length, order) for length in lengths]), None)

    def _lengths_from(self, least: int) -> list[int]:
        self._spend(TRY_STEPS * len(self._shelves))
        return [length for length in self._shelves if length >= least]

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
            elif (held := column.setdefault(field, entry)) is not entry:
                held.add(entry) if type(held) is _Bucket else _file(column, field, entry)
        if nested:
            for key in shelf.inner_keys(fields, +1):
                _file(shelf.inner, key, entry)

    def add_table(self, entries: list[Entry], columns: list[list[Value]]) -> None:
        """As `add` for each tuple of a `Table`, a field at a time."""
        shelf = self._shelves.setdefault(len(columns), _Shelf(len(columns)))
        shelf.all.extend(entries)
        for column, keys in zip(shelf.columns, columns, strict=True):
            _file_all(column, keys, entries)

    def remove(self, entry: Entry) -> None:
        """Also empties the entry's fields, which is how buckets know to skip it."""
        fields, entry.fields = entry.fields, REMOVED
        shelf = self._shelves[len(fields)]
        shelf.all.note_removal()
        if shelf.pruned:
            shelf.pruned.pop(entry.order, None)
        nested = False
        for column, field in zip(shelf.columns, fields):  # noqa: B905
            if type(field) in _SPECIAL and not is_indexed(field):
                nested = True
            elif type(held := column[field]) is _Bucket and held.live > 1:
                held.note_removal()
            else:
                del column[field]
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
            return self.try_each(heapq.merge(*shelves, key=_order), None, most, now)[:2]
        if pattern.open:
            return self._search_lengths(pattern, after, most, now)
        shelf = self._shelves.get(pattern.arity)
        if shelf is None or (held := shelf.narrowest(pattern)) is None:
            return [], None
        if isinstance(held, Entry):
            first = held
        elif held.head < len(held.entries):
            first = held.entries[held.head]
        else:
            return [], None
        # Nearly always, the first candidate is the one.
        plain = not first.leased and first.traits.expires is None and not pattern.looks_deep
        if most == 1 and plain and first.order > after and pattern.matches(first.fields):
            return [first], first.order
        if isinstance(held, Entry):
            return self.try_each([held] if held.order > after else [], pattern, most, now)[:2]
        found, cursor, skipped = self.try_each(held.after(after), pattern, most, now)
        if skipped >= SEARCH_PRUNE_TUPLES:
            shelf.prune(held, after, cursor)
        return found, cursor

    def _search_lengths(
        self, pattern: Pattern, after: int, most: int, now: float
    ) -> tuple[list[Entry], int | None]:
        """`search` for a pattern that ends in a rest wildcard."""
        shelves = [self._shelves[length] for length in self._lengths_from(pattern.arity)]
        narrowest = [(shelf, shelf.narrowest(pattern)) for shelf in shelves]
        buckets = [(shelf, held) for shelf, held in narrowest if type(held) is _Bucket and held.entries]
        singles = [[held] for _, held in narrowest if type(held) is Entry and held.order > after]
        candidates = heapq.merge(*singles, *[bucket.after(after) for _, bucket in buckets], key=_order)
        found, cursor, skipped = self.try_each(candidates, pattern, most, now)
        for shelf, bucket in buckets if skipped >= SEARCH_PRUNE_TUPLES else ():
            shelf.prune(bucket, after, cursor)
        return found, cursor

    def try_each(
        self, candidates: Iterable[Entry], pattern: Pattern | None, most: int, now: float
    ) -> tuple[list[Entry], int | None, int]:
        """As `search`, and how many candidates were hidden or removed."""
        found, cursor = [], None
        steps = skipped = 0
        most_steps = TRY_STEPS * limits.SEARCH_SLICE_TUPLES
        each = TRY_STEPS if pattern is None else TRY_STEPS + pattern.cost
        timed = pattern is not None and pattern.where is not None
        deadline = now + most_steps / STEPS_PER_SECOND
        for entry in candidates:
            if entry.leased or not entry.fields:
                skipped += 1
                steps += 1
            else:
                steps += each + (entry.weight >> 6)
                expires = entry.traits.expires
                if expires is not None and expires <= now:
                    pass
                elif pattern is None or not (pattern.looks_deep and takes_long(pattern, entry.weight)):
                    if pattern is None or pattern.matches(entry.fields):
                        found.append(entry)
                elif verdict := self._verdict(pattern, entry.fields, entry.weight):
                    found.append(entry)
                elif verdict is None:
                    cursor = entry.order - 1
                    break
                if len(found) == most or (timed and self._now() > deadline):
                    cursor = entry.order
                    break
            if steps >= most_steps:
                cursor = entry.order
                break
        self._spend(max(steps, int((self._now() - now) * STEPS_PER_SECOND)) if timed else steps)
        return found, cursor, skipped
