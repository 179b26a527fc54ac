"""The records that this host holds, and how they reach every other host.

A host sends its own record on all its links. Other records it passes on whole to each neighbour of protocol
1, and as deltas to those of protocol 2 that have subscribed. A subscription lists the versions that the
subscriber holds, so it is sent what it missed and no more.

In a large mesh a host does not subscribe over a link that is the lowest in rank of a triangle. The other two
links bring it the same records, or else links of still higher rank do. That leaves about four of them.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping

from peerd import limits
from peerd.errors import BadRequest
from peerd.mesh.protocol import frames, records
from peerd.mesh.protocol.alarm import Alarm
from peerd.mesh.protocol.frames import RECORD_HEAD, Life, Record
from peerd.mesh.protocol.link import Link
from peerd.ports import Clock

# A mesh of up to this many hosts floods over every link, which costs little and waits for no dead one.
FLOOD_EVERYWHERE_HOSTS = 16
# The links of highest rank that a host subscribes over in any case, so that one may fail unnoticed.
FLOOD_LEAST_LINKS = 2
# Records are gathered between two floods, for longer as the mesh nears this size and this rate of change.
FLOOD_BATCH_HOSTS = 250
FLOOD_BATCH_RECORDS = 80
FLOOD_BATCH_SHORTEST_SECONDS = 1 / 60
FLOOD_BATCH_LONGEST_SECONDS = 0.1


def _rank(a: Life, b: Life) -> int:
    """A random order of links that all hosts compute alike.

    The product mixes the bits. By exclusive or alone, half of all links would be the lowest of no triangle.
    """
    return (int.from_bytes(a[8:]) ^ int.from_bytes(b[8:])) * 0x9E3779B97F4A7C15 % 2**64


class _Feed:
    """The `Sender` of all that one link has to say about records."""

    def __init__(self, link: Link, flooding: Flooding) -> None:
        self.link = link
        self.protocol = 0  # until the neighbour's record tells
        self.subscribed = False  # the neighbour gets every record
        self.favoured = False  # it gets new records even unasked, so that no one link is their only way out
        self.subscribing = self._told_subscribing = False  # this host asks for every record
        self.owed: dict[Life, int] = {}  # records to send, and the serial that the neighbour has
        self.wanted: dict[int, int] = {}  # by key, records to ask for, and the serial that this host has
        self._flooding = flooding

    def owe(self, life: Life, serial: int) -> None:
        self.owed.setdefault(life, serial)
        self.link.first[self] = None

    def fill(self, out: list[bytes | bytearray]) -> int:
        flooding, owed = self._flooding, self.owed
        pieces, deltas, offers, size = [], [], {}, 0
        while owed and size < limits.FLOOD_FRAME_BYTES:
            record = flooding.records[next(iter(owed))]
            held, history = owed.pop(record.life), flooding.deltas.get(record.life, ())
            behind = record.serial - held
            if not flooding.passes_on(record.life, self.protocol):
                continue
            if self.protocol < 2 or not held or behind > len(history):
                pieces.append(record.frame)
                size += len(record.frame)
            elif behind > 0:
                deltas.append(b"".join(history[-behind:]))
                size += len(deltas[-1])
            else:
                offers[records.key_of(record.life)] = record.serial
        if deltas:
            pieces.append(frames.frame(frames.DELTAS, b"".join(deltas)))
        if offers:
            pieces.append(records.write_versions(frames.HAVE, offers))
        if self.wanted:
            pieces.append(records.write_versions(frames.WANT, self.wanted))
            self.wanted = {}
        if self.subscribing and not self._told_subscribing:
            pieces.append(records.write_versions(frames.SUBSCRIBE, flooding.versions()))
        elif self._told_subscribing and not self.subscribing:
            pieces.append(frames.frame(frames.UNSUBSCRIBE))
        self._told_subscribing = self.subscribing
        if owed:
            self.link.first[self] = None
        out += pieces
        return sum(map(len, pieces))


class Flooding:
    def __init__(
        self,
        life: Life,
        protocol: int,
        clock: Clock,
        links: Mapping[Life, Link],
        on_record: Callable[[], None],
    ) -> None:
        self.records: dict[Life, Record] = {}
        self.deltas: dict[Life, tuple[bytes, ...]] = {}  # those that led to each record, the latest last
        self.overflowed = False
        self._life = life
        self._is_guest = frames.is_guest(life)
        self._protocol = protocol
        self._clock = clock
        self._links = links
        self._on_record = on_record
        self._lives: dict[int, Life] = {}  # by key
        self._lost: dict[Life, float] = {}  # the unreachable ones, and since when
        self._feeds: dict[Link, _Feed] = {}
        self._churn = self._last_churn = 0  # new records since the last tick, and in the one before
        self._alarm = Alarm(clock, self._flush)

    def cancel(self) -> None:
        self._alarm.cancel()

    def tick(self, now: float) -> None:
        self._last_churn, self._churn = self._churn, 0
        if any(now - link.heard > limits.RECORD_KEEP_SECONDS / 2 for link in self._links.values()):
            # The record that connects them may wait on that link, and nobody would send them again.
            self._lost = dict.fromkeys(self._lost, now)
        while self._lost and now - next(iter(self._lost.values())) > limits.RECORD_KEEP_SECONDS:
            self._forget(next(iter(self._lost)))
            self.overflowed = False
        self._choose_subscriptions()

    # Links

    def linked(self, link: Link) -> None:
        feed = self._feeds[link] = _Feed(link, self)
        if self._life in self.records:
            feed.owe(self._life, 0)
        if self._protocol < 2:
            self._agree(feed, self._protocol)
        elif link.life in self.records:
            self._agree(feed, self.records[link.life].protocol)

    def unlinked(self, link: Link) -> None:
        self._feeds.pop(link, None)

    def _agree(self, feed: _Feed, protocol: int) -> None:
        feed.protocol = min(protocol, self._protocol)
        if feed.protocol < 2:
            self._serve(feed, {})

    def _serve(self, feed: _Feed, versions: Mapping[int, int]) -> None:
        feed.subscribed = True
        for life, record in self.records.items():
            held = versions.get(records.key_of(life), 0)
            if held < record.serial and life not in self._lost and life != self._life:
                feed.owe(life, held)
        self._flush_soon()

    def versions(self) -> dict[int, int]:
        """Leaves out the unreachable records, which may be forgotten before the answer comes."""
        return {key: self.records[life].serial for key, life in self._lives.items() if life not in self._lost}

    def _choose_subscriptions(self) -> None:
        small = len(self.records) - len(self._lost) <= FLOOD_EVERYWHERE_HOSTS
        # A link that has missed a poll stays as it is, but is not relied on.
        recently = self._clock.now() - limits.LINK_DOUBT_SECONDS
        ranks = {
            life: _rank(self._life, life)
            for life, link in self._links.items()
            if life in self.records and link.heard > recently and not frames.is_guest(life)
        }
        highest = sorted(ranks, key=ranks.__getitem__)[-FLOOD_LEAST_LINKS:]
        for link, feed in self._feeds.items():
            if feed.protocol >= 2 and link.life in ranks:
                feed.favoured = link.life in highest
                subscribing = small or feed.favoured or not self._outranked(link.life, ranks)
                if subscribing != feed.subscribing:
                    feed.subscribing = subscribing
                    link.first[feed] = None
                    self._flush_soon()

    def _outranked(self, life: Life, ranks: Mapping[Life, int]) -> bool:
        own = ranks[life]
        return any(
            ranks.get(other, -1) > own and _rank(life, other) > own and life in self.records[other].neighbours
            for other in self.records[life].neighbours
        )

    # Input

    def receive(self, link: Link, kind: int, data: bytes, start: int, end: int) -> None:
        feed = self._feeds[link]
        if kind == frames.RECORD:
            return self._whole(feed, data, start, end)
        body = data[start + 4 : end]
        feed.protocol = max(feed.protocol, 2)
        if kind == frames.DELTAS:
            for key, serial, delta in records.read_deltas(body):
                self._version(feed, key, serial, delta)
        elif kind == frames.HAVE:
            for key, serial in records.read_versions(body).items():
                self._version(feed, key, serial, None)
        elif kind == frames.WANT:
            self._send_wanted(feed, records.read_versions(body))
        elif kind == frames.SUBSCRIBE:
            self._serve(feed, records.read_versions(body))
        elif kind == frames.UNSUBSCRIBE and not body:
            feed.subscribed = False
        else:
            raise BadRequest(f"unexpected frame of kind {kind}")
        return None

    def _whole(self, feed: _Feed, data: bytes, start: int, end: int) -> None:
        if end - start < RECORD_HEAD.size:
            raise BadRequest("a record is too short")
        _, life, serial = RECORD_HEAD.unpack_from(data, start)
        known = self.records.get(life)
        if known is None or self._is_newer(feed, known, serial):
            record = frames.read_record(data[start:end])
            # A guest must not choose its life so that its deltas are taken for those of another.
            is_usurper = frames.is_guest(life) and self._lives.get(records.key_of(life), life) != life
            if life != self._life and not is_usurper and (known or self._make_room()):
                self._accept(feed, record, known and records.write_delta(known, record))

    def _version(self, feed: _Feed, key: int, serial: int, delta: bytes | None) -> None:
        known = self.records.get(self._lives.get(key, b""))
        if known is None:
            self._want(feed, key, 0)
        elif frames.is_guest(feed.link.life) and known.life != feed.link.life:
            return
        elif self._is_newer(feed, known, serial) and known.life != self._life:
            if delta is None or serial > known.serial + 1:
                self._want(feed, key, known.serial)
            elif record := records.apply_delta(known, delta):
                self._accept(feed, record, delta)
            else:
                self._want(feed, key, 0)

    def _is_newer(self, feed: _Feed, known: Record, serial: int) -> bool:
        """Also notes that the neighbour has that version."""
        if self._lost.pop(known.life, None) is not None:
            # It will not be sent again, and the record that connects it may be just behind.
            self._lost[known.life] = self._clock.now()
        if serial == known.serial:
            feed.owed.pop(known.life, None)
        return serial > known.serial

    def _want(self, feed: _Feed, key: int, held: int) -> None:
        if len(feed.wanted) < limits.MESH_RECORDS:
            feed.wanted[key] = min(held, feed.wanted.get(key, held))
            feed.link.first[feed] = None
            self._flush_soon()

    def _send_wanted(self, feed: _Feed, versions: Mapping[int, int]) -> None:
        for key, held in versions.items():
            record = self.records.get(self._lives.get(key, b""))
            if record is not None and held < record.serial:
                feed.owed.pop(record.life, None)
                feed.owe(record.life, held)
        self._flush_soon()

    def _accept(self, feed: _Feed, record: Record, delta: bytes | None) -> None:
        if frames.is_guest(record.life):
            self._bound_guest(record)
        self._keep(record, delta)
        feed.owed.pop(record.life, None)
        if record.life in self._links and not (own := self._feeds[self._links[record.life]]).protocol:
            self._agree(own, record.protocol)
        self._on_record()

    def _bound_guest(self, record: Record) -> None:
        """Every host keeps a guest's records, and it could begin a new life with each connection."""
        if len(record.frame) > limits.GUEST_RECORD_BYTES:
            raise BadRequest(f"a guest's record has at most {limits.GUEST_RECORD_BYTES} bytes")
        if record.life not in self.records:
            over = [life for life in self._lost if life[:8] == record.life[:8] and frames.is_guest(life)]
            for life in over[: -limits.GUEST_TUNNELS]:
                self._forget(life)

    # The table

    def publish(self, record: Record) -> None:
        """Floods this host's own new record."""
        known = self.records.get(self._life)
        self._keep(record, known and records.write_delta(known, record))

    def _keep(self, record: Record, delta: bytes | None) -> None:
        life, known = record.life, self.records.get(record.life)
        if known is None:
            self._lives[records.key_of(life)] = life
        self.records[life] = record
        self.deltas[life] = (*self.deltas[life], delta)[-limits.RECORD_DELTAS :] if delta else ()
        self._churn += 1
        self._spread(record, known.serial if known else 0)

    def follow(self, reachable: Container[Life]) -> None:
        """Takes note of new routes."""
        for life in [life for life in self._lost if life in reachable]:
            del self._lost[life]
            # A neighbour may have forgotten it meanwhile, or never been told.
            self._spread(self.records[life], self.records[life].serial)
        now = self._clock.now()
        for life in self.records:
            if life not in reachable and life != self._life:
                self._lost.setdefault(life, now)
        self._choose_subscriptions()

    def _make_room(self) -> bool:
        if len(self.records) >= limits.MESH_RECORDS and self._lost:
            self._forget(next(iter(self._lost)))
        self.overflowed = len(self.records) >= limits.MESH_RECORDS
        return not self.overflowed

    def _forget(self, life: Life) -> None:
        del self._lost[life], self.records[life], self.deltas[life]
        if self._lives.get(key := records.key_of(life)) == life:
            del self._lives[key]
        for feed in self._feeds.values():
            feed.owed.pop(life, None)

    # Output

    def passes_on(self, life: Life, protocol: int) -> bool:
        """A guest passes on nothing. A host of protocol 1 knows no roles, so it never hears of a guest."""
        if life == self._life:
            return True
        return not self._is_guest and (protocol >= 2 or not frames.is_guest(life))

    def _spread(self, record: Record, held: int) -> None:
        feeds: Iterable[_Feed] = self._feeds.values()
        if record.life != self._life:
            # A record's own neighbours have it at first hand, unless that link has stalled. A delta is cheap
            # enough to send anyway. Protocol 1 waits for the link, or for the newer record that ends it.
            feeds = [
                feed
                for link, feed in self._feeds.items()
                if (feed.subscribed or feed.favoured)
                and link.life != record.life
                and (feed.protocol >= 2 or link.life not in record.neighbours)
            ]
        for feed in feeds:
            feed.owe(record.life, held)
        self._flush_soon()

    def _flush_soon(self) -> None:
        busy = min(1.0, self._last_churn / FLOOD_BATCH_RECORDS) if self._protocol >= 2 else 0.0
        seconds = max(FLOOD_BATCH_SHORTEST_SECONDS, FLOOD_BATCH_LONGEST_SECONDS * busy)
        self._alarm.paced(seconds * min(1.0, len(self.records) / FLOOD_BATCH_HOSTS))

    def _flush(self) -> None:
        for link in self._links.values():
            if link.first:
                link.flush()
