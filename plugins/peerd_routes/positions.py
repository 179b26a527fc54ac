"""Position reports, and where on an itinerary they put an agent."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from peerd_routes.itineraries import Itinerary
from peerd_routes.model import START, Map
from peerd_routes.times import Span

POSITION = "routes.position"
ARRIVE, DEPART = "arrive", "depart"


class Report(NamedTuple):
    number: int
    place: str
    departs: bool
    # One moment, unless all that is known is that it was before the tracker began.
    time: Span


@dataclass
class Progress:
    step: int = -1
    # The stops of that step at which the agent may be.
    stops: tuple[int, ...] = (START,)
    # The reported times, by point.
    seen: dict[int, Span] = field(default_factory=dict)
    # What was wrong with each report that did not fit, by its number.
    strays: dict[int, str] = field(default_factory=dict)
    astray: bool = False


def follow(map: Map, itinerary: Itinerary, reports: list[Report]) -> Progress:
    progress = Progress()
    # A report from further along may be a short cut or a detour. The next report tells which.
    before_jump = None
    for report in reports:
        if _advance(map, itinerary, progress, report):
            before_jump = before_jump if report.departs else None
            continue
        if before_jump is not None and _advance(map, itinerary, before_jump, report):
            progress, before_jump = before_jump, None
            continue
        progress.astray = True
        expected = "its route has ended"
        if progress.step + 1 < len(itinerary.layers):
            expected = f"its next place is {itinerary.place(progress.step + 1)}"
        if not (report.departs and report.number - 1 in progress.strays):
            progress.strays[report.number] = f"{itinerary.agent} is at {report.place}, but {expected}"
        for step in range(progress.step + 1, len(itinerary.layers)):
            if stops := _at(map, itinerary, itinerary.layers[step], report.place):
                before_jump = replace(progress, seen=dict(progress.seen), strays=dict(progress.strays))
                if (progress.step, step) == (-1, 1):
                    # Only the report of the start is missing, which is no detour.
                    progress.strays.pop(report.number, None)
                _move(progress, step, stops, report)
                break
    return progress


def _at(map: Map, itinerary: Itinerary, stops: tuple[int, ...], place: str) -> tuple[int, ...]:
    return tuple(number for number in stops if map.is_at(place, itinerary.route.stops[number].place))


def _advance(map: Map, itinerary: Itinerary, progress: Progress, report: Report) -> bool:
    """Applies a report from the agent's stop or its next one. False if it is from neither."""
    here = _at(map, itinerary, progress.stops, report.place) if progress.step >= 0 else ()
    layer = itinerary.layers[progress.step + 1] if progress.step + 1 < len(itinerary.layers) else ()
    onward = tuple(to for to in layer if any(to in itinerary.route.moves[stop] for stop in progress.stops))
    onward = _at(map, itinerary, onward, report.place)
    if here and not (onward and (not report.departs or 2 * progress.step + 1 in progress.seen)):
        _move(progress, progress.step, here, report)
    elif onward:
        _move(progress, progress.step + 1, onward, report)
    return bool(here or onward)


def _move(progress: Progress, step: int, stops: tuple[int, ...], report: Report) -> None:
    progress.step, progress.stops, progress.astray = step, stops, False
    point = 2 * step + report.departs
    if point > next(reversed(progress.seen), -1):
        progress.seen[point] = report.time
