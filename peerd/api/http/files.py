"""`PUT /v1/files/NAME` stores a body of any length, and `GET /v1/files/SHA256-SIZE[/NAME]` serves a file."""

from __future__ import annotations

import asyncio
import re
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

from aiohttp import web

from peerd import limits
from peerd.api.http.exchange import invite_body
from peerd.api.http.replies import json_response, refusal
from peerd.api.http.transport import Transport
from peerd.api.node import Node
from peerd.data.files import is_key, key_of, reference_to, safe_name, size_of
from peerd.data.names import read_name
from peerd.errors import BadRequest, NotFound, PeerdError
from peerd.files.bounds import FILE_PIECE_BYTES, FILE_READ_BYTES
from peerd.ports import Action, Stop

PREFIX = "/v1/files/"
METHODS = ("GET", "HEAD", "PUT")

# A file's content comes from anyone, so no browser may take it for a page or a script of this origin.
_INERT = {
    "Content-Type": "application/octet-stream",
    "Content-Security-Policy": "sandbox; default-src 'none'; frame-ancestors 'none'",
    "Accept-Ranges": "bytes",
    "Access-Control-Expose-Headers": "Content-Disposition, Content-Range, ETag",
}
_RANGE = re.compile(r"bytes=([0-9]{0,19})-([0-9]{0,19})")


class _Caller:
    """The `Call` and the `Client` of one request, which runs the ops of files one after another."""

    once = congested = closed = False
    done = True

    def __init__(self, node: Node, transport: Transport) -> None:
        self._node = node
        self._transport = transport
        self._on_close: list[Action] = []
        self._outcome: asyncio.Future[dict[str, Any] | PeerdError] | None = None
        self.client = self
        self.on_stop: Callable[[Stop], None] | None = None
        transport.on_change = lambda: self._stop() if transport.broken else None

    async def ask(self, op: str, **fields: Any) -> dict[str, Any]:
        def start() -> None:
            try:
                self._node.handlers[op](self, **fields)
            except PeerdError as error:
                self.fail(error)

        if self._transport.broken:
            raise ConnectionResetError
        self._outcome = asyncio.get_running_loop().create_future()
        self.done, self.on_stop = False, None
        self._node.requests[op] += 1
        self._node.clock.call_soon(start)
        outcome = await self._outcome
        self._outcome = None
        if isinstance(outcome, PeerdError):
            raise outcome
        return outcome

    def reply(self, outcome: dict[str, Any] | PeerdError) -> None:
        self.done = True
        if self._outcome is not None and not self._outcome.done():
            self._outcome.set_result(outcome)

    fail = reply

    def on_close(self, action: Action) -> None:
        self._on_close.append(action)

    def _stop(self) -> None:
        def stop() -> None:
            on_stop, self.on_stop = self.on_stop, None
            if on_stop is not None and not self.done:
                on_stop("cancelled")

        self._node.clock.call_soon(stop)

    def close(self) -> None:
        def tell() -> None:
            for action in self._on_close:
                action()

        self._transport.on_change = None
        self._stop()
        self._node.clock.call_soon(tell)


async def serve(
    node: Node, request: web.BaseRequest, transport: Transport, headers: dict[str, str]
) -> web.StreamResponse:
    # Each request may hold a piece, however slow its client. Together they must leave room for a read.
    node.budget.clients.check(2 * FILE_PIECE_BYTES + 2 * FILE_READ_BYTES)
    rest, caller = request.path.removeprefix(PREFIX), _Caller(node, transport)
    node.budget.clients.charge(2 * FILE_PIECE_BYTES)
    try:
        if request.method == "PUT":
            return await _put(caller, rest, request, transport)
        return await _get(caller, rest, request, headers)
    finally:
        node.budget.clients.release(2 * FILE_PIECE_BYTES)
        caller.close()


async def _put(caller: _Caller, name: str, request: web.BaseRequest, transport: Transport) -> web.Response:
    try:
        read_name(name, f"the file's name, after {PREFIX},")
        if "Content-Range" in request.headers:
            raise BadRequest("a file is put whole; to send it in parts, use file.write and file.put")
        # So a file that cannot fit is refused before its bytes are sent.
        upload = (await caller.ask("file.write", data=b"", size=request.content_length))["upload"]
        invite_body(request, transport)
        while data := await _gather(request):
            await caller.ask("file.write", upload=upload, data=data)
        reply = await caller.ask("file.put", upload=upload, name=name)
    except PeerdError as error:
        response = refusal(error)
        response.force_close()
        return response
    response = json_response({"ok": True, **reply})
    response.headers["Location"] = (
        f"{PREFIX}{key_of(reply['file'])}/{quote(safe_name(reply['file']), safe='')}"
    )
    return response


async def _gather(request: web.BaseRequest) -> bytes:
    parts, size = [], 0
    while size < FILE_PIECE_BYTES:
        try:
            async with asyncio.timeout(limits.HTTP_IDLE_SECONDS):
                part = await request.content.readany()
        except TimeoutError:
            raise BadRequest("the body stopped coming") from None
        if not part:
            break
        parts.append(part)
        size += len(part)
    return b"".join(parts)


async def _get(
    caller: _Caller, path: str, request: web.BaseRequest, headers: dict[str, str]
) -> web.StreamResponse:
    key, _, name = path.partition("/")
    if not is_key(key):
        raise NotFound(f"a file is at {PREFIX}SHA256-SIZE/NAME, with the hash and size of its reference")
    size, tag = size_of(key), f'"{key}"'
    wanted = (
        _range(request.headers.get("Range"), size) if request.headers.get("If-Range", tag) == tag else None
    )
    start, end = wanted or (0, size)
    if wanted is not None and start >= end:
        unsatisfiable = refusal(BadRequest(f"the range is outside the file's {size} bytes"), 416)
        unsatisfiable.headers["Content-Range"] = f"bytes */{size}"
        return unsatisfiable

    async def read(offset: int) -> bytes:
        length = min(FILE_PIECE_BYTES - offset % FILE_PIECE_BYTES, end - offset)
        return bytes((await caller.ask("file.read", file=key, offset=offset, length=length))["data"])

    # Before the head, so that a file that cannot be had gets a status of its own.
    data = await read(start)
    if tag in request.headers.get("If-None-Match", ""):
        return web.Response(status=304, headers={"ETag": tag})
    response = web.StreamResponse(status=200 if wanted is None else 206, headers=headers | _INERT)
    response.headers.update({"ETag": tag, "Content-Disposition": _disposition(key, name)})
    if wanted is not None:
        response.headers["Content-Range"] = f"bytes {start}-{end - 1}/{size}"
    response.content_length = end - start
    await response.prepare(request)
    while data and request.method == "GET":
        await response.write(data)
        start += len(data)
        try:
            data = await read(start) if start < end else b""
        except PeerdError:
            # A body that is shorter than its length is the only way left to say so.
            raise ConnectionAbortedError from None
    return response


def _range(header: str | None, size: int) -> tuple[int, int] | None:
    """None for the whole file, which RFC 9110 allows for several ranges and for one that is malformed."""
    found = _RANGE.fullmatch(header or "")
    if found is None or not any(found.groups()):
        return None
    first, last = found.groups()
    if not first:
        return max(size - int(last), 0), size
    if last and int(last) < int(first):
        return None
    return int(first), min(int(last) + 1, size) if last else size


def _disposition(key: str, name: str) -> str:
    safe = safe_name(reference_to(key) | {"name": name})
    plain = re.sub(r"[^A-Za-z0-9 ._+-]", "_", safe)
    return f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(safe, safe='')}"
