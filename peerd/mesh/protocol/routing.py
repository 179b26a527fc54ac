"""Link-state routing between lives: every host floods a record, and finds shortest paths by itself.

A link counts only while both ends list it. So the record of a life that is over needs no dates and no
refreshing: its neighbours stop listing it, it becomes unreachable, and a little later it is forgotten.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

from peerd import limits
from peerd.mesh.protocol import frames
from peerd.mesh.protocol.alarm import Alarm
from peerd.mesh.protocol.flooding import Flooding
from peerd.mesh.protocol.frames import Life, Record
from peerd.mesh.protocol.link import Link
from peerd.ports import Clock, HostId

# The time between two route computations grows with the mesh, up to this.
ROUTE_BATCH_SECONDS = 0.2
ROUTE_BATCH_HOSTS = 250

# For each other reachable life: the neighbour to send through, and the hops.
Routes = dict[Life, tuple[Life, int]]


class Routing:
    def __init__(
        self,
        life: Life,
        protocol: int,
        clock: Clock,
        links: Mapping[Life, Link],
        describe: Callable[[int], bytes],
        on_routes: Callable[[], None],
    ) -> None:
        self.life = life
        self.flooding = Flooding(life, protocol, clock, links, self._recompute_soon)
        self.records = self.flooding.records
        self.routes: Routes = {}
        # One reachable life for each host, this one included.
        self.lives: dict[HostId, Life] = {}
        # The hosts with more than one reachable life, and since when; and those that proved to be clones.
        self.doubled: dict[HostId, float] = {}
        self.clones: dict[HostId, None] = {}
        self.serial = 0
        self._protocol = protocol
        self._clock = clock
        self._links = links
        self._describe = describe
        self._on_routes = on_routes
        self._outdated = True
        self._update = Alarm(clock, self._recompute)

    def cancel(self) -> None:
        self._update.cancel()
        self.flooding.cancel()

    def announce(self) -> None:
        """This host's links or description changed."""
        self._outdated = True
        self._recompute_soon()

    def introduce(self, link: Link) -> None:
        self.flooding.linked(link)
        self.announce()

    def protocol(self, life: Life) -> int:
        """The newest protocol that both this host and `life` are known to speak."""
        record = self.records.get(life)
        return min(self._protocol, record.protocol) if record else frames.HELLO_PROTOCOL

    def tick(self, now: float) -> None:
        self.flooding.tick(now)
        if len(self.doubled) != len(self.clones):
            self._recompute_soon()

    def _recompute_soon(self) -> None:
        self._update.paced(ROUTE_BATCH_SECONDS * min(1.0, len(self.records) / ROUTE_BATCH_HOSTS))

    def _recompute(self) -> None:
        if self._outdated:
            self._outdated = False
            self.serial += 1
            self.flooding.publish(frames.read_record(self._describe(self.serial)))
        reachable = self._shortest_paths(self.records)
        self.flooding.follow(reachable)
        self.routes = self._for_guests(reachable)
        self._note_doubles(self._clock.now())
        self._on_routes()

    def _for_guests(self, routes: Routes) -> Routes:
        """A host of protocol 1 knows no guests, so their ways avoid it. Guests do not meet each other."""
        is_guest = frames.is_guest(self.life)
        if not is_guest and not any(map(frames.is_guest, routes)):
            return routes
        newer = self._shortest_paths({life: it for life, it in self.records.items() if it.protocol >= 2})
        if is_guest:
            return {life: route for life, route in newer.items() if not frames.is_guest(life)}
        others = {life: route for life, route in routes.items() if not frames.is_guest(life)}
        return others | {life: route for life, route in newer.items() if frames.is_guest(life)}

    def _shortest_paths(self, records: Mapping[Life, Record]) -> Routes:
        routes = {life: (life, 1) for life in self._links if life in records and not records[life].gone}
        queue = list(routes)
        routes[self.life] = (self.life, 0)
        for life in queue:
            first, hops = routes[life]
            for other in () if frames.is_guest(life) else records[life].neighbours:
                if other not in routes and other in records and life in records[other].neighbours:
                    routes[other] = (first, hops + 1)
                    queue.append(other)
        del routes[self.life]
        return routes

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

    def onward(self, life: Life) -> Iterator[Life]:
        """Where a way that has come to `life` can go on. None leads through a guest."""
        return iter(()) if life != self.life and frames.is_guest(life) else self.neighbours(life)

    def neighbours(self, life: Life) -> Iterator[Life]:
        """The lives that list `life` and are listed by it."""
        for other in self._links if life == self.life else self.records[life].neighbours:
            record = self.records.get(other)
            if record is not None and life in (self._links if other == self.life else record.neighbours):
                yield other
