"""`/v1/ws`: a session with one request or reply in each message, JSON as text and CBOR as binary.

aiohttp only checks the handshake. It would gather each message whole and uncounted, so wsproto reads them.
"""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from aiohttp import web
from wsproto.frame_protocol import CloseReason, FrameProtocol, Opcode, ParseFailed
from wsproto.utilities import generate_accept_token

from peerd import limits
from peerd.api.framing import CborFrames, Framing, JsonLines, gathered
from peerd.api.http.transport import Outlet, Transport
from peerd.api.node import Node
from peerd.api.ops import RequestId, read_id
from peerd.api.partial_frames import Frame, PartialFrame
from peerd.data import cbor, jsontext
from peerd.data.long import cbor as long_cbor
from peerd.data.long import jsontext as long_json
from peerd.data.long.runs import SHORT, Piece, Steps
from peerd.data.long.source import Tally
from peerd.errors import BadRequest

PROTOCOL = "peerd"

_TEXT, _BINARY = bytes([Opcode.TEXT]), bytes([Opcode.BINARY])
_READERS: dict[bytes, Framing] = {_TEXT: JsonLines(), _BINARY: CborFrames()}
# Turns of the loop for a message to get from the kernel to the session.
_READING_TURNS = 2
# Parsed at once. They may be 1,400 frames, which take 15 ms.
_PART_BYTES = 8 * limits.KIB
# For the last bytes to leave.
_CLOSING_SECONDS = 10


def _frame(opcode: int, payload: Piece, last: bool = True) -> bytes:
    size = len(payload)
    length = b"\x7e" + size.to_bytes(2) if size < 65536 else b"\x7f" + size.to_bytes(8)
    return bytes([opcode | last << 7]) + (size.to_bytes(1) if size < 126 else length) + payload


def _fragments(opcode: int, pieces: Iterator[Piece]) -> Iterator[Piece]:
    for piece in gathered(pieces):
        if not piece:
            yield piece
        for start in range(0, len(piece), SHORT):
            yield _frame(opcode, piece[start : start + SHORT], False)
            opcode = Opcode.CONTINUATION
    yield _frame(opcode, b"")


class _Messages:
    """A frame is a message after the byte for its kind. Replies are of their request's kind."""

    def __init__(self) -> None:
        self.partial = PartialFrame(limits.FRAME_BYTES + 1)
        self.ping: bytes | None = None  # the latest that has no answer
        self.close_code: int | None = None  # set once the conversation is over
        self._protocol = FrameProtocol(client=False, extensions=[])
        self._latest = _TEXT
        self._kinds: dict[RequestId, bytes] = {}

    def feed(self, data: bytes) -> list[Frame]:
        frames: list[Frame] = []
        if self.close_code is not None:
            return frames
        self._protocol.receive_bytes(data)
        try:
            for part in self._protocol.received_frames():
                payload: Any = part.payload
                if part.opcode is Opcode.CLOSE:
                    self.close_code = CloseReason.NORMAL_CLOSURE
                    break
                if part.opcode is Opcode.PING:
                    self.ping = bytes(payload)
                elif part.opcode is not Opcode.PONG:
                    payload = payload.encode() if part.opcode is Opcode.TEXT else bytes(payload)
                    if self.partial.add(payload if self.partial.size else bytes([part.opcode]) + payload):
                        self.close_code = CloseReason.MESSAGE_TOO_BIG
                        break
                    if part.message_finished:
                        frames += self.partial.take()
        except ParseFailed as error:
            self.close_code = error.code
        return frames

    def finish(self) -> list[Frame]:
        return []

    def decode(self, frame: bytes) -> Any:
        self._latest = frame[:1]
        return self._note(_READERS[self._latest].decode(frame[1:]))

    def is_quick(self, frame: bytes) -> bool:
        return _READERS[frame[:1]].is_quick(frame[1:])

    def decode_long(self, chunks: Iterator[bytes], tally: Tally) -> Steps[Any]:
        first = next(chunks)
        self._latest = first[:1]
        rest = itertools.chain([first[1:]], chunks)
        return self._note((yield from _READERS[self._latest].decode_long(rest, tally)))

    def _note(self, request: Any) -> Any:
        if type(request) is dict and request.get("id") is not None:
            self._kinds.setdefault(read_id(request["id"]), self._latest)
        return request

    def guess_id(self, frame: bytes, tail: bytes) -> Any:
        self._latest = frame[:1]
        return _READERS[self._latest].guess_id(frame[1:], tail)

    def _kind(self, message: dict[str, Any]) -> bytes:
        look_up = self._kinds.pop if "ok" in message else self._kinds.get
        return look_up(message["id"], self._latest)

    def encode(self, message: dict[str, Any]) -> bytes:
        kind = self._kind(message)
        return _frame(kind[0], cbor.encode(message) if kind == _BINARY else jsontext.encode(message).encode())

    def encode_long(self, message: dict[str, Any]) -> Iterator[Piece]:
        kind = self._kind(message)
        return _fragments(kind[0], (long_cbor if kind == _BINARY else long_json).pieces(message))


class _Conversation(Outlet):
    """A closing browser says so in a message, and discards what comes after. So a reply that was waited
    for is written only once the messages that have arrived were read."""

    def __init__(self, node: Node, transport: Transport) -> None:
        super().__init__(transport)
        self._up_to_date = False
        self._catching_up = False
        self._pong_end = 0  # in the transport's count
        self._messages = _Messages()
        self.session = node.connect(self._messages, self)
        self.over = asyncio.Event()
        transport.on_change, transport.part_bytes = self._changed, _PART_BYTES

    # What aiohttp calls on a connection's parser

    def feed_data(self, data: bytes) -> tuple[bool, bytes]:
        if not self.closed:
            self._freely(self.session.received, data)
            self._pong()
            if self._messages.close_code is not None:
                self.session.lost()
        return False, b""

    def feed_eof(self) -> None:
        self.session.lost()
        self.over.set()

    # The session's connection

    def write(self, data: bytes | memoryview) -> int:
        if self.owed or (self._up_to_date and self._messages.close_code is None):
            return super().write(data)
        if not self._catching_up and self._messages.close_code is None:
            self._catching_up = True
            self._catch_up(_READING_TURNS)
        return 0

    def set_reading(self, reading: bool) -> None:
        if reading:
            self.transport.resume_reading()
        else:
            self.transport.pause_reading()

    def close(self) -> None:
        super().close()
        self.transport.write(_frame(Opcode.CLOSE, (self._messages.close_code or 1000).to_bytes(2)))
        self.transport.close()
        asyncio.get_running_loop().call_later(_CLOSING_SECONDS, self.transport.abort)

    def _catch_up(self, turns: int) -> None:
        if turns:
            asyncio.get_running_loop().call_soon(self._catch_up, turns - 1)
        elif not self.closed:
            self._catching_up = False
            self._freely(self.session.writable)

    def _freely(self, action: Callable[..., None], *arguments: bytes) -> None:
        self._up_to_date = True
        try:
            action(*arguments)
        finally:
            self._up_to_date = False

    def _pong(self) -> None:
        """One at a time, so that they cannot pile up for a client that does not read."""
        messages, transport = self._messages, self.transport
        if messages.ping is not None and transport.sent >= self._pong_end and not self.closed:
            transport.write(_frame(Opcode.PONG, messages.ping))
            messages.ping, self._pong_end = None, transport.accepted

    def _changed(self) -> None:
        if self.owed and not self.closed:
            self.session.writable()
        self._pong()


def offered_protocols(request: web.BaseRequest) -> list[str]:
    header = request.headers.get("Sec-WebSocket-Protocol")
    return [] if header is None else [name.strip() for name in header.split(",")]


async def converse(node: Node, request: web.BaseRequest, transport: Transport) -> NoReturn:
    """Raises `ConnectionError` at the end, since the connection is of no more use to HTTP."""
    offered = offered_protocols(request)
    # Checked here because aiohttp would log the list, and the token with it.
    if offered and PROTOCOL not in offered:
        raise BadRequest(f"offer the WebSocket subprotocol {PROTOCOL!r}, or none")
    if not web.WebSocketResponse(protocols=[PROTOCOL], compress=False).can_prepare(request):
        raise BadRequest("/v1/ws takes only WebSocket connections")
    accept = generate_accept_token(request.headers["Sec-WebSocket-Key"].encode())
    chosen = b"Sec-WebSocket-Protocol: %s\r\n" % PROTOCOL.encode() if offered else b""
    transport.write(
        b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: upgrade\r\n"
        b"Sec-WebSocket-Accept: %s\r\n%s\r\n" % (accept, chosen)
    )
    conversation: Any = _Conversation(node, transport)
    try:
        request.protocol.set_parser(conversation)
        await conversation.over.wait()
    finally:
        transport.on_change = None
        conversation.session.lost()
    raise ConnectionResetError
