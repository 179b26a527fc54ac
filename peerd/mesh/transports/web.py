"""Dials `ws://` and `wss://`: through the HTTP proxy if there is one, then HTTPS, then the upgrade.

The TLS here is the web's, which a reverse proxy ends. The mesh's own TLS runs inside the WebSocket.
"""

from __future__ import annotations

import asyncio
import base64
import contextlib
import functools
import re
import ssl

from wsproto import ConnectionType, WSConnection
from wsproto.events import Request
from wsproto.utilities import ProtocolError

from peerd import limits
from peerd.data.names import printable
from peerd.errors import BadRequest, Unreachable
from peerd.mesh.hostport import Url, join_address, read_url
from peerd.mesh.transports import Carrier, tcp
from peerd.mesh.transports.layer import Layer
from peerd.mesh.transports.refusals import untrusted
from peerd.mesh.transports.websocket import WebSocket

_STATUS = re.compile(rb"HTTP/1\.[01] (\d{3})\b")
_NO_UPGRADE = "a reverse proxy must pass the Upgrade and Connection headers to peerd's port, over HTTP/1.1"
_NO_DAEMON = "the reverse proxy cannot reach peerd; check that it runs there"
_SERVER_ADVICE = {
    401: "put the right USER:PASSWORD@ in the URL",
    404: "check the URL's path",
    426: _NO_UPGRADE,
    502: _NO_DAEMON,
    503: _NO_DAEMON,
    504: _NO_DAEMON,
}
_PROXY_ADVICE = {
    403: "many proxies allow only port 443, so try wss://",
    407: "put the right USER:PASSWORD@ in the proxy's variable",
}


async def dial(url: Url) -> WebSocket:
    """Raises `OSError`, or a `PeerdError` that says what to do."""
    proxy, context = await asyncio.to_thread(_prepare, url)
    carrier: Carrier = await (_dial_proxy(proxy) if proxy else tcp.dial(join_address(url.host, url.port)))
    try:
        async with asyncio.timeout(limits.WEBSOCKET_UPGRADE_SECONDS):
            if proxy:
                await _tunnel(carrier, proxy, url)
            if context:
                carrier = _Https(carrier, context, url.host)
            return await _upgrade(carrier, url)
    except BaseException as error:
        carrier.close()
        if isinstance(error, TimeoutError):
            raise Unreachable(
                f"no answer to HTTP within {limits.WEBSOCKET_UPGRADE_SECONDS:g} seconds"
            ) from None
        if isinstance(error, (ProtocolError, ValueError)):
            raise Unreachable(f"the WebSocket upgrade failed: {printable(str(error))[:200]}") from None
        raise


def _prepare(url: Url) -> tuple[Url | None, ssl.SSLContext | None]:
    """The slow part, for a thread: an import, and reading the system's certificates."""
    return _find_proxy(url), _web_context() if url.scheme == "wss" else None


@functools.cache
def _web_context() -> ssl.SSLContext:
    context = ssl.create_default_context()
    context.options |= ssl.OP_NO_RENEGOTIATION
    return context


def _find_proxy(url: Url) -> Url | None:
    import urllib.request

    proxies = urllib.request.getproxies()
    kind = next((kind for kind in ("https" if url.scheme == "wss" else "http", "all") if kind in proxies), "")
    if not kind or urllib.request.proxy_bypass(f"{url.host}:{url.port}"):
        return None
    try:
        return read_url(proxies[kind] if "://" in proxies[kind] else f"http://{proxies[kind]}", {"http": 80})
    except BadRequest as error:
        raise BadRequest(f"{kind}_proxy: {error.message}; correct it, or list the host in no_proxy") from None


async def _dial_proxy(proxy: Url) -> Carrier:
    try:
        return await tcp.dial(join_address(proxy.host, proxy.port))
    except OSError as error:
        raise Unreachable(
            f"cannot reach the HTTP proxy {proxy}: {str(error.strerror).lower()}; "
            "check http_proxy, https_proxy and no_proxy"
        ) from None


def _authority(url: Url) -> str:
    return join_address(url.host.partition("%")[0].encode("idna").decode(), url.port)


def _basic(url: Url) -> bytes:
    return b"Basic " + base64.b64encode(f"{url.user}:{url.password or ''}".encode())


async def _tunnel(carrier: Carrier, proxy: Url, url: Url) -> None:
    place = _authority(url).encode()
    login = b"" if proxy.user is None else b"Proxy-Authorization: %s\r\n" % _basic(proxy)
    status, _ = await _ask(carrier, b"CONNECT %s HTTP/1.1\r\nHost: %s\r\n%s\r\n" % (place, place, login))
    if status // 100 != 2:
        advice = _PROXY_ADVICE.get(status, "check the address, or list the host in no_proxy")
        raise Unreachable(f"the HTTP proxy {proxy} answered {status}; {advice}")


async def _upgrade(carrier: Carrier, url: Url) -> WebSocket:
    connection = WSConnection(ConnectionType.CLIENT)
    host = _authority(url).removesuffix(":443" if url.scheme == "wss" else ":80")
    login = [] if url.user is None else [(b"Authorization", _basic(url))]
    status, answer = await _ask(carrier, connection.send(Request(host, url.target, extra_headers=login)))
    if status != 101:
        advice = _SERVER_ADVICE.get(status, f"check the URL, and whether it needs wss://; {_NO_UPGRADE}")
        raise Unreachable(f"it answered HTTP {status}; {advice}")
    connection.receive_data(answer)
    if next(connection.events(), None) is None:
        raise Unreachable("its answer to the upgrade is cut short")
    return WebSocket(carrier, connection)


async def _ask(carrier: Carrier, request: bytes) -> tuple[int, bytes]:
    """The answer's status, and all that has come of it once its headers are whole."""
    answer = _Answer()
    carrier.start(answer)
    carrier.write(request)
    await answer.done.wait()
    if isinstance(carrier, _Https) and carrier.failure:
        raise Unreachable(carrier.failure)
    status = _STATUS.match(answer.data)
    if status is None or b"\r\n\r\n" not in answer.data:
        what = "does not speak HTTP" if answer.data else "hung up without an answer to HTTP"
        raise Unreachable(f"it {what}; check the port, and whether it needs ws:// or wss://")
    return int(status[1]), answer.data


class _Answer:
    def __init__(self) -> None:
        self.data = b""
        self.done = asyncio.Event()

    def received(self, data: bytes | memoryview) -> None:
        self.data += data[: limits.HANDSHAKE_BYTES - len(self.data)]
        if b"\r\n\r\n" in self.data or len(self.data) == limits.HANDSHAKE_BYTES:
            self.done.set()

    def drained(self) -> None:
        """The request is all there is to write."""

    def closed(self) -> None:
        self.done.set()


class _Https(Layer):
    """The first write starts the handshake, and leaves when that is over."""

    def __init__(self, under: Carrier, context: ssl.SSLContext, host: str) -> None:
        super().__init__(under)
        self.failure = ""
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host.partition("%")[0])
        self._early: bytes | None = b""

    def write(self, data: bytes) -> None:
        # What breaks a write also breaks the next read, or ends in silence.
        with contextlib.suppress(ssl.SSLError):
            if self._early is None:
                self._tls.write(data)
            else:
                self._early += data
                self._tls.do_handshake()
        self._flush()

    def _flush(self) -> None:
        if self._outgoing.pending:
            self._under.write(self._outgoing.read())

    def received(self, data: bytes | memoryview) -> None:
        self._incoming.write(data)
        parts, over = [], True
        try:
            if self._early is not None:
                self._tls.do_handshake()
                self._tls.write(self._early)
                self._early = None
            while part := self._tls.read(limits.TCP_READ_BYTES):
                parts.append(part)
        except ssl.SSLWantReadError:
            over = False
        except ssl.SSLCertVerificationError as error:
            self.failure = untrusted(error)
        except ssl.SSLError:
            if self._early is not None:
                self.failure = "it does not speak HTTPS; peerd's own port takes ws://, not wss://"
        self._flush()
        if parts and self._reader is not None:
            self._reader.received(b"".join(parts))
        if over:
            self.closed()
