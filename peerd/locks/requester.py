"""The side of a caller's host: its clients' requests, and the timer that renews them."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from peerd.budget import Account
from peerd.data.values import INT_MAX
from peerd.errors import Full
from peerd.locks import bounds, messages
from peerd.locks.contacts import Contacts
from peerd.locks.request import Request
from peerd.peer_messages import Handlers
from peerd.ports import Call, Clock, HostId, Timer


class Requester:
    def __init__(self, contacts: Contacts, clock: Clock, memory: Account, first_id: int) -> None:
        self.contacts = contacts
        self.clock = clock
        self._memory = memory
        # Grantors may still have the requests of an earlier start, so ids must not repeat.
        self._ids = itertools.count(first_id)
        self._ticket = 0
        self._due: deque[Request] = deque()
        self._beat: Timer | None = None
        self.requests: dict[int, Request] = {}
        self.handlers: Handlers = {
            messages.DRAWN: self._drawn,
            messages.QUEUED: partial(self._pass_on, Request.queued),
            messages.VOTE: partial(self._pass_on, Request.voted),
            messages.RECALL: partial(self._pass_on, Request.recalled),
            messages.GRANTED: partial(self._pass_on, Request.granted),
            messages.REFUSED: partial(self._pass_on, Request.refused),
            messages.DIFFERS: partial(self._pass_on, Request.differs),
            messages.RENEWED: contacts.renewed,
            messages.EXPIRED: self._expired,
        }

    def start(self, call: Call, name: str, among: list[str], try_seconds: float) -> None:
        if len(self.requests) >= bounds.LOCK_REQUESTS:
            raise Full(f"this host's clients hold or wait for {bounds.LOCK_REQUESTS} locks already; end some")
        request = Request(self, next(self._ids), call, name, among)
        self._memory.check(request.size)
        self._memory.charge(request.size)
        self.requests[request.id] = request
        if call.once:
            request.try_for(try_seconds)
        if self._beat is None:
            self._beat = self.clock.call_later(bounds.LOCK_RENEW_SECONDS, self._on_beat)
        if self._due:
            self._due.append(request)
        else:
            request.refresh()

    def forget(self, request: Request) -> None:
        del self.requests[request.id]
        self._memory.release(request.size)
        if not self.requests and self._beat is not None:
            self._beat.cancel()
            self._beat = None

    def next_ticket(self) -> int:
        self._ticket = min(self._ticket + 1, INT_MAX)
        return self._ticket

    def _drawn(self, host: HostId, id: int, ticket: int) -> None:
        self._ticket = max(self._ticket, ticket)
        self._pass_on(Request.drawn, host, id)

    def _pass_on(self, handler: Callable[..., None], host: HostId, id: int, *fields: Any) -> None:
        request = self.requests.get(id)
        if request is not None and (seat := request.seat_of(host)) is not None:
            handler(request, seat, *fields)
            request.advance()

    def _expired(self, host: HostId) -> None:
        self.contacts.expired(host)
        self.refresh()

    def _on_beat(self) -> None:
        self._beat = self.clock.call_later(bounds.LOCK_RENEW_SECONDS, self._on_beat)
        self.refresh()

    def refresh(self) -> None:
        """Goes through the requests in slices, oldest first, so that they draw their tickets in turn."""
        if self.requests and not self._due:
            self.clock.call_soon(self._refresh_slice)
        self._due = deque(self.requests.values())

    def _refresh_slice(self) -> None:
        for _ in range(min(len(self._due), bounds.LOCK_SLICE_REQUESTS)):
            self._due.popleft().refresh()
        if self._due:
            self.clock.call_soon(self._refresh_slice)
