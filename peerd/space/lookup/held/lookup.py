"""One copying lookup that this host holds for another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from peerd import limits
from peerd.data import cbor
from peerd.data.names import group_holds
from peerd.data.patterns import Pattern, pattern_bytes
from peerd.errors import Full, StorageError
from peerd.ports import Clock, HostId, Timer
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.entry import Traits
from peerd.space.hosts import RESULTS, Hosts
from peerd.space.large.sender import LargeSender
from peerd.space.local.space import LocalSpace
from peerd.space.lookup.held import bounds
from peerd.space.lookup.held.keeper import Keeper
from peerd.space.lookup.held.kept import Kept, KeptResults, SeriesId, Usage
from peerd.space.lookup.held.sending import Sending
from peerd.space.lookup.memory import HELD_BYTES
from peerd.space.lookup.table import StoredTable
from peerd.space.messages import Result
from peerd.work import SEND_STEPS, Steps, Task

# The kinds of its records: the lookup itself, and the asker's marks as this host last heard them.
HELD, DELIVERED = "held", "held.delivered"


@dataclass
class Parts:
    """What all held lookups share."""

    hosts: Hosts
    local: LocalSpace
    large: LargeSender
    accounting: Accounting
    clock: Clock
    usage: Usage
    on_closed: Callable[[HeldLookup], None]
    # The hosts in reach that speak protocol 2. Each gets a new number, its visit, whenever it comes up.
    visits: dict[HostId, int] = field(default_factory=dict)


def name_of(asker: HostId, key: int) -> str:
    return f"{asker}/{key}"


class HeldLookup:
    """`parent` is the host that passed it here. Results go back that way while the asker is out of reach."""

    def __init__(
        self, parts: Parts, asker: HostId, key: int, group: str, pattern: Pattern, parent: HostId
    ) -> None:
        self._parts = parts
        self._work = parts.local.work
        self.asker = asker
        self.key = key
        self.name = name = name_of(asker, key)
        self.group = group
        self.pattern = pattern
        self.parent = parent
        self.until = 0.0
        self.lasts = False  # its lifetime is not over
        self.closed = False
        # These four are for `held.passing`.
        self.passed_on = False  # this host may be the parent of others, which will bring their results here
        self.may_pass = False  # `passed_on` has been synced
        self.passing = False  # this host offers it to each member that comes
        self.leader: tuple[HostId, int] | None = None  # or this one does, during this visit
        self.refusal: str | None = None  # why it did not take the last results that it was to carry
        self._timer: Timer | None = None
        self._task: Task | None = None
        self._sending: Sending | None = None
        accounting = parts.accounting
        self.delivered = StoredTable(accounting, DELIVERED, name, bounds.LOOKUP_MARKS)
        self.results = KeptResults(name, parts.usage, accounting, parts.clock, self._work)
        self.keeper = Keeper(
            name, parts.hosts.me, pattern, self.results, parts.local, accounting, parts.clock, self.wake
        )
        self.results.on_added, self.results.on_removed = self._added, self._removed
        accounting.budget.lookups.charge(HELD_BYTES + pattern_bytes(pattern))

    def describe(self, now: float) -> dict[str, Any]:
        return {
            "lookup": f"{self.key:x}",
            "group": self.group,
            "pattern": self.pattern.wire,
            "where": self.pattern.where,
            "copy": True,
            "seconds": max(self.until - now, 0.0),
            "asker": self.asker,
            "results": self.results.usage.count,
        }

    # Its life

    def save(self) -> None:
        accounting, pattern = self._parts.accounting, messages.write_pattern(self.pattern)
        stored = [self.group, pattern, self.parent, accounting.to_stored(self.until), self.passed_on]
        accounting.store.set_record(HELD, self.name, cbor.encode(stored))

    @classmethod
    def stored(cls, parts: Parts, name: str, value: bytes) -> HeldLookup:
        asker, key = name.split("/")
        group, pattern, parent, until, passed_on = cbor.decode_trusted(value)
        held = cls(parts, asker, int(key), group, messages.read_pattern(pattern), parent)
        held.until = parts.accounting.from_stored(until)
        held.passed_on = held.may_pass = passed_on
        return held

    def update(self) -> None:
        """Call it when `until` or this host's group has changed."""
        if self.closed:
            return
        clock, left = self._parts.clock, self.until - self._parts.clock.now()
        if self._timer is not None:
            self._timer.cancel()
        self.lasts = left > 0
        if self.lasts:
            self._timer = clock.call_later(left, self.update)
        else:
            self._timer = clock.call_later(left + bounds.LOOKUP_LATE_SECONDS, self.close)
        self.keeper.set_following(self.lasts and group_holds(self.group, self._parts.hosts.streams.me.group))
        self.wake()

    def close(self) -> None:
        """Its other records can follow later: a start deletes those that have no lookup."""
        if self.closed:
            return
        self.closed = True
        if self._timer is not None:
            self._timer.cancel()
        self._set_sending(None)
        self.keeper.close()
        self._parts.accounting.store.set_record(HELD, self.name, None)
        self._parts.on_closed(self)
        self._work.start(self._free())

    def _free(self) -> Steps:
        yield from self.results.clear()
        yield from self.delivered.clear(self._work)
        yield from self.keeper.tracked.clear(self._work)
        self._parts.accounting.budget.lookups.release(HELD_BYTES + pattern_bytes(self.pattern))
        # In a cycle, thousands of closed lookups would wait for one long garbage collection.
        self.results.on_added = self.results.on_removed = lambda kept: None

    def _added(self, kept: Kept) -> None:
        self.keeper.added(kept)
        if kept.series.host != self._parts.hosts.me or kept.number <= self.keeper.sendable:
            self.wake()

    def _removed(self, kept: Kept) -> None:
        self.keeper.removed(kept)
        if not self.results.series:
            self.refusal = None
            if not self.lasts:
                self.wake()

    # Sending

    def wake(self) -> None:
        if self._task is None and not self.closed:
            self._task = self._work.start_later(self._turn())

    def _turn(self) -> Steps:
        self._task = None
        self._work.spend(SEND_STEPS)
        if not (self.lasts or self.passed_on or self.results.series):
            self.close()
        elif not self.closed:
            if self.asker not in self._parts.visits:
                self.keeper.search()
            elif self.keeper.missed is not None:
                self.report()
            self._send()
        yield from ()

    def report(self) -> None:
        """Tells the asker, which is in reach, that this host holds the lookup. It may answer `stop`."""
        missed = self.keeper.take_missed()
        self._parts.hosts.send(self.asker, messages.HOLDING(self.key, missed and ["full", missed]))

    def _set_sending(self, sending: Sending | None) -> None:
        if self._sending is not None:
            self._parts.large.take_back(self._sending.host, (HELD, self.name))
        self._sending = sending

    def _send(self) -> None:
        parts, hosts = self._parts, self._parts.hosts
        host = self.asker if self.asker in parts.visits else self.parent
        visit = parts.visits.get(host)
        if self._sending is None or self._sending.visit != visit:
            self._set_sending(Sending(host, visit, self.results) if visit and self.results.series else None)
        sending = self._sending
        if sending is None or sending.awaited is not None or sending.refused:
            return
        most = min(hosts.soon_bytes(host), limits.BATCH_BYTES)
        self._work.spend(SEND_STEPS * len(self.results.series) >> 3)
        if (found := sending.next_batch(hosts.me, self.keeper.sendable, most)) is None:
            return
        id, batch = found
        request, now = parts.accounting.new_id(), parts.clock.now()
        sending.awaited = (request, id, batch[-1].number if batch else 0)
        message = messages.RESULTS(request, self.asker, self.key, *id, [kept.wire(now) for kept in batch])
        # A batch with a large tuple has no other.
        weight = batch[0].entry.weight if len(batch) == 1 else 0
        parts.large.answer(host, (HELD, self.name), message, [6, 0, 1, 1], weight, RESULTS)
        self._work.spend(SEND_STEPS * len(batch))

    def answered(self, host: HostId, request: int, mark: int, delivered: int, refused: bool) -> None:
        sending = self._sending
        if sending is None or sending.host != host or not sending.awaited or sending.awaited[0] != request:
            return
        _, id, last = sending.awaited
        sending.refused = refused
        if refused and host == self.asker:
            # It had no room to decode them, and there is nobody else to take them to.
            self._parts.clock.call_later(limits.TRANSFER_RETRY_MOST_SECONDS, partial(self._retry, sending))
        sending.note_mark(id, mark if refused else max(mark, last))
        if id.host != self._parts.hosts.me and delivered > self.delivered.get(str(id)):
            self.delivered.set(str(id), delivered)
        # The next batch waits for `_settle`. No request is zero, so a second answer changes nothing.
        sending.awaited = (0, id, last)
        self._work.start(self._settle(sending, id, delivered))

    def _retry(self, sending: Sending) -> None:
        sending.refused = False
        self.wake()

    def _settle(self, sending: Sending, id: SeriesId, delivered: int) -> Steps:
        by_parent = id.host == self._parts.hosts.me and sending.host != self.asker
        yield from self.results.remove_up_to(id, delivered, self.keeper.track if by_parent else None)
        sending.awaited = None
        self.wake()

    # Carrying

    def carry(self, id: SeriesId, results: list[Result]) -> tuple[int, list[str] | None]:
        """Keeps another host's results. Returns this host's mark, and why it stopped there, if it did."""
        mark, now = max(self.delivered.get(str(id)), self.results.newest(id)), self._parts.clock.now()
        for result in results:
            if result.number <= mark:
                continue
            keep = "disk" if result.on_disk or result.fields is None else "memory"
            traits = Traits(keep, None if result.ttl is None else now + result.ttl)
            self._work.spend(SEND_STEPS)
            try:
                self.results.add(id, result.number, result.order, result.fields, result.weight, traits)
            except (Full, StorageError) as error:
                self.refusal = error.message
                return mark, [error.code, error.message]
            mark = result.number
        return mark, None
