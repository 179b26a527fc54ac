"""A thread that stands between a client and its daemon, and connects again whenever the daemon is lost.

The client gets one end of a socket pair and uses it as it would the daemon's socket. So every client shares
this code, none is slower without it, no signal can interrupt it, and it works while the program is busy.
"""

from __future__ import annotations

import _socket
import contextlib
import os
import select
import signal
import threading
import weakref
from collections.abc import Callable
from math import inf

from peerd import limits
from peerd.client import clock
from peerd.client.connection.buffered import BufferedSocket, Framing
from peerd.client.connection.locate import Dialler
from peerd.client.connection.plain import Message
from peerd.client.reconnect.resumer import Resumer
from peerd.errors import NoDaemon

# The pause between tries to connect doubles, from the first of these to the second.
RECONNECT_PAUSE_SECONDS = 0.02
RECONNECT_PAUSE_MOST_SECONDS = 0.25
# How long a daemon that has accepted the connection may take to answer, before it counts as away or frozen.
RECONNECT_GREETING_SECONDS = 2.0
# When a reply is this much overdue, the daemon is asked for a sign of life, and then this often.
RECONNECT_OVERDUE_SECONDS = 0.25
# With this much unwritten to one side, the other is not read.
RECONNECT_BUFFER_BYTES = limits.MIB

_GONE = select.POLLHUP | select.POLLERR


class _Reconnector:
    """The thread's state: the client's side, the daemon's side while there is one, and when to dial."""

    def __init__(
        self, client: _socket.socket, dialler: Dialler, framing: Framing, report: Callable[[str], None]
    ) -> None:
        self._dialler, self._framing, self._report = dialler, framing, report
        self._client = BufferedSocket(client, framing)
        self._daemon: BufferedSocket | None = None
        self._resumer = Resumer(self._to_daemon, self._client.send, clock.now, report)
        self._pause = RECONNECT_PAUSE_SECONDS
        self._dial_at = self._greeted_by = 0.0
        self._probe_at = 0.0  # at the earliest
        self._frozen_at = inf  # unless the daemon shows life by then
        self._has_told = False  # that the daemon is away
        self._is_over = False

    def _to_daemon(self, message: Message, frame: bytes | None) -> None:
        assert self._daemon is not None
        self._daemon.send(message, frame)

    def run(self) -> None:
        # A signal must wake the program's own thread.
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            while self._turn():
                pass
        finally:
            self.close()

    def close(self) -> None:
        for side in (self._daemon, self._client):
            if side is not None:
                side.socket.close()

    def _turn(self) -> bool:
        """Waits for one thing to happen. False when the reconnector's work is done."""
        client, resumer = self._client, self._resumer
        due = inf if self._is_over else self._keep_time()
        client.flush()
        if self._is_over and not client.unwritten:
            return False
        poll, daemon = select.poll(), self._daemon
        if daemon is not None:
            daemon.flush()
            if client.has_ended and not daemon.unwritten:
                # The daemon hangs up once it has let go of all that was this client's.
                with contextlib.suppress(OSError):
                    daemon.socket.shutdown(_socket.SHUT_WR)
            daemon.watch(poll, len(client.unwritten) < RECONNECT_BUFFER_BYTES or not resumer.is_ready)
        client.watch(poll, (resumer.is_frozen or not self._is_blocked()) and not self._is_over)
        happened = dict(poll.poll(None if due == inf else min(max(due - clock.now(), 0), 3600) * 1000))
        # The daemon first, so that no request is put in doubt by being sent to one that has gone.
        if daemon is not None and (events := happened.get(daemon.socket.fileno(), 0)):
            self._frozen_at = inf
            if resumer.is_frozen and not events & _GONE:
                resumer.thawed()
            if events & ~select.POLLOUT:
                self._read_daemon(daemon, to_its_end=bool(events & _GONE))
        events = happened.get(client.socket.fileno(), 0)
        if events & select.POLLIN and not self._is_over:
            client.read(resumer.from_client)
            self._is_over |= client.has_ended and (resumer.is_frozen or not resumer.is_ready)
        return not events & _GONE

    def _is_blocked(self) -> bool:
        return self._daemon is not None and len(self._daemon.unwritten) >= RECONNECT_BUFFER_BYTES

    def _keep_time(self) -> float:
        """Does what is due, and returns when the next thing is."""
        resumer, now = self._resumer, clock.now()
        if resumer.is_ready:
            if now >= resumer.holdings.check_at:
                resumer.holdings.check()
            return min(resumer.holdings.check_at, self._look_for_life(now))
        # No request gives up without a last try.
        if self._daemon is None and now >= min(self._dial_at, resumer.gives_up):
            self._dial()
        if now >= max(resumer.gives_up, self._greeted_by):
            resumer.expire()
        return min(max(resumer.gives_up, self._greeted_by), inf if self._daemon else self._dial_at)

    def _look_for_life(self, now: float) -> float:
        """As `_keep_time`, on a connection. A late reply alone proves nothing: a link may hold it up."""
        resumer = self._resumer
        if len(self._client.unwritten) >= RECONNECT_BUFFER_BYTES:
            # The daemon is not being read.
            self._frozen_at = inf
            return inf
        if now >= self._frozen_at:
            self._frozen_at = inf
            self._tell(True, "waiting for the daemon: it has stopped answering")
            resumer.froze()
        if resumer.is_frozen:
            if now >= resumer.gives_up:
                resumer.expire()
            return resumer.gives_up
        if self._frozen_at == inf and now >= self._next_probe():
            resumer.note_deadlines()
            if now >= self._next_probe():
                resumer.probe()
                self._frozen_at = now + RECONNECT_GREETING_SECONDS
            self._probe_at = now + RECONNECT_OVERDUE_SECONDS
        return self._next_probe() if self._frozen_at == inf else self._frozen_at

    def _next_probe(self) -> float:
        # While the client is not read, any of its requests may be overdue.
        overdue = 0.0 if self._is_blocked() else self._resumer.gives_up + RECONNECT_OVERDUE_SECONDS
        return max(overdue, self._probe_at)

    def _dial(self) -> None:
        try:
            self.use(self._dialler.dial(blocking=False))
        except NoDaemon as error:
            self._missed(error.message)

    def use(self, sock: _socket.socket) -> None:
        self._daemon = BufferedSocket(sock, self._framing)
        self._greeted_by = clock.now() + RECONNECT_GREETING_SECONDS
        self._resumer.absence = "it accepts connections, but does not answer yet"
        self._resumer.connected()

    def _missed(self, cause: str) -> None:
        self._resumer.absence = cause
        self._greeted_by, self._dial_at = 0.0, clock.now() + self._pause
        self._pause = min(2 * self._pause, RECONNECT_PAUSE_MOST_SECONDS)
        self._tell(True, f"waiting for the daemon: {cause}")

    def _tell(self, is_away: bool, message: str) -> None:
        if is_away != self._has_told:
            self._has_told = is_away
            self._report(message)

    def _read_daemon(self, daemon: BufferedSocket, to_its_end: bool) -> None:
        resumer, cause = self._resumer, "it closed the connection"
        try:
            while daemon.read(resumer.from_daemon) and to_its_end:
                pass
        except ConnectionRefusedError as refusal:
            daemon.has_ended, cause = True, f"it refused the connection: {refusal}"
        except Exception:
            if resumer.is_ready:
                raise
            daemon.has_ended, cause = True, "the program on the socket is not peerd"
        was_ready = resumer.is_ready
        if was_ready:
            self._pause = RECONNECT_PAUSE_SECONDS
            self._tell(False, "the daemon is back")
        if not daemon.has_ended:
            return
        daemon.socket.close()
        self._daemon = None
        self._is_over = self._client.has_ended or not resumer.goes_on
        if self._is_over:
            return
        resumer.lost()
        if was_ready:
            self._tell(True, "lost the daemon; waiting for it to come back")
        self._missed(cause)
        if not was_ready:
            # For requests whose time has run out, that was the last try.
            resumer.expire()


_RECONNECTORS: weakref.WeakSet[_Reconnector] = weakref.WeakSet()


def open_reconnecting(
    explicit: str | os.PathLike[str] | None, framing: Framing, report: Callable[[str], None]
) -> _socket.socket:
    """A socket that serves as the daemon's, whether or not one runs yet. Closing it ends the reconnector.

    `report` is told, on another thread, when the daemon goes and comes. Raises `NoDaemon` only if waiting
    would not help, as when the socket is not this user's to use.
    """
    dialler = Dialler(explicit)
    try:
        first = dialler.dial(blocking=False)
    except NoDaemon:
        if dialler.was_refused:
            raise
        first = None
    near, far = _socket.socketpair()
    reconnector = _Reconnector(far, dialler, framing, report)
    if first is not None:
        reconnector.use(first)
    _RECONNECTORS.add(reconnector)
    threading.Thread(target=reconnector.run, name="peerd reconnect", daemon=True).start()
    return near


def _after_fork() -> None:
    """A child's copy of a socket would keep the connection open after the parent has ended it."""
    for reconnector in _RECONNECTORS:
        reconnector.close()


os.register_at_fork(after_in_child=_after_fork)
