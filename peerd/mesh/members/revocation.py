"""A revocation: an admin's signed list of expelled hosts. Reading one checks its form, and not its signature.

If a host that had the token is among them, it also replaces the token. It then has the new authority, and a
*grant* for each host that stays: its new certificate, and a secret sealed to its key. So any host can carry
it to any other, and none learns more than its role allows.
"""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from peerd import limits
from peerd.data import cbor
from peerd.data.checks import at_most, count, exactly, optional, payload, record
from peerd.data.names import read_host_id
from peerd.errors import BadRequest
from peerd.mesh.identity.credentials import ADMIN, Credential, certified_id, read_credential
from peerd.mesh.identity.standing import MARK_BYTES
from peerd.ports import HostId

DIGEST_BYTES = 16
SIGNATURE_BYTES = 64
_LABEL = b"peerd revocation 1\0"


class Grant(NamedTuple):
    credential: Credential
    sealed: bytes


class Revocation(NamedTuple):
    data: bytes  # the signature, and then the body in CBOR
    digest: bytes
    signer: Credential
    marks: list[bytes]  # of the tokens that the signer knew, which tell its mesh
    expelled: dict[HostId, HostId]  # and by whom
    # The rest is empty unless it replaces the token.
    holders: frozenset[HostId]  # those of the expelled that had a token
    authority: bytes
    issuer: str  # the authority's id
    serial: int  # orders those that have the same holders
    earlier: list[bytes]  # the digests of those before it
    grants: dict[HostId, Grant]

    @property
    def signature(self) -> bytes:
        return self.data[:SIGNATURE_BYTES]

    @property
    def signed(self) -> bytes:
        return to_sign(self.data[SIGNATURE_BYTES:])


def to_sign(body: bytes) -> bytes:
    return _LABEL + body


def digest_of(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:DIGEST_BYTES]


_BODY = record(
    signer=read_credential,
    marks=at_most(limits.FORMER_TOKENS, exactly(MARK_BYTES)),
    expelled=at_most(limits.EXPELLED_HOSTS, record(host=read_host_id, by=read_host_id)),
    token=optional(
        record(
            holders=at_most(limits.EXPELLED_HOSTS, read_host_id),
            authority=payload,
            serial=count,
            earlier=at_most(limits.EARLIER_REVOCATIONS, exactly(DIGEST_BYTES)),
            grants=at_most(limits.LISTED_HOSTS, record(certificate=read_credential, sealed=exactly(64))),
        )
    ),
)


def write_body(
    signer: Credential, marks: list[bytes], expelled: Mapping[HostId, HostId], token: list[Any] | None
) -> bytes:
    return cbor.encode([signer.certificate, marks, sorted(expelled.items()), token])


def write_token_part(
    holders: Collection[HostId], authority: bytes, serial: int, earlier: list[bytes], grants: list[Any]
) -> list[Any]:
    return [sorted(holders), authority, serial, earlier, grants]


def read_revocation(data: bytes) -> Revocation:
    if len(data) > limits.REVOCATION_BYTES:
        raise BadRequest(f"a revocation is at most {limits.REVOCATION_BYTES} bytes")
    signer, marks, pairs, token = _BODY(cbor.decode(data[SIGNATURE_BYTES:], limits.VALUE_MANY_VALUES))
    expelled = dict(pairs)
    if signer.role != ADMIN or not expelled or signer.host in expelled:
        raise BadRequest("a revocation is signed by an admin, and expels some other host")
    if token is None:
        return Revocation(data, digest_of(data), signer, marks, expelled, frozenset(), b"", "", 0, [], {})
    holders, authority, serial, earlier, listed = token
    grants = {credential.host: Grant(credential, sealed) for credential, sealed in listed}
    issuer, own = certified_id(authority), grants.get(signer.host)
    if not holders or not expelled.keys() >= set(holders) or not expelled.keys().isdisjoint(grants):
        raise BadRequest("a new token shuts out some of the expelled, and is granted to none of them")
    if own is None or (own.credential.key, own.credential.role) != (signer.key, ADMIN):
        raise BadRequest("the admin that replaces the token stays an admin")
    if len(authority) > limits.CERTIFICATE_BYTES or any(it.issuer != issuer for it, _ in grants.values()):
        raise BadRequest("the grants of a revocation are from its own authority")
    return Revocation(
        data,
        digest_of(data),
        signer,
        marks,
        expelled,
        frozenset(holders),
        authority,
        issuer,
        serial,
        earlier,
        grants,
    )
