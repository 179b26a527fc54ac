"""One timer that many causes can set, so that their work is done in one batch."""

from __future__ import annotations

import math
from collections.abc import Callable

from peerd.ports import Clock, Timer


class Alarm:
    def __init__(self, clock: Clock, action: Callable[[], object]) -> None:
        self._clock = clock
        self._action = action
        self._timer: Timer | None = None
        self._rang = -math.inf
        self.due = math.inf

    def at(self, when: float) -> None:
        """Rings at `when`, unless it is already set to ring sooner."""
        if when < self.due:
            self.cancel()
            self.due = when
            self._timer = self._clock.call_later(max(0.0, when - self._clock.now()), self._ring)

    def paced(self, seconds: float) -> None:
        """Rings at once after a quiet time, and otherwise `seconds` after it last rang."""
        self.at(self._rang + seconds)

    def cancel(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None
        self.due = math.inf

    def _ring(self) -> None:
        self._timer = None
        self.due = math.inf
        self._rang = self._clock.now()
        self._action()
