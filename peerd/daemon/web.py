"""Where HTTP connections come from: the Unix socket, `--http`, and listeners lent by `peerctl web`.

aiohttp is imported at the first of them, and in a thread: on a small device that takes longer than a link
may stay silent.
"""

from __future__ import annotations

import asyncio
import contextlib
import importlib
import logging
import os
import socket
from functools import partial
from typing import TYPE_CHECKING, Any

from peerd import limits
from peerd.api.http.access import Access, read_origin, read_token
from peerd.api.http.listener import bind
from peerd.api.node import Node
from peerd.daemon.acceptor import Acceptor
from peerd.data import checks, jsontext
from peerd.data.names import read_name
from peerd.errors import BadRequest, Full
from peerd.mesh.hostport import join_address, split_address

if TYPE_CHECKING:
    from peerd.api.http.gateway import Gateway


_log = logging.getLogger(__name__)

_LOAN_BYTES = 16 * limits.KIB
_LOAN_TERMS = checks.record(
    token=read_token, origins=checks.list_of(read_origin), name=read_name, ticket=checks.optional(read_token)
)
_TCP_OPTIONS = {
    "TCP_KEEPIDLE": limits.WEB_SILENCE_SECONDS // 2,
    "TCP_KEEPINTVL": limits.WEB_SILENCE_SECONDS // 6,
    "TCP_KEEPCNT": 3,
    "TCP_USER_TIMEOUT": limits.WEB_SILENCE_SECONDS * 1000,
}


class Web:
    def __init__(self, node: Node, origins: list[str]) -> None:
        self._node = node
        self._origins = origins
        self._loop = asyncio.get_running_loop()
        self._local = Access(None, origins)
        self._gateway: Gateway | None = None
        self._loading: asyncio.Future[Any] | None = None
        self._early: dict[socket.socket, Access] = {}  # connected while aiohttp loads
        self._acceptors: dict[Access, Acceptor] = {}
        self._loans: dict[socket.socket, Access] = {}
        self.address: str | None = None

    def close(self) -> None:
        if self._loading is not None:
            self._loading.cancel()
        for lender in list(self._loans):
            self._end_loan(lender)
        for access in [*self._acceptors, self._local]:
            self._shut(access)

    def listen(self, address: str, token: str) -> None:
        listener = bind(address)
        self.address = join_address(*listener.getsockname()[:2])
        self._open(listener, Access(token, self._origins, split_address(address)[0]))

    def _open(self, listener: socket.socket, access: Access) -> None:
        self._acceptors[access] = Acceptor(listener, partial(self._from_tcp, access))

    def _shut(self, access: Access) -> None:
        if access in self._acceptors:
            self._acceptors.pop(access).close()
        for sock in [sock for sock, its in self._early.items() if its is access]:
            del self._early[sock]
            sock.close()
        if self._gateway is not None:
            self._gateway.close(access)

    def _from_tcp(self, access: Access, sock: socket.socket) -> None:
        for name, value in _TCP_OPTIONS.items():
            with contextlib.suppress(AttributeError, OSError):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self._adopt(sock, access)

    def from_socket(self, sock: socket.socket) -> None:
        self._adopt(sock, self._local)

    def _adopt(self, sock: socket.socket, access: Access) -> None:
        if self._gateway is not None:
            self._gateway.adopt(sock, access)
        elif len(self._early) >= self._node.quotas.connections + limits.HANDSHAKE_CONNECTIONS:
            sock.close()
        else:
            self._early[sock] = access
            if self._loading is None:
                module = "peerd.api.http.gateway"
                self._loading = self._loop.run_in_executor(None, importlib.import_module, module)
                self._loading.add_done_callback(self._loaded)

    def _loaded(self, loading: asyncio.Future[Any]) -> None:
        early, self._early, self._loading = self._early, {}, None
        if loading.cancelled():
            return
        if loading.exception() is None:
            self._gateway = loading.result().Gateway(self._node)
        else:
            _log.error("cannot serve HTTP: %s; install peerd again", loading.exception())
        for sock, access in early.items():
            if self._gateway is None:
                sock.close()
            else:
                self._gateway.adopt(sock, access)

    def borrow(self, lender: socket.socket) -> None:
        """Serves on the listener that `peerctl web` has passed, for as long as that stays connected.

        The browser then talks to the daemon itself, so no tuple can be lost in a proxy.
        """
        data, descriptors, _, _ = socket.recv_fds(lender, _LOAN_BYTES, 1)
        try:
            if len(self._loans) >= limits.WEB_LOANS:
                raise Full(f"`peerctl web` is running {limits.WEB_LOANS} times already; stop one")
            token, origins, name, ticket = _LOAN_TERMS(jsontext.decode(data[1:].decode(errors="replace")))
            listener = _listener(descriptors)
        finally:
            for descriptor in descriptors:
                os.close(descriptor)
        access = self._loans[lender] = Access(token, origins, name, ticket)
        self._open(listener, access)
        self._loop.add_reader(lender, self._end_loan, lender)
        with contextlib.suppress(OSError):
            lender.send(b'{"ok": true}\n')

    def _end_loan(self, lender: socket.socket) -> None:
        self._loop.remove_reader(lender)
        lender.close()
        self._shut(self._loans.pop(lender))


def _listener(descriptors: list[int]) -> socket.socket:
    if len(descriptors) == 1:
        with contextlib.suppress(OSError):
            probe = socket.socket(fileno=descriptors[0])
            try:
                if probe.type == socket.SOCK_STREAM and probe.family in (socket.AF_INET, socket.AF_INET6):
                    probe.listen()
                    return probe.dup()
            finally:
                probe.detach()
    raise BadRequest(
        "no listener came with the request, as happens on a forwarded socket; "
        "run `peerctl web` on the daemon's own machine"
    )
