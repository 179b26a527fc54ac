"""`POST /v1/<op>`: a session that lasts for one request."""

from __future__ import annotations

import asyncio
from typing import Any

from aiohttp import web

from peerd import limits
from peerd.api.framing import Frame, JsonLines, frame_too_long
from peerd.api.http.replies import STATUSES
from peerd.api.http.transport import Outlet, Transport
from peerd.api.node import Node
from peerd.api.session import Session
from peerd.data.values import brief
from peerd.errors import BadRequest

_JSON = JsonLines()


class _OneRequest:
    """The framing of one body and its replies. It notes what the response's head must say."""

    def __init__(self, op: str) -> None:
        self._op = op
        self.event_bytes = 0
        self.final_bytes = 0
        self.status = 200

    def feed(self, data: bytes) -> list[Frame]:
        return [data] if data else []

    def finish(self) -> list[Frame]:
        return []

    def decode(self, frame: bytes) -> Any:
        fields = _JSON.decode(frame)
        if type(fields) is not dict:
            raise BadRequest(f"the body is a JSON object of the op's fields, not {brief(fields)}")
        if fields.setdefault("op", self._op) != self._op:
            raise BadRequest(f"the path names the op {self._op}, but the body names {brief(fields['op'])}")
        if fields.get("keep") == "connection":
            raise BadRequest("keep=connection would end with this request; use ttl, or the WebSocket /v1/ws")
        if fields.get("tethered") is True:
            raise BadRequest("a tethered lease would end with this request; omit tethered, or use /v1/ws")
        return fields

    def guess_id(self, frame: bytes) -> Any:
        return None

    def encode(self, message: dict[str, Any]) -> bytes:
        line = _JSON.encode(
            {key: value for key, value in message.items() if key != "id" or value is not None}
        )
        if "ok" in message:
            # A final reply can be replaced until it is written.
            self.final_bytes = len(line)
            self.status = 200 if message["ok"] else STATUSES.get(message["error"], 500)
        else:
            self.event_bytes += len(line)
        return line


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


async def _read_body(request: web.BaseRequest, transport: Transport) -> bytes:
    if (request.content_length or 0) > limits.FRAME_BYTES:
        raise frame_too_long()
    if request.headers.get("Content-Encoding", "identity") != "identity":
        raise BadRequest("send the body without a Content-Encoding")
    if request.headers.get("Expect", "").lower() == "100-continue":
        transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    body = bytearray()
    async for part in request.content.iter_any():
        body += part
        if len(body) > limits.FRAME_BYTES:
            raise frame_too_long()
    return bytes(body.strip()) or b"{}"


async def exchange(
    node: Node, op: str, request: web.BaseRequest, transport: Transport, headers: dict[str, str]
) -> web.StreamResponse:
    if request.query_string:
        raise BadRequest("the fields go in the body as a JSON object, not in the URL")
    data = await _read_body(request, transport)
    if transport.broken:
        raise ConnectionResetError
    framing, body = _OneRequest(op), _Body(transport)
    session = node.connect(framing, body)
    transport.on_change = lambda: _advance(session, body)
    try:
        session.received(data)
        while not body.offered:
            await body.wait()
        response = _head(framing, headers)
        await response.prepare(request)
        body.chunked, body.open = "Transfer-Encoding" in response.headers, True
        _advance(session, body)
        while not framing.final_bytes or body.written < framing.event_bytes + framing.final_bytes:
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
    if framing.event_bytes:
        return web.StreamResponse(headers={**headers, "Content-Type": "application/x-ndjson"})
    response = web.StreamResponse(
        status=framing.status, headers={**headers, "Content-Type": "application/json"}
    )
    response.content_length = framing.final_bytes
    return response
