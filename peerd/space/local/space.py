"""This host's own space: Linda's out, in and rd, with expiry, delays, holds, and clients' own tuples."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial

from peerd.data.values import Value
from peerd.data.weights import Weight
from peerd.ports import Clock, Timer
from peerd.space.accounting import Accounting
from peerd.space.entry import PLAIN, Entry, Fields, Traits
from peerd.space.local.index import START, TupleIndex
from peerd.space.local.priorities import ByPriority, Ranked
from peerd.space.local.readable import ByAge, Readable
from peerd.space.local.waiters import Waiter, Waiters
from peerd.work import SEND_STEPS, Steps, Work, emptying, takes_long

__all__ = ["LocalSpace", "Waiter"]

_ON_DISK, _IN_MEMORY = PLAIN["disk"], PLAIN["memory"]


class LocalSpace:
    def __init__(self, accounting: Accounting, clock: Clock) -> None:
        self._accounting = accounting
        self._clock = clock
        accounting.enter_table = self._enter_table
        self.work = Work(clock)
        new_index = partial(TupleIndex, self.work.spend, clock.now, self.work.verdict)
        self._plain, self._ranked, self.replicas = new_index(), Ranked(new_index()), new_index()
        self._replica_count = 0
        self.index = Readable(ByAge(self._plain, self._ranked.by_age), self.replicas)
        waiters = self._waiters = Waiters(self._plain, self.work, accounting, clock, self.hold, self.remove)
        self.find_now, self.hurry, self.drop = waiters.find_now, waiters.hurry, waiters.drop
        self.follow, self.unfollow = waiters.follow, waiters.unfollow
        # The tuples of each client that has `keep="connection"` ones.
        self._owned: dict[int, dict[Entry, None]] = {}
        self._holds: dict[Hashable, tuple[Entry, Timer]] = {}
        # The tuples that are hidden, but not by a lease: for a moment, under a key; and until they are due.
        self.held: dict[Entry, Hashable] = {}
        self.delayed: dict[Entry, Timer] = {}
        self.count = 0
        self.on_leased_removal: Callable[[Entry], None] = lambda entry: None

    @property
    def waiters(self) -> int:
        return len(self._waiters)

    def put(self, fields: Fields, weight: Weight, traits: Traits, order: int | None = None) -> Entry:
        entry = self._accounting.create(fields, weight, traits, order)
        self.enter(entry)
        return entry

    def enter(self, entry: Entry) -> None:
        """Brings an entry that `Accounting` has made into the space."""
        # After a restore from a backup, a tuple can come back beside itself. The index needs distinct ages.
        if entry.order != entry.row and self.index.tuples.get(len(entry.fields), entry.order) is not None:
            entry.order = entry.row
        self.count += 1
        traits = entry.traits
        if (traits is _ON_DISK or traits is _IN_MEMORY) and not entry.leased:
            self._plain.add(entry)
            self._waiters.offer(entry)
            return
        if traits.job is not None and not entry.leased and (delay := traits.job.delay(self._clock.now())):
            entry.leased = True
            self.delayed[entry] = self._clock.call_later(delay, partial(self._end_delay, entry))
        if traits.priority:
            self._ranked.add(entry)
            if self._ranked.count == 1:
                self._choose_indexes()
        else:
            self._plain.add(entry)
        if traits.owner is not None:
            if traits.owner not in self._owned:
                self.remove(entry)
                return
            self._owned[traits.owner][entry] = None
        if traits.expires is not None:
            entry.timer = self._clock.call_later(
                traits.expires - self._clock.now(), partial(self._expire, entry)
            )
        if not entry.leased:
            self.show(entry)

    def _enter_table(self, entries: list[Entry], columns: list[list[Value]]) -> None:
        """As `enter` for each plain tuple of a `Table`. It is for start-up, when nobody waits yet."""
        self.count += len(entries)
        self._plain.add_table(entries, columns)

    def _choose_indexes(self) -> None:
        waiters, plain, ranked = self._waiters, self._plain, self._ranked
        readable = ByAge(plain, self.replicas) if self._replica_count else plain
        waiters.takeable = ByPriority(ranked, plain) if ranked.count else plain
        waiters.readable = ByPriority(ranked, readable) if ranked.count else readable

    def _end_delay(self, entry: Entry) -> None:
        del self.delayed[entry]
        self.unhide(entry)
        self.show(entry)

    def unhide(self, entry: Entry) -> None:
        (self._ranked if entry.traits.priority else self._plain).unhide(entry)

    def is_leased(self, entry: Entry) -> bool:
        return entry.leased and entry not in self.held and entry not in self.delayed

    def show(self, entry: Entry) -> None:
        """Offers a tuple that has just become visible to whoever waits for it."""
        traits = entry.traits
        if (traits.expires is not None and traits.expires <= self._clock.now()) or (
            traits.owner is not None and traits.owner not in self._owned
        ):
            self.remove(entry)
        else:
            self._waiters.offer(entry)

    def remove(self, entry: Entry) -> None:
        if entry.leased:
            if entry in self.held:
                self.unhold(self.held[entry])
            elif entry in self.delayed:
                self.delayed.pop(entry).cancel()
            else:
                self.on_leased_removal(entry)
        fields = entry.fields
        if entry.traits.job is None or not entry.traits.priority:
            self._plain.remove(entry)
        else:
            self._ranked.remove(entry)
            if not self._ranked.count:
                self._choose_indexes()
        self.count -= 1
        self._accounting.destroy(entry)
        if entry.timer is not None:
            entry.timer.cancel()
        if self._owned and entry.traits.owner in self._owned:
            del self._owned[entry.traits.owner][entry]
        if entry.followers:
            self._waiters.report_gone(entry, fields)

    def enter_replica(self, entry: Entry) -> None:
        """Shows a shared tuple to readers. The caller sees to its expiry and its share of the quotas."""
        self.replicas.add(entry)
        self._replica_count += 1
        if self._replica_count == 1:
            self._choose_indexes()
        self.count += 1
        if entry.traits.ttl(self._clock.now()) != 0:
            self._waiters.offer(entry)

    def remove_replica(self, entry: Entry) -> None:
        fields = entry.fields
        self.replicas.remove(entry)
        self._replica_count -= 1
        if not self._replica_count:
            self._choose_indexes()
        self.count -= 1
        if entry.followers:
            self._waiters.report_gone(entry, fields)

    def hold(self, hold_key: Hashable, entry: Entry, seconds: float) -> None:
        """Hides a tuple from all but the waiter with this key, for a moment."""
        if hold_key in self._holds:
            self._clock.call_soon(partial(self._show_if_free, self.unhold(hold_key)))
        entry.leased = True
        self._holds[hold_key] = (entry, self._clock.call_later(seconds, partial(self.let_go, hold_key)))
        self.held[entry] = hold_key

    def let_go(self, hold_key: Hashable) -> None:
        if hold_key in self._holds:
            self.show(self.unhold(hold_key))

    def unhold(self, hold_key: Hashable) -> Entry:
        entry, timer = self._holds.pop(hold_key)
        del self.held[entry]
        timer.cancel()
        self.unhide(entry)
        return entry

    def _show_if_free(self, entry: Entry) -> None:
        if entry.fields and not entry.leased:
            self.show(entry)

    def _expire(self, entry: Entry) -> None:
        # The holder of a lease may still acknowledge it; the tuple expires when it is shown again.
        # One that is on offer expires when those who were waiting have seen it.
        if (not entry.leased and entry not in self._waiters.offers) or entry in self.delayed:
            self.remove(entry)

    def add_owner(self, owner: int) -> None:
        self._owned[owner] = {}

    def remove_owner(self, owner: int) -> None:
        self.work.start(self._remove_all(self._owned.pop(owner)))

    def _remove_all(self, entries: dict[Entry, None]) -> Steps:
        for entry in emptying(entries):
            if entry in self._waiters.offers:
                yield self._waiters.offers[entry].task
            if entry.fields:
                self.remove(entry)
            if self.work.spend(SEND_STEPS + (entry.weight >> 6)):
                yield None

    def seek(self, waiter: Waiter, after: int | None = START) -> None:
        """Searches on from `after`, and then waits. It may call back at once."""
        if waiter.hold_key in self._holds:
            entry = self.unhold(waiter.hold_key)
            if (
                not waiter.only_holds
                and entry.traits.ttl(self._clock.now()) != 0
                # It was held because it matched, and a long comparison could not be repeated at once.
                and (takes_long(waiter.pattern, entry.weight) or waiter.pattern.matches(entry.fields))
            ):
                waiter.found(entry)
                return
            self.show(entry)
        if after == START:
            match, after = self.find_now(waiter.pattern, waiter.takes)
            if match is not None:
                waiter.found(match)
                return
        self._waiters.add(waiter, after)
