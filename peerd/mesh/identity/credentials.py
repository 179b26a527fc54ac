"""What a host's certificate says: its key, its role, and which authority gave them.

Reading one checks no signature. TLS has done that for a neighbour's, and `crypto` does it for any other.
"""

from __future__ import annotations

import hashlib
import re
from typing import NamedTuple

from peerd import limits
from peerd.errors import BadRequest
from peerd.ports import HostId

# Each may do all that those before it may.
GUEST, MEMBER, ADMIN = ROLES = "guest", "member", "admin"

# How an Ed25519 key starts in a certificate (RFC 8410). Its 32 bytes follow.
_ED25519_PREFIX = bytes.fromhex("302a300506032b6570032100")
_NAME = re.compile(rb"peerd (mesh|host|member|guest) ([0-9a-f]{16})\Z")
# A host that has the token certifies itself, and has always called itself "host".
_ROLE_OF = {b"host": ADMIN, b"member": MEMBER, b"guest": GUEST}


class Credential(NamedTuple):
    host: HostId
    key: bytes
    role: str
    issuer: str  # the id of the authority's key
    certificate: bytes  # DER

    @property
    def rank(self) -> int:
        return ROLES.index(self.role)


def id_of(key: bytes) -> HostId:
    return hashlib.sha256(key).hexdigest()[:16]


def read_credential(certificate: object) -> Credential:
    if type(certificate) is not bytes or len(certificate) > limits.CERTIFICATE_BYTES:
        raise BadRequest(f"a certificate is at most {limits.CERTIFICATE_BYTES} bytes")
    issuer, subject, key = _fields(certificate)
    authority, holder = _NAME.search(issuer), _NAME.search(subject)
    if authority is None or holder is None or authority[1] != b"mesh" or holder[1] not in _ROLE_OF:
        raise BadRequest("the certificate is not that of a host")
    return Credential(id_of(key), key, _ROLE_OF[holder[1]], authority[2].decode(), certificate)


def certified_id(certificate: bytes) -> HostId:
    """The id of the key in a DER certificate.

    An admin can sign any certificate, so the id in its name proves nothing, and may even be another host's.
    Only the field that TLS checked counts, and it is found by position.
    """
    return id_of(_fields(certificate)[2])


def _fields(certificate: bytes) -> tuple[bytes, bytes, bytes]:
    """The issuer's name, the subject's name, and the key."""
    try:
        position = _der_item(certificate, _der_item(certificate, 0)[0])[0]
        # An optional version, the serial number, algorithm, issuer, validity, subject and key.
        items = []
        for _ in range(7 if certificate[position] == 0xA0 else 6):
            start, position = position, _der_item(certificate, position)[1]
            items.append(certificate[start:position])
    except IndexError:
        raise BadRequest("the certificate is cut short") from None
    issuer, _, subject, field = items[-4:]
    key = field.removeprefix(_ED25519_PREFIX)
    if len(key) != 32 or key == field:
        raise BadRequest("the certificate holds no Ed25519 key")
    return issuer, subject, key


def _der_item(data: bytes, position: int) -> tuple[int, int]:
    """Where the content of the item at `position` starts and ends."""
    length, start = data[position + 1], position + 2
    if length == 0x80 or length > 0x84:
        raise BadRequest("the certificate is not DER")
    if length > 0x80:
        start += length - 0x80
        length = int.from_bytes(data[position + 2 : start])
    return start, start + length
