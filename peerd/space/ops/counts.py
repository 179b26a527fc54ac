"""`scan` with `counts`: how many of the matches begin with each first field."""

from __future__ import annotations

from collections.abc import Callable

from peerd import limits
from peerd.data.patterns import Pattern
from peerd.data.values import Value
from peerd.ports import Call, Clock, Stop, stop_error
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry
from peerd.space.local.index import START
from peerd.space.local.space import LocalSpace
from peerd.work import TRY_STEPS, Steps, Task

# First fields that are counted apart: more than anyone reads, and few enough to reply in one turn.
COUNTS_FIELDS = 256
# Longer text or bytes is a payload, and names no kind of tuple.
COUNTS_FIELD_CHARS = 128
# A full table, if it alone keeps its fields alive.
COUNTS_TABLE_BYTES = COUNTS_FIELDS * (4 * COUNTS_FIELD_CHARS + 384)

# To a dict true is 1, so a key also says whether it is a boolean.
_Key = tuple[Value, bool]


def _key(entry: Entry) -> _Key | None:
    first = entry.fields[0]
    kind = type(first)
    if kind is list or kind is dict or ((kind is str or kind is bytes) and len(first) > COUNTS_FIELD_CHARS):
        return None
    return first, kind is bool


class Counts:
    """One walk counts exactly while the table has room.

    If it overflows, the walk goes on as in Misra and Gries, "Finding repeated elements", which keeps every
    field that begins more than one tuple in `COUNTS_FIELDS`. A second walk then counts those that were kept.
    """

    def __init__(
        self,
        call: Call,
        local: LocalSpace,
        accounting: Accounting,
        clock: Clock,
        pattern: Pattern | None,
        limit: int | None,
    ) -> None:
        self._call = call
        self._local = local
        self._memory = accounting.budget.waiters
        self._newest = accounting.last_id
        self._clock = clock
        self._pattern = pattern
        self._limit = limit
        self._table: dict[_Key, int] = {}
        self._has_overflowed = False
        self._count = 0
        self._task: Task | None = None

    def start(self) -> None:
        self._memory.check(COUNTS_TABLE_BYTES)
        self._call.on_stop = self._stop
        self._task = self._local.work.start(self._steps())
        if self._task is not None:
            self._task.charge(self._memory, COUNTS_TABLE_BYTES)

    def _stop(self, reason: Stop) -> None:
        if reason == "cancelled":
            self._local.work.end(self._task)
            self._call.fail(stop_error(reason, ""))

    def _steps(self) -> Steps:
        yield from self._walk(self._add)
        if self._has_overflowed:
            self._table = dict.fromkeys(self._table, 0)
            yield from self._walk(self._add_if_kept)
        ranked = sorted(self._table.items(), key=lambda item: -item[1])
        counts = [{"first": key[0], "count": count} for key, count in ranked if count]
        self._call.reply({"count": self._count, "counts": counts})

    def _walk(self, add: Callable[[_Key], None]) -> Steps:
        self._count = 0
        cursor: int | None = START
        while cursor is not None and cursor < self._newest and self._count != self._limit:
            if self._call.done:
                return
            most = limits.BATCH_TUPLES if self._limit is None else self._limit - self._count
            found, cursor = self._local.index.search(self._pattern, cursor, most, self._clock.now())
            self._count += len(found)
            for entry in found:
                if (key := _key(entry)) is not None:
                    add(key)
            if self._local.work.spend(TRY_STEPS * len(found)):
                yield None

    def _add(self, key: _Key) -> None:
        table = self._table
        if key in table or len(table) < COUNTS_FIELDS:
            table[key] = table.get(key, 0) + 1
        else:
            self._has_overflowed = True
            self._table = {kept: count - 1 for kept, count in table.items() if count > 1}

    def _add_if_kept(self, key: _Key) -> None:
        if key in self._table:
            self._table[key] += 1
