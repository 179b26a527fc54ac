"""The HTTP connections of a daemon: each request is checked, and sent to what serves its path."""

from __future__ import annotations

import asyncio
import logging
import socket
from typing import cast

from aiohttp import web

from peerd import limits
from peerd.api.http import files, metrics, pages, websocket
from peerd.api.http.access import Access, too_many_clients
from peerd.api.http.exchange import exchange
from peerd.api.http.replies import json_response, refusal
from peerd.api.http.transport import Transport
from peerd.api.node import Node
from peerd.api.ops import OPS, unknown_op
from peerd.api.schema import schema
from peerd.errors import BadRequest, Denied, PeerdError

_log = logging.getLogger(__name__)
# aiohttp logs malformed requests with their headers, which may hold the token.
_SILENT = logging.Logger("silent", logging.CRITICAL + 1)

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "Server": "peerd",
    "X-Content-Type-Options": "nosniff",
}
_PREFLIGHT = {
    "Access-Control-Allow-Headers": "Authorization, Content-Type, If-None-Match, If-Range, Range",
    "Access-Control-Allow-Methods": "GET, POST, PUT",
    "Access-Control-Max-Age": "600",
}


def _token(request: web.BaseRequest) -> str:
    """A browser cannot set a WebSocket's headers, so it offers the token as a subprotocol."""
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return token.strip()
    offered = (name.partition(".") for name in websocket.offered_protocols(request))
    return next((token for prefix, _, token in offered if prefix == "token"), "")


def _unauthorised() -> web.Response:
    advice = "send `Authorization: Bearer TOKEN`, from the daemon's file http-token or from `peerctl web`"
    response = refusal(Denied(f"the token is missing or wrong; {advice}"), 401)
    response.headers["WWW-Authenticate"] = "Bearer"
    return response


def _wrong_method(request: web.BaseRequest, allowed: str) -> web.Response:
    response = refusal(BadRequest(f"this path takes {allowed}, not {request.method}"), 405)
    response.headers["Allow"] = allowed
    return response


class Gateway:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._accesses: dict[Transport, Access] = {}
        # Oldest first: connections yet to show the token, and the others that are between requests.
        self._strangers: dict[Transport, None] = {}
        self._idle: dict[Transport, None] = {}
        self._server = web.Server(
            self._handle,
            access_log=None,
            logger=_SILENT,
            auto_decompress=False,
            read_bufsize=limits.CLIENT_OWN_BYTES,
            keepalive_timeout=limits.HTTP_IDLE_SECONDS,
        )
        self._busy = 0

    def adopt(self, sock: socket.socket, access: Access) -> None:
        transport = Transport(sock, self._server(), self._forget)
        self._accesses[transport] = access
        self._rest(transport, self._idle if access.admits("") else self._strangers)

    def _rest(self, transport: Transport, among: dict[Transport, None]) -> None:
        """Strangers can crowd out only each other."""
        if transport in self._accesses:
            among[transport] = None
        room = limits.HANDSHAKE_CONNECTIONS + (self._node.quotas.connections if among is self._idle else 0)
        if len(among) > room:
            next(iter(among)).abort()

    def _forget(self, transport: Transport) -> None:
        del self._accesses[transport]
        self._strangers.pop(transport, None)
        self._idle.pop(transport, None)

    def close(self, access: Access) -> None:
        """Drops the connections that came in with `access`."""
        for transport, its in list(self._accesses.items()):
            if its is access:
                transport.abort()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        transport, headers = cast(Transport, request.transport), dict(_HEADERS)
        if transport not in self._accesses:
            raise ConnectionResetError
        try:
            response = await self._route(request, transport, headers)
        except PeerdError as error:
            response = refusal(error)
        except web.RequestPayloadError:
            response = refusal(BadRequest("the body is malformed or cut short"))
            response.force_close()
        except ConnectionError:
            transport.abort()
            raise
        except Exception:
            _log.exception("dropped an HTTP client after an internal error; please report this")
            transport.abort()
            raise
        if not response.prepared:
            for name, value in headers.items():
                response.headers.setdefault(name, value)
        return response

    async def _route(
        self, request: web.BaseRequest, transport: Transport, headers: dict[str, str]
    ) -> web.StreamResponse:
        access, path, origin = self._accesses[transport], request.path, request.headers.get("Origin")
        access.check_site(request.headers.get("Host", ""), origin)
        if origin is not None:
            headers["Access-Control-Allow-Origin"] = origin
        if request.method == "OPTIONS":
            return web.Response(status=204, headers=_PREFLIGHT)
        if path == "/ticket" and request.method == "POST":
            token = access.redeem(_token(request))
            return _unauthorised() if token is None else json_response({"token": token})
        if path != "/metrics" and not path.startswith("/v1/"):
            if request.method not in ("GET", "HEAD"):
                return _wrong_method(request, "GET")
            return await asyncio.to_thread(pages.page, path, request.rel_url.raw_query_string)
        if not access.admits(_token(request)):
            return _unauthorised()
        self._strangers.pop(transport, None)
        self._idle.pop(transport, None)
        self._busy += 1
        try:
            return await self._serve(request, transport, headers)
        finally:
            self._busy -= 1
            self._rest(transport, self._idle)

    async def _serve(
        self, request: web.BaseRequest, transport: Transport, headers: dict[str, str]
    ) -> web.StreamResponse:
        name = request.path.removeprefix("/v1/")
        is_file = request.path.startswith(files.PREFIX)
        if not is_file and name not in OPS and name not in ("/metrics", "schema", "ws"):
            return refusal(unknown_op(name), 404)
        methods = files.METHODS if is_file else ("POST",) if name in OPS else ("GET",)
        if request.method not in methods:
            return _wrong_method(request, ", ".join(methods))
        if name == "/metrics":
            text = metrics.metrics(self._node)
            return web.Response(body=text.encode(), headers={"Content-Type": metrics.CONTENT_TYPE})
        if name == "schema":
            return json_response(schema())
        # A WebSocket that is closing has no session any more, but counts as a client.
        most = self._node.quotas.connections
        if len(self._node.sessions) >= most or self._busy > most:
            raise too_many_clients(most)
        if is_file:
            return await files.serve(self._node, request, transport, headers)
        if name == "ws":
            return await websocket.converse(self._node, request, transport)
        return await exchange(self._node, name, request, transport, headers)
