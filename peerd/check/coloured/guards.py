"""Expressions over ranges of integers, so that a guard can rule out many bindings at once.

A condition is 0 or 1, a token is its number, and whatever is not bound yet is the range that it may
have. The result holds every value that the expression can take, and is exact once all is bound.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

Range = tuple[int, int]
# By variable: a token's number, or for a variant variable how many tokens it has.
Ranges = Mapping[str, Range]
Term = Callable[[Ranges], Range]


def _times(a: Range, b: Range) -> Range:
    corners = [x * y for x in a for y in b]
    return min(corners), max(corners)


def _equal(a: Range, b: Range) -> Range:
    return a[0] == a[1] == b[0] == b[1], a[0] <= b[1] and b[0] <= a[1]


def _less(a: Range, b: Range) -> Range:
    return a[1] < b[0], a[0] < b[1]


def negation(a: Range) -> Range:
    return 1 - a[1], 1 - a[0]


def membership(a: Range, tokens: int) -> Range:
    if a[0] != a[1]:
        return 0, 1
    held = tokens >> a[0] & 1
    return held, held


OPERATORS: dict[str, Callable[[Range, Range], Range]] = {
    "+": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "-": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "*": _times,
    "=": _equal,
    "!=": lambda a, b: negation(_equal(a, b)),
    "<": _less,
    ">": lambda a, b: _less(b, a),
    "<=": lambda a, b: negation(_less(b, a)),
    ">=": lambda a, b: negation(_less(a, b)),
    "and": lambda a, b: (min(a[0], b[0]), min(a[1], b[1])),
    "or": lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
}
