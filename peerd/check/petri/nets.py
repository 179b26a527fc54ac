"""Place/transition nets, and the token game on them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from peerd.check.model import INTERNAL


class Place(NamedTuple):
    tokens: int = 0
    # No firing may leave more tokens than this here. An elementary net has 1 everywhere.
    capacity: int | None = None


@dataclass(frozen=True)
class Transition:
    """Arcs, as weights by place."""

    takes: Mapping[str, int]
    puts: Mapping[str, int]
    # Inhibitor arcs: each place must hold fewer tokens than its weight.
    inhibitors: Mapping[str, int] = field(default_factory=dict)
    # What an observer sees of a firing, if not the transition's name.
    action: str | None = None


@dataclass(frozen=True)
class Net:
    places: Mapping[str, Place]
    transitions: Mapping[str, Transition]


# One bit for each place if none holds two tokens. Otherwise the counts, as bytes if they fit.
Marking = int | bytes | tuple[int, ...]

_TO_DIGITS = bytes.maketrans(b"\0\1", b"01")
_FROM_DIGITS = bytes.maketrans(b"01", b"\0\1")
# Neighbouring transitions mostly read the same places, so what a group can do is remembered.
_GROUP_PLACES = 10


def _pack(counts: Sequence[int]) -> Marking:
    most = max(counts, default=0)
    if most > 1:
        return bytes(counts) if most < 256 else tuple(counts)
    return int(b"0" + bytes(counts)[::-1].translate(_TO_DIGITS), 2)


def _bits(places: Iterable[int]) -> int:
    return sum(1 << place for place in set(places))


class Rule:
    """A transition, compiled to pairs of a place's number and a count."""

    def __init__(self, name: str, net: Net, numbers: Mapping[str, int]) -> None:
        arcs = net.transitions[name]
        changes = {p: arcs.puts.get(p, 0) - arcs.takes.get(p, 0) for p in (*arcs.takes, *arcs.puts)}
        self.name = name
        self.at_least = [(numbers[place], weight) for place, weight in arcs.takes.items()]
        self.at_most = [(numbers[place], weight - 1) for place, weight in arcs.inhibitors.items()]
        self.changes = [(numbers[place], change) for place, change in changes.items() if change]
        for place, change in changes.items():
            if change > 0 and (capacity := net.places[place].capacity) is not None:
                self.at_most.append((numbers[place], capacity - change))

    def enabled(self, counts: Sequence[int]) -> bool:
        for place, least in self.at_least:
            if counts[place] < least:
                return False
        return not self.at_most or all(counts[place] <= most for place, most in self.at_most)

    def fire(self, counts: Sequence[int]) -> list[int]:
        after = list(counts)
        for place, change in self.changes:
            after[place] += change
        return after


class _Group(dict[int, list[tuple[str, int | None, Rule]]]):
    """For the bits of the places that some rules touch: each enabled rule, and the bits that it flips.

    In place of the bits is None where the firing would put a second token somewhere.
    """

    def __init__(self) -> None:
        self.rules: list[Rule] = []
        self.places: dict[int, None] = {}

    def __missing__(self, bits: int) -> list[tuple[str, int | None, Rule]]:
        counts = [0] * (max(self.places, default=0) + 1)
        for place in self.places:
            counts[place] = bits >> place & 1
        enabled: list[tuple[str, int | None, Rule]] = []
        for rule in self.rules:
            if rule.enabled(counts):
                safe = all(counts[place] + change <= 1 for place, change in rule.changes)
                enabled.append((rule.name, _bits(place for place, _ in rule.changes) if safe else None, rule))
        # One transition alone may touch any number of places.
        if len(self) < 1 << _GROUP_PLACES:
            self[bits] = enabled
        return enabled


def _grouped(rules: list[Rule]) -> list[tuple[int, _Group]]:
    groups: list[_Group] = []
    for rule in rules:
        places = dict.fromkeys(place for place, _ in (*rule.at_least, *rule.at_most, *rule.changes))
        if not groups or len(groups[-1].places | places) > _GROUP_PLACES:
            groups.append(_Group())
        groups[-1].rules.append(rule)
        groups[-1].places |= places
    return [(_bits(group.places), group) for group in groups]


class NetModel:
    """The `Model` of a net. `finals` are the markings in which it may stop."""

    def __init__(self, net: Net, finals: Iterable[Mapping[str, int]] = ()) -> None:
        self.net = net
        numbers = {place: number for number, place in enumerate(net.places)}
        self.rules = [Rule(name, net, numbers) for name in net.transitions]
        self._groups = _grouped(self.rules)
        self._finals = {_pack([final.get(place, 0) for place in net.places]) for final in finals}

    def initial(self) -> Marking:
        return _pack([place.tokens for place in self.net.places.values()])

    def successors(self, state: Marking) -> list[tuple[str, Marking]]:
        if not isinstance(state, int):
            return [(rule.name, _pack(rule.fire(state))) for rule in self.rules if rule.enabled(state)]
        return [
            (name, _pack(rule.fire(self.counts(state))) if flips is None else state ^ flips)
            for places, group in self._groups
            for name, flips, rule in group[state & places]
        ]

    def is_final(self, state: Marking) -> bool:
        return state in self._finals

    def counts(self, state: Marking) -> Sequence[int]:
        if not isinstance(state, int):
            return state
        # The bit above the last place keeps the leading zeros.
        return f"{state | 1 << len(self.net.places):b}".encode()[:0:-1].translate(_FROM_DIGITS)

    def marked(self, state: Marking) -> dict[str, int]:
        return {name: count for name, count in zip(self.net.places, self.counts(state), strict=True) if count}

    def describe(self, state: Marking) -> str:
        held = [name if count == 1 else f"{name}({count})" for name, count in self.marked(state).items()]
        return ", ".join(held) or "no tokens"

    def action(self, label: str) -> str:
        return self.net.transitions[label].action or label


def hidden(net: Net) -> Net:
    """The same net, with nothing that an observer can see."""
    transitions = {
        name: Transition(arcs.takes, arcs.puts, arcs.inhibitors, INTERNAL)
        for name, arcs in net.transitions.items()
    }
    return Net(net.places, transitions)
