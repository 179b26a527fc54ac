"""Finds the values that this host still holds and another knows to be dead.

A write that arrives replaces the value of its name, so this is needed only if a removal was forgotten before
it got here. It narrows down by digests, and so costs in proportion to what it finds.

A value that has expired there only by an estimate has *lapsed*. Such a one stays if this host has timed it by
a clock, and the other host takes it back.
"""

from __future__ import annotations

from peerd.ports import Clock, HostId
from peerd.space.shared import bounds, messages
from peerd.space.shared.replica import WRITE_STEPS, Replica
from peerd.space.shared.requests import Requests, Waiting
from peerd.space.shared.spans import END, Spans
from peerd.space.shared.writes import EXPIRED, UNSET, Write, Writer
from peerd.work import RECORD_STEPS, Steps, Work

# A value that another host finds dead this close to the end of its ttl has expired there. The share of the
# ttl is for clocks whose rates differ.
EXPIRY_SKEW_SECONDS = 5.0
EXPIRY_SKEW_SHARE = 0.01


def _is_nearly_over(write: Write, now: float) -> bool:
    if write.expires is None:
        return False
    return write.expires - now <= EXPIRY_SKEW_SECONDS + EXPIRY_SKEW_SHARE * (write.expires - write.born)


class Audit:
    def __init__(self, replica: Replica, requests: Requests, work: Work, clock: Clock) -> None:
        self._replica = replica
        self._requests = requests
        self._work = work
        self._clock = clock
        self._dead: dict[bytes, Spans] = {}  # by writer, until the sweep
        # Estimates here too. They are not in `_dead`, since one may be taken back before the sweep.
        self._lapsed: dict[Write, None] = {}

    @property
    def has_findings(self) -> bool:
        return bool(self._dead or self._lapsed)

    def _holder(self, id: bytes, start: int, end: int) -> Writer | None:
        """The writer, if this host holds any of its values in the span."""
        writer = self._replica.writers.get(id)
        return writer if writer is not None and writer.places(start, end) else None

    def run(self, host: HostId, digests: dict[bytes, bytes]) -> Waiting:
        """`digests` are of the host's values, by writer. Returns whether it found any that are dead."""
        spans = [(id, 0, END, digest) for id, digest in digests.items()]
        pending: list[tuple[bytes, int, int]] = []
        has_found, most = False, bounds.SHARED_AUDIT_SPANS
        while True:
            for id, start, end, digest in spans:
                if (writer := self._holder(id, start, end)) and writer.digest(start, end) != digest:
                    pending.append((id, start, end))
            if not pending:
                return has_found or bool(self._lapsed)
            # The last ones first, so that few are ever pending.
            asked, pending = pending[-most:], pending[:-most]
            (findings,) = yield from self._requests.ask(host, messages.AUDIT, messages.AUDITED, asked)
            spans = [(id, *part) for id, _, parts, _ in findings for part in parts]
            for id, dead, _, lapsed in findings:
                for start, end in dead.without(self._review_lapsed(host, id, lapsed)):
                    if self._holder(id, start, end):
                        self._dead.setdefault(id, Spans()).add(start, end)
                        has_found = True
                self._work.spend(RECORD_STEPS * (len(dead) + bounds.SHARED_AUDIT_PARTS))

    def _review_lapsed(self, host: HostId, id: bytes, counters: list[int]) -> list[int]:
        """Returns those that are not dead: all but the ones whose ttl is over here too."""
        writer, now = self._replica.writers.get(id), self._clock.now()
        held = [] if writer is None else [writer.values[it] for it in counters if it in writer.values]
        self._lapsed |= {write: None for write in held if write.is_estimate}
        exact = [it for it in held if not it.is_estimate]
        due = {it.counter for it in exact if it.expires is None or _is_nearly_over(it, now)}
        timed = [it.counter for it in exact if it.counter not in due]
        if timed:
            self._requests.tell(host, messages.UNEXPIRED, id, timed)
        self._work.spend(len(counters))
        return [it for it in counters if it not in due]

    def sweep(self) -> Steps:
        """Lets the dead values go."""
        replica = self._replica
        while self._lapsed:
            write, _ = self._lapsed.popitem()
            if replica.writes.get(write.name) is write:
                replica.expire(write)
            if self._work.spend(WRITE_STEPS):
                yield None
        while self._dead:
            id, dead = self._dead.popitem()
            for start, end in dead:
                while writer := self._holder(id, start, end):
                    write = writer.values[writer.counters[writer.places(start, end)[-1]]]
                    replica.discard(write, EXPIRED if _is_nearly_over(write, self._clock.now()) else UNSET)
                    if self._work.spend(WRITE_STEPS):
                        replica.save()
                        yield None
            replica.save()
