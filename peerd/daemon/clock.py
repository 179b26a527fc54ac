"""The `Clock` port on an asyncio loop."""

from __future__ import annotations

import asyncio
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NoReturn

from peerd import limits
from peerd.timers import Timer, Timers

# Linux's monotonic clock stops during suspend; elsewhere it goes on.
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)

# Due actions go on in the next turn once they have taken this long, since each may be a slice of long work.
CLOCK_SLICE_SECONDS = 0.004

_log = logging.getLogger(__name__)


class LoopClock:
    """Keeps its own timers behind one of the loop's, which may fire early and sleep through a suspend."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._timers = Timers()
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_at = math.inf
        self._soon: deque[Callable[[], object]] = deque()
        self._planned = False
        self._handled_seconds = 0.0  # of inputs that were followed up at once, since a turn last came between
        self.now: Callable[[], float] = partial(time.clock_gettime, _CLOCK)
        self.date: Callable[[], float] = time.time

    def call_soon(self, action: Callable[[], object]) -> None:
        self._soon.append(action)
        if not self._planned:
            self._planned = True
            self._loop.call_soon(self._run_soon)

    def handle(self, receive: Callable[[bytes], None], data: bytes) -> None:
        if self._planned:
            receive(data)
            return
        self._planned, began = True, self.now()
        try:
            receive(data)
        finally:
            if self._soon:
                self._run_soon()
                self._handled_seconds += self.now() - began
                if self._handled_seconds > CLOCK_SLICE_SECONDS:
                    # Many links may have input in one turn, and must not each get a slice of their own.
                    self.call_soon(self._renew_slice)
            else:
                self._planned = False

    def _renew_slice(self) -> None:
        self._handled_seconds = 0.0

    def _run_soon(self) -> None:
        """A few rounds at once: an input leads to a short chain of steps, each cheaper than a turn."""
        soon, now = self._soon, self.now
        deadline, rounds, left = now() + CLOCK_SLICE_SECONDS, limits.CLOCK_SLICE_ROUNDS, len(soon)
        try:
            while rounds:
                soon.popleft()()
                if not soon or now() > deadline:
                    break
                left -= 1
                if not left:
                    rounds, left = rounds - 1, len(soon)
        except Exception:
            self.abort()
        self._planned = bool(soon)
        if soon:
            self._loop.call_soon(self._run_soon)

    def call_later(self, seconds: float, action: Callable[[], object]) -> Timer:
        deadline = self.now() + seconds
        if deadline < self._alarm_at:
            self._arm(deadline)
        return self._timers.add(deadline, action)

    def _arm(self, deadline: float) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        now = self.now()
        self._alarm_at = min(deadline, now + limits.CLOCK_CHECK_SECONDS)
        delay = self._alarm_at - now
        self._alarm = self._loop.call_later(delay + 0.001 if delay > 0 else 0, self._fire)

    def _fire(self) -> None:
        # Timers set from here on are armed at the end.
        self._alarm, self._alarm_at = None, -math.inf
        now = self.now()
        try:
            for _ in range(limits.CLOCK_SLICE_TIMERS):
                action = self._timers.pop_due(now)
                if action is None:
                    break
                action()
                if self.now() > now + CLOCK_SLICE_SECONDS:
                    break
        except Exception:
            self.abort()
        deadline = self._timers.next_deadline()
        self._arm(math.inf if deadline is None else deadline)

    def abort(self) -> NoReturn:
        try:
            _log.critical(
                "stopping after an internal error. What was acknowledged is stored, and the next start "
                "recovers it. Please report this:",
                exc_info=True,
            )
        finally:
            # Not `sys.exit`: closing the store would commit the half-made change.
            os._exit(os.EX_SOFTWARE)
