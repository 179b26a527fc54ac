"""Finds the waiting patterns that a new tuple matches, without trying the unrelated ones."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Generic, TypeVar

from peerd.data.patterns import Path, Pattern
from peerd.data.values import Value
from peerd.space.entry import Fields

T = TypeVar("T")

# Where the patterns with no literal are filed.
_ANYWHERE = (-1, None)


class PatternIndex(Generic[T]):
    """Each pattern is filed under one of its literals: the one that the fewest others are under."""

    def __init__(self) -> None:
        # Length of tuple, then path, then the value there, then the items with their age and pattern.
        self._filed: dict[int, dict[Path, dict[Value, OrderedDict[T, tuple[int, Pattern]]]]] = {}
        self.places: dict[T, tuple[int, Path, Value]] = {}
        self._serial = 0

    def __len__(self) -> int:
        return len(self.places)

    def add(self, item: T, pattern: Pattern) -> None:
        paths = self._filed.setdefault(pattern.arity, {})
        # On a tie the later field wins: the first is usually a tag that many tuples share.
        path, value = min(
            reversed(pattern.keys),
            key=lambda key: len(paths.get(key[0], {}).get(key[1], ())),
            default=_ANYWHERE,
        )
        self._serial += 1
        paths.setdefault(path, {}).setdefault(value, OrderedDict())[item] = (self._serial, pattern)
        self.places[item] = (pattern.arity, path, value)

    def discard(self, item: T) -> None:
        place = self.places.pop(item, None)
        if place is None:
            return
        arity, path, value = place
        paths = self._filed[arity]
        items = paths[path][value]
        del items[item]
        if not items:
            del paths[path][value]
            if not paths[path]:
                del paths[path]
                if not paths:
                    del self._filed[arity]

    def matching(self, fields: Fields) -> list[T]:
        """Every item whose pattern matches, oldest first."""
        found = [
            (age, item)
            for items in self._candidates(fields)
            for item, (age, pattern) in items.items()
            if pattern.matches(fields)
        ]
        return [item for _, item in sorted(found, key=itemgetter(0))]

    def oldest(self, fields: Fields, eligible: Callable[[T], bool]) -> T | None:
        best, best_age = None, self._serial + 1
        for items in self._candidates(fields):
            for item, (age, pattern) in items.items():
                if age > best_age:
                    break
                if eligible(item) and pattern.matches(fields):
                    best, best_age = item, age
                    break
        return best

    def _candidates(self, fields: Fields) -> Iterator[OrderedDict[T, tuple[int, Pattern]]]:
        for path, values in self._filed.get(len(fields), {}).items():
            if isinstance(path, int):
                value = fields[path] if path >= 0 else None
            else:
                try:
                    value = fields[path[0]][path[1]]
                except (LookupError, TypeError):
                    continue
            if type(value) is not list and type(value) is not dict and value in values:
                yield values[value]
