"""Charges CPU time and resident memory to whichever module or library is running.

Resident memory, unlike Python's own count, includes what libraries written in C allocate.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import resource
import sys
import time
from collections import defaultdict

_PAGE = resource.getpagesize()
_M_MMAP_THRESHOLD = -3


class Meter:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.peak: dict[str, int] = defaultdict(int)
        self._held: dict[str, int] = defaultdict(int)
        # glibc would keep large freed blocks, and the next module to use them would seem to need nothing.
        with contextlib.suppress(AttributeError, OSError):
            ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 128 * 1024)
        self._statm = _open("statm", os.O_RDONLY)
        self._status = _open("status", os.O_RDONLY)
        self._reset = _open("clear_refs", os.O_WRONLY)
        self._faults = self._highest = 0
        self._take_peak(True)
        self._base = self._resident = self._read_resident()
        self._since = time.process_time()

    def charge(self, owner: str, cpu_owner: str | None = None) -> None:
        """Everything since the last `resume`."""
        self.seconds[cpu_owner or owner] += time.process_time() - self._since
        before, self._resident = self._resident, self._read_resident()
        highest = max(self._take_peak(self._resident != before), self._resident)
        # One module often frees what another made, so nobody can hold more than is there.
        held = min(self._held[owner], max(0, before - self._base))
        self.peak[owner] = max(self.peak[owner], held + highest - before)
        self._held[owner] = max(0, held + self._resident - before)

    def resume(self) -> None:
        """Leaves out the profiler's own time."""
        self._since = time.process_time()

    def _read_resident(self) -> int:
        return self._highest if self._statm is None else int(os.pread(self._statm, 128, 0).split()[1]) * _PAGE

    def _take_peak(self, changed: bool) -> int:
        """The most that was resident since the last call, or 0 if that cannot be told."""
        usage = resource.getrusage(resource.RUSAGE_SELF)
        faults, self._faults = self._faults, usage.ru_minflt
        if self._reset is None or self._status is None:
            before, self._highest = self._highest, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
            return self._highest if self._highest > before else 0
        if faults == self._faults and not changed:
            return 0
        peak = int(os.pread(self._status, 8192, 0).partition(b"VmHWM:")[2].split()[0]) * 1024
        os.write(self._reset, b"5")
        return peak


def _open(name: str, flags: int) -> int | None:
    try:
        return os.open(f"/proc/self/{name}", flags)
    except OSError:
        return None
