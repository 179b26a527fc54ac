"""What a guest's neighbour lets it send, and what of that the hosts that it asks take any notice of.

Segments and records are not signed, so only the neighbour, which saw the guest's certificate, can tell who
sent them. It makes sure that the guest speaks only as its own life, and that this life is marked as a guest's
(`frames.is_guest`). Every other host then knows a guest by its life alone, with no list to wait for.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from peerd import limits
from peerd.data import cbor
from peerd.errors import BadRequest, PeerdError
from peerd.mesh.protocol import frames, records
from peerd.mesh.protocol.link import Link, LinkOwner
from peerd.mesh.protocol.stream import Stream, StreamOwner
from peerd.ports import Message

# By service: whether a guest may send this message. A service that is not here never hears of guests.
GuestRules = Mapping[str, Callable[[Message], bool]]

# They say nothing about any other host.
_HARMLESS = (
    *(frames.ACCEPT, frames.BYE, frames.POLL, frames.TIMEOUT, frames.PING, frames.ECHO),
    *(frames.SUBSCRIBE, frames.UNSUBSCRIBE, frames.WANT),
)


class GuestLinks:
    """The `LinkOwner` of links to guests. Other links do not pass through it, and so pay nothing."""

    def __init__(self, owner: LinkOwner) -> None:
        self._owner = owner

    def frame(self, link: Link, kind: int, data: bytes, start: int, end: int) -> None:
        if kind not in _HARMLESS and not _is_its_own(link, kind, data, start, end):
            raise BadRequest(f"a guest may speak only for itself, and its frame of kind {kind} does not")
        self._owner.frame(link, kind, data, start, end)

    def malformed(self, link: Link, error: PeerdError) -> None:
        self._owner.malformed(link, error)

    def ended(self, link: Link) -> None:
        self._owner.ended(link)


def _is_its_own(link: Link, kind: int, data: bytes, start: int, end: int) -> bool:
    if kind == frames.SEGMENT:
        return bool(frames.read_segment_head(data, start, end)[3] == link.life)
    body, key = data[start + 4 : end], records.key_of(link.life)
    if kind == frames.HELLO:
        return frames.is_guest(bytes(8) + frames.read_hello(body).incarnation)
    if kind == frames.RECORD:
        return body[: frames.LIFE_BYTES] == link.life
    if kind == frames.DELTAS:
        return all(delta[0] == key for delta in records.read_deltas(body))
    return kind == frames.HAVE and records.read_versions(body).keys() <= {key}


class GuestStreams:
    """The `StreamOwner` of streams from guests. Every message of theirs passes here, and none of any other.

    What no rule allows is dropped and counted. The stream goes on, since an honest guest also sends such
    messages: its services are those of any host.
    """

    def __init__(self, table: StreamOwner) -> None:
        self.life = table.life
        self.clock = table.clock
        self.rules: GuestRules = {}
        self.denied = 0
        self._table = table

    def deliver(self, stream: Stream, service: bytes, body: bytes) -> None:
        if self._allows(service, body):
            self._table.deliver(stream, service, body)
        else:
            self.denied += 1

    def _allows(self, service: bytes, body: bytes) -> bool:
        rule = self.rules.get(service.decode(errors="replace"))
        if rule is None or len(body) > limits.GUEST_MESSAGE_BYTES:
            return False
        message: Any = cbor.decode(body, limits.VALUE_MANY_VALUES)
        return type(message) is list and bool(message) and type(message[0]) is str and rule(message)

    def next_period(self) -> int:
        return self._table.next_period()

    def went_up(self, stream: Stream) -> None:
        self._table.went_up(stream)

    def went_down(self, stream: Stream) -> None:
        self._table.went_down(stream)

    def relieved(self, stream: Stream) -> None:
        self._table.relieved(stream)

    def paused(self, stream: Stream) -> None:
        self._table.paused(stream)

    def recount(self, stream: Stream) -> None:
        self._table.recount(stream)

    def is_short_of_memory(self) -> bool:
        return self._table.is_short_of_memory()

    def watch(self, stream: Stream) -> None:
        self._table.watch(stream)
