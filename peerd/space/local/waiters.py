"""Who waits for which tuples, and who gets each.

Two things can take long, and so run in slices. A waiter's search goes through the tuples that were there
when it came. A tuple's offer goes through those who were waiting when it appeared: lookups, then readers,
then takers, oldest first.

Each gives way to the earlier ones that it could disturb, so the outcome is as if each had run at once:

- an offer waits for earlier offers to the same lines, and for the search of a waiter that it matches;
- a taker that has found a tuple waits for that tuple's offer, and for earlier searches that match it.

Nothing waits for anything later than itself, so there is no deadlock. Unrelated tuples and waiters pass.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from peerd import limits
from peerd.data.patterns import Pattern
from peerd.ports import Clock
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry, Fields, Follower
from peerd.space.local.index import START
from peerd.space.local.pattern_index import Line, PatternIndex, Place, oldest_first
from peerd.space.local.priorities import LOWER, ByPriority, rank_of
from peerd.space.local.readable import Searchable
from peerd.work import (
    RECORD_STEPS,
    SEND_STEPS,
    TRY_STEPS,
    WORK_ROUND_STEPS,
    Steps,
    Task,
    Work,
    emptying,
    takes_long,
)

# What an unfinished search or offer costs.
WAITING_TASK_BYTES = 1280


class Waiter:
    """One search for one tuple. Exactly one of `found` and `missed` runs, unless it is dropped first."""

    __slots__ = (
        "found",
        "hold_key",
        "hold_seconds",
        "missed",
        "once",
        "only_holds",
        "pattern",
        "search",
        "takes",
    )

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
        self.hold_seconds = limits.GROUP_HOLD_SECONDS
        self.search: Task | None = None  # until it has seen the stored tuples


class Offer(NamedTuple):
    task: Task
    age: int


class Waiters:
    def __init__(
        self,
        index: Searchable,
        work: Work,
        accounting: Accounting,
        clock: Clock,
        hold: Callable[[Hashable, Entry, float], None],
        remove: Callable[[Entry], None],
    ) -> None:
        # The space sets these to the cheapest that cover what it has.
        self.takeable: Searchable | ByPriority = index
        self.readable: Searchable | ByPriority = index
        self._work = work
        self._accounting = accounting
        self._clock = clock
        self._hold = hold
        self._remove = remove
        # Waiters, lookups and offers are numbered together, in the order that they came.
        self._ages = itertools.count()
        self._followers: PatternIndex[Follower] = PatternIndex()
        self._readers: PatternIndex[Waiter] = PatternIndex()
        self._takers: PatternIndex[Waiter] = PatternIndex()
        # Those of the readers and takers that are still searching.
        self._searching: PatternIndex[Waiter] = PatternIndex()
        # Only the unfinished ones.
        self.offers: dict[Entry, Offer] = {}

    def __len__(self) -> int:
        return len(self._readers) + len(self._takers)

    def follow(self, follower: Follower, pattern: Pattern) -> None:
        self._followers.add(follower, pattern, next(self._ages))

    def unfollow(self, follower: Follower) -> None:
        self._followers.discard(follower)

    # Searches

    def find_now(self, pattern: Pattern, takes: bool) -> tuple[Entry | None, int | None]:
        """The first slice of a search, in which most end.

        Returns a match that the caller may have, or else where to go on from: None if there is no match.
        """
        if self._work.spent >= WORK_ROUND_STEPS:
            return None, START
        index = self.takeable if takes else self.readable
        found, cursor = index.search(pattern, START, 1, self._clock.now())
        if not found:
            return None, cursor
        entry = found[0]
        if takes and (
            entry in self.offers or (self._searching.places and self._searching.lines(entry.fields))
        ):
            return None, rank_of(entry) - 1
        return entry, None

    def add(self, waiter: Waiter, cursor: int | None) -> None:
        """Searches on from where `find_now` stopped, and then waits. It may call back at once."""
        if cursor is None and waiter.once:
            waiter.missed()
            return
        age = next(self._ages)
        (self._takers if waiter.takes else self._readers).add(waiter, waiter.pattern, age)
        if cursor is not None:
            place = self._searching.add(waiter, waiter.pattern, age)
            newest = self._accounting.last_id
            search = self._work.start(self._search(waiter, place, cursor, newest, waiter.once))
            if search is not None:
                waiter.search = search
                search.charge(self._accounting.budget.waiters, WAITING_TASK_BYTES)

    def _search(self, waiter: Waiter, place: Place[Waiter], after: int, newest: int, once: bool) -> Steps:
        cursor: int | None = after
        while cursor is not None:
            index = self.takeable if waiter.takes else self.readable
            if newest <= cursor < LOWER:
                if type(index) is not ByPriority:
                    break
                cursor = LOWER
            found, cursor = index.search(waiter.pattern, cursor, 1, self._clock.now())
            for entry in found:
                if waiter.takes:
                    yield from self._give_way(place, entry)
                # One that appeared after the waiter came reaches it by its offer.
                if not waiter.takes or (self._is_visible(entry) and entry not in self.offers):
                    self._give(waiter, entry)
                    return
            if self._work.spend(RECORD_STEPS):
                yield None
        self._searching.discard(waiter)
        waiter.search = None
        if once:
            self._miss(waiter)

    def _give_way(self, taker: Place[Waiter], entry: Entry) -> Steps:
        """Waits for whatever came before the taker and may want this tuple."""
        offer = self.offers.get(entry)
        if offer is not None:
            if offer.age > taker.age:
                return
            yield offer.task
        for line in self._searching.lines(entry.fields):
            # Youngest first, so that the end of a search wakes one taker and not all of them.
            if line is taker.line:
                place = taker.older
            else:
                place = line.youngest if line.oldest is not None and line.oldest.age < taker.age else None
            while place is not None and self._is_visible(entry):
                if takes_long(place.pattern, entry.weight) and place.age < taker.age:
                    yield from self._decide(place, entry)
                other = place.item if place.age < taker.age else None
                if other is not None and self._work.matches(place.pattern, entry.fields, entry.weight):
                    yield other.search
                elif self._work.spend(RECORD_STEPS):
                    yield None
                place = place.older

    def _decide(self, place: Place[Any], entry: Entry) -> Steps:
        if place.item is not None and entry.fields:
            yield from self._work.decide(place.pattern, entry.fields, entry.weight)

    def _is_visible(self, entry: Entry) -> bool:
        return bool(entry.fields) and not entry.leased and not self._has_expired(entry)

    def _has_expired(self, entry: Entry) -> bool:
        return entry.traits.expires is not None and entry.traits.expires <= self._clock.now()

    def _give(self, waiter: Waiter, entry: Entry) -> None:
        self.drop(waiter)
        self._work.spend(SEND_STEPS + (entry.weight >> 6))
        if waiter.takes and waiter.only_holds:
            self._hold(waiter.hold_key, entry, waiter.hold_seconds)
        waiter.found(entry)

    def _miss(self, waiter: Waiter) -> None:
        self.drop(waiter)
        self._work.spend(SEND_STEPS)
        waiter.missed()

    def hurry(self, waiter: Waiter) -> None:
        """Lets a waiter finish with the tuples that are here now, and wait no longer."""
        place = (self._takers if waiter.takes else self._readers).places.get(waiter)
        if place is not None and not waiter.once:
            waiter.once = True
            self._work.start(self._give_up(place), (waiter.search, place.line.latest))

    def _give_up(self, place: Place[Waiter]) -> Steps:
        if place.item is not None:
            self._miss(place.item)
        yield from ()

    def drop(self, waiter: Waiter) -> None:
        (self._takers if waiter.takes else self._readers).discard(waiter)
        if self._searching.places:
            self._searching.discard(waiter)
            self._work.end(waiter.search)
            waiter.search = None

    # Offers

    def offer(self, entry: Entry) -> None:
        if not (self._takers.places or self._readers.places or self._followers.places):
            return
        fields = entry.fields
        followers = self._followers.lines(fields) if self._followers.places and not entry.traits.copy else []
        readers = self._readers.lines(fields) if self._readers.places else []
        takers = self._takers.lines(fields) if self._takers.places and entry.traits.shared is None else []
        lines: list[Line[Any]] = [*followers, *readers, *takers]
        if not lines:
            return
        # Nearly always one waiter is concerned, or one line of takers, and the first wants the tuple.
        line, work = lines[0], self._work
        alone = len(lines) == 1 and not followers and (takers or line.length == 1)
        if alone and (line.latest is None or line.latest.steps is None) and work.spent < WORK_ROUND_STEPS:
            waiter: Waiter = line.oldest.item  # type: ignore[union-attr, assignment]
            # A guard may be slow, so it is not tried twice.
            is_quick = not takes_long(waiter.pattern, entry.weight)
            if waiter.search is None and is_quick and (line.length == 1 or waiter.pattern.where is None):
                if work.matches(waiter.pattern, fields, entry.weight):
                    self._give(waiter, entry)
                    return
                if line.length == 1:
                    work.spend(TRY_STEPS)
                    return
        age = next(self._ages)
        task = self._in_turn(self._offer(entry, age, followers, readers, takers), lines)
        if task is not None:
            self.offers[entry] = Offer(task, age)

    def _offer(
        self,
        entry: Entry,
        age: int,
        followers: list[Line[Follower]],
        readers: list[Line[Waiter]],
        takers: list[Line[Waiter]],
    ) -> Steps:
        work, weight = self._work, entry.weight
        for following in oldest_first(followers, age) if followers else ():
            if takes_long(following.pattern, weight):
                yield from self._decide(following, entry)
            if following.item is not None and work.matches(following.pattern, entry.fields, weight):
                following.item.appeared(entry)
            if work.spend(TRY_STEPS):
                yield None
        taker = None
        for lines in (readers, takers):
            for place in oldest_first(lines, age) if lines else ():
                if takes_long(place.pattern, weight):
                    yield from self._decide(place, entry)
                waiter = place.item
                if not entry.fields:
                    break
                if waiter is not None and work.matches(place.pattern, entry.fields, weight):
                    if waiter.search is not None:
                        yield waiter.search
                    if place.item is not None and entry.fields:
                        if waiter.takes:
                            taker = waiter
                            break
                        self._give(waiter, entry)
                if work.spend(TRY_STEPS):
                    yield None
        # It has waited if it is there, and so may have expired or been hidden meanwhile.
        if entry in self.offers and self.offers[entry].age == age:
            del self.offers[entry]
            if entry.fields and not entry.leased and entry.traits.shared is None and self._has_expired(entry):
                self._remove(entry)
        if taker is not None and entry.fields and not entry.leased:
            self._give(taker, entry)

    def report_gone(self, entry: Entry, fields: Fields) -> None:
        """Tells the lookups that reported a tuple, after what they have yet to hear of."""
        followers, entry.followers = entry.followers or {}, None
        self._in_turn(self._report_gone(entry, followers), self._followers.lines(fields))

    def _report_gone(self, entry: Entry, followers: dict[Follower, None]) -> Steps:
        for follower in emptying(followers):
            follower.gone(entry)
            if self._work.spend(TRY_STEPS):
                yield None

    def _in_turn(self, steps: Steps, lines: list[Line[Any]]) -> Task | None:
        """Starts work on some lines, after the earlier work on any of them."""
        self._work.spent += TRY_STEPS * len(lines)
        task = self._work.start(steps, [line.latest for line in lines if line.latest is not None])
        if task is not None:
            for line in lines:
                line.latest = task
            task.charge(self._accounting.budget.tuples, WAITING_TASK_BYTES + 16 * len(lines))
        return task
