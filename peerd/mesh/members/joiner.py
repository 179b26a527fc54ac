"""The `join` op with a code. `inviter` is the other half, and shows the messages.

It asks every host nearby whether it has a code with this label. It runs SPAKE2 only with the first that says
so, since a false inviter gets a guess at the code with each run.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.data import cbor
from peerd.errors import BadRequest, Denied, NotFound, PeerdError, Unreachable
from peerd.mesh.identity.credentials import ADMIN, certified_id, id_of
from peerd.mesh.identity.standing import Standing, finder_of
from peerd.mesh.members import codes, messages
from peerd.mesh.members.exchange import LONGEST_BYTES, Exchange, Exchanges
from peerd.mesh.members.port import Carriers, Keyring
from peerd.mesh.members.revocation import digest_of, read_revocation
from peerd.mesh.members.revocations import Revocations
from peerd.mesh.members.routine import Routine, Steps
from peerd.ports import Call, Clock, HostId, Stop, gets_last_try, stop_error
from peerd.version import VERSION

# Discovery takes a few seconds after a start, so the hosts nearby are asked in rounds for this long.
SEARCH_SECONDS = 10.0
ROUND_SECONDS = 0.5
# Addresses that are being asked at once.
SEARCH_DIALS = 64

_REFUSALS = {
    "wrong": "the code is wrong, and is now void; run `peerctl pair` again for another",
    "expelled": "this host was expelled from that mesh; run `peerd --reset-identity` here, and pair again",
    "higher": "that mesh lists this host with a higher role; expel it there, run "
    "`peerd --reset-identity` here, and pair again",
    "failed": "the other host could not finish; `peerctl pair` there says why",
}


class Joiner:
    """One call. `on_joined` gets the inviter's id and address, and `on_end` follows in any case."""

    def __init__(
        self,
        call: Call,
        code: str,
        name: str,
        revocations: Revocations,
        exchanges: Exchanges,
        keyring: Keyring,
        carriers: Carriers,
        clock: Clock,
        on_joined: Callable[[HostId, str], None],
        on_end: Callable[[], None],
    ) -> None:
        self.label = codes.label_of(code)
        self.exchange: Exchange | None = None  # with the inviter
        self._call = call
        self._code = code
        self._name = name
        self._revocations = revocations
        self._exchanges = exchanges
        self._keyring = keyring
        self._carriers = carriers
        self._clock = clock
        self._on_joined = on_joined
        self._on_end = on_end
        self._until = clock.now() + SEARCH_SECONDS
        self._asking: dict[str, None] = {}
        self._asked: dict[str, float] = {}  # and when
        self._answered: dict[str, None] = {}
        self._is_decided = self._has_ended = False
        call.on_stop = self._stop

    def search(self) -> None:
        if not self._is_searching():
            return
        nearby, now = self._carriers.nearby(), self._clock.now()
        if now >= self._until:
            self.end(self._not_found(nearby))
            return
        self._clock.call_later(ROUND_SECONDS, self.search)
        # Those that have waited longest first, so that dead addresses cannot keep the rest from their turn.
        waiting = sorted(
            (it for it in nearby if it not in self._asking), key=lambda it: self._asked.get(it, 0)
        )
        for address in waiting[: SEARCH_DIALS - len(self._asking)]:
            self._asking[address], self._asked[address] = None, now
            Routine(self._ask(address), partial(self._was_asked, address)).start()

    def _is_searching(self) -> bool:
        return self.exchange is None and not self._has_ended

    def _not_found(self, nearby: list[str]) -> NotFound:
        if self._answered:
            return NotFound(
                "no host in reach has this code open. It works once and for a few minutes, so check it, or "
                "run `peerctl pair` again on an admin"
            )
        found = "none of the hosts nearby answered" if nearby else "no other host was found"
        return NotFound(
            f"{found}; put both on one network, or start peerd here with --peer and the other's address"
        )

    def _ask(self, address: str) -> Steps:
        exchange = yield from self._exchanges.dial(address, self._is_searching)
        self._answered[address] = None
        try:
            exchange.send(messages.PAIR(self.label, self._revocations.me.key))
            _, key = yield exchange.receive(messages.INVITER)
            if self._is_searching():
                self.exchange = exchange
                exchange.extend()
                try:
                    self.end((yield from self._pair(exchange, key, address)))
                except Unreachable as error:
                    self.end(Unreachable(f"{error.message}, and the code is void; run `peerctl pair` again"))
                except PeerdError as error:
                    self.end(error)
        finally:
            exchange.close()

    def _was_asked(self, address: str, outcome: Any) -> None:
        del self._asking[address]

    def _pair(self, exchange: Exchange, key: bytes, address: str) -> Steps:
        compute, own = self._revocations.compute, self._revocations.me.key
        guess, state = yield compute("guess", self._code, own, key)
        exchange.send(messages.GUESS(guess))
        answer = yield from _unless_refused(exchange, messages.ANSWER)
        agreed = yield compute("agree", state, answer)
        if agreed is None:
            raise Denied(_REFUSALS["wrong"])
        proof = cbor.encode(
            [self._name, VERSION, (yield compute("sign", messages.PROOF_LABEL + guess + answer))]
        )
        exchange.send(messages.PROOF((yield compute("encrypt", agreed, messages.PROOF_LABEL, proof))))
        exchange.extend(4 * limits.EXCHANGE_STRANGER_BYTES)
        box = yield from _unless_refused(exchange, messages.WELCOME)
        welcome = yield compute("decrypt", agreed, messages.WELCOME_LABEL, box)
        if welcome is None:
            raise Denied(_REFUSALS["wrong"])
        exchange.extend(LONGEST_BYTES)
        name, *granted = messages.read_welcome(cbor.decode(welcome))
        standing = yield from self._read_standing(exchange, *granted)
        yield self._revocations.in_turn(self._install(standing))
        exchange.send(messages.DONE())
        self._on_joined(id_of(key), address)
        return {"name": name, "host_id": id_of(key), "role": standing.credential.role}

    def _read_standing(self, exchange: Exchange, *granted: Any) -> Steps:
        """A standing that could not be loaded again would keep the daemon from starting."""
        credential, authority, secret, finders, digests = granted
        revocations = []
        for digest in digests:
            revocations.append(data := (yield from exchange.get(digest)))
            if digest_of(data) != digest:
                raise BadRequest("a revocation was changed on its way")
            read_revocation(data)
        fits = credential.key == self._revocations.me.key and credential.issuer == certified_id(authority)
        fits = fits and bool(finders) and (secret is not None) == (credential.role == ADMIN)
        if not fits or (secret is not None and finder_of(secret) != finders[-1]):
            raise BadRequest("the other host's welcome does not fit this one")
        if (yield self._revocations.compute("certified", authority, [credential.certificate])) != [True]:
            raise BadRequest("the other host sent a certificate that its mesh did not sign")
        return Standing(credential, authority, secret, tuple(finders), tuple(revocations))

    def _install(self, standing: Standing) -> Steps:
        """A turn."""
        if self._has_ended:
            raise Unreachable("the call has ended")
        self._is_decided = True
        yield partial(self._keyring.save, self._revocations.standing, standing)

    def _stop(self, reason: Stop) -> None:
        # One try is the whole search, which ends by itself.
        if not self._is_decided and not gets_last_try(self._call, reason):
            self.end(stop_error(reason, "this host has not joined"))

    def end(self, outcome: dict[str, Any] | PeerdError) -> None:
        if not self._has_ended:
            self._has_ended = True
            if self.exchange is not None:
                self.exchange.close()
            self._call.fail(outcome) if isinstance(outcome, PeerdError) else self._call.reply(outcome)
            self._on_end()


def _unless_refused(exchange: Exchange, kind: Any) -> Steps:
    name, field = yield exchange.receive(kind, messages.REFUSED)
    if name != kind.name:
        raise Denied(_REFUSALS[field])
    return field
