"""Two ways of taking turns: for the jobs on one file, and for a few places."""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

from peerd.files.port import Disk, Folder, Result
from peerd.ports import Action, Clock


class OrderedJobs:
    """The disk's jobs. Those with the same name run one at a time, in the order asked."""

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._queues: dict[str, deque[tuple[Callable[[Folder], Any], Callable[[Any], object]]]] = {}

    def __len__(self) -> int:
        return sum(map(len, self._queues.values()))

    def run(
        self, name: str, job: Callable[[Folder], Result], done: Callable[[Result | OSError], object]
    ) -> None:
        queue = self._queues.setdefault(name, deque())
        queue.append((job, done))
        if len(queue) == 1:
            self._disk.run(job, partial(self._finished, name))

    def _finished(self, name: str, outcome: Any) -> None:
        queue = self._queues[name]
        queue[0][1](outcome)
        queue.popleft()
        if queue:
            self._disk.run(queue[0][0], partial(self._finished, name))
        else:
            del self._queues[name]


class Places:
    """A few places, given out in the order asked."""

    def __init__(self, count: int, clock: Clock) -> None:
        self._count = count
        self._clock = clock
        self._holders: dict[Hashable, None] = {}
        self._waiting: OrderedDict[Hashable, Action] = OrderedDict()

    def take(self, holder: Hashable, when_free: Action) -> bool:
        """True if it has a place now. Otherwise `when_free` runs once it has."""
        if holder not in self._holders and (self._waiting or len(self._holders) >= self._count):
            self._waiting[holder] = when_free
            return False
        self._holders[holder] = None
        return True

    def leave(self, holder: Hashable) -> None:
        """Gives up a place, or the wait for one."""
        self._waiting.pop(holder, None)
        self._holders.pop(holder, None)
        if self._waiting and len(self._holders) < self._count:
            follower, action = self._waiting.popitem(last=False)
            self._holders[follower] = None
            self._clock.call_soon(action)
