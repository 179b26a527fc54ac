"""Asks every host in reach which channels it has a record of: for `channel.list`, and to find a name."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.channels import messages
from peerd.channels.messages import Report
from peerd.channels.naming import SINK, SOURCE, ends_of, type_of
from peerd.channels.registry import Channel, End, Registry
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId, Timer
from peerd.space.accounting import Accounting
from peerd.space.hosts import Hosts


class Survey:
    """One question to all hosts in reach, and the reports so far, by channel."""

    def __init__(self, waiting: list[HostId], then: Callable[[Survey], None]) -> None:
        self.waiting = waiting
        self.then = then
        self.timer: Timer | None = None
        self.reports: dict[str, list[Report]] = {}
        self.contested = False  # another host is about to make a channel of this name

    def add(self, reports: list[Report]) -> None:
        for report in reports:
            self.reports.setdefault(report.id, []).append(report)


def _state(end: End | None) -> list[Any] | None:
    """`[connected, count]` for an end that is served here."""
    if end is None or end.leaving:
        return None
    return [(end.connected or end.current) is not None, max(end.count - len(end.back), 0)]


def _report_on(channel: Channel) -> list[Any]:
    places, ends = [list(place) for place in channel.places], [_state(end) for end in channel.ends]
    values = len(channel.buffer) + len(channel.outgoing)
    return [channel.id, channel.name, channel.capacity, places, ends, values]


class Surveys:
    """This host's open surveys, and its answers to those of others."""

    def __init__(self, hosts: Hosts, registry: Registry, accounting: Accounting, clock: Clock) -> None:
        self._hosts = hosts
        self._registry = registry
        self._accounting = accounting
        self._clock = clock
        self.open: dict[int, Survey] = {}
        self.claimed: dict[str, None] = {}  # the names that this host is about to use
        self.handlers: Handlers = {
            messages.SURVEY: self._survey,
            messages.REPORT: self._reported,
        }

    def start(self, name: str | None, then: Callable[[Survey], None]) -> None:
        id = self._accounting.new_id()
        survey = self.open[id] = Survey(list(self._hosts.streams.hosts), then)
        survey.add([messages.read_report(report) for report in self._own(name)])
        for host in survey.waiting:
            self._hosts.send(host, messages.SURVEY(id, name))
        if survey.waiting:
            survey.timer = self._clock.call_later(
                self._hosts.streams.patience(limits.ROUND_TRIP_SECONDS), partial(self._finish, id)
            )
        else:
            self._finish(id)

    def down(self, host: HostId) -> None:
        for id in list(self.open):
            self._reported(host, id, [], False)

    def _own(self, name: str | None) -> list[list[Any]]:
        return [_report_on(it) for it in self._registry.channels.values() if name in (None, it.name)]

    def _survey(self, host: HostId, id: int, name: str | None) -> None:
        self._hosts.send(host, messages.REPORT(id, self._own(name), name in self.claimed))

    def _reported(self, host: HostId, id: int, reports: list[Report], claimed: bool) -> None:
        survey = self.open.get(id)
        if survey is not None and host in survey.waiting:
            survey.waiting.remove(host)
            survey.add(reports)
            survey.contested |= claimed
            if not survey.waiting:
                self._finish(id)

    def _finish(self, id: int) -> None:
        survey = self.open.pop(id)
        if survey.timer is not None:
            survey.timer.cancel()
        survey.then(survey)

    def describe(self, reports: list[Report]) -> dict[str, Any]:
        """One channel for `channel.list`, from all that was reported of it."""
        first = reports[0]
        places = [max((it.places[side] for it in reports), key=lambda place: place.moves) for side in (0, 1)]
        states = [next((it.ends[side] for it in reports if it.ends[side]), None) for side in (0, 1)]
        source, sink = states[SOURCE], states[SINK]
        # A value that is moving is on two hosts for a moment, so the ends' counts are better.
        values = max(source[1] - sink[1], 0) if source and sink else sum(it.values for it in reports)
        return {
            "name": first.name,
            "type": type_of(first.id),
            "capacity": first.capacity,
            "ends": ends_of(first.id),
            "hosts": [self._hosts.name_of(place.host) for place in places],
            "states": ["away" if it is None else "connected" if it[0] else "free" for it in states],
            "buffered": values,
        }
