"""Long work in slices. A task is a generator that yields the cost of each step that it has taken.

A slice is as many steps as may run before other input gets a turn. Tasks of one lane run in order, and
lanes take turns. A task starts at once unless the slice is used up.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator

from peerd.ports import Clock

Steps = Iterator[int]


class SlicedWork:
    """Queues of tasks, called lanes, that share one allowance of steps for each slice."""

    def __init__(self, clock: Clock, slice_steps: int) -> None:
        self._clock = clock
        self.slice_steps = slice_steps
        # Only the lanes that have work.
        self.lanes: OrderedDict[Hashable, OrderedDict[Hashable, Steps]] = OrderedDict()
        self._spent = 0
        self._busy = False

    def add(self, lane: Hashable, task: Steps, key: Hashable = None) -> None:
        """Queues a task. Of two with one key only one runs, and it starts after this call."""
        tasks = self.lanes.setdefault(lane, OrderedDict())
        if tasks and next(iter(tasks)) == key:
            del tasks[key]
        tasks.setdefault(object() if key is None else key, task)
        if not self._busy:
            self._run()

    def has(self, lane: Hashable, key: Hashable) -> bool:
        return key in self.lanes.get(lane, ())

    def cancel(self, lane: Hashable, key: Hashable) -> None:
        if self.has(lane, key):
            del self.lanes[lane][key]
            if not self.lanes[lane]:
                del self.lanes[lane]

    def hurry(self, lane: Hashable) -> None:
        """Finishes the lane's first task now."""
        key, task = next(iter(self.lanes[lane].items()))
        self.cancel(lane, key)
        self._spent += sum(task)

    def after(self, action: Callable[[], object], *lanes: Hashable) -> None:
        """Runs `action` once the present tasks are done: those of `lanes`, or else all."""
        left = {lane: None for lane in lanes or self.lanes if lane in self.lanes}

        def arrive(lane: Hashable) -> Steps:
            yield 1
            del left[lane]
            if not left:
                action()

        if not left:
            action()
        for lane in list(left):
            self.add(lane, arrive(lane))

    def _run(self) -> None:
        self._busy = True
        try:
            while self.lanes and self._spent < self.slice_steps:
                self._advance(next(iter(self.lanes)))
        finally:
            self._busy = bool(self.lanes)
            if self.lanes:
                self._clock.call_soon(self._resume)

    def _resume(self) -> None:
        self._spent = 0
        self._run()

    def _advance(self, lane: Hashable) -> None:
        self.lanes.move_to_end(lane)
        key, task = next(iter(self.lanes[lane].items()))
        for cost in task:
            self._spent += cost
            if self._spent >= self.slice_steps:
                return
        if self.has(lane, key) and self.lanes[lane][key] is task:
            self.cancel(lane, key)
