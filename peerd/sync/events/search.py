"""Finds one event in a cluster, which `offer_index` describes.

The search runs over values, not over combinations of offers. Given the values, one walk over the formula
tells whether enough agents accept them. The values come from the outputs on offer. Usually one offer outputs
them all. Otherwise they are put together position by position, and a partial set is dropped as soon as an
agent that must take part refuses it.

Every order is shuffled, so an event that stays possible is picked sooner or later. The one exception is
that an agent's older calls go before its newer ones.
"""

from __future__ import annotations

import hashlib
from collections.abc import Generator, Iterator
from functools import partial
from random import Random
from typing import Any, NamedTuple

from peerd import limits
from peerd.data.slicing import in_slices
from peerd.data.values import Value, form_of
from peerd.data.weights import Weight
from peerd.sync.events.offer_index import IndexedCall, Part
from peerd.sync.offers import EventOffer, Fields, fit_a_tuple

# Steps between two pauses. A step is about one offer tried against some values.
PAUSE_STEPS = 256
# A guard may be slow, so it is charged as several steps.
_GUARD_STEPS = 8

Party = tuple[IndexedCall, EventOffer]

# The ways to satisfy a branch. The key is a mask of the positions that a way's parties output. The value is
# how many parties it has, and the parties themselves as nested pairs.
_Ways = dict[int, tuple[int, Any]]


class Event(NamedTuple):
    parties: list[Party]
    values: list[Value]
    weight: Weight


def plain_event(cluster: Part) -> Event | None:
    """The event of a barrier or a broadcast, where all must take part and nobody has a choice or a guard.

    None if the cluster is not of that kind, or its offers do not agree.
    """
    if not cluster.every:
        return None
    parties: list[Party] = []
    outputs: dict[int, Value] = {}
    weight = 0
    arity = None
    for part in cluster.children:
        if len(part.offers) != 1:
            return None
        [(call, offers)] = part.offers.items()
        fields = offers[0].fields
        if len(offers) > 1 or fields.where is not None or call.parties > len(cluster.children):
            return None
        if fields.arity != arity and parties:
            return None
        arity = fields.arity
        parties.append((call, offers[0]))
        if fields.mask:
            if fields.long and weight > limits.VALUE_MANY_BYTES:
                return None  # Long outputs are compared in a search, which can pause.
            outputs |= fields.outputs
            weight += fields.weight
    if len(outputs) != arity:
        return None
    if not outputs:
        return Event(parties, [], weight)
    values, offered = list(map(outputs.get, range(arity))), [offer.fields for _, offer in parties]
    for fields in offered:
        # Long values are matched in a search, which can pause.
        if (weight > limits.VALUE_SHORT_BYTES and fields.looks_deep) or fields.supplies(values) is None:
            return None
    return Event(parties, values, weight) if fit_a_tuple(values, weight, offered) else None


class _Branch:
    """A copy of a satisfied part, since offers come and go while a search pauses."""

    __slots__ = ("children", "every", "most", "options")

    def __init__(self, every: bool) -> None:
        self.every = every
        self.children: list[_Branch] = []
        self.options: list[Party] = []
        self.most = 1  # the most parties that it can give


class Search:
    """One search of one cluster. `run` is a generator, so that a long search can pause for other input."""

    def __init__(self, cluster: Part, random: Random) -> None:
        self.cluster = cluster
        self._random = random
        self._steps = 0
        # The values in hand come from several offers. Only that work can grow exponentially.
        self.is_combining = False
        self._root = _Branch(cluster.every)
        leaves = self._copy()
        random.shuffle(leaves)
        self.options = [option for leaf in leaves for option in leaf.options]
        self._sources: dict[tuple[int, int], list[Fields]] = {}
        self._long_outputs: set[int] | None = None

    def _copy(self) -> list[_Branch]:
        leaves, inner, walk = [], [], [(self.cluster, self._root)]
        for part, branch in walk:
            if part.children:
                inner.append(branch)
                for child in part.ready:
                    branch.children.append(_Branch(child.every))
                    walk.append((child, branch.children[-1]))
                if not part.every:
                    self._random.shuffle(branch.children)
                continue
            leaves.append(branch)
            for call, offers in part.offers.items():
                if len(offers) > 1:
                    self._random.shuffle(offers)
                for offer in offers:
                    branch.options.append((call, offer))
        for branch in reversed(inner):
            sizes = [child.most for child in branch.children]
            branch.most = sum(sizes) if branch.every else max(sizes)
        return leaves

    def run(self) -> Generator[None, None, Event | None]:
        """Pauses after every PAUSE_STEPS steps."""
        sizes = list({call.parties: None for call, _ in self.options if call.parties <= self._root.most})
        if not sizes:
            return None
        self._random.shuffle(sizes)
        tried: dict[bytes, None] = {}
        stack = [self._starts()]
        while stack:
            candidate = next(stack[-1], None)
            if candidate is None:
                stack.pop()
                continue
            values, filled = candidate
            is_partial = filled != (1 << len(values)) - 1
            self.is_combining = is_partial or len(stack) > 1
            if self._steps >= PAUSE_STEPS:
                self._steps = 0
                yield
            key = self._digest(values, filled) if tried else None
            if key in tried:
                continue
            if is_partial:
                if (yield from self._ways(values, filled, max(sizes), False)):
                    stack.append(self._extensions(values, filled))
            elif event := (yield from self._event(values, filled, sizes)):
                return event
            tried[key or self._digest(values, filled)] = None
        return None

    def _find_long_outputs(self) -> set[int]:
        """The ids of the outputs that would take long to encode. Equal ones are one object."""
        return {
            id(offer.fields.outputs[position])
            for _, offer in self.options
            for position, _, count in offer.fields.long
            if count > limits.VALUE_MANY_VALUES
        }

    def _digest(self, values: list[Value], filled: int) -> bytes:
        if self._long_outputs is None:
            self._long_outputs = self._find_long_outputs()
        if long := self._long_outputs:
            values = [(id(value),) if id(value) in long else value for value in values]
        encoded = form_of([hex(filled), values])
        self._steps += 2 + len(encoded) // 1024
        return hashlib.blake2b(encoded, digest_size=16).digest()

    def _starts(self) -> Iterator[tuple[list[Value], int]]:
        """The outputs of each offer that fills the first position, with the mask of those that it fills."""
        for call, offer in self.options:
            fields = offer.fields
            if call.live and (fields.mask & 1 or not fields.arity):
                yield list(map(fields.outputs.get, range(fields.arity))), fields.mask

    def _extensions(self, values: list[Value], filled: int) -> Iterator[tuple[list[Value], int]]:
        """`values` with the outputs of each offer that fills its first gap."""
        key = arity, gap = len(values), (~filled & (filled + 1)).bit_length() - 1
        if key not in self._sources:
            self._steps += len(self.options) // 8
            offered = [offer.fields for _, offer in self.options]
            self._sources[key] = [
                fields for fields in offered if fields.arity == arity and gap in fields.outputs
            ]
        for fields in self._sources[key]:
            more = [value if filled >> at & 1 else fields.outputs.get(at) for at, value in enumerate(values)]
            yield more, filled | fields.mask

    def _event(self, values: list[Value], full: int, sizes: list[int]) -> Generator[None, None, Event | None]:
        """An event with these values, or None. `sizes` are the numbers of parties that calls ask for."""
        for size in sizes:
            way = (yield from self._ways(values, full, size, False)).get(full)
            if way is not None and way[0] < size:
                way = (yield from self._ways(values, full, size, True))[full]
            if way is not None and way[0] >= size:
                parties = _flatten(way[1])
                offers = [offer.fields for _, offer in parties if offer.fields.mask]
                weight = sum([fields.weight for fields in offers])
                return Event(parties, values, weight) if fit_a_tuple(values, weight, offers) else None
        return None

    def _ways(
        self, values: list[Value], filled: int, size: int, largest: bool
    ) -> Generator[None, None, _Ways]:
        """The ways to satisfy the cluster with calls that ask for at most `size` parties.

        With `largest`, each is the one with the most parties, and otherwise the first found.
        """
        whole = filled == (1 << len(values)) - 1
        goal = filled if whole else 0
        above: list[tuple[_Branch, int, _Ways]] = []
        branch = self._root
        while True:
            while branch.children:
                above.append((branch, 0, {}))
                branch = branch.children[0]
            ways: _Ways = {}
            for option in branch.options:
                call, (_, _, fields) = option
                if fields.arity != len(values) or call.parties > size or fields.mask & goal in ways:
                    continue
                if fields.takes_long(values):
                    mask = yield from in_slices(partial(_try, fields, values, filled, whole))
                else:
                    mask = _try(fields, values, filled, whole)
                if mask is not None:
                    ways.setdefault(mask, (1, option))
                self._steps += (
                    1 + fields.arity // 8 + (fields.weight >> 14) + (_GUARD_STEPS if fields.where else 0)
                )
                if self._steps >= PAUSE_STEPS:
                    self._steps = 0
                    yield
            self._steps += len(branch.options) // 16
            while above:
                parent, index, before = above.pop()
                if parent.every and not ways:
                    # Whoever refused these values is likely to refuse the next.
                    parent.children.insert(0, parent.children.pop(index))
                    continue
                if parent.every and index:
                    ways = yield from self._both(before, ways, largest)
                elif index:
                    ways = _either(before, ways, largest)
                if index + 1 < len(parent.children) and (parent.every or largest or goal not in ways):
                    above.append((parent, index + 1, ways))
                    branch = parent.children[index + 1]
                    break
            else:
                return ways

    def _both(self, left: _Ways, right: _Ways, largest: bool) -> Generator[None, None, _Ways]:
        ways: _Ways = {}
        for left_mask, (left_count, left_parties) in left.items():
            for right_mask, (right_count, right_parties) in right.items():
                mask, count = left_mask | right_mask, left_count + right_count
                if mask not in ways or (count > ways[mask][0] if largest else self._random.random() < 0.5):
                    ways[mask] = count, [left_parties, right_parties]
            self._steps += len(right) - 1 + (len(left) > 1)
            if self._steps >= PAUSE_STEPS:
                self._steps = 0
                yield
        return ways


def _try(fields: Fields, values: list[Value], filled: int, whole: bool) -> int | None:
    """None if the offer refuses the values. Otherwise the positions that it supplies, once they are whole."""
    if whole:
        return fields.supplies(values)
    return 0 if fields.may_accept(values, filled) else None


def _either(first: _Ways, second: _Ways, largest: bool) -> _Ways:
    for mask, way in second.items():
        if mask not in first or (largest and way[0] > first[mask][0]):
            first[mask] = way
    return first


def _flatten(nested: Any) -> list[Party]:
    parties, walk = [], [nested]
    for item in walk:
        if type(item) is list:
            walk += item
        else:
            parties.append(item)
    return parties
