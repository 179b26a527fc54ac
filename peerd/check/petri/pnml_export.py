"""Writes a net as standard PNML, for other tools."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from html import escape

from peerd.check.petri.nets import Net, Place, Transition
from peerd.data.names import printable

_GRAMMAR = "http://www.pnml.org/version-2009/grammar"
_GRID_PIXELS = 140


def _without_capacities(net: Net) -> Net:
    """The standard has no capacities, so each becomes a second place that holds the room left."""
    places = {name: Place(place.tokens) for name, place in net.places.items()}
    rooms = {}
    for name, place in net.places.items():
        if place.capacity is not None:
            rooms[name] = f"{name}.room"
            while rooms[name] in places:
                rooms[name] += "'"
            places[rooms[name]] = Place(place.capacity - place.tokens)
    transitions = {}
    for name, arcs in net.transitions.items():
        takes, puts = dict(arcs.takes), dict(arcs.puts)
        for bounded in (*arcs.takes, *arcs.puts):
            change = arcs.puts.get(bounded, 0) - arcs.takes.get(bounded, 0)
            if change and bounded in rooms:
                (takes if change > 0 else puts)[rooms[bounded]] = abs(change)
        transitions[name] = Transition(takes, puts, arcs.inhibitors)
    return Net(places, transitions)


def pnml_lines(net: Net) -> Iterator[str]:
    net = _without_capacities(net)
    ids = {name: f"p{number}" for number, name in enumerate(net.places)}
    columns = math.isqrt(len(net.places) + len(net.transitions)) + 1
    cells, arc_numbers = itertools.count(), itertools.count()

    def looks(name: str) -> str:
        # Editors pile up nodes that have no position.
        y, x = ((index + 1) * _GRID_PIXELS for index in divmod(next(cells), columns))
        return (
            f"<name><text>{escape(printable(name))}</text></name>"
            f'<graphics><position x="{x}" y="{y}"/></graphics>'
        )

    def arc(source: str, target: str, weight: int, kind: str = "") -> str:
        return (
            f'      <arc id="a{next(arc_numbers)}" source="{source}" target="{target}">'
            f"<inscription><text>{weight}</text></inscription>{kind}</arc>\n"
        )

    yield f'<?xml version="1.0" encoding="UTF-8"?>\n<pnml xmlns="{_GRAMMAR}/pnml">\n'
    yield f'  <net id="net" type="{_GRAMMAR}/ptnet">\n    <page id="page">\n'
    for name, place in net.places.items():
        marking = f"<initialMarking><text>{place.tokens}</text></initialMarking>" if place.tokens else ""
        yield f'      <place id="{ids[name]}">{looks(name)}{marking}</place>\n'
    for number, name in enumerate(net.transitions):
        yield f'      <transition id="t{number}">{looks(name)}</transition>\n'
    for number, arcs in enumerate(net.transitions.values()):
        yield from (arc(ids[name], f"t{number}", weight) for name, weight in arcs.takes.items())
        yield from (arc(f"t{number}", ids[name], weight) for name, weight in arcs.puts.items())
        for name, weight in arcs.inhibitors.items():
            yield arc(ids[name], f"t{number}", weight, '<type value="inhibitor"/>')
    yield "    </page>\n  </net>\n</pnml>\n"
