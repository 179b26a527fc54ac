"""The socket under aiohttp, and a session's way out through it.

A taken tuple is put back unless its reply reached the kernel. asyncio's own transports do not say how
much did, so this one counts.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import select
import socket
import time
from collections import deque
from collections.abc import Callable

from peerd import limits

_log = logging.getLogger(__name__)

# With what aiohttp holds, about twice this waits for each client that is not being read.
_READ_BYTES = 32 * limits.KIB
_HUNG_UP = getattr(select, "POLLRDHUP", select.POLLHUP)


class Transport(asyncio.Transport):
    """A client that closes its sending side counts as gone, since TCP cannot tell the two apart."""

    def __init__(
        self, sock: socket.socket, protocol: asyncio.Protocol, on_close: Callable[[Transport], object]
    ) -> None:
        super().__init__({"socket": sock})
        self._loop = asyncio.get_running_loop()
        self._sock = sock
        self._fd = sock.fileno()
        self._protocol = protocol
        self._on_close = on_close
        self._unsent: deque[memoryview] = deque()
        self._closing = False
        self._paused = False
        self.part_bytes = _READ_BYTES  # given to the protocol at once
        self._closed = False
        self.broken = False  # nothing more will be sent
        self.accepted = 0  # bytes given to `write`
        self.sent = 0  # of those, bytes that reached the kernel
        self.on_change: Callable[[], object] | None = None  # `sent` has grown, or it is `broken`
        self._poll = select.poll()
        self._poll.register(self._fd, _HUNG_UP)
        protocol.connection_made(self)
        self._loop.add_reader(self._fd, self._read)

    def _read(self) -> None:
        left, deadline = _READ_BYTES, time.monotonic() + limits.CLIENT_SLICE_SECONDS
        try:
            while data := self._sock.recv(self.part_bytes):
                self._protocol.data_received(data)
                left -= len(data)
                has_more = left > 0 and len(data) == self.part_bytes
                if not has_more or self._paused or self._closing or time.monotonic() > deadline:
                    return
        except BlockingIOError:
            return
        except OSError:
            pass
        except Exception as error:
            # Not its text, which may quote a header.
            _log.warning("dropped an HTTP client whose request raised %s", type(error).__name__)
        self.abort()

    def pause_reading(self) -> None:
        if not self.broken:
            self._paused = True
            self._loop.remove_reader(self._fd)

    def resume_reading(self) -> None:
        if not self._closing:
            self._paused = False
            self._loop.add_reader(self._fd, self._read)

    def check(self) -> None:
        """Notices a client that has left. On TCP the first write after that would still succeed."""
        if not self.broken and self._poll.poll(0):
            self._break()

    def _break(self) -> None:
        """What the client sent before it left is still in the kernel, and is read to its end."""
        self.broken = True
        self._unsent.clear()
        self._loop.remove_writer(self._fd)
        with contextlib.suppress(OSError):
            self._sock.shutdown(socket.SHUT_RDWR)
        if self._closing:
            self.abort()
        else:
            self.resume_reading()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self.broken or not data:
            return
        self.accepted += len(data)
        self._unsent.append(memoryview(data))
        if len(self._unsent) == 1:
            self._send()
            if self._unsent:
                self._loop.add_writer(self._fd, self._writable)
                self._protocol.pause_writing()

    def _send(self) -> None:
        try:
            while self._unsent:
                count = self._sock.send(self._unsent[0])
                self.sent += count
                if count < len(self._unsent[0]):
                    self._unsent[0] = self._unsent[0][count:]
                    return
                self._unsent.popleft()
        except BlockingIOError:
            return
        except OSError:
            self._break()

    def _writable(self) -> None:
        self.check()
        self._send()
        if not self._unsent and not self.broken:
            self._loop.remove_writer(self._fd)
            self._protocol.resume_writing()
            if self._closing:
                self.abort()
        self._changed()

    def _changed(self) -> None:
        if self.on_change is not None:
            self.on_change()

    def get_write_buffer_size(self) -> int:
        return self.accepted - self.sent

    def is_closing(self) -> bool:
        return self._closing

    def close(self) -> None:
        if self._unsent:
            self._closing = True
            self._loop.remove_reader(self._fd)
        else:
            self.abort()

    def abort(self) -> None:
        if self._closed:
            return
        self.broken = self._closing = self._closed = True
        self._unsent.clear()
        self._loop.remove_reader(self._fd)
        self._loop.remove_writer(self._fd)
        self._sock.close()
        self._on_close(self)
        self._loop.call_soon(self._protocol.connection_lost, None)
        self._loop.call_soon(self._changed)


class Outlet:
    """A session's `Connection`.

    The transport gets each piece whole, so that nothing of aiohttp's lands in the middle of it. The session
    is told only of the part that has reached the kernel, and offers the rest again.
    """

    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self.chunked = False
        self.owed = 0  # bytes that the transport has, and the session counts as unwritten
        self.closed = False
        self.may_read = asyncio.Event()
        self.may_read.set()
        self._position = 0  # of the first of those bytes, in the transport's count

    def write(self, data: bytes | memoryview) -> int:
        transport = self.transport
        if not self.owed and data:
            transport.check()
            if transport.broken:
                return 0
            head = b"%x\r\n" % len(data) if self.chunked else b""
            self._position, self.owed = transport.accepted + len(head), len(data)
            transport.write(b"".join((head, data, b"\r\n")) if head else data)
        count = max(0, min(transport.sent - self._position, self.owed, len(data)))
        self._position += count
        self.owed -= count
        if count < len(data) and not self.owed:
            return count + self.write(memoryview(data)[count:])
        return count

    def set_reading(self, reading: bool) -> None:
        if reading:
            self.may_read.set()
        else:
            self.may_read.clear()

    def close(self) -> None:
        self.closed = True
        self.may_read.set()
        if self.owed:
            # Its tuple is going back, so the rest of that reply must never arrive.
            self.transport.abort()
