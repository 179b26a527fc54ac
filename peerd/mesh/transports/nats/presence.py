"""This host's stay on one NATS server: who else of the mesh is there, and the carriers to them.

Subjects are `peerd.MESH.all` and `peerd.MESH.INBOX`. MESH is a tag under one of the keys that the host has:
its finders, and for the sake of version 0.1.0 the token. INBOX is random for each connection. Under each key,
hosts announce their inbox with their id, which only those with that key can read.
"""

from __future__ import annotations

import asyncio
import hmac
import os
import struct
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from peerd import limits
from peerd.errors import Unreachable
from peerd.mesh.hostport import Url
from peerd.mesh.identity.standing import tag
from peerd.mesh.transports import Carrier
from peerd.mesh.transports.nats.carrier import CLOSE, DATA, HEAD, OPEN, NatsCarrier
from peerd.mesh.transports.nats.connection import Connection
from peerd.ports import HostId

# A newcomer says HELLO, and the others answer HERE.
_HELLO, _HERE = 0, 1
# The kind, the sender's inbox, its masked id, and a tag over the two.
_ANNOUNCEMENT = struct.Struct("!B8s8s8s")


class _Heard(NamedTuple):
    key: bytes
    inbox: bytes
    time: float


class Presence:
    """`ended` gives the reason once the connection is gone."""

    def __init__(
        self,
        url: Url,
        cluster: list[str],
        me: HostId,
        keys: list[bytes],
        *,
        on_host: Callable[[HostId], None],
        on_carrier: Callable[[Carrier], None],
    ) -> None:
        self.connected = False
        self.hosts: dict[HostId, _Heard] = {}
        self._url = url
        self._me = me
        self._on_host, self._on_carrier = on_host, on_carrier
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        self.leaving: str | None = None
        self._prefixes = {key: f"peerd.{tag(key, 'nats subjects')}" for key in keys}
        self._inbox = os.urandom(8)
        self._announced = 0.0
        self._carriers: dict[tuple[bytes, bytes], NatsCarrier] = {}
        self._keys = {self._subject(key, inbox): key for key in keys for inbox in (None, self._inbox)}
        self.connection = Connection(
            url,
            cluster,
            list(self._keys),
            on_open=self._opened,
            on_message=self._arrived,
            on_end=self._lost,
        )

    def leave(self, reason: str) -> None:
        self.leaving = self.leaving or reason
        self._hang_up()
        self.connection.close()

    def _opened(self) -> None:
        if not self.leaving:
            self.connected = True
            self._announce_to_all(_HELLO)

    def _lost(self, reason: str) -> None:
        self._hang_up()
        self.ended.set_result(self.leaving or reason)

    def _hang_up(self) -> None:
        self.connected = False
        self.hosts.clear()
        for carrier in list(self._carriers.values()):
            carrier.end()

    def _subject(self, key: bytes, inbox: bytes | None) -> str:
        return f"{self._prefixes[key]}.{'all' if inbox is None else inbox.hex()}"

    def _arrived(self, subject: str, message: bytes) -> None:
        if not self.connected or subject not in self._keys:
            return
        if len(message) == _ANNOUNCEMENT.size and message[0] in (_HELLO, _HERE):
            self._hear(self._keys[subject], *_ANNOUNCEMENT.unpack(message))
        elif len(message) >= HEAD.size and message[0] in (OPEN, DATA, CLOSE):
            self._route(self._keys[subject], message)

    # Who is there

    def tick(self) -> None:
        now = self._loop.time()
        self.hosts = {
            id: heard for id, heard in self.hosts.items() if now - heard.time < limits.NATS_HEARD_SECONDS
        }
        if self.connected and (not self._carriers or now - self._announced >= limits.NATS_ANNOUNCE_SECONDS):
            self._announce_to_all(_HERE if self._carriers else _HELLO)

    def _announce_to_all(self, kind: int) -> None:
        self._announced = self._loop.time()
        for key in self._prefixes:
            self._announce(key, kind, None)

    def _announce(self, key: bytes, kind: int, to: bytes | None) -> None:
        masked = _mask(key, self._inbox, bytes.fromhex(self._me))
        message = _ANNOUNCEMENT.pack(kind, self._inbox, masked, _seal(key, self._inbox, masked))
        self.connection.publish(self._subject(key, to), message)

    def _hear(self, key: bytes, kind: int, inbox: bytes, masked: bytes, seal: bytes) -> None:
        if inbox == self._inbox or not hmac.compare_digest(seal, _seal(key, inbox, masked)):
            return
        host = _mask(key, inbox, masked).hex()
        self.hosts.pop(host, None)
        self.hosts[host] = _Heard(key, inbox, self._loop.time())
        if len(self.hosts) > limits.NATS_HEARD_HOSTS:
            del self.hosts[next(iter(self.hosts))]
        if kind == _HELLO:
            self._announce(key, _HERE, inbox)
        self._on_host(host)

    # Carriers

    def dial(self, host: HostId) -> Carrier:
        if host not in self.hosts:
            raise Unreachable("that host is not on the NATS server now")
        return self._add(self.hosts[host].key, self.hosts[host].inbox, os.urandom(8), dialled=True)

    def _add(self, key: bytes, inbox: bytes, number: bytes, *, dialled: bool) -> NatsCarrier:
        carrier = self._carriers[inbox, number] = NatsCarrier(
            str(self._url),
            self.connection.max_payload - HEAD.size,
            partial(self._send, self._subject(key, inbox), number),
            partial(self._carriers.pop, (inbox, number)),
            dialled=dialled,
        )
        return carrier

    def _send(self, subject: str, number: bytes, kind: int, offset: int, received: int, body: bytes) -> None:
        self.connection.publish(subject, HEAD.pack(kind, self._inbox, number, offset, received) + body)

    def _route(self, key: bytes, message: bytes) -> None:
        kind, inbox, number, offset, acknowledged = HEAD.unpack_from(message)
        carrier = self._carriers.get((inbox, number))
        if carrier is None and kind == OPEN:
            self._on_carrier(carrier := self._add(key, inbox, number, dialled=False))
        if carrier is not None:
            carrier.arrived(kind, offset, acknowledged, message[HEAD.size :])
        elif kind == DATA:
            self._send(self._subject(key, inbox), number, CLOSE, 0, 0, b"")


def _mask(key: bytes, inbox: bytes, id: bytes) -> bytes:
    """Hides an id, or brings it back."""
    return (int.from_bytes(id) ^ int(tag(key, f"nats mask {inbox.hex()}"), 16)).to_bytes(8)


def _seal(key: bytes, inbox: bytes, masked: bytes) -> bytes:
    return bytes.fromhex(tag(key, f"nats host {inbox.hex()} {masked.hex()}"))
