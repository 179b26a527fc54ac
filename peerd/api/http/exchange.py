"""`POST /v1/<op>`: a session that lasts for one request."""

from __future__ import annotations

import asyncio
from collections.abc import Iterator
from typing import Any

from aiohttp import web

from peerd import limits
from peerd.api.framing import JsonLines, measured
from peerd.api.http.replies import STATUSES
from peerd.api.http.transport import Outlet, Transport
from peerd.api.node import Node
from peerd.api.partial_frames import Frame, PartialFrame, frame_too_long
from peerd.api.session import Session
from peerd.data.long.runs import Piece, Steps
from peerd.data.long.source import Tally
from peerd.data.values import brief
from peerd.errors import BadRequest

_JSON = JsonLines()


class _OneRequest:
    """The framing of one body and its replies. It notes what the response's head must say."""

    def __init__(self, op: str) -> None:
        self._op = op
        self.partial = PartialFrame()
        self.whole = False  # the body has ended
        self.has_events = False
        self.final_bytes = 0
        self.status = 200

    def feed(self, data: bytes) -> list[Frame]:
        if not self.whole:
            return self.partial.add(data)
        self.whole = False
        frames = self.partial.take()
        return [b"{}"] if frames and isinstance(frames[0], bytes) and not frames[0].strip() else frames

    def finish(self) -> list[Frame]:
        return []

    def decode(self, frame: bytes) -> Any:
        return self._check(_JSON.decode(frame))

    def is_quick(self, frame: bytes) -> bool:
        return _JSON.is_quick(frame)

    def decode_long(self, chunks: Iterator[bytes], tally: Tally) -> Steps[Any]:
        return self._check((yield from _JSON.decode_long(chunks, tally)))

    def _check(self, fields: Any) -> Any:
        if type(fields) is not dict:
            raise BadRequest(f"the body is a JSON object of the op's fields, not {brief(fields)}")
        if fields.setdefault("op", self._op) != self._op:
            raise BadRequest(f"the path names the op {self._op}, but the body names {brief(fields['op'])}")
        if fields.get("keep") == "connection":
            raise BadRequest("keep=connection would end with this request; use ttl, or the WebSocket /v1/ws")
        if fields.get("tethered") is True:
            raise BadRequest("a tethered lease would end with this request; omit tethered, or use /v1/ws")
        return fields

    def guess_id(self, frame: bytes, tail: bytes) -> Any:
        return None

    def encode(self, message: dict[str, Any]) -> bytes:
        line = _JSON.encode(self._note(message))
        if "ok" in message:
            self.final_bytes = len(line)
        return line

    def encode_long(self, message: dict[str, Any]) -> Iterator[Piece]:
        fields = self._note(message)
        return self._final_pieces(fields) if "ok" in message else _JSON.encode_long(fields)

    def _final_pieces(self, fields: dict[str, Any]) -> Iterator[Piece]:
        self.final_bytes, pieces = yield from measured(lambda: _JSON.encode_long(fields))
        yield from pieces

    def _note(self, message: dict[str, Any]) -> dict[str, Any]:
        if "ok" in message:
            # A final reply can be replaced until it is written.
            self.status = 200 if message["ok"] else STATUSES.get(message["error"], 500)
        else:
            self.has_events = True
        return {key: value for key, value in message.items() if key != "id" or value is not None}


class _Body(Outlet):
    """Holds the replies back until the response's head is out."""

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport)
        self.offered = False
        self.open = False
        self.changed = asyncio.Event()

    def write(self, data: bytes | memoryview) -> int:
        self.offered = True
        self.changed.set()
        return super().write(data) if self.open else 0

    def close(self) -> None:
        super().close()
        self.changed.set()

    async def wait(self) -> None:
        await self.changed.wait()
        self.changed.clear()
        if self.closed:
            raise ConnectionResetError


def _check_head(request: web.BaseRequest, transport: Transport) -> None:
    if request.query_string:
        raise BadRequest("the fields go in the body as a JSON object, not in the URL")
    if (request.content_length or 0) > limits.FRAME_BYTES:
        raise frame_too_long()
    invite_body(request, transport)


def invite_body(request: web.BaseRequest, transport: Transport) -> None:
    if request.headers.get("Content-Encoding", "identity") != "identity":
        raise BadRequest("send the body without a Content-Encoding")
    if request.headers.get("Expect", "").lower() == "100-continue":
        transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")


async def _read_body(request: web.BaseRequest, framing: _OneRequest, session: Session, body: _Body) -> None:
    """Gives the session the body as fast as it wants it. It ends early if the session refuses the request."""
    content = request.content
    while not content.at_eof() and not body.offered and not body.closed:
        if not body.may_read.is_set():
            await body.may_read.wait()
        elif part := content.read_nowait():
            session.received(part)
        else:
            # A refusal must end the wait for a client that has stalled.
            reading = asyncio.ensure_future(content.readany())
            reading.add_done_callback(lambda _: body.changed.set())
            try:
                while not reading.done() and not body.offered:
                    await body.wait()
                if reading.done():
                    session.received(reading.result())
            finally:
                _drop(reading)
    if body.transport.broken:
        raise ConnectionResetError
    framing.whole = True
    session.received(b"")


def _drop(task: asyncio.Future[bytes]) -> None:
    if not task.cancel() and not task.cancelled():
        task.exception()


async def exchange(
    node: Node, op: str, request: web.BaseRequest, transport: Transport, headers: dict[str, str]
) -> web.StreamResponse:
    _check_head(request, transport)
    framing, body = _OneRequest(op), _Body(transport)
    session = node.connect(framing, body)
    transport.on_change = lambda: _advance(session, body)
    try:
        await _read_body(request, framing, session, body)
        while not body.offered:
            await body.wait()
        response = _head(framing, headers)
        await response.prepare(request)
        body.chunked, body.open = "Transfer-Encoding" in response.headers, True
        _advance(session, body)
        while not framing.final_bytes or session.output.bytes:
            await body.wait()
        return response
    finally:
        transport.on_change = None
        session.lost()


def _advance(session: Session, body: _Body) -> None:
    if body.open and not session.closed:
        session.writable()
    if body.transport.broken:
        session.lost()


def _head(framing: _OneRequest, headers: dict[str, str]) -> web.StreamResponse:
    if framing.has_events:
        return web.StreamResponse(headers={**headers, "Content-Type": "application/x-ndjson"})
    response = web.StreamResponse(
        status=framing.status, headers={**headers, "Content-Type": "application/json"}
    )
    response.content_length = framing.final_bytes
    return response
