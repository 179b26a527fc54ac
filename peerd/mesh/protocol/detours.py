"""Copies of segments, sent round a link that has gone quiet long before it counts as dead.

A link that has carried segments is pinged, and the echo shows that they arrived. While an echo is overdue,
all that it would have confirmed goes to the same neighbour by other ways too, and it takes the first of each
copy to arrive. Routes do not change, and streams drop what comes twice. So a link that was only slow costs a
few copies, and no stream is disturbed.

A copy names its whole way and is never copied again, so it cannot loop. Bulk is not copied at all.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Mapping

from peerd import limits
from peerd.errors import BadRequest
from peerd.mesh.protocol import frames
from peerd.mesh.protocol.alarm import Alarm
from peerd.mesh.protocol.frames import HEAD, LIFE_BYTES, Life
from peerd.mesh.protocol.link import Link
from peerd.mesh.protocol.routing import Routing
from peerd.ports import Clock

# How often links with unconfirmed segments are looked at, and so pinged at most.
DETOUR_TICK_SECONDS = 0.1
# An echo is overdue after this much silence, or after twice the time of the link's slowest recent echo.
DETOUR_PATIENCE_SECONDS = 0.15
# A link near a broken one is often broken too. So two ways round are used at first, and one more after each
# further wait, up to the most.
DETOUR_FIRST_WAYS = 2
DETOUR_MOST_WAYS = 4
DETOUR_FURTHER_SECONDS = 0.35
DETOUR_HOPS = 8

# After the way: the life that made the copy, and its count of copies. Then the segments.
_COPY_HEAD = struct.Struct(">16sQ")


class _Watch:
    """What one link has not yet confirmed. It is also the `Sender` of that link's echoes."""

    def __init__(self, link: Link, detours: Detours) -> None:
        self.link = link
        self.unconfirmed = 0  # bytes
        self.kept = bytearray()  # the last of those bytes; they can be copied only if it has them all
        self.pinged = 0  # those of them that the awaited echo will confirm
        self.pinged_at = 0.0
        self.slowest = 0.0
        self.tries = 0  # how many ways round were sought since the echo became overdue
        self.ways: list[list[Life]] = []
        self.copies: list[bytes] = []  # what every way is sent
        self._detours = detours

    def wrote(self, data: bytes) -> None:
        if not self.unconfirmed:
            self._detours.attend(self)
        self.unconfirmed += len(data)
        most = limits.DETOUR_SLOW_LINK_BYTES if self.slowest > DETOUR_TICK_SECONDS else limits.DETOUR_BYTES
        if self.unconfirmed > most:
            self.kept.clear()
        else:
            self.kept += data
            if self.tries:
                self._detours.copy(self, data)

    def ping(self, now: float) -> None:
        self.pinged, self.pinged_at = self.unconfirmed, now
        self.link.write(frames.frame(frames.PING))

    def ways_due(self, now: float) -> int:
        """How many ways round its silence calls for."""
        silence = now - max(self.pinged_at, self.link.heard)
        overdue = silence - max(DETOUR_PATIENCE_SECONDS, 2 * self.slowest)
        if overdue <= 0 or len(self.kept) != self.unconfirmed:
            return 0
        return min(DETOUR_FIRST_WAYS + int(overdue / DETOUR_FURTHER_SECONDS), DETOUR_MOST_WAYS)

    def echoed(self) -> None:
        if not self.pinged:
            raise BadRequest("an echo answers no ping")
        self.slowest = max(self.link.heard - self.pinged_at, 0.75 * self.slowest)
        self.unconfirmed -= self.pinged
        del self.kept[: max(0, len(self.kept) - self.unconfirmed)]
        self.pinged, self.tries, self.ways, self.copies = 0, 0, [], []

    def fill(self, out: list[bytes | bytearray]) -> int:
        out.append(frames.frame(frames.ECHO))
        return HEAD.size


def _segments(data: bytes) -> Iterator[tuple[int, int]]:
    """Where each segment is among some frames."""
    start = 0
    while start + HEAD.size <= len(data):
        (head,) = HEAD.unpack_from(data, start)
        end = start + HEAD.size + (head & 0xFFFFFF)
        if end > len(data):
            break
        if head >> 24 == frames.SEGMENT:
            yield start, end
        start = end
    if start != len(data):
        raise BadRequest("a detour ends inside a segment")


class Detours:
    def __init__(
        self,
        clock: Clock,
        routing: Routing,
        links: Mapping[Life, Link],
        on_segment: Callable[[Link, bytes, int, int], None],
    ) -> None:
        self._clock = clock
        self._routing = routing
        self._links = links
        self._on_segment = on_segment
        self._watches: dict[Link, _Watch] = {}
        self._unconfirmed: dict[_Watch, None] = {}
        self._copies = 0
        self._taken: dict[Life, int] = {}  # the last copy from each source, the latest source last
        self._alarm = Alarm(clock, self._tick)

    def cancel(self) -> None:
        self._alarm.cancel()

    def follow(self) -> None:
        """Watches each link that may come to have a way round it. Call it when the routes change."""
        if frames.is_guest(self._routing.life):
            return  # No neighbour takes a guest's word for where a copy came from.
        for life, link in self._links.items():
            if link.on_segments is None and len(self._links) > 1 and self._routing.protocol(life) >= 2:
                watch = self._watch(link)
                link.on_segments = watch.wrote
                # What was written before is unknown, so nothing is copied until the first echo.
                watch.unconfirmed = 1
                self.attend(watch)

    def unlinked(self, link: Link) -> None:
        if link in self._watches:
            self._unconfirmed.pop(self._watches.pop(link), None)

    def _watch(self, link: Link) -> _Watch:
        return self._watches.get(link) or self._watches.setdefault(link, _Watch(link, self))

    def attend(self, watch: _Watch) -> None:
        self._unconfirmed[watch] = None
        self._alarm.at(self._clock.now() + DETOUR_TICK_SECONDS)

    def _tick(self) -> None:
        now = self._clock.now()
        for watch in list(self._unconfirmed):
            if not watch.unconfirmed:
                del self._unconfirmed[watch]
            elif not watch.pinged:
                watch.ping(now)
            else:
                while watch.tries < watch.ways_due(now):
                    self._add_way(watch)
        if self._unconfirmed:
            self._alarm.at(now + DETOUR_TICK_SECONDS)

    def _add_way(self, watch: _Watch) -> None:
        if not watch.tries:
            self.copy(watch, bytes(watch.kept))
        watch.tries += 1
        if way := self._way_round(watch):
            watch.ways.append(way)
            for copy in watch.copies:
                self._pass_on(b"".join(way), copy)

    def _way_round(self, watch: _Watch) -> list[Life] | None:
        """A shortest way that shares no relay with the others, and begins with the link heard last."""
        routing, target = self._routing, watch.link.life
        quiet = {other.link for other in self._unconfirmed if other.tries}
        links = sorted((link for link in self._links.values() if link not in quiet), key=lambda it: -it.heard)
        seen = {routing.life, *(life for way in watch.ways for life in way[:-1])}
        queue: list[list[Life]] = [[]]
        for way in queue:
            for life in routing.onward(way[-1]) if way else (link.life for link in links):
                if life == target:
                    return [*way, life]
                if life not in seen and len(way) + 1 < DETOUR_HOPS and routing.protocol(life) >= 2:
                    seen.add(life)
                    queue.append([*way, life])
        return None

    def copy(self, watch: _Watch, data: bytes) -> None:
        if segments := b"".join(data[start:end] for start, end in _segments(data)):
            self._copies += 1
            watch.copies.append(_COPY_HEAD.pack(self._routing.life, self._copies) + segments)
            for way in watch.ways:
                self._pass_on(b"".join(way), watch.copies[-1])

    def _pass_on(self, way: bytes, copy: bytes) -> None:
        neighbour, rest = way[:LIFE_BYTES], way[LIFE_BYTES:]
        if neighbour in self._links and self._routing.protocol(neighbour) >= 2:
            frame = frames.frame(frames.DETOUR, bytes([len(rest) // LIFE_BYTES]) + rest + copy)
            self._links[neighbour].relay(copy[:LIFE_BYTES], bytearray(frame))

    def receive(self, link: Link, kind: int, body: bytes) -> None:
        if kind == frames.DETOUR:
            self._detour(link, body)
        elif body:
            raise BadRequest("a ping or an echo has no body")
        elif kind == frames.PING:
            link.queue_first(self._watch(link))
        else:
            self._watch(link).echoed()

    def _detour(self, link: Link, body: bytes) -> None:
        hosts = body[0] if body else 0
        way, copy = body[1 : 1 + hosts * LIFE_BYTES], body[1 + hosts * LIFE_BYTES :]
        segments = copy[_COPY_HEAD.size :]
        if hosts >= DETOUR_HOPS or not segments:
            raise BadRequest(f"a detour has a way of under {DETOUR_HOPS} hosts, and then a copy of segments")
        # Each relay checks them, or the last link would be closed for the first one's fault.
        places = list(_segments(segments))
        for start, end in places:
            frames.read_segment_head(segments, start, end)
        if way:
            self._pass_on(way, copy)
        elif self._is_new(*_COPY_HEAD.unpack_from(copy)):
            for start, end in places:
                self._on_segment(link, segments, start, end)

    def _is_new(self, source: Life, number: int) -> bool:
        """Copies that were all passed on would multiply at each further quiet link."""
        taken = self._taken.pop(source, 0)
        self._taken[source] = max(taken, number)
        if len(self._taken) > limits.DETOUR_SOURCE_HOSTS:
            del self._taken[next(iter(self._taken))]
        return number > taken
