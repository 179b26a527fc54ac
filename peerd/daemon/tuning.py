"""What the daemon asks of the system for speed. None of it changes what the daemon does."""

from __future__ import annotations

import asyncio
import contextlib
import os
from time import monotonic

from peerd import limits

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """glibc gives large blocks straight back to the kernel, and bulk data then pays a fault for each page."""
    with contextlib.suppress(AttributeError, ImportError, OSError):
        import ctypes

        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, limits.HEAP_BLOCK_BYTES)
        mallopt(_M_TRIM_THRESHOLD, limits.HEAP_SPARE_BYTES)


class Vigil:
    """Keeps the loop awake for a moment after a request, while requests come back to back.

    Waking a sleeping core takes longer than answering. An idle or slowly used daemon never waits so.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._call_soon = loop.call_soon
        self._window = limits.STAY_AWAKE_SECONDS if (os.cpu_count() or 1) > 1 else 0.0
        self._until = 0.0
        self._watching = self._hurried = False

    def request(self) -> None:
        self._hurried = monotonic() < self._until + self._window

    def answered(self) -> None:
        self._until = monotonic() + self._window
        if self._hurried and not self._watching:
            self._watching = True
            self._call_soon(self._look)

    def _look(self) -> None:
        self._watching = monotonic() < self._until
        if self._watching:
            # Whoever shares this core goes first.
            os.sched_yield()
            self._call_soon(self._look)
