"""The process's real memory: tunes the C allocator, gives freed memory back, and charges what will not go.

Under another allocator than glibc's it only does the last.
"""

from __future__ import annotations

import asyncio
import contextlib

from peerd import limits
from peerd.budget import Budget
from peerd.memory import resident_bytes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def keep_freed_memory() -> None:
    """glibc gives large blocks straight back to the kernel, and bulk data then pays a fault for each page."""
    with contextlib.suppress(AttributeError, ImportError, OSError):
        import ctypes

        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, limits.HEAP_BLOCK_BYTES)
        mallopt(_M_TRIM_THRESHOLD, limits.HEAP_SPARE_BYTES)
        # Each thread would otherwise get a heap of its own, and keep as much again in it.
        mallopt(_M_ARENA_MAX, 1)


def _trim() -> None:
    with contextlib.suppress(AttributeError, ImportError, OSError):
        import ctypes

        ctypes.CDLL(None).malloc_trim(0)


class Heap:
    """Keeps the budget's `heap` account: resident memory that no other account explains.

    Python cannot move objects, so a few small tuples that stay can keep the pages of many that went. Tuples
    of another size cannot use those pages, and without this account they would take as much again.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._loop = asyncio.get_running_loop()
        self._trimmed_at = resident_bytes()
        self._idle = min(self._trimmed_at, limits.HEAP_IDLE_BYTES)
        self._most_charged = self._excess = 0
        budget.on_growth, budget.growth_mark = self._measure, 0
        self._timer = self._loop.call_later(limits.HEAP_LOOK_SECONDS, self._look)

    def close(self) -> None:
        self._timer.cancel()

    def _charged(self) -> int:
        return sum(self._budget.report().values()) - self._budget.heap.used

    def _look(self) -> None:
        self._timer = self._loop.call_later(limits.HEAP_LOOK_SECONDS, self._look)
        resident, charged = resident_bytes(), self._charged()
        self._trimmed_at = min(self._trimmed_at, resident)
        self._most_charged = max(self._most_charged, charged)
        if max(resident - self._trimmed_at, self._most_charged - charged) > limits.HEAP_TRIM_BYTES:
            self._trimmed_at, self._most_charged = resident, charged
            # It walks the whole heap, so not on the loop.
            self._loop.run_in_executor(None, _trim)
        self._measure(0)

    def _measure(self, arriving: int) -> None:
        """`arriving` is the weight of a tuple that is in memory and not yet charged."""
        budget, account = self._budget, self._budget.heap
        most = budget.quotas.bytes
        allowed = self._idle + self._charged() + arriving + most // 4 + limits.HEAP_UNCOUNTED_BYTES
        # One look may fall on a passing copy of a large value, so it takes two.
        before, self._excess = self._excess, resident_bytes() - allowed
        # Whatever else has grown, the space keeps some room.
        excess = max(min(before, self._excess, most - max(most // 4, limits.HEAP_LEAST_SPACE_BYTES)), 0)
        account.release(account.used)
        account.charge(excess)
        budget.growth_mark = budget.shared + max(most // 64, limits.MIB)
