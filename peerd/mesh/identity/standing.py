"""This host's place in its mesh, which is all of `identity.pem` but the private key."""

from __future__ import annotations

import hashlib
import hmac
from typing import NamedTuple

from peerd import limits
from peerd.mesh.identity.credentials import Credential

FINDER_BYTES = 16
MARK_BYTES = 8


class Standing(NamedTuple):
    credential: Credential
    authority: bytes  # the certificate of the authority that TLS trusts, as DER
    secret: bytes | None  # that of the token, which only an admin has
    # For the mesh's first token, any later ones, and last the present one.
    finders: tuple[bytes, ...]
    revocations: tuple[bytes, ...] = ()

    @property
    def announced_finders(self) -> list[bytes]:
        """A host that was away still has the first, and one that has just been given the token the last."""
        return list(dict.fromkeys((self.finders[0], self.finders[-1])))

    @property
    def marks(self) -> list[bytes]:
        """For each finder, a name of its token that anyone may know."""
        return [hashlib.sha256(finder).digest()[:MARK_BYTES] for finder in self.finders]

    def finders_with(self, finder: bytes) -> tuple[bytes, ...]:
        later = [each for each in self.finders[1:] if each != finder]
        return (self.finders[0], *later[2 - limits.FORMER_TOKENS :], finder)


def finder_of(secret: bytes) -> bytes:
    """The key by which all hosts of a mesh recognise each other before TLS. It gives no rights."""
    return hmac.digest(secret, b"peerd finder 1", "sha256")[:FINDER_BYTES]


def tag(key: bytes, text: str) -> str:
    """A mark for `text` that only those who have the key can make or check, and that tells others nothing."""
    return hmac.digest(key, b"peerd tag 1 " + text.encode(), "sha256")[:8].hex()
