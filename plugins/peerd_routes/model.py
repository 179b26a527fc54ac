"""A plan: the map, and each agent's route as a graph of stops."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from peerd import BadRequest
from peerd_routes.times import Span

# Where `not` can lead in a file without edges: any place that the file does not name.
ELSEWHERE = "*"
# The number of the stop that stands before the start of every route.
START = 0

Kind = Literal["sync", "async", "loan"]


class Where(NamedTuple):
    line: int
    column: int


class Mistake(Exception):
    """An error at a spot in a routes file."""

    def __init__(self, where: Where, message: str) -> None:
        super().__init__(message)
        self.where = where


class Deed(NamedTuple):
    """One side of a hand-over. Without an object it only orders the two agents in time."""

    gives: bool
    kind: Kind
    object: str | None


class Stop(NamedTuple):
    place: str
    wait: Span
    # When the agent must arrive, counted from the start of the plan.
    due: Span | None
    deeds: tuple[Deed, ...]
    where: Where


class Route(NamedTuple):
    """`moves[n]` has the stops that can follow stop `n`, with the travel time to each.

    Moves lead to higher numbers, and every stop is on a path from START to one of `ends`.
    """

    stops: list[Stop]
    moves: list[dict[int, Span]]
    ends: frozenset[int]

    def deeds(self) -> Iterator[tuple[Stop, Deed]]:
        return ((stop, deed) for stop in self.stops for deed in stop.deeds)


@dataclass
class Map:
    # Each place with the one that encloses it.
    parents: dict[str, str | None] = field(default_factory=dict)
    edges: set[tuple[str, str]] = field(default_factory=set)

    def outwards(self, place: str) -> list[str]:
        """The place and those around it, innermost first."""
        places = [place]
        while (parent := self.parents.get(places[-1])) is not None:
            places.append(parent)
        return places

    def enclosing(self) -> set[str]:
        return {parent for parent in self.parents.values() if parent is not None}

    def is_at(self, reported: str, planned: str) -> bool:
        if planned == ELSEWHERE:
            return reported not in self.parents
        return planned in self.outwards(reported)


class Restriction(NamedTuple):
    agents: frozenset[str]
    places: frozenset[str]


class Counter(NamedTuple):
    """What a giver and a taker must have in common."""

    place: str
    kind: Kind
    object: str | None
    restrictions: tuple[int, ...]


@dataclass
class Plan:
    map: Map = field(default_factory=Map)
    routes: dict[str, Route] = field(default_factory=dict)
    restrictions: list[Restriction] = field(default_factory=list)

    def route(self, agent: str) -> Route:
        if agent not in self.routes:
            raise BadRequest(f"the plan has no agent {agent!r}; it has {some(list(self.routes))}")
        return self.routes[agent]

    def counter(self, agent: str, place: str, deed: Deed) -> Counter:
        within = tuple(
            number
            for number, restriction in enumerate(self.restrictions)
            if agent in restriction.agents and not restriction.places.isdisjoint(self.map.outwards(place))
        )
        return Counter(place, deed.kind, deed.object, within)

    def suppliers(self) -> dict[str, list[str]]:
        """For each object, the agents that give it and on no branch take it for good."""
        found: dict[str, list[str]] = {}
        for agent, route in self.routes.items():
            deeds = [deed for _, deed in route.deeds()]
            taken = {deed.object for deed in deeds if not deed.gives and deed.kind != "loan"}
            for name in dict.fromkeys(deed.object for deed in deeds if deed.gives):
                if name is not None:
                    found.setdefault(name, []).extend([] if name in taken else [agent])
        return found


def some(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
