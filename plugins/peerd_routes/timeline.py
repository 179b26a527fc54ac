"""The windows of a checked plan as an SVG timeline."""

from __future__ import annotations

import math
import unicodedata
from html import escape

from peerd_routes.times import Json

_LEFT, _WIDTH, _RIGHT, _TOP, _LANE = 16, 860, 24, 66, 22
_STYLE = """
text { font: 12px system-ui, sans-serif; fill: #17232a }
.page { fill: #fff } .grid { stroke: #dde3e6 } .muted { fill: #5b6b75 } .name { font-weight: 700 }
.stay { fill: #a5d8d1 } .arrive { fill: #0b7a6e } .handover { fill: #b86500 }
@media (prefers-color-scheme: dark) {
  text { fill: #e3eaee } .page { fill: #171f25 } .grid { stroke: #2b3740 } .muted { fill: #94a4af }
  .stay { fill: #24615a } .arrive { fill: #45cdb9 } .handover { fill: #f2b555 }
}"""

_Window = list[float | None]
# A label, a tooltip, whether it is optional, and its bars with their styles.
_Item = tuple[str, str, bool, list[tuple[str, _Window]]]


def _text_width(text: str) -> float:
    """A generous guess: the viewer picks the font."""
    return sum(13 if unicodedata.east_asian_width(char) in "WF" else 8 for char in text)


def _text(x: float, y: float, text: str, style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y}" class="{style}">{escape(text)}</text>'


def show_window(window: _Window) -> str:
    return f"[{window[0]},{'-' if window[1] is None else window[1]}]"


def parts_of(item: Json, name: str) -> list[_Window]:
    return list(item.get(f"{name}_parts", [item[name]]))


def show_parts(item: Json, name: str) -> str:
    return " or ".join(map(show_window, parts_of(item, name)))


class _Drawing:
    def __init__(self, end: float) -> None:
        rough = (end or 1) / 10
        unit = 10.0 ** math.floor(math.log10(rough))
        self.tick = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
        # One tick more than needed leaves room for windows with no end.
        self.ticks = math.floor(end / self.tick) + 1
        self.shapes: list[str] = []
        self.y = _TOP
        self.right: float = _LEFT + _WIDTH

    def x(self, time: float | None) -> float:
        return _LEFT + _WIDTH * (1 if time is None else time / (self.tick * self.ticks))

    def section(self, title: str, items: list[_Item]) -> None:
        """Items share a lane if they fit."""
        self.shapes.append(_text(_LEFT, self.y + 14, title, "name"))
        self.right = max(self.right, _LEFT + _text_width(title))
        lanes: list[float] = []
        for label, tip, optional, bars in items:
            label += " (optional)" if optional else ""
            left = min(self.x(window[0]) for _, window in bars)
            right = max(max(self.x(window[1]), self.x(window[0]) + 3) for _, window in bars)
            lane = next((n for n, taken in enumerate(lanes) if taken < left), len(lanes))
            lanes[lane : lane + 1] = [right + 12 + _text_width(label)]
            self.right = max(self.right, lanes[lane])
            top = self.y + _LANE * (lane + 1)
            drawn = "".join(self._bar(style, window, top) for style, window in bars)
            self.shapes.append(
                f"<g><title>{escape(tip)}</title>{drawn}{_text(right + 5, top + 12, label)}</g>"
            )
        self.y += _LANE * (len(lanes) + 1) + 6

    def _bar(self, style: str, window: _Window, top: int) -> str:
        left = self.x(window[0])
        width = max(self.x(window[1]) - left, 3)
        return f'<rect x="{left:.1f}" y="{top + 1}" width="{width:.1f}" height="14" rx="2" class="{style}"/>'

    def axis(self) -> list[str]:
        shapes = []
        for time in (n * self.tick for n in range(self.ticks + 1)):
            x = self.x(time)
            shapes.append(f'<path d="M{x:.1f} {_TOP - 4}V{self.y}" class="grid"/>')
            shapes.append(_text(x - 3, _TOP - 8, f"{time:.10g}", "muted"))
        return shapes


def timeline(result: Json, title: str) -> str:
    """`result` is that of `check`."""
    stops = [stop for agent in result["agents"] for stop in agent["stops"]]
    drawing = _Drawing(
        max((time or 0 for stop in stops for time in stop["arrive"] + stop["depart"]), default=0)
    )
    for agent in result["agents"]:
        drawing.section(agent["agent"], [_stop(stop) for stop in agent["stops"]])
    if result["handovers"]:
        drawing.section("Hand-overs", [_handover(handover) for handover in result["handovers"]])
    width, height = math.ceil(drawing.right) + _RIGHT, drawing.y + 10
    key = "Seconds from the start. Strong: may arrive. Pale: may still be there."
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
            f'viewBox="0 0 {width} {height}" role="img"><title>{escape(title)}</title>',
            f'<style>{_STYLE}</style><rect width="100%" height="100%" class="page"/>',
            _text(_LEFT, 20, title, "name"),
            _text(_LEFT, 37, key, "muted"),
            *drawing.axis(),
            *drawing.shapes,
            "</svg>\n",
        ]
    )


def _stop(stop: Json) -> _Item:
    arrivals, departures = parts_of(stop, "arrive"), parts_of(stop, "depart")
    if len(arrivals) != len(departures):
        arrivals, departures = [stop["arrive"]], [stop["depart"]]
    bars = [("stay", [came[0], went[1]]) for came, went in zip(arrivals, departures, strict=True)]
    bars += [("arrive", window) for window in parts_of(stop, "arrive")]
    tip = f"{stop['node']}: arrives {show_parts(stop, 'arrive')}, departs {show_parts(stop, 'depart')}"
    return stop["node"], tip, stop["optional"], bars


def _handover(handover: Json) -> _Item:
    label = (
        f"{handover['object'] or 'meeting'} at {handover['node']}: {handover['giver']} → {handover['taker']}"
    )
    bars = [("handover", window) for window in parts_of(handover, "window")]
    return label, f"{label} {show_parts(handover, 'window')}", handover["optional"], bars
