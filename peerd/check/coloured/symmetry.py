"""Finds which tokens are interchangeable and which colours nothing tests, and reduces markings by both.

Tokens are symmetric if every marking, arc and guard in the file names all of them or none (the thesis,
5.3.3). A token is a single value, so all that a marking says of it is how often it lies in each place.
Two markings are therefore a permutation of each other exactly when, in each class of symmetric tokens,
as many tokens have each such profile. Counting them takes the place of trying permutations.
"""

from __future__ import annotations

from collections.abc import Hashable

from peerd.check.coloured import bags
from peerd.check.coloured.net import PLAIN, Marking, Net


def symmetric_classes(net: Net) -> list[int]:
    """The sets of two or more interchangeable tokens. Integers never are, for they have an order."""
    named = [colour.tokens for colour in net.colours if colour.lowest is None]
    return sorted(cell for cell in bags.split(named, net.mentioned) if cell.bit_count() > 1)


def tested_places(net: Net) -> set[int]:
    """The places from which a token can come to a test of its colour (5.3.4). Elsewhere only counts matter.

    Besides a guard, an input arc tests a colour if it names a token or needs one token twice.
    """
    tested = set()
    # For each place, those that its tokens come from.
    feeders: dict[int, list[int]] = {}
    for transition in net.transitions:
        used = {*transition.computed, *(name for guard in transition.guards for name in guard.tested)}
        sources = transition.sources()
        tested |= {arc.place for arc in transition.takes if not isinstance(arc.tokens, str)}
        for name, arcs in sources.items():
            if name in used or sum(arc.weight for arc in arcs) > 1:
                tested |= {arc.place for arc in arcs}
        for arc in transition.puts:
            if isinstance(arc.tokens, str):
                feeders.setdefault(arc.place, []).extend(source.place for source in sources[arc.tokens])
    waiting = list(tested)
    while waiting:
        for place in feeders.pop(waiting.pop(), ()):
            tested.add(place)
            waiting.append(place)
    return tested


class Reduction:
    """With `enabled` false, every token is alone in its class and every colour is kept."""

    def __init__(self, net: Net, enabled: bool) -> None:
        everywhere = set(range(len(net.places)))
        self._net = net
        self._classes = symmetric_classes(net) if enabled else []
        self._symmetric = sum(self._classes)
        self.counted = everywhere - tested_places(net) if enabled else set()
        self._tested = sorted(everywhere - self.counted)
        self._counted = sorted(self.counted)

    def cells(self, marking: Marking) -> list[int]:
        """The sets of symmetric tokens that this marking does not tell apart."""
        return bags.split(self._classes, (tokens for place in self._tested for _, tokens in marking[place]))

    def key(self, marking: Marking) -> Hashable:
        """Equal for markings with the same future, up to the names of tokens."""
        if not self._classes and not self._counted:
            return marking
        tested = [marking[place] for place in self._tested]
        profiles = sorted(
            (
                next(number for number, members in enumerate(self._classes) if members & cell),
                cell.bit_count(),
                *(bags.multiplicity(bag, cell) for bag in tested),
            )
            for cell in self.cells(marking)
        )
        others = ~self._symmetric
        return (
            tuple(profiles),
            tuple(tuple((times, held & others) for times, held in bag if held & others) for bag in tested),
            tuple(bags.size(marking[place]) for place in self._counted),
        )

    def notes(self) -> list[str]:
        notes = [f"symmetric tokens: {self._net.show(((1, members),))}" for members in self._classes]
        places = [self._net.places[place] for place in self._counted]
        if dropped := [place.name for place in places if place.colour != PLAIN]:
            notes.append(f"colours that nothing tests are dropped in: {', '.join(dropped)}")
        return notes
