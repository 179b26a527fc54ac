"""Why a plan cannot be kept, in words."""

from __future__ import annotations

from typing import NamedTuple

from peerd_routes.itineraries import Pair, Part, Stretch
from peerd_routes.model import Where
from peerd_routes.network import ORIGIN, Constraint
from peerd_routes.times import Json, write_time

_VERBS = {
    (True, "sync"): "gives",
    (False, "sync"): "takes",
    (True, "async"): "leaves",
    (False, "async"): "collects",
    (True, "loan"): "lends",
    (False, "loan"): "borrows",
}


class Conflict(NamedTuple):
    kind: str
    message: str
    object: str | None
    constraints: tuple[tuple[Where, str], ...]

    def json(self) -> Json:
        constraints = [{**where._asdict(), "message": message} for where, message in self.constraints]
        return {**self._asdict(), "constraints": constraints}


def _act(part: Part) -> str:
    verb = _VERBS[part.deed.gives, part.deed.kind]
    return f"{part.agent} {verb} {part.deed.object or 'a signal'} at {part.stop.place}"


def describe(pair: Pair) -> str:
    giver, taker = pair
    if giver.deed.object is None and giver.deed.kind != "async":
        return f"{giver.agent} meets {taker.agent} at {giver.stop.place}"
    return f"{_act(giver)} {'for' if giver.deed.kind == 'async' else 'to'} {taker.agent}"


def about(kind: str, message: str, parts: list[Part]) -> Conflict:
    return Conflict(
        kind, message, parts[0].deed.object, tuple((part.stop.where, _act(part)) for part in parts)
    )


def unpaired(parts: list[Part], too_many_givers: bool) -> Conflict:
    """`parts` are those on the side that has too many."""
    deed, place = parts[0].deed, parts[0].stop.place
    missing = ("collected" if deed.kind == "async" else "taken") if too_many_givers else "given"
    what = f"{'one ' if len(parts) > 1 else ''}{deed.object or 'signal'}"
    partner = _VERBS[not deed.gives, deed.kind]
    message = f"{what} is never {missing} at {place}: no other agent {partner} it there"
    return about("never_collected" if too_many_givers else "never_given", message, parts)


def timing(cycle: list[Constraint]) -> Conflict:
    start = next((n for n, constraint in enumerate(cycle) if constraint.earlier == ORIGIN), 0)
    lines = dict.fromkeys(filter(None, map(_line, cycle[start:] + cycle[:start])))
    excess = write_time(sum(constraint.gap for constraint in cycle))
    return Conflict("timing", f"these cannot all hold; they miss by {excess}", None, tuple(lines))


def _line(constraint: Constraint) -> tuple[Where, str] | None:
    reason = constraint.reason
    if isinstance(reason, Pair):
        return reason.giver.stop.where, describe(reason)
    if not isinstance(reason, Stretch):
        return None
    itinerary, first, last = reason
    # Variables are numbered in the order of their points, so an upper bound runs backwards.
    upper = constraint.earlier > constraint.later
    time, place = write_time(abs(constraint.gap)), itinerary.place(last // 2)
    amount = f"at {'most' if upper else 'least'} {time}"
    if first is None:
        text = f"{'reaches' if last else 'starts at'} {place} {'by' if upper else 'no sooner than'} {time}"
    elif not upper and not constraint.gap:
        return None
    elif first // 2 == last // 2:
        text = f"waits {amount} at {place}"
    else:
        since = "leaving" if first % 2 else "reaching" if first else "its start at"
        text = f"takes {amount} from {since} {itinerary.place(first // 2)} to reach {place}"
    return itinerary.stops[last // 2].where, f"{itinerary.agent} {text}"
