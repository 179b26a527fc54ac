"""Child processes that cannot outlive this one, even if it is killed."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
from collections.abc import Sequence
from typing import Any

# Waits for the end of a pipe that only this process holds, and then kills its whole process group.
_GUARD = ("/bin/sh", "-c", "trap '' HUP INT TERM TTIN TTOU; read line; kill -s KILL 0")


class Guarded:
    """A command in a process group of its own. The command itself is never given to a shell."""

    def __init__(self, command: Sequence[str], **options: Any) -> None:
        null = subprocess.DEVNULL
        self._guard = subprocess.Popen(
            _GUARD, stdin=subprocess.PIPE, stdout=null, stderr=null, process_group=0
        )
        try:
            self.process: subprocess.Popen[bytes] = subprocess.Popen(
                command, process_group=self._guard.pid, **options
            )
        except BaseException:
            self._guard.communicate()
            raise

    def signal(self, number: int) -> None:
        """Signals the command and whatever it has started."""
        # Until the guard is reaped, no other group can have its number.
        if self._guard.returncode is None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._guard.pid, number)

    def close(self) -> None:
        """Kills what is left of the group."""
        self.signal(signal.SIGKILL)
        # The command may have left the group.
        self.process.kill()
        for process in (self.process, self._guard):
            with process:
                pass
