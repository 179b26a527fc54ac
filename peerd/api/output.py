"""A session's replies, from their handlers to the connection.

A reply is first held, until the store has committed what it reports, and is then queued for writing. If
the connection is lost before a reply's last byte is written, its undo runs: the tuple goes back. Otherwise
its receipt does, if it has one.
"""

from __future__ import annotations

from collections import deque
from typing import Protocol

from peerd.ports import Action, Clock

# Small replies are written together; one as large as this is not copied for that.
_JOIN_BYTES = 256 * 1024


class Connection(Protocol):
    """A client's end of the socket, as the driver offers it."""

    def write(self, data: bytes | memoryview) -> int:
        """Returns how much was written. After a short write, `Session.writable` or `Session.lost` follows."""

    def set_reading(self, reading: bool) -> None: ...

    def close(self) -> None: ...


class Batch:
    """The replies that wait for one commit."""

    __slots__ = ("chunks", "receipts", "undos")

    def __init__(self) -> None:
        self.chunks: list[bytes] = []
        # Both by position in `chunks`.
        self.undos: list[tuple[int, Action]] = []
        self.receipts: list[tuple[int, Action]] = []


class Output:
    def __init__(self, connection: Connection, clock: Clock) -> None:
        self._clock = clock
        self._connection = connection
        self.open = Batch()
        self.sealed = 0  # batches that wait for their commit
        self.bytes = 0  # held or queued
        self._queue: deque[bytes | memoryview] = deque()
        self._queued = 0
        self._written = 0
        # The count of bytes at which a reply is whole, its undo, and its receipt.
        self._watched: deque[tuple[int, Action | None, Action | None]] = deque()

    def seal(self) -> Batch:
        batch, self.open = self.open, Batch()
        self.sealed += 1
        return batch

    def release(self, batch: Batch) -> None:
        self.sealed -= 1
        chunks = batch.chunks
        if not chunks:
            return
        blocked = bool(self._queue)
        size = sum(map(len, chunks))
        joined = size <= _JOIN_BYTES
        written = 0
        if joined:
            data = chunks[0] if len(chunks) == 1 else b"".join(chunks)
            if not blocked:
                written = self._connection.write(data)
                self.bytes -= written
                if written == size:
                    for _, receipt in batch.receipts:
                        self._clock.call_soon(receipt)
                    return
            self._queue.append(memoryview(data)[written:])
        else:
            self._queue.extend(chunks)
        undos, receipts, end = dict(batch.undos), dict(batch.receipts), self._queued
        for position, chunk in enumerate(chunks):
            end += len(chunk)
            if position in undos or position in receipts:
                self._watched.append((end, undos.get(position), receipts.get(position)))
        self._queued = end
        self._count(written)
        if not blocked and not joined:
            self.write()

    def write(self) -> None:
        queue = self._queue
        while queue:
            data = queue[0]
            written = self._connection.write(data)
            self.bytes -= written
            self._count(written)
            if written < len(data):
                queue[0] = memoryview(data)[written:]
                return
            queue.popleft()

    def _count(self, written: int) -> None:
        self._written += written
        while self._watched and self._watched[0][0] <= self._written:
            receipt = self._watched.popleft()[2]
            if receipt is not None:
                self._clock.call_soon(receipt)

    def abandon(self) -> list[Action]:
        """Drops what is queued, and returns its undos."""
        undos = [undo for _, undo, _ in self._watched if undo is not None]
        self._watched.clear()
        self._queue.clear()
        return undos
