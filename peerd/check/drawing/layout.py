"""Places a small graph in rows, after Sugiyama's method, so that a picture needs no other program.

States lie in the even rows, by their distance from state 0. An edge has a spot of its own in each row
that it crosses, and its label is the first of them, so neither runs through a state or another label.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean

_GAP_PIXELS = 12
_SWEEPS = 12


@dataclass(eq=False)
class Spot:
    row: int
    width: float
    x: float = 0.0
    neighbours: list[Spot] = field(default_factory=list)


def lay_out(
    states: int, state_width: float, edges: Sequence[tuple[int, float, int]]
) -> tuple[list[Spot], list[list[Spot]]]:
    """A spot for each state, and a route from state to state for each edge.

    An edge is its source, its label's width and its target. They come in breadth-first order.
    """
    depths = {0: 0}
    for source, _, target in edges:
        depths.setdefault(target, depths[source] + 1)
    # A search that was cut short has found a few states whose edges it has not counted.
    last = max(depths.values())
    nodes = [Spot(2 * depths.get(number, last), state_width) for number in range(states)]
    routes = [_route(nodes[source], width, nodes[target]) for source, width, target in edges]
    spots = nodes + [spot for route in routes for spot in route[1:-1]]
    rows: list[list[Spot]] = [[] for _ in range(max(spot.row for spot in spots) + 1)]
    for spot in spots:
        rows[spot.row].append(spot)
    _arrange(rows)
    left = min(spot.x - spot.width / 2 for spot in spots)
    for spot in spots:
        spot.x -= left
    return nodes, routes


def _route(source: Spot, label_width: float, target: Spot) -> list[Spot]:
    rows = range(source.row - 1, target.row, -1) if target.row < source.row else [source.row + 1]
    route = [source, *(Spot(row, 0) for row in rows), target]
    route[1].width = label_width
    for one, other in itertools.pairwise(route):
        one.neighbours.append(other)
        other.neighbours.append(one)
    return route


def _arrange(rows: list[list[Spot]]) -> None:
    for sweep in range(_SWEEPS):
        for row in rows[::-1] if sweep % 2 else rows:
            wishes = {spot: _wish(spot, 1 if sweep % 2 else -1) for spot in row}
            row.sort(key=wishes.__getitem__)
            _spread(row, [wishes[spot] for spot in row])
    # With the order fixed, both neighbours pull, which straightens the edges.
    for row in (rows + rows[::-1]) * _SWEEPS:
        _spread(row, [_wish(spot, 0) for spot in row])


def _wish(spot: Spot, side: int) -> float:
    """The middle of the neighbours in the row above (-1), below (1) or both (0)."""
    return fmean([other.x for other in spot.neighbours if side in (0, other.row - spot.row)] or [spot.x])


def _spread(row: list[Spot], wishes: list[float]) -> None:
    """The places nearest to `wishes` that keep the order and the gaps: spots that collide move as a block."""
    steps = ((one.width + other.width) / 2 + _GAP_PIXELS for one, other in itertools.pairwise(row))
    offsets = list(itertools.accumulate(steps, initial=0.0))
    blocks: list[tuple[float, int]] = []
    for wish, offset in zip(wishes, offsets, strict=False):
        total, count = wish - offset, 1
        while blocks and blocks[-1][0] / blocks[-1][1] > total / count:
            earlier = blocks.pop()
            total, count = total + earlier[0], count + earlier[1]
        blocks.append((total, count))
    shifts = (total / count for total, count in blocks for _ in range(count))
    for spot, offset, shift in zip(row, offsets, shifts, strict=False):
        spot.x = offset + shift
