"""One thread's connection to the daemon, with timers. Replies go to callbacks, so many requests can be open.

All that one turn asks is sent in one write. A lost connection is made anew, but no request is repeated.
"""

from __future__ import annotations

import _socket
import contextlib
import os
import select
import weakref
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import count
from threading import RLock

from peerd.client.clock import now
from peerd.client.connection.buffered import BufferedSocket, CborFrames
from peerd.client.connection.locate import Dialler
from peerd.client.renewal import LEASE_RETRY_SECONDS
from peerd.client.results import refused
from peerd.client.wire import Message, Repeated, frame
from peerd.errors import NoDaemon
from peerd.timers import Timer, Timers

# A poll does not count a device's sleep, so none is longer than this.
_POLL_SECONDS = 5.0


class Loop:
    """Only `post` may be called from other threads."""

    def __init__(self, socket: str | None, report: Callable[[str], None], *, waits: bool) -> None:
        """If it `waits`, the daemon need not be there yet. `report` is told when that goes and comes."""
        self.is_over = False
        self.absence: NoDaemon | None = None
        self.message_bytes = 0  # of the message that is being handled
        self._dialler, self._report = Dialler(socket), report
        self._daemon: BufferedSocket | None = None
        self._ids = count(1)
        self._open: dict[int, Callable[[Message], None]] = {}
        self._timers = Timers()
        try:
            self._daemon = BufferedSocket(self._dialler.dial(), CborFrames())
        except NoDaemon as error:
            if not waits or self._dialler.was_refused:
                raise
            self._miss(error)
            report(f"waiting for the daemon: {error.message}")
        self._posted: deque[Callable[[], object]] = deque()
        self._is_rung = False
        self._bell, self._ringer = _socket.socketpair()
        # Reentrant, since a signal handler may post.
        self._ringing = RLock()
        _LOOPS.add(self)

    def ask(self, request: Message, then: Callable[[Message], None]) -> int:
        """`then` gets each event and the final reply, which is `no_daemon` while the daemon is away."""
        id = next(self._ids)
        if self._daemon is None:
            self.later(0, partial(then, refused(self.absence or NoDaemon("the connection is closed"))))
        elif type(request) is Repeated and id < 1 << 32:
            self._daemon.unwritten += request.start + id.to_bytes(4) + request.end
            self._open[id] = then
        else:
            self._daemon.unwritten += frame({"id": id, **request})
            self._open[id] = then
        return id

    def cancel(self, id: int) -> None:
        if id in self._open:
            self.ask({"op": "cancel", "request": id}, lambda reply: None)

    def later(self, seconds: float, action: Callable[[], object]) -> Timer:
        return self._timers.add(now() + seconds, action)

    def post(self, action: Callable[[], object]) -> None:
        self._posted.append(action)
        if not self._is_rung:
            self._is_rung = True
            with self._ringing, contextlib.suppress(OSError):
                self._ringer.send(b".")

    def run(self, after_turn: Callable[[], None] = lambda: None) -> None:
        """Until `is_over` is set."""
        try:
            after_turn()
            while not self.is_over:
                self._turn()
                after_turn()
        finally:
            if self._daemon is not None:
                self._daemon.flush()
            with self._ringing:
                self.close()

    def close(self) -> None:
        self.is_over = True
        self._ringer.close()
        self._bell.close()
        if self._daemon is not None:
            self._daemon.socket.close()

    def _turn(self) -> None:
        poll, daemon, due = select.poll(), self._daemon, self._timers.next_deadline()
        poll.register(self._bell, select.POLLIN)
        if daemon is not None:
            daemon.flush()
            daemon.watch(poll, reads=True)
        seconds = _POLL_SECONDS if due is None else min(max(due - now(), 0), _POLL_SECONDS)
        for descriptor, events in poll.poll(seconds * 1000):
            if descriptor == self._bell.fileno():
                self._bell.recv(4096)
                self._is_rung = False
                for _ in range(len(self._posted)):
                    self._posted.popleft()()
            elif daemon is not None and events != select.POLLOUT:
                daemon.read(self._handle)
                if daemon.has_ended:
                    self._lose(daemon)
        moment = now()
        while action := self._timers.pop_due(moment):
            action()

    def _handle(self, message: Message, data: bytes) -> None:
        self.message_bytes = len(data)
        # Without an id the daemon is turning the connection away, and will close it.
        if (id := message["id"]) is None:
            self._report(f"the daemon refused the connection: {message['message']}")
        else:
            (self._open.pop(id) if "ok" in message else self._open[id])(message)

    def _lose(self, daemon: BufferedSocket) -> None:
        daemon.socket.close()
        self._daemon = None
        error = NoDaemon("the daemon closed the connection; check that it is running with `peerctl status`")
        self._miss(error)
        self._report("lost the daemon; waiting for it to come back")
        waiting, self._open = self._open, {}
        for id, then in waiting.items():
            then(refused(error) | {"id": id, "in_doubt": True})

    def _miss(self, error: NoDaemon) -> None:
        self.absence = error
        self.later(LEASE_RETRY_SECONDS, self._dial)

    def _dial(self) -> None:
        try:
            self._daemon = BufferedSocket(self._dialler.dial(blocking=False), CborFrames())
        except NoDaemon as error:
            self._miss(error)
        else:
            self.absence = None
            self._report("the daemon is back")


_LOOPS: weakref.WeakSet[Loop] = weakref.WeakSet()


def _after_fork() -> None:
    """A child's copy of a socket would keep the connection open after the parent has ended it."""
    for loop in _LOOPS:
        loop._ringing = RLock()
        loop.close()


os.register_at_fork(after_in_child=_after_fork)
