"""Many tuples at once, a field at a time. At start-up that is several times as quick as a loop over them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import repeat
from operator import add, itemgetter
from typing import NamedTuple

from peerd.data.patterns import is_indexed
from peerd.data.values import Value, read_tuple
from peerd.data.weights import INDEXED_ITEMS
from peerd.errors import TooLarge
from peerd.limits import KIB
from peerd.space.entry import Fields

# A heavier tuple is read by itself, since it may need a `LongWeight`.
FLAT_WEIGHT_BYTES = 64 * KIB

# Each of these weighs the same.
_FIXED = frozenset((int, float, bool, type(None)))


class Table(NamedTuple):
    """Flat tuples of one length: each field is a scalar that has a place in the index."""

    ids: Sequence[int]
    tuples: list[Fields]
    columns: list[list[Value]]
    weights: list[int]  # as `read_tuple` gives them


def tables_of(ids: Sequence[int], tuples: list[Fields]) -> list[Table]:
    """One for each length, in which the tuples keep their order. None at all unless every tuple is flat."""
    lengths = set(map(len, tuples))
    if len(lengths) == 1:
        groups = [(ids, tuples)]
    else:
        places: dict[int, list[int]] = {length: [] for length in lengths}
        for place, fields in enumerate(tuples):
            places[len(fields)].append(place)
        groups = [([ids[at] for at in some], [tuples[at] for at in some]) for some in places.values()]
    tables = [_table(*group) for group in groups]
    return [table for table in tables if table is not None] if all(tables) else []


def _table(ids: Sequence[int], tuples: list[Fields]) -> Table | None:
    if len(tuples[0]) > INDEXED_ITEMS:
        return None
    columns = [list(map(itemgetter(position), tuples)) for position in range(len(tuples[0]))]
    blank: Fields = []  # a tuple like these, but with nothing in the strings that differ
    more: Iterable[int] = repeat(0, len(tuples))
    for column in columns:
        first = column[0]
        if type(first) is str and column[-1] == first and column.count(first) == len(column):
            blank.append(first)
        elif _are_plain_strings(column):
            blank.append("")
            more = map(add, more, map(len, column))
        elif _FIXED.issuperset(map(type, column)):
            blank.append(0)
        else:
            return None
    try:
        least = read_tuple(blank)[1]
    except TooLarge:
        return None
    weights = [least + size for size in more]
    return Table(ids, tuples, columns, weights) if max(weights) <= FLAT_WEIGHT_BYTES else None


def _are_plain_strings(column: list[Value]) -> bool:
    """Whether each takes a byte of memory for each of its items, and is indexed."""
    try:
        if type(column[0]) is bytes:
            return is_indexed(max(column, key=bytes.__len__))
        return "".join(column).isascii()
    except TypeError:
        return False
