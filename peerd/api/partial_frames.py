"""A request's bytes before they are decoded. A long frame stays in the chunks in which it arrived."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from peerd import limits
from peerd.errors import PeerdError, TooLarge

# Enough of a broken frame to look for its id in.
HEAD_BYTES = 512


def frame_too_long() -> TooLarge:
    return TooLarge(f"a request takes at most {limits.FRAME_BYTES} bytes; split the data into several tuples")


class LongFrame:
    def __init__(self, chunks: deque[bytes]) -> None:
        self._chunks = chunks
        self.head = chunks[0][:HEAD_BYTES]
        self.tail = b"".join([chunk[-HEAD_BYTES:] for chunk in list(chunks)[-2:]])
        self._length = self.left = sum(map(len, chunks))

    def __len__(self) -> int:
        return self._length

    def joined(self) -> bytes:
        if len(self._chunks) > 1:
            self._chunks = deque([b"".join(self._chunks)])
        return self._chunks[0]

    def drain(self) -> Iterator[bytes]:
        """Lets go of each chunk as it is read."""
        while self._chunks:
            self.left -= len(self._chunks[0])
            yield self._chunks.popleft()


class RefusedFrame:
    """Stands in the place of a frame that was not kept, so that its error is sent in order."""

    def __init__(self, head: bytes, error: PeerdError) -> None:
        self.head = head
        self.error = error

    def __len__(self) -> int:
        return len(self.head)


Frame = bytes | LongFrame | RefusedFrame


class PartialFrame:
    """The frame that is arriving. Once it is refused, the rest of it is skipped."""

    def __init__(self, most: int = limits.FRAME_BYTES) -> None:
        self._most = most
        self._chunks: deque[bytes] = deque()
        self.size = 0
        self.skipping = False

    def add(self, data: bytes) -> list[Frame]:
        """Returns the refusal, if the frame has become too long."""
        if self.skipping or not data:
            return []
        chunks = self._chunks
        # A chunk for each byte of a slow sender would take forty times their size.
        if chunks and len(chunks[-1]) < limits.CLIENT_TIGHT_READ_BYTES:
            chunks[-1] += data
        else:
            chunks.append(data)
        self.size += len(data)
        return self.refuse(frame_too_long()) if self.size > self._most else []

    def refuse(self, error: PeerdError) -> list[Frame]:
        head = self._chunks[0][:HEAD_BYTES] if self._chunks else b""
        self._chunks.clear()
        self.size, self.skipping = 0, True
        return [RefusedFrame(head, error)]

    def take(self) -> list[Frame]:
        """The frame has ended. Returns it, unless it was refused."""
        chunks, size, skipped = self._chunks, self.size, self.skipping
        self._chunks, self.size, self.skipping = deque(), 0, False
        if skipped:
            return []
        return [LongFrame(chunks) if size > limits.FRAME_SHORT_BYTES else b"".join(chunks)]
