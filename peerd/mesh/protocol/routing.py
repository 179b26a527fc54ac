"""Link-state routing between lives: every host floods a record, and finds shortest paths by itself.

A link counts only while both ends list it. So the record of a life that is over needs no dates and no
refreshing: its neighbours stop listing it, it becomes unreachable, and a little later it is forgotten.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

from peerd import limits
from peerd.errors import BadRequest
from peerd.mesh.protocol import frames
from peerd.mesh.protocol.alarm import Alarm
from peerd.mesh.protocol.frames import RECORD_HEAD, Life, Record
from peerd.mesh.protocol.link import Link
from peerd.ports import Clock, HostId

# The time between two route computations grows with the mesh, up to this.
ROUTE_BATCH_SECONDS = 0.2
ROUTE_BATCH_HOSTS = 250


class Routing:
    def __init__(
        self,
        life: Life,
        clock: Clock,
        links: Mapping[Life, Link],
        describe: Callable[[int], bytes],
        on_routes: Callable[[], None],
    ) -> None:
        self.life = life
        self.records: dict[Life, Record] = {}
        # For each other reachable life: the neighbour to send through, and the hops.
        self.routes: dict[Life, tuple[Life, int]] = {}
        # One reachable life for each host, this one included.
        self.lives: dict[HostId, Life] = {}
        # The hosts with more than one reachable life, and since when; and those that proved to be clones.
        self.doubled: dict[HostId, float] = {}
        self.clones: dict[HostId, None] = {}
        self.overflowed = False
        self.serial = 0
        self._clock = clock
        self._links = links
        self._describe = describe
        self._on_routes = on_routes
        self._lost: dict[Life, float] = {}
        self._outdated = True
        self._update = Alarm(clock, self._recompute)
        self._flood = Alarm(clock, self._send_records)

    def cancel(self) -> None:
        self._update.cancel()
        self._flood.cancel()

    def _pace(self) -> float:
        return ROUTE_BATCH_SECONDS * min(1.0, len(self.records) / ROUTE_BATCH_HOSTS)

    def announce(self) -> None:
        """This host's links or description changed."""
        self._outdated = True
        self._update.paced(self._pace())

    def introduce(self, link: Link) -> None:
        link.records.update((life, record) for life, record in self.records.items() if life not in self._lost)
        self.announce()

    def receive(self, link: Link, data: bytes, start: int, end: int) -> None:
        if end - start < RECORD_HEAD.size:
            raise BadRequest("a record is too short")
        _, life, serial = RECORD_HEAD.unpack_from(data, start)
        known = self.records.get(life)
        if self._lost.pop(life, None) is not None:
            # It will not be sent again, and the record that connects it may be just behind.
            self._lost[life] = self._clock.now()
        if known is not None and serial <= known.serial:
            if serial == known.serial:
                link.records.pop(life, None)
            return
        record = frames.read_record(data[start:end])
        if life == self.life or (known is None and not self._make_room()):
            return
        self.records[life] = record
        self._spread(record)
        link.records.pop(life, None)
        self._update.paced(self._pace())

    def _spread(self, record: Record) -> None:
        # A record's own neighbours have it at first hand. If such a link fails, a newer record follows.
        served = () if record.life == self.life else record.neighbours
        for life, link in self._links.items():
            if life not in served and life != record.life:
                link.records[record.life] = record
        self._flood.paced(self._pace() / 12)

    def _send_records(self) -> None:
        for link in self._links.values():
            if link.records:
                link.flush()

    def _make_room(self) -> bool:
        if len(self.records) >= limits.MESH_RECORDS and self._lost:
            self._forget(next(iter(self._lost)))
        self.overflowed = len(self.records) >= limits.MESH_RECORDS
        return not self.overflowed

    def _forget(self, life: Life) -> None:
        del self._lost[life], self.records[life]
        for link in self._links.values():
            link.records.pop(life, None)

    def tick(self, now: float) -> None:
        while self._lost and now - next(iter(self._lost.values())) > limits.RECORD_KEEP_SECONDS:
            self._forget(next(iter(self._lost)))
            self.overflowed = False
        if len(self.doubled) != len(self.clones):
            self._update.paced(self._pace())

    def _recompute(self) -> None:
        if self._outdated:
            self._outdated = False
            self.serial += 1
            self.records[self.life] = frames.read_record(self._describe(self.serial))
            self._spread(self.records[self.life])
        self.routes = self._shortest_paths()
        now = self._clock.now()
        self._note_lost(now)
        self._note_doubles(now)
        self._on_routes()

    def _shortest_paths(self) -> dict[Life, tuple[Life, int]]:
        records = self.records
        routes = {life: (life, 1) for life in self._links if life in records and not records[life].gone}
        queue = list(routes)
        routes[self.life] = (self.life, 0)
        for life in queue:
            first, hops = routes[life]
            for other in records[life].neighbours:
                if other not in routes and other in records and life in records[other].neighbours:
                    routes[other] = (first, hops + 1)
                    queue.append(other)
        del routes[self.life]
        return routes

    def _note_lost(self, now: float) -> None:
        for life in [life for life in self._lost if life in self.routes]:
            del self._lost[life]
            # A neighbour may have forgotten it meanwhile, or never been told.
            self._spread(self.records[life])
        if len(self.records) > len(self.routes) + len(self._lost) + 1:
            for life in self.records:
                if life not in self.routes and life != self.life:
                    self._lost.setdefault(life, now)

    def _note_doubles(self, now: float) -> None:
        everyone = [self.life, *self.routes]
        self.lives = {self.records[life].host: life for life in everyone}
        hosts: list[HostId] = []
        if len(self.lives) < len(everyone):
            hosts = [frames.host_of(life) for life in everyone if self.lives[frames.host_of(life)] != life]
        self.doubled = {host: self.doubled.get(host, now) for host in hosts}
        self.clones = {
            host: None for host, since in self.doubled.items() if now - since > limits.CLONE_PROOF_SECONDS
        }

    def neighbours(self, life: Life) -> Iterator[Life]:
        """The lives that list `life` and are listed by it."""
        for other in self._links if life == self.life else self.records[life].neighbours:
            record = self.records.get(other)
            if record is not None and life in (self._links if other == self.life else record.neighbours):
                yield other
