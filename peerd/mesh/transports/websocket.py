"""A carrier's bytes as the binary messages of a WebSocket. Where one message ends means nothing.

wsproto does no I/O, so a write goes straight to the socket from any thread, as it does over plain TCP.
"""

from __future__ import annotations

from collections.abc import Callable

from wsproto import ConnectionType, WSConnection
from wsproto.connection import ConnectionState
from wsproto.events import AcceptConnection, BytesMessage, Event, Ping, Pong, Request

from peerd import limits
from peerd.mesh.transports import Carrier
from peerd.mesh.transports.layer import Layer

_EXPLANATION = b"This port links peerd hosts, over TLS or a WebSocket. For the dashboard, run: peerctl web\n"
_UPGRADE_REQUIRED = (
    b"HTTP/1.1 426 Upgrade Required\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
    b"Connection: close\r\nContent-Type: text/plain\r\nContent-Length: %d\r\n\r\n%s"
) % (len(_EXPLANATION), _EXPLANATION)


class WebSocket(Layer):
    maybe_proxied = True

    def __init__(self, under: Carrier, connection: WSConnection) -> None:
        super().__init__(under)
        self._connection = connection

    def write(self, data: bytes) -> None:
        self._send(BytesMessage(data))

    def _send(self, event: Event) -> None:
        if self._connection.state is ConnectionState.OPEN:
            self._under.write(self._connection.send(event))

    def received(self, data: bytes | memoryview) -> None:
        self._connection.receive_data(bytes(data))
        parts, over = [], False
        for event in self._connection.events():
            if isinstance(event, BytesMessage):
                parts.append(event.data)
            elif isinstance(event, Ping):
                # An end that pings and never reads must not fill memory with answers.
                if not self.congested:
                    self._send(event.response())
            elif not isinstance(event, Pong):
                over = True
                break
        if self._reader is not None and (joined := b"".join(parts)):
            self._reader.received(joined)
        if over:
            self.closed()


class AcceptedWebSocket(WebSocket):
    """Answers the upgrade, on any path. Until `proved()`, headers and pings count against the allowance."""

    def __init__(self, under: Carrier, proved: Callable[[], bool], refuse: Callable[[], None]) -> None:
        super().__init__(under, WSConnection(ConnectionType.SERVER))
        self._proved = proved
        self._refuse = refuse
        self._room = limits.HANDSHAKE_BYTES

    def received(self, data: bytes | memoryview) -> None:
        if not self._proved():
            allowed, data = data[: self._room], data[self._room :]
            self._room -= len(allowed)
            if self._connection.state is ConnectionState.CONNECTING:
                self._upgrade(bytes(allowed))
            else:
                super().received(allowed)
            if not self._room and not self._proved():
                self._refuse()
        if data and self._reader is not None:
            super().received(data)

    def _upgrade(self, data: bytes) -> None:
        try:
            self._connection.receive_data(data)
            if isinstance(next(self._connection.events(), None), Request):
                self._under.write(self._connection.send(AcceptConnection()))
        except Exception:  # Besides its own errors, wsproto lets out those of h11 and of text codecs.
            self._under.write(_UPGRADE_REQUIRED)
            self._refuse()
