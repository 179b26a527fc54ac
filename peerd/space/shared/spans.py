"""Sets of whole numbers that mostly lie next to each other."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator

# From `start` up to `end`, which is not in it.
Span = tuple[int, int]
# Above every number in a span.
END = 2**62


class Spans:
    """`bounds` is the start and the end of each span, strictly rising. That is also how a set travels."""

    __slots__ = ("bounds",)

    def __init__(self, bounds: Iterable[int] = ()) -> None:
        self.bounds = list(bounds)

    def __contains__(self, number: int) -> bool:
        return bisect_right(self.bounds, number) % 2 == 1

    def __iter__(self) -> Iterator[Span]:
        return zip(self.bounds[::2], self.bounds[1::2], strict=True)

    def __len__(self) -> int:
        return len(self.bounds) // 2

    @property
    def end(self) -> int:
        return self.bounds[-1] if self.bounds else 0

    def add(self, start: int, end: int, most: int = END) -> None:
        """Does nothing if that would make more than `most` spans, unless the new one is the lowest."""
        bounds = self.bounds
        first, last = bisect_left(bounds, start), bisect_right(bounds, end)
        is_apart = first == last and first % 2 == 0
        if start < end and not (is_apart and start and len(bounds) >= 2 * most):
            bounds[first:last] = [start] * (1 - first % 2) + [end] * (1 - last % 2)

    def within(self, start: int, end: int) -> Spans:
        return self._cut(start, end, 1)

    def gaps(self, start: int = 0, end: int = END) -> Spans:
        """The numbers between the two that are not in the set."""
        return self._cut(start, end, 0)

    def _cut(self, start: int, end: int, inside: int) -> Spans:
        if start >= end:
            return Spans()
        first, last = bisect_right(self.bounds, start), bisect_left(self.bounds, end)
        return Spans([start] * (first % 2 == inside) + self.bounds[first:last] + [end] * (last % 2 == inside))

    def without(self, numbers: Iterable[int]) -> Spans:
        gaps = self.gaps()
        for number in numbers:
            gaps.add(number, number + 1)
        return gaps.gaps()

    def covers(self, other: Spans) -> bool:
        return not any(self.gaps(start, end) for start, end in other)
