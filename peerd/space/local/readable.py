"""All that a reader sees: this host's own tuples, and its replicas of shared ones.

The two have an index each, so that a taker never walks past replicas.
"""

from __future__ import annotations

from operator import attrgetter

from peerd.data.patterns import Pattern
from peerd.space.entry import Entry
from peerd.space.local.index import TupleIndex


class Readable:
    """It is searched as one `TupleIndex`."""

    def __init__(self, tuples: TupleIndex, replicas: TupleIndex) -> None:
        self.tuples = tuples
        self.replicas = replicas
        self.replica_count = 0

    def get(self, arity: int, order: int) -> Entry | None:
        return self.tuples.get(arity, order) or self.replicas.get(arity, order)

    def get_for(self, pattern: Pattern, order: int) -> Entry | None:
        return self.tuples.get_for(pattern, order) or self.replicas.get_for(pattern, order)

    def search(
        self, pattern: Pattern | None, after: int, most: int, now: float
    ) -> tuple[list[Entry], int | None]:
        found, cursor = self.tuples.search(pattern, after, most, now)
        if not self.replica_count:
            return found, cursor
        others, other_cursor = self.replicas.search(pattern, after, most, now)
        if not others and other_cursor is None:
            return found, cursor
        # Only so far have both been searched.
        cursor = min((it for it in (cursor, other_cursor) if it is not None), default=None)
        found = [entry for entry in (*found, *others) if cursor is None or entry.order <= cursor]
        found.sort(key=attrgetter("order"))
        return (found, cursor) if len(found) <= most else (found[:most], found[most - 1].order)
