"""What only an admin does: expelling hosts, and signing whatever else the membership needs.

It needs a new token if it is unsettled, or if this admin knows what the expeller did not: that it paired a
host which the latest left out, or that an expelled host had the token. And an expulsion is signed again if
its signer has been expelled in turn.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

from peerd import limits
from peerd.data.values import INT_MAX, brief
from peerd.errors import AmbiguousHost, BadRequest, Busy, Denied, Full, NotFound, PeerdError, StorageError
from peerd.mesh.identity.credentials import ADMIN, GUEST, ROLES
from peerd.mesh.members.directory import OLD_VERSION, Directory, Entry
from peerd.mesh.members.revocation import Revocation, read_revocation, to_sign, write_body, write_token_part
from peerd.mesh.members.revocations import STORE_RETRY_SECONDS, Revocations
from peerd.mesh.members.routine import Steps
from peerd.ports import Clock, HostId, Timer

# Admins wait their turn by id before they sign unasked, so that usually only one does.
TURN_SECONDS = 1.0
_MOST_TURNS = 4

log = logging.getLogger(__name__)


class Signer:
    """`publish` sends a new revocation to the hosts that are up."""

    def __init__(
        self,
        revocations: Revocations,
        directory: Directory,
        clock: Clock,
        publish: Callable[[Revocation], None],
    ) -> None:
        self._revocations = revocations
        self._directory = directory
        self._clock = clock
        self._publish = publish
        self._timer: Timer | None = None

    def check_admin(self, op: str) -> None:
        revocations = self._revocations
        if not revocations.is_in:
            raise Denied(f"this host is no longer in its mesh, so it may not `{op}`; see `peerctl doctor`")
        if (role := revocations.me.role) != ADMIN:
            raise Denied(f"only an admin may `{op}`, and this host is a {role}; `peerctl members` lists them")

    def secret(self, op: str) -> bytes:
        """That of the present token, if this host may pass it on."""
        self.check_admin(op)
        revocations = self._revocations
        if not revocations.membership.is_settled or revocations.standing.authority != revocations.authority:
            raise Busy("the mesh's token is being replaced; try again in a moment")
        assert revocations.standing.secret is not None
        return revocations.standing.secret

    # Expelling

    def expel(self, addresses: list[str], stay: list[str] | None, force: bool) -> Steps:
        """A turn. Returns the op's reply."""
        self.check_admin("expel")
        revocations, entries = self._revocations, self._directory.entries
        hosts = self._choose(addresses, stay)
        named = [{"name": self._directory.name_of(host), "id": host} for host in hosts]
        going = [host for host in hosts if host not in revocations.membership.expelled]
        staying = [it for it in entries.values() if it.host not in hosts]
        holders = [it for it in going if entries[it].had_token] if stay is None else list(hosts)
        # A host of 0.1.0 never let a guest in.
        is_news = bool(holders) or any(entries[it].role != GUEST for it in going)
        too_old = sorted(
            it.name for it in staying if (it.version, it.role) == (OLD_VERSION, ADMIN) and is_news
        )
        if too_old and not force:
            raise Busy(_too_old(too_old, bool(holders)), too_old=too_old)
        if going or holders:
            yield from self._sign(dict.fromkeys(going, revocations.me.host), holders)
        if revocations.fault is not None:
            message = f"the expulsion is in force, but this host could not store it: {revocations.fault}"
            raise StorageError(message, in_doubt=True)
        kept = revocations.membership.kept if holders else {}
        return {
            "expelled": named,
            "token_replaced": bool(holders),
            "admins": sorted(self._directory.name_of(host) for host, it in kept.items() if it.role == ADMIN),
            "paired": sorted(it.name for it in entries.values() if it.paired_by in hosts),
            "too_old": too_old,
        }

    def _choose(self, addresses: list[str], stay: list[str] | None) -> dict[HostId, None]:
        """A thief can add ids faster than anyone can name them, so `stay` means all hosts but these."""
        revocations, hosts = self._revocations, dict.fromkeys(map(self._resolve, addresses))
        if revocations.me.host in hosts:
            raise BadRequest(
                "a host cannot expel itself; do it on another admin, or leave with `peerctl rekey`"
            )
        if stay is not None:
            staying = {revocations.me.host, *map(self._resolve, stay)}
            if not staying.isdisjoint(hosts):
                raise BadRequest("a host cannot both stay and be expelled")
            everyone = (*self._directory.entries, *revocations.membership.kept)
            hosts |= dict.fromkeys(host for host in everyone if host not in staying)
        return hosts

    def _resolve(self, address: str) -> HostId:
        directory, expelled = self._directory, self._revocations.membership.expelled
        if address in directory.entries or address in expelled:
            ids = [address]
        else:
            ids = sorted(it.host for it in directory.entries.values() if it.name == address)
            ids = ids or [host for host in expelled if directory.name_of(host) == address][-1:]
        if len(ids) > 1:
            message = f"{len(ids)} hosts are named {brief(address)}; use an id: {', '.join(ids)}"
            raise AmbiguousHost(message, ids=ids)
        if not ids:
            doubt = directory.doubt(address) or "it is not listed yet"
            raise NotFound(f"nobody was expelled, since {brief(address)} is unknown: {doubt}")
        return ids[0]

    def _sign(self, going: dict[HostId, HostId], holders: list[HostId]) -> Steps:
        revocations = self._revocations
        membership, token = revocations.membership, None
        expelled = membership.expelled | going
        if len(expelled) > limits.EXPELLED_HOSTS:
            raise Full(
                f"a mesh can expel {limits.EXPELLED_HOSTS} hosts; start a new one with `peerctl rekey`"
            )
        if holders or self._needs_token():
            token = yield from self._new_token(
                expelled, {*membership.holders, *holders, *self._directory.holders}
            )
        body = write_body(revocations.me, revocations.standing.marks, expelled, token)
        revocation = read_revocation((yield revocations.compute("sign", to_sign(body))) + body)
        for entry in self._directory.entries.values() if token else ():
            if entry.host not in revocation.grants:
                entry.vouched = None  # Nothing can be sealed to its key, so trying again would never end.
        self._publish(revocation)
        revocations.accept(revocation)
        yield from revocations.store()

    def _new_token(self, expelled: dict[HostId, HostId], holders: set[HostId]) -> Steps:
        revocations, directory = self._revocations, self._directory
        membership, latest = revocations.membership, revocations.membership.latest
        entries = [it for it in directory.entries.values() if it.host not in expelled]
        # What other hosts passed on has not been checked yet, and the new token goes by it.
        shown = [it.credential for it in entries if it.credential and directory.is_valid(it.credential)]
        vouched = [(it.credential.key, it.vouched) for it in entries if it.credential and it.vouched]
        verdicts = yield revocations.compute(
            "certified", revocations.authority, [it.certificate for it in shown]
        )
        proved = [it for it, is_true in zip(shown, verdicts, strict=True) if is_true]
        kept = [it for it in membership.kept.values() if it.host not in expelled]
        roles = {revocations.me.key: ADMIN}
        for key, role in [*((it.key, it.role) for it in (*kept, *proved)), *vouched]:
            roles[key] = max(role, roles.get(key, role), key=ROLES.index)
        authority, grants = yield revocations.compute("new_token", list(roles.items())[: limits.LISTED_HOSTS])
        serial = min(latest.serial + 1, INT_MAX) if latest and latest.holders == holders else 0
        earlier = [it.digest for it in membership.revocations if it.authority][-limits.EARLIER_REVOCATIONS :]
        return write_token_part(holders, authority, serial, earlier, grants)

    # Signing unasked

    def _is_left_out(self, entry: Entry) -> bool:
        return bool(entry.vouched and entry.credential and not self._directory.is_valid(entry.credential))

    def _needs_token(self) -> bool:
        membership = self._revocations.membership
        if not membership.is_settled or self._directory.holders:
            return True
        can_follow = membership.latest is not None and membership.latest.serial < INT_MAX
        return can_follow and any(map(self._is_left_out, self._directory.entries.values()))

    def _is_needed(self) -> bool:
        revocations = self._revocations
        if revocations.me.role != ADMIN or not revocations.is_in:
            return False
        return self._needs_token() or revocations.membership.needs_signing_again

    def review(self) -> None:
        if self._timer is None and self._is_needed():
            directory, me = self._directory, self._revocations.me.host
            ahead = [it for it in directory.entries.values() if it.role == ADMIN and it.host < me]
            turns = min(sum(directory.present(it.host) is not None for it in ahead), _MOST_TURNS)
            self._wait(TURN_SECONDS * (turns + 0.5))

    def _wait(self, seconds: float) -> None:
        self._timer = self._clock.call_later(
            seconds, lambda: self._revocations.take_turn(self._repair(), self._repaired)
        )

    def _repair(self) -> Steps:
        if self._is_needed():
            yield from self._sign({}, [])

    def _repaired(self, outcome: Any) -> None:
        self._timer = None
        if isinstance(outcome, PeerdError):
            log.warning("cannot bring the member list in order: %s", outcome.message)
        if self._is_needed():
            self._wait(12 * STORE_RETRY_SECONDS if outcome else STORE_RETRY_SECONDS)


def _too_old(names: list[str], replaces_token: bool) -> str:
    listed = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
    fate = "be cut off from the others, and " if replaces_token else ""
    return (
        f"peerd {OLD_VERSION} on {listed} is too old to follow an expulsion: until it is upgraded, it would "
        f"{fate}go on trusting the expelled host. Upgrade it first, or use `force`. Nothing was changed"
    )
