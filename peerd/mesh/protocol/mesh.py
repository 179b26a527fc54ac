"""The mesh's protocol logic behind one object: tunnels go in, and streams to every reachable host come out.

`neighbours` makes links of tunnels, `routing` finds paths over them, `streams` runs on those paths, `detours`
gets round a link that is failing, and `dialing` and `cap` decide which links to have. docs/mesh-protocol.md
describes what they say to each other.
"""

from __future__ import annotations

import logging
import random
from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

from peerd import limits
from peerd.budget import Budget
from peerd.data.names import printable
from peerd.errors import BadRequest
from peerd.mesh.identity.credentials import Credential
from peerd.mesh.protocol import cap, frames, neighbours
from peerd.mesh.protocol.addresses import Address, usable
from peerd.mesh.protocol.alarm import Alarm
from peerd.mesh.protocol.detours import Detours
from peerd.mesh.protocol.dialing import UNLISTED, Dialing
from peerd.mesh.protocol.frames import SEGMENT_HEAD
from peerd.mesh.protocol.guests import GuestRules
from peerd.mesh.protocol.link import Link, Writes
from peerd.mesh.protocol.neighbours import Neighbours
from peerd.mesh.protocol.routing import Routing
from peerd.mesh.protocol.stream_table import StreamTable
from peerd.mesh.protocol.tunnel import Dialer, Tunnel, TunnelReader
from peerd.mesh.protocol.warnings import Warnings
from peerd.ports import Clock, Conditions, Directory, Host, HostId, Service, entry_point
from peerd.version import PEER_PROTOCOL

log = logging.getLogger(__name__)


class _NoDirectory:
    """Until the member list has started, nothing is known of hosts that are away."""

    def namesakes(self, name: str) -> list[HostId]:
        return []

    def aliases(self, address: str) -> list[str]:
        return []

    def is_guest(self, address: str) -> bool:
        return False

    def doubt(self, address: str) -> str | None:
        return None


class Mesh:
    """The `Streams` port and the `TunnelOwner`. Register every service before `start`."""

    def __init__(
        self,
        id: HostId,
        name: str,
        group: str,
        clock: Clock,
        random: random.Random,
        dialer: Dialer,
        quotas: limits.Quotas,
        protocol: int = PEER_PROTOCOL,
        link_timeout: float = limits.LINK_SILENCE_SECONDS,
        is_guest: bool = False,
    ) -> None:
        self.is_guest = is_guest  # from its next life on
        # The member list sets these three: who may link, what to do when a dial is refused, and who is away.
        self.may_link: Callable[[Credential], bool] = lambda credential: True
        self.on_refused: Callable[[str], None] = lambda address: None
        self.directory: Directory = _NoDirectory()
        self.direct_links = True  # whether addresses learned from records may be dialled
        self.on_remembered: Callable[[], None] | None = None
        self._me = Host(id, name, group, 0, protocol)
        self.clock = clock
        self._random = random
        self._link_timeout = link_timeout
        # No link gives up sooner than this host would, so three polls fit into every timeout.
        self._poll_seconds = min(limits.LINK_POLL_SECONDS, link_timeout / 3)
        self._quotas = quotas
        self._addresses: list[str] = []
        self._remembered: dict[HostId, list[str]] = {}
        self._running = self._stopped = False
        self._polled = clock.now()
        self._crowded_polls = 0
        memory = Budget.of(quotas, clock).links
        self._writes = Writes(clock, memory)
        self._warnings = Warnings(self._me, clock)
        self._dialing = Dialing(clock, random, dialer, quotas, self._known_changed, self._refused)
        self._poll = Alarm(clock, self._tick)
        self._remember = Alarm(clock, self._tell_remembered)
        self._streams = StreamTable(b"", clock, memory)
        # The busiest of the `Streams` port go straight to the table.
        table = self._streams
        self.send, self.congested, self.window = table.send, table.congested, table.window
        self.hurry = self._writes.hurry
        self.silence = table.silence
        self.hosts: Mapping[HostId, Host] = table.hosts
        self.guests: Mapping[HostId, Host] = table.guests
        self._begin_life()

    def _begin_life(self) -> None:
        mark = frames.GUEST_MARK if self.is_guest else b""
        self._life = bytes.fromhex(self._me.id) + mark + self._random.randbytes(8 - len(mark))
        self._streams.begin(self._life)
        self._neighbours = Neighbours(
            self._life, self._me.name, self.clock, self._writes, self, self._link_timeout
        )
        self._links = self._neighbours.links
        self._routing = Routing(
            self._life, self._me.protocol, self.clock, self._links, self._describe, self._routes_changed
        )
        self._detours = Detours(self.clock, self._routing, self._links, self.segment)

    # Starting and stopping

    @entry_point
    def start(self) -> None:
        self._running = True
        self._polled = self.clock.now()
        self._poll.at(self._polled + self._poll_seconds)
        self._routing.announce()
        self._dialing.start(self._routing, self._links)

    @entry_point
    def stop(self) -> None:
        """Says goodbye and lets go of everything. Services hear nothing more, not even `down`."""
        self._running, self._stopped = False, True
        self._end_life()
        self._streams.close_all(quietly=True)
        self._poll.cancel()
        self._remember.cancel()

    @entry_point
    def reset(self) -> None:
        """The mesh key changed. Services hear `down` for every host before this returns."""
        self._end_life()
        self._warnings.clear()
        self._dialing.known.distrust()
        self._begin_life()
        self._streams.close_all(quietly=False)
        self._known_changed()
        if self._running:
            self.start()

    def _end_life(self) -> None:
        self._dialing.stop()
        self._writes.flush()
        goodbye = self._describe(self._routing.serial + 1, gone=True) + frames.write_bye(frames.LEAVING)
        for link in self._links.values():
            link.write(goodbye)
        self._neighbours.drop_all(frames.LEAVING)
        self._routing.cancel()
        self._detours.cancel()

    def set_group(self, group: str) -> None:
        self._me = self._me._replace(group=group)
        self._announce()

    @entry_point
    def set_addresses(self, addresses: Sequence[str]) -> None:
        if usable(addresses) != self._addresses:
            self._addresses = usable(addresses)
            self._announce()

    def _announce(self) -> None:
        if not self._stopped:
            self._routing.announce()

    def _room(self) -> int:
        return self._quotas.links - len(cap.counted(self._links.values()))

    def _describe(self, serial: int, gone: bool = False) -> bytes:
        return frames.write_record(
            self._life,
            serial,
            name=self._me.name,
            group=self._me.group,
            addresses=self._addresses,
            room=self._room(),
            neighbours=[] if gone else list(self._links),
            protocol=self._me.protocol,
            gone=gone,
        )

    # Streams

    @property
    def me(self) -> Host:
        return self._me

    def register(self, name: str, service: Service) -> None:
        self._streams.register(name, service)

    def conditions(self, host: HostId) -> Conditions:
        return self._streams.conditions(host)

    def longest_timeout(self) -> float:
        """Of this host's setting and its links."""
        return self._neighbours.longest_timeout()

    def patience(self, seconds: float) -> float:
        return seconds * max(self.longest_timeout() / limits.LINK_SILENCE_SECONDS, 1)

    def want_link(self, host: HostId) -> None:
        life = self._routing.lives.get(host)
        if life in self._links:
            self._links[life].wanted = self.clock.now()
        elif life in self._routing.routes and self._running:
            self._dialing.want(host, self._routing.records[life].addresses if self.direct_links else [])

    # Members

    def serve_guests(self, rules: GuestRules) -> None:
        self._streams.from_guests.rules = rules

    def bar(self, hosts: Container[HostId]) -> None:
        """Ends the streams to these hosts soon, and opens none again."""
        self._streams.barred = hosts
        self._announce()

    def is_barred(self, host: HostId) -> bool:
        return host in self._streams.barred

    def review_links(self, keeps: Callable[[Credential, int], bool]) -> None:
        """Drops each link but those that it `keeps`, given the other end's credential and protocol."""
        self._neighbours.drop_unless(
            lambda link: keeps(link.tunnel.credential, link.protocol or self._me.protocol)
        )

    def credential(self, host: HostId) -> Credential | None:
        """What a neighbour has proved."""
        link = self._links.get(self._routing.lives.get(host, b""))
        return None if link is None else link.tunnel.credential

    def addresses(self, host: HostId) -> list[str]:
        """Those that this host, or one that it can reach, says that it has."""
        record = self._routing.records.get(self._routing.lives.get(host, b""))
        return [] if record is None else record.addresses

    def _refused(self, address: str) -> None:
        self.on_refused(address)

    # Addresses

    @entry_point
    def add_peer(self, address: str) -> None:
        self._dialing.pinned.setdefault(address, Address(address))
        self._dialing.review()

    @entry_point
    def remove_peer(self, address: str) -> None:
        """Stops dialling the address, and ends the link that it made."""
        removed = self._dialing.pinned.pop(address, None)
        link = self._links.get(removed.life) if removed else None
        if link and link.address and all(other.life != link.life for other in self._dialing.pinned.values()):
            self._neighbours.part(link, frames.LEAVING, tell=True)

    @entry_point
    def discovered(self, host_id: HostId, addresses: Sequence[str]) -> None:
        self._dialing.known.announced(host_id, addresses)
        if host_id in self.hosts or host_id in self.guests:
            self._dialing.known.vouch(host_id)
        self._known_changed()
        self._dialing.review()

    @entry_point
    def network_changed(self) -> None:
        self._dialing.retry()

    def remembered(self) -> dict[HostId, list[str]]:
        """Where discovered members of the mesh were. `--peer` addresses come from the settings instead."""
        return self._dialing.known.remembered()

    def _known_changed(self) -> None:
        if self.on_remembered is not None and not self._stopped:
            self._remember.paced(limits.LINK_POLL_SECONDS / 4)

    def _tell_remembered(self) -> None:
        before, self._remembered = self._remembered, self.remembered()
        if self._remembered != before and self.on_remembered is not None:
            self.on_remembered()

    # Tunnels

    @entry_point
    def attach(self, tunnel: Tunnel) -> TunnelReader:
        purpose = None if tunnel.address is None else self._dialing.purpose(tunnel.address)
        welcome = not self._stopped and (tunnel.address is None or purpose is not None)
        if not self.may_link(tunnel.credential):
            welcome = False
            if tunnel.address is not None:
                self._dialing.failed(tunnel.address, UNLISTED)
        link = self._neighbours.attach(tunnel, purpose, welcome)
        self._dialing.attached(link)
        return link

    @entry_point
    def dial_failed(self, address: str, reason: str) -> None:
        self._dialing.failed(address, reason)

    # What the neighbours report

    def admits(self, link: Link) -> bool:
        return link.purpose != frames.SPARE or self._room() > 0

    def linked(self, link: Link) -> None:
        log.debug("linked to %s", link.peer)
        if link.purpose == frames.WANTED:
            link.wanted = self.clock.now()
        self._warnings.linked(link.peer)
        self._dialing.linked(link)
        self._routing.introduce(link)

    def unlinked(self, link: Link, reason: str) -> None:
        self._dialing.unlinked(link, reason)
        self._routing.flooding.unlinked(link)
        self._detours.unlinked(link)
        if link.serial:
            log.debug("the link to %s ended: %s", link.peer, printable(reason))
            self._announce()

    def other_version(self, link: Link, protocol: int) -> None:
        self._warnings.other_version(link.peer, link.address, protocol)

    def routing_frame(self, link: Link, kind: int, data: bytes, start: int, end: int) -> None:
        if kind != frames.RECORD and self._me.protocol < 2:
            raise BadRequest(f"unexpected frame of kind {kind}")
        if kind in frames.DETOUR_KINDS:
            self._detours.receive(link, kind, data[start + 4 : end])
        else:
            self._routing.flooding.receive(link, kind, data, start, end)

    def segment(self, link: Link, data: bytes, start: int, end: int) -> None:
        head = frames.read_segment_head(data, start, end)
        if head[2] == self._life:
            self._streams.receive(head, data[start + SEGMENT_HEAD.size : end], link.heard)
            return
        hops_left, target, source = head[1:4]
        route = self._routing.routes.get(target)
        onward = self._links.get(route[0]) if route and hops_left else None
        if onward is None or self.is_guest:
            self._writes.dropped += 1
        else:
            segment = bytearray(memoryview(data)[start:end])
            segment[4] = hops_left - 1
            onward.relay(target + source, segment)

    # Time

    def _asleep_seconds(self) -> float:
        """After so long without a poll, every neighbour has given up on this host."""
        return self.longest_timeout() + limits.MESH_ASLEEP_SECONDS

    def keepalive(self) -> None:
        """Polls every link and does nothing else, so it may run on another thread while the loop is stuck."""
        now = self.clock.now()
        if now - self._polled < self._asleep_seconds():
            self._polled = now
        for link in self._links.values():
            link.write(frames.POLL_FRAME)

    def _tick(self) -> None:
        now = self.clock.now()
        self._poll.at(now + self._poll_seconds)
        if now - self._polled > self._asleep_seconds():
            log.info("this host was asleep for %.0f seconds; dialling its peers again", now - self._polled)
            self._neighbours.drop_all(neighbours.SILENT)
            self._dialing.retry()
        self._polled = now
        self._neighbours.tick(now)
        self._routing.tick(now)
        for host in self._streams.heavy():
            self.want_link(host)
        self._crowded_polls = self._crowded_polls + 1 if self._room() < 0 else 0
        # By chance, so that two crowded hosts seldom give up both ways round at once.
        self._keep_cap(insist=self._crowded_polls > 1 and self._random.random() < 0.5)
        self._relieve_neighbour()
        self._dialing.review()

    def _routes_changed(self) -> None:
        self._neighbours.doubt({host for host in self._routing.doubled if host not in self._routing.clones})
        for link in self._links.values():
            if link.life in self._routing.records:
                self._neighbours.agree(
                    link, min(self._routing.records[link.life].protocol, self._me.protocol)
                )
        self._warnings.follow(self._routing)
        self._detours.follow()
        self._streams.follow(self._routing, self._links)
        self._keep_cap(insist=False)
        self._dialing.review()

    # The cap

    def _keep_cap(self, insist: bool) -> None:
        while self._room() < 0:
            link = cap.redundant(self._routing, cap.counted(self._links.values()), self.clock.now(), insist)
            if link is None:
                return
            self._neighbours.part(link, frames.FULL, tell=True)

    def _relieve_neighbour(self) -> None:
        if self._room() > 0 and (host := cap.detour(self._routing, self._links, self._random)):
            self.want_link(host)

    # Diagnosis

    def warnings(self) -> list[str]:
        return self._warnings.warnings(self._routing)

    def links(self) -> list[dict[str, Any]]:
        return [
            {
                "peer": link.peer,
                "address": link.address,
                "dialled": link.address is not None,
                "pinned": link.purpose == frames.PINNED,
                "timeout": link.timeout,
                "bytes_in": link.bytes_in,
                "bytes_out": link.bytes_out,
                "relay_queue_bytes": link.relay_bytes,
            }
            for link in self._links.values()
        ]

    def topology(self) -> dict[HostId, list[HostId]]:
        """The neighbours of this host and of every host that it can reach."""
        routing = self._routing
        found: dict[HostId, set[HostId]] = {}
        for life in [self._life, *routing.routes]:
            found.setdefault(frames.host_of(life), set()).update(
                map(frames.host_of, routing.neighbours(life))
            )
        return {host: sorted(others) for host, others in found.items()}

    def dials(self) -> list[dict[str, Any]]:
        """Each known address, with its `state`: linked, dialling, waiting, idle or self."""
        return self._dialing.report()

    def counters(self) -> dict[str, Any]:
        """Totals since the start. A service's bytes are its messages; the others are whole frames."""
        services = {name: counts.report() for name, counts in self._streams.counts.items()}
        return {
            "messages_in": sum(counts["messages_in"] for counts in services.values()),
            "messages_out": sum(counts["messages_out"] for counts in services.values()),
            "bytes_in": self._writes.bytes_in,
            "bytes_out": self._writes.bytes_out,
            "segments_relayed": self._writes.relayed,
            "segments_dropped": self._writes.dropped,
            "guest_messages_denied": self._streams.from_guests.denied,
            "services": services,
        }
