"""Hosts whose work takes virtual time, by a model that counts and never reads a real clock.

What a handler sends leaves at once, and the host pays afterwards: until then it runs nothing else.
"""

import contextlib
from collections import deque

from peerd.data.patterns import Pattern
from tests.simulation.clock import VirtualClock

# Roughly a laptop's costs. A host's `slowness` multiplies them.
HANDLER_SECONDS = 10e-6
BYTE_SECONDS = 5e-9  # read from a client or a link
PATTERN_SECONDS = 2e-6  # one pattern tried on one tuple


class BusyClock(VirtualClock):
    """Its time runs on within a handler, so work that is sliced by the clock sees its slice end."""

    def __init__(self, timeline, offset, slowness):
        super().__init__(timeline, offset)
        self.slowness = slowness
        self._free_at = 0.0
        self._ready = deque()
        self._planned = False

    def now(self):
        return max(self._timeline.now, self._free_at) + self._offset

    def spend(self, seconds):
        self._free_at = max(self._free_at, self._timeline.now) + seconds * self.slowness

    def read(self, size):
        self.spend(size * BYTE_SECONDS)

    def call_later(self, seconds, action):
        return super().call_later(max(seconds, 0.0) + max(self._free_at - self._timeline.now, 0.0), action)

    def call_soon(self, action):
        self._ready.append(action)
        self._plan()

    def run(self, action):
        if self._ready or self._held is not None or self._free_at > self._timeline.now:
            self.call_soon(action)
        elif not self.stopped:
            self._turn(action)

    def thaw(self):
        self._held = None
        self._plan()

    def _plan(self):
        if self._ready and not self._planned:
            self._planned = True
            self._timeline.after(max(self._free_at - self._timeline.now, 0.0), self._resume)

    def _resume(self):
        if self.stopped or self._held is not None:
            self._planned = False
            return
        if self._free_at - self._timeline.now < 1e-9:
            self._turn(self._ready.popleft())
        self._planned = False
        self._plan()

    def _turn(self, action):
        timeline = self._timeline
        self.spend(HANDLER_SECONDS)
        outer, timeline.working = timeline.working, self
        action()
        timeline.working = outer


@contextlib.contextmanager
def charging_for_patterns(timeline):
    """Meanwhile, each pattern that a host tries costs that host time."""
    matches = Pattern.matches

    def charged(pattern, fields):
        if timeline.working is not None:
            timeline.working.spend(PATTERN_SECONDS)
        return matches(pattern, fields)

    Pattern.matches = charged
    try:
        yield
    finally:
        Pattern.matches = matches
