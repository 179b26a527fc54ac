"""Plays stored media at its own speed."""

from __future__ import annotations

import time

# Media that is later than this was held back, and goes on from there instead of rushing to catch up.
PACE_LATE_SECONDS = 0.25
# A longer gap between two times is damage, and is not waited out.
PACE_GAP_SECONDS = 10.0


class Pacer:
    def __init__(self) -> None:
        self._origin: float | None = None

    def wait_until(self, seconds: float) -> None:
        now = time.monotonic()
        if self._origin is None or not -PACE_LATE_SECONDS < self._origin + seconds - now < PACE_GAP_SECONDS:
            self._origin = now - seconds
        time.sleep(max(self._origin + seconds - now, 0))
