"""Several indexes, searched as one.

Plain tuples, those with a priority and replicas of shared ones have an index each, so that a taker never
walks past tuples that are not its turn.
"""

from __future__ import annotations

from operator import attrgetter

from peerd.data.patterns import Pattern
from peerd.space.entry import Entry
from peerd.space.local.index import TupleIndex


class ByAge:
    """It is searched as one `TupleIndex`. The second is often empty."""

    def __init__(self, first: Searchable, second: TupleIndex) -> None:
        self._first = first
        self._second = second

    def get(self, arity: int, order: int) -> Entry | None:
        return self._first.get(arity, order) or self._second.get(arity, order)

    def get_for(self, pattern: Pattern, order: int) -> Entry | None:
        return self._first.get_for(pattern, order) or self._second.get_for(pattern, order)

    def search(
        self, pattern: Pattern | None, after: int, most: int, now: float
    ) -> tuple[list[Entry], int | None]:
        found, cursor = self._first.search(pattern, after, most, now)
        others, other_cursor = self._second.search(pattern, after, most, now)
        if not others and other_cursor is None:
            return found, cursor
        # Only so far have both been searched.
        cursor = min((it for it in (cursor, other_cursor) if it is not None), default=None)
        found = [entry for entry in (*found, *others) if cursor is None or entry.order <= cursor]
        found.sort(key=attrgetter("order"))
        return (found, cursor) if len(found) <= most else (found[:most], found[most - 1].order)


Searchable = TupleIndex | ByAge


class Readable(ByAge):
    """All that a scan or a lookup sees: this host's own `tuples`, and its replicas of shared ones."""

    def __init__(self, tuples: ByAge, replicas: TupleIndex) -> None:
        super().__init__(tuples, replicas)
        self.tuples = tuples
