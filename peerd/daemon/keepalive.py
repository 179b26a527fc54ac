"""Keeps the links alive while the loop's thread is stuck on the disk.

Commits are made on the loop's thread, since a hand-off would cost more than the commit. An SD card can
still hold one up for seconds, and peers would then take this host for gone.
"""

from __future__ import annotations

import threading
from collections.abc import Callable

from peerd import limits


class KeepaliveThread:
    """A context manager for the loop's thread. Only while it is inside may `keepalive` run."""

    def __init__(self) -> None:
        self.keepalive: Callable[[], None] = lambda: None
        # Held by the loop's thread except while it is inside.
        self._turn = threading.Lock()
        self._turn.acquire()
        self._entries = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="keepalive", daemon=True)
        self._thread.start()

    def __enter__(self) -> None:
        self._entries += 1
        self._turn.release()

    def __exit__(self, *_: object) -> None:
        self._turn.acquire()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _watch(self) -> None:
        seen = 0
        while not self._closing.wait(limits.LINK_POLL_SECONDS / 2):
            if seen == self._entries and self._turn.acquire(blocking=False):
                try:
                    self.keepalive()
                finally:
                    self._turn.release()
            seen = self._entries
