"""The `pair` op: a code, and the one guess at it. `joiner` is the other half.

    joiner                              inviter
    pair(label, key)    ----------->
                        <-----------    inviter(key)
    guess               ----------->    the code is now spent
                        <-----------    answer          both have one key, if the guess was right
    proof               ----------->
                        <-----------    welcome         a certificate, and the token only for an admin
    get, ..., done      <---------->    revocation, ...

Before the guess a stranger costs a lookup and two short messages. Each code pays for one run of SPAKE2.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.data import cbor
from peerd.data.values import brief
from peerd.errors import Denied, Full, PeerdError, Unreachable
from peerd.mesh.identity.credentials import ADMIN, ROLES, id_of, read_credential
from peerd.mesh.members import codes, messages
from peerd.mesh.members.directory import Directory
from peerd.mesh.members.exchange import Exchange
from peerd.mesh.members.port import Keyring
from peerd.mesh.members.revocations import Revocations
from peerd.mesh.members.routine import Steps
from peerd.mesh.members.signer import Signer
from peerd.ports import Call, Clock, Stop, Timer, stop_error

log = logging.getLogger(__name__)


class _Invitation:
    def __init__(self, call: Call, code: str, role: str) -> None:
        self.call = call
        self.code = code
        self.role = role
        self.timer: Timer | None = None
        self.exchange: Exchange | None = None  # the one that has the guess
        self.is_decided = False  # the joiner is listed, so the call can no longer be stopped


class Inviter:
    """`on_labels` is called when `labels` may have changed."""

    def __init__(
        self,
        name: str,
        signer: Signer,
        revocations: Revocations,
        directory: Directory,
        keyring: Keyring,
        clock: Clock,
        on_labels: Callable[[], None],
    ) -> None:
        self._name = name
        self._signer = signer
        self._revocations = revocations
        self._directory = directory
        self._keyring = keyring
        self._clock = clock
        self._on_labels = on_labels
        self._open: dict[str, _Invitation] = {}  # by label, until the call ends

    @property
    def labels(self) -> list[str]:
        return list(self._open)

    def pair(self, call: Call, role: str) -> None:
        self._signer.secret("pair")
        if len(self._open) >= limits.PAIRING_CODES:
            raise Full(f"{limits.PAIRING_CODES} codes are open already; use or cancel one")
        while (
            codes.label_of(code := codes.new_code(self._keyring.entropy(codes.CODE_ENTROPY_BYTES)))
            in self._open
        ):
            pass
        invitation = self._open[codes.label_of(code)] = _Invitation(call, code, role)
        call.on_stop = partial(self._stop, invitation)
        invitation.timer = self._clock.call_later(
            limits.PAIRING_CODE_SECONDS, partial(call.on_stop, "timeout")
        )
        call.event("code", {"code": code, "role": role, "seconds": limits.PAIRING_CODE_SECONDS})
        self._on_labels()

    def _stop(self, invitation: _Invitation, reason: Stop) -> None:
        if not invitation.is_decided:
            self._end(invitation, stop_error(reason, "nobody joined with the code, which is now void"))

    def void_all(self, error: PeerdError) -> None:
        for invitation in list(self._open.values()):
            self._end(invitation, error)

    def _end(self, invitation: _Invitation, outcome: dict[str, Any] | PeerdError) -> None:
        label = codes.label_of(invitation.code)
        if self._open.get(label) is not invitation:
            return
        del self._open[label]
        if invitation.timer is not None:
            invitation.timer.cancel()
        if invitation.exchange is not None:
            invitation.exchange.close()
        invitation.call.fail(outcome) if isinstance(outcome, PeerdError) else invitation.call.reply(outcome)
        self._on_labels()

    def answer(self, exchange: Exchange, label: str, key: bytes) -> Steps:
        invitation = self._open.get(label)
        if invitation is None or invitation.exchange is not None or key == self._revocations.me.key:
            return
        exchange.send(messages.INVITER(self._revocations.me.key))
        exchange.extend()
        _, guess = yield exchange.receive(messages.GUESS)
        if self._open.get(label) is not invitation or invitation.exchange is not None:
            return
        invitation.exchange, exchange.is_pairing = exchange, True
        try:
            outcome = yield from self._pair(invitation, exchange, key, guess)
        except PeerdError as error:
            outcome = _explained(error, exchange, invitation.is_decided)
            log.warning("pairing failed: %s", outcome.message)
        self._end(invitation, outcome)

    def _pair(self, invitation: _Invitation, exchange: Exchange, key: bytes, guess: bytes) -> Steps:
        compute, own = self._revocations.compute, self._revocations.me.key
        wrong = Denied(f"a wrong code was tried from {exchange.remote}, so this one is void; make another")
        answer = yield compute("answer", invitation.code, key, own, guess)
        if answer is None:
            raise _refuse(exchange, "wrong", wrong)
        exchange.send(messages.ANSWER(answer[0]))
        _, box = yield exchange.receive(messages.PROOF)
        proof = yield compute("decrypt", answer[1], messages.PROOF_LABEL, box)
        if proof is None:
            raise _refuse(exchange, "wrong", wrong)
        name, version, signature = messages.read_proof(cbor.decode(proof))
        if not (yield compute("verify", key, signature, messages.PROOF_LABEL + guess + answer[0])):
            raise _refuse(exchange, "wrong", wrong)
        welcome, held = yield self._revocations.in_turn(self._admit(invitation, exchange, key, name, version))
        exchange.send(
            messages.WELCOME((yield compute("encrypt", answer[1], messages.WELCOME_LABEL, welcome)))
        )
        yield from exchange.serve(held)
        log.info("paired %s (%s) as %s", name, id_of(key), invitation.role)
        return {"name": name, "host_id": id_of(key), "role": invitation.role}

    def _admit(
        self, invitation: _Invitation, exchange: Exchange, key: bytes, name: str, version: str
    ) -> Steps:
        """A turn. Returns the welcome, and the revocations that it names."""
        revocations, directory, role, host = self._revocations, self._directory, invitation.role, id_of(key)
        remedy = "run `peerd --reset-identity` there, and pair again"
        listed = directory.entries.get(host)
        if host in revocations.membership.expelled:
            raise _refuse(
                exchange, "expelled", Denied(f"{brief(name)} was expelled; to let it back, {remedy}")
            )
        if listed is not None and ROLES.index(listed.role) > ROLES.index(role):
            message = (
                f"{brief(name)} is listed as {listed.role}, and could keep that role; expel it, {remedy}"
            )
            raise _refuse(exchange, "higher", Denied(message))
        secret = self._signer.secret("pair")
        credential = read_credential((yield revocations.compute("certify", secret, key, role)))
        if invitation.call.done:
            raise Denied("the code was cancelled")
        invitation.is_decided = True
        entry = directory.add(host, name, self._clock.now(), version)
        entry.name, entry.version, entry.paired_by, entry.vouched = name, version, revocations.me.host, role
        directory.certify(entry, credential, True)
        standing, held = revocations.standing, revocations.held
        shared = secret if role == ADMIN else None
        welcome = [
            self._name,
            credential.certificate,
            standing.authority,
            shared,
            standing.finders,
            list(held),
        ]
        return cbor.encode(welcome), held


def _refuse(exchange: Exchange, reason: str, error: Denied) -> Denied:
    exchange.send(messages.REFUSED(reason))
    return error


def _explained(error: PeerdError, exchange: Exchange, is_decided: bool) -> PeerdError:
    if is_decided:
        message = f"{error.message}; it may have joined, and `peerctl members` shows whether it is in reach"
        return Unreachable(message, in_doubt=True)
    if isinstance(error, Denied):
        return error
    exchange.send(messages.REFUSED("failed"))
    return type(error)(f"the code was tried from {exchange.remote} and is void, but {error.message}")
