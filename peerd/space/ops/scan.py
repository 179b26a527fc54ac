"""`scan`: the visible tuples of this host, oldest first, as fast as the client reads them."""

from __future__ import annotations

from peerd import limits
from peerd.data.long.runs import write_later
from peerd.data.patterns import Pattern
from peerd.ports import Call, Clock, Stop, stop_error
from peerd.space.local.index import START
from peerd.space.local.space import LocalSpace
from peerd.work import SEND_STEPS, Steps


class Scan:
    """It ends at `newest`, the youngest tuple when it began, however fast others come."""

    def __init__(
        self,
        call: Call,
        local: LocalSpace,
        clock: Clock,
        pattern: Pattern | None,
        limit: int | None,
        newest: int,
    ) -> None:
        self._call = call
        self._index = local.index
        self._work = local.work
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

    def resume(self) -> None:
        self._work.start(self._steps())

    def _steps(self) -> Steps:
        call = self._call
        while not call.done:
            if call.congested:
                call.when_drained(self.resume)
                return
            if self._search():
                yield None

    def _search(self) -> bool:
        """One slice. True if it is time to pause."""
        most = limits.BATCH_TUPLES if self._limit is None else self._limit - self._count
        found, cursor = (
            self._index.search(self._pattern, self._cursor, most, self._clock.now()) if most else ([], None)
        )
        for entry in found:
            self._count += 1
            match = {"tuple": write_later(entry.fields, entry.weight)}
            if entry.traits.job is not None and entry.traits.job.failure is not None:
                match["failure"] = entry.traits.job.failure.describe()
            self._call.event("match", match if entry.traits.shared is None else match | {"shared": True})
            if entry is not found[-1] and self._call.congested:
                cursor = entry.order
                break
        if cursor is None or cursor >= self._newest or self._count == self._limit:
            self._call.reply({"count": self._count})
        else:
            self._cursor = cursor
        return self._work.spend(SEND_STEPS * len(found))
