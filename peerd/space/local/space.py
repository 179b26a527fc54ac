"""This host's own space: Linda's out, in and rd, with expiry and waiters.

A new tuple is shown to lookups and waiting readers, and then goes to the longest-waiting taker.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial

from peerd import limits
from peerd.data.patterns import Pattern
from peerd.ports import Clock, Timer
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry, Fields, Follower, Traits
from peerd.space.local.index import START, TupleIndex
from peerd.space.local.pattern_index import PatternIndex


class Waiter:
    """One search for one tuple. Exactly one of `found` and `missed` runs, unless it is dropped first."""

    __slots__ = ("cursor", "found", "hold_key", "missed", "once", "only_holds", "pattern", "takes")

    def __init__(
        self,
        pattern: Pattern,
        takes: bool,
        once: bool,
        found: Callable[[Entry], object],
        missed: Callable[[], object],
    ) -> None:
        self.pattern = pattern
        self.takes = takes  # if so, `found` must remove or lease the tuple
        self.once = once
        self.found = found
        self.missed = missed
        # An `in` on a group searches twice: first to learn that this host has a match (`only_holds`), then to
        # take it. Between the two the tuple is held under `hold_key`, so that no later taker gets it.
        self.hold_key: Hashable = None
        self.only_holds = False
        # How far a search in slices has come. None once it has seen every stored tuple.
        self.cursor: int | None = None

    def is_due(self, entry: Entry) -> bool:
        """False if the search has yet to come to this tuple, and may find an older one first."""
        return self.cursor is None or entry.order <= self.cursor


class LocalSpace:
    def __init__(self, accounting: Accounting, clock: Clock) -> None:
        self._accounting = accounting
        self._clock = clock
        self.index = TupleIndex()
        self.followers: PatternIndex[Follower] = PatternIndex()
        self._readers: PatternIndex[Waiter] = PatternIndex()
        self._takers: PatternIndex[Waiter] = PatternIndex()
        # The tuples of each client that has `keep="connection"` ones.
        self._owned: dict[int, dict[Entry, None]] = {}
        self._held: dict[Hashable, tuple[Entry, Timer]] = {}
        self._hold_keys: dict[Entry, Hashable] = {}
        self.count = 0
        self.on_leased_removal: Callable[[Entry], None] = lambda entry: None

    @property
    def waiters(self) -> int:
        return len(self._readers) + len(self._takers)

    def put(self, fields: Fields, weight: int, traits: Traits, order: int | None = None) -> Entry:
        entry = self._accounting.create(fields, weight, traits, order)
        self.enter(entry)
        return entry

    def enter(self, entry: Entry) -> None:
        """Brings an entry that `Accounting` has made into the space."""
        self.index.add(entry)
        self.count += 1
        traits = entry.traits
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

    def show(self, entry: Entry) -> None:
        """Offers a tuple that has just become visible to whoever waits for it."""
        fields, traits = entry.fields, entry.traits
        if traits.expires is not None and traits.expires <= self._clock.now():
            self.remove(entry)
            return
        if self.followers.places and not traits.copy:
            for follower in self.followers.matching(fields):
                follower.appeared(entry)
        if self._readers.places:
            for reader in self._readers.matching(fields):
                self.drop(reader)
                reader.found(entry)
        if self._takers.places:
            taker = self._takers.oldest(fields, lambda waiter: waiter.is_due(entry))
            if taker is not None:
                self.drop(taker)
                if taker.only_holds:
                    self.hold(taker.hold_key, entry, limits.GROUP_HOLD_SECONDS)
                taker.found(entry)

    def remove(self, entry: Entry) -> None:
        if entry.leased:
            if entry in self._hold_keys:
                self._unhold(self._hold_keys[entry])
            else:
                self.on_leased_removal(entry)
        self.index.remove(entry)
        self.count -= 1
        self._accounting.destroy(entry)
        if entry.timer is not None:
            entry.timer.cancel()
        if entry.traits.owner in self._owned:
            del self._owned[entry.traits.owner][entry]
        if entry.followers:
            for follower in entry.followers:
                follower.gone(entry)
            entry.followers = None

    def hold(self, hold_key: Hashable, entry: Entry, seconds: float) -> None:
        """Hides a tuple from all but the waiter with this key, for a moment."""
        if hold_key in self._held:
            self._clock.call_soon(partial(self._show_if_free, self._unhold(hold_key)))
        entry.leased = True
        self._held[hold_key] = (entry, self._clock.call_later(seconds, partial(self.let_go, hold_key)))
        self._hold_keys[entry] = hold_key

    def let_go(self, hold_key: Hashable) -> None:
        if hold_key in self._held:
            self.show(self._unhold(hold_key))

    def _unhold(self, hold_key: Hashable) -> Entry:
        entry, timer = self._held.pop(hold_key)
        del self._hold_keys[entry]
        timer.cancel()
        self.index.unhide(entry)
        return entry

    def _show_if_free(self, entry: Entry) -> None:
        if entry.fields and not entry.leased:
            self.show(entry)

    def _expire(self, entry: Entry) -> None:
        # The holder of a lease may still acknowledge it; the tuple expires when it is shown again.
        if not entry.leased:
            self.remove(entry)

    def add_owner(self, owner: int) -> None:
        self._owned[owner] = {}

    def remove_owner(self, owner: int) -> None:
        for entry in self._owned.pop(owner):
            self.remove(entry)

    def seek(self, waiter: Waiter, after: int | None = START) -> None:
        """Searches on from `after`, and then waits. It may call back at once."""
        if waiter.hold_key in self._held:
            entry = self._unhold(waiter.hold_key)
            if (
                not waiter.only_holds
                and entry.traits.ttl(self._clock.now()) != 0
                and waiter.pattern.matches(entry.fields)
            ):
                waiter.found(entry)
                return
            self.show(entry)
        if after == START:
            # Most searches end in their first slice, and need no place among the waiters.
            found, after = self.index.search(waiter.pattern, START, 1, self._clock.now())
            if found:
                waiter.found(found[0])
                return
        (self._takers if waiter.takes else self._readers).add(waiter, waiter.pattern)
        waiter.cursor = after
        if after is not None:
            self._clock.call_soon(partial(self._search, waiter))
        else:
            self._searched(waiter)

    def _search(self, waiter: Waiter) -> None:
        if waiter.cursor is None:
            return
        found, waiter.cursor = self.index.search(waiter.pattern, waiter.cursor, 1, self._clock.now())
        if found:
            self.drop(waiter)
            waiter.found(found[0])
        elif waiter.cursor is None:
            self._searched(waiter)
        else:
            self._clock.call_soon(partial(self._search, waiter))

    def _searched(self, waiter: Waiter) -> None:
        if waiter.once:
            self.drop(waiter)
            waiter.missed()

    def hurry(self, waiter: Waiter) -> None:
        """Lets a waiter finish with the stored tuples, and wait no longer."""
        waiter.once = True
        if waiter.cursor is None:
            self._searched(waiter)

    def drop(self, waiter: Waiter) -> None:
        waiter.cursor = None
        (self._takers if waiter.takes else self._readers).discard(waiter)
