"""The order in which `in` and `rd` meet tuples: the highest priority first, and then the oldest.

A tuple's rank is its place in that order. Without a priority that is its `order`, so plain tuples stay in a
`TupleIndex` alone and pay nothing. A search tries the higher tuples, the plain ones and the lower ones.
"""

from __future__ import annotations

import heapq
from bisect import bisect_left, bisect_right, insort
from collections.abc import Hashable, Iterable, Iterator
from operator import itemgetter

from peerd.data.patterns import Pattern, inner_scalars, is_indexed
from peerd.data.weights import INDEXED_ITEMS
from peerd.space.entry import Entry, Fields
from peerd.space.local.index import START, TupleIndex
from peerd.space.local.readable import Searchable

# Cursors: before every tuple; between the higher and the plain ones; and between those and the lower ones.
_TOP, _PLAIN, LOWER = -(1 << 128), START - 1, 1 << 63
# A longer run of ranks is split, so that an insertion never moves many.
_RUN_RANKS = 1024
# The hidden tuples that one slice of a search takes out of the lists.
_PRUNE_TUPLES = 32

# The keys of all tuples of one length, and of those with a map too wide to index.
_ALL, _WIDE = "all", "wide"
_first = itemgetter(0)


def rank_of(entry: Entry) -> int:
    return entry.order - (entry.traits.priority << 64)


def _keys(fields: Fields) -> set[Hashable]:
    """As `Pattern.keys` names them."""
    keys: set[Hashable] = {_ALL}
    for position, field in enumerate(fields[:INDEXED_ITEMS]):
        if is_indexed(field):
            keys.add((position, field))
        elif type(field) is dict and len(field) > INDEXED_ITEMS:
            keys.add(_WIDE)
        elif type(field) is not bytes:
            keys.update(inner_scalars(position, field))
    return keys


class _Ranks:
    """A sorted set, in runs."""

    __slots__ = ("runs", "size")

    def __init__(self, rank: int) -> None:
        self.runs = [[rank]]
        self.size = 1

    def _run_of(self, rank: int) -> int:
        return bisect_right(self.runs, rank, 1, key=_first) - 1

    def add(self, rank: int) -> None:
        at = self._run_of(rank)
        run = self.runs[at]
        insort(run, rank)
        self.size += 1
        if len(run) > _RUN_RANKS:
            self.runs[at : at + 1] = run[: _RUN_RANKS // 2], run[_RUN_RANKS // 2 :]

    def remove(self, rank: int) -> None:
        at = self._run_of(rank)
        run = self.runs[at]
        del run[bisect_left(run, rank)]
        self.size -= 1
        if not run:
            del self.runs[at]

    def after(self, rank: int) -> Iterator[int]:
        for at in range(self._run_of(rank), len(self.runs)):
            run = self.runs[at]
            yield from map(run.__getitem__, range(bisect_right(run, rank), len(run)))


# A key that only one tuple has needs no set.
_Shelf = dict[Hashable, int | _Ranks]


def _narrowest(shelf: _Shelf, pattern: Pattern, after: int) -> Iterable[int]:
    lists = [
        shelf.get(key)
        for key in (_ALL, *pattern.keys)
        if not (_WIDE in shelf and type(key[0]) is tuple and type(key[0][1]) is str)
    ]
    best = min(lists, key=lambda held: held.size if isinstance(held, _Ranks) else held is not None)
    if isinstance(best, _Ranks):
        return best.after(after)
    return [best] if best is not None and best > after else []


class Ranked:
    """The tuples that have a priority: by rank, and for scans and lookups `by_age`.

    A hidden tuple leaves the lists of ranks when a search passes it, and `unhide` puts it back.
    """

    def __init__(self, by_age: TupleIndex) -> None:
        self.by_age = by_age
        self.count = 0
        self._listed: dict[int, Entry] = {}  # by rank
        self._shelves: dict[int, _Shelf] = {}  # by length

    def add(self, entry: Entry) -> None:
        self.by_age.add(entry)
        self.count += 1
        if not entry.leased:
            self._list(entry)

    def remove(self, entry: Entry) -> None:
        self._unlist(entry)
        self.by_age.remove(entry)
        self.count -= 1

    def unhide(self, entry: Entry) -> None:
        self.by_age.unhide(entry)
        self._list(entry)

    def _list(self, entry: Entry) -> None:
        rank = rank_of(entry)
        if rank in self._listed:
            return
        self._listed[rank] = entry
        shelf = self._shelves.setdefault(len(entry.fields), {})
        for key in _keys(entry.fields):
            held = shelf.get(key)
            if held is None:
                shelf[key] = rank
                continue
            if not isinstance(held, _Ranks):
                held = shelf[key] = _Ranks(held)
            held.add(rank)

    def _unlist(self, entry: Entry) -> None:
        rank = rank_of(entry)
        if self._listed.pop(rank, None) is None:
            return
        shelf = self._shelves[len(entry.fields)]
        for key in _keys(entry.fields):
            held = shelf[key]
            if isinstance(held, _Ranks) and held.size > 1:
                held.remove(rank)
            else:
                del shelf[key]
        if not shelf:
            del self._shelves[len(entry.fields)]

    def search(self, pattern: Pattern, after: int, now: float) -> tuple[list[Entry], int | None]:
        """One slice of a search for the first match among the higher tuples, or among the lower ones."""
        lengths = [it for it in self._shelves if it >= pattern.arity] if pattern.open else [pattern.arity]
        lists = [_narrowest(self._shelves[it], pattern, after) for it in lengths if it in self._shelves]
        passed: list[Entry] = []
        hidden: list[Entry] = []

        def candidates() -> Iterator[Entry]:
            for rank in lists[0] if len(lists) == 1 else heapq.merge(*lists):
                if after < _PLAIN < rank or len(hidden) == _PRUNE_TUPLES:
                    return
                passed.append(entry := self._listed[rank])
                if entry.leased:
                    hidden.append(entry)
                yield entry

        found, cursor, _ = self.by_age.try_each(candidates(), pattern, 1, now)
        for entry in hidden:
            self._unlist(entry)
        if cursor is not None:
            # It is the order of the last candidate, or the one before.
            return found, cursor - passed[-1].order + rank_of(passed[-1])
        return found, rank_of(passed[-1]) if len(hidden) == _PRUNE_TUPLES else None


class ByPriority:
    """Searched as a `TupleIndex` is for one match, but its cursors are ranks."""

    def __init__(self, ranked: Ranked, plain: Searchable) -> None:
        self._ranked = ranked
        self._plain = plain

    def search(self, pattern: Pattern, after: int, most: int, now: float) -> tuple[list[Entry], int | None]:
        if after == START or after < _PLAIN:
            found, cursor = self._ranked.search(pattern, _TOP if after == START else after, now)
            if cursor is not None:
                return found, cursor
            after = START
        if after < LOWER:
            found, cursor = self._plain.search(pattern, after, 1, now)
            if found or cursor is not None:
                return found, cursor
        return self._ranked.search(pattern, max(after, LOWER), now)
