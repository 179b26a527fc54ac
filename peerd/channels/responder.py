"""Visits that other hosts make for their clients. `lines` is the other half.

Nothing here is stored: both hosts forget their attempts when the stream between them goes down.
"""

from __future__ import annotations

from functools import partial
from typing import Any

from peerd.channels import letters
from peerd.channels.end_op import (
    CONNECT,
    DESTROY,
    DISCONNECT,
    MOVE,
    ROOM,
    TAKE,
    WRITE,
    Ask,
    Done,
    Outcome,
    Place,
    Visit,
)
from peerd.channels.end_queue import Desk
from peerd.channels.naming import SINK, Ref, read_end
from peerd.data import messages
from peerd.data.names import read_host_id
from peerd.data.values import Value
from peerd.errors import BadRequest, Full, PeerdError
from peerd.limits import Quotas
from peerd.ports import Clock, HostId, Message
from peerd.space.accounting import Ledger, cannot_write
from peerd.space.hosts import Hosts


def _nothing(value: Any) -> None:
    if value is not None:
        raise BadRequest("the op takes no argument")


_ARGUMENTS: dict[str, messages.Check] = {
    CONNECT: _nothing,
    DISCONNECT: _nothing,
    DESTROY: _nothing,
    WRITE: partial(letters.read_written, forms=False),
    TAKE: messages.optional(messages.count),
    MOVE: read_host_id,
    ROOM: messages.count,
}


def check_kind(ref: Ref, verb: str) -> None:
    if verb == WRITE and not ref.is_source:
        raise BadRequest("this end is a sink: take from it, or write to a source end")
    if verb == TAKE and ref.is_source:
        raise BadRequest("this end is a source: write to it, or take from a sink end")
    if verb == ROOM and (ref.type, ref.side) != ("fifo", SINK):
        raise BadRequest("only a FIFO's sink makes room")


def is_stored(ask: Ask) -> bool:
    """True if success promises that something is in the store."""
    return ask.verb == WRITE and ask.ref.type == "fifo"


class Relay:
    def __init__(self, hosts: Hosts, desk: Desk, ledger: Ledger, clock: Clock, quotas: Quotas) -> None:
        self._hosts = hosts
        self._desk = desk
        self._ledger = ledger
        self._clock = clock
        self._quotas = quotas
        self.visits: dict[tuple[HostId, int], Visit] = {}
        self._bytes = 0
        count, flag, verb = messages.count, messages.flag, messages.one_of(*_ARGUMENTS)
        self.messages: messages.Table = {
            "ask": (self._ask, (count, count, read_end, verb, letters.anything, flag, flag)),
            "stop": (self._stop, (count, flag)),
        }

    def down(self, host: HostId) -> None:
        visits = [visit for key, visit in self.visits.items() if key[0] == host]
        # All at once, or the end of one would let the next begin.
        for visit in visits:
            visit.aborted = visit.once = True
        for visit in visits:
            visit.stop()

    def _ask(
        self, host: HostId, id: int, client: int, ref: Ref, verb: str, argument: Value, keep: bool, once: bool
    ) -> None:
        check_kind(ref, verb)
        ask = Ask(id, (host, client), ref, verb, _ARGUMENTS[verb](argument), keep)
        if (host, id) in self.visits:
            raise BadRequest("an attempt's id is in use")
        weight = ask.argument[1] if verb == WRITE else 0
        visit = self.visits[host, id] = Visit(ask, once, self._clock, partial(self._answer, ask, weight))
        self._bytes += weight
        crowded = len(self.visits) > self._quotas.waiters or self._bytes - weight > self._quotas.bytes // 2
        if crowded and verb != DISCONNECT:
            visit.finish(Full("too many requests from other hosts are waiting; raise --max-waiters"))
        else:
            self._desk.submit(visit)

    def _stop(self, host: HostId, id: int, abort: bool) -> None:
        if (host, id) in self.visits:
            self.visits[host, id].stop(abort)

    def _answer(self, ask: Ask, weight: int, outcome: Outcome | None) -> None:
        del self.visits[ask.who[0], ask.id]
        self._bytes -= weight
        if isinstance(outcome, Done) and is_stored(ask):
            self._ledger.after_commit(
                lambda written: self._send(ask, outcome if written else cannot_write(in_doubt=True))
            )
        elif outcome is not None:
            self._send(ask, outcome)

    def _send(self, ask: Ask, outcome: Outcome) -> None:
        message: Message
        if isinstance(outcome, PeerdError):
            message = ["failed", ask.id, outcome.code, outcome.message, outcome.in_doubt]
        elif isinstance(outcome, Place):
            message = ["elsewhere", ask.id, list(outcome)]
        else:
            message = ["done", ask.id, outcome.value]
        if self._hosts.is_up(ask.who[0]):
            self._hosts.send(ask.who[0], message)
