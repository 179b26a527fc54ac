"""The token game on a coloured net: one firing for each binding that differs by more than symmetry."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from peerd.check.coloured import bags
from peerd.check.coloured.bags import Bag
from peerd.check.coloured.guards import Range
from peerd.check.coloured.net import Arc, Marking, Net, Transition
from peerd.check.coloured.symmetry import Reduction

_Binding = dict[str, Bag]
# So few are quicker to try one by one.
_FEW_TOKENS = 2


class State:
    """A real marking, equal to all that the reduction cannot tell from it.

    The search keeps the first that it meets and goes on from there, so a trace is a real run in which
    each token keeps its name.
    """

    __slots__ = ("_hash", "_key", "marking")

    def __init__(self, marking: Marking, key: Hashable) -> None:
        self.marking, self._key, self._hash = marking, key, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, State) and self._key == other._key


class _Label(NamedTuple):
    net: Net
    transition: str
    binding: _Binding

    def __str__(self) -> str:
        values = [
            f"{name}={{{self.net.show(bag)}}}"
            if name in self.net.variants
            else f"{name}={self.net.show(bag)}"
            for name, bag in self.binding.items()
        ]
        return f"{self.transition}({', '.join(values)})" if values else self.transition


class ColouredModel:
    def __init__(self, net: Net, reduce: bool) -> None:
        self.net = net
        self._reduction = Reduction(net, reduce)
        self._binders = [_Binder(net, transition, self._reduction) for transition in net.transitions]

    def _state(self, marking: Marking) -> State:
        return State(marking, self._reduction.key(marking))

    def initial(self) -> State:
        return self._state(tuple(place.initial for place in self.net.places))

    def successors(self, state: State) -> Iterator[tuple[object, State]]:
        cells = self._reduction.cells(state.marking)
        for binder in self._binders:
            for binding, marking in binder.firings(state.marking, cells):
                yield _Label(self.net, binder.transition.name, binding), self._state(marking)

    def is_final(self, state: State) -> bool:
        return False

    def describe(self, state: State) -> str:
        pairs = zip(self.net.places, state.marking, strict=True)
        return ", ".join(f"{place.name}({self.net.show(bag)})" for place, bag in pairs if bag) or "no tokens"

    def notes(self) -> list[str]:
        return self._reduction.notes()


def _taken(marking: Marking, arcs: list[Arc], bound: Bag = ()) -> Marking | None:
    places = list(marking)
    for place, weight, tokens in arcs:
        rest = bags.take(places[place], tokens if isinstance(tokens, tuple) else bound, weight)
        if rest is None:
            return None
        places[place] = rest
    return tuple(places)


class _Binder:
    """Finds one transition's bindings: first how many tokens each variant has, then which tokens."""

    def __init__(self, net: Net, transition: Transition, reduction: Reduction) -> None:
        self.transition = transition
        self._counted = reduction.counted
        self._constants = [arc for arc in transition.takes if not isinstance(arc.tokens, str)]
        self._sources = transition.sources()
        self._variants = [name for name in self._sources if name in net.variants]
        self._order = [name for name in self._sources if name not in net.variants] + self._variants
        self._any_token = (0, len(net.tokens))

    def firings(self, marking: Marking, cells: list[int]) -> Iterator[tuple[_Binding, Marking]]:
        rest = _taken(marking, self._constants)
        if rest is None:
            return
        ranges = {}
        for name, arcs in self._sources.items():
            most = min(bags.size(rest[arc.place]) // arc.weight for arc in arcs)
            if most == 0 and name not in self._variants:
                return
            ranges[name] = (0, most) if name in self._variants else self._any_token
        for sized in self._sizes(ranges):
            yield from self._bind({}, sized, rest, cells)

    def _may_hold(self, ranges: dict[str, Range]) -> bool:
        return all(guard.term(ranges)[1] for guard in self.transition.guards)

    def _sizes(self, ranges: dict[str, Range]) -> Iterator[dict[str, Range]]:
        """Halves the variants' widest range until all are single numbers, dropping what the guards forbid."""
        waiting = [ranges]
        while waiting:
            ranges = waiting.pop()
            if not self._may_hold(ranges):
                continue
            width, name = max(((ranges[v][1] - ranges[v][0], v) for v in self._variants), default=(0, ""))
            if width == 0:
                yield ranges
            else:
                low, high = ranges[name]
                middle = (low + high) // 2
                waiting += [ranges | {name: (middle + 1, high)}, ranges | {name: (low, middle)}]

    def _bind(
        self, binding: _Binding, ranges: dict[str, Range], marking: Marking, cells: list[int]
    ) -> Iterator[tuple[_Binding, Marking]]:
        if len(binding) == len(self._order):
            yield binding, self._put(binding, ranges, marking)
            return
        name = self._order[len(binding)]
        arcs, variant = self._sources[name], name in self._variants
        counted = arcs[0].place in self._counted
        wanted = ranges[name][0] if variant else 1
        if counted:
            # Nothing tests these tokens, so any will do.
            candidates: Iterator[Bag] = itertools.islice(
                bags.choices(list(marking[arcs[0].place]), wanted), 1
            )
        else:
            present = functools.reduce(operator.and_, (bags.support(marking[arc.place]) for arc in arcs))
            if not variant:
                present = self._plausible(name, ranges, present & ~sum(cells)) | present & sum(cells)
            candidates = bags.choices(_available(marking, arcs, cells, present), wanted)
        for bag in candidates:
            known = ranges
            if not variant:
                number = bag[0][1].bit_length() - 1
                known = ranges | {name: (number, number)}
                if not self._may_hold(known):
                    continue
            rest = _taken(marking, arcs, bag)
            if rest is not None:
                # Once bound, a token is no longer like the others of its cell.
                finer = cells if counted else bags.split(cells, (tokens for _, tokens in bag))
                yield from self._bind(binding | {name: bag}, known, rest, finer)

    def _plausible(self, name: str, ranges: dict[str, Range], tokens: int) -> int:
        """`tokens`, less whole stretches that the guards rule out, so that `y = z` does not try all pairs."""
        if tokens.bit_count() <= _FEW_TOKENS:
            return tokens
        low, high = (tokens & -tokens).bit_length() - 1, tokens.bit_length() - 1
        if not self._may_hold(ranges | {name: (low, high)}):
            return 0
        lower = tokens & ((2 << (low + high) // 2) - 1)
        return self._plausible(name, ranges, lower) | self._plausible(name, ranges, tokens & ~lower)

    def _put(self, binding: _Binding, ranges: dict[str, Range], marking: Marking) -> Marking:
        places = list(marking)
        for place, weight, tokens in self.transition.puts:
            bag = (
                binding[tokens] if isinstance(tokens, str) else tokens(ranges) if callable(tokens) else tokens
            )
            places[place] = bags.add(places[place], bag, weight)
        return tuple(places)


def _available(marking: Marking, arcs: list[Arc], cells: list[int], present: int) -> list[tuple[int, int]]:
    """The cells and lone tokens of `present`, each with how often these arcs can use its tokens."""
    found = [cell for cell in cells if cell & present]
    found += bags.singles(present & ~sum(found))
    return [
        (min(bags.multiplicity(marking[arc.place], cell) // arc.weight for arc in arcs), cell)
        for cell in found
    ]
