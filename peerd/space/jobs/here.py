"""This host's part in `jobs`, `jobs.retry` and `jobs.cancel`. Each is a walk in slices."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from functools import partial
from typing import Any

from peerd import limits
from peerd.data.long.runs import check_tuple
from peerd.data.patterns import Pattern
from peerd.data.slicing import in_slices
from peerd.data.values import write_value
from peerd.data.weights import LongWeight
from peerd.errors import NotFound
from peerd.ports import Clock
from peerd.space import job_bounds
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry, Fields
from peerd.space.hosts import Hosts
from peerd.space.job import NO_JOB
from peerd.space.jobs.offline import OfflineAcks, as_tuple
from peerd.space.jobs.outcomes import Outcomes
from peerd.space.local.dead import DEAD_TAG, is_dead
from peerd.space.local.index import START
from peerd.space.local.leases import Leases, home_of
from peerd.space.local.space import LocalSpace
from peerd.space.messages import OUT
from peerd.space.ops.drop import Drop
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.transfer import Transfer
from peerd.work import RECORD_STEPS, SEND_STEPS, TRY_STEPS, Steps, Task, takes_long

_DEAD = Pattern([DEAD_TAG, {"$any": "list"}])
# How often `cancel` looks whether the jobs that were crossing have arrived.
_CROSSING_SECONDS = 0.01
# What is left of a job that is too large to list: so many fields, each at most so long.
_CUT_FIELDS, _CUT_CHARS = 8, 255


class Report:
    """What a walk found or did. `state` and `limit` say which jobs to list."""

    def __init__(self, state: str | None = None, limit: int = 0) -> None:
        self.counts: Counter[str] = Counter()
        self.listed: list[dict[str, Any]] = []
        self._state = state
        self._limit = limit
        self._bytes: Counter[str] = Counter()

    def add(self, state: str, entry: Entry, now: float, **more: Any) -> int:
        """Returns the steps that it took."""
        self.counts[state] += 1
        if self._state not in (None, state) or self.counts[state] > self._limit:
            return TRY_STEPS
        if self._bytes[state] > job_bounds.JOB_LISTING_BYTES:
            return TRY_STEPS
        traits, job = entry.traits, entry.traits.job or NO_JOB
        fields = entry.fields[1] if state == "dead" else entry.fields
        is_cut = entry.weight > job_bounds.JOB_LISTED_TUPLE_BYTES
        size = job.memory + min(entry.weight, job_bounds.JOB_LISTED_TUPLE_BYTES)
        self._bytes[state] += size
        described = job.describe(now)
        listed = {
            "state": state,
            "tuple": write_value(_leading(fields) if is_cut else fields),
            "cut": is_cut or None,
            "deliveries": traits.deliveries,
            "max_deliveries": job.max_deliveries if state == "dead" else traits.max_deliveries,
            "seconds": described.pop("delay", None),
            **described,
            **more,
        }
        self.listed.append({name: value for name, value in listed.items() if value is not None})
        return SEND_STEPS + (size >> 6)


def _leading(fields: Fields) -> Fields:
    def is_short(field: Any) -> bool:
        return len(field) <= _CUT_CHARS if type(field) in (str, bytes) else type(field) not in (list, dict)

    return list(itertools.takewhile(is_short, fields[:_CUT_FIELDS]))


class JobsHere:
    """A pattern is that of the job, also where the job is dead. None matches every tuple."""

    def __init__(
        self,
        hosts: Hosts,
        local: LocalSpace,
        leases: Leases,
        outbox: Outbox,
        outcomes: Outcomes,
        offline: OfflineAcks,
        accounting: Accounting,
        clock: Clock,
    ) -> None:
        self._hosts = hosts
        self._local = local
        self._work = local.work
        self._leases = leases
        self._outbox = outbox
        self._outcomes = outcomes
        self._offline = offline
        self._accounting = accounting
        self._clock = clock

    def survey(self, pattern: Pattern | None, report: Report) -> Steps:
        def add(state: str, entry: Entry, **more: Any) -> None:
            self._work.spend(report.add(state, entry, self._clock.now(), **more))

        def waiting(entry: Entry) -> Steps:
            if not is_dead(entry.fields):
                add("waiting", entry)
            yield from ()

        def dead(entry: Entry) -> Steps:
            if (yield from self._is_dead_match(pattern, entry)):
                add("dead", entry)

        for lease in list(self._leases.by_token.values()):
            if (yield from self._matches(pattern, lease.entry)):
                seconds = lease.seconds(self._clock.now())
                state = "dead" if is_dead(lease.entry.fields) else "running"
                add(state, lease.entry, holder=lease.holder.name, seconds=seconds)
        yield from self._visible(pattern, waiting)
        for state, entries in (("waiting", self._local.held), ("delayed", self._local.delayed)):
            for entry in list(entries):
                if (yield from self._matches(pattern, entry)):
                    add("dead" if is_dead(entry.fields) else state, entry)
        for transfer in self._outgoing():
            if (yield from self._matches(pattern, transfer.entry)):
                state = "dead" if is_dead(transfer.entry.fields) else "outbox"
                to = self._hosts.name_of(transfer.address) if transfer.has_host else None
                add(state, transfer.entry, to=to, group=transfer.group)
        for token in self._offline.tokens():
            if (yield from self._matches(pattern, entry := as_tuple(token))):
                add("outbox", entry, to=self._hosts.name_of(home_of(token)))
        yield from self._visible(_DEAD, dead)

    def retry(self, pattern: Pattern | None, report: Report) -> Steps:
        def retry(entry: Entry) -> Steps:
            if not (yield from self._is_dead_match(pattern, entry)):
                return
            check = partial(check_tuple, entry.fields[1], False)
            is_long = type(entry.weight) is LongWeight
            job = (yield from self._work.drive(in_slices(check))) if is_long else check()
            if entry.fields and not entry.leased:
                self._outcomes.retry(entry, job.fields, job.weight)
                report.counts["count"] += 1
                self._work.spend(2 * SEND_STEPS + (entry.weight >> 6))

        yield from self._visible(_DEAD, retry)

    def cancel(self, pattern: Pattern, report: Report) -> Steps:
        """It ends when no match is crossing to another host, so that asking that host next finds it."""
        crossing: list[Transfer] = []
        for transfer in self._outgoing():
            if (yield from self._matches(pattern, transfer.entry)) and not is_dead(transfer.entry.fields):
                crossing += self._withdraw(transfer, report)
        for token in self._offline.tokens():
            if (yield from self._matches(pattern, as_tuple(token))):
                report.counts["count"] += self._offline.withdraw(token)
                self._work.spend(SEND_STEPS)
        ended = Task(iter(()))
        drop = Drop(
            self._local, self._accounting, pattern, lambda drop: self._work.end(ended), self._outcomes.cancel
        )
        drop.start()
        yield ended
        report.counts["count"] += drop.count
        deadline = self._clock.now() + self._hosts.streams.patience(limits.ROUND_TRIP_SECONDS)
        while self._clock.now() < deadline and any(self._hosts.is_up(it.host or "") for it in crossing):
            pause = Task(iter(()))
            self._clock.call_later(_CROSSING_SECONDS, partial(self._work.end, pause))
            yield pause
            crossing = [left for transfer in crossing for left in self._withdraw(transfer, report)]
        report.counts["unsure"] = len(crossing)

    def _withdraw(self, transfer: Transfer, report: Report) -> list[Transfer]:
        """Returns it if it was sent, and is not known to have arrived."""
        if (fields := transfer.entry.fields) and not transfer.sent:
            self._outbox.withdraw(transfer, NotFound("the job was cancelled"), reclaimed=True)
            self._outcomes.note_cancelled(fields, transfer.entry.traits)
            self._work.spend(SEND_STEPS)
            report.counts["count"] += 1
        return [transfer] if transfer.entry.fields else []

    def _outgoing(self) -> Iterable[Transfer]:
        return (transfer for transfer in self._outbox.bound_for(None) if transfer.kind == OUT)

    def _visible(self, pattern: Pattern | None, visit: Callable[[Entry], Steps]) -> Steps:
        """It ends at the youngest tuple when it began, however fast others come."""
        search, newest = self._local.index.tuples.search, self._accounting.last_id
        cursor: int | None = START
        while cursor is not None and cursor < newest:
            found, cursor = search(pattern, cursor, limits.BATCH_TUPLES, self._clock.now())
            for entry in found:
                if entry.fields and entry.order <= newest:
                    yield from visit(entry)
            if self._work.spend(RECORD_STEPS):
                yield None

    def _is_dead_match(self, pattern: Pattern | None, entry: Entry) -> Generator[Task | None, None, bool]:
        """A lookup's copy of a dead form is no job: reviving it too would give the job two results."""
        return (yield from self._matches(pattern, entry)) and is_dead(entry.fields) and not entry.traits.copy

    def _matches(self, pattern: Pattern | None, entry: Entry) -> Generator[Task | None, None, bool]:
        """False too if the tuple has gone meanwhile."""
        if self._work.spend(TRY_STEPS):
            yield None
        fields, weight = entry.fields, entry.weight
        if pattern is None or not fields:
            return bool(fields)
        fields = fields[1] if is_dead(fields) else fields
        if takes_long(pattern, weight):
            matched = yield from self._work.drive(in_slices(partial(pattern.matches, fields)))
            return matched and bool(entry.fields)
        return self._work.matches(pattern, fields, weight)
