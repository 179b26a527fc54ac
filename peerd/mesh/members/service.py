"""The member list as a whole: its parts wired together, its ops, and its service on the streams."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from peerd.budget import Account
from peerd.errors import BadRequest, Busy, PeerdError
from peerd.mesh.identity.credentials import GUEST, MEMBER, Credential
from peerd.mesh.identity.standing import Standing
from peerd.mesh.identity.tokens import write_token
from peerd.mesh.members import codes, messages
from peerd.mesh.members.directory import Directory
from peerd.mesh.members.exchange import Exchange, Exchanges
from peerd.mesh.members.inviter import Inviter
from peerd.mesh.members.joiner import Joiner
from peerd.mesh.members.listing import Listing
from peerd.mesh.members.membership import Membership
from peerd.mesh.members.news import News
from peerd.mesh.members.port import Carriers, Keyring
from peerd.mesh.members.revocation import Revocation
from peerd.mesh.members.revocations import Revocations
from peerd.mesh.members.routine import Routine, Steps, pause
from peerd.mesh.members.signer import Signer
from peerd.mesh.protocol.mesh import Mesh
from peerd.mesh.transports import Carrier
from peerd.ports import Call, Clock, HostId, Timer, entry_point
from peerd.store.port import Store

# An expelled host loses its streams at once, and its links after this long. It may be the only relay to some
# others, and a device that is merely lost still carries the news to them.
LINK_GRACE_SECONDS = 0.5
# How long a host that was away waits for those around it to hear too, before it links with the rest.
SPREAD_SECONDS = 3.0

log = logging.getLogger(__name__)


class Members:
    """`change_key` joins a token's mesh, or with None a new one, and says whether that changed anything."""

    def __init__(
        self,
        mesh: Mesh,
        store: Store,
        keyring: Keyring,
        carriers: Carriers,
        change_key: Callable[[str | None], bool],
        clock: Clock,
        memory: Account,
    ) -> None:
        self.clock = clock
        self.on_role: Callable[[], None] = lambda: None
        self._mesh = mesh
        self._keyring = keyring
        self._carriers = carriers
        self._change_key = change_key
        revocations = self._revocations = Revocations(keyring, clock, memory)
        directory = self._directory = Directory(mesh, store, revocations, clock)
        self._exchanges = Exchanges(carriers, clock, memory)
        self._listing = Listing(mesh, directory, revocations, clock)
        self._news = News(mesh, revocations, self._exchanges, keyring, carriers, clock)
        self._signer = Signer(revocations, directory, clock, self._news.publish)
        self._inviter = Inviter(
            mesh.me.name, self._signer, revocations, directory, keyring, clock, self._meet
        )
        self._joiner: Joiner | None = None
        self._grace: Timer | None = None
        self._after_grace: list[Callable[[], None]] = []
        self._finders = revocations.standing.announced_finders
        revocations.on_membership, revocations.on_standing = self._membership_changed, self._standing_changed
        revocations.before_following, revocations.listed = self._cut_off_first, directory.credential_of
        handlers = {messages.HELLO: self._hello}
        self.receive = messages.MESSAGES.receiver(handlers, self._listing.handlers, self._news.handlers)

    @entry_point
    def start(self) -> None:
        """Before the mesh starts. Until then no list is kept, and any host that passes TLS may link."""
        mesh = self._mesh
        mesh.register(messages.MESSAGES.service, self)
        mesh.directory, mesh.on_refused = self._directory, self._news.refused
        mesh.may_link = lambda credential: self._revocations.membership.admits(credential)
        mesh.bar(self._revocations.membership.expelled)
        self._carriers.on_exchange = self._accept
        self._directory.load()
        self._revocations.store_soon()
        self._signer.review()

    @entry_point
    def stop(self) -> None:
        self._directory.flush()
        self._exchanges.close_all()

    @property
    def role(self) -> str:
        return self._revocations.me.role

    # Ops

    def members(self, call: Call) -> None:
        call.reply(self._directory.listing())

    def invite(self, call: Call) -> None:
        call.reply({"token": write_token(self._signer.secret("invite"))})

    def pair(self, call: Call, role: str = MEMBER) -> None:
        self._inviter.pair(call, role)

    def join(self, call: Call, token: str) -> None:
        if self._joiner is not None:
            raise Busy("this host is joining with a code already; wait for that, or cancel it")
        code = codes.read_code(token)
        if code is None:
            self._use_token(call, token)
        elif codes.label_of(code) in self._inviter.labels:
            raise BadRequest("this code is for another device; run `peerctl join` with it there")
        else:
            parts = self._revocations, self._exchanges, self._keyring, self._carriers, self.clock
            self._joiner = Joiner(call, code, self._mesh.me.name, *parts, self._joined, self._join_ended)
            self._meet()
            self._joiner.search()

    def rekey(self, call: Call) -> None:
        self._use_token(call, None)

    def _use_token(self, call: Call, token: str | None) -> None:
        if self._change_key(token):
            self.moved()
        call.reply({})

    def expel(
        self,
        call: Call,
        host: str,
        also: list[str] | None = None,
        stay: list[str] | None = None,
        force: bool = False,
    ) -> None:
        self._signer.check_admin("expel")
        # `cancelled` would promise that nothing happened.
        call.on_stop = lambda reason: None
        self._revocations.take_turn(
            self._signer.expel([host, *(also or ())], stay, force), partial(self._expelled, call)
        )

    def _expelled(self, call: Call, outcome: dict[str, Any] | PeerdError) -> None:
        if isinstance(outcome, PeerdError):
            call.fail(outcome)
        elif self._grace is None:
            call.reply(outcome)
        else:
            self._after_grace.append(partial(call.reply, outcome))

    # Moving to another mesh

    @entry_point
    def moved(self) -> None:
        """`identity.pem` has changed to another mesh, or to another role."""
        error = Busy("this host has moved to another mesh meanwhile")
        if self._joiner is not None:
            self._joiner.end(error)
        self._begin_again(error, None)

    def _begin_again(self, error: PeerdError, but: Exchange | None) -> None:
        self._inviter.void_all(error)
        self._exchanges.close_all(but)
        self._revocations.load()
        self._finders = self._revocations.standing.announced_finders
        self._mesh.is_guest = self.role == GUEST
        self._mesh.bar(self._revocations.membership.expelled)
        self._carriers.key_changed()
        self._directory.review()
        self._news.changed()
        self._signer.review()
        self.on_role()

    def _joined(self, inviter: HostId, address: str) -> None:
        assert self._joiner is not None
        self._begin_again(Busy("this host has moved to another mesh meanwhile"), self._joiner.exchange)
        self._directory.entries[self._mesh.me.id].paired_by = inviter
        self._directory.save(self._directory.entries[self._mesh.me.id])
        log.info("this host has joined the mesh of %s, as %s", inviter, self.role)
        if "://" not in address and self._mesh.direct_links:
            self._mesh.discovered(inviter, [address])

    def _join_ended(self) -> None:
        self._joiner = None
        self._meet()

    def _meet(self) -> None:
        self._carriers.meet_at(self._inviter.labels + ([self._joiner.label] if self._joiner else []))

    # Expulsions

    def _membership_changed(self, before: Membership) -> None:
        membership, name_of = self._revocations.membership, self._directory.name_of
        for host, by in membership.expelled.items():
            if host not in before.expelled:
                log.warning("host %s (%s) was expelled by %s", name_of(host), host, name_of(by))
        self._directory.review()
        self._listing.greet(host for host in self._listing.listeners() if host not in membership.expelled)
        self._listing.review()
        self._mesh.bar(membership.expelled)
        self._news.changed()
        self._signer.review()
        self._end_links_soon()

    def _standing_changed(self, before: Standing) -> None:
        standing = self._revocations.standing
        if standing.authority != before.authority:
            log.info("the mesh's token was replaced, and this host has followed")
        if (standing.credential.role == GUEST) != self._mesh.is_guest:
            self.clock.call_soon(self.moved)
            return
        self._directory.review()
        self._listing.greet(self._listing.listeners())
        self._mesh.network_changed()
        self._signer.review()
        if standing.announced_finders != self._finders:
            self._end_links_soon()

    def _cut_off_first(self, revocation: Revocation) -> Steps:
        """A host that was away may be linked to the thief, and must not become its way back to the others."""
        deadline = self.clock.now() + SPREAD_SECONDS
        while self.clock.now() < deadline and self._news.is_lacked(revocation.digest):
            yield pause(self.clock.call_later, LINK_GRACE_SECONDS / 5)
        if self._mesh.links():
            yield pause(self.clock.call_later, 1.2 * LINK_GRACE_SECONDS)

    def _end_links_soon(self) -> None:
        if self._grace is None:
            self._grace = self.clock.call_later(LINK_GRACE_SECONDS, self._end_links)

    def _end_links(self) -> None:
        self._grace = None
        self._mesh.review_links(self._keeps_link)
        if self._finders != self._revocations.standing.announced_finders:
            self._finders = self._revocations.standing.announced_finders
            self._carriers.finders_changed()
        while self._after_grace:
            self._after_grace.pop(0)()

    def _keeps_link(self, credential: Credential, protocol: int) -> bool:
        """A host of 0.1.0 with the old token would go on relaying for anyone who has that."""
        can_follow = protocol >= messages.PROTOCOL or credential.issuer == self._revocations.issuer
        return can_follow and self._revocations.membership.admits(credential)

    # Plain exchanges

    @entry_point
    def _accept(self, carrier: Carrier, first: bytes) -> None:
        exchange = self._exchanges.accept(carrier, first)
        Routine(self._answer(exchange), lambda outcome: exchange.close()).start()

    def _answer(self, exchange: Exchange) -> Steps:
        kind, *fields = yield exchange.receive(messages.NEWS, messages.PAIR)
        if kind == messages.NEWS.name:
            yield from self._news.answer(exchange, *fields)
        else:
            yield from self._inviter.answer(exchange, *fields)

    # The host

    def warnings(self) -> list[str]:
        revocations, found = self._revocations, self._directory.warnings()
        membership, name_of = revocations.membership, self._directory.name_of
        if (by := membership.expelled.get(revocations.me.host)) is not None:
            found.append(
                f"this host was expelled from its mesh by {name_of(by)}. To come back, stop peerd, run "
                "`peerd --reset-identity`, and pair again"
            )
        elif not revocations.is_in:
            found.append(
                "this host was left out when its mesh's token was replaced, since the admin that did it had "
                "not heard of this one. Run `peerctl pair` on an admin, and `peerctl join` here"
            )
        elif not membership.is_settled:
            exposed = sorted(membership.holders - (membership.latest.holders if membership.latest else set()))
            found.append(
                "the mesh's token is known to an expelled host, so no new host can join until an admin has "
                f"replaced it. If this lasts with an admin in reach, run `peerctl expel {exposed[0]}` there"
            )
        if revocations.is_behind:
            found.append(
                "the mesh's token seems to have been replaced, by an admin that this host cannot check. If "
                "this host no longer reaches the others, run `peerctl pair` on one, and `peerctl join` here"
            )
        if revocations.check_fault is not None:
            found.append(f"this host cannot follow an expulsion: {revocations.check_fault}")
        if revocations.fault is not None:
            found.append(
                f"the state cannot be saved, so a restart would forget an expulsion: {revocations.fault}"
            )
        return found

    def stats(self) -> dict[str, int]:
        revocations = self._revocations
        return {
            "listed": len(self._directory.entries),
            "forgotten": self._directory.forgotten,
            "expelled": len(revocations.membership.expelled),
            "revocations": len(revocations.held),
            "refused_revocations": revocations.refused,
            "codes": len(self._inviter.labels),
            "exchanges": len(self._exchanges),
        }

    # The streams

    def _hello(self, host: HostId, *said: Any) -> None:
        *about_itself, digests = said
        self._listing.hello(host, *about_itself)
        self._news.hello(host, digests)

    def up(self, host: HostId) -> None:
        self.changed(host)
        known = self._directory.present(host)
        if known is not None and known.protocol >= messages.PROTOCOL:
            self._listing.greet([host])

    def changed(self, host: HostId) -> None:
        self._listing.met(host)
        self._carriers.reached(host)

    def down(self, host: HostId) -> None:
        self._listing.down(host)
        self._news.down(host)

    def drained(self, host: HostId) -> None:
        """Nothing waits: its messages are few, and what is lost is asked for again."""
