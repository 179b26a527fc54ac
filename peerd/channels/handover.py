"""Gives a FIFO's value to a client, and finds out whether the reply was ever written."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Literal

from peerd.data.values import Value, write_value
from peerd.ports import Call, Client, Clock
from peerd.space.accounting import Accounting

# Between looks at a client that has not read its replies yet.
CHANNEL_REPLY_POLL_SECONDS = 0.02

# Whether all of a client's replies so far have been written, or its connection is over.
Outlet = Literal["written", "behind", "closed"]


class _Reply:
    __slots__ = ("settled",)

    def __init__(self, settled: Callable[[bool], None]) -> None:
        self.settled: Callable[[bool], None] | None = settled

    def settle(self, written: bool = False) -> None:
        settled, self.settled = self.settled, None
        if settled is not None:
            settled(written)


class Handover:
    def __init__(self, accounting: Accounting, clock: Clock, outlet: Callable[[Client], Outlet]) -> None:
        self._accounting = accounting
        self._clock = clock
        self._outlet = outlet
        self._replies: dict[Client, list[_Reply]] = {}

    def give(self, call: Call, value: Value, settled: Callable[[bool], None]) -> None:
        """Later calls `settled(True)` if the client got the value, and `settled(False)` if it never will."""
        reply, client = _Reply(settled), call.client
        call.reply({"value": write_value(value)}, reply.settle)
        if client in self._replies:
            self._replies[client].append(reply)
        else:
            self._replies[client] = [reply]
            self._watch(client)

    def _watch(self, client: Client) -> None:
        # A reply is written or undone only after its commit, so this looks a turn after the next one.
        check = partial(self._check, client, len(self._replies[client]), self._outlet(client) == "closed")
        self._accounting.after_commit(lambda written: self._clock.call_soon(check))

    def _check(self, client: Client, count: int, was_closed: bool) -> None:
        replies, outlet = self._replies[client], self._outlet(client)
        if outlet == "behind":
            self._clock.call_later(CHANNEL_REPLY_POLL_SECONDS, partial(self._watch, client))
            return
        # If it was closed when the watch began, every undo has run by now.
        count = len(replies) if outlet == "written" else count if was_closed else 0
        over = replies[:count]
        del replies[:count]
        if replies:
            self._watch(client)
        else:
            del self._replies[client]
        for reply in over:
            reply.settle(True)
