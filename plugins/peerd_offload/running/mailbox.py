"""The messages of one session, as tuples sent between two hosts.

The daemons deliver a tuple once and in order, across a broken link too. Nothing here is ever sent again,
which is why no call runs twice.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import peerd
from peerd_offload.bounds import CHUNK_BYTES, MESSAGE_BYTES, MESSAGE_SECONDS, PRESENCE_SECONDS

# Changes whenever the two sides would misread each other.
PROTOCOL = 1
# (SERVER, server, host id, plan's label), while a server runs.
SERVER = "peerd.offload.server"
# (DEVICE, session), while a device runs.
DEVICE = "peerd.offload.device"
# (WORKER, session), while the server has a process for that device.
WORKER = "peerd.offload.worker"
# (HELLO, server, session, host id, JSON)
HELLO = "peerd.offload.hello"
# (_MESSAGE, session, side, sequence number, "part" or "whole" or "end", bytes)
_MESSAGE = "peerd.offload"
# The fields around a message's bytes, for counting traffic.
ENVELOPE_BYTES = 52


class Ended(Exception):
    """The other side has left, or is lost. The text says how."""


class Presence:
    """Whether the other side's tuple, which lasts as long as its process, is still on its host."""

    def __init__(self, client: peerd.Client, host: str, pattern: tuple[Any, ...], patience: float) -> None:
        self.client = client
        self.host = host
        self.pattern = pattern
        self.left = False
        self._patience = patience
        self._missed_since: float | None = None

    def seen(self) -> None:
        self._missed_since = None

    def check(self) -> None:
        try:
            self.client.read(*self.pattern, host=self.host, timeout=0)
        except (peerd.Timeout, peerd.Unreachable) as error:
            if isinstance(error, peerd.Timeout) and self._is_really_gone():
                self.left = True
                raise Ended("it has stopped") from None
            self._missed_since = self._missed_since or time.monotonic()
            if time.monotonic() - self._missed_since >= self._patience:
                raise Ended(f"its host has been out of reach for {self._patience:g} s") from None
        else:
            self.seen()

    def _is_really_gone(self) -> bool:
        """A read also times out when the host fails to answer, so this takes a lookup's word."""
        lookup = self.client.find(*self.pattern)
        if list(lookup):
            self.seen()
            return False
        here = self.client.status()
        names = {here.id: here.name} | {peer.id: peer.name for peer in self.client.peers()}
        return names.get(self.host) in lookup.answered


class Mailbox:
    def __init__(self, other: Presence, session: str, side: str) -> None:
        self._client = other.client
        self._other = other
        self._inbox = (_MESSAGE, session, side)
        self._outbox = (_MESSAGE, session, "server" if side == "device" else "device")
        self._sent = self._received = 0
        self.bytes = 0

    def send(self, pieces: list[bytes]) -> None:
        left = sum(map(len, pieces))
        for chunk in _chunks(pieces):
            left -= len(chunk)
            self._put("part" if left else "whole", chunk)
            if left:
                self._take()

    def receive(self) -> bytearray:
        message = bytearray()
        while True:
            kind, chunk = self._take()
            message += chunk
            if kind == "whole":
                return message
            if len(message) > MESSAGE_BYTES:
                raise Ended("it sent a message that is too long")
            self._put("whole", b"")

    def end(self, reason: str) -> None:
        """Clears away what was not taken, and tells the other side if it is there to hear."""
        self.clear()
        if self._other.left:
            return
        with contextlib.suppress(peerd.PeerdError):
            text = reason.encode(errors="backslashreplace")
            self._client.out(*self._outbox, 0, "end", text, host=self._other.host, keep="memory", ttl=60)

    def clear(self) -> None:
        with contextlib.suppress(peerd.PeerdError):
            while True:
                self._client.take(*self._inbox, ..., ..., ..., timeout=0)

    def _put(self, kind: str, chunk: bytes) -> None:
        self._sent += 1
        self.bytes += ENVELOPE_BYTES + len(chunk)
        fields = (*self._outbox, self._sent, kind, chunk)
        self._client.out(*fields, host=self._other.host, keep="memory", ttl=MESSAGE_SECONDS)

    def _take(self) -> tuple[str, bytes]:
        *_, number, kind, chunk = self._wait()
        if kind == "end":
            self._other.left = True
            raise Ended(chunk.decode(errors="replace"))
        self._received += 1
        if number != self._received:
            raise Ended("one of its messages is missing")
        self._other.seen()
        self.bytes += ENVELOPE_BYTES + len(chunk)
        return kind, chunk

    def _wait(self) -> peerd.Match:
        lost: Ended | None = None
        while True:
            started = time.monotonic()
            try:
                return self._client.take(*self._inbox, int, str, bytes, timeout=PRESENCE_SECONDS)
            except peerd.Timeout:
                pass
            if lost:
                raise lost
            if time.monotonic() - started > MESSAGE_SECONDS:
                raise Ended("this side was suspended for so long that a message may have expired")
            try:
                self._other.check()
            except Ended as ended:
                # Its last words may still be on their way.
                lost = ended


def _chunks(pieces: list[bytes]) -> Iterator[bytes]:
    """Without joining the pieces first, which would double a large value in memory."""
    chunk = bytearray()
    for piece in pieces:
        rest = memoryview(piece)
        while rest:
            room = CHUNK_BYTES - len(chunk)
            chunk += rest[:room]
            rest = rest[room:]
            if len(chunk) == CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
    if chunk:
        yield bytes(chunk)
