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
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

# A device without a clock may think that it is 1970, or any other year.
_VALID_FROM = datetime(1960, 1, 1, tzinfo=UTC)
_VALID_UNTIL = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


def make(secret: bytes, key_pem: bytes) -> bytes:
    seed = HKDF(hashes.SHA256(), 32, salt=None, info=b"peerd mesh authority 1").derive(secret)
    authority = Ed25519PrivateKey.from_private_bytes(seed)
    key = serialization.load_pem_private_key(key_pem, None) if key_pem else Ed25519PrivateKey.generate()
    if not isinstance(key, Ed25519PrivateKey):
        raise ValueError("the host key is not an Ed25519 key")
    private = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return private + _certify(key, authority) + _certify(authority, authority)


def _certify(key: Ed25519PrivateKey, authority: Ed25519PrivateKey) -> bytes:
    """Nothing here is random, so every member makes the very same certificate for the authority."""
    is_authority = key is authority
    certificate = (
        x509.CertificateBuilder()
        .subject_name(_name("mesh" if is_authority else "host", key))
        .issuer_name(_name("mesh", authority))
        .public_key(key.public_key())
        .serial_number(int(_fingerprint(key), 16) + 1)
        .not_valid_before(_VALID_FROM)
        .not_valid_after(_VALID_UNTIL)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .sign(authority, None)
    )
    return certificate.public_bytes(serialization.Encoding.PEM)


def _name(kind: str, key: Ed25519PrivateKey) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"peerd {kind} {_fingerprint(key)}")])


def _fingerprint(key: Ed25519PrivateKey) -> str:
    return hashlib.sha256(key.public_key().public_bytes_raw()).hexdigest()[:16]


if __name__ == "__main__":
    sys.stdout.buffer.write(
        make(bytes.fromhex(sys.stdin.buffer.readline().decode()), sys.stdin.buffer.read())
    )
