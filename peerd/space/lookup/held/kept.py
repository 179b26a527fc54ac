"""Results that wait on this host for their asker: its own, and those that it carries for others.

Each is an entry of its own, outside the index, so it outlasts its original and keeps its `ttl` and `keep`.
The results that one host made in one life are a series, with rising numbers. A series only ever moves oldest
first, so one number, a mark, says how much of it a host has.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from peerd.data.weights import Weight
from peerd.errors import Full
from peerd.ports import Clock, HostId
from peerd.space.accounting import Accounting
from peerd.space.entry import REMOVED, Entry, Fields, Traits
from peerd.space.lookup.held.bounds import KEPT_LOOKUP_SHARE, KEPT_QUOTA_PARTS
from peerd.space.lookup.memory import KEPT_BYTES
from peerd.work import SEND_STEPS, Steps, Work

# In the state of a kept result's row: [lookup's name, host, life, number, gone].
KEPT_STATE = "kept"
# What stands for the tuple in the news that one has gone, and its weight.
_NO_TUPLE: Fields = [None]
_NO_TUPLE_WEIGHT = 64
_ADVICE = "raise it, or stop one of `peerctl lookups`"


class SeriesId(NamedTuple):
    host: HostId
    life: int  # its store's first id, which no other start has, even from the same backup

    def __str__(self) -> str:
        return f"{self.host}/{self.life}"


class Kept(NamedTuple):
    series: SeriesId
    number: int
    entry: Entry  # its `order` is that of the original
    gone: bool  # it only says that the tuple of that order has gone

    def wire(self, now: float) -> list[Any]:
        entry = self.entry
        match = [] if self.gone else [entry.fields, entry.traits.ttl(now), entry.traits.keep == "disk"]
        return [self.number, [entry.order, *match]]


class Series:
    def __init__(self) -> None:
        self.results: dict[int, Kept] = {}
        # Rising. Those of removed results are skipped until they are half of the list.
        self.numbers: list[int] = []

    def after(self, number: int) -> Iterator[Kept]:
        numbers, results = self.numbers, self.results
        later = map(numbers.__getitem__, range(bisect_right(numbers, number), len(numbers)))
        return filter(None, map(results.get, later))


class Usage:
    """What some results take of the quotas: those of one lookup, or of all."""

    def __init__(self) -> None:
        self.count = 0
        self.bytes = 0

    def change(self, entry: Entry, by: int) -> None:
        self.count += by
        self.bytes += by * (entry.weight + entry.overhead + KEPT_BYTES)


def _allowance(quota: int, used_by_others: int) -> float:
    return KEPT_LOOKUP_SHARE * (quota // KEPT_QUOTA_PARTS - used_by_others)


class KeptResults:
    """Those of one lookup. `total` counts them together with those of all others."""

    def __init__(self, name: str, total: Usage, accounting: Accounting, clock: Clock, work: Work) -> None:
        self._name = name
        self.usage = Usage()
        self._total = total
        self._accounting = accounting
        self._clock = clock
        self._work = work
        self.series: dict[SeriesId, Series] = {}  # none is empty
        self.on_added: Callable[[Kept], None] = lambda kept: None
        self.on_removed: Callable[[Kept], None] = lambda kept: None

    def newest(self, id: SeriesId) -> int:
        return self.series[id].numbers[-1] if id in self.series else 0

    def ever_fits(self, weight: Weight) -> bool:
        return weight + KEPT_BYTES <= _allowance(self._accounting.budget.quotas.bytes, 0)

    def _check_room(self, weight: Weight, keep: str) -> None:
        quotas, own, total = self._accounting.budget.quotas, self.usage, self._total
        if own.count >= _allowance(quotas.tuples, total.count - own.count):
            raise Full(f"results for absent hosts have used up their share of --max-tuples; {_ADVICE}")
        if own.bytes + weight + KEPT_BYTES > _allowance(quotas.bytes, total.bytes - own.bytes):
            raise Full(f"results for absent hosts have used up their share of --max-bytes; {_ADVICE}")
        self._accounting.check_room(weight + KEPT_BYTES, keep)

    def add(
        self, id: SeriesId, number: int, order: int, fields: Fields | None, weight: Weight, traits: Traits
    ) -> None:
        """With no fields, it is the news that the tuple has gone. Raises `Full` or `StorageError`."""
        gone, weight = fields is None, weight or _NO_TUPLE_WEIGHT
        self._check_room(weight, traits.keep)
        state = {KEPT_STATE: [self._name, *id, number, gone]}
        entry = self._accounting.create(fields or _NO_TUPLE, weight, traits, order, state)
        self.adopt(Kept(id, number, entry, gone))

    def adopt(self, kept: Kept) -> None:
        series = self.series.get(kept.series) or self.series.setdefault(kept.series, Series())
        series.results[kept.number] = kept
        series.numbers.append(kept.number)
        self.usage.change(kept.entry, +1)
        self._total.change(kept.entry, +1)
        self._accounting.budget.tuples.charge(KEPT_BYTES)
        ttl = kept.entry.traits.ttl(self._clock.now())
        if ttl is not None:
            kept.entry.timer = self._clock.call_later(ttl, partial(self.remove, kept))
        self.on_added(kept)

    def remove(self, kept: Kept) -> None:
        series, entry = self.series[kept.series], kept.entry
        del series.results[kept.number]
        if not series.results:
            del self.series[kept.series]
        elif len(series.numbers) > 2 * len(series.results) + 32:
            series.numbers = list(series.results)
        if entry.timer is not None:
            entry.timer.cancel()
        self.usage.change(entry, -1)
        self._total.change(entry, -1)
        self._accounting.budget.tuples.release(KEPT_BYTES)
        self._accounting.destroy(entry)
        entry.fields = REMOVED
        self.on_removed(kept)

    def remove_up_to(self, id: SeriesId, number: int, then: Callable[[Kept], None] | None = None) -> Steps:
        for kept in self.series[id].after(-1) if id in self.series else ():
            if kept.number > number:
                return
            self.remove(kept)
            if then is not None:
                then(kept)
            if self._work.spend(SEND_STEPS + (kept.entry.weight >> 8)):
                yield None

    def clear(self) -> Steps:
        for id in list(self.series):
            yield from self.remove_up_to(id, self.newest(id))
