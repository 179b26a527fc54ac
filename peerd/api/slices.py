"""Shares a few milliseconds of each turn of the loop among all long requests and replies."""

from __future__ import annotations

from collections.abc import Callable

from peerd import limits
from peerd.ports import Clock


class Slices:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._deadline: float | None = None
        self._waiting: dict[Callable[[], object], None] = {}

    def may_go_on(self, resume: Callable[[], object]) -> bool:
        """False if this turn's time is used up. Then `resume` runs in a later one."""
        if self._deadline is None:
            self._deadline = self._clock.now() + limits.CLIENT_SLICE_SECONDS
            self._clock.call_soon(self._end_turn)
        elif self._clock.now() > self._deadline:
            self._waiting[resume] = None
            return False
        return True

    def _end_turn(self) -> None:
        if self._waiting:
            # Not `call_soon`, which may run before any input is read.
            self._clock.call_later(0, self._next_turn)
        else:
            self._deadline = None

    def _next_turn(self) -> None:
        self._deadline = None
        waiting = self._waiting
        while waiting and (self._deadline is None or self._clock.now() <= self._deadline):
            resume = next(iter(waiting))
            del waiting[resume]
            resume()
