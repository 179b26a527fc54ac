"""Accepts connections from a listening socket, and waits a moment when there are no descriptors left."""

from __future__ import annotations

import asyncio
import logging
import socket
from collections.abc import Callable

_log = logging.getLogger(__name__)


class Acceptor:
    def __init__(self, listener: socket.socket, accepted: Callable[[socket.socket], object]) -> None:
        self._listener = listener
        self._accepted = accepted
        self._loop = asyncio.get_running_loop()
        self._pause: asyncio.TimerHandle | None = None
        listener.setblocking(False)
        self._loop.add_reader(listener, self._accept)

    def close(self) -> None:
        if self._pause is not None:
            self._pause.cancel()
        self._loop.remove_reader(self._listener)
        self._listener.close()

    def _accept(self) -> None:
        try:
            sock, _ = self._listener.accept()
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:
            _log.warning("cannot accept clients: %s; if it lasts, raise `ulimit -n`", error.strerror)
            self._loop.remove_reader(self._listener)
            self._pause = self._loop.call_later(1, self._loop.add_reader, self._listener, self._accept)
            return
        sock.setblocking(False)
        self._accepted(sock)
