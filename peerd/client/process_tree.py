"""All the processes below this one, whatever their process groups and sessions."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import time
from collections.abc import Collection, Iterable, Iterator

from peerd.client.clock import now

_PR_SET_CHILD_SUBREAPER = 36
_LOOK_SECONDS = 0.01
# For a process that cannot be killed, because it is stuck in the kernel or is another user's.
_STUCK_SECONDS = 0.5


def adopt_orphans() -> None:
    """On Linux, a process below this one stays below it when its parent ends."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def outlast(signals: Iterable[int]) -> None:
    """These no longer end this process. Unlike ignored ones, they are back to normal in a command."""
    for number in signals:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


def reap() -> dict[int, int]:
    """The children that have ended, each with its exit status or minus its signal."""
    statuses = {}
    with contextlib.suppress(ChildProcessError):
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            statuses[ended[0]] = os.waitstatus_to_exitcode(ended[1])
    return statuses


def parents_from_proc() -> Iterator[tuple[int, int]]:
    for name in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb") as file:
            yield int(name), int(file.read().rpartition(b")")[2].split()[1])


def parents_from_ps() -> Iterator[tuple[int, int]]:
    import subprocess

    with subprocess.Popen(["/bin/ps", "-A", "-o", "pid=", "-o", "ppid="], stdout=subprocess.PIPE) as ps:
        numbers = list(map(int, ps.communicate()[0].split()))
    return (pair for pair in zip(numbers[::2], numbers[1::2], strict=True) if pair[0] != ps.pid)


def descendants(spared: Collection[int] = ()) -> list[int]:
    """Parents come first. Those that have ended count until they are reaped."""
    children: dict[int, list[int]] = {}
    for pid, parent in parents_from_proc() if sys.platform == "linux" else parents_from_ps():
        if pid not in spared:
            children.setdefault(parent, []).append(pid)
    found = [os.getpid()]
    for pid in found:
        found += children.pop(pid, ())
    return found[1:]


def signal_all(pids: Iterable[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def end_all(kill_at: float, spared: Collection[int] = ()) -> None:
    """SIGTERM now, and SIGKILL from `kill_at` on. It returns only when none is left."""
    signal_all(descendants(spared), signal.SIGTERM if now() < kill_at else signal.SIGKILL)
    began = now()
    while pids := descendants(spared):
        if now() >= kill_at:
            signal_all(pids, signal.SIGKILL)
        time.sleep(_LOOK_SECONDS if now() < max(kill_at, began) + _STUCK_SECONDS else _STUCK_SECONDS)
        for pid in pids:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, os.WNOHANG)
