"""The state of a run: takes tuples and the time, and gives the agents' standing and the alerts."""

from __future__ import annotations

from collections import Counter
from typing import Any

from peerd import BadRequest, TooLarge
from peerd_routes import custody
from peerd_routes.custody import History, Record
from peerd_routes.forecast import Alert, Facts, Forecast, TransferKey
from peerd_routes.model import Plan
from peerd_routes.positions import ARRIVE, DEPART, Report
from peerd_routes.search import ROUTES_SEARCH_STEPS, Budget, OutOfSteps, Search, Way, teams
from peerd_routes.syntax import ROUTES_NAME_CHARS, normal
from peerd_routes.times import ROUTES_TIME_SECONDS, Json, Span, Time, from_seconds

# Ways of one team that are followed side by side. Each may be worked out several times a second.
ROUTES_TRACKED_WAYS = 1024
# Reports of one agent, and records of one object.
ROUTES_TRACKED_TUPLES = 20_000


def _ways(plan: Plan, suppliers: dict[str, list[str]]) -> list[list[Way]]:
    budget, found = Budget(ROUTES_SEARCH_STEPS), []
    for team in teams(plan):
        ways: list[Way] = []
        try:
            for way in Search(plan, suppliers, team, budget):
                ways.append(way)
                if len(ways) > ROUTES_TRACKED_WAYS:
                    raise OutOfSteps
        except OutOfSteps:
            raise TooLarge(
                f"{team[0]} and its partners have too many ways to follow; settle some choices"
            ) from None
        if not ways:
            raise BadRequest("the plan cannot be kept even with no delay; `peerctl routes check` says why")
        for name in (name for way in ways for name, agents in way.sources.items() if len(agents) > 1):
            raise BadRequest(f"{name} stands for several objects; to follow them, give each its own name")
        found.append(ways)
    return found


class Tracker:
    def __init__(self, plan: Plan, grace: Time) -> None:
        suppliers = plan.suppliers()
        self._plan, self._grace = plan, grace
        self._teams = _ways(plan, suppliers)
        self._first_holders = {name: custody.first_holder(plan, name, own) for name, own in suppliers.items()}
        self._reports: dict[str, dict[object, Report]] = {agent: {} for agent in plan.routes}
        self._hosts: dict[str, str] = {}
        self._records: dict[str, dict[Record, None]] = {name: {} for name in suppliers}
        self._pending_since: dict[str, Time] = {}
        self._ignored: dict[str, Alert] = {}

    def _ignore(self, subject: str, message: str) -> None:
        """One alert for each cause, so that strangers' tuples cannot fill the table."""
        self._ignored.setdefault(f"ignored/{message}", Alert("ignored", subject[:ROUTES_NAME_CHARS], message))

    def position(self, fields: tuple[Any, ...], host: str, received: Span) -> None:
        """`received` stands in for the time of a report that has none."""
        *_, agent, number, place, event, time = fields
        agent = normal(agent)
        timed = type(time) in (int, float) and 0 <= time <= ROUTES_TIME_SECONDS
        if agent not in self._reports:
            self._ignore(agent, "positions are reported for an agent that the plan does not have")
        elif event not in (ARRIVE, DEPART) or len(place) > ROUTES_NAME_CHARS or not (timed or time is None):
            self._ignore(agent, f"a position of {agent} has a bad place, event or time")
        elif len(self._reports[agent]) >= ROUTES_TRACKED_TUPLES:
            self._ignore(agent, f"{agent} has over {ROUTES_TRACKED_TUPLES} positions")
        else:
            when = Span(from_seconds(time), from_seconds(time)) if timed else received
            report = Report(number, normal(place), event == DEPART, when)
            self._reports[agent].setdefault((number, place, event, time), report)
            self._hosts[agent] = host

    def record(self, fields: tuple[Any, ...]) -> None:
        record = custody.read_record(fields)
        if record is None or record.object not in self._records:
            self._ignore(
                fields[2], "a custody record is malformed, or about an object that the plan does not have"
            )
        elif len(self._records[record.object]) >= ROUTES_TRACKED_TUPLES:
            self._ignore(record.object, f"{record.object} has over {ROUTES_TRACKED_TUPLES} records")
        else:
            self._records[record.object][record] = None

    def assess(self, now: Time, reachable: set[str]) -> tuple[Json, dict[str, Alert]]:
        histories = {name: History(records) for name, records in self._records.items()}
        transfers: Counter[TransferKey] = Counter(
            (outcome, name, transfer.place, transfer.giver, transfer.taker)
            for name, history in histories.items()
            for transfer, outcome in history.outcomes().items()
        )
        reports = {
            agent: sorted(own.values(), key=lambda r: r.number) for agent, own in self._reports.items()
        }
        forecasts = [
            _best(ways, Facts(self._plan.map, reports, transfers, now, self._grace)) for ways in self._teams
        ]
        agents = {agent["agent"]: agent for forecast in forecasts for agent in forecast.agents}
        for agent, host in self._hosts.items():
            agents[agent] |= {"host": host, "reachable": host in reachable}
        objects = [
            {"object": name} | own.whereabouts(self._first_holders[name]) for name, own in histories.items()
        ]
        handovers = [handover for forecast in forecasts for handover in forecast.handovers]
        alerts = {key: alert for forecast in forecasts for key, alert in forecast.alerts.items()}
        state = {
            "agents": [{"host": None, "reachable": None} | agents[agent] for agent in self._plan.routes],
            "handovers": sorted(handovers, key=lambda handover: handover["window"][0]),
            "objects": objects,
        }
        return state, alerts | self._doubts(objects, now) | self._ignored

    def _doubts(self, objects: list[Json], now: Time) -> dict[str, Alert]:
        """Every hand-over is in doubt for a moment, which is no cause for an alert."""
        doubtful = {own["object"]: own["between"] for own in objects if own["state"] == "in_doubt"}
        self._pending_since = {name: self._pending_since.get(name, now) for name in doubtful}
        return {
            f"in_doubt/{name}": Alert("in_doubt", name, f"{name} is in doubt between {giver} and {taker}")
            for name, (giver, taker) in doubtful.items()
            if now - self._pending_since[name] >= self._grace
        }


def _best(ways: list[Way], facts: Facts) -> Forecast:
    """Moves the way that fits best to the front, where it wins the next tie."""
    best, at = Forecast(ways[0], facts), 0
    for number in range(1, len(ways)):
        if not any(best.misfit):
            break
        if (other := Forecast(ways[number], facts)).misfit < best.misfit:
            best, at = other, number
    ways.insert(0, ways.pop(at))
    return best
