"""Turns a route's expression into its graph of stops, and checks each step against the map."""

from __future__ import annotations

from typing import NamedTuple

from peerd_routes.model import ELSEWHERE, START, Map, Mistake, Route, Stop, Where
from peerd_routes.syntax import (
    Choice,
    Expression,
    Move,
    Name,
    Reference,
    Relabel,
    Repeat,
    Sequence,
    Visit,
    Without,
)
from peerd_routes.times import ANY_TIME, ZERO, Span

# Stops and moves in a plan once repetitions, references and `not` are written out.
ROUTES_PLAN_PARTS = 500_000
# Brackets, suffixes and references inside each other. Far below Python's recursion limit.
ROUTES_DEPTH_LEVELS = 100


class _Scope(NamedTuple):
    # What relabelling makes of a name. None is a place that restriction rules out.
    names: dict[str, str | None]
    ruled_out: frozenset[str]
    depth: int


class Expander:
    """Expands the routes of one plan. `named` holds those that `$name` can refer to."""

    def __init__(self, map: Map) -> None:
        self.named: dict[str, Expression] = {}
        self._map = map
        self._parts = 0
        enclosing = map.enclosing()
        self._anywhere = [place for place in map.parents if place not in enclosing]
        self._anywhere += [] if map.edges else [ELSEWHERE]
        self._inside: dict[str, list[str]] = {}
        for place in map.parents:
            for outer in map.outwards(place):
                self._inside.setdefault(outer, []).append(place)
        self._exits: dict[str, set[str]] = {}
        for source, target in map.edges:
            self._exits.setdefault(source, set()).add(target)
        self._reach: dict[str, set[str]] = {}

    def expand(self, agent: Name, body: Expression) -> Route:
        self._agent = agent
        self._stops = [Stop("", ZERO, None, (), agent.where)]
        self._moves: list[dict[int, Span]] = [{}]
        self._guessed: set[int] = set()
        ends = set(self._add(body, [START], None, _Scope({}, frozenset(), 0)))
        if START in ends:
            raise Mistake(agent.where, f"{agent.text} could have no place at all; start with one")
        if not ends:
            raise Mistake(agent.where, f"restriction and `not` leave {agent.text} no way to go")
        return self._pruned(ends)

    def _spend(self, parts: int) -> None:
        self._parts += parts
        if self._parts > ROUTES_PLAN_PARTS:
            message = f"written out, the plan has over {ROUTES_PLAN_PARTS} stops and moves; repeat less"
            raise Mistake(self._agent.where, message)

    def _add(self, part: Expression, before: list[int], move: Move | None, scope: _Scope) -> list[int]:
        """Adds `part` after the stops `before`, and returns the stops at which it can end."""
        if isinstance(part, Visit):
            return self._visit(part, before, move, scope)
        if scope.depth > ROUTES_DEPTH_LEVELS:
            raise Mistake(self._agent.where, f"this route is nested over {ROUTES_DEPTH_LEVELS} deep")
        self._spend(1)
        scope = scope._replace(depth=scope.depth + 1)
        match part:
            case Sequence():
                return self._sequence(part, before, move, scope)
            case Choice(branches):
                ends = (end for branch in branches for end in self._add(branch, before, move, scope))
                return list(dict.fromkeys(ends))
            case Repeat():
                return self._repeat(part, before, move, scope)
            case Reference(name):
                if name.text not in self.named:
                    raise Mistake(name.where, f"no route or agent {name.text!r} is defined above this line")
                return self._add(self.named[name.text], before, move, scope)
            case Without(body, places):
                local = self._with_insides([place.text for place in places])
                final = {new for place in local if (new := scope.names.get(place, place))}
                self._spend(len(local) + len(scope.names))
                inner = _Scope(scope.names | dict.fromkeys(local), scope.ruled_out | final, scope.depth)
                return self._add(body, before, move, inner)
            case Relabel(body, pairs):
                self._spend(len(pairs) + len(scope.names))
                names = {old.text: scope.names.get(new.text, new.text) for new, old in pairs}
                return self._add(body, before, move, scope._replace(names=scope.names | names))

    def _sequence(self, part: Sequence, before: list[int], move: Move | None, scope: _Scope) -> list[int]:
        for own, item in part.items:
            if own and move and move.where != self._agent.where:
                raise Mistake(own.where, "an arrow already leads into these brackets; keep one of the two")
            if own and START in before:
                raise Mistake(own.where, "a route starts with a place, not an arrow")
            before, move = self._add(item, before, own or move, scope), None
        return before

    def _repeat(self, part: Repeat, before: list[int], move: Move | None, scope: _Scope) -> list[int]:
        ends = list(before) if part.least == 0 else []
        for done in range(1, part.most + 1):
            after = self._add(part.body, before, move, scope)
            if move is None and START in before:
                # No arrow leads into the first round, so none bounds the way back to its start.
                move = Move(ANY_TIME, self._agent.where)
            before = after
            self._spend(1 + len(after))
            if done >= part.least:
                ends += after
        return list(dict.fromkeys(ends))

    def _with_insides(self, places: list[str]) -> set[str]:
        return {inner for place in places for inner in self._inside.get(place, [place])}

    def _places(self, visit: Visit, scope: _Scope) -> list[str]:
        places = [name for place in visit.places if (name := scope.names.get(place.text, place.text))]
        for place in places if self._map.edges else ():
            if place not in self._map.parents:
                raise Mistake(visit.places[0].where, f"the map has no place {place!r}; add an edge to it")
        if not visit.anywhere_but:
            return places
        avoided = self._with_insides(places) | scope.ruled_out
        self._spend(len(self._anywhere))
        return [place for place in self._anywhere if place not in avoided]

    def _visit(self, visit: Visit, before: list[int], move: Move | None, scope: _Scope) -> list[int]:
        where = visit.places[0].where
        if move is None and any(number != START for number in before):
            raise Mistake(where, "an arrow is missing before this place")
        deeds = tuple(
            deed._replace(object=scope.names.get(deed.object) or deed.object) if deed.object else deed
            for deed in visit.deeds
        )
        added = []
        for place in self._places(visit, scope):
            self._spend(1 + len(before))
            if sources := self._sources(before, place, visit.anywhere_but, where):
                added.append(len(self._stops))
                self._stops.append(Stop(place, visit.wait, visit.due, deeds, where))
                self._moves.append({})
                for source in sources:
                    self._moves[source][added[-1]] = move.time if move and source != START else ZERO
        if visit.anywhere_but:
            self._guessed.update(added)
        return added

    def _sources(self, before: list[int], place: str, guessed: bool, where: Where) -> list[int]:
        """The stops with an edge to `place`. Only those that `not` stands for may lack one."""
        if not self._map.edges:
            return before
        sources = [number for number in before if number == START or self._leads(number, place)]
        if not guessed and len(sources) < len(before):
            for number in sorted(set(before) - set(sources)):
                if number not in self._guessed or not sources:
                    source = "any place allowed" if number in self._guessed else self._stops[number].place
                    raise Mistake(
                        where, f"the map has no edge from {source} to {place}; add one, or go round"
                    )
        return sources

    def _leads(self, number: int, target: str) -> bool:
        """An edge serves the places inside its ends, and those around them."""
        source = self._stops[number].place
        if source not in self._reach:
            ends = {end for near in self._related(source) for end in self._exits.get(near, ())}
            self._reach[source] = {source}.union(*map(self._related, ends))
            self._spend(len(self._reach[source]))
        return target in self._reach[source]

    def _related(self, place: str) -> list[str]:
        return self._map.outwards(place) + self._inside[place]

    def _pruned(self, ends: set[int]) -> Route:
        """Without the stops that restriction or the map has left with no way on."""
        alive = set(ends)
        for number in reversed(range(len(self._stops))):
            if not alive.isdisjoint(self._moves[number]):
                alive.add(number)
        numbers = {old: new for new, old in enumerate(sorted(alive))}
        moves = [
            {numbers[to]: time for to, time in self._moves[old].items() if to in alive} for old in numbers
        ]
        return Route([self._stops[old] for old in numbers], moves, frozenset(numbers[end] for end in ends))
