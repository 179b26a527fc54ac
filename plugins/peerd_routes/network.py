"""Difference constraints, added one at a time and taken back in reverse.

Each says that one time is at least so much later than another. The network keeps one solution. A new
constraint pushes times later, the largest push first, and is refused if the push comes back to where
it began: the constraints on that cycle cannot all hold, and any fewer can.
"""

from __future__ import annotations

from collections.abc import Callable
from heapq import heappop, heappush
from typing import NamedTuple

from peerd_routes.times import NEVER, Span, Time

# The variable for time zero.
ORIGIN = 0


class Constraint(NamedTuple):
    """`later >= earlier + gap`. A negative gap is an upper bound the other way round."""

    earlier: int
    later: int
    gap: Time
    reason: object


class Network:
    def __init__(self, spend: Callable[[int], object] = lambda work: None) -> None:
        self._spend = spend
        self._times: list[Time] = [0]
        self._from: list[list[Constraint]] = [[]]
        self._added: list[Constraint] = []

    def variable(self) -> int:
        self._times.append(0)
        self._from.append([])
        return len(self._times) - 1

    def mark(self) -> tuple[int, int]:
        return len(self._times), len(self._added)

    def undo(self, mark: tuple[int, int]) -> None:
        """The solution stays one, since constraints only go."""
        variables, constraints = mark
        while len(self._added) > constraints:
            self._from[self._added.pop().earlier].pop()
        del self._times[variables:], self._from[variables:]

    def bound(self, earlier: int, later: int, span: Span, reason: object) -> list[Constraint]:
        """Keeps `later - earlier` in `span`. If it cannot, it changes nothing and returns the conflict."""
        mark = self.mark()
        conflict = self._add(Constraint(earlier, later, span.low, reason))
        if not conflict and span.high != NEVER:
            conflict = self._add(Constraint(later, earlier, -span.high, reason))
        if conflict:
            self.undo(mark)
        return conflict

    def _add(self, new: Constraint) -> list[Constraint]:
        times = self._times
        pushed: dict[int, tuple[Time, Constraint]] = {}
        # Among equal pushes the shortest chain comes first, which keeps conflicts short.
        waiting = [(times[new.later] - times[new.earlier] - new.gap, 0, 0, new)]
        count = 1
        while waiting and waiting[0][0] < 0:
            slack, length, _, cause = heappop(waiting)
            if cause.later in pushed:
                continue
            time = times[cause.later] - slack
            pushed[cause.later] = time, cause
            if cause.later == new.earlier:
                self._spend(count)
                cycle = [cause]
                while cycle[-1] is not new:
                    cycle.append(pushed[cycle[-1].earlier][1])
                return cycle[::-1]
            for onward in self._from[cause.later]:
                if (slack := times[onward.later] - time - onward.gap) < 0:
                    count += 1
                    heappush(waiting, (slack, length + 1, count, onward))
        self._spend(count)
        for variable, (time, _) in pushed.items():
            times[variable] = time
        self._from[new.earlier].append(new)
        self._added.append(new)
        return []

    def windows(self) -> list[Span]:
        """For each variable, exactly the times that it has in some solution."""
        times = self._times
        forward: list[list[tuple[int, Time]]] = [[] for _ in times]
        backward: list[list[tuple[int, Time]]] = [[] for _ in times]
        for earlier, later, gap, _ in self._added:
            slack = times[later] - times[earlier] - gap
            forward[earlier].append((later, slack))
            backward[later].append((earlier, slack))
        self._spend(2 * len(self._added))
        return [
            Span(time - times[ORIGIN] - sooner, time - times[ORIGIN] + later)
            for time, sooner, later in zip(times, _distances(forward), _distances(backward), strict=True)
        ]


def _distances(edges: list[list[tuple[int, Time]]]) -> list[Time]:
    distances = [NEVER] * len(edges)
    waiting: list[tuple[Time, int]] = [(0, ORIGIN)]
    while waiting:
        distance, variable = heappop(waiting)
        if distances[variable] == NEVER:
            distances[variable] = distance
            for other, slack in edges[variable]:
                if distances[other] == NEVER:
                    heappush(waiting, (distance + slack, other))
    return distances
