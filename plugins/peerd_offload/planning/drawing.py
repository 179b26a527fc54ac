"""A plan as SVG: the two sides as columns, with the traffic that crosses between them."""

from __future__ import annotations

import html
import math
from typing import Any

from peerd_offload.planning.report import number, saving
from peerd_offload.profiles import Profile, Traffic

_MARGIN, _BOX, _BETWEEN, _ROW, _HEIGHT, _TOP = 56, 290, 250, 58, 46, 112
_LEFT = {"device": _MARGIN, "server": _MARGIN + _BOX + _BETWEEN}
_COLOURS = {"device": ("#e3f0fb", "#1f6aa5"), "server": ("#fdeedd", "#a85a12")}
_WIDTH = 2 * (_MARGIN + _BOX) + _BETWEEN
_NAME_CHARS = 32

Places = dict[str, tuple[str, int]]


def draw(profile: Profile, plan: dict[str, Any]) -> str:
    across = _across(profile, plan)
    talkers = {name for pair in across for name in pair}
    # Modules that talk across come first, which keeps the lines short.
    places = {
        name: (side, _TOP + _ROW * row)
        for side in _LEFT
        for row, name in enumerate(sorted(plan[side], key=lambda name: name not in talkers))
    }
    height = _TOP + _ROW * max(len(plan["device"]), len(plan["server"])) + 36
    split = plan["predicted"]
    title = (
        f"{saving(plan, 'memory')} of the memory and {saving(plan, 'cpu')} of the CPU time leave the device"
    )
    size, calls, cost = map(number, (split["bytes"], split["calls"], plan["cost"]))
    facts = f"{size} bytes and {calls} calls cross, and the cost is {cost}"
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height}" '
        f'viewBox="0 0 {_WIDTH} {height}" font-family="sans-serif" role="img">',
        f"<title>{_escape(title)}</title>",
        '<rect width="100%" height="100%" fill="white"/>',
        _text(_MARGIN, 34, title, 17, bold=True),
        _text(_MARGIN, 57, facts, 13),
        *(_text(_LEFT[side], _TOP - 14, side.title(), 15, _COLOURS[side][1], bold=True) for side in _LEFT),
        *_lines(across, places),
        *_ties(profile, places),
        *(_box(profile, name, *place) for name, place in places.items()),
        _text(_MARGIN, height - 16, "A thicker line carries more bytes. A dashed line is a tie.", 11, "#555"),
        "</svg>\n",
    ]
    return "\n".join(parts)


def _across(profile: Profile, plan: dict[str, Any]) -> dict[tuple[str, str], Traffic]:
    """Both directions together, by the device's module and the server's."""
    device = set(plan["device"])
    total = Profile()
    for (a, b), traffic in profile.calls.items():
        if (a in device) != (b in device):
            total.add_traffic(*((a, b) if a in device else (b, a)), traffic.bytes, traffic.count)
    return total.calls


def _lines(across: dict[tuple[str, str], Traffic], places: Places) -> list[str]:
    most = max((traffic.bytes for traffic in across.values()), default=0) or 1
    left, right = _MARGIN + _BOX, _LEFT["server"]
    middle = (left + right) // 2
    lines = []
    labels: dict[int, str] = {}
    for (near, far), traffic in sorted(across.items(), key=lambda item: item[1].bytes):
        start, end = (places[name][1] + _HEIGHT // 2 for name in (near, far))
        label = f"{number(traffic.bytes)} B, {number(traffic.count)} call{'s' * (traffic.count != 1)}"
        width = 1 + 6 * math.sqrt(traffic.bytes / most)
        lines.append(
            f'<path d="M{left} {start}C{middle} {start} {middle} {end} {right} {end}" fill="none" '
            f'stroke="#667" stroke-opacity="0.55" stroke-width="{width:.1f}">'
            f"<title>{_escape(f'{near} and {far}: {label}')}</title></path>"
        )
        # Past the middle, where lines cross. Of labels that would overlap, the heaviest line's stays.
        y = round(start + 0.78 * (end - start))
        labels = {other: text for other, text in labels.items() if abs(other - y) >= 18} | {y: label}
    for y, label in labels.items():
        half = 3.3 * len(label) + 5
        x = round(min(left + 0.66 * _BETWEEN, right - half - 4))
        lines.append(
            f'<rect x="{x - half:.0f}" y="{y - 9}" width="{2 * half:.0f}" height="18" rx="4" '
            'fill="white" stroke="#ccd"/>' + _text(x, y + 4, label, 11, anchor="middle")
        )
    return lines


def _ties(profile: Profile, places: Places) -> list[str]:
    arcs = []
    for (one, other), reason in profile.ties.items():
        side = places[one][0]
        start, end = (places[name][1] + _HEIGHT // 2 for name in (one, other))
        bulge = min(_MARGIN, 18 + abs(end - start) // 8)
        x, out = (
            (_MARGIN, _MARGIN - bulge) if side == "device" else (_WIDTH - _MARGIN, _WIDTH - _MARGIN + bulge)
        )
        arcs.append(
            f'<path d="M{x} {start}C{out} {start} {out} {end} {x} {end}" fill="none" stroke-dasharray="4 3" '
            f'stroke="{_COLOURS[side][1]}"><title>{_escape(reason)}</title></path>'
        )
    return arcs


def _box(profile: Profile, name: str, side: str, y: int) -> str:
    module, x = profile.modules[name], _LEFT[side]
    fill, edge = _COLOURS[side]
    short = name if len(name) <= _NAME_CHARS else "…" + name[1 - _NAME_CHARS :]
    return (
        f"<g><title>{_escape(name)}</title>"
        f'<rect x="{x}" y="{y}" width="{_BOX}" height="{_HEIGHT}" rx="6" fill="{fill}" stroke="{edge}"/>'
        + _text(x + 10, y + 19, short, 13, bold=True)
        + _text(x + 10, y + 37, f"memory {number(module.size)}, CPU {number(module.cpu)}", 11, "#444")
        + "</g>"
    )


def _text(
    x: int, y: int, text: str, size: int, colour: str = "#111", *, bold: bool = False, anchor: str = "start"
) -> str:
    return (
        f'<text x="{x}" y="{y}" font-size="{size}" fill="{colour}" text-anchor="{anchor}" '
        f'font-weight="{"bold" if bold else "normal"}">{_escape(text)}</text>'
    )


def _escape(text: str) -> str:
    """XML has no way to write most control characters."""
    return html.escape("".join(char if char.isprintable() else ascii(char)[1:-1] for char in text))
