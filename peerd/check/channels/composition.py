"""The paper's composition function, sigma, which is `connect`, and its inverse, which is `disconnect`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from peerd.check.petri.nets import Net, Place


@dataclass(frozen=True)
class System:
    """Nets with no name in common, and the interface places that have been merged.

    The parts are kept as they are, so that every composition can be undone, in any order.
    """

    parts: tuple[Net, ...]
    # The second place of each pair has become one with the first, and goes by its name.
    merged: tuple[tuple[str, str], ...] = ()

    def compose(self, places: Sequence[str], others: Sequence[str]) -> System:
        return System(self.parts, (*self.merged, *zip(places, others, strict=True)))

    def decompose(self, places: Sequence[str]) -> System:
        return System(self.parts, tuple(pair for pair in self.merged if not set(pair) & set(places)))

    def net(self) -> Net:
        names = {second: first for first, second in self.merged}

        def moved(arcs: Mapping[str, int]) -> dict[str, int]:
            return {names.get(place, place): weight for place, weight in arcs.items()}

        places: dict[str, Place] = {}
        transitions = {}
        for part in self.parts:
            for name, place in part.places.items():
                # A merged place is marked if either of its halves was.
                other = places.get(names.get(name, name), place)
                places[names.get(name, name)] = other._replace(tokens=max(place.tokens, other.tokens))
            for name, arcs in part.transitions.items():
                transitions[name] = replace(arcs, takes=moved(arcs.takes), puts=moved(arcs.puts))
        return Net(places, transitions)
