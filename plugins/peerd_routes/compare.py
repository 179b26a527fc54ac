"""`routes compare`: the equivalences of Choi and Lee, decided as bisimulations.

A step leads from one arrival to the next, so its time is the wait and the travel together. Two timed
steps match if they lead to the same place and their times overlap.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from peerd import BadRequest, TooLarge
from peerd_routes.model import START, Plan, Route, some
from peerd_routes.reading import places_of
from peerd_routes.search import ROUTES_SEARCH_STEPS, Budget, OutOfSteps
from peerd_routes.times import ZERO, Json, Span, union

_Steps = dict[int, list[Span]]
_States = tuple[int, int]


class _View(NamedTuple):
    """A route as it looks when only some places count. `steps[n]` has the times to each next stop."""

    agent: str
    places: list[str | None]
    steps: list[_Steps]
    can_end: list[bool]


def compare(
    plan: Plan, first: str, second: str, critical: list[str] | None = None, enclosing: Iterable[str] = ()
) -> Json:
    """Places that are not `critical` are passed over, and those in an `enclosing` place count as it."""
    routes = {agent: plan.route(agent) for agent in (first, second)}
    kept, known = {*(critical or ()), *enclosing}, places_of(plan)
    if unknown := sorted(kept - known):
        raise BadRequest(
            f"the plan has no place {some(list(map(repr, unknown)))}; it has {some(sorted(known))}"
        )

    def label(place: str) -> str | None:
        inner = next((outer for outer in plan.map.outwards(place) if outer in kept), None)
        return inner or (place if critical is None else None)

    budget, folded = Budget(ROUTES_SEARCH_STEPS), kept & plan.map.enclosing()
    try:
        whole = [_view(agent, routes[agent], str, set(), budget) for agent in (first, second)]
        brief = [_view(agent, routes[agent], label, folded, budget) for agent in (first, second)]
        differences = {
            name: _Game(views[0], views[1], timed, budget).difference()
            for name, views, timed in (
                ("st", whole, True),
                ("s", whole, False),
                ("ct", brief, True),
                ("c", brief, False),
            )
        }
    except OutOfSteps:
        raise TooLarge(
            "incomplete: these routes have too many branches to compare; try parts of them"
        ) from None
    differences = {"identical": _written_difference(first, second, routes), **differences}
    return {name: difference is None for name, difference in differences.items()} | {
        "differences": {name: difference for name, difference in differences.items() if difference},
        "abstracted": {view.agent: _listed(view) for view in brief},
    }


def _view(
    agent: str, route: Route, label: Callable[[str], str | None], folded: set[str], budget: Budget
) -> _View:
    places = [None, *(label(stop.place) for stop in route.stops[1:])]
    steps: list[_Steps] = [{} for _ in places]
    can_end = [number in route.ends for number in range(len(places))]
    for number in reversed(range(len(places))):
        for to, travel in route.moves[number].items():
            time = route.stops[to].due or ZERO if number == START else route.stops[number].wait.plus(travel)
            onward = {to: [ZERO]}
            if places[to] is None or (places[to] in folded and places[to] == places[number]):
                onward = steps[to]
                can_end[number] |= can_end[to]
            for target, spans in onward.items():
                known = steps[number].get(target, [])
                budget.spend(len(known) + len(spans))
                steps[number][target] = union([*known, *(time.plus(span) for span in spans)])
    return _View(agent, places, steps, can_end)


def _listed(view: _View) -> list[Json]:
    found, reached = [], {START}
    for number, steps in enumerate(view.steps):
        for to, spans in steps.items() if number in reached else ():
            reached.add(to)
            found += [
                {"from": view.places[number], "to": view.places[to], "time": span.json()} for span in spans
            ]
    return found


class _Game:
    """Each side in turn takes a step that the other must match."""

    def __init__(self, first: _View, second: _View, timed: bool, budget: Budget) -> None:
        self._views, self._timed = (first, second), timed
        # For each pair of stops that can be reached together, the pairs that can follow.
        self._next: dict[_States, list[_States]] = {}
        waiting = [(START, START)]
        while waiting:
            if (states := waiting.pop()) not in self._next:
                budget.spend(1 + len(first.steps[states[0]]) * len(second.steps[states[1]]))
                self._next[states] = self._matches(states)
                waiting += self._next[states]
        self._alike: set[_States] = set()
        for states in sorted(self._next, reverse=True):
            good = [after for after in self._next[states] if after in self._alike]
            if first.can_end[states[0]] == second.can_end[states[1]] and not self._unmatched(states, good):
                self._alike.add(states)

    def _matches(self, states: _States) -> list[_States]:
        first, second = self._views
        return [
            (one, other)
            for one, spans in first.steps[states[0]].items()
            for other, others in second.steps[states[1]].items()
            if first.places[one] == second.places[other] and (not self._timed or _overlap(spans, others))
        ]

    def _unmatched(self, states: _States, matches: list[_States]) -> tuple[int, int] | None:
        """A side, and a stop to which it can go without one of `matches`."""
        for side, view in enumerate(self._views):
            matched = {after[side] for after in matches}
            for to in view.steps[states[side]]:
                if to not in matched:
                    return side, to
        return None

    def difference(self) -> Json | None:
        """The earliest step that one side can take and the other cannot match, or None."""
        before: dict[_States, _States | None] = {(START, START): None}
        waiting = [] if (START, START) in self._alike else [(START, START)]
        for states in waiting:
            if message := self._mismatch(states):
                path, at = [], states
                while (earlier := before[at]) is not None:
                    path.append(self._views[0].places[at[0]])
                    at = earlier
                return {"step": len(path), "after": path[::-1], "message": message}
            good = [after for after in self._next[states] if after in self._alike]
            matched = [{after[side] for after in good} for side in (0, 1)]
            for after in self._next[states]:
                if after not in before and (after[0] not in matched[0] or after[1] not in matched[1]):
                    before[after] = states
                    waiting.append(after)
        return None

    def _mismatch(self, states: _States) -> str | None:
        if found := self._unmatched(states, self._next[states]):
            side, to = found
            view, other = self._views[side], self._views[1 - side]
            options = other.steps[states[1 - side]]
            times = [
                span for n, spans in options.items() if other.places[n] == view.places[to] for span in spans
            ]
            if times:
                own = some(list(map(str, view.steps[states[side]][to])))
                theirs = some(list(map(str, union(times))))
                return f"{view.agent} reaches {view.places[to]} in {own}, and {other.agent} in {theirs}"
            places = some(list(dict.fromkeys(str(other.places[number]) for number in options)))
            rest = f"only to {places}" if places else "nowhere"
            return f"{view.agent} can go to {view.places[to]}, and {other.agent} {rest}"
        for side, view in enumerate(self._views):
            if view.can_end[states[side]] and not self._views[1 - side].can_end[states[1 - side]]:
                return f"{view.agent} can end here, and {self._views[1 - side].agent} cannot"
        return None


def _overlap(spans: list[Span], others: list[Span]) -> bool:
    """Each list is in order and apart, so any overlap shows between neighbours."""
    merged = sorted(spans + others)
    return any(map(Span.meets, merged, merged[1:]))


def _written_difference(first: str, second: str, routes: dict[str, Route]) -> Json | None:
    """The first stop, in the order of writing, at which the expanded routes are not the same."""

    def written(route: Route) -> list[object]:
        entries: list[list[tuple[int, Span]]] = [[] for _ in route.stops]
        for number, moves in enumerate(route.moves):
            for to, travel in moves.items():
                entries[to].append((number, travel))
        return [(stop[:-1], entries[number]) for number, stop in enumerate(route.stops)]

    def stop(agent: str, number: int) -> str:
        if number >= len(routes[agent].stops):
            return f"{agent} has no more"
        place, *_, (line, column) = routes[agent].stops[number]
        return f"{agent} has {place} at line {line}, column {column}"

    one, other = written(routes[first]), written(routes[second])
    same = next(
        (n for n, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), min(len(one), len(other))
    )
    if one == other:
        if not (ends := routes[first].ends ^ routes[second].ends):
            return None
        same = min(ends)
    after = [earlier.place for earlier in routes[first].stops[1:same]]
    return {"step": same - 1, "after": after, "message": f"{stop(first, same)}; {stop(second, same)}"}
