"""Long work in slices, with one allowance for all of it, however many tasks there are.

A task is a generator. It reports what it does to `Work.spend`, and yields None when that says to pause.
It yields another task to wait for that one's end.

Work is counted in steps. Skipping a hidden tuple is one, which is about 50 ns on a desktop.
"""

from __future__ import annotations

import itertools
from collections import OrderedDict
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

from peerd import limits
from peerd.budget import Account
from peerd.data.patterns import Pattern
from peerd.data.slicing import in_slices
from peerd.data.values import Value
from peerd.data.weights import LongWeight, Weight
from peerd.ports import Clock

# What one task does before the next has its turn: about a millisecond.
WORK_SLICE_STEPS = 16 * 1024
# What may be done at once for new input, in one round of the loop. Past it even short work waits its turn.
WORK_ROUND_STEPS = 4 * WORK_SLICE_STEPS
# A guard's length says little about its cost, so guards are also timed.
STEPS_PER_SECOND = 20_000_000
# Trying a small pattern on a small tuple; changing a record; and a reply, an event or a message.
TRY_STEPS = 16
RECORD_STEPS = 48
SEND_STEPS = 256
# The earlier verdicts on long tuples that a pattern keeps, for the searches that share it.
_VERDICTS = 7

Steps = Iterator["Task | None"]
_Key = TypeVar("_Key")


class Task:
    """Work that could not be finished at once."""

    __slots__ = ("charged", "queue", "steps", "waiting")

    def __init__(self, steps: Steps) -> None:
        self.steps: Steps | None = steps  # None once it has ended
        self.queue: dict[Task, None] | None = None  # where it waits
        self.waiting: dict[Task, None] | None = None  # the tasks that wait for it
        self.charged: tuple[Account, int] | None = None

    def charge(self, account: Account, size: int) -> None:
        """Counts memory until the task ends."""
        account.charge(size)
        self.charged = (account, size)


_ENDED = Task(iter(()))


def unfinished(task: Task | None) -> bool:
    return task is not None and task.steps is not None


def takes_long(pattern: Pattern, weight: Weight) -> bool:
    return type(weight) is LongWeight and pattern.looks_deep and weight.values > limits.VALUE_MANY_VALUES


def _known(pattern: Pattern, weight: Weight) -> bool | None:
    """A long tuple's weight is an object of its own, so it can stand for the tuple without keeping it."""
    return next((matched for tried, matched in pattern.verdicts if tried is weight), None)


def emptying(table: dict[_Key, Any]) -> Iterator[_Key]:
    """The keys in order. Each is deleted after its turn, so that a large table is also freed in slices."""
    keys = list(reversed(table))
    while keys:
        yield keys[-1]
        del table[keys.pop()]


class Work:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._now = clock.now
        self.spent = 0
        self._pause_at = 0
        self._ready: OrderedDict[Task, None] = OrderedDict()
        self._planned = False
        self._last_loop: Task | None = None
        self._long_match: Task | None = None

    @property
    def exhausted(self) -> bool:
        """True if new work must wait for its turn."""
        return self.spent >= WORK_ROUND_STEPS

    def spend(self, steps: int) -> bool:
        """True if the running task should pause."""
        spent = self.spent = self.spent + steps
        # Renewed well before it runs out, so that a trickle of short work never has to wait.
        if spent > WORK_SLICE_STEPS and not self._planned:
            self._plan()
        return spent >= self._pause_at

    def matches(self, pattern: Pattern, fields: list[Value], weight: Weight) -> bool:
        """Tries a pattern, and counts what that cost. It is quick after `decide`."""
        if pattern.verdicts and fields and (known := _known(pattern, weight)) is not None:
            return known
        steps = TRY_STEPS + pattern.cost + (weight >> 6)
        if pattern.where is None:
            self.spent += steps
            return pattern.matches(fields)
        start = self._now()
        matched = pattern.matches(fields)
        self.spent += max(steps, int((self._now() - start) * STEPS_PER_SECOND))
        return matched

    def verdict(self, pattern: Pattern, fields: list[Value], weight: Weight) -> bool | None:
        """As `matches`, but if that would take long it is done in slices. None says to ask again later."""
        if not takes_long(pattern, weight):
            return self.matches(pattern, fields, weight)
        known = _known(pattern, weight)
        # One at a time, and to its end, so that none is left half done by a waiter that has gone.
        if known is None and not unfinished(self._long_match):
            self._long_match = self.start_later(self._match(pattern, fields, weight))
        return known

    def _match(self, pattern: Pattern, fields: list[Value], weight: Weight) -> Steps:
        matched = yield from self.drive(in_slices(partial(pattern.matches, fields)))
        pattern.verdicts = ((weight, matched), *pattern.verdicts[:_VERDICTS])

    def decide(self, pattern: Pattern, fields: list[Value], weight: Weight) -> Steps:
        """For a task to `yield from` before `matches`, if that `takes_long`."""
        while self.verdict(pattern, fields, weight) is None:
            # It asks in every round, as a search does. Searches would always be ahead of one that slept.
            yield None

    def start(self, steps: Steps, after: Iterable[Task | None] = ()) -> Task | None:
        """Runs a first slice at once, if the allowance and the tasks in `after` let it.

        Returns None if that finished the work.
        """
        if after and (earlier := [task for task in after if unfinished(task)]):
            steps = itertools.chain(earlier, steps)
        if self.spent >= WORK_ROUND_STEPS:
            return self.start_later(steps)
        outer = self._pause_at
        self._pause_at = min(self.spent + WORK_SLICE_STEPS, WORK_ROUND_STEPS)
        awaited = next(steps, _ENDED)
        self._pause_at = outer
        return None if awaited is _ENDED else self._enqueue(Task(steps), awaited)

    def for_each(self, items: list[_Key], action: Callable[[_Key], object]) -> None:
        """A loop in slices, after the earlier such loops. It empties the list."""
        if items:
            self._last_loop = self.start(self._loop(items, action), (self._last_loop,))

    def _loop(self, items: list[_Key], action: Callable[[_Key], object]) -> Steps:
        items.reverse()
        while items:
            action(items.pop())
            if self.spend(SEND_STEPS):
                yield None

    def after(self, task: Task | None, action: Callable[[], object]) -> None:
        """Runs `action` once the task has ended, which may be now."""
        if unfinished(task):
            self.start(self._loop([action], lambda action: action()), (task,))
        else:
            action()

    def drive(self, steps: Generator[None, None, _Key]) -> Generator[None, None, _Key]:
        """For a task to `yield from`: work on a long value, whose every step is about half a slice."""
        try:
            while True:
                next(steps)
                if self.spend(WORK_SLICE_STEPS // 2):
                    yield
        except StopIteration as end:
            result: _Key = end.value
            return result

    def start_later(self, steps: Steps) -> Task:
        return self._enqueue(Task(steps), None)

    def end(self, task: Task | None) -> None:
        """Runs no more of the task, and lets those that wait for it go on."""
        if task is None:
            return
        if task.queue is not None:
            del task.queue[task]
        if task.charged is not None:
            task.charged[0].release(task.charged[1])
        waiting = task.waiting
        task.steps = task.queue = task.waiting = task.charged = None
        for follower in waiting or ():
            self._enqueue(follower, None)

    def _enqueue(self, task: Task, awaited: Task | None) -> Task:
        if awaited is None or awaited.steps is None:
            task.queue = self._ready
            if not self._planned:
                self._plan()
        else:
            if awaited.waiting is None:
                awaited.waiting = {}
            task.queue = awaited.waiting
        task.queue[task] = None
        return task

    def _plan(self) -> None:
        self._planned = True
        self._clock.call_soon(self._run)

    def _run(self) -> None:
        ready = self._ready
        self.spent, self._pause_at = 0, WORK_SLICE_STEPS
        while ready and not self.spend(RECORD_STEPS):
            task, _ = ready.popitem(last=False)
            task.queue = None
            assert task.steps is not None
            awaited = next(task.steps, _ENDED)
            if awaited is _ENDED:
                self.end(task)
            elif unfinished(task):
                self._enqueue(task, awaited)
        self._planned = False
        if ready or self.spent > WORK_SLICE_STEPS:
            self._plan()
