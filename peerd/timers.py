"""A heap of timers. The daemon runs it on real time, and the simulator on virtual time."""

from __future__ import annotations

import heapq
from collections.abc import Callable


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
        self._serial = 0
        self._cancelled = 0

    def add(self, deadline: float, action: Callable[[], object]) -> Timer:
        timer = Timer(self, action)
        self._serial += 1
        heapq.heappush(self._heap, (deadline, self._serial, timer))
        return timer

    def next_deadline(self) -> float | None:
        heap = self._heap
        while heap and heap[0][2].action is None:
            heapq.heappop(heap)
            self._cancelled -= 1
        return heap[0][0] if heap else None

    def pop_due(self, now: float) -> Callable[[], object] | None:
        """The action of the earliest timer that is due, if any."""
        deadline = self.next_deadline()
        if deadline is None or deadline > now:
            return None
        timer = heapq.heappop(self._heap)[2]
        action, timer.action = timer.action, None
        return action

    def note_cancelled(self) -> None:
        # Long timeouts that are nearly always cancelled must not pile up.
        self._cancelled += 1
        if self._cancelled > 64 and self._cancelled * 2 > len(self._heap):
            self._heap = [item for item in self._heap if item[2].action is not None]
            heapq.heapify(self._heap)
            self._cancelled = 0
