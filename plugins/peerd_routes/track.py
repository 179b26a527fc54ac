"""`routes track`: feeds a tracker from continuous finds, and publishes its state and alerts as tuples."""

from __future__ import annotations

import contextlib
import queue
import secrets
import threading
from collections.abc import Callable, Iterator
from functools import partial

import peerd
from peerd_routes import custody
from peerd_routes.clock import ASK, TRACKER, Clock, uptime
from peerd_routes.forecast import Alert
from peerd_routes.positions import POSITION
from peerd_routes.times import ROUTES_TIME_SECONDS, Json, Span, from_seconds
from peerd_routes.tracker import Tracker

# Between assessments. A large plan waits as long as the last one took, if that is longer.
ROUTES_TICK_SECONDS = 0.1
# How often the state tuple is renewed for the sake of its time alone.
ROUTES_STATE_SECONDS = 1.0
# Tuples that wait for the tracker. Beyond that they wait in the client, which has its own bounds.
ROUTES_INBOX_TUPLES = 10_000

STATE, ALERT = "routes.state", "routes.alert"
_ALERT_DETAILS = {"id": str, "time": float, "message": str}


def start_clock(space: peerd.Client, run: str, elapsed: float | None) -> Clock:
    """A run that has begun goes on, here or at another tracker."""
    clock = Clock(space, run)
    if elapsed is None and clock.zero is None:
        clock.ask()
        if clock.zero is None and clock.was_set:
            raise peerd.BadRequest(
                f"the run {run} began before this host last started; say how long ago with --elapsed, "
                "or start another with --run"
            )
    if elapsed is not None or clock.zero is None:
        clock.set(uptime() - (elapsed or 0))
    return clock


class Watch:
    """`show` gets each change as an object with an `event`."""

    def __init__(
        self, space: peerd.Client, run: str, tracker: Tracker, clock: Clock, show: Callable[[Json], None]
    ) -> None:
        self.alerts: dict[str, Json] = {}
        self._space, self._run, self._tracker, self._clock, self._show = space, run, tracker, clock, show
        self._inbox: queue.Queue[Callable[[], None] | peerd.PeerdError] = queue.Queue(ROUTES_INBOX_TUPLES)
        self._host = space.status().name
        self._id = secrets.token_hex(8)
        self._state: Json = {}
        self._published: float | None = None

    def _now(self) -> float:
        return self._clock.at(uptime()) or 0

    def run(self, group: str, timeout: float | None) -> None:
        space, run, tracker, began = self._space, self._run, self._tracker, uptime()
        positions, records = (POSITION, run, str, int, str, str, ...), custody.pattern(run)
        # What is there already is read to its end first, so that nobody looks late for being unread.
        for match in space.find(*positions, group=group):
            tracker.position(match, match.host, Span(0, from_seconds(self._now())))
        for match in space.find(*records, group=group):
            tracker.record(match)
        self._follow(group, positions, self._on_position)
        self._follow(group, records, lambda match: self._inbox.put(partial(tracker.record, match)))
        self._follow("/", (ASK, run, str), lambda match: self._clock.answer(match[-1]))
        space.out(TRACKER, run, keep="connection")
        for *_, kind, subject, details in space.scan(ALERT, run, str, str, _ALERT_DETAILS):
            self.alerts[details["id"]] = {"kind": kind, "subject": subject, **details}
            self._show({"event": "alert"} | self.alerts[details["id"]])
        while True:
            started = uptime()
            self._assess()
            if timeout is not None and uptime() - began >= timeout:
                return
            self._receive(max(ROUTES_TICK_SECONDS, uptime() - started))

    def _on_position(self, match: peerd.Match) -> None:
        now = from_seconds(self._now())
        self._inbox.put(partial(self._tracker.position, match, match.host, Span(now, now)))

    def _follow(self, group: str, pattern: tuple[object, ...], handle: Callable[[peerd.Match], None]) -> None:
        """Each find has a thread, so that the time is told and noted while an assessment runs."""
        lookup = self._space.find(*pattern, group=group, lifetime=ROUTES_TIME_SECONDS)

        def read() -> None:
            try:
                for match in lookup:
                    handle(match)
            except peerd.PeerdError as error:
                self._inbox.put(error)

        threading.Thread(target=read, daemon=True).start()

    def _receive(self, seconds: float) -> None:
        until = uptime() + seconds
        for _ in range(ROUTES_INBOX_TUPLES):
            try:
                item = self._inbox.get(timeout=max(until - uptime(), 0))
            except queue.Empty:
                return
            if isinstance(item, peerd.PeerdError):
                raise item
            item()

    def _assess(self) -> None:
        now = self._now()
        reachable = {self._host, *(peer.name for peer in self._space.peers())}
        state, alerts = self._tracker.assess(from_seconds(now), reachable)
        for event in [*self._changes(state), *self._update_alerts(alerts, now)]:
            self._show(event | {"time": now})
        state["alerts"] = [self.alerts[key] | alert._asdict() for key, alert in alerts.items()]
        if self._published is None or state != self._state or now - self._published >= ROUTES_STATE_SECONDS:
            owner = {"tracker": self._id}
            self._space.out(STATE, self._run, state | owner | {"time": now}, keep="connection")
            if self._published is not None:
                self._remove(STATE, self._run, owner)
            self._state, self._published = state, now

    def _remove(self, *pattern: object) -> None:
        """Takes the oldest match, unless another program has."""
        with contextlib.suppress(peerd.Timeout):
            self._space.take(*pattern, timeout=0)

    def _changes(self, state: Json) -> Iterator[Json]:
        for event in "agent", "object", "handover":
            before = self._state.get(f"{event}s", [])
            for number, item in enumerate(state[f"{event}s"]):
                if before[number : number + 1] != [item]:
                    yield {"event": event, **item}

    def _update_alerts(self, alerts: dict[str, Alert], now: float) -> Iterator[Json]:
        for key in [key for key in self.alerts if key not in alerts]:
            self._remove(ALERT, self._run, str, str, {"id": key})
            yield {"event": "cleared"} | self.alerts.pop(key)
        for key, (kind, subject, message) in alerts.items():
            if key not in self.alerts:
                details = {"id": key, "time": now, "message": message}
                self._space.out(ALERT, self._run, kind, subject, details)
                self.alerts[key] = {"kind": kind, "subject": subject, **details}
                yield {"event": "alert"} | self.alerts[key]
