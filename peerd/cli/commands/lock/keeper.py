"""A process between `peerctl lock` and its command, which ends the command when the lock's time is up.

peerctl keeps sending it a later deadline. So the command ends in time also if peerctl is stopped or killed.
"""

from __future__ import annotations

import contextlib
import os
import select
import signal
import struct
import sys

from peerd.client import clock, process_tree

# Between SIGTERM and SIGKILL. The next holder can come 1.8 s after the deadline, with clocks 2% apart.
LOCK_KILL_SECONDS = 1.0

# From peerctl: the deadline by `clock.now`; a signal that it got, or 0; and whether to pass that on.
ORDER = struct.Struct("=di?")
# To peerctl, once no process is left: what happened, and the exit status or the error number.
REPORT = struct.Struct("=ci")
EXITED, ENDED, NOT_STARTED = b"x", b"e", b"n"

STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
# No descriptor tells of a child's exit on every system, so it is looked for this often.
_TICK_SECONDS = 0.05


class _Keeper:
    def __init__(self, line: int) -> None:
        self._line = line
        self._signal = 0
        self.deadline = 0.0

    def _obey(self, seconds: float | None) -> bool:
        """Reads the orders that come within that time. False if the command may not go on."""
        while select.select([self._line], [], [], seconds)[0]:
            try:
                self.deadline, number, pass_on = ORDER.unpack(os.read(self._line, ORDER.size))
            except (OSError, struct.error):
                return False
            self._signal = number or self._signal
            if number and pass_on:
                process_tree.signal_all(process_tree.descendants(), number)
            seconds = 0
        return clock.now() < self.deadline

    def run(self, words: list[str], group: int) -> tuple[bytes, int]:
        if not self._obey(None):
            return ENDED, 0
        if self._signal:
            return EXITED, -self._signal
        try:
            # Python ignores these two, and the command would inherit that.
            restored = (signal.SIGPIPE, signal.SIGXFSZ)
            command = os.posix_spawnp(words[0], words, os.environ, setpgroup=group, setsigdef=restored)
        except OSError as error:
            return NOT_STARTED, error.errno or 0
        while True:
            may_go_on = self._obey(_TICK_SECONDS)
            if (status := process_tree.reap().get(command)) is not None:
                return EXITED, status
            if not may_go_on:
                return ENDED, 0


def main() -> None:
    line, words = int(sys.argv[1]), sys.argv[2:]
    os.set_inheritable(line, False)
    process_tree.outlast(STOPPING)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    process_tree.adopt_orphans()
    # The command takes this process's place in its group, so that what hits the group spares the keeper.
    group = os.getpgrp()
    os.setpgid(0, 0)
    keeper = _Keeper(line)
    try:
        outcome = keeper.run(words, group)
    finally:
        process_tree.end_all(min(keeper.deadline, clock.now()) + LOCK_KILL_SECONDS)
    with contextlib.suppress(OSError):
        os.write(line, REPORT.pack(*outcome))


if __name__ == "__main__":
    main()
