"""Makes a host's key and certificates.

`identity` runs this file as a short-lived program, because `cryptography` would otherwise hold 18 MB of
the daemon's memory for good. It reads the secret in hex on the first line of standard input, then the
host's key if there is one, and writes PEM: the key, the host's certificate and the authority's.
"""

from __future__ import annotations

import hashlib
import sys
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

# A device without a clock may think that it is 1970, or any other year.
_VALID_FROM = datetime(1960, 1, 1, tzinfo=UTC)
_VALID_UNTIL = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
# Version 0.1.0 would give a guest every right. It refuses a certificate with a critical extension that it
# does not know, so a guest's has this one. The number is a random UUID, which needs no registration (X.667).
_GUEST = x509.UnrecognizedExtension(
    x509.ObjectIdentifier("2.25.76542831825000448671812495736816663356"), b"\x05\x00"
)


def make(secret: bytes, key_pem: bytes) -> bytes:
    authority = authority_of(secret)
    key = read_key(key_pem) if key_pem else Ed25519PrivateKey.generate()
    private = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    both = certify("host", key.public_key(), authority), certify("mesh", authority.public_key(), authority)
    return private + b"".join(each.public_bytes(serialization.Encoding.PEM) for each in both)


def authority_of(secret: bytes) -> Ed25519PrivateKey:
    seed = HKDF(hashes.SHA256(), 32, salt=None, info=b"peerd mesh authority 1").derive(secret)
    return Ed25519PrivateKey.from_private_bytes(seed)


def read_key(key_pem: bytes) -> Ed25519PrivateKey:
    key = serialization.load_pem_private_key(key_pem, None)
    if not isinstance(key, Ed25519PrivateKey):
        raise ValueError("the host key is not an Ed25519 key")
    return key


def certify(kind: str, key: Ed25519PublicKey, authority: Ed25519PrivateKey) -> x509.Certificate:
    """`kind` is mesh, host (an admin), member or guest. Nothing is random, so all admins make the same."""
    is_authority = kind == "mesh"
    builder = (
        x509.CertificateBuilder()
        .subject_name(_name(kind, key))
        .issuer_name(_name("mesh", authority.public_key()))
        .public_key(key)
        .serial_number(int(_fingerprint(key), 16) + 1)
        .not_valid_before(_VALID_FROM)
        .not_valid_after(_VALID_UNTIL)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
    )
    if kind == "guest":
        builder = builder.add_extension(_GUEST, critical=True)
    return builder.sign(authority, None)


def _name(kind: str, key: Ed25519PublicKey) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"peerd {kind} {_fingerprint(key)}")])


def _fingerprint(key: Ed25519PublicKey) -> str:
    return hashlib.sha256(key.public_bytes_raw()).hexdigest()[:16]


if __name__ == "__main__":
    sys.stdout.buffer.write(
        make(bytes.fromhex(sys.stdin.buffer.readline().decode()), sys.stdin.buffer.read())
    )
