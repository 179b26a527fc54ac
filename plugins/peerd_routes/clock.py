"""Plan time: seconds since the run began, agreed between hosts without any date.

Each host keeps what its own boot clock read at plan time zero. A tracker sets that for itself. Another
host asks a tracker how long the run has lasted, and takes the answer to be from the middle of its wait.
"""

from __future__ import annotations

import contextlib
import secrets
import subprocess
import time
from pathlib import Path

import peerd

# How long to wait for a tracker to tell the time.
ROUTES_ASK_SECONDS = 5.0
# A slower answer does not replace a clock that is already set. Half of it bounds the error.
ROUTES_PROMPT_SECONDS = 1.0

TRACKER, CLOCK, ASK, TIME = "routes.tracker", "routes.clock", "routes.ask", "routes.time"

# Linux's monotonic clock stops during suspend; elsewhere it goes on.
_BOOT_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def uptime() -> float:
    return time.clock_gettime(_BOOT_CLOCK)


def _boot() -> str:
    """Readings of the boot clock mean nothing after a reboot."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    with contextlib.suppress(OSError):
        return subprocess.run(["sysctl", "-n", "kern.bootsessionuuid"], capture_output=True, text=True).stdout
    return ""


class Clock:
    def __init__(self, space: peerd.Client, run: str) -> None:
        self._space, self._run = space, run
        self._stored = list(space.scan(CLOCK, run, str, float))
        self.was_set = bool(self._stored)
        boot = _boot()
        self.zero: float | None = next((z for *_, then, z in reversed(self._stored) if then == boot), None)

    def at(self, moment: float) -> float | None:
        """The plan time of a reading of `uptime`, if this host knows it."""
        return None if self.zero is None else max(round(moment - self.zero, 3), 0)

    def set(self, zero: float) -> None:
        self.zero = zero
        self._space.out(CLOCK, self._run, _boot(), zero)
        for old in self._stored:
            with contextlib.suppress(peerd.Timeout):
                self._space.take(*old, timeout=0)
        self._stored = []

    def ask(self) -> None:
        """Sets the clock from a tracker, if one can be reached."""
        space, question = self._space, secrets.token_hex(8)
        with contextlib.suppress(peerd.Timeout):
            space.read(TRACKER, self._run, group="/", timeout=0)
            asked = uptime()
            space.out(ASK, self._run, question, keep="connection", ttl=ROUTES_ASK_SECONDS)
            *_, elapsed = space.read(TIME, self._run, question, float, group="/", timeout=ROUTES_ASK_SECONDS)
            waited = uptime() - asked
            if self.zero is None or waited < ROUTES_PROMPT_SECONDS:
                self.set(asked + waited / 2 - elapsed)

    def answer(self, question: str) -> None:
        if self.zero is not None:
            elapsed = uptime() - self.zero
            self._space.out(TIME, self._run, question, elapsed, keep="connection", ttl=ROUTES_ASK_SECONDS)
