"""One connection to a NATS server, on a thread of its own.

nats-py sends only when its loop turns. With a loop apart from the daemon's, a poll gets out, and the
server's pings are answered, while the daemon waits for the disk.
"""

from __future__ import annotations

import asyncio
import contextlib
import os
import socket
import ssl
import sys
import threading
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from peerd import limits
from peerd.data.names import printable
from peerd.mesh.hostport import Url, join_address
from peerd.mesh.transports.refusals import untrusted
from peerd.mesh.transports.resolver import resolve

if TYPE_CHECKING:
    from nats.aio.client import Client
    from nats.aio.msg import Msg

# Held while nats-py loads, so that no other thread sees what a failed attempt leaves behind.
_IMPORTING = threading.Lock()

# A server that leaves three pings unanswered is given up.
NATS_PING_SECONDS = 2
# Below this a server's `max_payload` leaves next to no room after the header.
NATS_PAYLOAD_LEAST_BYTES = 256


class _Queue:
    """From one thread to a loop on another. Past its bound it drops, as NATS does, and the gap is seen."""

    def __init__(self, loop: asyncio.AbstractEventLoop, on_ready: Callable[[], None]) -> None:
        self.dropped = 0
        self._loop = loop
        self._on_ready = on_ready
        self._items: deque[tuple[str, bytes]] = deque()
        # Each has one writer, so they need no lock.
        self._put_bytes = self._taken_bytes = 0
        self._awake = False

    def put(self, subject: str, payload: bytes) -> None:
        if self._put_bytes - self._taken_bytes > limits.NATS_QUEUE_BYTES:
            self.dropped += 1
            return
        self._put_bytes += len(payload) + limits.NATS_MESSAGE_OVERHEAD_BYTES
        self._items.append((subject, payload))
        if not self._awake:
            self._awake = True
            _post(self._loop, self._on_ready)

    def take(self) -> tuple[str, bytes] | None:
        """After None, `on_ready` tells of the next."""
        if not self._items:
            self._awake = False
            if not self._items:
                return None
        item = self._items.popleft()
        self._taken_bytes += len(item[1]) + limits.NATS_MESSAGE_OVERHEAD_BYTES
        return item


def _post(loop: asyncio.AbstractEventLoop, callback: Callable[..., object], *arguments: object) -> None:
    with contextlib.suppress(RuntimeError):  # That loop has ended.
        loop.call_soon_threadsafe(callback, *arguments)


class _Loop(asyncio.SelectorEventLoop):
    async def getaddrinfo(self, host: Any, port: Any, **_: Any) -> Any:
        # In the usual pool of threads, a stuck lookup would hold up the daemon's exit.
        found = await resolve(host, port)
        return [(family, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", target) for family, target in found]


class Connection:
    """Calls back on the loop that made it: perhaps `on_open`, then `on_message`, and last `on_end`."""

    def __init__(
        self,
        url: Url,
        cluster: list[str],
        subjects: list[str],
        *,
        on_open: Callable[[], None],
        on_message: Callable[[str, bytes], None],
        on_end: Callable[[str], None],
    ) -> None:
        self.cluster = cluster
        self.max_payload = 0
        self._url = url
        self._subjects = subjects
        self._on_open, self._on_message, self._on_end = on_open, on_message, on_end
        self._home, self._loop = asyncio.get_running_loop(), _Loop()
        self._sendable, self._over = asyncio.Event(), asyncio.Event()
        self._incoming = _Queue(self._home, self._deliver)
        self._outgoing = _Queue(self._loop, self._sendable.set)
        self._overflows = 0
        self._closing = False
        self._error: BaseException | None = None
        threading.Thread(target=self._run, name="peerd-nats", daemon=True).start()

    @property
    def dropped(self) -> int:
        return self._incoming.dropped + self._outgoing.dropped + self._overflows

    def publish(self, subject: str, payload: bytes) -> None:
        self._outgoing.put(subject, payload)

    def close(self) -> None:
        """What was published still leaves, if it can do so soon."""
        self._closing = True
        _post(self._loop, self._over.set)

    def _deliver(self) -> None:
        for _ in range(limits.NATS_SLICE_MESSAGES):
            if (item := self._incoming.take()) is None:
                return
            try:
                self._on_message(*item)
            except BaseException:
                self._home.call_soon(self._deliver)
                raise
        self._home.call_soon(self._deliver)

    # On the connection's thread

    def _run(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                reason = runner.run(self._try_servers())
        except Exception as error:
            reason = _reason(error)
        _post(self._home, self._on_end, reason)

    async def _try_servers(self) -> str:
        # Tasks that nats-py leaves behind may fail with the connection, which is reported once, here.
        self._loop.set_exception_handler(lambda _, context: self._fail(context.get("exception")))
        reasons = []
        for server in dict.fromkeys([join_address(self._url.host, self._url.port), *self.cluster]):
            await self._use(server)
            reasons.append(_reason(self._error))
            if self.max_payload or self._closing:
                return reasons[-1]
        return reasons[0]

    def _fail(self, error: BaseException | None) -> None:
        self._error = self._error or error
        self._over.set()

    async def _use(self, server: str) -> None:
        # It loads aiohttp, which takes a small board seconds.
        with _IMPORTING:
            try:
                from nats.aio.client import Client
            except Exception:
                # Its modules import each other, so those that did load would make every later attempt fail.
                for name in list(sys.modules):
                    if name.partition(".")[0] == "nats":
                        del sys.modules[name]
                raise

        client, self._error = Client(), None
        self._over.clear()
        work = asyncio.create_task(self._work(client, server))
        # Stuck writing to a dead server, nats-py marks itself closed and tells nobody.
        while not (self._over.is_set() or self._closing or client.is_closed):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._over.wait(), NATS_PING_SECONDS)
        work.cancel()
        self._error = self._error or client.last_error
        if self.max_payload:
            found = [
                join_address(url.hostname, url.port) for url in client.servers if url.hostname and url.port
            ]
            self.cluster = list(dict.fromkeys(found))[: limits.NATS_CLUSTER_SERVERS]
        with contextlib.suppress(Exception):
            async with asyncio.timeout(limits.NATS_CLOSE_SECONDS):
                await asyncio.wait([work])
                if client.is_connected:
                    await self._send(client)
                await client.close()

    async def _work(self, client: Client, server: str) -> None:
        try:
            await self._connect(client, server)
            self.max_payload = client.max_payload
            _post(self._home, self._on_open)
            while True:
                await self._sendable.wait()
                self._sendable.clear()
                await self._send(client)
        except Exception as error:
            self._fail(error)

    async def _connect(self, client: Client, server: str) -> None:
        url = self._url
        await client.connect(
            f"nats://{server}",
            user=None if url.password is None else url.user,
            password=url.password,
            token=url.user if url.password is None else None,
            tls_hostname=url.host,
            no_echo=True,
            allow_reconnect=False,
            connect_timeout=limits.NATS_CONNECT_SECONDS,
            ping_interval=NATS_PING_SECONDS,
            max_outstanding_pings=3,
            error_cb=self._troubled,
            closed_cb=self._closed,
        )
        if client.max_payload < NATS_PAYLOAD_LEAST_BYTES:
            raise ValueError(f"raise the server's max_payload to at least {NATS_PAYLOAD_LEAST_BYTES}")
        for subject in self._subjects:
            await client.subscribe(subject, cb=self._received, pending_bytes_limit=limits.NATS_QUEUE_BYTES)
        await client.flush(limits.NATS_CONNECT_SECONDS)

    async def _send(self, client: Client) -> None:
        while (item := self._outgoing.take()) is not None:
            await client.publish(*item)

    async def _received(self, message: Msg) -> None:
        self._incoming.put(message.subject, message.data)

    async def _troubled(self, error: Exception) -> None:
        from nats.errors import SlowConsumerError

        if isinstance(error, SlowConsumerError):
            self._overflows += 1
        else:
            self._fail(error)

    async def _closed(self) -> None:
        self._over.set()


def _reason(error: BaseException | None) -> str:
    text = printable(str(error or "").lower().removeprefix("nats: "))[:200]
    if isinstance(error, ConnectionRefusedError) or "connect call failed" in text:
        code = getattr(error, "errno", None)
        cause = os.strerror(code).lower() if code else "no address of that name accepts a connection"
        return f"{cause}; check that the NATS server runs, and its address and port"
    if isinstance(error, ssl.SSLCertVerificationError):
        return untrusted(error)
    if isinstance(error, TimeoutError) or "stale connection" in text:
        return "no answer; it may be off, behind a firewall, or not a NATS server"
    if "authorization" in text or "authentication" in text:
        return "the NATS server refused the login; put the right USER:PASSWORD@ or TOKEN@ in the URL"
    if "permissions violation" in text:
        return "the NATS server denies peerd's subjects; let this user publish and subscribe to peerd.>"
    if "info message" in text:
        return "it does not speak NATS; check the port, which is usually 4222"
    if isinstance(error, OSError) and error.strerror:
        return printable(error.strerror.lower())
    return "the NATS server closed the connection" if not text or "eof" in text else text
