"""Starts a job's process so that all which it starts can be ended, whatever their groups and sessions.

    worker ---- spawner ---- keeper ---- the job's process ---- ...

The spawner is forked once, before the worker has threads, and forks a keeper whenever none is free. A keeper
runs one process at a time, and adopts all orphans below it. It kills them all when it is told to, or when
its line closes, so also when the worker is killed. The spawner then removes the worker's folders.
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
# To a keeper. `_START` comes with descriptors and text.
_ORDER = struct.Struct("=c31s")
_START, _TERMINATE, _CLEAR = b"s", b"t", b"c"
_DESCRIPTORS = 3
# From a keeper, with the exit status or the error number.
_REPORT = struct.Struct("=ci")
_EXITED, _NOT_STARTED, _CLEARED = b"x", b"n", b"c"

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
        self._free: list[socket.socket] = []
        self._socket, far_end = socket.socketpair()
        with far_end:
            self._pid = fork(partial(self._serve, far_end, launch, clean_up))

    def start(self, descriptors: Sequence[int], text: str) -> Kept:
        order = _ORDER.pack(_START, text.encode())
        with contextlib.suppress(IndexError):
            while True:
                line = self._free.pop()
                try:
                    socket.send_fds(line, [order], descriptors)
                    return Kept(line, self._put_back)
                except OSError:
                    self._put_back(line, False)
        line, far_end = socket.socketpair()
        self._lines.add(line)
        with far_end:
            try:
                socket.send_fds(line, [order], descriptors)
                socket.send_fds(self._socket, [b"."], [far_end.fileno()])
            except OSError as error:
                self._put_back(line, False)
                raise PeerdError(f"the process that starts the jobs has gone: {error.strerror}") from None
        return Kept(line, self._put_back)

    def _put_back(self, line: socket.socket, is_usable: bool) -> None:
        if is_usable:
            self._free.append(line)
        else:
            self._lines.discard(line)
            line.close()

    def close(self) -> None:
        """Kills all that still runs, and returns when it has gone."""
        for line in (self._socket, *self._lines):
            with contextlib.suppress(OSError):
                line.shutdown(socket.SHUT_WR)
        self._socket.close()
        with contextlib.suppress(ChildProcessError):
            os.waitpid(self._pid, 0)
        with contextlib.suppress(IndexError):
            while True:
                self._put_back(self._free.pop(), False)

    def _serve(self, orders: socket.socket, launch: Launch, clean_up: Callable[[], None]) -> None:
        self._socket.close()
        # Out of reach of Ctrl-C.
        os.setpgid(0, 0)
        signal.set_wakeup_fd(-1)
        process_tree.outlast(_SIGNALS)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        while lines := socket.recv_fds(orders, 1, 1)[1]:
            with socket.socket(fileno=lines[0]) as line, contextlib.suppress(OSError):
                fork(partial(_keep, orders, line, launch))
        # With SIGCHLD ignored, this waits for all children.
        with contextlib.suppress(ChildProcessError):
            os.wait()
        clean_up()


def _keep(orders: socket.socket, line: socket.socket, launch: Launch) -> None:
    orders.close()
    woken, waker = os.pipe()
    _keepers_descriptors.extend((line.fileno(), woken, waker))
    os.set_blocking(waker, False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.set_wakeup_fd(waker, warn_on_full_buffer=False)
    process_tree.adopt_orphans()
    with contextlib.suppress(ConnectionError):
        while True:
            order, descriptors, _, _ = socket.recv_fds(line, _ORDER.size, _DESCRIPTORS)
            if not order:
                return
            try:
                _run(line, woken, launch, descriptors, _ORDER.unpack(order)[1].rstrip(b"\0").decode())
            finally:
                process_tree.reap()
                # Listing the processes is slow, and usually none is left. Then this wait raises.
                with contextlib.suppress(ChildProcessError):
                    os.waitpid(-1, os.WNOHANG)
                    process_tree.end_all(0)
            line.send(_REPORT.pack(_CLEARED, 0))


def _run(line: socket.socket, woken: int, launch: Launch, descriptors: list[int], text: str) -> None:
    """Starts the process, and obeys until it is told to clear up, or the line closes."""
    poll, pid = select.poll(), None
    poll.register(line, select.POLLIN)
    poll.register(woken, select.POLLIN)
    with contextlib.ExitStack() as stack:
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
        try:
            pid = stack.enter_context(launch(descriptors, text))
        except OSError as error:
            line.send(_REPORT.pack(_NOT_STARTED, error.errno or 0))
        for descriptor in descriptors:
            os.close(descriptor)
        while True:
            ready = dict(poll.poll())
            if woken in ready:
                os.read(woken, 4096)
                if pid in (statuses := process_tree.reap()):
                    line.send(_REPORT.pack(_EXITED, statuses[pid]))
            if line.fileno() in ready:
                if line.recv(_ORDER.size)[:1] != _TERMINATE:
                    return
                process_tree.signal_all(process_tree.descendants(), signal.SIGTERM)


class Kept:
    """One process and its keeper. It is readable once the process has ended."""

    def __init__(self, line: socket.socket, put_back: Callable[[socket.socket, bool], None]) -> None:
        self._line, self._put_back = line, put_back

    def fileno(self) -> int:
        return self._line.fileno()

    def _report(self) -> tuple[bytes, int] | None:
        """None if the keeper has gone."""
        try:
            return _REPORT.unpack(self._line.recv(_REPORT.size))
        except (OSError, struct.error):
            return None

    def _order(self, kind: bytes) -> None:
        with contextlib.suppress(OSError):
            self._line.send(_ORDER.pack(kind, b""))

    def status(self) -> int:
        """Waits for the exit status, or minus the signal. Raises `OSError` if the process never started."""
        kind, number = self._report() or (_CLEARED, 0)
        if kind == _NOT_STARTED:
            raise OSError(number, os.strerror(number))
        return number if kind == _EXITED else -signal.SIGKILL

    def terminate(self) -> None:
        self._order(_TERMINATE)

    def close(self) -> None:
        """Kills all that is left, and returns when it has gone."""
        self._order(_CLEAR)
        while (report := self._report()) is not None and report[0] != _CLEARED:
            pass
        self._put_back(self._line, report is not None)


def describe_status(status: int) -> str:
    return f"ended by signal {-status}" if status < 0 else f"exit status {status}"
