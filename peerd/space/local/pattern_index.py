"""Finds the waiting patterns that a new tuple may match, without trying the unrelated ones."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Generic, TypeVar

from peerd.data.patterns import Pattern, is_indexed
from peerd.data.values import Value
from peerd.data.weights import INDEXED_ITEMS
from peerd.space.entry import Fields
from peerd.work import Task

T = TypeVar("T")

# A field's position, and the position or key inside that field, or None for the field itself.
_Path = tuple[int, int | str | None]
# The patterns with no literal are filed under a position that no list has.
_NOWHERE = -1
# The patterns that match many lengths are filed under one that no tuple has. A removed tuple has 0.
_ANY_LENGTH = -1
_NO_LITERAL: tuple[_Path, Value] = ((0, _NOWHERE), None)

_age = attrgetter("age")


class Place(Generic[T]):
    """One item in a line. It keeps its links when it leaves, so a walk that paused on it can go on."""

    __slots__ = ("age", "item", "line", "older", "pattern", "younger")

    def __init__(self, item: T, pattern: Pattern, age: int, line: Line[T]) -> None:
        self.item: T | None = item  # None once it has left
        self.pattern = pattern
        self.age = age
        self.line = line
        self.older: Place[T] | None = line.youngest
        self.younger: Place[T] | None = None


class Line(Generic[T]):
    """The items that are filed under one literal, as a linked list."""

    __slots__ = ("key", "latest", "length", "oldest", "youngest")

    def __init__(self, key: tuple[_Path, Value]) -> None:
        self.key = key
        self.length = 0
        self.oldest: Place[T] | None = None
        self.youngest: Place[T] | None = None
        # The last task that was given this line to walk. The next one waits for it.
        self.latest: Task | None = None

    def older_than(self, age: int) -> Iterator[Place[T]]:
        place = self.oldest
        while place is not None and place.age < age:
            yield place
            place = place.younger


_Inners = dict[int | str | None, dict[Value, Line[T]]]


def oldest_first(lines: list[Line[T]], before: int) -> Iterator[Place[T]]:
    """The places that are older than `before`. Items may come and go meanwhile: some may have left."""
    if len(lines) == 1:
        return lines[0].older_than(before)
    return heapq.merge(*[line.older_than(before) for line in lines], key=_age)


class PatternIndex(Generic[T]):
    """Each pattern is filed under one of its literals: the one that the fewest others are under."""

    def __init__(self) -> None:
        # By length of tuple, the two parts of the path, and the value there.
        self._filed: dict[int, dict[int, _Inners[T]]] = {}
        self.places: dict[T, Place[T]] = {}

    def __len__(self) -> int:
        return len(self.places)

    def add(self, item: T, pattern: Pattern, age: int) -> Place[T]:
        """`age` is greater than that of every earlier item."""
        length = _ANY_LENGTH if pattern.open else pattern.arity
        positions = self._filed.get(length)
        if positions is None:
            positions = self._filed[length] = {}
        key, least = _NO_LITERAL, None
        # On a tie the later field wins: the first is usually a tag that many tuples share.
        for at, value in reversed(pattern.keys):
            path: _Path = (at, None) if isinstance(at, int) else at
            line = positions[path[0]].get(path[1], {}).get(value) if path[0] in positions else None
            if line is None:
                key = (path, value)
                break
            if least is None or line.length < least:
                key, least = (path, value), line.length
        path, value = key
        lines = positions.setdefault(path[0], {}).setdefault(path[1], {})
        line = lines.get(value)
        if line is None:
            line = lines[value] = Line(key)
        place = self.places[item] = Place(item, pattern, age, line)
        if line.youngest is None:
            line.oldest = place
        else:
            line.youngest.younger = place
        line.youngest = place
        line.length += 1
        return place

    def discard(self, item: T) -> None:
        place = self.places.pop(item, None)
        if place is None:
            return
        place.item = None
        line, older, younger = place.line, place.older, place.younger
        if older is None:
            line.oldest = younger
        else:
            older.younger = younger
        if younger is None:
            line.youngest = older
        else:
            younger.older = older
        line.length -= 1
        if not line.length:
            (position, inner), value = line.key
            length = _ANY_LENGTH if place.pattern.open else place.pattern.arity
            positions = self._filed[length]
            inners = positions[position]
            del inners[inner][value]
            if not inners[inner]:
                del inners[inner]
                if not inners:
                    del positions[position]
                    if not positions:
                        del self._filed[length]

    def lines(self, fields: Fields) -> list[Line[T]]:
        """The lines that hold every pattern that matches. Its cost is bounded by the tuple's size."""
        found = []
        positions = self._filed.get(len(fields))
        filed: Iterable[tuple[int, _Inners[T]]] = positions.items() if positions else ()
        if _ANY_LENGTH in self._filed:
            filed = [*filed, *[it for it in self._filed[_ANY_LENGTH].items() if it[0] < len(fields)]]
        for position, inners in filed:
            field = fields[position]
            if _NOWHERE in inners:
                found.append(inners[_NOWHERE][None])
            if type(field) is dict:
                fewer = inners if len(inners) < len(field) else field
                items = [(key, field[key]) for key in fewer if key in inners and key in field]
            elif type(field) is list:
                items = [(key, item) for key, item in enumerate(field[:INDEXED_ITEMS]) if key in inners]
            else:
                if None in inners and field in inners[None]:
                    found.append(inners[None][field])
                continue
            found += [inners[key][item] for key, item in items if is_indexed(item) and item in inners[key]]
        return found
