"""A route with its choices made, and its times as constraints.

The times of an itinerary are its points: point `2 * n` is the arrival at stop `n`, and the next is the
departure.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from peerd_routes.model import START, Deed, Route, Stop, some
from peerd_routes.network import ORIGIN, Constraint, Network
from peerd_routes.times import ANY_TIME, NEVER, ZERO, Span, Time

_Layer = tuple[Span, tuple[int, ...]]


@dataclass(eq=False)
class Itinerary:
    """It stands for all paths that differ only in places where nothing is handed over.

    `layers` has their stops' numbers for each step, so `not` and choices of equal times cost nothing.
    """

    agent: str
    route: Route
    layers: list[tuple[int, ...]]
    # The time from the point before to each point.
    gaps: list[Span]

    def __post_init__(self) -> None:
        self.stops = [self.route.stops[layer[0]] for layer in self.layers]
        self.dues = {0: ZERO} | {2 * n: stop.due for n, stop in enumerate(self.stops) if stop.due}
        self.parts = [
            Part(self, step, index, deed)
            for step, stop in enumerate(self.stops)
            for index, deed in enumerate(stop.deeds)
        ]

    def place(self, step: int) -> str:
        places = list(dict.fromkeys(self.route.stops[number].place for number in self.layers[step]))
        return places[0] if len(places) == 1 else f"one of {some(places, 4)}"


class Part(NamedTuple):
    """An agent's part in a hand-over."""

    itinerary: Itinerary
    step: int
    position: int
    deed: Deed

    @property
    def agent(self) -> str:
        return self.itinerary.agent

    @property
    def stop(self) -> Stop:
        return self.itinerary.stops[self.step]


class Stretch(NamedTuple):
    """The reason for a constraint: the time between two points, or from time zero if `first` is None."""

    itinerary: Itinerary
    first: int | None
    last: int


class Pair(NamedTuple):
    giver: Part
    taker: Part


def itineraries(agent: str, route: Route, spend: Callable[[int], object]) -> Iterator[Itinerary]:
    path: list[_Layer] = []
    waiting: list[tuple[int, _Layer]] = [(0, (ZERO, (START,)))]
    while waiting:
        depth, layer = waiting.pop()
        path[depth:] = [layer]
        if not route.ends.isdisjoint(layer[1]):
            spend(sum(len(numbers) for _, numbers in path))
            yield _itinerary(agent, route, path[1:])
        alike: dict[tuple[Span, object], dict[int, None]] = {}
        for number in layer[1]:
            spend(len(route.moves[number]))
            for to, travel in route.moves[number].items():
                stop = route.stops[to]
                timing = stop.wait, stop.due, stop.deeds, stop.deeds and stop.place
                alike.setdefault((travel, timing), {})[to] = None
        waiting += [(depth + 1, (travel, tuple(to))) for (travel, _), to in reversed(alike.items())]


def _itinerary(agent: str, route: Route, path: list[_Layer]) -> Itinerary:
    """Keeps the stops from which the rest of `path` can be followed."""
    layers = [tuple(number for number in path[-1][1] if number in route.ends)]
    for (_, numbers), (travel, _) in zip(path[-2::-1], path[:0:-1], strict=True):
        if len(numbers) > 1:
            onward = set(layers[-1])
            numbers = tuple(
                n
                for n in numbers
                if any(to in onward and time == travel for to, time in route.moves[n].items())
            )
        layers.append(numbers)
    gaps = [gap for travel, numbers in path for gap in (travel, route.stops[numbers[0]].wait)]
    return Itinerary(agent, route, layers[::-1], gaps)


class Chain:
    """An itinerary in a network. Only `points` and the stops with hand-overs get variables: the bounds
    between them are added up, and the other points' windows follow from theirs."""

    def __init__(
        self, network: Network, itinerary: Itinerary, gaps: list[Span], points: Iterable[int]
    ) -> None:
        self._network, self._itinerary, self._gaps = network, itinerary, gaps
        stays = [point for part in itinerary.parts for point in (2 * part.step, 2 * part.step + 1)]
        self._variables = {point: network.variable() for point in sorted({0, *points, *stays})}
        for first, last in zip(self._variables, list(self._variables)[1:], strict=False):
            between = gaps[first + 1 : last + 1]
            span = Span(sum(gap.low for gap in between), sum(gap.high for gap in between))
            network.bound(
                self._variables[first], self._variables[last], span, Stretch(itinerary, first, last)
            )
        self._moments: dict[tuple[int, int], int] = {}
        for part in itinerary.parts:
            if _slot(part) not in self._moments:
                moment = self._moments[_slot(part)] = network.variable()
                network.bound(self._variables[2 * part.step], moment, ANY_TIME, None)
                network.bound(moment, self._variables[2 * part.step + 1], ANY_TIME, None)

    def pin(self, point: int, span: Span) -> list[Constraint]:
        return self._network.bound(
            ORIGIN, self._variables[point], span, Stretch(self._itinerary, None, point)
        )

    def moment(self, part: Part) -> int:
        return self._moments[_slot(part)]

    def windows(self, known: list[Span]) -> list[Span]:
        """The window of every point, given those of the network's variables."""
        gaps = self._gaps
        lows: list[Time] = [0] * len(gaps)
        highs = [NEVER] * len(gaps)
        for point, variable in self._variables.items():
            lows[point], highs[point] = known[variable]
        for point in range(1, len(gaps)):
            lows[point] = max(lows[point], lows[point - 1] + gaps[point].low)
            highs[point] = min(highs[point], highs[point - 1] + gaps[point].high)
        for point in range(len(gaps) - 1, 0, -1):
            lows[point - 1] = max(lows[point - 1], lows[point] - gaps[point].high)
            highs[point - 1] = min(highs[point - 1], highs[point] - gaps[point].low)
        return list(map(Span, lows, highs))


def _slot(part: Part) -> tuple[int, int]:
    """All that an agent hands over face to face at one stop happens at one moment."""
    return part.step, part.position if part.deed.kind == "async" else -1


def meet(network: Network, chains: dict[str, Chain], pair: Pair) -> list[Constraint]:
    given, taken = (chains[part.agent].moment(part) for part in pair)
    return network.bound(given, taken, ANY_TIME if pair.giver.deed.kind == "async" else ZERO, pair)
