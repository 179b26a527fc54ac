"""`drop` on this host: removes every match that `in` could take, now or after its delay, in slices."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from peerd.data.patterns import Pattern
from peerd.ports import Call, Stop, gets_last_try, stop_error
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry
from peerd.space.local.index import START
from peerd.space.local.priorities import LOWER, rank_of
from peerd.space.local.space import LocalSpace, Waiter
from peerd.work import SEND_STEPS, TRY_STEPS, Steps, Task, emptying, takes_long

# Takes a tuple out of the space, and tells whoever waits for its outcome.
Remove = Callable[[Entry], None]


class Drop:
    """It takes one tuple after another as a taker would, so it gives way to those that came before it.

    It ends at the youngest tuple when it began, however fast others come.
    """

    def __init__(
        self,
        local: LocalSpace,
        accounting: Accounting,
        pattern: Pattern,
        done: Callable[[Drop], None],
        remove: Remove,
    ) -> None:
        self._remove_entry = remove
        self._local = local
        self._store = accounting.store
        self._newest = accounting.last_id
        self._done = done
        self._waiter = Waiter(pattern, True, True, self._found, partial(self._go_on, None))
        self._cursor: int | None = START
        self._search: Task | None = None  # ends when the waiter has its answer
        self._task: Task | None = None
        self._on_disk = False
        self.count = 0

    @property
    def needs_commit(self) -> bool:
        return self._on_disk and self._store.dirty

    def start(self) -> None:
        self._task = self._local.work.start(self._steps())

    def abandon(self) -> None:
        self._local.drop(self._waiter)
        self._local.work.end(self._task)

    def _steps(self) -> Steps:
        # These first, since one that comes due meanwhile may lie behind the cursor.
        if self._local.delayed:
            yield from self._drop_delayed(self._waiter.pattern)
        while self._cursor is not None:
            self._search = Task(iter(()))
            self._local.seek(self._waiter, self._cursor)
            if self._search.steps is not None:
                yield self._search
            elif self._local.work.spend(SEND_STEPS):
                yield None
        self._done(self)

    def _drop_delayed(self, pattern: Pattern) -> Steps:
        local, work = self._local, self._local.work
        for entry in emptying(dict.fromkeys(local.delayed)):
            if entry.fields and takes_long(pattern, entry.weight):
                yield from work.decide(pattern, entry.fields, entry.weight)
            if entry in local.delayed and work.matches(pattern, entry.fields, entry.weight):
                self._remove(entry)
                work.spend(SEND_STEPS)
            if work.spend(TRY_STEPS):
                yield None

    def _found(self, entry: Entry) -> None:
        if entry.order <= self._newest:
            self._remove(entry)
        self._go_on(rank_of(entry) if entry.order <= self._newest or entry.traits.priority else LOWER)

    def _remove(self, entry: Entry) -> None:
        self._remove_entry(entry)
        self._local.work.spend(entry.weight >> 6)
        self.count += 1
        self._on_disk = self._on_disk or entry.traits.keep == "disk"

    def _go_on(self, cursor: int | None) -> None:
        self._cursor = cursor
        self._local.work.end(self._search)


def drop_here(
    call: Call, local: LocalSpace, accounting: Accounting, pattern: Pattern, remove: Remove
) -> None:
    def done(drop: Drop) -> None:
        call.reply({"count": drop.count})
        if drop.needs_commit:
            accounting.commits.promise(call)

    def stop(reason: Stop) -> None:
        # `timeout` and `cancelled` promise that nothing happened, so one that has begun to remove goes on.
        if not drop.count and not gets_last_try(call, reason):
            drop.abandon()
            call.fail(stop_error(reason, "the search had not ended, and nothing was dropped"))

    drop = Drop(local, accounting, pattern, done, remove)
    call.on_stop = stop
    drop.start()
