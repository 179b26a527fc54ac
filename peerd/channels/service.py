"""The channel ops, and their parts wired together. docs/channels.md describes them.

An end is on one host, which alone decides who is connected to it and what each op does (`desk`). Clients
elsewhere send their ops there (`lines`, `relay`). All that must not be lost travels as the space's mail:
values (`fifo`), ends (`moves`) and the order to destroy (`removal`). Ops that must happen together meet
in a rendezvous (`meetings`).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from random import Random

from peerd.channels import letters
from peerd.channels.create import Making, Order
from peerd.channels.destroy import Removal
from peerd.channels.end_op import CONNECT, DESTROY, DISCONNECT, MOVE, ROOM, TAKE, WRITE, Done, Visit
from peerd.channels.end_queue import Desk
from peerd.channels.fifo import Fifo
from peerd.channels.handover import Handover, Outlet
from peerd.channels.listing import Survey, Surveys
from peerd.channels.move import Moves
from peerd.channels.naming import SINK, SOURCE, Ref
from peerd.channels.registry import End, Registry
from peerd.channels.requester import Lines
from peerd.channels.responder import Relay, check_kind
from peerd.channels.unbuffered import Meetings
from peerd.data import messages
from peerd.data.values import Value
from peerd.errors import BadRequest, Unreachable
from peerd.limits import Quotas
from peerd.ports import Call, Client, Clock, HostId, Message, Streams
from peerd.space.entry import Entry, Fields
from peerd.space.hosts import Hosts
from peerd.space.service import Space
from peerd.space.transfer.transfer import Parcel
from peerd.sync.service import Rendezvous

SERVICE = "channel"


class Channels:
    def __init__(
        self,
        streams: Streams,
        space: Space,
        rendezvous: Rendezvous,
        clock: Clock,
        random: Random,
        quotas: Quotas,
        outlet: Callable[[Client], Outlet],
    ) -> None:
        ledger = space.ledger
        mail = self._mail = space.mail
        hosts = self._hosts = Hosts(streams, SERVICE)
        registry = self._registry = Registry(hosts.me, ledger.store)
        desk = self._desk = Desk(registry)
        lines = self._lines = Lines(hosts, registry, desk, ledger, clock)
        handover = Handover(ledger, clock, outlet)
        fifo = self._fifo = Fifo(hosts.me, registry, desk, lines, mail, ledger, clock, handover)
        moves = self._moves = Moves(hosts, registry, desk, lines, fifo, mail, ledger, clock)
        self._relay = Relay(hosts, desk, ledger, clock, quotas)
        self._meetings = Meetings(rendezvous, clock)
        self._removal = Removal(hosts, registry, desk, lines, moves, mail, ledger, clock)
        self._surveys = Surveys(hosts, registry, ledger, clock)
        self._making = Making(hosts.me, registry, self._surveys, ledger, clock, random)
        desk.step, desk.destroy, lines.learn = self._step, self._removal.start, moves.learn

        parts = (lines, moves, self._relay, self._removal, self._surveys)
        self._messages = {kind: entry for part in parts for kind, entry in part.messages.items()}
        streams.register(SERVICE, self)
        orphans: dict[str, list[Entry | Parcel]] = {}
        for parcel in mail.outgoing():
            kind, id, *rest = parcel.entry.fields
            if kind == letters.VALUE and id in registry.channels:
                registry.channels[id].outgoing[rest[0]] = parcel
            elif kind == letters.VALUE:
                orphans.setdefault(id, []).append(parcel)
        mail.open(self)
        for channel in registry.channels.values():
            fifo.recover(channel)
        moves.readdress()
        for id, values in orphans.items():
            self._removal.drop_values(id, values)

    # Ops

    def create(self, call: Call, type: str, capacity: int | None = None, name: str | None = None) -> None:
        if capacity is not None and type != "fifo":
            raise BadRequest(f"a {type} channel holds no values; leave out the capacity, or make a fifo")
        # It ends by itself, after a round trip and a sync.
        call.on_stop = lambda reason: None
        self._making.start(Order(call, type, capacity, name))

    def connect(self, call: Call, end: Ref) -> None:
        self._start(call, end, CONNECT)

    def disconnect(self, call: Call, end: Ref) -> None:
        self._start(call, end, DISCONNECT)

    def write(self, call: Call, end: Ref, value: Value) -> None:
        written, client = letters.read_written(value, True), self._lines.number(call.client)
        if (end.type, end.side) != ("fifo", SOURCE) or not self._fifo.write_now(call, client, end, *written):
            self._start(call, end, WRITE, written)

    def take(self, call: Call, end: Ref) -> None:
        client = self._lines.number(call.client)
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
        self._lines.start(call, self._lines.number(call.client), end, verb, argument)

    def survey(self, call: Call, name: str | None = None) -> None:
        call.on_stop = lambda reason: None
        self._surveys.start(name, partial(self._listed, call))

    def _listed(self, call: Call, survey: Survey) -> None:
        channels = [self._surveys.describe(reports) for reports in survey.reports.values()]
        channels.sort(key=lambda it: (it["name"] is None, it["name"], it["ends"]))
        call.reply({"channels": channels})

    def _step(self, end: End, visit: Visit) -> None:
        verb = visit.ask.verb
        if verb == CONNECT:
            visit.finish(Done())
        elif verb == MOVE:
            self._moves.step(end, visit)
        elif verb == ROOM:
            self._fifo.room(end, visit)
        elif end.ref.type != "fifo":
            self._meetings.step(end, visit)
        elif verb == WRITE:
            self._fifo.write(end, visit)
        else:
            self._fifo.take(end, visit)

    def stats(self) -> dict[str, int]:
        """What is held now. All fall to zero once every channel is destroyed."""
        channels = self._registry.channels.values()
        return {
            "channels": len(channels),
            "ends": sum(1 for _ in self._registry.held()),
            "buffered": sum(len(channel.buffer) for channel in channels),
            "outgoing": sum(1 for _ in self._mail.outgoing()),
            "clients": sum(map(len, self._lines.by_end.values())),
            "calls": len(self._relay.visits) + len(self._surveys.open),
        }

    # The mail

    def check(self, fields: Fields) -> None:
        letters.check(fields)

    def needs(self, fields: Fields) -> bool:
        return self._fifo.needs(fields)

    def arrived(self, entry: Entry) -> None:
        kind, channel = entry.fields[0], self._registry.channels.get(entry.fields[1])
        if kind == letters.VALUE and channel is not None:
            self._fifo.place(channel, entry)
        elif kind == letters.LOAN:
            self._fifo.borrowed(entry)
        elif kind in (letters.BACK, letters.RECEIPT):
            self._fifo.repaid(entry)
        else:
            self._mail.drop(entry)
            if kind == letters.END:
                self._moves.arrived(entry.fields)
            elif kind == letters.DESTROY and channel is not None:
                self._removal.destroy(channel)

    def left(self, parcel: Parcel, fields: Fields) -> None:
        kind, channel = fields[0], self._registry.channels.get(fields[1])
        if kind == letters.VALUE and channel is not None:
            self._fifo.delivered(channel, fields[2], parcel)
            self._moves.value_left(channel)
        elif kind == letters.END:
            self._moves.delivered(fields)
        elif kind == letters.DESTROY:
            self._removal.told(fields[1], parcel.address)

    # The streams

    def receive(self, host: HostId, message: Message) -> None:
        messages.dispatch(self._messages, host, message)

    def up(self, host: HostId) -> None:
        self._hosts.met(host)
        self._moves.up(host)
        self._lines.wake()

    def down(self, host: HostId) -> None:
        self._hosts.down(host)
        self._registry.forget_host(host)
        self._relay.down(host)
        self._desk.down(host)
        self._lines.down(host)
        self._surveys.down(host)
        self._moves.readdress()

    def drained(self, host: HostId) -> None:
        self._hosts.drained(host)

    def changed(self, host: HostId) -> None:
        self._hosts.met(host)
