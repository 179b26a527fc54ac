"""A worker's requests for jobs: how many are open, and when the worker has waited long enough.

A free slot asks all the hosts that the worker serves. While jobs are short, a round trip for each would take
longer than the job, so the worker also takes some ahead, straight from a host that has just had one. From
its own host it takes many with one request.
"""

from __future__ import annotations

from collections.abc import Callable

from peerd import limits
from peerd.client.clock import now
from peerd.client.jobs.job import WORK_RETRY_MOST_SECONDS
from peerd.client.jobs.loop import Loop
from peerd.client.renewal import LEASE_RETRY_SECONDS
from peerd.client.results import refusal
from peerd.client.wire import Message, Repeated
from peerd.errors import PeerdError

# Each open request waits on every host of the group, so a worker with many slots opens only this many.
WORK_REQUESTS = 16
# After each job that took less than this, one more is taken ahead, up to a number.
WORK_SHORT_SECONDS = 0.01
WORK_AHEAD_JOBS = 128
# A job that was taken ahead is given back unless it begins within this time. A request for one lasts as long.
WORK_AHEAD_SECONDS = 0.25
# Asking all hosts costs as much as ten such jobs, so a worker that is fully ahead does it only this often.
WORK_TURN_SECONDS = 0.1


class Intake:
    def __init__(
        self,
        loop: Loop,
        request: Message,
        timeout: float | None,
        take: Callable[[Message], None],
        refused: Callable[[PeerdError], None],
    ) -> None:
        self.ahead = 0
        self.is_dry = False  # no job has come for `timeout`
        self.takes_more = True  # false for a daemon of release 0.1.0
        self._loop, self._request, self._timeout = loop, request, timeout
        self._take, self._refused = take, refused
        # By request: how many jobs it may bring.
        self._open: dict[int, int] = {}
        self._open_ahead: dict[int, int] = {}
        self._asks_at = self._asked_all_at = self._ahead_at = 0.0
        self._idle_since: float | None = now()
        self._here_at = 0.0  # when a job last came from this host
        self._home: str | None = request.get("host")
        self._ahead_request: Repeated | None = None

    @property
    def is_asking(self) -> bool:
        return bool(self._open or self._open_ahead)

    @property
    def is_overdue(self) -> bool:
        since = self._idle_since
        return self._timeout is not None and since is not None and now() > since + self._timeout

    def ask(self, free: int, is_idle: bool) -> None:
        """Opens requests for the `free` slots. That is below 0 while jobs are held ahead."""
        if not is_idle:
            self._idle_since = None
        elif self._idle_since is None:
            self._idle_since, self._asks_at = now(), 0.0
        if self.is_dry or now() < self._asks_at:
            return
        room = free + self.ahead - len(self._open)
        if self.ahead < WORK_AHEAD_JOBS or now() > self._asked_all_at + WORK_TURN_SECONDS:
            for _ in range(min(room, (1 if self.ahead else WORK_REQUESTS) - len(self._open))):
                self._send(self._open, self._with_timeout())
                self._asked_all_at, room = now(), room - 1
        if not self.ahead:
            return
        room = min(room, self.ahead) - sum(self._open_ahead.values())
        if self._home is not None or not self.takes_more:
            for _ in range(room):
                self._send(self._open_ahead, self._for_home())
        elif 2 * room >= self.ahead and not self._open_ahead:
            # A power of two, so that the daemon has seen the same request before.
            count = 1 << (room.bit_length() - 1)
            self._send(self._open_ahead, self._for_home() | {"more": count - 1}, count)

    def hold_back(self) -> bool:
        """Takes none ahead for a while. True if some may still come."""
        if now() >= self._ahead_at:
            for id in self._open_ahead:
                self._loop.cancel(id)
        self.ahead, self._ahead_at = 0, now() + WORK_AHEAD_SECONDS
        return bool(self._open_ahead)

    def ran(self, seconds: float) -> None:
        if now() < self._ahead_at:
            return
        self.ahead = min(self.ahead + 1, WORK_AHEAD_JOBS) if seconds < WORK_SHORT_SECONDS else self.ahead // 2

    def close(self) -> None:
        """A job that comes all the same is still passed on."""
        for id in (*self._open, *self._open_ahead):
            self._loop.cancel(id)
        self._loop.later(limits.CANCEL_WAIT_SECONDS, self._open.clear)
        self._loop.later(limits.CANCEL_WAIT_SECONDS, self._open_ahead.clear)

    def _with_timeout(self) -> Message:
        if self._timeout is None:
            return self._request
        waited = 0 if self._idle_since is None else now() - self._idle_since
        return self._request | {"timeout": max(self._timeout - waited, 0)}

    def _for_home(self) -> Repeated:
        if self._ahead_request is None:
            request = {name: value for name, value in self._request.items() if name != "group"}
            self._ahead_request = Repeated(request | {"host": self._home, "timeout": WORK_AHEAD_SECONDS})
        return self._ahead_request

    def _send(self, among: dict[int, int], request: Message, count: int = 1) -> None:
        idle_since = self._idle_since

        def answered(reply: Message) -> None:
            among.pop(asked, 0)
            if reply["ok"]:
                self._came(reply)
            elif among is self._open_ahead:
                self.ahead = 0
                self.takes_more &= reply["error"] != "bad_request"
            else:
                self._missed(refusal(reply), idle_since)

        asked: int = self._loop.ask(request, answered)
        among[asked] = count

    def _came(self, reply: Message) -> None:
        self.is_dry, self._idle_since = False, None
        home = reply.get("host_id")
        if home is None:
            self._here_at = now()
        if home != self._home and (home is None or now() > self._here_at + WORK_AHEAD_SECONDS):
            self._home, self._ahead_request = home, None
        self._take(reply)

    def _missed(self, error: PeerdError, idle_since: float | None) -> None:
        if error.code == "timeout":
            # A job that ran meanwhile may have made others.
            if self._idle_since is None:
                self._pause(LEASE_RETRY_SECONDS)
            elif idle_since == self._idle_since:
                self.is_dry = True
        elif error.code != "cancelled" and now() >= self._asks_at:
            self._refused(error)
            self._pause(WORK_RETRY_MOST_SECONDS if error.code in ("full", "storage") else LEASE_RETRY_SECONDS)

    def _pause(self, seconds: float) -> None:
        self._asks_at = now() + seconds
        # The worker asks after every turn of the loop, so one is needed then.
        self._loop.later(seconds, lambda: None)
