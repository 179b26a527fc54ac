"""The other hosts as the space sees them: by name or id, and as somewhere to send messages."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable
from typing import Any

from peerd import limits
from peerd.data import cbor
from peerd.data.names import printable
from peerd.data.patterns import Pattern
from peerd.data.values import brief, read_tuple
from peerd.errors import AmbiguousHost, BadRequest, PeerdError, from_code
from peerd.ports import Host, HostId, Message, Streams
from peerd.space.entry import Fields

SERVICE = "space"


class Hosts:
    def __init__(self, streams: Streams, service: str = SERVICE) -> None:
        self.streams = streams
        self._service = service
        self.me = streams.me.id
        self.my_name = streams.me.name
        self._known: dict[HostId, tuple[str, str]] = {}
        self._resolved: dict[str, HostId] = {}
        self._waiting: dict[HostId, deque[tuple[Message, Callable[[], object] | None]]] = {}

    def send(self, host: HostId, message: Message, if_unsent: Callable[[], object] | None = None) -> None:
        """While the stream is congested, messages wait here unencoded, in order.

        A hundred answers may share one large tuple, and encoding them all would overflow the stream.
        """
        if host not in self._waiting and not self.streams.congested(host):
            self.streams.send(host, self._service, message)
            return
        waiting = self._waiting.setdefault(host, deque())
        waiting.append((message, if_unsent))
        if len(waiting) > limits.PEER_QUEUE_MESSAGES:
            self.streams.send(host, self._service, waiting.popleft()[0])

    def congested(self, host: HostId) -> bool:
        return host in self._waiting or self.streams.congested(host)

    def drained(self, host: HostId) -> None:
        waiting = self._waiting.get(host)
        while waiting and not self.streams.congested(host):
            self.streams.send(host, self._service, waiting.popleft()[0])
        if not waiting:
            self._waiting.pop(host, None)

    def met(self, host: HostId) -> bool:
        """Notes a host that came up or changed. False if only its distance did."""
        known = self.streams.hosts[host]
        before, self._known[host] = self._known.get(host), (known.name, known.group)
        self._resolved.clear()
        return before != self._known[host]

    def down(self, host: HostId) -> list[Callable[[], object]]:
        """Returns what to run for the messages that were never sent."""
        del self._known[host]
        self._resolved.clear()
        return [if_unsent for _, if_unsent in self._waiting.pop(host, ()) if if_unsent is not None]

    def is_up(self, host: HostId) -> bool:
        return host in self.streams.hosts

    def is_present(self, address: str) -> bool:
        return any(address in (host.id, host.name) for host in self.everyone())

    def everyone(self) -> list[Host]:
        return [self.streams.me, *self.streams.hosts.values()]

    def name_of(self, host: HostId) -> str:
        if host == self.me:
            return self.my_name
        known = self.streams.hosts.get(host)
        return host if known is None else known.name

    def resolve(self, address: str) -> HostId | None:
        """The id of the reachable host with this name or id, which may be this host."""
        if address == self.me or address in self.streams.hosts:
            return address
        if address in self._resolved:
            return self._resolved[address]
        ids = [host.id for host in self.everyone() if host.name == address]
        if len(ids) > 1:
            ids.sort()
            message = f"{len(ids)} hosts are named {brief(address)}; use an id: {', '.join(ids)}"
            raise AmbiguousHost(message, ids=ids)
        return self._resolved.setdefault(address, ids[0]) if ids else None

    def answers_to(self, host: HostId, address: str) -> bool:
        """True if `address` means `host` and no other."""
        try:
            return self.resolve(address) == host
        except AmbiguousHost:
            return False

    def error_from(self, host: HostId, refusal: list[str]) -> PeerdError:
        return from_code(refusal[0], f"on {self.name_of(host)}: {refusal[1]}")

    def absence(self, address: str) -> str:
        return f"host {brief(address)} is not reachable; `peerctl peers` lists those that are"


# Checks for the fields of peer messages.


def plain_tuple(value: Any) -> tuple[Fields, int]:
    return read_tuple(value, False)


def write_pattern(pattern: Pattern) -> bytes:
    """A pattern travels as bytes, so that a host need not compile again one that it has just seen."""
    if pattern.encoded is None:
        pattern.encoded = cbor.encode([pattern.wire, pattern.where])
    return pattern.encoded


def pattern(value: Any) -> Pattern:
    if type(value) is not bytes:
        raise BadRequest("expected a pattern and its guard, in CBOR")
    return _read_pattern(value) if len(value) > limits.REPEAT_REQUEST_BYTES else _recall_pattern(value)


def _read_pattern(data: bytes) -> Pattern:
    value = cbor.decode(data)
    if type(value) is not list or len(value) != 2:
        raise BadRequest("expected a pattern and its guard")
    return Pattern(value[0], value[1])


_recall_pattern = functools.lru_cache(limits.REPEAT_REQUESTS)(_read_pattern)


def refusal(value: Any) -> list[str]:
    """An error's code and message."""
    if type(value) is not list or len(value) != 2 or value[0] not in ("full", "storage", "lease_expired"):
        raise BadRequest("expected an error's code and message")
    if type(value[1]) is not str or len(value[1]) > 1024:
        raise BadRequest("expected an error's message")
    return [value[0], printable(value[1])]
