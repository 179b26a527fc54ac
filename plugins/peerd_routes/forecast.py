"""How one way of keeping a plan stands, given the reports so far.

The past is as reported, and the future is bound by the plan. An arrival that has not been reported has
not happened. A hand-over is missed when no times remain for it together with the hand-overs before it.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from peerd_routes import conflicts
from peerd_routes.check import handover_json
from peerd_routes.custody import DONE, PENDING
from peerd_routes.itineraries import Chain, Itinerary, Pair, Stretch, meet
from peerd_routes.model import Map, some
from peerd_routes.network import ORIGIN, Constraint, Network
from peerd_routes.positions import Progress, Report, follow
from peerd_routes.search import Handover, Way
from peerd_routes.times import ANY_TIME, NEVER, Json, Span, Time, write_time

# Transfers are counted by outcome, object, place, giver and taker.
TransferKey = tuple[str, str | None, str, str | None, str | None]


class Facts(NamedTuple):
    map: Map
    reports: dict[str, list[Report]]
    transfers: Counter[TransferKey]
    now: Time
    # How far a time may be out before it counts.
    grace: Time


class Alert(NamedTuple):
    kind: str
    # An agent, or an object. A meeting without an object has its place.
    subject: str
    message: str


class Forecast:
    def __init__(self, way: Way, facts: Facts) -> None:
        # By a name that lasts as long as the alert's cause.
        self.alerts: dict[str, Alert] = {}
        self._facts = facts
        self._network = Network()
        self._chains: dict[str, Chain] = {}
        self._coming = Span(max(facts.now - facts.grace, 0), NEVER)
        self._unmatched = facts.transfers.copy()
        # Agents that will be without an object, since the hand-over that brings it is missed.
        self._without: set[tuple[str, str | None]] = set()
        self._turns: Counter[object] = Counter()
        self.agents = [self._agent(own, way.windows[agent]) for agent, own in way.itineraries.items()]
        self.handovers = [self._handover(handover) for handover in way.handovers]
        kinds = Counter(alert.kind for alert in self.alerts.values())
        unexplained = sum(
            count for key, count in self._unmatched.items() if key[0] == DONE and self._owns(key)
        )
        # The way with the least is the one that the agents are taken to follow.
        self.misfit = (unexplained + kinds["off_route"], kinds["handover"], kinds["late"] + kinds["early"])

    def _owns(self, key: TransferKey) -> bool:
        return key[3] in self._chains or key[4] in self._chains

    def _agent(self, itinerary: Itinerary, windows: list[Span]) -> Json:
        agent, reports = itinerary.agent, self._facts.reports.get(itinerary.agent, [])
        progress = follow(self._facts.map, itinerary, reports)
        for number, message in progress.strays.items():
            self.alerts[f"off_route/{number}/{agent}"] = Alert("off_route", agent, message)
        status, last = "on_time", None
        for point, time in progress.seen.items():
            status = self._judge(itinerary, point, time, _expected(itinerary, windows, progress, last, point))
            last = point
        arrival, coming = 2 * progress.step + 2, None
        if arrival < len(windows):
            window = _expected(itinerary, windows, progress, last, arrival)
            coming = {"node": itinerary.place(arrival // 2), "window": window.json()}
            if self._coming.low > window.high:
                text = f"has not reached {coming['node']}, where it was due by {_rounded(window.high)} s"
                status = self._alert("late", agent, arrival, text)
        self._place(itinerary, progress, arrival)
        if status == "on_time" and (coming is None or not reports):
            status = "finished" if reports else "waiting"
        return {
            "agent": agent,
            "status": "off_route" if progress.astray else status,
            "node": reports[-1].place if reports else None,
            "departed": bool(reports) and reports[-1].departs,
            "next": coming,
        }

    def _alert(self, kind: str, agent: str, point: int, text: str) -> str:
        self.alerts.setdefault(f"{kind}/{point}/{agent}", Alert(kind, agent, f"{agent} {text}"))
        return kind

    def _judge(self, itinerary: Itinerary, point: int, time: Span, window: Span) -> str:
        if time.meets(window.widened(self._facts.grace)):
            return "on_time"
        late = time.low > window.high
        by = _rounded(time.low - window.high if late else window.low - time.high)
        kind = "late" if late else "early"
        text = f"{'left' if point % 2 else 'reached'} {itinerary.place(point // 2)} {by} s {kind}"
        return self._alert(kind, itinerary.agent, point, text)

    def _place(self, itinerary: Itinerary, progress: Progress, arrival: int) -> None:
        """Puts the agent into the network. `arrival` is the point at which it is expected next."""
        grace, last = self._facts.grace, max(progress.seen, default=-1)
        gaps = [ANY_TIME] * (last + 1) + itinerary.gaps[last + 1 :]
        pins = {point: time.widened(grace) for point, time in progress.seen.items()}
        if arrival < len(gaps):
            pins[arrival] = self._coming
            # An agent that is overdue has broken this bound, and may come at any time.
            if (
                last >= 0
                and pins[last].high + sum(g.high for g in gaps[last + 1 : arrival + 1]) < pins[arrival].low
            ):
                gaps[arrival] = Span(gaps[arrival].low, NEVER)
        dues = {point: due for point, due in itinerary.dues.items() if point > last}
        chain = self._chains[itinerary.agent] = Chain(self._network, itinerary, gaps, [*pins, *dues])
        chain.pin(0, ANY_TIME)
        for point, span in pins.items():
            chain.pin(point, span)
        for point, due in dues.items():
            place, loose = itinerary.place(point // 2), due.widened(grace)
            if chain.pin(point, Span(0, loose.high)):
                self._alert(
                    "late", itinerary.agent, point, f"can no longer reach {place} by {write_time(due.high)}"
                )
            elif chain.pin(point, Span(loose.low, NEVER)):
                self._alert(
                    "early", itinerary.agent, point, f"will reach {place} before {write_time(due.low)}"
                )

    def _recorded(self, outcome: str, pair: Pair, giver: str | None, taker: str | None) -> bool:
        key = outcome, pair.giver.deed.object, pair.giver.stop.place, giver, taker
        if found := self._unmatched[key] > 0:
            self._unmatched[key] -= 1
        return found

    def _status(self, pair: Pair) -> str:
        giver, taker, kind = pair.giver.agent, pair.taker.agent, pair.giver.deed.kind
        if kind == "async":
            left = self._recorded(DONE, pair, giver, None)
            return "done" if self._recorded(DONE, pair, None, taker) else "left" if left else "planned"
        if not self._recorded(DONE, pair, giver, taker):
            return "in_doubt" if self._recorded(PENDING, pair, giver, taker) else "planned"
        return "lent" if kind == "loan" and not self._recorded(DONE, pair, taker, giver) else "done"

    def _handover(self, handover: Handover) -> Json:
        pair = handover.pair
        facts, status, name = handover_json(pair), self._status(pair), pair.giver.deed.object
        self._turns[key := "/".join(map(str, facts.values()))] += 1
        if status in ("planned", "left") and (why := self._obstacle(pair, status)):
            status = "missed"
            message = f"{conflicts.describe(pair)} in {handover.window}: this can no longer be met, as {why}"
            self.alerts[f"handover/{self._turns[key]}/{key}"] = Alert(
                "handover", name or facts["node"], message
            )
            if name is not None and pair.giver.deed.kind != "loan":
                self._without.add((pair.taker.agent, name))
        elif pair.giver.deed.kind != "loan":
            self._without.discard((pair.taker.agent, name))
        return facts | {"window": handover.window.json(), "status": status}

    def _obstacle(self, pair: Pair, status: str) -> str | None:
        """Adds the hand-over to the network, or says why that cannot be done."""
        giver, name = pair.giver, pair.giver.deed.object
        if status == "planned" and (giver.agent, name) in self._without:
            return f"{giver.agent} will not have {name}"
        mark = self._network.mark()
        if status == "planned" and (cycle := meet(self._network, self._chains, pair)):
            return _shortfall(cycle)
        # A meeting without an object leaves no record, so it may be in the past.
        for part in () if name is None else pair if status == "planned" else pair[1:]:
            if self._network.bound(ORIGIN, self._chains[part.agent].moment(part), self._coming, None):
                self._network.undo(mark)
                return "its time has passed"
        return None


def _expected(
    itinerary: Itinerary, windows: list[Span], progress: Progress, last: int | None, point: int
) -> Span:
    """The plan's window, narrowed by the last report unless that is itself too far out."""
    window = windows[point]
    if last is None:
        return window
    own = progress.seen[last]
    for gap in itinerary.gaps[last + 1 : point + 1]:
        own = own.plus(gap)
    return Span(max(own.low, window.low), min(own.high, window.high)) if own.meets(window) else window


def _shortfall(cycle: list[Constraint]) -> str:
    """Lower bounds on the cycle hold an agent back, and upper bounds send one on."""
    slow: dict[str, None] = {}
    fast: dict[str, None] = {}
    for constraint in cycle:
        if isinstance(constraint.reason, Stretch):
            (fast if constraint.earlier > constraint.later else slow)[constraint.reason.itinerary.agent] = (
                None
            )
    if not slow or not fast or slow.keys() & fast.keys():
        return "it does not fit with the hand-overs before it"
    return f"{some(list(slow))} cannot be there before {some(list(fast))} must go on"


def _rounded(time: Time) -> str:
    return write_time(round(time, -6))
