"""One end of the stream between two lives: its periods, its window, and the repair of gaps.

Each end numbers its periods upwards, and every segment names one period of each end. An end is up once
the other has named its current period, and goes down on seeing a later one from the other. So bytes
belong to exactly one pair of periods, and when either end drops its state the other follows.

Links lose nothing, so bytes go missing only when a route changes or a relay overflows. A sender that
hears no acknowledgement sends a probe, never the data; the receiver reports a gap, and only then does
the sender go back.
"""

from __future__ import annotations

import math
import struct
from collections import deque
from typing import Any, Protocol

from peerd import limits
from peerd.errors import BadRequest, TooLarge
from peerd.mesh.protocol.frames import DATA, GAP, OPEN, PROBE, RESET, SEGMENT, SEGMENT_HEAD, Life, host_of
from peerd.mesh.protocol.link import Link

# Received bytes that are acknowledged at once. Fewer wait for a reply to ride on.
STREAM_ACK_BYTES = 2 * limits.SEGMENT_BYTES - 4 * limits.KIB
# The first and the longest wait for an answer before asking again.
STREAM_RETRY_SECONDS = 0.2
STREAM_RETRY_LONGEST_SECONDS = 1.0

# Before each message: the lengths of its CBOR and of its service's name.
MESSAGE_HEAD = struct.Struct(">IB")

_SMALLEST_WINDOW = 2 * limits.SEGMENT_BYTES
_FRAME_HEAD = SEGMENT << 24 | SEGMENT_HEAD.size - 4


class StreamOwner(Protocol):
    life: Life

    def next_period(self) -> int: ...

    def went_up(self, stream: Stream) -> None: ...

    def went_down(self, stream: Stream) -> None: ...

    def deliver(self, stream: Stream, service: bytes, body: bytes) -> None: ...

    def relieved(self, stream: Stream) -> None: ...

    def watch(self, stream: Stream) -> None:
        """Has `Stream.tick` called until it returns false."""


class Stream:
    def __init__(self, owner: StreamOwner, life: Life) -> None:
        self._owner = owner
        self.life = life
        self.host = host_of(life)
        self.link: Link | None = None
        self.hops = 0
        self.lost_at: float | None = None  # since when there is no route
        self.held_until = 0.0  # after a fault, when the next period may open
        self.faults = 0
        self.faulted = 0.0
        self.watched = False
        self.traffic = 0  # bytes both ways, for whoever last zeroed it
        self.heavy_ticks = 0
        self._theirs = 0
        self._begin()

    def _begin(self) -> None:
        self.up = self.congested = self.broken = self._answer_owed = False
        self.heard = -math.inf
        self.backlog = 0
        self._mine = self._owner.next_period()
        self._signals: dict[int, None] = {}  # flags to send ahead of any data
        self._retry_at: float | None = None
        self._patience = STREAM_RETRY_SECONDS
        # Sending: `_kept` holds the segments from `_acked` on, and `_cursor` is the one at `_sent`.
        self._unsent: deque[bytes | memoryview] = deque()
        self._kept: deque[bytes] = deque()
        self._cursor = self._acked = self._sent = self._round = 0
        self._window = limits.STREAM_WINDOW_BYTES
        # Receiving: `_partial` holds the start of a message that needs `_awaited` bytes.
        self._received = self._told = self._awaited = 0
        self._gap_round = -1
        self._partial = bytearray()

    def end(self) -> None:
        """Ends the period and drops all its bytes."""
        was_up = self.up
        self._begin()
        if was_up:
            self._owner.went_down(self)

    def hold(self, until: float) -> None:
        """Ends the period at both ends, and opens none before `until`."""
        self.held_until = until
        self.end()
        self._signal(RESET)
        self._owner.watch(self)

    def route(self, link: Link | None, hops: int) -> None:
        if self.link is not None:
            self.link.senders.pop(self, None)
        self.link, self.hops = link, hops
        if link is not None:
            self._patience = STREAM_RETRY_SECONDS
            self._retry_at = None
            self._ask()
            if self._signals or self._unsent:
                link.queue(self)
        self._owner.watch(self)

    def tick(self, now: float) -> bool:
        """Sends what could wait no longer. Returns whether anything is still awaited."""
        if self._received != self._told:
            self._signal(DATA)
        if self.held_until:
            if now < self.held_until:
                return True
            self.held_until = 0.0
            self._ask()
        if self.up and not self._kept:
            return False
        if self._retry_at is None:
            self._retry_at = now + self._patience * (1 + self.hops / 4)
        elif now >= self._retry_at:
            self._patience = min(2 * self._patience, STREAM_RETRY_LONGEST_SECONDS)
            self._retry_at = now + self._patience
            self._ask()
        return True

    def _ask(self) -> None:
        if self._kept:
            self._signal(PROBE)
        elif not self.up and not self.held_until:
            self._signal(OPEN)

    def _signal(self, flag: int) -> None:
        self._signals[flag] = None
        if self.link is not None:
            self.link.queue(self)

    # Sending

    def send(self, service: bytes, body: bytes) -> None:
        self._unsent.append(MESSAGE_HEAD.pack(len(body), len(service)) + service + body)
        self.backlog += MESSAGE_HEAD.size + len(service) + len(body)
        if self.backlog >= limits.STREAM_CONGESTED_BYTES:
            self.congested = True
        if self.link is not None:
            self.link.queue(self)

    def fill(self, out: list[bytes | bytearray]) -> int:
        link = self.link
        assert link is not None
        flag, payload, offset, round_ = DATA, b"", self._sent, self._round
        if self._signals:
            flag = next(iter(self._signals))
            del self._signals[flag]
            if flag == GAP:
                round_ = self._gap_round
        if flag == DATA and self._may_send():
            payload = self._kept[self._cursor] if self._cursor < len(self._kept) else self._cut()
            self._cursor += 1
            self._sent += len(payload)
            link.used = link.heard
        elif flag == DATA and self._received == self._told and not self._answer_owed:
            return 0
        self._answer_owed = False
        self._told = self._received
        head = SEGMENT_HEAD.pack(
            _FRAME_HEAD + len(payload),
            min(2 * self.hops + 4, 255),
            self.life,
            self._owner.life,
            flag,
            self._mine,
            self._theirs,
            offset,
            self._received,
            round_,
        )
        out += (head, payload)
        if self._signals or self._may_send():
            link.senders[self] = None
        return len(head) + len(payload)

    def _answer(self) -> None:
        self._answer_owed = True
        self._signal(DATA)

    def _may_send(self) -> bool:
        return (bool(self._unsent) or self._cursor < len(self._kept)) and (
            self._sent - self._acked < self._window
        )

    def _cut(self) -> bytes:
        """Makes the next segment from unsent messages. Only a message too long for any segment is split."""
        unsent = self._unsent
        first = unsent.popleft()
        if len(first) > limits.SEGMENT_BYTES:
            unsent.appendleft(memoryview(first)[limits.SEGMENT_BYTES :])
            first = memoryview(first)[: limits.SEGMENT_BYTES]
        pieces, size = [first], len(first)
        while unsent and size + len(unsent[0]) <= limits.SEGMENT_BYTES:
            pieces.append(unsent.popleft())
            size += len(pieces[-1])
        segment = b"".join(pieces)
        self._kept.append(segment)
        self.backlog -= size
        self.traffic += size
        if self.congested and self.backlog <= limits.STREAM_CONGESTED_BYTES // 2:
            self.congested = False
            self._owner.relieved(self)
        if not self.watched:
            self._owner.watch(self)
        return segment

    def _acknowledge(self, acked: int) -> None:
        kept, before = self._kept, self._acked
        while self._acked < acked and kept:
            self._acked += len(kept.popleft())
            self._cursor -= 1
        if self._acked != acked:
            raise BadRequest("the stream acknowledged bytes that were never sent")
        if self._cursor < 0:
            self._cursor, self._sent = 0, acked
        if self._window < limits.STREAM_WINDOW_BYTES:
            self._window += (acked - before) // 8
        self._retry_at, self._patience = None, STREAM_RETRY_SECONDS
        if (kept or self._unsent) and self.link is not None and self._may_send():
            self.link.queue(self)

    def _go_back(self) -> None:
        self._round = (self._round + 1) & 0xFFFF
        self._cursor, self._sent = 0, self._acked
        self._window = max(self._window // 2, _SMALLEST_WINDOW)
        self._signal(DATA)

    # Receiving

    def receive(self, head: tuple[Any, ...], payload: bytes, now: float) -> None:
        """Raises `PeerdError` if the stream must be reset."""
        flag, theirs, mine, offset, acked, round_ = head[4:]
        current = self.up and theirs == self._theirs and mine == self._mine and flag != OPEN
        if (not current and not self._pair(flag, theirs, mine)) or self.broken:
            return
        if acked > self._acked:
            self._acknowledge(acked)
        if flag == GAP:
            if round_ == self._round:
                self._go_back()
        elif offset > self._received:
            if round_ != self._gap_round or flag == PROBE:
                self._gap_round = round_
                self._signal(GAP)
        elif payload and offset == self._received:
            self.heard = now
            self._take(payload)
        elif payload or flag == PROBE:
            self._answer()

    def _pair(self, flag: int, theirs: int, mine: int) -> bool:
        """Handles a segment that opens or ends a period. Returns whether it belongs to the one now up."""
        if theirs < self._theirs:
            return False
        if theirs > self._theirs:
            self._theirs = theirs
            if self.up:
                self.end()
                self._owner.watch(self)
        if flag == RESET or self.held_until:
            return False
        if not self.up and mine != self._mine:
            self._signal(OPEN)
            return False
        if flag == OPEN or mine != self._mine:
            self._answer()
        if not self.up:
            self.up = True
            self._signals.pop(OPEN, None)
            self._signals.pop(RESET, None)
            self._retry_at, self._patience = None, STREAM_RETRY_SECONDS
            self._owner.went_up(self)
        return mine == self._mine

    def _take(self, data: bytes) -> None:
        self._received += len(data)
        self.traffic += len(data)
        if self._received - self._told >= STREAM_ACK_BYTES:
            self._signal(DATA)
        elif not self.watched:
            self._owner.watch(self)
        if self._partial:
            self._partial += data
            if len(self._partial) < self._awaited:
                return
            data = bytes(self._partial)
            self._partial = bytearray()
        start, size, period = 0, len(data), self._mine
        while start < size and period == self._mine:
            end = name = start + MESSAGE_HEAD.size
            if name <= size:
                length, name_length = MESSAGE_HEAD.unpack_from(data, start)
                if length > limits.PEER_MESSAGE_BYTES:
                    raise TooLarge(f"a message between hosts has at most {limits.PEER_MESSAGE_BYTES} bytes")
                end = name + name_length + length
            if end > size:
                self._partial += memoryview(data)[start:]
                self._awaited = end - start
                return
            self._owner.deliver(self, data[name : name + name_length], data[name + name_length : end])
            start = end
