"""A heap of timers. The daemon runs it on real time, and the simulator on virtual time."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import Protocol

# The most cancelled timers that one call drops.
_STEP_TIMERS = 64


class Timer:
    __slots__ = ("_owner", "action")

    def __init__(self, owner: Timers, action: Callable[[], object]) -> None:
        self._owner = owner
        self.action: Callable[[], object] | None = action

    def cancel(self) -> None:
        if self.action is not None:
            self.action = None
            self._owner.note_cancelled()


class Timers:
    """Timers with equal deadlines fire in the order they were set."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Timer]] = []
        # An earlier heap, whose live timers move over a few at a time. There may be a million.
        self._old: list[tuple[float, int, Timer]] = []
        self._serial = 0
        self._cancelled = 0

    def add(self, deadline: float, action: Callable[[], object]) -> Timer:
        timer = Timer(self, action)
        self._serial += 1
        heapq.heappush(self._heap, (deadline, self._serial, timer))
        return timer

    def next_deadline(self) -> float | None:
        """Behind many cancelled timers it may be that of one of them."""
        heap, old = self._heap, self._old
        if heap and not old and heap[0][2].action is not None:
            return heap[0][0]
        self._sweep()
        for left in range(_STEP_TIMERS, -1, -1):
            if old and (not heap or old[0] < heap[0]):
                heapq.heappush(heap, heapq.heappop(old))
            if not (left and heap) or heap[0][2].action is not None:
                break
            heapq.heappop(heap)
            self._cancelled = max(self._cancelled - 1, 0)
        return heap[0][0] if heap else None

    def pop_due(self, now: float) -> Callable[[], object] | None:
        """The action of the earliest timer that is due, if any."""
        heap, old = self._heap, self._old
        if old and (not heap or old[0] < heap[0]):
            heapq.heappush(heap, heapq.heappop(old))
        if not heap or heap[0][0] > now:
            return None
        timer = heapq.heappop(heap)[2]
        action, timer.action = timer.action, None
        if action is None:
            self._cancelled = max(self._cancelled - 1, 0)
        return action or _nothing

    def note_cancelled(self) -> None:
        # Long timeouts that are nearly always cancelled must not pile up.
        self._cancelled += 1
        if not self._old and self._cancelled > _STEP_TIMERS and self._cancelled * 2 > len(self._heap):
            self._old, self._heap, self._cancelled = self._heap, [], 0
        if self._old:
            self._sweep()

    def _sweep(self) -> None:
        """From its end, so that what is left of the old heap is still a heap."""
        for _ in range(min(len(self._old), _STEP_TIMERS)):
            if (item := self._old.pop())[2].action is not None:
                heapq.heappush(self._heap, item)


class Cancellable(Protocol):
    def cancel(self) -> None: ...


class Deadline:
    """At most one pending action. Setting it again replaces the one before."""

    __slots__ = ("_call_later", "_timer")

    def __init__(self, call_later: Callable[[float, Callable[[], object]], Cancellable]) -> None:
        self._call_later = call_later
        self._timer: Cancellable | None = None

    def set(self, seconds: float, action: Callable[[], object]) -> None:
        self.cancel()
        self._timer = self._call_later(seconds, action)

    def cancel(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None


def _nothing() -> None:
    """In the place of a cancelled timer."""
