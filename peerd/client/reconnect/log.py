"""Logs a reconnector's warnings from other threads.

A log handler may use the client, or be locked by a call that waits for the daemon. If the reconnector
waited for that handler, it could never connect again.
"""

from __future__ import annotations

import contextlib
from collections import deque
from threading import Lock, Thread

from peerd.client.connection.undo import warn

# While a handler is blocked, older warnings are dropped.
RECONNECT_WAITING_WARNINGS = 64


class BackgroundLog:
    def __init__(self) -> None:
        self._waiting: deque[str] = deque(maxlen=RECONNECT_WAITING_WARNINGS)
        self._writer = Lock()

    def warn(self, message: str) -> None:
        self._waiting.append(message)
        # No thread can start while Python exits.
        with contextlib.suppress(RuntimeError):
            Thread(target=self._write, name="peerd log", daemon=True).start()

    def _write(self) -> None:
        while self._waiting and self._writer.acquire(blocking=False):
            try:
                if self._waiting:
                    warn(self._waiting.popleft())
            finally:
                self._writer.release()
