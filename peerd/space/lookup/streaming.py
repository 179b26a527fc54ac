"""A `find` whose results stream to its client."""

from __future__ import annotations

from collections.abc import Callable

from peerd.data.patterns import Pattern
from peerd.data.values import write_value
from peerd.errors import Full, PeerdError
from peerd.limits import Quotas
from peerd.ports import Call, Host, HostId, Stop, gets_last_try, stop_error
from peerd.space.entry import Fields
from peerd.space.lookup.requester import Lookup, LookupRequester
from peerd.space.messages import (
    Result,
)


class Allowance:
    """Memory that all lookups share, for what they must remember of their results."""

    def __init__(self, quotas: Quotas) -> None:
        self._quotas = quotas
        self.used = 0

    def has(self, bytes: int) -> bool:
        return self.used + bytes <= self._quotas.bytes // 2


class StreamingLookup:
    def __init__(
        self,
        call: Call,
        lookups: LookupRequester,
        allowance: Allowance,
        key: int,
        group: str,
        pattern: Pattern,
        until: float | None,
    ) -> None:
        self._call = call
        self._lookups = lookups
        self._allowance = allowance
        self._error: PeerdError | None = None
        # What a continuous lookup has reported, since `gone` repeats the tuple.
        self._present: dict[HostId, dict[int, tuple[Fields, int]]] = {}
        self.lookup = Lookup(key, group, pattern, until, self)
        call.on_stop = self._stop

    def _stop(self, reason: Stop) -> None:
        if reason == "cancelled":
            self._abort(stop_error(reason, ""))
        elif not gets_last_try(self._call, reason):
            self._lookups.end(self.lookup)
        elif self.lookup.continuous:
            if reason == "closed":
                self._error = stop_error(reason, "the lookup would wait for later tuples")
            self._lookups.hurry(self.lookup)

    def _abort(self, error: PeerdError) -> None:
        self._error = error
        self._lookups.end(self.lookup)

    def results(self, host: Host, results: list[Result], more: Callable[[], None]) -> None:
        for result in results:
            if result.fields is None:
                self._report_gone(host, result.order)
                continue
            if self.lookup.until is not None:
                if not self._allowance.has(result.weight):
                    self._abort(
                        Full("continuous lookups follow too many tuples; narrow them, or raise --max-bytes")
                    )
                    return
                self._report_gone(host, result.order)
                self._allowance.used += result.weight
                self._present.setdefault(host.id, {})[result.order] = (result.fields, result.weight)
            self._report("match", host, result.fields)
        if self._call.congested:
            self._call.when_drained(more)
        else:
            more()

    def _report(self, event: str, host: Host, fields: Fields) -> None:
        self._call.event(event, {"tuple": write_value(fields), "host": host.name})

    def _report_gone(self, host: Host, order: int) -> None:
        known = self._present.get(host.id, {}).pop(order, None)
        if known is not None:
            self._allowance.used -= known[1]
            self._report("gone", host, known[0])

    def lost(self, host: Host) -> None:
        for order in list(self._present.get(host.id, ())):
            self._report_gone(host, order)
        self._present.pop(host.id, None)

    def refused(self, host: Host, error: PeerdError) -> None:
        # A single answer names the host in `missed`; a continuous one would go on with a hole in it.
        if self.lookup.until is not None:
            self._abort(error)

    def ended(self, answered: list[str], missed: list[str]) -> None:
        self._allowance.used -= sum(
            weight for known in self._present.values() for _, weight in known.values()
        )
        self._present.clear()
        if self._error is None:
            self._call.reply({"answered": answered, "missed": missed})
        else:
            self._call.fail(self._error)
