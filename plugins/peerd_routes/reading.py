"""Reads a routes file into a plan."""

from __future__ import annotations

from collections.abc import Iterator

from peerd import BadRequest, plugin
from peerd_routes import syntax
from peerd_routes.expansion import ROUTES_DEPTH_LEVELS, Expander
from peerd_routes.model import Map, Mistake, Plan, Restriction, Where
from peerd_routes.syntax import Definition, Edges, Expression, Name, Places, Restrict, Statement


def read_plan(path: str) -> Plan:
    return parse_plan(plugin.read_text(path), path)


def parse_plan(text: str, source: str = "the plan") -> Plan:
    """Raises `BadRequest` with the line and column."""
    try:
        return _plan(syntax.statements(text))
    except Mistake as mistake:
        line, column = mistake.where
        raise BadRequest(f"{source}, line {line}, column {column}: {mistake}") from None


def _plan(statements: list[Statement]) -> Plan:
    definitions = [statement for statement in statements if isinstance(statement, Definition)]
    parts = [part for definition in definitions for part in _parts(definition.body)]
    plan = Plan(_map(statements, parts))
    _check_names(plan.map, parts)
    expander = Expander(plan.map)
    for name, body, is_agent in definitions:
        if name.text in expander.named:
            raise Mistake(name.where, f"{name.text} is defined twice; rename one")
        if is_agent:
            plan.routes[name.text] = expander.expand(name, body)
        expander.named[name.text] = body
    if not plan.routes:
        raise Mistake(Where(1, 1), "there is no agent; add a line such as `agent cart = a -[1,2]-> b`")
    plan.restrictions = [_restriction(plan, line) for line in statements if isinstance(line, Restrict)]
    return plan


def _parts(body: Expression) -> Iterator[Expression]:
    waiting = [body]
    while waiting:
        yield (part := waiting.pop())
        if isinstance(part, syntax.Sequence):
            waiting += [item for _, item in reversed(part.items)]
        elif isinstance(part, syntax.Choice):
            waiting += reversed(part.branches)
        elif isinstance(part, syntax.Repeat | syntax.Without | syntax.Relabel):
            waiting.append(part.body)


def _map(statements: list[Statement], parts: list[Expression]) -> Map:
    map = Map()
    for statement in statements:
        if isinstance(statement, Places):
            for name in statement.names:
                map.parents.setdefault(name.text, None)
            for name in statement.inside:
                _enclose(map, statement.names[0].text, name)
        elif isinstance(statement, Edges):
            for source, target in statement.pairs:
                map.parents.setdefault(source.text, None)
                map.parents.setdefault(target.text, None)
                map.edges.add((source.text, target.text))
    for part in () if map.edges else parts:
        if isinstance(part, syntax.Visit):
            for name in part.places:
                map.parents.setdefault(name.text, None)
    return map


def _enclose(map: Map, outer: str, inner: Name) -> None:
    around = map.outwards(outer)
    if inner.text in around:
        raise Mistake(inner.where, f"{inner.text} would be inside itself")
    if len(around) > ROUTES_DEPTH_LEVELS:
        raise Mistake(inner.where, f"places are nested over {ROUTES_DEPTH_LEVELS} deep")
    if map.parents.get(inner.text) not in (None, outer):
        raise Mistake(inner.where, f"{inner.text} is already inside {map.parents[inner.text]}")
    map.parents[inner.text] = outer


def _check_names(map: Map, parts: list[Expression]) -> None:
    """A misspelt name in a restriction or a relabelling would otherwise do nothing, silently."""
    known = set(map.parents)
    used: list[Name] = []
    for part in parts:
        if isinstance(part, syntax.Visit):
            known.update(name.text for name in part.places)
            known.update(deed.object for deed in part.deeds if deed.object)
        elif isinstance(part, syntax.Without):
            used += part.places
        elif isinstance(part, syntax.Relabel):
            known.update(new.text for new, _ in part.pairs)
            used += [old for _, old in part.pairs]
    for name in used:
        if name.text not in known:
            raise Mistake(name.where, f"nothing else in the file is called {name.text!r}; check its spelling")


def places_of(plan: Plan) -> set[str]:
    """Those of the map, and those that only relabelling brings in."""
    return {*plan.map.parents, *(stop.place for route in plan.routes.values() for stop in route.stops[1:])}


def _restriction(plan: Plan, line: Restrict) -> Restriction:
    for kind, names, known in (
        ("agent", line.agents, set(plan.routes)),
        ("place", line.places, places_of(plan)),
    ):
        for name in names:
            if name.text not in known:
                raise Mistake(name.where, f"the plan has no {kind} {name.text!r}")
    return Restriction(*(frozenset(name.text for name in names) for names in line))
