"""From tunnels to one live link for each neighbour: the hello, duplicates, polling and silence.

Both ends say hello. The end with the greater life then accepts or refuses, and the lesser has the last
word. It numbers the links it accepts, and both keep the highest number, so they never choose differently.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Container
from typing import Protocol

from peerd import limits
from peerd.data.names import printable
from peerd.errors import BadRequest, PeerdError
from peerd.mesh.identity.credentials import GUEST
from peerd.mesh.protocol import frames
from peerd.mesh.protocol.alarm import Alarm
from peerd.mesh.protocol.frames import Life
from peerd.mesh.protocol.guests import GuestLinks
from peerd.mesh.protocol.link import Link, LinkOwner, Writes
from peerd.mesh.protocol.tunnel import Tunnel
from peerd.ports import Clock, HostId

# Why a link ended, besides the reasons that a goodbye gives.
CLOSED, REFUSED, SILENT, MALFORMED, VERSION, SELF, UNLISTED = (
    "closed",
    "refused",
    "silent",
    "malformed",
    "version",
    "self",
    "unlisted",
)

log = logging.getLogger(__name__)


class Listener(Protocol):
    def admits(self, link: Link) -> bool: ...

    def linked(self, link: Link) -> None:
        """The link is now the one to its life, perhaps in place of another."""

    def unlinked(self, link: Link, reason: str) -> None:
        """Called once for every link, even one that was never accepted."""

    def other_version(self, link: Link, protocol: int) -> None: ...

    def segment(self, link: Link, data: bytes, start: int, end: int) -> None: ...

    def routing_frame(self, link: Link, kind: int, data: bytes, start: int, end: int) -> None: ...


class Neighbours:
    def __init__(
        self, life: Life, name: str, clock: Clock, writes: Writes, listener: Listener, timeout: float
    ) -> None:
        self._timeout = timeout
        self.life = life
        self.links: dict[Life, Link] = {}
        self._name = name
        self._clock = clock
        self._writes = writes
        self._listener = listener
        self._open: dict[Link, None] = {}
        self._parting: dict[Link, float] = {}
        self._doubted: Container[HostId] = ()
        self._serial = 0
        self._watch = Alarm(clock, self._look)
        self._verdict = Alarm(clock, lambda: clock.call_soon(self._drop_silent))
        self._silent: list[Link] = []

    def attach(self, tunnel: Tunnel, purpose: str | None, welcome: bool) -> Link:
        owner: LinkOwner = GuestLinks(self) if tunnel.credential.role == GUEST else self
        link = Link(tunnel, self._clock, self._writes, owner)
        link.purpose = purpose
        link.timeout = max(link.timeout, self._timeout)
        others = sum(other.peer == link.peer for other in self._open)
        holds_another = others > 0
        welcome = welcome and (owner is self or others < limits.GUEST_TUNNELS)
        self._open[link] = None
        if welcome and len(self._open) + len(self._parting) <= limits.MESH_TUNNELS:
            link.write(frames.write_hello(frames.Hello(self.life[8:], self._name, purpose, holds_another)))
        else:
            self.drop(link, CLOSED)
        return link

    # Input

    def frame(self, link: Link, kind: int, data: bytes, start: int, end: int) -> None:
        if link.serial:
            if kind == frames.SEGMENT:
                return self._listener.segment(link, data, start, end)
            if kind == frames.RECORD or kind in frames.FLOODING_KINDS or kind in frames.DETOUR_KINDS:
                return self._listener.routing_frame(link, kind, data, start, end)
            if kind == frames.POLL and end == start + 4:
                return None
        body = data[start + 4 : end]
        if kind == frames.HELLO and not link.life:
            return self._hello(link, body)
        if kind == frames.ACCEPT and link.life and not link.serial:
            return self._accept(link, frames.read_accept(body))
        if kind == frames.TIMEOUT and link.serial:
            link.timeout = max(self._timeout, frames.read_timeout(body))
            return None
        if kind == frames.BYE:
            return self.drop(link, frames.read_bye(body))
        raise BadRequest(f"unexpected frame of kind {kind}")

    def malformed(self, link: Link, error: PeerdError) -> None:
        log.warning("closed the link to %s, which sent a bad frame: %s", link.peer, printable(error.message))
        self.drop(link, MALFORMED)

    def ended(self, link: Link) -> None:
        # A TLS 1.3 client learns that it was refused only by the silence where a hello should be.
        self.drop(link, CLOSED if link.life else REFUSED)

    def _hello(self, link: Link, body: bytes) -> None:
        protocol = frames.read_protocol(body)
        if protocol != frames.HELLO_PROTOCOL:
            self._listener.other_version(link, protocol)
            return self.part(link, VERSION)
        hello = frames.read_hello(body)
        link.life = bytes.fromhex(link.peer) + hello.incarnation
        link.purpose = link.purpose or hello.purpose
        link.replaces = not hello.holds_another
        if link.life == self.life:
            return self.part(link, SELF)
        if link.life not in self.links and not self._listener.admits(link):
            return self.part(link, frames.FULL, tell=True)
        if self.life > link.life:
            link.write(frames.write_accept(0))
        return None

    def _accept(self, link: Link, serial: int) -> None:
        old = self.links.get(link.life)
        if (serial == 0) != (self.life < link.life):
            raise BadRequest("only the end with the lesser life numbers a link")
        if serial == 0:
            if old and not link.replaces and link.heard - old.heard < limits.LINK_DOUBT_SECONDS:
                return self.part(link, frames.DUPLICATE, tell=True)
            self._serial = serial = self._serial + 1
            link.write(frames.write_accept(serial))
        elif old and old.serial > serial:
            return self.part(link, frames.DUPLICATE)
        link.serial = serial
        self.links[link.life] = link
        if old:
            # No goodbye: it could overtake the new link's acceptance, and leave the other end with neither.
            self.part(old, frames.DUPLICATE)
        return self._listener.linked(link)

    # Ending

    def part(self, link: Link, reason: str, tell: bool = False) -> None:
        """Ends a link, but keeps its tunnel for a moment so that what was written can arrive."""
        if tell:
            link.write(frames.write_bye(reason))
        self._parting[link] = self._clock.now()
        self._retire(link, reason)

    def drop(self, link: Link, reason: str) -> None:
        if link.open or link in self._parting:
            self._parting.pop(link, None)
            link.tunnel.close()
            self._retire(link, reason)

    def _retire(self, link: Link, reason: str) -> None:
        if not link.open:
            return
        link.retire()
        del self._open[link]
        kept = self.links.get(link.life)
        if kept is link:
            del self.links[link.life]
        elif kept and link.purpose == frames.PINNED:
            kept.purpose = frames.PINNED
        self._listener.unlinked(link, reason)

    def drop_unless(self, keeps: Callable[[Link], bool]) -> None:
        for link in [link for link in self._open if not keeps(link)]:
            self.drop(link, UNLISTED)

    def drop_all(self, reason: str) -> None:
        for link in [*self._open, *self._parting]:
            self.drop(link, reason)
        self._watch.cancel()
        self._verdict.cancel()
        self._silent = []

    # Polling

    def agree(self, link: Link, protocol: int) -> None:
        """A link uses the longer timeout of its two ends. An end that names none has the default."""
        if link.protocol is None:
            link.protocol = protocol
            if protocol >= 2 and self._timeout != limits.LINK_SILENCE_SECONDS:
                link.write(frames.write_timeout(self._timeout))

    def longest_timeout(self) -> float:
        """A guest's setting is for its own link, and must not slow this host's dealings with others."""
        return max(
            [self._timeout, *(it.timeout for life, it in self.links.items() if not frames.is_guest(life))]
        )

    def tick(self, now: float) -> None:
        for link in self.links.values():
            link.poll()
        for link, since in list(self._parting.items()):
            if now - since > limits.LINK_POLL_SECONDS:
                self.drop(link, CLOSED)
        self._look()

    def doubt(self, hosts: Container[HostId]) -> None:
        """Names the hosts that seem to run twice, most likely because one life is over."""
        self._doubted = hosts
        if hosts:
            self._look()

    def _deadline(self, link: Link) -> float:
        if not link.serial:
            return link.began + limits.HANDSHAKE_SECONDS
        return link.heard + (limits.LINK_DOUBT_SECONDS if link.peer in self._doubted else link.timeout)

    def _look(self) -> None:
        now = self._clock.now()
        for link in self._open:
            deadline = self._deadline(link)
            if deadline > now + limits.LINK_POLL_SECONDS:
                continue
            if deadline > now:
                self._watch.at(deadline)
            elif link not in self._silent:
                # It may be this host that stalled, with the polls waiting unread.
                self._silent.append(link)
                self._verdict.at(now + limits.LINK_READ_SECONDS)

    def _drop_silent(self) -> None:
        silent, self._silent = self._silent, []
        for link in silent:
            if link.open and self._deadline(link) <= self._clock.now():
                self.drop(link, SILENT)
