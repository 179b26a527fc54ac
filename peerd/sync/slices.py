"""Long work in slices. A task is a generator that yields the cost of each step that it has taken.

A slice is as many steps as may run before other input gets a turn. Tasks of one queue run in order, and
queues take turns. A task starts at once unless the slice is used up.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator

from peerd.ports import Clock

Steps = Iterator[int]


class SlicedWork:
    """Queues of tasks, called queues, that share one allowance of steps for each slice."""

    def __init__(self, clock: Clock, slice_steps: int) -> None:
        self._clock = clock
        self.slice_steps = slice_steps
        # Only the queues that have work.
        self.queues: OrderedDict[Hashable, OrderedDict[Hashable, Steps]] = OrderedDict()
        self._spent = 0
        self._busy = False

    def add(self, queue: Hashable, task: Steps, key: Hashable = None) -> None:
        """Queues a task. Of two with one key only one runs, and it starts after this call."""
        tasks = self.queues.setdefault(queue, OrderedDict())
        if tasks and next(iter(tasks)) == key:
            del tasks[key]
        tasks.setdefault(object() if key is None else key, task)
        if not self._busy:
            self._run()

    def has(self, queue: Hashable, key: Hashable) -> bool:
        return key in self.queues.get(queue, ())

    def cancel(self, queue: Hashable, key: Hashable) -> None:
        if self.has(queue, key):
            del self.queues[queue][key]
            if not self.queues[queue]:
                del self.queues[queue]

    def hurry(self, queue: Hashable) -> None:
        """Finishes the queue's first task now."""
        key, task = next(iter(self.queues[queue].items()))
        self.cancel(queue, key)
        self._spent += sum(task)

    def after(self, action: Callable[[], object], *queues: Hashable) -> None:
        """Runs `action` once the present tasks are done: those of `queues`, or else all."""
        left = {queue: None for queue in queues or self.queues if queue in self.queues}

        def arrive(queue: Hashable) -> Steps:
            yield 1
            del left[queue]
            if not left:
                action()

        if not left:
            action()
        for queue in list(left):
            self.add(queue, arrive(queue))

    def _run(self) -> None:
        self._busy = True
        try:
            while self.queues and self._spent < self.slice_steps:
                self._advance(next(iter(self.queues)))
        finally:
            self._busy = bool(self.queues)
            if self.queues:
                self._clock.call_soon(self._resume)

    def _resume(self) -> None:
        self._spent = 0
        self._run()

    def _advance(self, queue: Hashable) -> None:
        self.queues.move_to_end(queue)
        key, task = next(iter(self.queues[queue].items()))
        for cost in task:
            self._spent += cost
            if self._spent >= self.slice_steps:
                return
        if self.has(queue, key) and self.queues[queue][key] is task:
            self.cancel(queue, key)
