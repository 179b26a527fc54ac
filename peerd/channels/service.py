"""The channel ops, and their parts wired together. docs/channels.md describes them.

An end is on one host, which alone decides who is connected to it and what each op does (`end_queue`).
Clients elsewhere send their ops there (`requester`, `responder`). All that must not be lost travels as the
space's internal tuples: values (`fifo`), ends (`move`) and the order to destroy (`destroy`). Ops that must
happen together meet in a rendezvous (`unbuffered`).
"""

from __future__ import annotations

from functools import partial
from random import Random

from peerd.channels import messages
from peerd.channels.create import Creation, Creator
from peerd.channels.destroy import Destroyer
from peerd.channels.end_op import CONNECT, DESTROY, DISCONNECT, MOVE, ROOM, TAKE, WRITE, Done, EndOp
from peerd.channels.end_queue import EndQueues
from peerd.channels.fifo import Fifo
from peerd.channels.listing import Survey, Surveys
from peerd.channels.move import Moves
from peerd.channels.naming import SINK, SOURCE, Ref
from peerd.channels.registry import End, Registry
from peerd.channels.requester import Requester
from peerd.channels.responder import Responder, check_kind
from peerd.channels.unbuffered import Unbuffered
from peerd.data.values import Value
from peerd.data.weights import Weight
from peerd.errors import BadRequest, Unreachable
from peerd.limits import Quotas
from peerd.ports import Call, Clock, HostId, Streams
from peerd.space.entry import Entry, Fields
from peerd.space.hosts import Hosts
from peerd.space.service import Space
from peerd.space.transfer.transfer import Transfer
from peerd.sync.service import Rendezvous
from peerd.work import SEND_STEPS, Steps, Work


class Channels:
    """The channel ops, the service on the streams, and the owner of the space's internal tuples."""

    def __init__(
        self,
        streams: Streams,
        space: Space,
        rendezvous: Rendezvous,
        clock: Clock,
        random: Random,
        quotas: Quotas,
    ) -> None:
        accounting = space.accounting
        work = self._work = Work(clock)
        internal = self._internal = space.internal
        hosts = self._hosts = Hosts(streams, messages.MESSAGES.service)
        registry = self._registry = Registry(hosts.me, accounting.store)
        queues = self._queues = EndQueues(registry, work)
        requester = self._requester = Requester(hosts, registry, queues, accounting, clock, work)
        fifo = self._fifo = Fifo(hosts.me, registry, queues, requester, internal, accounting, clock)
        moves = self._moves = Moves(
            hosts, registry, queues, requester, fifo, internal, accounting, clock, work
        )
        self._responder = Responder(hosts, queues, accounting, clock, quotas, work)
        self._unbuffered = Unbuffered(rendezvous, clock)
        self._destroyer = Destroyer(
            hosts, registry, queues, requester, moves, internal, accounting, clock, work
        )
        self._surveys = Surveys(hosts, registry, accounting, clock, work)
        self._creator = Creator(hosts.me, registry, self._surveys, accounting, clock, random)
        queues.step, queues.destroy, requester.learn = self._step, self._destroyer.start, moves.learn

        parts = (requester, moves, self._responder, self._destroyer, self._surveys)
        self.receive = messages.MESSAGES.receiver(*(part.handlers for part in parts))
        streams.register(messages.MESSAGES.service, self)
        orphans: dict[str, list[Entry | Transfer]] = {}
        for transfer in internal.outgoing():
            kind, id, *rest = transfer.entry.fields
            if kind == messages.VALUE and id in registry.channels:
                registry.channels[id].outgoing[rest[0]] = transfer
            elif kind == messages.VALUE:
                orphans.setdefault(id, []).append(transfer)
        internal.open(self)
        for channel in registry.channels.values():
            fifo.recover(channel)
        moves.readdress()
        for id, values in orphans.items():
            self._destroyer.drop_values(id, values)

    # Ops

    def create(self, call: Call, type: str, capacity: int | None = None, name: str | None = None) -> None:
        if capacity is not None and type != "fifo":
            raise BadRequest(f"a {type} channel holds no values; leave out the capacity, or make a fifo")
        # It ends by itself, after a round trip and a sync.
        call.on_stop = lambda reason: None
        self._creator.start(Creation(call, type, capacity, name))

    def connect(self, call: Call, end: Ref) -> None:
        self._start(call, end, CONNECT)

    def disconnect(self, call: Call, end: Ref) -> None:
        self._start(call, end, DISCONNECT)

    def write(self, call: Call, end: Ref, value: Value) -> None:
        written, client = messages.read_written(value, True), self._requester.number(call.client)
        if (end.type, end.side) != ("fifo", SOURCE) or not self._fifo.write_now(call, client, end, *written):
            self._start(call, end, WRITE, written)

    def take(self, call: Call, end: Ref) -> None:
        client = self._requester.number(call.client)
        if (end.type, end.side) != ("fifo", SINK) or not self._fifo.take_now(call, client, end):
            self._start(call, end, TAKE)

    def move(self, call: Call, end: Ref, host: str) -> None:
        target = self._hosts.resolve(host)
        if target is None:
            raise Unreachable(self._hosts.absence(host))
        self._start(call, end, MOVE, target)

    def destroy(self, call: Call, end: Ref) -> None:
        self._start(call, end, DESTROY)

    def _start(self, call: Call, end: Ref, verb: str, argument: Value = None) -> None:
        check_kind(end, verb)
        self._requester.start(call, self._requester.number(call.client), end, verb, argument)

    def survey(self, call: Call, name: str | None = None) -> None:
        call.on_stop = lambda reason: None
        self._surveys.start(name, partial(self._listed, call))

    def _listed(self, call: Call, survey: Survey) -> None:
        self._work.start(self._describe(call, survey))

    def _describe(self, call: Call, survey: Survey) -> Steps:
        channels = []
        while survey.reports:
            channels.append(self._surveys.describe(survey.reports.popitem()[1]))
            if self._work.spend(SEND_STEPS):
                yield None
        channels.sort(key=lambda it: (it["name"] is None, it["name"], it["ends"]))
        call.reply({"channels": channels})

    def _step(self, end: End, op: EndOp) -> None:
        verb = op.ask.verb
        if verb == CONNECT:
            op.finish(Done())
        elif verb == MOVE:
            self._moves.step(end, op)
        elif verb == ROOM:
            self._fifo.room(end, op)
        elif end.ref.type != "fifo":
            self._unbuffered.step(end, op)
        elif verb == WRITE:
            self._fifo.write(end, op)
        else:
            self._fifo.take(end, op)

    def stats(self) -> dict[str, int]:
        """What is held now. All fall to zero once every channel is destroyed."""
        channels = self._registry.channels.values()
        return {
            "channels": len(channels),
            "ends": sum(1 for _ in self._registry.held()),
            "buffered": sum(len(channel.buffer) for channel in channels),
            "outgoing": sum(1 for _ in self._internal.outgoing()),
            "clients": sum(map(len, self._requester.by_end.values())),
            "calls": len(self._responder.ops) + len(self._surveys.open),
        }

    # Internal tuples

    def check(self, fields: Fields, weight: Weight) -> None:
        messages.check_internal(fields, weight)

    def needs(self, fields: Fields) -> bool:
        return self._fifo.needs(fields)

    def arrived(self, entry: Entry) -> None:
        kind, channel = entry.fields[0], self._registry.channels.get(entry.fields[1])
        if kind == messages.VALUE and channel is not None:
            self._fifo.place(channel, entry)
        elif kind == messages.LOAN:
            self._fifo.loan_arrived(entry)
        elif kind in (messages.BACK, messages.RECEIPT):
            self._fifo.loan_answered(entry)
        else:
            self._internal.drop(entry)
            if kind == messages.END:
                self._moves.arrived(entry.fields)
            elif kind == messages.DESTROY and channel is not None:
                self._destroyer.destroy(channel)

    def left(self, transfer: Transfer, fields: Fields) -> None:
        kind, channel = fields[0], self._registry.channels.get(fields[1])
        if kind == messages.VALUE and channel is not None:
            self._fifo.delivered(channel, fields[2], transfer)
            self._moves.value_left(channel)
        elif kind == messages.END:
            self._moves.delivered(fields)
        elif kind == messages.DESTROY:
            self._destroyer.told(fields[1], transfer.address)

    # The streams

    def up(self, host: HostId) -> None:
        self._hosts.met(host)
        self._moves.up(host)
        self._requester.wake()

    def down(self, host: HostId) -> None:
        self._hosts.down(host)
        self._registry.forget_host(host)
        self._responder.down(host)
        self._queues.down(host)
        self._requester.down(host)
        self._surveys.down(host)
        self._moves.readdress()

    def drained(self, host: HostId) -> None:
        self._hosts.drained(host)

    def changed(self, host: HostId) -> None:
        self._hosts.met(host)
