"""The revocations that this host holds: checking new ones, storing them, and following a new token.

Whatever reads or changes the membership and has to wait in between is a *turn*, and turns run one at a time.
So a host that is being paired is either in a new token's grants, or gets its certificate from that token.
"""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.budget import Account
from peerd.errors import Busy, PeerdError
from peerd.mesh.identity.credentials import ADMIN, Credential
from peerd.mesh.identity.standing import Standing, finder_of
from peerd.mesh.members.membership import Membership
from peerd.mesh.members.port import Keyring
from peerd.mesh.members.revocation import Revocation, digest_of, read_revocation
from peerd.mesh.members.routine import Routine, Steps, Wait, pause
from peerd.ports import Clock, HostId, Timer

# The rest after something that had to be checked and was false, so that forgeries cannot keep a core busy.
FORGERY_PAUSE_SECONDS = 0.25
# Between two tries at storing.
STORE_RETRY_SECONDS = 5.0
# A host that is behind sees the latest token often. One forgery must not worry its owner long.
BEHIND_SECONDS = 120.0
# A revocation in memory, for each of its bytes.
_MEMORY_FACTOR = 5

log = logging.getLogger(__name__)

_Turn = tuple[Steps, Callable[[Any], object], int]


class Revocations:
    """`on_membership` is called as soon as that changes, and `on_standing` once `standing` is stored."""

    def __init__(self, keyring: Keyring, clock: Clock, memory: Account) -> None:
        self.on_membership: Callable[[Membership], None] = lambda before: None
        self.on_standing: Callable[[Standing], None] = lambda before: None
        # Steps between accepting a revocation that no member brought on a stream, and following its token.
        self.before_following: Callable[[Revocation], Steps] | None = None
        self.listed: Callable[[HostId], Credential | None] = lambda host: None
        self.refused = 0
        self._keyring = keyring
        self._clock = clock
        self._memory = memory
        self._charged = 0
        # Those of this host and of members go first.
        self._urgent: deque[_Turn] = deque()
        self._others: deque[_Turn] = deque()
        self._running: tuple[Routine, _Turn] | None = None
        self._retry: Timer | None = None
        self.load()

    def load(self) -> None:
        """Also after a move to another mesh. What was under way for the old one fails."""
        stopped = [*self._urgent, *self._others]
        if self._running is not None:
            self._running[0].stop()
            stopped.append(self._running[1])
        self._urgent, self._others, self._running = deque(), deque(), None
        for _, then, size in stopped:
            self._memory.release(size)
            self._clock.call_soon(partial(then, Busy("this host has moved to another mesh meanwhile")))
        self.standing = self._keyring.standing
        self.fault: str | None = None  # why the latest could not be stored
        self.check_fault: str | None = None  # why the last that came could not be checked
        self.is_stored = True  # a restart would find the same membership
        self._behind_until = -math.inf
        self._first: bytes | None = None
        self._unopened = b""  # the authority whose grant to this host was false
        self._adopt(Membership(map(read_revocation, self.standing.revocations)))

    def _adopt(self, membership: Membership) -> None:
        self.membership = membership
        self.held = {it.digest: it for it in membership.revocations}
        self._memory.release(self._charged)
        self._charged = _MEMORY_FACTOR * sum(len(it.data) for it in membership.revocations)
        self._memory.charge(self._charged)

    @property
    def me(self) -> Credential:
        return self.standing.credential

    @property
    def authority(self) -> bytes:
        """The mesh's present one, even if this host has yet to follow it."""
        latest = self.membership.latest
        return self.standing.authority if latest is None else latest.authority

    @property
    def issuer(self) -> str:
        latest = self.membership.latest
        return self.me.issuer if latest is None else latest.issuer

    @property
    def is_in(self) -> bool:
        return self.membership.admits(self.me) and self._unopened != self.authority

    @property
    def is_behind(self) -> bool:
        """True if it was lately shown a later token, from an admin that it does not know."""
        return self._clock.now() < self._behind_until

    def compute(self, job: str, *arguments: Any) -> Wait:
        return partial(self._keyring.compute, job, list(arguments))

    # Turns

    def take_turn(
        self, steps: Steps, then: Callable[[Any], object], urgent: bool = True, size: int = 0
    ) -> None:
        self._memory.charge(size)
        (self._urgent if urgent else self._others).append((steps, then, size))
        self._clock.call_soon(self._next_turn)

    def in_turn(self, steps: Steps) -> Wait:
        return partial(self.take_turn, steps)

    def has_room(self, urgent: bool, size: int = 0) -> bool:
        """For a turn that another host causes."""
        waiting = self._urgent if urgent else self._others
        return len(waiting) < limits.WAITING_CHECKS and (not waiting or self._memory.fits(size))

    def _next_turn(self) -> None:
        if self._running is None and (self._urgent or self._others):
            turn = (self._urgent or self._others).popleft()
            routine = Routine(turn[0], partial(self._end_turn, turn))
            self._running = routine, turn
            routine.start()

    def _end_turn(self, turn: _Turn, outcome: Any) -> None:
        self._running = None
        self._memory.release(turn[2])
        self._clock.call_soon(self._next_turn)
        turn[1](outcome)

    # Accepting

    def offer(self, data: bytes, urgent: bool, then: Callable[[Any], object]) -> None:
        """`then` gets whether this host now holds it, or an error if it could not tell."""
        if digest_of(data) in self.held:
            self._clock.call_soon(partial(then, True))
        elif self.has_room(urgent, len(data)):
            self.take_turn(self._check(data, urgent), then, urgent, len(data))
        else:
            self._clock.call_soon(partial(then, Busy("too many revocations wait to be checked")))

    def _check(self, data: bytes, urgent: bool) -> Steps:
        if digest_of(data) in self.held:
            return True
        try:
            revocation = read_revocation(data)
        except PeerdError:
            is_valid = False
        else:
            after = Membership([*self.membership.revocations, revocation])
            if revocation not in after.revocations:
                return False  # It says nothing new.
            try:
                is_valid = len(after.revocations) <= limits.HELD_REVOCATIONS and (
                    yield from self._is_valid(revocation)
                )
            except PeerdError as error:
                self.check_fault = error.message
                yield pause(self._clock.call_later, STORE_RETRY_SECONDS)
                raise
            self.check_fault = None
        if not is_valid:
            self.refused += 1
            yield pause(self._clock.call_later, FORGERY_PAUSE_SECONDS)
            return False
        self.accept(revocation)
        if revocation.authority and not urgent and self.before_following is not None:
            yield from self.before_following(revocation)
        yield from self.store()
        return True

    def _is_valid(self, revocation: Revocation) -> Steps:
        membership, signer, latest = self.membership, revocation.signer, self.membership.latest
        if latest and revocation.digest in latest.earlier and latest.signer.host not in membership.expelled:
            return True
        if signer.host in membership.expelled or membership.is_rival(revocation):
            return False
        if not (membership.keeps(signer) and self._is_of_this_mesh(revocation)):
            shown = self._certificate_of_signer(revocation)
            if shown is None or not membership.is_settled:
                if shown is None and self._is_later(revocation):
                    self._behind_until = self._clock.now() + BEHIND_SECONDS
                return False
            if (yield self.compute("certified", self.authority, [shown.certificate])) != [True]:
                return False
        return bool((yield self.compute("verify", signer.key, revocation.signature, revocation.signed)))

    def _is_of_this_mesh(self, revocation: Revocation) -> bool:
        """A host keeps its key when it moves, and what it signed in another mesh must not count here."""
        known = {*self.standing.marks, *(mark for it in self.held.values() for mark in it.marks)}
        return not known.isdisjoint(revocation.marks)

    def _is_later(self, revocation: Revocation) -> bool:
        """True if it replaces the token that is in use here, or one that came after that."""
        is_current = self.standing.authority == self.authority
        return is_current and bool(revocation.authority) and self.standing.marks[-1] in revocation.marks

    def _certificate_of_signer(self, revocation: Revocation) -> Credential | None:
        """One that, unless it is forged, shows it to be an admin under the present token."""
        signer, own = revocation.signer, revocation.grants.get(revocation.signer.host)
        candidates = (
            signer,
            # For a host that joined with the new token.
            own.credential if own else None,
            # For one that has missed more tokens than are kept.
            self.listed(signer.host) if self._is_later(revocation) else None,
        )
        wanted = signer.key, ADMIN, self.issuer
        return next((it for it in candidates if it and (it.key, it.role, it.issuer) == wanted), None)

    def accept(self, revocation: Revocation) -> None:
        """It counts from now on, whether or not it can be stored."""
        before, self.is_stored, self._behind_until = self.membership, False, -math.inf
        self._adopt(Membership([*before.revocations, revocation]))
        self.on_membership(before)

    # Storing

    def heard_of_first(self, finder: bytes) -> None:
        """A host that joined with a later token needs the first one's finder to meet those that were away."""
        if len(self.standing.finders) == 1 and self._first is None and finder != self.standing.finders[0]:
            self._first = finder
            self.store_soon()

    def store_soon(self) -> None:
        self._retry = None
        self.take_turn(self.store(), lambda outcome: None)

    def store(self) -> Steps:
        """Brings `standing` up to date. If that fails it sets `fault`, and tries again later."""
        before = self.standing
        try:
            standing = yield from self._follow(
                before._replace(revocations=tuple(it.data for it in self.held.values()))
            )
            if standing != before:
                yield partial(self._keyring.save, before, standing)
        except PeerdError as error:
            if self.fault is None:
                log.warning("cannot store who was expelled: %s", error.message)
            self.fault = error.message
            if self._retry is None:
                self._retry = self._clock.call_later(STORE_RETRY_SECONDS, self.store_soon)
        else:
            self.fault, self.standing, self.is_stored = None, standing, True
            if standing != before:
                self.on_standing(before)

    def _follow(self, standing: Standing) -> Steps:
        latest, me = self.membership.latest, standing.credential
        if latest is None:
            return standing
        if self._first is not None and len(standing.finders) == 1 and latest.authority == standing.authority:
            standing = standing._replace(finders=(self._first, *standing.finders))
        if latest.authority in (standing.authority, self._unopened) or me.host not in self.membership.kept:
            return standing
        credential, sealed = latest.grants[me.host]
        question = latest.authority, credential.certificate, sealed, credential.role
        share = (yield self.compute("unseal", *question)) if credential.key == me.key else None
        if share is None:
            self._unopened = latest.authority
            return standing
        secret = share if credential.role == ADMIN else None
        finders = standing.finders_with(share if secret is None else finder_of(secret))
        return Standing(credential, latest.authority, secret, finders, standing.revocations)
