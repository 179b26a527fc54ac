"""Ops that other hosts ask for on behalf of their clients. `requester` is the other half.

Nothing here is stored: both hosts forget their attempts when the stream between them goes down.
"""

from __future__ import annotations

from functools import partial

from peerd import limits
from peerd.channels import messages
from peerd.channels.end_op import (
    DISCONNECT,
    ROOM,
    TAKE,
    WRITE,
    Ask,
    Done,
    EndOp,
    Outcome,
    Place,
)
from peerd.channels.end_queue import EndQueues
from peerd.channels.naming import SINK, Ref
from peerd.data.values import Value
from peerd.data.weights import Weight
from peerd.errors import BadRequest, Full, PeerdError
from peerd.limits import Quotas
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId, Message
from peerd.space.accounting import Accounting
from peerd.space.hosts import Hosts
from peerd.store.commits import cannot_write
from peerd.work import Work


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


class Responder:
    def __init__(
        self,
        hosts: Hosts,
        queues: EndQueues,
        accounting: Accounting,
        clock: Clock,
        quotas: Quotas,
        work: Work,
    ) -> None:
        self._hosts = hosts
        self._queues = queues
        self._accounting = accounting
        self._clock = clock
        self._quotas = quotas
        self._work = work
        self.ops: dict[tuple[HostId, int], EndOp] = {}
        self._account = accounting.budget.channels
        self.handlers: Handlers = {
            messages.ASK: self._ask,
            messages.STOP: self._stop,
        }

    def down(self, host: HostId) -> None:
        ops = [op for key, op in self.ops.items() if key[0] == host]
        # All at once, or the end of one would let the next begin.
        for op in ops:
            op.aborted = op.once = True
        self._work.for_each(ops, EndOp.stop)

    def _ask(
        self, host: HostId, id: int, client: int, ref: Ref, verb: str, argument: Value, keep: bool, once: bool
    ) -> None:
        check_kind(ref, verb)
        ask = Ask(id, (host, client), ref, verb, argument, keep)
        if (host, id) in self.ops:
            raise BadRequest("an attempt's id is in use")
        weight = limits.WAITER_OVERHEAD_BYTES + (ask.argument[1] if verb == WRITE else 0)
        op = self.ops[host, id] = EndOp(
            ask, once, self._clock, self._hosts.streams, partial(self._answer, ask, weight)
        )
        admitted = self._account.admits(weight)
        self._account.charge(weight)
        if not admitted and verb != DISCONNECT:
            op.finish(self._account.full(weight))
        elif len(self.ops) > self._quotas.waiters and verb != DISCONNECT:
            op.finish(Full("too many requests from other hosts are waiting; raise --max-waiters"))
        else:
            self._queues.submit(op)

    def _stop(self, host: HostId, id: int, abort: bool) -> None:
        if (host, id) in self.ops:
            self.ops[host, id].stop(abort)

    def _answer(self, ask: Ask, weight: Weight, outcome: Outcome | None) -> None:
        del self.ops[ask.who[0], ask.id]
        self._account.release(weight)
        if isinstance(outcome, Done) and is_stored(ask):
            self._accounting.commits.after(
                lambda written: self._send(ask, outcome if written else cannot_write(in_doubt=True))
            )
        elif outcome is not None:
            self._send(ask, outcome)

    def _send(self, ask: Ask, outcome: Outcome) -> None:
        message: Message
        if isinstance(outcome, PeerdError):
            message = messages.FAILED(ask.id, outcome.code, outcome.message, outcome.in_doubt)
        elif isinstance(outcome, Place):
            message = messages.ELSEWHERE(ask.id, list(outcome))
        else:
            message = messages.DONE(ask.id, outcome.value)
        if self._hosts.is_up(ask.who[0]):
            self._hosts.send(ask.who[0], message)
