"""An ordered byte stream made of NATS messages, which may be lost and have no flow control.

Each message says where its bytes belong and how many have come the other way. A gap ends the carrier;
the mesh then dials again, and its streams repeat what was lost.
"""

from __future__ import annotations

import asyncio
import struct
import threading
from collections import deque
from collections.abc import Callable

from peerd import limits
from peerd.mesh.transports import CarrierReader

# All of a host's links share one connection. Windows shrink past this delay, so that polls get through.
NATS_DELAY_SECONDS = 0.5
# Received bytes that are acknowledged at once. Fewer wait for a message that goes that way.
NATS_ACK_BYTES = limits.NATS_WINDOW_LEAST_BYTES // 4
NATS_PAYLOAD_BYTES = 64 * limits.KIB
# So many bytes hold the end of a TLS record, and only a whole record shows life to the other end.
_RECORD_BYTES = 17 * limits.KIB

OPEN, DATA, CLOSE = 2, 3, 4
# The kind, the sender's inbox, the carrier's number, the offset, and the bytes received.
HEAD = struct.Struct("!B8s8sQQ")


class NatsCarrier:
    """`send` takes a kind, an offset, the bytes received and a body of at most `room` bytes."""

    def __init__(
        self,
        remote: str,
        room: int,
        send: Callable[[int, int, int, bytes], None],
        forget: Callable[[], object],
        *,
        dialled: bool,
    ) -> None:
        self.remote = remote
        self.congested = False
        self._room = min(room, NATS_PAYLOAD_BYTES)
        self._send = send
        self._forget = forget
        self._now = asyncio.get_running_loop().time
        self._thread = threading.get_ident()
        self._reader: CarrierReader | None = None
        self._open = True
        self._kind = OPEN if dialled else DATA
        self._backlog = bytearray()
        self._window = limits.NATS_WINDOW_LEAST_BYTES
        self._sent = self._acknowledged = self._received = self._told = 0
        # Where some unacknowledged messages end, and when they left.
        self._marks: deque[tuple[int, float]] = deque()

    def start(self, reader: CarrierReader) -> None:
        self._reader = reader

    def write(self, data: bytes) -> None:
        if self._open:
            self._backlog += data
            # While the loop is stuck no acknowledgement is read, so a poll must pass the window.
            self._flush(0 if threading.get_ident() == self._thread else _RECORD_BYTES)

    def close(self) -> None:
        if self._open:
            self._open, self._reader = False, None
            self._backlog.clear()
            self._send(CLOSE, self._sent, self._received, b"")
            self._forget()

    def end(self) -> None:
        reader = self._reader
        self.close()
        if reader is not None:
            reader.closed()

    def arrived(self, kind: int, offset: int, acknowledged: int, body: bytes) -> None:
        if kind == CLOSE or offset != self._received or not self._acknowledged <= acknowledged <= self._sent:
            self.end()
            return
        self._received += len(body)
        self._adapt(acknowledged)
        was_congested = self.congested
        self._flush(0)
        if was_congested and not self.congested and self._reader is not None:
            self._reader.drained()
        if body and self._reader is not None:
            self._reader.received(body)
        if self._open and self._received - self._told >= NATS_ACK_BYTES:
            self._publish(b"")

    def _adapt(self, acknowledged: int) -> None:
        count, self._acknowledged = acknowledged - self._acknowledged, acknowledged
        left = None
        while self._marks and self._marks[0][0] <= acknowledged:
            left = self._marks.popleft()[1]
        if left is None or not self.congested:
            return
        if self._now() - left < NATS_DELAY_SECONDS:
            self._window = min(self._window + count, limits.NATS_WINDOW_MOST_BYTES)
        else:
            self._window = max(self._window - count // 2, limits.NATS_WINDOW_LEAST_BYTES)

    def _flush(self, at_least: int) -> None:
        count = min(len(self._backlog), max(self._acknowledged + self._window - self._sent, at_least))
        # On a slow network a message must not take so long that its link seems silent.
        step = min(self._room, self._window // 4)
        for start in range(0, count, step):
            self._publish(bytes(self._backlog[start : min(start + step, count)]))
            if not self._marks or self._sent - self._marks[-1][0] >= NATS_ACK_BYTES:
                self._marks.append((self._sent, self._now()))
        del self._backlog[:count]
        self.congested = bool(self._backlog)

    def _publish(self, body: bytes) -> None:
        self._send(self._kind, self._sent, self._received, body)
        self._kind, self._told = DATA, self._received
        self._sent += len(body)
