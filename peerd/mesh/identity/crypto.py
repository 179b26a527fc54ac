"""All the cryptography of pairing and expelling. Each method of `Crypto` is a job that a `Keyring` runs.

The daemon runs this module as a short-lived program, which keeps its memory and its time out of the loop. A
request on standard input is CBOR after four bytes of length: the host's key, a job's name and its arguments.
The answer has the same form. A job that is given something false or malformed answers None.

| Purpose | Construction |
|---|---|
| Certificates, revocations | Ed25519 |
| A secret for one host | HPKE (RFC 9180), to the X25519 form of its key, as in libsodium and age |
| A key from a code | SPAKE2, as in Magic Wormhole, with both hosts' keys as its identities |
| The two messages under that key | ChaCha20-Poly1305, each with a key of its own from HKDF |
"""

from __future__ import annotations

import hashlib
import os
import ssl
import sys
from collections.abc import Callable
from typing import Any

import cbor2
from cryptography import x509
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hashes, hpke
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.serialization import Encoding

from peerd.mesh.identity import certificates
from peerd.mesh.identity.credentials import ADMIN
from peerd.mesh.identity.standing import finder_of
from peerd.mesh.identity.tokens import SECRET_BYTES

_SEALING = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
_SEALING_LABEL = b"peerd grant 1"
_FIELD = 2**255 - 19
_FALSE = (ValueError, TypeError, InvalidSignature, InvalidTag)


class Crypto:
    def __init__(self, key_pem: bytes, entropy: Callable[[int], bytes] = os.urandom) -> None:
        self._key = certificates.read_key(key_pem)
        self._entropy = entropy

    def run(self, job: str, arguments: list[Any]) -> Any:
        method = getattr(self, job)
        try:
            return method(*arguments)
        except _FALSE:
            return None

    # Signatures. What is signed starts with a label, so that it cannot be taken for anything else.

    def sign(self, data: bytes) -> bytes:
        return self._key.sign(data)

    def verify(self, key: bytes, signature: bytes, data: bytes) -> bool:
        Ed25519PublicKey.from_public_bytes(key).verify(signature, data)
        return True

    def certify(self, secret: bytes, key: bytes, role: str) -> bytes:
        return _certificate(role, key, certificates.authority_of(secret))

    def certified(self, authority: bytes, candidates: list[bytes]) -> list[bool]:
        """For each certificate, whether the authority signed it."""
        return [_is_certified(authority, each) for each in candidates]

    # Replacing the token

    def new_token(self, hosts: list[tuple[bytes, str]]) -> list[Any]:
        """A new authority, and a certificate and a sealed secret for each key and role that can have one."""
        secret = self._entropy(SECRET_BYTES)
        grants = [self.run("_grant", [secret, key, role]) for key, role in hosts]
        return [_own_certificate(secret), [grant for grant in grants if grant is not None]]

    def _grant(self, secret: bytes, key: bytes, role: str) -> list[bytes]:
        share = secret if role == ADMIN else finder_of(secret)
        sealed = _SEALING.encrypt(share, _for_sealing(key), info=_SEALING_LABEL)
        return [self.certify(secret, key, role), sealed]

    def unseal(self, authority: bytes, certificate: bytes, sealed: bytes, role: str) -> bytes | None:
        """The token's secret for an admin, and the finder for any other."""
        if not _is_certified(authority, certificate):
            return None
        scalar = hashlib.sha512(self._key.private_bytes_raw()).digest()[:32]
        share = _SEALING.decrypt(sealed, X25519PrivateKey.from_private_bytes(scalar), info=_SEALING_LABEL)
        is_right = len(share) == SECRET_BYTES and (role != ADMIN or _own_certificate(share) == authority)
        return share if is_right else None

    # Pairing

    def guess(self, code: str, joiner: bytes, inviter: bytes) -> list[bytes]:
        """The joiner's message, and its state for `agree`."""
        from spake2 import SPAKE2_A

        side = SPAKE2_A(code.encode(), idA=joiner, idB=inviter, entropy_f=self._entropy)
        return [side.start(), side.serialize()]

    def answer(self, code: str, joiner: bytes, inviter: bytes, message: bytes) -> list[bytes]:
        """The inviter's message, and a key that the joiner has too if it had the code."""
        from spake2 import SPAKE2_B

        side = SPAKE2_B(code.encode(), idA=joiner, idB=inviter, entropy_f=self._entropy)
        return [side.start(), _finish(side, message)]

    def agree(self, state: bytes, message: bytes) -> bytes:
        from spake2 import SPAKE2_A

        return _finish(SPAKE2_A.from_serialized(state), message)

    def encrypt(self, key: bytes, label: bytes, data: bytes) -> bytes:
        """Once for each key and label."""
        return _cipher(key, label).encrypt(bytes(12), data, None)

    def decrypt(self, key: bytes, label: bytes, data: bytes) -> bytes:
        return _cipher(key, label).decrypt(bytes(12), data, None)


def _is_certified(authority: bytes, certificate: bytes) -> bool:
    try:
        issuer = x509.load_der_x509_certificate(authority)
        x509.load_der_x509_certificate(certificate).verify_directly_issued_by(issuer)
        # OpenSSL refuses some that pass here, and a host that had stored one could not start.
        for each in (authority, certificate):
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=each)
    except Exception:  # Whatever is wrong with one certificate must not hold up an expulsion.
        return False
    return True


def _certificate(role: str, key: bytes, authority: Ed25519PrivateKey) -> bytes:
    kind = "host" if role == ADMIN else role
    made = certificates.certify(kind, Ed25519PublicKey.from_public_bytes(key), authority)
    return made.public_bytes(Encoding.DER)


def _own_certificate(secret: bytes) -> bytes:
    authority = certificates.authority_of(secret)
    return certificates.certify("mesh", authority.public_key(), authority).public_bytes(Encoding.DER)


def _for_sealing(key: bytes) -> X25519PublicKey:
    """RFC 7748, section 4.1. A host that is away has only ever shown its Ed25519 key."""
    y = int.from_bytes(key, "little") & (1 << 255) - 1
    u = (1 + y) * pow(1 - y, -1, _FIELD) % _FIELD
    return X25519PublicKey.from_public_bytes(u.to_bytes(32, "little"))


def _finish(side: Any, message: bytes) -> bytes:
    try:
        return bytes(side.finish(message))
    except Exception as error:  # Its errors for a bad point have no common base.
        raise ValueError("not a SPAKE2 message") from error


def _cipher(key: bytes, label: bytes) -> ChaCha20Poly1305:
    return ChaCha20Poly1305(HKDF(hashes.SHA256(), 32, salt=None, info=label).derive(key))


def _serve() -> None:
    source, sink = sys.stdin.buffer, sys.stdout.buffer
    while head := source.read(4):
        key_pem, job, arguments = cbor2.loads(source.read(int.from_bytes(head)))
        answer = cbor2.dumps(Crypto(key_pem).run(job, arguments))
        sink.write(len(answer).to_bytes(4) + answer)
        sink.flush()


if __name__ == "__main__":
    _serve()
