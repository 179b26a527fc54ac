"""Copies of segments, sent round a link that has gone quiet long before it counts as dead.

A link that has carried segments is pinged, and the echo shows that they arrived. While an echo is overdue,
all that it would have confirmed goes to the same neighbour by other ways too. Streams drop what comes twice,
and routes do not change. So a link that was only slow costs a few copies, and no stream is disturbed.

A copy names its whole way and is never copied again, so it cannot loop. Bulk is not copied at all.
"""

from __future__ import annotations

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
# A link with more unconfirmed bytes carries bulk, which copies would only slow down.
DETOUR_BYTES = 32 * limits.KIB
# The ways round that are used at once, since a link near a broken one is often broken too; and their length.
DETOUR_WAYS = 2
DETOUR_HOPS = 8


class _Watch:
    """What one link has not yet confirmed. It is also the `Sender` of that link's echoes."""

    def __init__(self, link: Link, detours: Detours) -> None:
        self.link = link
        self.unconfirmed = 0  # bytes
        self.kept = bytearray()  # the last of those bytes; they can be copied only if it has them all
        self.pinged = 0  # those of them that the awaited echo will confirm
        self.pinged_at = 0.0
        self.slowest = 0.0
        self.ways: list[list[Life]] | None = None  # chosen when the echo is overdue
        self._detours = detours

    def wrote(self, data: bytes) -> None:
        if not self.unconfirmed:
            self._detours.attend(self)
        self.unconfirmed += len(data)
        if self.unconfirmed > DETOUR_BYTES:
            self.kept.clear()
        else:
            self.kept += data
            if self.ways:
                self._detours.copy(self, data)

    def ping(self, now: float) -> None:
        self.pinged, self.pinged_at = self.unconfirmed, now
        self.link.write(frames.frame(frames.PING))

    def overdue(self, now: float) -> bool:
        silence = now - max(self.pinged_at, self.link.heard)
        return silence > max(DETOUR_PATIENCE_SECONDS, 2 * self.slowest)

    def echoed(self) -> None:
        if not self.pinged:
            raise BadRequest("an echo answers no ping")
        self.slowest = max(self.link.heard - self.pinged_at, 0.75 * self.slowest)
        self.unconfirmed -= self.pinged
        del self.kept[: max(0, len(self.kept) - self.unconfirmed)]
        self.pinged, self.ways = 0, None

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
        self._alarm = Alarm(clock, self._tick)

    def cancel(self) -> None:
        self._alarm.cancel()

    def follow(self) -> None:
        """Watches each link that may come to have a way round it. Call it when the routes change."""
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
            elif watch.ways is None and len(watch.kept) == watch.unconfirmed and watch.overdue(now):
                watch.ways = self._ways_round(watch.link.life)
                self.copy(watch, bytes(watch.kept))
        if self._unconfirmed:
            self._alarm.at(now + DETOUR_TICK_SECONDS)

    def _ways_round(self, target: Life) -> list[list[Life]]:
        """Short ways with no relay in common, which begin with no link that is quiet itself."""
        quiet = [watch.link.life for watch in self._unconfirmed if watch.ways is not None]
        ways: list[list[Life]] = []
        while len(ways) < DETOUR_WAYS:
            way = self._way_round(target, [*quiet, target], [life for way in ways for life in way[:-1]])
            if way is None:
                break
            ways.append(way)
        return ways

    def _way_round(self, target: Life, not_first: list[Life], taken: list[Life]) -> list[Life] | None:
        routing = self._routing
        seen = {routing.life, *taken}
        queue: list[list[Life]] = [[]]
        for way in queue:
            for life in routing.neighbours(way[-1] if way else routing.life):
                if life in seen or (not way and life in not_first) or routing.protocol(life) < 2:
                    continue
                if life == target:
                    return [*way, life]
                seen.add(life)
                if len(way) + 1 < DETOUR_HOPS:
                    queue.append([*way, life])
        return None

    def copy(self, watch: _Watch, data: bytes) -> None:
        if segments := b"".join(data[start:end] for start, end in _segments(data)):
            for way in watch.ways or ():
                self._pass_on(way[0], b"".join(way[1:]), segments)

    def _pass_on(self, neighbour: Life, rest: bytes, segments: bytes) -> None:
        if neighbour in self._links and self._routing.protocol(neighbour) >= 2:
            body = bytes([len(rest) // LIFE_BYTES]) + rest + segments
            self._links[neighbour].relay(rest[-LIFE_BYTES:], bytearray(frames.frame(frames.DETOUR, body)))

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
        if not body or body[0] >= DETOUR_HOPS or len(body) <= 1 + body[0] * LIFE_BYTES:
            raise BadRequest(f"a detour has a way of under {DETOUR_HOPS} hosts, and then segments")
        way, segments = body[1 : 1 + body[0] * LIFE_BYTES], body[1 + body[0] * LIFE_BYTES :]
        # Each relay checks them, or the last link would be closed for the first one's fault.
        places = list(_segments(segments))
        for start, end in places:
            frames.read_segment_head(segments, start, end)
        if way:
            self._pass_on(way[:LIFE_BYTES], way[LIFE_BYTES:], segments)
        else:
            for start, end in places:
                self._on_segment(link, segments, start, end)
