"""Accepts clients on the Unix socket, and moves bytes between each and its session.

It uses the sockets directly, not asyncio's transports: a taken tuple is put back unless its reply reached
the kernel, and a transport does not say whether it did.
"""

from __future__ import annotations

import asyncio
import codecs
import contextlib
import select
import socket

from peerd import limits
from peerd.api.call import error_reply
from peerd.api.framing import CborFrames, Framing, JsonLines
from peerd.api.http.access import too_many_clients
from peerd.api.node import Node
from peerd.api.session import Session
from peerd.daemon.acceptor import Acceptor
from peerd.daemon.heap import Heap
from peerd.daemon.web import Web
from peerd.errors import BadRequest, Full, PeerdError

# One for all clients: allocating this much for each read costs more than the read.
_buffer = memoryview(bytearray(limits.CLIENT_READ_BYTES))
_last_read = [-1]  # the descriptor
_JSON_STARTS = b"{ \t\r\n" + codecs.BOM_UTF8[:1]
# Between `peerctl web` and its daemon alone: no part of the public protocol.
_LOAN_START = b"\2"


class Server:
    def __init__(self, node: Node, listener: socket.socket, web: Web) -> None:
        self._node = node
        self._web = web
        self._loop = asyncio.get_running_loop()
        # Connected, and yet to send the byte that picks their framing. Oldest first.
        self._silent: dict[socket.socket, None] = {}
        self._acceptor = Acceptor(listener, self._accepted)
        self._heap = Heap(node.budget)

    def close(self) -> None:
        self._heap.close()
        self._acceptor.close()
        self._web.close()
        for sock in list(self._silent):
            self._unwatch(sock).close()
        for session in list(self._node.sessions):
            session.shut_down()

    def _accepted(self, sock: socket.socket) -> None:
        if len(self._silent) >= self._node.quotas.connections + limits.HANDSHAKE_CONNECTIONS:
            _turn_away(self._unwatch(next(iter(self._silent))), JsonLines(), self._full())
        self._silent[sock] = None
        self._loop.add_reader(sock, self._first_byte, sock)

    def _unwatch(self, sock: socket.socket) -> socket.socket:
        del self._silent[sock]
        self._loop.remove_reader(sock)
        return sock

    def _first_byte(self, sock: socket.socket) -> None:
        try:
            first = sock.recv(1, socket.MSG_PEEK)
        except BlockingIOError:
            return
        except OSError:
            first = b""
        self._unwatch(sock)
        framing: Framing = CborFrames() if first in (b"\0", b"\1") else JsonLines()
        if not first:
            sock.close()
        elif first.isupper():
            self._web.from_socket(sock)
        elif first == _LOAN_START:
            self._borrow(sock)
        elif len(self._node.sessions) >= self._node.quotas.connections:
            _turn_away(sock, framing, self._full())
        elif isinstance(framing, JsonLines) and first not in _JSON_STARTS:
            message = "a connection starts with { for JSON lines, 0x00 or 0x01 for CBOR, or an HTTP method"
            _turn_away(sock, framing, BadRequest(f"{message}, not {first!r}"))
        else:
            _Connection(self._loop, sock, self._node, framing).read()

    def _borrow(self, sock: socket.socket) -> None:
        try:
            self._web.borrow(sock)
        except PeerdError as error:
            _turn_away(sock, JsonLines(), error)
        except OSError:
            sock.close()

    def _full(self) -> Full:
        return too_many_clients(self._node.quotas.connections)


def _turn_away(sock: socket.socket, framing: Framing, error: PeerdError) -> None:
    with sock, contextlib.suppress(OSError):
        sock.send(framing.encode(error_reply(None, error)))


class _Connection:
    def __init__(
        self, loop: asyncio.AbstractEventLoop, sock: socket.socket, node: Node, framing: Framing
    ) -> None:
        self._loop = loop
        self._sock = sock
        self._fd = sock.fileno()
        self._broken = False
        self._account = node.budget.clients  # within its reserve, a read may fill the buffer
        self.session: Session = node.connect(framing, self)
        self._received = self.session.received
        loop.add_reader(self._fd, self.read)

    def read(self) -> None:
        try:
            most = 0 if self._account.used < self._account.reserve else self.session.intake.read_bytes
            data = _buffer[: self._sock.recv_into(_buffer, most)].tobytes()
        except BlockingIOError:
            return
        except OSError:
            self.session.lost()
            return
        if not data:
            self.session.ended(gone=self._hung_up())
        elif _last_read[0] == self._fd:
            self.session.clock.handle(self._received, data)
        else:
            # Others may be about to send too, and then their messages to a host can share a write.
            _last_read[0] = self._fd
            self._received(data)

    def _hung_up(self) -> bool:
        """Tells a client that has gone from one that has only closed its sending side."""
        poll = select.poll()
        poll.register(self._fd, select.POLLOUT)
        return any(events & select.POLLHUP for _, events in poll.poll(0))

    def write(self, data: bytes | memoryview) -> int:
        if self._broken:
            return 0
        try:
            written = self._sock.send(data)
        except BlockingIOError:
            written = 0
        except OSError:
            self._broken = True
            self._loop.call_soon(self._drain)
            return 0
        if written < len(data):
            self._loop.add_writer(self._fd, self._writable)
        return written

    def _drain(self) -> None:
        """The client has gone. What it sent before that is still in the kernel, and is carried out."""
        if self.session.closed:
            return
        rest = []
        with contextlib.suppress(OSError):
            self._sock.shutdown(socket.SHUT_RD)
            while data := self._sock.recv(limits.CLIENT_READ_BYTES):
                rest.append(data)
        self.session.lost(b"".join(rest))

    def _writable(self) -> None:
        self._loop.remove_writer(self._fd)
        self.session.writable()

    def set_reading(self, reading: bool) -> None:
        if reading:
            self._loop.add_reader(self._fd, self.read)
        else:
            self._loop.remove_reader(self._fd)

    def close(self) -> None:
        self._loop.remove_reader(self._fd)
        self._loop.remove_writer(self._fd)
        self._sock.close()
