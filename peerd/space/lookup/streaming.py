"""A `find` whose results stream to its client."""

from __future__ import annotations

from peerd.data.long.runs import write_later
from peerd.data.patterns import Pattern
from peerd.data.weights import Weight
from peerd.errors import Cancelled, PeerdError
from peerd.ports import Call, Host, HostId, Stop, gets_last_try, stop_error
from peerd.space.entry import Fields
from peerd.space.lookup.memory import RESULT_BYTES
from peerd.space.lookup.requester import Batch, Lookup, LookupRequester, Sink
from peerd.space.messages import Result
from peerd.work import SEND_STEPS, TRY_STEPS, Steps

# The fields of an event beside its tuple.
_Marks = dict[str, str | bool]


class StreamingLookup(Sink):
    def __init__(
        self,
        call: Call,
        lookups: LookupRequester,
        key: int,
        group: str,
        pattern: Pattern,
        until: float | None,
    ) -> None:
        self._call = call
        self._lookups = lookups
        self._account = lookups.account
        self._work = lookups.work
        self._error: PeerdError | None = None  # what it will end with
        # What a continuous lookup has reported, by host and order, since `gone` repeats the tuple.
        self._present: dict[HostId, dict[int, tuple[Fields, int, _Marks]]] = {}
        # Of those, the ones that a host which reports everything again has not yet come to.
        self._doubted: dict[HostId, dict[int, None]] = {}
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

    def stop(self) -> None:
        self._abort(Cancelled("the lookup was stopped with `lookups`"))

    def _abort(self, error: PeerdError) -> None:
        self._call.fail(error)
        self._lookups.end(self.lookup)

    def results(self, batch: Batch) -> Steps:
        host = batch.host.id
        marks: _Marks = (
            {"host": batch.host.name, "shared": True} if batch.shared else {"host": batch.host.name}
        )
        if batch.results and not batch.shared and not self._lookups.answers_to(host, batch.host.name):
            marks["host_id"] = host
        doubted = self._doubted.get(host, {})
        for result in batch.results:
            if self._call.done:
                return
            if result.fields is not None and result.order in doubted:
                del doubted[result.order]
            else:
                self._report_gone(host, result.order)
                if result.fields is not None:
                    self._report_match(host, marks, result, result.fields)
            if self._work.spend(TRY_STEPS):
                yield None
        if batch.current and host in self._doubted:
            yield from self._report_all_gone(host, list(self._doubted.pop(host)))
        if self._call.congested:
            self._call.when_drained(batch.more)
        else:
            batch.more()

    def _report_match(self, host: HostId, marks: _Marks, result: Result, fields: Fields) -> None:
        if self.lookup.until is not None:
            size = RESULT_BYTES + result.weight
            if not self._account.fits(size):
                self._abort(self._account.full(size))
                return
            self._account.charge(size)
            self._present.setdefault(host, {})[result.order] = (fields, size, marks)
        self._report("match", fields, result.weight, marks)

    def _report_gone(self, host: HostId, order: int) -> None:
        known = self._present.get(host, {}).pop(order, None)
        if known is not None:
            self._doubted.get(host, {}).pop(order, None)
            self._account.release(known[1])
            self._report("gone", *known)

    def _report(self, event: str, fields: Fields, weight: Weight, marks: _Marks) -> None:
        self._work.spend(SEND_STEPS + (weight >> 6))
        self._call.event(event, {"tuple": write_later(fields, weight), **marks})

    def _report_all_gone(self, host: HostId, orders: list[int]) -> Steps:
        for order in orders:
            if self._call.done:
                return
            self._report_gone(host, order)
            if self._work.spend(TRY_STEPS):
                yield None

    def lost(self, host: Host) -> Steps:
        self._doubted.pop(host.id, None)
        yield from self._report_all_gone(host.id, list(self._present.get(host.id, ())))
        if not self._call.done:
            self._present.pop(host.id, None)

    def doubt(self, host: Host) -> Steps:
        doubted = self._doubted[host.id] = {}
        for order in self._present.get(host.id, ()):
            doubted[order] = None
            if self._work.spend(TRY_STEPS):
                yield None

    def refused(self, host: Host, error: PeerdError) -> Steps:
        # A single answer names the host in `missed`; a continuous one would go on with a hole in it.
        if self.lookup.until is not None:
            self._abort(error)
        yield from ()

    def ended(self, answered: list[str], missed: list[str]) -> Steps:
        self._work.spend(SEND_STEPS)
        if self._error is None:
            self._call.reply({"answered": answered, "missed": missed})
        else:
            self._call.fail(self._error)
        while self._present:
            _, known = self._present.popitem()
            while known:
                _, (_, size, _) = known.popitem()
                self._account.release(size)
                if self._work.spend(TRY_STEPS + (size >> 8)):
                    yield None
