"""TCP, on bare non-blocking sockets.

asyncio's transports may be used only from the loop's thread, and uvloop's send on its next turn. A poll
has to leave at once even while that thread waits for the disk, so this module talks to the kernel itself.
"""

from __future__ import annotations

import asyncio
import contextlib
import errno
import os
import socket
import threading
from collections.abc import Callable
from typing import Any

from peerd import limits
from peerd.mesh.hostport import join_address, split_address
from peerd.mesh.transports import CarrierReader
from peerd.mesh.transports.resolver import Endpoint, resolve

# The head start that each address of a name has on the next.
DIAL_STAGGER_SECONDS = 0.05
# The rest after running out of descriptors, when trying again at once would spin.
ACCEPT_PAUSE_SECONDS = 0.25


class _ReadBuffer(threading.local):
    """One for all the carriers of a loop: allocating for each read costs more than the read."""

    def __init__(self) -> None:
        self.view = memoryview(bytearray(limits.TCP_READ_BYTES))


_read_buffer = _ReadBuffer()


class TcpCarrier:
    def __init__(self, sock: socket.socket, remote: str) -> None:
        self.remote = remote
        self.congested = False
        self._socket = sock
        self._loop = asyncio.get_running_loop()
        self._thread = threading.get_ident()
        self._buffer = _read_buffer.view
        self._backlog = bytearray()
        self._reader: CarrierReader | None = None
        self._broken = False
        sock.setblocking(False)
        # Some systems refuse options on a socket that was reset already. The first read reports that.
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if hasattr(socket, "TCP_NOTSENT_LOWAT"):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, limits.TCP_UNSENT_BYTES)
            else:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 * limits.TCP_UNSENT_BYTES)

    def start(self, reader: CarrierReader) -> None:
        self._reader = reader
        if (descriptor := self._socket.fileno()) >= 0:
            self._loop.add_reader(descriptor, self._read)
        else:
            # It ended under an earlier reader.
            self._loop.call_soon(self._end)

    def write(self, data: bytes) -> None:
        if self._broken:
            return
        if self.congested:
            self._backlog += data
            if threading.get_ident() != self._thread:
                del self._backlog[: self._send(self._backlog)]
            return
        sent = self._send(data)
        if sent < len(data):
            self._backlog += memoryview(data)[sent:]
            self.congested = True
            if threading.get_ident() == self._thread:
                self._watch_for_room()
            else:
                self._loop.call_soon_threadsafe(self._watch_for_room)

    def close(self) -> None:
        self._reader = None
        self._broken = True
        self._backlog.clear()
        if (descriptor := self._socket.fileno()) >= 0:
            self._loop.remove_reader(descriptor)
            self._loop.remove_writer(descriptor)
            self._socket.close()

    def _send(self, data: bytes | bytearray) -> int:
        try:
            return self._socket.send(data)
        except BlockingIOError:
            return 0
        except OSError:
            # Reading may never find out: after a reset uvloop calls the reader just once, and that call
            # may get data. The next poll then ends up here.
            self._broken = True
            self._loop.call_soon_threadsafe(self._finish)
            return len(data)

    def _watch_for_room(self) -> None:
        if not self._broken:
            self._loop.add_writer(self._socket.fileno(), self._flush)

    def _flush(self) -> None:
        if self._broken:
            return
        del self._backlog[: self._send(self._backlog)]
        if not self._backlog and not self._broken:
            self._loop.remove_writer(self._socket.fileno())
            self.congested = False
            if self._reader is not None:
                self._reader.drained()

    def _read(self) -> bool:
        """True if something was read."""
        reader = self._reader
        if reader is None:
            return False
        try:
            count = self._socket.recv_into(self._buffer)
        except BlockingIOError:
            return False
        except OSError:
            count = 0
        if not count:
            self._end()
            return False
        reader.received(self._buffer[:count])
        return True

    def _finish(self) -> None:
        """After a failed write, what the other end sent before it left may still say why it did."""
        if self._read():
            self._loop.call_soon(self._finish)
        else:
            self._end()

    def _end(self) -> None:
        reader = self._reader
        self.close()
        if reader is not None:
            reader.closed()


async def dial(address: str) -> TcpCarrier:
    """Connects to whichever of the host's addresses answers first. Raises `OSError`."""
    attempts: list[asyncio.Task[TcpCarrier]] = []
    winner = None
    try:
        async with asyncio.timeout(limits.DIAL_CONNECT_SECONDS):
            for place, endpoint in enumerate(await resolve(*split_address(address))):
                attempts.append(asyncio.create_task(_connect(endpoint, place * DIAL_STAGGER_SECONDS)))
            waiting = set(attempts)
            while waiting and winner is None:
                done, waiting = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
                winner = next((attempt for attempt in done if not attempt.exception()), None)
        return (winner or attempts[0]).result()
    except TimeoutError:
        cause = "no answer" if attempts else "looking up the name took too long"
        raise TimeoutError(errno.ETIMEDOUT, cause) from None
    finally:
        for attempt in attempts:
            if attempt is not winner:
                _abandon(attempt)


def _abandon(attempt: asyncio.Task[TcpCarrier]) -> None:
    if not attempt.done():
        attempt.cancel()
    elif not attempt.cancelled() and not attempt.exception():
        attempt.result().close()


async def _connect(endpoint: Endpoint, delay: float) -> TcpCarrier:
    # Not `loop.sock_connect`: uvloop's drops the scope of a link-local address.
    await asyncio.sleep(delay)
    family, target = endpoint
    sock = socket.socket(family, socket.SOCK_STREAM)
    try:
        sock.setblocking(False)
        code = sock.connect_ex(target)
        if code == errno.EINPROGRESS:
            await _writable(sock)
            code = sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if code:
            raise OSError(code, os.strerror(code))
        return TcpCarrier(sock, target[0])
    except BaseException:
        sock.close()
        raise


async def _writable(sock: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    ready = asyncio.Event()
    loop.add_writer(sock.fileno(), ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_writer(sock.fileno())


class Listener:
    """Accepts on bound sockets. `on_trouble` hears why a connection could not be accepted."""

    def __init__(
        self,
        sockets: list[socket.socket],
        on_carrier: Callable[[TcpCarrier], object],
        on_trouble: Callable[[OSError], object],
    ) -> None:
        self.hosts = [_host(sock.getsockname()) for sock in sockets]
        self.port: int = sockets[0].getsockname()[1]
        self.addresses = [join_address(host, self.port) for host in self.hosts]
        self._sockets = sockets
        self._on_carrier = on_carrier
        self._on_trouble = on_trouble
        self._loop = asyncio.get_running_loop()
        for sock in sockets:
            self._watch(sock)

    def close(self) -> None:
        while self._sockets:
            with self._sockets.pop() as sock:
                self._loop.remove_reader(sock.fileno())

    def _watch(self, sock: socket.socket) -> None:
        if self._sockets:
            self._loop.add_reader(sock.fileno(), self._accept, sock)

    def _accept(self, sock: socket.socket) -> None:
        for _ in range(limits.ACCEPT_BATCH_CONNECTIONS):
            try:
                connection, source = sock.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:
                self._loop.remove_reader(sock.fileno())
                self._loop.call_later(ACCEPT_PAUSE_SECONDS, self._watch, sock)
                self._on_trouble(error)
                return
            self._on_carrier(TcpCarrier(connection, source[0]))


async def listen(
    address: str, on_carrier: Callable[[TcpCarrier], object], on_trouble: Callable[[OSError], object]
) -> Listener:
    """Listens on one port at every address of the host, or of this machine if none is named.

    Raises `OSError`.
    """
    host, port = split_address(address)
    endpoints: list[Endpoint] = [(socket.AF_INET, ("0.0.0.0", 0)), (socket.AF_INET6, ("::", 0))]
    if host not in ("", "::"):
        endpoints = await resolve(host, port)
    # The free port that the first address gets may be taken at the second.
    for _ in range(0 if port else 8):
        with contextlib.suppress(OSError):
            return Listener(_bind_all(endpoints, port), on_carrier, on_trouble)
    return Listener(_bind_all(endpoints, port), on_carrier, on_trouble)


def _bind_all(endpoints: list[Endpoint], port: int) -> list[socket.socket]:
    sockets: list[socket.socket] = []
    missing: list[OSError] = []
    with contextlib.ExitStack() as opened:
        for family, target in endpoints:
            try:
                sock = socket.create_server((target[0], port, *target[2:]), family=family, backlog=512)
            except OSError as error:
                # A machine may have no IPv6, though `localhost` has such an address.
                if error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
                    raise
                missing.append(error)
                continue
            sockets.append(opened.enter_context(sock))
            sock.setblocking(False)
            port = sock.getsockname()[1]
        if not sockets:
            raise missing[0]
        opened.pop_all()
    return sockets


def _host(name: tuple[Any, ...]) -> str:
    scope = name[3] if len(name) == 4 else 0
    return f"{name[0]}%{socket.if_indextoname(scope)}" if scope else str(name[0])
