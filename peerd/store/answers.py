"""Calls those who waited for the disk, in order, and a few at a time."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

from peerd.ports import Clock

# After a stall thousands may be waiting, and each answer sends replies. Other input gets a turn this often.
ANSWER_SLICE_SECONDS = 0.003


class Answers:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.due: deque[Callable[[], object]] = deque()
        self.giving = False  # true inside an answer
        self._planned = False

    def give(self) -> None:
        """Runs one slice of what is `due`, unless one is planned, and leaves the rest for later turns."""
        if self.due and not self._planned:
            self._give_until(self._clock.now() + ANSWER_SLICE_SECONDS)
            if self.due:
                self._planned = True
                self._clock.call_soon(self._go_on)

    def give_all(self) -> None:
        self._give_until(math.inf)

    def _go_on(self) -> None:
        self._planned = False
        self.give()

    def _give_until(self, deadline: float) -> None:
        self.giving = True
        while self.due:
            try:
                self.due.popleft()()
            except Exception:
                self._clock.abort()
            if self._clock.now() > deadline:
                break
        self.giving = False
