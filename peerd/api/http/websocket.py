"""`/v1/ws`: a session with one request or reply in each message, JSON as text and CBOR as binary."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

from aiohttp import WSMsgType, web

from peerd import limits
from peerd.api.framing import CborFrames, Frame, Framing, JsonLines
from peerd.api.http.transport import Outlet, Transport
from peerd.api.node import Node
from peerd.api.ops import RequestId, read_id
from peerd.data import cbor, jsontext
from peerd.errors import BadRequest

PROTOCOL = "peerd"

# The first byte of a whole WebSocket message.
_TEXT, _BINARY = b"\x81", b"\x82"
_READERS: dict[bytes, Framing] = {_TEXT: JsonLines(), _BINARY: CborFrames()}
# Turns of the loop for a message to get from the kernel, through aiohttp, to `_listen`.
_READING_TURNS = 3


def _header(kind: bytes, size: int) -> bytes:
    if size < 126:
        return kind + size.to_bytes(1)
    return kind + (b"\x7e" + size.to_bytes(2) if size < 65536 else b"\x7f" + size.to_bytes(8))


class _Messages:
    """A frame is a message after the byte for its kind. Replies are of their request's kind."""

    def __init__(self) -> None:
        self._latest = _TEXT
        self._kinds: dict[RequestId, bytes] = {}

    def feed(self, data: bytes) -> list[Frame]:
        return [data] if data else []

    def finish(self) -> list[Frame]:
        return []

    def decode(self, frame: bytes) -> Any:
        self._latest = frame[:1]
        request = _READERS[self._latest].decode(frame[1:])
        if type(request) is dict and request.get("id") is not None:
            self._kinds.setdefault(read_id(request["id"]), self._latest)
        return request

    def guess_id(self, frame: bytes) -> Any:
        return _READERS[frame[:1]].guess_id(frame[1:])

    def encode(self, message: dict[str, Any]) -> bytes:
        look_up = self._kinds.pop if "ok" in message else self._kinds.get
        kind = look_up(message["id"], self._latest)
        body = cbor.encode(message) if kind == _BINARY else jsontext.encode(message).encode()
        return _header(kind, len(body)) + body


class _Wary(Outlet):
    """A closing browser says so in a message, and discards what comes after. So a reply that was waited
    for is written only once the messages that have arrived were read."""

    def __init__(self, node: Node, transport: Transport) -> None:
        super().__init__(transport)
        self._up_to_date = False
        self._catching_up = False
        self.session = node.connect(_Messages(), self)
        transport.on_change = self._changed

    def write(self, data: bytes | memoryview) -> int:
        if self._up_to_date or self.owed:
            return super().write(data)
        if not self._catching_up:
            self._catching_up = True
            self._catch_up(_READING_TURNS)
        return 0

    def _catch_up(self, turns: int) -> None:
        if turns:
            asyncio.get_running_loop().call_soon(self._catch_up, turns - 1)
        elif not self.closed:
            self._catching_up = False
            self.freely(self.session.writable)

    def freely(self, action: Callable[..., None], *arguments: bytes) -> None:
        self._up_to_date = True
        try:
            action(*arguments)
        finally:
            self._up_to_date = False

    def _changed(self) -> None:
        if self.owed and not self.closed:
            self.session.writable()
        if self.transport.broken:
            self.may_read.set()


def offered_protocols(request: web.BaseRequest) -> list[str]:
    header = request.headers.get("Sec-WebSocket-Protocol")
    return [] if header is None else [name.strip() for name in header.split(",")]


async def converse(node: Node, request: web.BaseRequest, transport: Transport) -> web.StreamResponse:
    offered = offered_protocols(request)
    # Checked here because aiohttp would log the list, and the token with it.
    if offered and PROTOCOL not in offered:
        raise BadRequest(f"offer the WebSocket subprotocol {PROTOCOL!r}, or none")
    socket = web.WebSocketResponse(
        protocols=[PROTOCOL], autoclose=False, compress=False, max_msg_size=limits.FRAME_BYTES + 1
    )
    if not socket.can_prepare(request):
        raise BadRequest("/v1/ws takes only WebSocket connections")
    await socket.prepare(request)
    outlet = _Wary(node, transport)
    try:
        await _listen(socket, outlet)
    finally:
        transport.on_change = None
        outlet.session.lost()
    with contextlib.suppress(ConnectionError):
        await socket.close()
    return socket


async def _listen(socket: web.WebSocketResponse, outlet: _Wary) -> None:
    """Messages that had arrived whole when the client left are still carried out."""
    while True:
        for _ in range(limits.CLIENT_SLICE_REQUESTS):
            if not outlet.transport.broken:
                await outlet.may_read.wait()
            message = await socket.receive()
            if outlet.closed or message.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
                return
            is_text = message.type is WSMsgType.TEXT
            frame = _TEXT + message.data.encode() if is_text else _BINARY + message.data
            outlet.freely(outlet.session.received, frame)
        await asyncio.sleep(0)
