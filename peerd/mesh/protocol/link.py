"""One link: frames cut from a tunnel's bytes, and everything that waits to be written to it.

Nothing is written while the tunnel is congested, so the tunnel holds little. Then records go first, and
streams and relayed traffic take turns, a segment each.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import Protocol

from peerd import limits
from peerd.budget import Account
from peerd.errors import BadRequest, PeerdError
from peerd.mesh.protocol import frames
from peerd.mesh.protocol.frames import HEAD, Life
from peerd.mesh.protocol.tunnel import Tunnel
from peerd.ports import Clock, entry_point


class Sender(Protocol):
    def fill(self, out: list[bytes | bytearray]) -> int:
        """Adds its next frame, if any, and returns the size. With more to send it queues itself again."""


class LinkOwner(Protocol):
    def frame(self, link: Link, kind: int, data: bytes, start: int, end: int) -> None:
        """Handles the frame `data[start:end]`, or raises `PeerdError`."""

    def malformed(self, link: Link, error: PeerdError) -> None: ...

    def ended(self, link: Link) -> None: ...


class Writes:
    """Gathers what one turn sends into one write for each link, and counts the bytes of all links."""

    def __init__(self, clock: Clock, memory: Account) -> None:
        self.clock = clock
        self.memory = memory  # relayed segments are charged to it
        self._links: dict[Link, None] = {}
        self._planned = self._has_hurried = False
        self.reading = False  # input is being handled, and a flush follows it
        self.bytes_in = self.bytes_out = self.relayed = self.dropped = 0

    def wake(self, link: Link) -> None:
        self._links[link] = None
        if not self._planned and not self.reading:
            self._planned = True
            self.clock.call_soon(self._later)

    def hurry(self) -> None:
        """Only once in a turn, so that a burst is still gathered."""
        if self._planned and not self._has_hurried:
            self._has_hurried = True
            self.flush()

    def _later(self) -> None:
        self._planned = self._has_hurried = False
        self.flush()

    def flush(self) -> None:
        while self._links:
            links, self._links = self._links, {}
            for link in links:
                link.flush()


class Link:
    """The `TunnelReader` of one tunnel."""

    def __init__(self, tunnel: Tunnel, clock: Clock, writes: Writes, owner: LinkOwner) -> None:
        self.tunnel = tunnel
        self.peer = tunnel.peer
        self.address = tunnel.address
        self.life: Life = b""  # known from the hello on
        self.purpose: str | None = None
        self.replaces = False  # the other end held no other tunnel to this host
        self.serial = 0  # above zero once both ends have accepted the link
        self.open = True
        self.protocol: int | None = (
            None  # the newest that both ends speak, once the record of the other is known
        )
        self.timeout = limits.LINK_SILENCE_SECONDS  # how long it may be silent
        self.began = self.heard = clock.now()
        self.used = self.wanted = -math.inf  # when it last carried messages, and was last asked for
        self.bytes_in = self.bytes_out = 0
        self.first: dict[Sender, None] = {}  # those whose frames go ahead of any segment
        self.on_segments: Callable[[bytes], None] | None = None  # told of the segments that are written
        self.senders: dict[Sender, None] = {}
        self.relay_bytes = 0
        self.pairs: dict[bytes, _Pair] = {}
        self.clock = clock
        self._writes = writes
        self._owner = owner
        self._partial = bytearray()
        self._awaited = 0

    def received(self, data: bytes) -> None:
        if not self.open:
            return
        writes, size = self._writes, len(data)
        self.heard = self.clock.now()
        self.bytes_in += size
        writes.bytes_in += size
        if self._partial:
            if len(self._partial) + size < self._awaited:
                self._partial += data
                return
            data = b"".join((self._partial, data))
            self._partial.clear()
        writes.reading = True
        # `entry_point` written out, since every message comes this way.
        try:
            try:
                self._split(data)
            except PeerdError as error:
                self._owner.malformed(self, error)
            writes.reading = False
            writes.flush()
        except Exception:
            self.clock.abort()

    def _split(self, data: bytes) -> None:
        start, size = 0, len(data)
        while start < size and self.open:
            end = start + 4
            if end <= size:
                (head,) = HEAD.unpack_from(data, start)
                if (length := head & 0xFFFFFF) > limits.LINK_FRAME_BYTES:
                    raise BadRequest(f"a frame holds at most {limits.LINK_FRAME_BYTES} bytes")
                end += length
            if end > size:
                self._partial += memoryview(data)[start:]
                self._awaited = end - start
                return
            self._owner.frame(self, head >> 24, data, start, end)
            start = end

    @entry_point
    def drained(self) -> None:
        self.flush()

    def flush(self) -> None:
        senders, first = self.senders, self.first
        while (senders or first) and not self.tunnel.congested:
            out: list[bytes | bytearray] = []
            size = 0
            while first and size < limits.LINK_WRITE_BYTES:
                size += first.popitem()[0].fill(out)
            ahead = size
            while senders and size < limits.LINK_WRITE_BYTES:
                sender = next(iter(senders))
                del senders[sender]
                size += sender.fill(out)
            if out:
                data = b"".join(out)
                self.write(data)
                if size > ahead and self.on_segments is not None:
                    self.on_segments(data[ahead:])

    @entry_point
    def closed(self) -> None:
        self._owner.ended(self)

    def write(self, data: bytes) -> None:
        self.bytes_out += len(data)
        self._writes.bytes_out += len(data)
        self.tunnel.write(data)

    def poll(self) -> None:
        # Bytes that wait in the tunnel will show life as well as a poll would.
        if not self.tunnel.congested:
            self.write(frames.POLL_FRAME)

    def queue(self, sender: Sender) -> None:
        if self.open:
            self.senders[sender] = None
            self._writes.wake(self)

    def queue_first(self, sender: Sender) -> None:
        self.first[sender] = None
        self._writes.wake(self)

    def relay(self, ends: bytes, segment: bytearray) -> None:
        """Queues a segment between two other hosts. A quiet pair gets in even if busy ones fill it."""
        pair = self.pairs.get(ends)
        memory = self._writes.memory
        if pair is None:
            is_full = self.relay_bytes > 2 * limits.RELAY_QUEUE_BYTES
        else:
            is_full = self.relay_bytes > limits.RELAY_QUEUE_BYTES or not memory.fits(len(segment))
        if is_full:
            self._writes.dropped += 1
            return
        if pair is None:
            pair = self.pairs[ends] = _Pair(self, ends)
            self.queue(pair)
        pair.segments.append(segment)
        self.relay_bytes += len(segment)
        memory.charge(len(segment))
        if len(segment) > frames.SEGMENT_HEAD.size:
            self.used = self.heard
        self._writes.relayed += 1

    def unqueued(self, relayed: int) -> None:
        self.relay_bytes -= relayed
        self._writes.memory.release(relayed)

    def retire(self) -> None:
        """Stops reading and writing. The tunnel is left to its owner."""
        self.open = False
        self.first.clear()
        self.senders.clear()
        self.pairs.clear()
        self.unqueued(self.relay_bytes)


class _Pair:
    """The relayed segments from one host to another that wait for a link."""

    __slots__ = ("_ends", "_link", "segments")

    def __init__(self, link: Link, ends: bytes) -> None:
        self._link = link
        self._ends = ends
        self.segments: deque[bytearray] = deque()

    def fill(self, out: list[bytes | bytearray]) -> int:
        link, segment = self._link, self.segments.popleft()
        out.append(segment)
        link.unqueued(len(segment))
        if self.segments:
            link.senders[self] = None
        else:
            del link.pairs[self._ends]
        return len(segment)
