"""Whom to dial, and when.

A `--peer` address is dialled whenever its host has no link. A discovered host is dialled whenever it is
unreachable, and also while there is room under the cap. An address learned from a record is dialled only
for a host that is wanted.
"""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from peerd import limits
from peerd.limits import Quotas
from peerd.mesh.protocol import cap, frames, neighbours
from peerd.mesh.protocol.addresses import Address, Known, usable
from peerd.mesh.protocol.alarm import Alarm
from peerd.mesh.protocol.frames import NEEDED, PINNED, SPARE, WANTED, Life
from peerd.mesh.protocol.link import Link
from peerd.mesh.protocol.routing import Routing
from peerd.mesh.protocol.tunnel import Dialer
from peerd.ports import Clock, HostId

# The pause between the starts of two dials doubles from the first figure to one of the others.
DIAL_FIRST_SECONDS = 0.1
DIAL_PINNED_SECONDS = 1.0
DIAL_KNOWN_SECONDS = 2.5
DIAL_REFUSED_SECONDS = 30.0
# After so many failures a host is dialled seldom, unless it is among the last few to become unreachable.
DIAL_EAGER_FAILURES = 30
DIAL_EAGER_HOSTS = 32
DIAL_SELDOM_SECONDS = 60.0
# How long one `want_link` goes on trying.
DIAL_WANTED_SECONDS = 10.0
# A link that ends sooner counts as a failed dial, so that a faulty peer is not redialled in a hot loop.
LINK_SETTLED_SECONDS = 2.0

# A dialer's reason has these words when the other end belongs to another mesh.
WRONG_KEY = "another mesh key"
UNLISTED = "it was expelled, or is not on the member list"

_REASONS = {
    frames.LEAVING: "it said goodbye",
    frames.FULL: "one end has all the links it may have",
    neighbours.CLOSED: "the connection was closed",
    neighbours.REFUSED: f"it hung up without a hello; it may have {WRONG_KEY}",
    neighbours.SILENT: "it fell silent",
    neighbours.MALFORMED: "it sent a bad frame",
    neighbours.VERSION: "it runs a version of peerd that speaks another protocol",
    neighbours.SELF: "it is this host's own address",
    neighbours.UNLISTED: UNLISTED,
}


class _Attempt(NamedTuple):
    address: Address
    purpose: str
    began: float


class _Wish(NamedTuple):
    until: float
    learned: list[Address]


class Dialing:
    def __init__(
        self,
        clock: Clock,
        random: random.Random,
        dialer: Dialer,
        quotas: Quotas,
        on_known: Callable[[], None],
        on_refused: Callable[[str], None],
    ) -> None:
        self.known = Known()
        self.pinned: dict[str, Address] = {}
        self._clock = clock
        self._random = random
        self._dialer = dialer
        self._quotas = quotas
        self._on_known = on_known
        self._on_refused = on_refused
        self._routing: Routing | None = None
        self._links: Mapping[Life, Link] = {}
        self._wishes: dict[HostId, _Wish] = {}
        self._attempts: dict[str, _Attempt] = {}
        self._greeting: dict[Link, _Attempt] = {}
        self._budget, self._budget_time = float(limits.DIAL_BURST_HOSTS), clock.now()
        self._alarm = Alarm(clock, self._round)

    def start(self, routing: Routing, links: Mapping[Life, Link]) -> None:
        self._routing, self._links = routing, links
        self.retry()

    def stop(self) -> None:
        self._routing = None
        self._wishes.clear()
        self._alarm.cancel()

    def review(self) -> None:
        if self._routing is not None:
            self._alarm.paced(self._pace())

    def _pace(self) -> float:
        return min(0.02 + len(self.known.hosts) / 1000, 0.25)

    def retry(self) -> None:
        for address in [*self.pinned.values(), *self.known.addresses.values()]:
            address.retry()
        self.review()

    def want(self, host: HostId, learned: list[str]) -> None:
        if host not in self._wishes and len(self._wishes) < self._quotas.links:
            fresh = [Address(text, host) for text in usable(learned) if text not in self.known.addresses]
            self._wishes[host] = _Wish(self._clock.now() + DIAL_WANTED_SECONDS, fresh)
            for address in self.known.hosts.get(host, ()):
                address.retry()
            self.review()

    # Choosing

    def _round(self) -> None:
        routing, now = self._routing, self._clock.now()
        if routing is None:
            return
        for address in self.pinned.values():
            if address.life in self._links:
                self._links[address.life].purpose = PINNED
            else:
                self._dial(self._due([address], now), PINNED, now)
        linked = {link.peer: None for link in self._links.values()}
        for host, wish in list(self._wishes.items()):
            if host in linked or now > wish.until:
                del self._wishes[host]
            else:
                self._dial(self._due([*self.known.hosts.get(host, ()), *wish.learned], now), WANTED, now)
        self._dial_known(routing, linked, now)

    def _dial_known(self, routing: Routing, linked: dict[HostId, None], now: float) -> None:
        most, held = self._quotas.links, len(cap.counted(self._links.values()))
        # A mesh too large for a link to everyone leaves half of the room for links that are asked for.
        room = (most if len(routing.lives) <= most + 1 else (most + 1) // 2) - held
        room -= len({each.address.host for each in self._attempts.values() if now - each.began < 0.5})
        self._budget = min(
            limits.DIAL_BURST_HOSTS, self._budget + (now - self._budget_time) * limits.DIAL_RATE_HOSTS
        )
        self._budget_time = now
        for stale, spare, _, _, _, addresses in sorted(self._candidates(routing, linked, room > 0, now)):
            if self._budget < 1:
                self._alarm.at(now + self._pace())
                return
            if stale and 2 * len(self._attempts) > limits.DIAL_OPEN_ADDRESSES:
                return  # The other half is for hosts that are likely to answer.
            if not spare or room > 0:
                room -= 1
                self._budget -= 4 if (stale and spare) or held >= most else 1
                self._dial(addresses, SPARE if spare else NEEDED, now)

    def _candidates(
        self, routing: Routing, linked: dict[HostId, None], has_room: bool, now: float
    ) -> list[tuple[bool, bool, float, float, HostId, list[Address]]]:
        """Hosts to dial, in a form that sorts fresh before failing, and unreachable before reachable."""
        found, absent = [], 0
        for host in self.known.latest_first():
            life = routing.lives.get(host)
            # Another device that announces this host's id may be its clone.
            spare = life is not None and life != routing.life
            if host in linked or (life and spare and not (has_room and routing.records[life].room > 0)):
                continue
            absent += not spare
            if due := self._due(self.known.hosts[host], now, spare or absent > DIAL_EAGER_HOSTS):
                found.append((due[0].failures > 2, spare, due[0].due, self._random.random(), host, due))
        return found

    def _due(self, addresses: list[Address], now: float, patient: bool = False) -> list[Address]:
        due = []
        for address in addresses:
            if address.text not in self._attempts and not (patient and address.rest_until > now):
                if address.due <= now:
                    due.append(address)
                elif address.due < self._alarm.due:
                    self._alarm.at(max(address.due, now + self._pace()))
        return due

    def _dial(self, addresses: list[Address], purpose: str, now: float) -> None:
        longest = DIAL_PINNED_SECONDS if purpose == PINNED else DIAL_KNOWN_SECONDS
        for address in addresses:
            if purpose != PINNED and len(self._attempts) >= limits.DIAL_OPEN_ADDRESSES:
                return
            pause = min(DIAL_FIRST_SECONDS * 2 ** min(address.failures, 8), longest)
            address.due = now + pause * self._random.uniform(0.8, 1.0)
            address.failures += 1
            if address.failures > DIAL_EAGER_FAILURES:
                address.rest_until = now + DIAL_SELDOM_SECONDS
            self._attempts[address.text] = _Attempt(address, purpose, now)
            self._dialer.dial(address.text)

    # Outcomes

    def purpose(self, text: str) -> str | None:
        """Why an address that answered was dialled; None if the reason has gone."""
        attempt = self._attempts.get(text)
        if text in self.pinned:
            return PINNED
        return NEEDED if attempt is None else None if attempt.purpose == PINNED else attempt.purpose

    def attached(self, link: Link) -> None:
        if link.address in self._attempts:
            if link.open:
                self._greeting[link] = self._attempts[link.address]
            else:
                self.failed(link.address, _REASONS[neighbours.CLOSED])

    def failed(self, text: str, reason: str) -> None:
        attempt = self._attempts.pop(text, None)
        if attempt is not None:
            attempt.address.reason = reason
            if WRONG_KEY in reason or reason == UNLISTED:
                self._refused(attempt)
            self.review()

    def _refused(self, attempt: _Attempt) -> None:
        address = attempt.address
        if attempt.purpose != PINNED:
            address.due = self._clock.now() + min(2.0 ** min(address.refusals, 8), DIAL_REFUSED_SECONDS)
            address.refusals += 1
        self._on_refused(address.text)

    def linked(self, link: Link) -> None:
        attempt = self._answered(link)
        if attempt is not None:
            attempt.address.reason = None
        self.known.vouch(link.peer)
        self._on_known()

    def _answered(self, link: Link) -> _Attempt | None:
        attempt = self._greeting.pop(link, None)
        if attempt is None:
            return None
        address = attempt.address
        self._attempts.pop(address.text, None)
        if link.life:
            if self.known.addresses.get(address.text) is not address:
                address.host = link.peer
            elif self._routing is not None and link.life == self._routing.life:
                self.known.remove(address)
            else:
                address = self.known.prove(link.peer, address.text)
            address.life = link.life
        return attempt._replace(address=address)

    def unlinked(self, link: Link, reason: str) -> None:
        now, attempt = self._clock.now(), self._answered(link)
        addresses = [address for address in self.pinned.values() if link.life and address.life == link.life]
        addresses += self.known.hosts.get(link.peer, ()) if link.serial else ()
        if attempt is not None:
            addresses = [attempt.address]
            if reason in (neighbours.REFUSED, neighbours.VERSION, neighbours.MALFORMED):
                self._refused(attempt)
            elif reason == neighbours.SELF:
                attempt.address.due = now + DIAL_REFUSED_SECONDS
        elif not link.serial:
            return
        if link.serial:
            self.known.vouch(link.peer)
        if reason != frames.DUPLICATE:
            for address in addresses:
                address.reason = _REASONS[reason]
                if link.serial and now - link.began > LINK_SETTLED_SECONDS:
                    address.retry()
                if reason == frames.FULL:
                    address.rest_until = now + DIAL_REFUSED_SECONDS
        self._on_known()
        self.review()

    # Diagnosis

    def report(self) -> list[dict[str, Any]]:
        learned = [address for wish in self._wishes.values() for address in wish.learned]
        linked = {link.peer for link in self._links.values()}
        rows = []
        for address in [*self.pinned.values(), *self.known.addresses.values(), *learned]:
            pinned = self.pinned.get(address.text) is address
            if pinned or address.text not in self.pinned:
                state = self._state(
                    address, address.life in self._links if pinned else address.host in linked
                )
                reason = None if state == "linked" else address.reason
                rows.append(
                    {"address": address.text, "pinned": pinned, "host": address.host}
                    | {"state": state, "reason": reason}
                )
        return rows

    def _state(self, address: Address, linked: bool) -> str:
        if linked:
            return "linked"
        if address.reason == _REASONS[neighbours.SELF]:
            return "self"
        if address.text in self._attempts:
            return "dialling"
        return "idle" if address.due == -math.inf and address.reason is None else "waiting"
