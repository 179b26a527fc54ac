"""The streams to all reachable hosts, and the services that hear of them."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Container, Mapping
from functools import partial
from typing import Any

from peerd import limits
from peerd.budget import Account
from peerd.data import cbor
from peerd.data.long.runs import has_many_values
from peerd.data.long.source import NoRoom
from peerd.data.names import printable
from peerd.errors import BadRequest, PeerdError
from peerd.mesh.protocol.alarm import Alarm
from peerd.mesh.protocol.frames import Life, is_guest
from peerd.mesh.protocol.guests import GuestStreams
from peerd.mesh.protocol.link import Link
from peerd.mesh.protocol.long_messages import LongMessages, decode_if_quick, not_a_message
from peerd.mesh.protocol.routing import Routing
from peerd.mesh.protocol.stream import Stream, StreamOwner
from peerd.ports import Clock, Conditions, Host, HostId, Message, Service

# How often streams that owe or await an acknowledgement are looked at.
STREAM_TICK_SECONDS = 0.1
# The pause after a reset doubles with each recent one, up to this.
STREAM_HOLD_SECONDS = 5.0
# Relayed traffic above this in each of so many polls in a row is worth a direct link.
HEAVY_TRAFFIC_BYTES = 512 * limits.KIB
HEAVY_TRAFFIC_POLLS = 3

# With its head, a message of this length is still far from bulk.
_SHORT_BYTES = limits.FLOW_SMALL_BYTES // 2

log = logging.getLogger(__name__)


class Counts:
    """The messages of one service, and their bytes as CBOR."""

    __slots__ = ("bytes_in", "bytes_out", "messages_in", "messages_out")

    def __init__(self) -> None:
        self.messages_in = self.messages_out = self.bytes_in = self.bytes_out = 0

    def report(self) -> dict[str, int]:
        return {
            name: getattr(self, name) for name in ("bytes_in", "bytes_out", "messages_in", "messages_out")
        }


class StreamTable:
    def __init__(self, life: Life, clock: Clock, memory: Account) -> None:
        self._memory = memory
        self.life = life
        self.hosts: dict[HostId, Host] = {}
        self.guests: dict[HostId, Host] = {}
        self.barred: Container[HostId] = ()  # they get no stream, whoever relays for them
        self.counts: dict[str, Counts] = defaultdict(Counts)
        self.streams: dict[Life, Stream] = {}
        self.clock = clock
        self._up: dict[HostId, Stream] = {}
        self._described: dict[Life, Host] = {}
        self._services: dict[bytes, tuple[Service, Counts]] = {}
        self._period = 0
        self._watched: dict[Stream, None] = {}
        self._alarm = Alarm(clock, self._tick)
        self._long = LongMessages(clock, memory, self.recount)
        self.from_guests = GuestStreams(self)

    def begin(self, life: Life) -> None:
        self.life = self.from_guests.life = life

    # The port

    def register(self, name: str, service: Service) -> None:
        self.counts[name] = Counts()
        self._services[name.encode()] = (service, self.counts[name])

    def send(self, host: HostId, service: str, message: Message, flow: str | None = None) -> None:
        stream = self._up.get(host)
        if stream is None or stream.broken:
            return
        outgoing = stream.outgoing
        if has_many_values(message) or (outgoing.unencoded and outgoing.flow(flow or service).unencoded):
            self._send_later(stream, service, flow or service, message)
            return
        body = cbor.encode(message)
        size = len(body)
        if (size < _SHORT_BYTES or stream.carries_whole(size)) and stream.send_short(service.encode(), body):
            counts = self.counts[service]
            counts.messages_out += 1
            counts.bytes_out += size
        else:
            self._send(stream, service, flow or service, body)

    def _send_later(self, stream: Stream, service: str, flow: str, message: Message) -> None:
        def encoded(body: bytes) -> None:
            if not stream.broken:
                self._send(stream, service, flow, body)
                if not self.congested(stream.host, flow):
                    self.relieved(stream)

        if stream.outgoing.unencoded >= limits.PEER_QUEUE_MESSAGES:
            self._break(stream, "messages are sent faster than they can be encoded")
        else:
            self._long.write(stream, flow, message, encoded)

    def _send(self, stream: Stream, service: str, flow: str, body: bytes) -> None:
        if len(body) > limits.PEER_MESSAGE_BYTES:
            self._break(stream, f"a {service} message of {len(body)} bytes is too long to send")
        elif (
            stream.outgoing.backlog + len(body) > limits.STREAM_BACKLOG_BYTES
            # Each flow is congested on its own, so several may hold a long message through no fault.
            and stream.outgoing.flow(flow).backlog + len(body) > limits.STREAM_BACKLOG_BYTES
        ):
            self._break(stream, "it takes messages more slowly than they are sent")
        else:
            counts = self.counts[service]
            counts.messages_out += 1
            counts.bytes_out += len(body)
            stream.send(flow, service.encode(), body)

    def congested(self, host: HostId, flow: str) -> bool:
        stream = self._up.get(host)
        if stream is None:
            return False
        outgoing = stream.outgoing
        if not (outgoing.backlog or outgoing.unencoded):
            return stream.broken
        waiting = outgoing.flow(flow)
        return stream.broken or waiting.congested or waiting.unencoded > 0

    def window(self, host: HostId) -> int:
        stream = self._up.get(host)
        return limits.STREAM_WINDOW_BYTES if stream is None else stream.window

    def conditions(self, host: HostId) -> Conditions:
        stream = self._up.get(host)
        if stream is None:
            return Conditions(0.0, True)
        return Conditions(stream.round_trip, stream.is_lagging)

    def silence(self, host: HostId) -> float:
        stream = self._up.get(host)
        return math.inf if stream is None else self.clock.now() - stream.heard

    # Routes

    def follow(self, routing: Routing, links: Mapping[Life, Link]) -> None:
        """Opens, moves and closes streams to match the routes."""
        for stream in [stream for stream in self.streams.values() if stream.host in self.barred]:
            self._close(stream)
        for stream in [stream for life, stream in self.streams.items() if life not in routing.routes]:
            self._strand(stream, routing)
        own = routing.records[self.life]
        doubled, me = routing.doubled, own.host
        for life, (first, hops) in routing.routes.items():
            record, known = routing.records[life], self.streams.get(life)
            if record.host in self.barred:
                continue
            if doubled and (record.host in doubled or me in doubled):
                # Until it is clear which life is over, no stream begins. One that has begun goes on, even
                # if it is not up yet, because the other end may be.
                if known is None:
                    continue
                if record.host in routing.clones or me in routing.clones:
                    self._close(known)
                    continue
            protocol = min(record.protocol, own.protocol)
            stream = known or self._open(life, protocol)
            stream.lost_at = None
            if stream.link is not links[first] or stream.hops != hops:
                stream.route(links[first], hops)
            host = (record.host, record.name, record.group, hops, protocol)
            if self._described.get(life) != host:
                self._described[life] = Host(*host)
                if stream.up:
                    self._table_of(stream)[stream.host] = self._described[life]
                    self._tell(stream, lambda service: service.changed)

    def _open(self, life: Life, protocol: int) -> Stream:
        owner: StreamOwner = self.from_guests if is_guest(life) else self
        stream = self.streams[life] = Stream(owner, life, protocol)
        return stream

    def _table_of(self, stream: Stream) -> dict[HostId, Host]:
        return self.guests if is_guest(stream.life) else self.hosts

    def _strand(self, stream: Stream, routing: Routing) -> None:
        record = routing.records.get(stream.life)
        if not stream.up or record is None or record.gone or stream.host in routing.lives:
            self._close(stream)
        elif stream.lost_at is None:
            stream.lost_at = self.clock.now()
            stream.route(None, stream.hops)

    def _close(self, stream: Stream) -> None:
        del self.streams[stream.life], self._described[stream.life]
        stream.route(None, 0)
        del self._watched[stream]
        stream.end()

    def close_all(self, quietly: bool) -> None:
        if quietly:
            self._services.clear()
        for stream in list(self.streams.values()):
            self._close(stream)
        self._alarm.cancel()

    def heavy(self) -> list[HostId]:
        """The hosts with lasting heavy traffic through relays. Call it once for each poll."""
        hosts = []
        for stream in self._up.values():
            if stream.traffic or stream.heavy_ticks:
                heavy = stream.hops > 1 and stream.traffic > HEAVY_TRAFFIC_BYTES
                stream.heavy_ticks = stream.heavy_ticks + 1 if heavy else 0
                stream.traffic = 0
                if stream.heavy_ticks >= HEAVY_TRAFFIC_POLLS:
                    hosts.append(stream.host)
        return hosts

    # Input and faults

    def receive(self, head: tuple[Any, ...], payload: bytes, now: float) -> None:
        stream = self.streams.get(head[3])
        if stream is None:
            return  # This end opens the stream as soon as it has a route.
        try:
            stream.receive(head, payload, now)
        except PeerdError as error:
            self._reset(stream, error.message)

    def _reset(self, stream: Stream, reason: str) -> None:
        log.warning("reset the stream to %s: %s", stream.host, printable(reason))
        now = self.clock.now()
        recent = stream.faults and now - stream.faulted < 4 * STREAM_HOLD_SECONDS
        stream.faults, stream.faulted = min(stream.faults + 1, 16) if recent else 1, now
        stream.hold(now + min(STREAM_TICK_SECONDS * 2 ** (stream.faults - 1), STREAM_HOLD_SECONDS))

    def _break(self, stream: Stream, reason: str) -> None:
        """Resets the stream soon, since services must not hear of it from inside their own call."""
        stream.broken = True
        self.clock.call_soon(lambda: self._reset(stream, reason) if stream.broken else None)

    def _tell(self, stream: Stream, pick: Callable[[Service], Callable[[HostId], None]]) -> None:
        from_guest = is_guest(stream.life)
        for name, (service, _) in list(self._services.items()):
            if from_guest and name.decode() not in self.from_guests.rules:
                continue
            try:
                pick(service)(stream.host)
            except PeerdError as error:
                if stream.up:
                    self._break(stream, error.message)
                else:
                    log.warning("a service failed as %s went down: %s", stream.host, printable(error.message))

    def _tick(self) -> None:
        now = self.clock.now()
        self._alarm.at(now + STREAM_TICK_SECONDS)
        for stream in list(self._watched):
            self.recount(stream)
            if stream.lost_at is None:
                if not stream.tick(now):
                    stream.watched = False
                    del self._watched[stream]
            elif now >= stream.lost_at + limits.STREAM_GRACE_SECONDS:
                self._close(stream)
            else:
                self._alarm.at(stream.lost_at + limits.STREAM_GRACE_SECONDS)
        if not self._watched:
            self._alarm.cancel()

    # What a stream asks of its owner

    def next_period(self) -> int:
        self._period += 1
        return self._period

    def watch(self, stream: Stream) -> None:
        stream.watched = True
        self._watched[stream] = None
        if self._alarm.due == math.inf:
            self._alarm.at(self.clock.now() + STREAM_TICK_SECONDS)

    def recount(self, stream: Stream) -> None:
        held = stream.held_bytes
        if held != stream.charged:
            self._memory.charge(held)
            self._memory.release(stream.charged)
            stream.charged = held
            most, incoming = limits.GUEST_UNREAD_BYTES, stream.incoming
            if held > most and is_guest(stream.life) and incoming.held - incoming.reading > most:
                self._break(stream, "it is a guest, and its messages are too long")

    def is_short_of_memory(self) -> bool:
        return not self._memory.fits(limits.STREAM_CONGESTED_BYTES)

    def went_up(self, stream: Stream) -> None:
        self._up[stream.host] = stream
        self._table_of(stream)[stream.host] = self._described[stream.life]
        self._tell(stream, lambda service: service.up)

    def went_down(self, stream: Stream) -> None:
        del self._up[stream.host], self._table_of(stream)[stream.host]
        self._tell(stream, lambda service: service.down)

    def relieved(self, stream: Stream) -> None:
        def tell() -> None:
            if stream.up:
                self._tell(stream, lambda service: service.drained)

        self.clock.call_soon(tell)

    def paused(self, stream: Stream) -> None:
        self.clock.call_soon(partial(self._resume, stream))

    def _resume(self, stream: Stream) -> None:
        try:
            stream.resume()
        except PeerdError as error:
            self._reset(stream, error.message)

    def deliver(self, stream: Stream, service: bytes, body: bytes) -> None:
        entry = self._services.get(service)
        if entry is None:
            raise BadRequest(f"a message is for the unknown service {service!r}")
        receiver, counts = entry
        counts.messages_in += 1
        counts.bytes_in += len(body)
        if len(body) <= limits.VALUE_FEW_BYTES:
            message = cbor.decode(body)
            if type(message) is not list or not message:
                raise not_a_message()
        elif (message := decode_if_quick(service.decode(), body)) is None:
            self._long.read(stream, service.decode(), body, partial(self._deliver_long, stream, receiver))
            return
        receiver.receive(stream.host, message)

    def _deliver_long(self, stream: Stream, receiver: Service, message: Message | PeerdError) -> None:
        if stream.broken:
            return
        try:
            if not isinstance(message, PeerdError):
                receiver.receive(stream.host, message)
            elif isinstance(message, NoRoom) and (refuse := getattr(receiver, "no_room", None)):
                refuse(stream.host, message)
            else:
                raise message
        except PeerdError as error:
            self._reset(stream, error.message)
        else:
            self.paused(stream)
