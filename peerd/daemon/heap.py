"""Tunes the C allocator for bulk data. Under another allocator it does nothing."""

from __future__ import annotations

import contextlib

from peerd import limits

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """glibc gives large blocks straight back to the kernel, and bulk data then pays a fault for each page."""
    with contextlib.suppress(AttributeError, ImportError, OSError):
        import ctypes

        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, limits.HEAP_BLOCK_BYTES)
        mallopt(_M_TRIM_THRESHOLD, limits.HEAP_SPARE_BYTES)
