"""Starts a job's process so that all which it starts can be ended, whatever their groups and sessions.

    worker ---- spawner ---- keeper ---- the job's process ---- ...

The spawner is forked once, before the worker has threads. For each process it forks a keeper, which adopts
all orphans below it. A keeper kills them all when its line to the worker closes, so also when the worker is
killed. The spawner then removes the worker's folders.
"""

from __future__ import annotations

import contextlib
import os
import select
import signal
import socket
import struct
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial

from peerd.client import process_tree
from peerd.errors import PeerdError

# In a keeper: starts the process with these descriptors and this short text, and gives its id for the block.
Launch = Callable[[list[int], str], AbstractContextManager[int]]

# What a service manager may send to every process of the worker.
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1)
_TEXT = struct.Struct("=32s")
_DESCRIPTORS = 4
# From a keeper: whether the process started, and its exit status or else the error number.
_REPORT = struct.Struct("=?i")

_keepers_descriptors: list[int] = []


def fork(main: Callable[[], object]) -> int:
    """Runs `main` in a child, which never returns into this program."""
    flush_output()
    if pid := os.fork():
        return pid
    status = 1
    try:
        main()
        status = 0
    except BaseException:
        sys.excepthook(*sys.exc_info())
    finally:
        flush_output()
        os._exit(status)


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()


def leave() -> None:
    """For a job's process that is forked from its keeper: gives up the keeper's descriptors and handlers."""
    signal.set_wakeup_fd(-1)
    while _keepers_descriptors:
        os.close(_keepers_descriptors.pop())
    for number in (*_SIGNALS, signal.SIGCHLD):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.SIG_DFL)


class Spawner:
    def __init__(self, launch: Launch, clean_up: Callable[[], None]) -> None:
        self._lines: set[socket.socket] = set()
        self._socket, far_end = socket.socketpair()
        with far_end:
            self._pid = fork(partial(self._serve, far_end, launch, clean_up))

    def start(self, descriptors: Sequence[int], text: str) -> Kept:
        line, far_end = socket.socketpair()
        kept = Kept(line, self._lines)
        with far_end:
            try:
                socket.send_fds(self._socket, [_TEXT.pack(text.encode())], [far_end.fileno(), *descriptors])
            except OSError as error:
                far_end.close()
                kept.close()
                raise PeerdError(f"the process that starts the jobs has gone: {error.strerror}") from None
        return kept

    def close(self) -> None:
        """Kills all that still runs, and returns when it has gone."""
        for line in (self._socket, *self._lines):
            with contextlib.suppress(OSError):
                line.shutdown(socket.SHUT_WR)
        self._socket.close()
        with contextlib.suppress(ChildProcessError):
            os.waitpid(self._pid, 0)

    def _serve(self, orders: socket.socket, launch: Launch, clean_up: Callable[[], None]) -> None:
        self._socket.close()
        # Out of reach of Ctrl-C.
        os.setpgid(0, 0)
        signal.set_wakeup_fd(-1)
        for number in _SIGNALS:
            # Unlike an ignored signal, one with a handler is back to normal in a command.
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, lambda *_: None)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        while True:
            text, descriptors, _, _ = socket.recv_fds(orders, _TEXT.size, _DESCRIPTORS)
            if not text:
                break
            with contextlib.suppress(OSError):
                fork(partial(_keep, orders, launch, descriptors, text.rstrip(b"\0").decode()))
            for descriptor in descriptors:
                os.close(descriptor)
        # With SIGCHLD ignored, this waits for all children.
        with contextlib.suppress(ChildProcessError):
            os.wait()
        clean_up()


def _keep(orders: socket.socket, launch: Launch, received: list[int], text: str) -> None:
    orders.close()
    for descriptor in received:
        os.set_inheritable(descriptor, False)
    line, *descriptors = received
    woken, waker = os.pipe()
    _keepers_descriptors.extend((line, woken, waker))
    os.set_blocking(waker, False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.set_wakeup_fd(waker, warn_on_full_buffer=False)
    process_tree.adopt_orphans()
    try:
        with contextlib.ExitStack() as stack, contextlib.suppress(ConnectionError):
            try:
                pid = stack.enter_context(launch(descriptors, text))
            except OSError as error:
                os.write(line, _REPORT.pack(False, error.errno or 0))
                return
            for descriptor in descriptors:
                os.close(descriptor)
            _watch(pid, line, woken)
    finally:
        # Listing the processes is slow, and usually none is left.
        with contextlib.suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
            process_tree.end_all(0)


def _watch(pid: int, line: int, woken: int) -> None:
    """Until the line closes. A byte on it asks for SIGTERM."""
    poll = select.poll()
    poll.register(line, select.POLLIN)
    poll.register(woken, select.POLLIN)
    while True:
        ready = dict(poll.poll())
        if woken in ready:
            os.read(woken, 4096)
            with contextlib.suppress(ChildProcessError):
                while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                    if ended[0] == pid:
                        os.write(line, _REPORT.pack(True, os.waitstatus_to_exitcode(ended[1])))
        if line in ready:
            if not os.read(line, 1):
                return
            process_tree.signal_all(process_tree.descendants(), signal.SIGTERM)


class Kept:
    """The worker's end of a keeper's line. It is readable once the process has ended."""

    def __init__(self, line: socket.socket, lines: set[socket.socket]) -> None:
        self._line, self._lines = line, lines
        lines.add(line)

    def fileno(self) -> int:
        return self._line.fileno()

    def status(self) -> int:
        """Waits for the exit status, or minus the signal. Raises `OSError` if the process never started."""
        try:
            started, number = _REPORT.unpack(self._line.recv(_REPORT.size))
        except (ConnectionError, struct.error):
            return -signal.SIGKILL
        if not started:
            raise OSError(number, os.strerror(number))
        return int(number)

    def terminate(self) -> None:
        with contextlib.suppress(OSError):
            self._line.send(b".")

    def close(self) -> None:
        """Kills all that is left, and returns when it has gone."""
        with self._line, contextlib.suppress(OSError):
            self._line.shutdown(socket.SHUT_WR)
            while self._line.recv(_REPORT.size):
                pass
        self._lines.discard(self._line)


def describe_status(status: int) -> str:
    return f"ended by signal {-status}" if status < 0 else f"exit status {status}"
