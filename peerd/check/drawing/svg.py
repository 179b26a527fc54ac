"""Draws a small graph. Pointing at a state or a label shows its whole text."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from html import escape

from peerd import limits
from peerd.check.drawing.layout import Spot, lay_out
from peerd.check.graph import FILLS, TRACE_COLOUR, Graph
from peerd.errors import TooLarge

_RADIUS, _MARGIN, _CHAR_WIDTH, _LABEL_HEIGHT = 16, 40, 6.7, 16
_LABEL_CHARS = 64
_EDGE_COLOUR = "#66707a"

_Point = tuple[float, float]


def svg_lines(graph: Graph) -> Iterator[str]:
    result = graph.result
    if result.states > limits.SVG_GRAPH_STATES or result.edges > limits.SVG_GRAPH_EDGES:
        raise TooLarge(
            f"a picture holds {limits.SVG_GRAPH_STATES} states and {limits.SVG_GRAPH_EDGES} edges at most; "
            "write a .dot file for Graphviz, or draw the start of the graph with --max-states 50"
        )
    edges = list(graph.edges())
    sized = [(source, len(_shortened(label)) * _CHAR_WIDTH + 4, target) for source, label, target in edges]
    nodes, routes = lay_out(result.states, 2 * _RADIUS + 56, sized)
    spots = [*nodes, *itertools.chain.from_iterable(routes)]
    width = max(spot.x + spot.width / 2 for spot in spots) + 2 * _MARGIN
    # A wide picture has flat edges, which are easier to follow with more room between the rows.
    pitch = min(160.0, max(54.0, width / 24))
    height = max(spot.row for spot in spots) * pitch + 2 * _MARGIN + _RADIUS

    def at(spot: Spot) -> _Point:
        return spot.x + _MARGIN, spot.row * pitch + _MARGIN + _RADIUS

    yield _head(width, height, at(nodes[0]), result.complete)
    for (source, _, target), route in zip(edges, routes, strict=True):
        yield _edge([at(spot) for spot in route], graph.on_trace(source, target))
    for (_, label, _), route in zip(edges, routes, strict=True):
        yield _label(at(route[1]), route[1].width, label)
    for number, spot in enumerate(nodes):
        yield _state(at(spot), number, graph.kind(number), graph.describe(number))
    yield "</svg>\n"


def _shortened(label: str) -> str:
    return label if len(label) <= _LABEL_CHARS else label[: _LABEL_CHARS - 3] + "..."


def _head(width: float, height: float, start: _Point, complete: bool) -> str:
    markers = "".join(
        f'<marker id="{name}" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="9" markerHeight="9" '
        f'markerUnits="userSpaceOnUse" orient="auto"><path d="M0 1L10 5L0 9z" fill="{colour}"/></marker>'
        for name, colour in (("step", _EDGE_COLOUR), ("trace", TRACE_COLOUR))
    )
    x, y = start
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width:.0f}" height="{height:.0f}" '
        f'viewBox="0 0 {width:.0f} {height:.0f}" font-family="monospace" font-size="11" '
        f'text-anchor="middle">\n<defs>{markers}</defs>\n<rect width="100%" height="100%" fill="#fff"/>\n'
        + ("" if complete else '<text x="6" y="14" text-anchor="start">incomplete</text>\n')
        + f'<path d="M{x:.1f} {y - _RADIUS - 20:.1f}v20" stroke="{_EDGE_COLOUR}" marker-end="url(#step)"/>\n'
    )


def _edge(points: list[_Point], on_trace: bool) -> str:
    path = _dip(points) if points[0][1] == points[-1][1] else _curve(points)
    colour, marker, weight = (TRACE_COLOUR, "trace", 2.2) if on_trace else (_EDGE_COLOUR, "step", 1)
    return (
        f'<path class="edge" d="{path}" fill="none" stroke="{colour}" stroke-width="{weight}" '
        f'marker-end="url(#{marker})"/>\n'
    )


def _curve(points: list[_Point]) -> str:
    """A curve that leaves its states steeply, so that it runs between the rows and not along them."""
    start, *middle, end = points
    knots = [_rim(start, middle[0]), *middle, _rim(end, middle[-1])]
    # How far sideways the curve goes at each knot, for each pixel up or down.
    slopes = [
        _slope(start, knots[0]),
        *(_passing_slope(*points[at : at + 3]) for at in range(len(middle))),
        _slope(end, knots[-1]),
    ]
    path = f"M{_xy(knots[0])}"
    for (one, leaving), (other, arriving) in itertools.pairwise(zip(knots, slopes, strict=True)):
        bend = (other[1] - one[1]) * 0.45
        path += f"C{_xy((one[0] + leaving * bend, one[1] + bend))} "
        path += f"{_xy((other[0] - arriving * bend, other[1] - bend))} {_xy(other)}"
    return path


def _dip(points: list[_Point]) -> str:
    """Down to the label and up again, between states of one row or from a state to itself."""
    start, (x, y), end = points
    side = math.copysign(16, end[0] - start[0])
    down, up = (x - side, y), (x + side, y)
    return f"M{_xy(_rim(start, down))}Q{_xy(down)} {_xy((x, y))}Q{_xy(up)} {_xy(_rim(end, up))}"


def _slope(one: _Point, other: _Point) -> float:
    return (other[0] - one[0]) / (other[1] - one[1])


def _passing_slope(before: _Point, point: _Point, after: _Point) -> float:
    """The gentler of the two sides' slopes, or upright at a turn: the curve then never overshoots."""
    one, other = _slope(before, point), _slope(point, after)
    return max(-1.0, min(1.0, min(one, other, key=abs))) if one * other > 0 else 0.0


def _rim(centre: _Point, toward: _Point) -> _Point:
    """Where an edge meets a state: the further off its next spot is, the further round, up to 50 degrees."""
    angle = math.atan2(toward[0] - centre[0], abs(toward[1] - centre[1])) * 5 / 9
    down = math.copysign(math.cos(angle), toward[1] - centre[1])
    return centre[0] + (_RADIUS + 1) * math.sin(angle), centre[1] + (_RADIUS + 1) * down


def _xy(point: _Point) -> str:
    return f"{point[0]:.1f} {point[1]:.1f}"


def _label(centre: _Point, width: float, label: str) -> str:
    x, y = centre
    return (
        f'<g class="label"><title>{escape(label)}</title><rect x="{x - width / 2:.1f}" '
        f'y="{y - _LABEL_HEIGHT / 2:.1f}" width="{width:.1f}" height="{_LABEL_HEIGHT}" rx="3" '
        f'fill="#eef2f6"/><text x="{x:.1f}" y="{y + 4:.1f}">{escape(_shortened(label))}</text></g>\n'
    )


_OUTLINES = {
    "deadlock": f'stroke="{TRACE_COLOUR}" stroke-width="3"',
    "unexplored": 'stroke="#222" stroke-dasharray="4 3"',
}


def _state(centre: _Point, number: int, kind: str, description: str) -> str:
    x, y = centre
    outline = _OUTLINES.get(kind, 'stroke="#222"')
    circles = "".join(
        f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius}" fill="{FILLS[kind]}" {outline}/>'
        for radius in ((_RADIUS, _RADIUS - 3) if kind == "final" else (_RADIUS,))
    )
    return (
        f'<g class="state {kind}"><title>{escape(description)}</title>{circles}'
        f'<text x="{x:.1f}" y="{y + 4:.1f}">{number}</text></g>\n'
    )
