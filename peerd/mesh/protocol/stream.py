"""One end of the stream between two lives: its periods, its window, and the repair of gaps.

Each end numbers its periods upwards, and every segment names one period of each end. An end is up once
the other has named its current period, and goes down on seeing a later one from the other. So bytes
belong to exactly one pair of periods, and when either end drops its state the other follows.

Links lose nothing, so bytes go missing only when a route changes or a relay overflows. A sender that
hears no acknowledgement sends a probe, never the data; the receiver reports a gap, and only then does
the sender go back.

`flows` decides which bytes go next, and `window` how much bulk may be on its way.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, Protocol

from peerd import limits
from peerd.errors import BadRequest
from peerd.mesh.protocol.flows import MESSAGE_HEAD, PIECE, TIMED_PIECE, Flow, Incoming, Outgoing
from peerd.mesh.protocol.frames import DATA, GAP, OPEN, PROBE, RESET, SEGMENT, SEGMENT_HEAD, Life, host_of
from peerd.mesh.protocol.link import Link
from peerd.mesh.protocol.window import BulkWindow
from peerd.ports import Clock

# Received bytes that are acknowledged at once. Fewer wait for a reply to ride on.
STREAM_ACK_BYTES = 2 * limits.SEGMENT_BYTES - 4 * limits.KIB
# The first and the longest wait for an answer before asking again.
STREAM_RETRY_SECONDS = 0.2
STREAM_RETRY_LONGEST_SECONDS = 1.0

# An acknowledgement that is this late shows that the other end is not hearing or not being heard.
STREAM_LATE_SECONDS = 0.3
_LEAST_COUNTED, _MOST_COUNTED = 64, limits.STREAM_TURN_BYTES // 2

_SMALLEST_WINDOW = 2 * limits.SEGMENT_BYTES
_HEAD_MOST_BYTES = MESSAGE_HEAD.size + 255
_FRAME_HEAD = SEGMENT << 24 | SEGMENT_HEAD.size - 4


class StreamOwner(Protocol):
    life: Life
    clock: Clock

    def next_period(self) -> int: ...

    def went_up(self, stream: Stream) -> None: ...

    def went_down(self, stream: Stream) -> None: ...

    def deliver(self, stream: Stream, service: bytes, body: bytes) -> None:
        """If it sets `Incoming.reading`, it has `Stream.resume` called when that is over."""

    def relieved(self, stream: Stream) -> None: ...

    def paused(self, stream: Stream) -> None:
        """Has `Stream.resume` called in the next turn."""

    def recount(self, stream: Stream) -> None:
        """Brings the budget up to date with `held_bytes`."""

    def is_short_of_memory(self) -> bool: ...

    def watch(self, stream: Stream) -> None:
        """Has `Stream.tick` called until it returns false."""


class Stream:
    """`protocol` is the newest that both ends speak."""

    def __init__(self, owner: StreamOwner, life: Life, protocol: int) -> None:
        self._owner = owner
        self._now = owner.clock.now
        self._has_flows = protocol >= 2
        self.charged = 0  # its buffers, as the budget last heard of them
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
        self.up = self.broken = self._answer_owed = False
        self.heard = -math.inf
        self.round_trip = 0.0  # recent, and on the long side
        self._asked_at = math.inf  # since when an answer is awaited
        self._mine = self._owner.next_period()
        self._signals: dict[int, None] = {}  # flags to send ahead of any data
        self._retry_at: float | None = None
        self._patience = STREAM_RETRY_SECONDS
        # Sending: `_kept` holds the segments from `_acked` on, and `_cursor` is the one at `_sent`.
        self.outgoing = Outgoing(self._has_flows)
        self._bulk = BulkWindow()
        self._bulk_is_next = False
        self._kept: deque[bytes] = deque()
        self._may_grow = False  # the last of them has never been sent
        self._cursor = self._acked = self._sent = self._round = 0
        self._window = limits.STREAM_WINDOW_BYTES
        # Receiving
        self.incoming = Incoming(self._has_flows)
        self._received = self._told = 0
        self._gap_round = -1
        self._delivered = 0  # in this turn

    def end(self) -> None:
        """Ends the period and drops all its bytes."""
        was_up = self.up
        self._begin()
        self._owner.recount(self)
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
        self._bulk = BulkWindow()
        if link is not None:
            self._patience = STREAM_RETRY_SECONDS
            self._retry_at = None
            self._ask()
            if self._signals or self.outgoing.backlog:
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
        if self.up and not self._kept and not self.outgoing.backlog:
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
            self._asked_at = self._now()
            self._signal(OPEN)

    def _signal(self, flag: int) -> None:
        self._signals[flag] = None
        if self.link is not None:
            self.link.queue(self)

    # What services and the budget ask

    @property
    def held_bytes(self) -> int:
        return self.outgoing.backlog + sum(map(len, self._kept)) + self.incoming.held

    @property
    def window(self) -> int:
        return self._bulk.size(self._now()) if self._has_flows else limits.STREAM_WINDOW_BYTES

    @property
    def is_lagging(self) -> bool:
        now = self._now()
        if self.link is None or now - self.link.heard > limits.LINK_DOUBT_SECONDS:
            return True
        return now - self._asked_at > STREAM_LATE_SECONDS or self.incoming.is_blocked

    # Sending

    def carries_whole(self, size: int) -> bool:
        """True if nothing is on its way, and the route is so fast that this many bytes need no piece."""
        if self._kept or not self._has_flows:
            return False
        most, timed = self._bulk.next_piece(0, size, self._now())
        return not timed and size + _HEAD_MOST_BYTES <= most

    def send_short(self, service: bytes, body: bytes) -> bool:
        """Puts a message straight into the next segment, unless other bytes wait. Returns whether it did."""
        kept, link = self._kept, self.link
        if self.outgoing.backlog or link is None:
            return False
        data = MESSAGE_HEAD.pack(len(body), len(service)) + service + body
        if self._cursor == len(kept):
            if not kept:
                self._asked_at = self._now()
            kept.append(data)
            self._may_grow = True
            if not self.watched:
                self._owner.watch(self)
            link.queue(self)
        elif self._may_grow and len(kept[-1]) + len(data) <= limits.FLOW_SMALL_BYTES:
            kept[-1] += data
        else:
            return False
        self.traffic += len(data)
        return True

    def send(self, name: str, service: bytes, body: bytes) -> None:
        flow = self.outgoing.add(name, service, body)
        if flow.backlog > limits.FLOW_SMALL_BYTES:
            flow.congested |= flow.backlog >= self._congested_bytes()
            self._owner.recount(self)
        if self.link is not None:
            self.link.queue(self)

    def _congested_bytes(self) -> int:
        """What waits here can no longer be taken back, so it is no more than the route will soon carry."""
        if self._owner.is_short_of_memory():
            return limits.FLOW_SMALL_BYTES
        return min(self.window, limits.STREAM_CONGESTED_BYTES)

    def fill(self, out: list[bytes | bytearray]) -> int:
        link, kept = self.link, self._kept
        assert link is not None
        flag, payload, offset, round_ = DATA, b"", self._sent, self._round
        if self._signals:
            flag = next(iter(self._signals))
            del self._signals[flag]
            if flag == GAP:
                round_ = self._gap_round
        if flag != DATA:
            pass
        elif self._may_send():
            payload = kept[self._cursor] if self._cursor < len(kept) else self._cut()
            self._cursor += 1
            self._sent += len(payload)
            self._may_grow = False
            link.used = link.heard
        elif self._received == self._told and not self._answer_owed:
            return 0
        self._answer_owed = False
        self._told = self._received
        head = SEGMENT_HEAD.pack(
            _FRAME_HEAD + len(payload),
            2 * self.hops + 4 if self.hops < 125 else 255,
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
        if self._signals or ((self.outgoing.backlog or self._cursor < len(kept)) and self._may_send()):
            link.senders[self] = None
        return len(head) + len(payload)

    def _answer(self) -> None:
        self._answer_owed = True
        self._signal(DATA)

    def _may_send(self) -> bool:
        in_flight = self._sent - self._acked
        if in_flight >= self._window:
            return False
        if self._cursor < len(self._kept) or self.outgoing.small:
            return True
        return bool(self.outgoing.bulk) and self._bulk.admits(in_flight, self._now())

    def _cut(self) -> bytes:
        """The next segment. Small messages go first, but take turns with bulk that the window admits."""
        outgoing, now, in_flight = self.outgoing, self._now(), self._sent - self._acked
        if outgoing.small and not (
            outgoing.bulk and self._bulk_is_next and self._bulk.admits(in_flight, now)
        ):
            segment, flow = outgoing.cut_small()
            self._bulk_is_next = bool(outgoing.bulk)
        else:
            segment, flow = self._cut_piece(in_flight, now)
            self._bulk_is_next = False
        if not self._kept:
            self._asked_at = now
        self._kept.append(segment)
        self.traffic += len(segment)
        if flow.congested and flow.backlog <= self._congested_bytes() // 2:
            flow.congested = False
            self._owner.relieved(self)
        if not self.watched:
            self._owner.watch(self)
        return segment

    def _cut_piece(self, in_flight: int, now: float) -> tuple[bytes, Flow]:
        most, timed = self._bulk.next_piece(in_flight, self.outgoing.backlog, now)
        segment, flow = self.outgoing.cut_piece(most, TIMED_PIECE if timed else PIECE)
        if timed:
            self._bulk.time(self._sent + len(segment), in_flight + len(segment), now)
        return segment, flow

    def _answered(self, now: float) -> None:
        latest, faded = now - self._asked_at, 0.75 * self.round_trip
        self.round_trip = latest if latest > faded else faded
        self._asked_at = now if self._kept else math.inf

    def _acknowledge(self, acked: int, now: float) -> None:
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
        self._answered(now)
        if self._bulk.timed:
            self._bulk.acknowledged(acked, now)
        if (kept or self.outgoing.backlog) and self.link is not None and self._may_send():
            self.link.queue(self)

    def _go_back(self) -> None:
        self._round = (self._round + 1) & 0xFFFF
        self._cursor, self._sent = 0, self._acked
        self._bulk.forget()
        self._window = max(self._window // 2, _SMALLEST_WINDOW)
        self._signal(DATA)

    # Receiving

    def receive(self, head: tuple[Any, ...], payload: bytes, now: float) -> None:
        """Raises `PeerdError` if the stream must be reset."""
        _, _, _, _, flag, theirs, mine, offset, acked, round_ = head
        current = self.up and theirs == self._theirs and mine == self._mine and flag != OPEN
        if (not current and not self._pair(flag, theirs, mine)) or self.broken:
            return
        if acked > self._acked:
            self._acknowledge(acked, now)
        expected = self._received + self.incoming.queued
        if flag == GAP:
            if round_ == self._round:
                self._go_back()
        elif offset > expected:
            if round_ != self._gap_round or flag == PROBE:
                self._gap_round = round_
                self._signal(GAP)
        elif payload and offset == expected:
            if now != self.heard:
                self.heard, self._delivered = now, 0
            if self.incoming.rest is None:
                self._take(payload)
            else:
                self.incoming.queue(payload)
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
            self._answered(self._now())
            self._signals.pop(OPEN, None)
            self._signals.pop(RESET, None)
            self._retry_at, self._patience = None, STREAM_RETRY_SECONDS
            self._owner.went_up(self)
        return mine == self._mine

    def _take(self, data: bytes) -> None:
        size = len(data)
        self._received += size
        self.traffic += size
        self._deliver(self.incoming.feed(data))

    def resume(self) -> None:
        """Raises as `receive` does."""
        incoming = self.incoming
        if incoming.reading:
            return
        rest, incoming.rest, self._delivered = incoming.rest, None, 0
        if rest is not None and not self.broken:
            self._deliver(rest)
        self._take_queued(incoming)

    def _take_queued(self, incoming: Incoming) -> None:
        while incoming is self.incoming and incoming.queued and incoming.rest is None and not self.broken:
            self._take(incoming.unqueue())

    def _deliver(self, messages: Iterator[tuple[bytes, bytes]]) -> None:
        incoming = self.incoming
        for service, body in messages:
            self._owner.deliver(self, service, body)
            if incoming is not self.incoming:
                return  # The period has ended.
            self._delivered += _LEAST_COUNTED + len(body) if len(body) < _MOST_COUNTED else _MOST_COUNTED
            if self._delivered >= limits.STREAM_TURN_BYTES or incoming.reading:
                incoming.rest = messages
                self._owner.paused(self)
                break
        if incoming.timed or self._received - self._told >= STREAM_ACK_BYTES:
            incoming.timed = False
            self._signal(DATA)
        if not self.watched:
            self._owner.watch(self)
