"""Rule R1: keeps a result for each of this host's tuples that matches, until the asker has it.

While the asker is in reach, an ordinary `Answer` (`lookup.responder`) reports the tuples. Their results are
kept all the same, in case the asker has gone unnoticed, but only until it confirms the batch with `more`.

While there is no answer, the results stay and `held.sending` delivers them. They are *owed*, and the next
answer waits until the asker has them all. Otherwise the answer could say that a tuple has gone, the asker
would forget it, and its result would then be copied a second time.

A tuple may be kept twice, as when its lease is released. The asker's notes see to it that it is copied once.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable

from peerd.data import cbor
from peerd.data.patterns import Pattern
from peerd.data.weights import Weight
from peerd.errors import Full, PeerdError, StorageError
from peerd.ports import Clock, HostId, Timer
from peerd.space.accounting import Accounting
from peerd.space.entry import PLAIN, Entry, Fields, Traits
from peerd.space.local.index import START
from peerd.space.local.space import LocalSpace
from peerd.space.lookup.held.kept import Kept, KeptResults, SeriesId
from peerd.space.lookup.memory import TABLE_ITEM_BYTES
from peerd.space.lookup.responder import Answer
from peerd.space.lookup.table import StoredTable
from peerd.work import RECORD_STEPS, SEND_STEPS, Steps, Task, unfinished

_log = logging.getLogger(__name__)

# The kinds of its records: how far it has searched, and the tuples that it tracks.
SEARCHED, TRACKED = "held.searched", "held.tracked"

# Between tries of a search that lacks room. The stored end of the search also lags by this much, since a
# tuple from another host is stored a moment before it appears.
_PAUSE_SECONDS = 5.0
_SEARCH_SLICE_TUPLES = 32


class Keeper:
    """`wake` is called when there may be something to send."""

    def __init__(
        self,
        name: str,
        me: HostId,
        pattern: Pattern,
        results: KeptResults,
        local: LocalSpace,
        accounting: Accounting,
        clock: Clock,
        wake: Callable[[], None],
    ) -> None:
        self._name = name
        self._pattern = pattern
        self._results = results
        self._local = local
        self._work = local.work
        self._accounting = accounting
        self._clock = clock
        self._wake = wake
        self._series = SeriesId(me, accounting.store.first_id)
        self._following = False
        self._answer: Answer | None = None
        # Results up to this number are owed. The tuples of later ones are reported by the answer.
        self.sendable: float = math.inf
        self._count = self._owed = 0  # of this host's own results
        self._by_order: dict[int, Kept] = {}
        self._cursor: int | None = None  # later tuples may have been neither kept nor confirmed
        self._searched = START  # where a search begins after a restart
        self._search_task: Task | None = None
        self._retry: Timer | None = None
        self._checkpoint: Timer | None = None
        self._progressed = False  # since the checkpoint was set
        self.tracked = StoredTable(accounting, TRACKED, name)  # by order: 1 for a tuple on disk, or else 0
        self._unkept: PeerdError | None = None  # why a tuple that the answer reports has no result
        self.short: str | None = None  # why the search cannot go on
        self.missed: str | None = None  # why results may be missing, until the asker has heard it

    # Its life

    def restore(self, value: bytes) -> None:
        self._searched, self.missed = cbor.decode_trusted(value)

    def _save(self) -> None:
        self._accounting.store.set_record(SEARCHED, self._name, cbor.encode([self._searched, self.missed]))

    def set_following(self, following: bool) -> None:
        """It follows while this host is in the group and the lookup lasts."""
        if following and not self._following:
            self._local.follow(self, self._pattern)
            self._cursor = self._searched
            self._search_later()
        elif self._following and not following:
            self._local.unfollow(self)
            self._work.end(self._search_task)
            for timer in filter(None, (self._retry, self._checkpoint)):
                timer.cancel()
            self._cursor = self._retry = self._checkpoint = self.short = None
            # Leases may end meanwhile, so if it comes back it looks at every tuple.
            if self._searched != START:
                self._searched = START
                self._save()
        self._following = following

    def close(self) -> None:
        self.set_following(False)
        if self._answer is not None:
            self.detach(self._answer)
        self._accounting.store.set_record(SEARCHED, self._name, None)
        self._wake = lambda: None

    # The answer

    @property
    def owes(self) -> bool:
        return self._owed > 0

    def attach(self, answer: Answer) -> None:
        self._answer, answer.keeper = answer, self
        self._work.end(self._search_task)
        self.short = None
        self.take_over()

    def detach(self, answer: Answer) -> None:
        answer.keeper = None
        if self._answer is answer:
            answer.wake()
            self._answer = None
            self.take_over()
            if self._unkept is not None:
                self._miss(self._unkept)
            self.search()

    def take_over(self) -> None:
        """No answer will report the results that are here now."""
        self.sendable = math.inf if self._answer is None else self._accounting.new_id()
        self._owed = self._count
        self._wake()

    def confirm(self, orders: list[int], complete: bool) -> None:
        """The asker has these tuples, and if `complete`, all others."""
        for order in orders:
            if order in self._by_order:
                self._results.remove(self._by_order[order])
                self._work.spend(SEND_STEPS)
        if complete and self._cursor is not None:
            self._cursor = self._unkept = None
            self._note_progress()

    def added(self, kept: Kept) -> None:
        """Hears of each result that is kept, also those of other hosts."""
        if kept.series.host == self._series.host:
            self._count += 1
            self._owed += kept.number <= self.sendable
            if not kept.gone:
                self._by_order[kept.entry.order] = kept

    def removed(self, kept: Kept) -> None:
        if kept.series.host != self._series.host:
            return
        self._count -= 1
        if self._by_order.get(kept.entry.order) is kept:
            del self._by_order[kept.entry.order]
        if kept.number <= self.sendable:
            self._owed -= 1
            if not self._owed and self._answer is not None:
                self._answer.wake()

    # New tuples

    def appeared(self, entry: Entry) -> None:
        answer = self._answer
        if not self._following or not self._is_new(entry) or (answer and entry.order in answer.reported):
            return
        if self._keep(entry) is not None:
            self._fall_back(entry.order)

    def gone(self, entry: Entry) -> None:
        """A result outlasts its original."""

    def _is_new(self, entry: Entry) -> bool:
        """Shared tuples travel by themselves, and the asker gets their latest values when it returns."""
        if entry.traits.copy or entry.traits.shared is not None:
            return False
        return entry.order not in self._by_order

    def _keep(self, entry: Entry) -> PeerdError | None:
        """Returns why it could not, if a later try may do better."""
        keep = "disk" if entry.traits.keep == "disk" else "memory"
        traits = PLAIN[keep] if entry.traits.expires is None else Traits(keep, entry.traits.expires)
        self._work.spend(SEND_STEPS + (entry.weight >> 8))
        try:
            self._add(entry.order, entry.fields, entry.weight, traits)
        except (Full, StorageError) as error:
            self._lack_room(error)
            return error if self._answer or self._results.ever_fits(entry.weight) else None
        return None

    def _add(self, order: int, fields: Fields | None, weight: Weight, traits: Traits) -> None:
        self._results.add(self._series, self._accounting.new_id(), order, fields, weight, traits)
        if traits.keep == "disk":
            self._note_progress()

    def _lack_room(self, error: PeerdError) -> None:
        if self._answer is not None:
            self._unkept = error
        elif self.short is None:
            self._miss(error)

    def _miss(self, error: PeerdError) -> None:
        self._unkept = None
        if self.missed is None:
            _log.warning("results of another host's copying lookup may be missing: %s", error.message)
            self.missed = error.message
            self._save()
            self._wake()

    def take_missed(self) -> str | None:
        missed, self.missed = self.missed, None
        if missed is not None:
            self._save()
        return missed

    def _fall_back(self, order: int) -> None:
        """A search must come to this tuple again."""
        if self._following:
            self._cursor = order - 1 if self._cursor is None else min(self._cursor, order - 1)
            if self._cursor < self._searched:
                self._searched = self._cursor
                self._save()
            self._search_later()

    # Stored tuples

    def _search_later(self) -> None:
        def retry() -> None:
            self._retry = None
            self.search()

        if self._retry is None:
            self._retry = self._clock.call_later(_PAUSE_SECONDS, retry)

    def search(self) -> None:
        """Keeps results of the tuples that were here before, unless an answer is reporting those."""
        if self._cursor is not None and self._answer is None and not unfinished(self._search_task):
            self._search_task = self._work.start_later(self._search())

    def _search(self) -> Steps:
        while self._cursor is not None:
            found, cursor = self._local.index.tuples.search(
                self._pattern, self._cursor, _SEARCH_SLICE_TUPLES, self._clock.now()
            )
            for entry in found:
                if self._is_new(entry) and (error := self._keep(entry)) is not None:
                    self._cursor, self.short = entry.order - 1, error.message
                    self._search_later()
                    return
            self._cursor = cursor
            if self._work.spend(RECORD_STEPS):
                yield None
        self.short = None

    def _note_progress(self) -> None:
        """Stores in a while how far tuples have been dealt with, so that a restart need not repeat them."""
        if self._checkpoint is not None:
            self._progressed = True
        elif self._following:
            newest, self._progressed = self._accounting.last_id, False
            self._checkpoint = self._clock.call_later(_PAUSE_SECONDS, lambda: self._store_progress(newest))

    def _store_progress(self, newest: int) -> None:
        self._checkpoint = None
        searched = newest if self._cursor is None else min(newest, self._cursor)
        if searched > self._searched:
            self._searched = searched
            self._save()
        if self._progressed:
            self._note_progress()

    # An asker that this host never meets

    def track(self, kept: Kept) -> None:
        """This result has reached the asker through the parent, and the asker has made a note of it.

        With no answer to say when the tuple goes, such notes would pile up. So that news is a result too.
        """
        if kept.gone or not self._following or self._answer is not None:
            return
        tracked = self.tracked
        if self._accounting.budget.lookups.fits(TABLE_ITEM_BYTES):
            tracked.set(str(kept.entry.order), int(kept.entry.traits.keep == "disk"))
        # Two are looked at for each that comes, so the table shrinks as fast as it can grow.
        for _ in range(min(2, len(tracked.items))):
            order, on_disk = next(iter(tracked.items.items()))
            self._work.spend(RECORD_STEPS)
            if self._local.index.get_for(self._pattern, int(order)) is not None:
                tracked.items.move_to_end(order)
                continue
            try:
                self._add(int(order), None, 0, PLAIN["disk" if on_disk else "memory"])
            except (Full, StorageError):
                return
            tracked.discard(order)
