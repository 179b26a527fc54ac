"""The events of one stream that have arrived and are not yet read.

A call made inside a loop over a stream has to read past the stream's events to reach its own reply,
so the daemon cannot hold them back. What does not fit in memory waits in an unnamed file.
"""

from __future__ import annotations

import os
from collections import deque
from threading import RLock
from typing import IO

from peerd import limits
from peerd.client.wire import Message
from peerd.data import cbor
from peerd.errors import Full

# About what a decoded event takes beyond its encoding.
_EVENT_WEIGHT = 512


class Backlog:
    """A queue. Each change ends in one step that KeyboardInterrupt cannot split (see `connection`)."""

    def __init__(self) -> None:
        self._lock = RLock()
        self._memory: deque[tuple[Message, int]] = deque()
        self._weight = 0
        self._file: IO[bytes] | None = None
        self._start = self._end = 0
        self._serial = -1

    def __bool__(self) -> bool:
        return bool(self._memory) or self._start < self._end

    def push(self, serial: int, event: Message, frame: bytes) -> None:
        """Adds an event, unless its `serial` shows that it was added before an interruption."""
        with self._lock:
            if serial == self._serial:
                return
            if self._start == self._end:
                self._start = self._end = 0
            if self._end or self._weight >= limits.CLIENT_STREAM_MEMORY_BYTES:
                self._end, self._serial = self._spill(frame), serial
            else:
                weight = len(frame) + _EVENT_WEIGHT
                self._weight, self._serial = self._weight + weight, serial
                self._memory.append((event, weight))

    def _spill(self, frame: bytes) -> int:
        end = self._end + len(frame)
        if end > limits.CLIENT_STREAM_FILE_BYTES:
            raise Full("the stream was left unread for too long; read it sooner, or close it")
        import tempfile

        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            position = self._end
            while position < end:
                position += os.pwrite(self._file.fileno(), frame[position - self._end :], position)
        except OSError as error:
            if error.errno is None:
                raise
            raise Full(f"no room for the stream's unread events: {error.strerror}; set TMPDIR") from None
        return end

    def pop(self) -> Message | None:
        with self._lock:
            if self._memory:
                event, weight = self._memory[0]
                self._weight -= weight
                del self._memory[0]
                return event
            if self._file is None or self._start == self._end:
                return None
            size = int.from_bytes(os.pread(self._file.fileno(), 4, self._start))
            spilled: Message = cbor.decode_trusted(os.pread(self._file.fileno(), size, self._start + 4))
            self._start += 4 + size
            return spilled

    def clear(self) -> None:
        with self._lock:
            file, self._file = self._file, None
            self._start = self._end = self._weight = 0
            self._memory.clear()
            if file is not None:
                file.close()
