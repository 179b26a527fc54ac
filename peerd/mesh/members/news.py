"""Carries revocations from host to host. They are signed, so anyone may bring one.

On streams, each `hello` lists those that its sender holds, and a host asks for one at a time. A host that
missed a new token cannot link with those that have it. So when a dial is refused, the two compare in a plain
exchange:

    dialler                             other
    news(nonce)         ----------->
                        <-----------    tags(nonce, tags)       one of them is under a finder that both have
    have(tags, digests) ----------->
                        <-----------    have(digests)
    get, ..., done      <---------->    revocation, ...
    revocation, ...     <---------->    get, ...
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from peerd import limits
from peerd.errors import Denied
from peerd.mesh.identity.standing import tag
from peerd.mesh.members import messages
from peerd.mesh.members.exchange import LONGEST_BYTES, Exchange, Exchanges
from peerd.mesh.members.port import Carriers, Keyring
from peerd.mesh.members.revocation import Revocation
from peerd.mesh.members.revocations import Revocations
from peerd.mesh.members.routine import Routine, Steps
from peerd.mesh.protocol.mesh import Mesh
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId, Timer

# After this long without an answer, the next host that has a revocation is asked.
ASK_SECONDS = 1.0
# Slow links get longer, but the host that sets its link's timeout may be the thief.
ASK_MOST_SECONDS = 4.0
# The pause between two exchanges with one address doubles, since most refusals are from other meshes.
EXCHANGE_FIRST_SECONDS = 1.0
EXCHANGE_MOST_SECONDS = 16.0
EXCHANGE_DIALS = 8

_SERVICE = messages.MESSAGES.service


class News:
    def __init__(
        self,
        mesh: Mesh,
        revocations: Revocations,
        exchanges: Exchanges,
        keyring: Keyring,
        carriers: Carriers,
        clock: Clock,
    ) -> None:
        self._mesh = mesh
        self._revocations = revocations
        self._exchanges = exchanges
        self._keyring = keyring
        self._carriers = carriers
        self._clock = clock
        # By host: the digests in its last hello, and those of them that it has been asked for.
        self._offered: dict[HostId, list[bytes]] = {}
        self._tried: dict[HostId, set[bytes]] = {}
        self._asking: tuple[HostId, Timer] | None = None
        self._checking: dict[HostId, None] = {}
        # By address: when the next exchange may begin, and the pause after that.
        self._paced: dict[str, tuple[float, float]] = {}
        self._dialling: dict[str, None] = {}
        self.handlers: Handlers = {messages.GET: self._get, messages.REVOCATION: self._revocation}

    def changed(self) -> None:
        """What was refused before may now be accepted, and other hosts may need what is new."""
        self._tried.clear()
        self._paced.clear()
        self._clock.call_soon(self._ask)

    # On streams

    def publish(self, revocation: Revocation) -> None:
        for host in self._offered:
            if host not in revocation.expelled:
                self._mesh.send(host, _SERVICE, messages.REVOCATION(revocation.data))

    def hello(self, host: HostId, digests: list[bytes]) -> None:
        self._offered[host] = digests
        self._tried.pop(host, None)
        if digests:
            self._ask_of([host])

    def down(self, host: HostId) -> None:
        self._offered.pop(host, None)
        self._tried.pop(host, None)

    def is_lacked(self, digest: bytes) -> bool:
        """By some host that is up, and that could relay."""
        return any(host in self._mesh.hosts and digest not in held for host, held in self._offered.items())

    def _ask(self) -> None:
        self._ask_of(list(self._offered))

    def _ask_of(self, hosts: list[HostId]) -> None:
        held = self._revocations.held
        for host in hosts if self._asking is None else ():
            tried = self._tried.get(host, ())
            digest = next((it for it in self._offered[host] if it not in held and it not in tried), None)
            if digest is not None and host not in self._checking:
                self._tried.setdefault(host, set()).add(digest)
                # Hosts take turns, or one that kept offering what it never sends would be the only one asked.
                self._offered[host] = self._offered.pop(host)
                seconds = min(self._mesh.patience(ASK_SECONDS), ASK_MOST_SECONDS)
                self._asking = host, self._clock.call_later(seconds, self._ask_next)
                self._mesh.send(host, _SERVICE, messages.GET(digest))
                return

    def _ask_next(self) -> None:
        self._asking = None
        self._ask()

    def _get(self, host: HostId, digest: bytes) -> None:
        revocation = self._revocations.held.get(digest)
        # A host asks for one at a time, unless it means to fill this one's memory.
        if revocation is not None and not (
            host in self._mesh.guests and self._mesh.congested(host, _SERVICE)
        ):
            self._mesh.send(host, _SERVICE, messages.REVOCATION(revocation.data))

    def _revocation(self, host: HostId, data: bytes) -> None:
        if host in self._checking:
            self._tried.pop(host, None)
        else:
            self._checking[host] = None
            self._revocations.offer(data, host in self._mesh.hosts, partial(self._checked, host))

    def _checked(self, host: HostId, outcome: Any) -> None:
        del self._checking[host]
        if type(outcome) is not bool:
            # It could not be checked now, so it is asked for again after a pause.
            self._tried.pop(host, None)
            if self._asking is None:
                self._asking = host, self._clock.call_later(ASK_SECONDS, self._ask_next)
        elif self._asking is None or self._asking[0] == host:
            if self._asking is not None:
                self._asking[1].cancel()
            self._ask_next()

    # Without a link

    def refused(self, address: str) -> None:
        now = self._clock.now()
        due, pause = self._paced.get(address, (-math.inf, EXCHANGE_FIRST_SECONDS))
        if now < due or address in self._dialling or len(self._dialling) >= EXCHANGE_DIALS:
            return
        self._paced.pop(address, None)
        self._paced[address] = now + pause, min(2 * pause, EXCHANGE_MOST_SECONDS)
        if len(self._paced) > limits.KNOWN_HOSTS:
            del self._paced[next(iter(self._paced))]
        self._dialling[address] = None
        self._clock.call_soon(Routine(self._dial(address), lambda _: self._dialling.pop(address)).start)

    def _dial(self, address: str) -> Steps:
        exchange = yield from self._exchanges.dial(address, lambda: True)
        try:
            own = self._keyring.entropy(messages.NONCE_BYTES)
            exchange.send(messages.NEWS(own))
            _, theirs, tags = yield exchange.receive(messages.TAGS)
            self._check_tags(exchange, tags, "other", own + theirs)
            self._carriers.recognised(address)
            held = self._revocations.held
            exchange.send(messages.HAVE(self._tags("dialler", own + theirs), list(held)))
            _, _, digests = yield exchange.receive(messages.HAVE)
            yield from self._fetch(exchange, digests)
            exchange.send(messages.DONE())
            yield from exchange.serve(held)
        finally:
            exchange.close()

    def answer(self, exchange: Exchange, theirs: bytes) -> Steps:
        own = self._keyring.entropy(messages.NONCE_BYTES)
        exchange.send(messages.TAGS(own, self._tags("other", theirs + own)))
        _, tags, digests = yield exchange.receive(messages.HAVE)
        self._check_tags(exchange, tags, "dialler", theirs + own)
        held = self._revocations.held
        exchange.send(messages.HAVE([], list(held)))
        yield from exchange.serve(held)
        yield from self._fetch(exchange, digests)

    def _tags(self, side: str, nonces: bytes) -> list[str]:
        return [tag(finder, f"news {side} {nonces.hex()}") for finder in self._revocations.standing.finders]

    def _check_tags(self, exchange: Exchange, tags: list[str], side: str, nonces: bytes) -> None:
        if set(tags).isdisjoint(self._tags(side, nonces)):
            raise Denied("it is in another mesh")
        exchange.extend(LONGEST_BYTES)
        self._carriers.recognised(exchange.remote)

    def _fetch(self, exchange: Exchange, digests: list[bytes]) -> Steps:
        for digest in digests:
            if digest not in self._revocations.held:
                data = yield from exchange.get(digest)
                yield partial(self._revocations.offer, data, False)
