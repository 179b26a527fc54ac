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
from peerd.work import SEND_STEPS, Steps, Task, Work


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

    def __init__(
        self, hosts: Hosts, registry: Registry, accounting: Accounting, clock: Clock, work: Work
    ) -> None:
        self._hosts = hosts
        self._registry = registry
        self._accounting = accounting
        self._clock = clock
        self._work = work
        self._walk: Task | None = None
        self.open: dict[int, Survey] = {}
        self.claimed: dict[str, None] = {}  # the names that this host is about to use
        self.handlers: Handlers = {
            messages.SURVEY: self._survey,
            messages.REPORT: self._reported,
        }

    def start(self, name: str | None, then: Callable[[Survey], None]) -> None:
        id = self._accounting.new_id()
        me, others = self._hosts.me, list(self._hosts.streams.hosts)
        survey = self.open[id] = Survey([me, *others], then)
        for host in others:
            self._hosts.send(host, messages.SURVEY(id, name))
        if others:
            seconds = self._hosts.streams.patience(limits.ROUND_TRIP_SECONDS)
            survey.timer = self._clock.call_later(seconds, partial(self._time_out, id))
        self._own(name, messages.read_report, lambda reports: self._reported(me, id, reports, False))

    def down(self, host: HostId) -> None:
        self._work.for_each(list(self.open), lambda id: self._reported(host, id, [], False))

    def _own(self, name: str | None, form: Callable[[Any], Any], then: Callable[[list[Any]], None]) -> None:
        """Gives `then` this host's reports, each in that `form`. Those for a name come at once."""
        channels = self._registry.channels

        def report_all() -> Steps:
            reports = []
            for channel in list(channels.values()):
                reports.append(form(_report_on(channel)))
                if self._work.spend(SEND_STEPS):
                    yield None
            then(reports)

        if name is None:
            self._walk = self._work.start(report_all(), (self._walk,))
        else:
            then([form(_report_on(it)) for it in channels.values() if it.name == name])

    def _survey(self, host: HostId, id: int, name: str | None) -> None:
        def send(reports: list[Any]) -> None:
            if self._hosts.is_up(host):
                self._hosts.send(host, messages.REPORT(id, reports, name in self.claimed))

        self._own(name, lambda report: report, send)

    def _reported(self, host: HostId, id: int, reports: list[Report], claimed: bool) -> None:
        survey = self.open.get(id)
        if survey is not None and host in survey.waiting:
            survey.waiting.remove(host)
            survey.add(reports)
            survey.contested |= claimed
            if not survey.waiting:
                self._finish(id)

    def _time_out(self, id: int) -> None:
        """This host's own report is still awaited, if it is behind many others."""
        for host in [host for host in self.open[id].waiting if host != self._hosts.me]:
            self._reported(host, id, [], False)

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
