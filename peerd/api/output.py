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
from peerd.data.values import read_tuple
from peerd.errors import TooLarge
from peerd.ports import Action, Clock

# Small replies are written together; one as large as this is not copied for that.
_JOIN_BYTES = 256 * 1024
# Those that wait for the client are joined up to this, since a place in the queue takes more than a reply.
_GATHER_BYTES = 4 * 1024
# What a `LongReply` takes beside its values: its message and its encoder.
_LONG_REPLY_BYTES = 1536


class Connection(Protocol):
    """A client's end of the socket, as the driver offers it."""

    def write(self, data: bytes | memoryview) -> int:
        """Returns how much was written. After a short write, `Session.writable` or `Session.lost` follows."""

    def set_reading(self, reading: bool) -> None: ...

    def close(self) -> None: ...


class LongReply:
    """It keeps its long values alive, and they are charged to the clients' account until it ends."""

    def __init__(
        self, message: dict[str, Any], pieces: Iterator[Piece], buffers: Buffers, is_taken: bool
    ) -> None:
        self._buffers = buffers
        self.pieces = pieces
        self.piece: Piece = b""  # what is being written
        self._size = min(size(message), limits.TUPLE_BYTES)
        self.least_length = least_length(message)
        self.pins = [
            buffers.pin(field.value if type(field) is Unwritten else field, is_taken)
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
        self.undos: dict[int, tuple[Action, dict[str, Any]]] = {}  # each with its reply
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
        self._buffers = buffers
        self._resume = resume
        self.open = Batch()
        self.sealed = 0  # batches that wait for their commit
        self.uncommitted = 0  # the memory of their requests
        self.bytes = 0  # held or queued
        self.long_bytes = 0  # of those, what long replies count for
        self._long_length = 0  # what those will be on the wire, at least
        self._long_count = 0
        self.moved = 0  # written from the queue
        self.kept = 0  # the memory of the undos, with the short tuples in them
        self._queue: deque[Piece | LongReply] = deque()
        self._queued = 0
        self._written = 0
        # The count of bytes at which a reply is whole, its undo, its receipt, and the memory freed then.
        self.watched: deque[tuple[int, Action | None, Action | None, int]] = deque()

    @property
    def memory(self) -> int:
        """What the unsent replies take, apart from the long values in them."""
        queued = len(self._queue) * limits.CLIENT_MESSAGE_BYTES // 2
        long = self._long_count and SHORT + self._long_count * _LONG_REPLY_BYTES
        return self.bytes - self.long_bytes + long + self.kept + queued

    @property
    def behind(self) -> int:
        """How much the client has still to read, at least. `bytes` counts a small value as far more."""
        return self.bytes - self.long_bytes + self._long_length

    def pins(self) -> set[Pin]:
        """The long values that wait for the client to read."""
        return {pin for data in self._queue if isinstance(data, LongReply) for pin in data.pins}

    def count_long(self, reply: LongReply, sign: int) -> None:
        """A long reply has come, or with a sign of -1, gone."""
        self._long_count += sign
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
            self._enqueue(memoryview(data)[written:])
        else:
            self._queue.extend(chunks)
        undos, receipts, end = batch.undos, dict(batch.receipts), self._queued
        for position, chunk in enumerate(chunks):
            end += len(chunk)
            if position in undos:
                undo, message = undos[position]
                kept = _kept_by_undo(message, chunk)
                self._keep(kept)
                self.watched.append((end, undo, receipts.get(position), kept))
            elif position in receipts:
                self.watched.append((end, None, receipts[position], 0))
        self._queued = end
        self._count(written)
        if not blocked and not joined:
            self.write()

    def _enqueue(self, data: memoryview) -> None:
        queue = self._queue
        last = queue[-1] if len(queue) > 1 else None
        if last is None or isinstance(last, LongReply) or len(last) + len(data) > _GATHER_BYTES:
            queue.append(data)
        else:
            queue[-1] = b"".join((last, data))

    def _keep(self, memory: int) -> None:
        self.kept += memory
        self._buffers.taken += memory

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
            if not self._buffers.slices.may_go_on(self._resume):
                return False

    def _count(self, written: int) -> None:
        self._written += written
        while self.watched and self.watched[0][0] <= self._written:
            _, _, receipt, kept = self.watched.popleft()
            self._keep(-kept)
            if receipt is not None:
                self._clock.call_soon(receipt)

    def abandon(self) -> None:
        """Drops what is queued. Its undos stay `watched`, and charged, until `undo_next`."""
        _end_long(self._queue)
        self._queue.clear()

    def undo_next(self) -> None:
        _, undo, _, kept = self.watched.popleft()
        self._keep(-kept)
        if undo is not None:
            undo()

    def discard(self, batch: Batch) -> list[Action]:
        """Drops a batch in place of releasing it, and returns its undos."""
        self.sealed -= 1
        self.uncommitted -= batch.requests
        _end_long(batch.chunks)
        return [undo for undo, _ in batch.undos.values()]


def _kept_by_undo(message: dict[str, Any], chunk: bytes | LongReply) -> int:
    """A short tuple is charged what it was in the space, so that it has room to go back."""
    if isinstance(chunk, LongReply) or "lease" in message:
        return limits.CLIENT_MESSAGE_BYTES  # Its tuple is pinned, or still in its space.
    try:
        fields = message["tuple"] if "tuple" in message else [message.get("value")]
        return read_tuple(fields)[1] + limits.TUPLE_OVERHEAD_BYTES
    except TooLarge:
        return SHORT  # A row from the store can be nested past the limit.


def _end_long(chunks: Iterable[object]) -> None:
    for chunk in chunks:
        if isinstance(chunk, LongReply):
            chunk.end()
