"""Who is in, as follows from the revocations that a host has accepted. Their order does not matter.

Only the accepting depends on order. A host takes a revocation from one that it holds to be an admin, so once
it has heard that a host is expelled, nothing signed by that host counts, whenever it claims to be from. There
are no dates, and no expulsion is ever undone.

Two admins that replace the token without having met may each have given it to the host that the other
expelled. The membership is then *unsettled*: only the hosts that both kept are in, and no certificate proves
anything else. The first admin to see that replaces the token once more.
"""

from __future__ import annotations

from collections.abc import Iterable

from peerd.mesh.identity.credentials import ADMIN, Credential
from peerd.mesh.members.revocation import Revocation
from peerd.ports import HostId


def _age(revocation: Revocation) -> tuple[int, int, str]:
    return len(revocation.holders), revocation.serial, revocation.issuer


def _supersedes(one: Revocation, other: Revocation) -> bool:
    return one.holders >= other.holders and _age(one) > _age(other)


class Membership:
    def __init__(self, accepted: Iterable[Revocation] = ()) -> None:
        # Oldest first, which is the order in which a host that was away can accept them.
        ordered = sorted(accepted, key=lambda it: (not it.authority, _age(it), it.digest))
        self.expelled: dict[HostId, HostId] = {}  # and by whom
        for revocation in reversed(ordered):
            self.expelled |= revocation.expelled
        tokens = [it for it in ordered if it.authority]
        newest = [it for it in tokens if not any(_supersedes(other, it) for other in tokens)]
        # The one whose token is in use. None while that is the mesh's first.
        self.latest = max(
            newest, key=lambda it: (it.signer.host not in self.expelled, _age(it)), default=None
        )
        self.kept = _kept_by_all(newest, self.latest, self.expelled)
        # The expelled hosts that have, or had, a token.
        self.holders = {host for it in tokens for host in it.holders} | {
            host
            for it in newest
            for host, grant in it.grants.items()
            if grant.credential.role == ADMIN and host in self.expelled
        }
        self.is_settled = self.latest is None or self.holders == self.latest.holders
        self.revocations = self._needed(ordered, newest)

    def _needed(self, ordered: list[Revocation], newest: list[Revocation]) -> list[Revocation]:
        needed = {it.digest for it in newest} | set(self.latest.earlier if self.latest else ())
        covered = {host for it in newest for host in it.expelled}
        for it in sorted(ordered, key=lambda it: (not self._counts(it), -len(it.expelled), it.digest)):
            if not covered.issuperset(it.expelled):
                needed.add(it.digest)
                covered.update(it.expelled)
        return [it for it in ordered if it.digest in needed]

    def _counts(self, revocation: Revocation) -> bool:
        """Whether a host with this membership would accept it from its signer."""
        return self.admits(revocation.signer)

    @property
    def needs_signing_again(self) -> bool:
        """True if some expulsion stands only on the word of an admin that has since gone."""
        signed = (it for it in self.revocations if it is self.latest or self._counts(it))
        return {host for it in signed for host in it.expelled} != self.expelled.keys()

    def admits(self, credential: Credential) -> bool:
        """For a certificate that is known to be from the authority that it names."""
        if credential.host in self.expelled:
            return False
        if self.latest is None or (self.is_settled and credential.issuer == self.latest.issuer):
            return True
        return self.keeps(credential)

    def keeps(self, credential: Credential) -> bool:
        """True if the key is listed with at least this role, whoever made the certificate."""
        kept = self.kept.get(credential.host)
        return kept is not None and kept.key == credential.key and kept.rank >= credential.rank

    def is_rival(self, revocation: Revocation) -> bool:
        """True if it comes from the other side of two admins that expelled each other.

        Its signer may be an honest admin that heard the other first. Accepting it would let an expelled host
        have its revenge through that one.
        """
        for holder in self.holders - revocation.expelled.keys():
            expeller = self.expelled[holder]
            by = revocation.expelled.get(expeller)
            if by not in (None, revocation.signer.host) and expeller not in self.expelled:
                kept = self.kept.get(by or "")
                if kept is None or kept.role != ADMIN:
                    return True
        return False


def _kept_by_all(
    newest: list[Revocation], latest: Revocation | None, expelled: dict[HostId, HostId]
) -> dict[HostId, Credential]:
    """Each with the least of its roles."""
    kept = {}
    for host, (credential, _) in latest.grants.items() if latest else ():
        granted = [it.grants[host].credential for it in newest if host in it.grants]
        if host not in expelled and [it.key for it in granted] == [credential.key] * len(newest):
            kept[host] = min(credential, *granted, key=lambda it: it.rank)
    return kept
