"""`scan`: the visible tuples of this host, oldest first, as fast as the client reads them."""

from __future__ import annotations

from peerd import limits
from peerd.data.long.runs import write_later
from peerd.data.patterns import Pattern
from peerd.ports import Call, Clock, Stop, stop_error
from peerd.space.local.index import START, TupleIndex


class Scan:
    """It ends at `newest`, the youngest tuple when it began, however fast others come."""

    def __init__(
        self,
        call: Call,
        index: TupleIndex,
        clock: Clock,
        pattern: Pattern | None,
        limit: int | None,
        newest: int,
    ) -> None:
        self._call = call
        self._index = index
        self._clock = clock
        self._pattern = pattern
        self._limit = limit
        self._newest = newest
        self._cursor = START
        self._count = 0
        call.on_stop = self._stop

    def _stop(self, reason: Stop) -> None:
        if reason == "cancelled":
            self._call.fail(stop_error(reason, ""))

    def step(self) -> None:
        call = self._call
        if call.done:
            return
        if call.congested:
            call.when_drained(self.step)
            return
        most = limits.BATCH_TUPLES if self._limit is None else self._limit - self._count
        found, cursor = (
            self._index.search(self._pattern, self._cursor, most, self._clock.now()) if most else ([], None)
        )
        for entry in found:
            self._count += 1
            call.event("match", {"tuple": write_later(entry.fields, entry.weight)})
            if entry is not found[-1] and call.congested:
                cursor = entry.order
                break
        if cursor is None or cursor >= self._newest or self._count == self._limit:
            call.reply({"count": self._count})
        else:
            self._cursor = cursor
            self._clock.call_soon(self.step)
