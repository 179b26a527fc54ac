"""How much bulk one stream may have on its way: enough to fill the route, and little more.

Whatever is sent beyond that waits in a queue somewhere (the kernel, an access point, a relay), where a small
message cannot overtake it. So the window follows the measured rate, as in Wei et al., "FAST TCP: Motivation,
Architecture, Algorithms, Performance":

    window = rate * (base round trip + QUEUE_SECONDS) + SHARE_BYTES

The base is the round trip with empty queues. As in BBR, the stream lets its bulk drain now and then to
measure it again.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from peerd import limits
from peerd.limits import KIB

# The queue that a stream aims for. It covers a busy receiver's pauses, and the jitter of Wi-Fi.
QUEUE_SECONDS = 0.15
# What a stream keeps in the queue however long that is, so that streams on one link get like shares.
SHARE_BYTES = 3 * KIB
FIRST_WINDOW_BYTES = 8 * KIB
# A window holds this many pieces, so one that is being sent delays a small message by only that part.
WINDOW_PIECES = 6
LEAST_PIECE_BYTES = KIB
# Nearly a whole frame. Only a route that carries this in 25 ms has a window for it.
MOST_PIECE_BYTES = limits.LINK_FRAME_BYTES - KIB
# The base round trip is measured again this often, and a window that was not used for as long starts afresh.
BASE_SECONDS = 15.0
# The window is set once for each round trip, and at least this often.
ROUND_SECONDS = 0.5
# A stream with room to spare has a piece timed only this often, since each costs an acknowledgement.
TIMING_SECONDS = 0.05
# A short burst can pass faster than the route goes on, so it proves a window only this many times its size.
BURST_TIMES = 8


class _Timed(NamedTuple):
    end: int  # the offset that acknowledges it
    sent: float
    in_flight: int  # with itself
    is_base: bool


class BulkWindow:
    def __init__(self) -> None:
        self.bytes = FIRST_WINDOW_BYTES
        self.timed: deque[_Timed] = deque()
        self._base = math.inf
        self._base_at = self._timed_at = -math.inf
        # The present round: when it began, its shortest round trip, and the largest window that it supports.
        self._began = 0.0
        self._shortest = math.inf
        self._supported = 0.0

    def size(self, now: float) -> int:
        if now - self._timed_at > BASE_SECONDS:
            self.bytes = min(self.bytes, FIRST_WINDOW_BYTES)
        return self.bytes

    def admits(self, in_flight: int, now: float) -> bool:
        """One timed piece may always be on its way, so a stream that waits is sure to hear something."""
        return not self.timed or (in_flight < self.bytes and now - self._base_at < BASE_SECONDS)

    def next_piece(self, in_flight: int, backlog: int, now: float) -> tuple[int, bool]:
        """The size of the next piece, and whether to time it."""
        window = self.size(now)
        if now - self._base_at >= BASE_SECONDS:
            return LEAST_PIECE_BYTES, True
        most = min(max(window // WINDOW_PIECES, LEAST_PIECE_BYTES), MOST_PIECE_BYTES)
        # Also in a window that cannot grow: if the route turns slow, each timed piece can shrink it.
        return most, 4 * (in_flight + backlog) > window or now - self._timed_at > TIMING_SECONDS

    def time(self, end: int, in_flight: int, now: float) -> None:
        is_base = now - self._base_at >= BASE_SECONDS
        if is_base:
            self._base_at = now
        self._timed_at = now
        self.timed.append(_Timed(end, now, in_flight, is_base))

    def forget(self) -> None:
        """Bytes are sent again, so their acknowledgements would time nothing."""
        self.timed.clear()

    def acknowledged(self, offset: int, now: float) -> None:
        timed, last = self.timed, None
        while timed and timed[0].end <= offset:
            last = timed.popleft()
            trip = max(now - last.sent, 1e-6)
            self._base = trip if last.is_base else min(self._base, trip)
            self._shortest = min(self._shortest, trip)
            times = min((self._base + QUEUE_SECONDS) / trip, BURST_TIMES)
            self._supported = max(self._supported, last.in_flight * times + SHARE_BYTES)
        if last is not None and (last.sent >= self._began or now - self._began > ROUND_SECONDS):
            self._end_round(now)

    def _end_round(self, now: float) -> None:
        # With no queue, a small figure shows only that there was little to send.
        if self._supported > self.bytes or self._shortest > self._base + QUEUE_SECONDS:
            most = min(2 * self.bytes, limits.STREAM_WINDOW_BYTES)
            self.bytes = int(min(max(self._supported, self.bytes / 2), most))
        self._began, self._shortest, self._supported = now, math.inf, 0.0
