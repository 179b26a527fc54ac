"""A session's replies, from their handlers to the connection.

A reply is first held, until the store has committed what it reports, and is then queued for writing. If
the connection is lost before a reply's last byte is written, its undo runs: the tuple goes back. Otherwise
its receipt does, if it has one. A long reply is encoded only as the client reads it.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

from peerd import limits
from peerd.api.buffers import Buffers, Pin
from peerd.data.long.runs import SHORT, Piece, Unwritten, least_length, size
from peerd.ports import Action, Clock

# Small replies are written together; one as large as this is not copied for that.
_JOIN_BYTES = 256 * 1024


class Connection(Protocol):
    """A client's end of the socket, as the driver offers it."""

    def write(self, data: bytes | memoryview) -> int:
        """Returns how much was written. After a short write, `Session.writable` or `Session.lost` follows."""

    def set_reading(self, reading: bool) -> None: ...

    def close(self) -> None: ...


class LongReply:
    """It keeps its long values alive, and they are charged to the clients' account until it ends."""

    def __init__(self, message: dict[str, Any], pieces: Iterator[Piece], buffers: Buffers) -> None:
        self._buffers = buffers
        self.pieces = pieces
        self.piece: Piece = b""  # what is being written
        self._size = min(size(message), limits.TUPLE_BYTES)
        self.least_length = least_length(message)
        self.pins = [
            buffers.pin(field.value if type(field) is Unwritten else field)
            for field in message.values()
            if size([field]) > SHORT // 2
        ]

    def __len__(self) -> int:
        """What it counts for in a backlog. Its real length is not known yet."""
        return self._size

    def end(self) -> None:
        self.pieces, self.piece = iter(()), b""
        while self.pins:
            self._buffers.unpin(self.pins.pop())


class Batch:
    """The replies that wait for one commit."""

    __slots__ = ("chunks", "has_long", "receipts", "requests", "undos", "written")

    def __init__(self) -> None:
        self.chunks: list[Any] = []  # bytes, or a `LongReply`
        # Both by position in `chunks`.
        self.undos: list[tuple[int, Action]] = []
        self.receipts: list[tuple[int, Action]] = []
        self.has_long = False
        self.written: int | None = None  # set if `Session.write_lone` wrote only so much of it
        self.requests = 0  # the memory that its requests take until the commit, the store's rows included


class Output:
    """`resume` goes on with a long reply that had used up its slice."""

    def __init__(
        self, connection: Connection, clock: Clock, buffers: Buffers, resume: Callable[[], object]
    ) -> None:
        self._clock = clock
        self._connection = connection
        self._slices = buffers.slices
        self._resume = resume
        self.open = Batch()
        self.sealed = 0  # batches that wait for their commit
        self.uncommitted = 0  # the memory of their requests
        self.bytes = 0  # held or queued
        self.long_bytes = 0  # of those, what long replies count for
        self._long_length = 0  # what those will be on the wire, at least
        self.moved = 0  # written from the queue
        self._kept = 0
        self._queue: deque[Piece | LongReply] = deque()
        self._queued = 0
        self._written = 0
        # The count of bytes at which a reply is whole, its undo, its receipt, and the memory freed then.
        self._watched: deque[tuple[int, Action | None, Action | None, int]] = deque()

    @property
    def memory(self) -> int:
        """What the unsent replies take, apart from the long values in them."""
        queued = len(self._queue) * limits.CLIENT_MESSAGE_BYTES // 2
        return self.bytes - self.long_bytes + (SHORT if self.long_bytes else 0) + self._kept + queued

    @property
    def behind(self) -> int:
        """How much the client has still to read, at least. `bytes` counts a small value as far more."""
        return self.bytes - self.long_bytes + self._long_length

    def pins(self) -> set[Pin]:
        """The long values that wait for the client to read."""
        return {pin for data in self._queue if isinstance(data, LongReply) for pin in data.pins}

    def count_long(self, reply: LongReply, sign: int) -> None:
        """A long reply has come, or with a sign of -1, gone."""
        self.long_bytes += sign * len(reply)
        self._long_length += sign * reply.least_length

    def seal(self) -> Batch:
        batch, self.open = self.open, Batch()
        self.sealed += 1
        self.uncommitted += batch.requests
        return batch

    def release(self, batch: Batch) -> None:
        self.sealed -= 1
        self.uncommitted -= batch.requests
        chunks, batch.chunks = batch.chunks, []
        if not chunks:
            return
        blocked, written = bool(self._queue), batch.written or 0
        joined = not batch.has_long and (len(chunks) == 1 or sum(map(len, chunks)) <= _JOIN_BYTES)
        if joined:
            data = b"".join(chunks)
            if batch.written is None and not blocked:
                written = self._connection.write(data)
                self.bytes -= written
                if written == len(data):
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
                self._watched.append((end, undos.get(position), receipts.get(position), 0))
        # What the undos keep. A short tuple takes many times its encoding, and a long one is charged apart.
        if kept := sum(min(limits.CLIENT_MESSAGE_BYTES + 16 * len(chunks[at]), SHORT) for at in undos):
            self._watched.append((end, None, None, kept))
            self._kept += kept
        self._queued = end
        self._count(written)
        if not blocked and not joined:
            self.write()

    def write(self) -> None:
        queue = self._queue
        while queue:
            data = queue[0]
            if isinstance(data, LongReply):
                if not self._write_long(data):
                    return
                written = len(data)
                self.count_long(data, -1)
            else:
                written = self._connection.write(data)
                self.moved += written
            self.bytes -= written
            self._count(written)
            if written < len(data) and not isinstance(data, LongReply):
                queue[0] = memoryview(data)[written:]
                return
            queue.popleft()

    def _write_long(self, reply: LongReply) -> bool:
        """True once it is whole. That is known as its last byte is written, so it cannot then be undone."""
        while True:
            if reply.piece:
                written = self._connection.write(reply.piece)
                self.moved += written
                if written < len(reply.piece):
                    reply.piece = memoryview(reply.piece)[written:]
                    return False
            piece = next(reply.pieces, None)
            if piece is None:
                reply.end()
                return True
            reply.piece = piece
            if not self._slices.may_go_on(self._resume):
                return False

    def _count(self, written: int) -> None:
        self._written += written
        while self._watched and self._watched[0][0] <= self._written:
            _, _, receipt, kept = self._watched.popleft()
            self._kept -= kept
            if receipt is not None:
                self._clock.call_soon(receipt)

    def abandon(self) -> list[Action]:
        """Drops what is queued, and returns its undos."""
        undos = [undo for _, undo, _, _ in self._watched if undo is not None]
        self._watched.clear()
        _end_long(self._queue)
        self._queue.clear()
        return undos

    def discard(self, batch: Batch) -> list[Action]:
        """Drops a batch in place of releasing it, and returns its undos."""
        self.sealed -= 1
        self.uncommitted -= batch.requests
        _end_long(batch.chunks)
        return [undo for _, undo in batch.undos]


def _end_long(chunks: Iterable[object]) -> None:
    for chunk in chunks:
        if isinstance(chunk, LongReply):
            chunk.end()
