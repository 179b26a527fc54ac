"""`routes check`: the verdict on a plan, and its windows over all the ways to keep it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from peerd_routes.itineraries import Pair, Part
from peerd_routes.model import Plan, Route, some
from peerd_routes.search import ROUTES_SEARCH_STEPS, Budget, OutOfSteps, Search, Way, teams
from peerd_routes.times import Json, Span, union


@dataclass
class _Event:
    """A stop or a hand-over: how many ways have it, and the times of its two ends in any of them."""

    ways: int = 0
    first: dict[Span, None] = field(default_factory=dict)
    second: dict[Span, None] = field(default_factory=dict)

    def add(self, first: Span, second: Span) -> None:
        self.ways += 1
        self.first[first] = self.second[second] = None


class _Team:
    def __init__(self, plan: Plan, search: Search) -> None:
        self.ways = 0
        self.complete = True
        self.search = search
        self.warnings: dict[str, str] = {}
        self._plan = plan
        self._stops: dict[str, dict[int, _Event]] = {}
        self._optional: set[tuple[str, int]] = set()
        self._handovers: dict[object, tuple[Pair, _Event]] = {}
        self._unseen = iter(search)

    def advance(self) -> bool:
        """Adds one more way, if there is one."""
        try:
            way = next(self._unseen, None)
        except OutOfSteps:
            way, self.complete = None, False
        if way is not None:
            self._add(way)
        return way is not None

    def _add(self, way: Way) -> None:
        self.ways += 1
        turns: dict[Part, int] = {}
        for agent, itinerary in way.itineraries.items():
            stops, windows = self._stops.setdefault(agent, {}), way.windows[agent]
            for step, layer in enumerate(itinerary.layers):
                for number in layer:
                    stops.setdefault(number, _Event()).add(windows[2 * step], windows[2 * step + 1])
                    if len(layer) > 1:
                        self._optional.add((agent, number))
            counts: Counter[object] = Counter()
            for part in itinerary.parts:
                counts[part.stop.place, part.deed] += 1
                turns[part] = counts[part.stop.place, part.deed]
        for window, given, pair in way.handovers:
            # The same hand-over on two branches is one.
            key = tuple((part.agent, part.stop.place, part.deed, turns[part]) for part in pair)
            self._handovers.setdefault(key, (pair, _Event()))[1].add(window, given)
        for name, agents in way.sources.items():
            if len(agents) > 1:
                holders = some(list(dict.fromkeys(agents)))
                self.warnings[name] = f"{name} stands for {len(agents)} like objects, brought by {holders}"

    def handovers(self) -> list[Json]:
        return [
            handover_json(pair)
            | _window("window", event.first)
            | (_window("left", event.second) if pair.giver.deed.kind == "async" else {})
            | {"optional": event.ways < self.ways}
            for pair, event in self._handovers.values()
        ]

    def stops(self) -> dict[str, list[Json]]:
        return {
            agent: [
                {"node": self._plan.routes[agent].stops[number].place}
                | _window("arrive", event.first)
                | _window("depart", event.second)
                | {"optional": event.ways < self.ways or (agent, number) in self._optional}
                for number, event in sorted(events.items())
            ]
            for agent, events in self._stops.items()
        }


def handover_json(pair: Pair) -> Json:
    giver, taker = pair
    facts = {"node": giver.stop.place, "object": giver.deed.object, "kind": giver.deed.kind}
    return facts | {"giver": giver.agent, "taker": taker.agent}


def _window(name: str, spans: dict[Span, None]) -> Json:
    parts = union(spans)
    whole: Json = {name: Span(parts[0].low, parts[-1].high).json()}
    return whole if len(parts) == 1 else whole | {f"{name}_parts": [part.json() for part in parts]}


def check(plan: Plan, steps: int = ROUTES_SEARCH_STEPS) -> Json:
    budget, suppliers = Budget(steps), plan.suppliers()
    found = [_Team(plan, Search(plan, suppliers, team, budget)) for team in teams(plan)]
    # One way for each team settles the verdict, so no team may use up the budget before that.
    going = [team for team in found if team.advance()]
    failed = [team.search for team in found if team.complete and not team.ways]
    feasible = False if failed else True if len(going) == len(found) else None
    while feasible and going:
        going = [team for team in going if team.advance()]
    shown = found if feasible else []
    stops = {agent: own for team in shown for agent, own in team.stops().items()}
    handovers = [handover for team in shown for handover in team.handovers()]
    return {
        "feasible": feasible,
        "incomplete": not failed and not all(team.complete for team in found),
        "handovers": sorted(handovers, key=lambda handover: handover["window"][0]),
        "agents": [{"agent": agent, "stops": stops[agent]} for agent in plan.routes if agent in stops],
        "conflicts": [conflict.json() for search in failed for conflict in search.conflicts],
        "more_conflicts": any(search.more_conflicts for search in failed),
        "warnings": [warning for team in shown for warning in team.warnings.values()],
    }


def each_alone(plan: Plan) -> Json:
    """The check without hand-overs and deadlines, which shows where agents miss each other."""

    def alone(route: Route) -> Route:
        stops = [
            stop._replace(deeds=(), due=stop.due if number in route.moves[0] else None)
            for number, stop in enumerate(route.stops)
        ]
        return route._replace(stops=stops)

    return check(Plan(plan.map, {agent: alone(route) for agent, route in plan.routes.items()}))
