"""Who this host is and which mesh it is in: its key, the mesh's secret and the certificates that tie them.

All of it is in one file, so that one rename changes the mesh. The file is PEM, which `ssl` loads as it
is, after some lines of our own: the format, a checksum of the rest, and the invite token. Format 2 may lack
the token, and adds the finders and the revocations. It is written only once it is needed, and version 0.1.0
refuses it, so a host cannot forget an expulsion by going back to that.
"""

from __future__ import annotations

import base64
import hashlib
import hmac
import os
import re
import ssl
import subprocess
import sys
import threading
from pathlib import Path
from typing import NamedTuple

from peerd import limits
from peerd.data.names import printable
from peerd.errors import Busy, Denied, PeerdError, StorageError
from peerd.mesh.identity.credentials import read_credential
from peerd.mesh.identity.standing import Standing, finder_of
from peerd.mesh.identity.tokens import SECRET_BYTES, read_token, read_token_file, write_token
from peerd.ports import HostId
from peerd.statefile import lack_of_room, obstacle, replace_file

__all__ = ["Identity", "read_token_file", "reset_identity"]


_FILE_NAME = "identity.pem"
_FORMAT = 2
_HEAD = re.compile(rb"peerd identity (\d{1,9})\n")
_PEM_BLOCK = re.compile(r"-----BEGIN [A-Z ]+-----\n[^-]+-----END [A-Z ]+-----\n")


class _Keys(NamedTuple):
    host_key: str
    standing: Standing


class Identity:
    """Loads the identity in `state_dir`, or makes one there. With `token`, it also joins that mesh.

    Making it and changing it wait for the disk, and most for a child process. They may run on any thread.
    """

    def __init__(self, state_dir: Path, token: str | None = None) -> None:
        self.path = Path(state_dir) / _FILE_NAME
        self._changing = threading.Lock()
        secret = os.urandom(SECRET_BYTES) if token is None else read_token(token)
        self._keys = _load(self.path) or _create(self.path, secret, "")
        if token is not None:
            self.join(token)

    @property
    def id(self) -> HostId:
        return self.standing.credential.host

    @property
    def standing(self) -> Standing:
        return self._keys.standing

    @property
    def key_pem(self) -> bytes:
        return self._keys.host_key.encode()

    @property
    def token(self) -> str | None:
        """Only an admin has it."""
        secret = self.standing.secret
        return None if secret is None else write_token(secret)

    @property
    def authority(self) -> str:
        """The certificate of the mesh's authority, as PEM."""
        return ssl.DER_cert_to_PEM_cert(self.standing.authority)

    def join(self, token: str) -> bool:
        """Moves to the token's mesh as an admin, and keeps the id. False if this host was that already."""
        return self._move(read_token(token))

    def rekey(self) -> None:
        """Moves to a new mesh with no other member, and keeps the id."""
        self._move(os.urandom(SECRET_BYTES))

    def replace(self, old: Standing, new: Standing) -> None:
        with self._changing:
            if self.standing != old:
                raise Busy("this host has moved to another mesh meanwhile")
            self._keys = _write(self.path, _Keys(self._keys.host_key, new))

    def _move(self, secret: bytes) -> bool:
        with self._changing:
            old, finder = self.standing, finder_of(secret)
            if hmac.compare_digest(secret, old.secret or b""):
                return False
            is_same_mesh = finder == old.finders[-1]
            if finder in old.finders and not is_same_mesh:
                raise Denied(
                    "that token was replaced when a host was expelled, and this host is in the same mesh "
                    "under the new one. To go back to it all the same, run `peerctl rekey` first"
                )
            self._keys = _create(self.path, secret, self._keys.host_key, old if is_same_mesh else None)
            return True


def has_identity(state_dir: Path) -> bool:
    return os.path.exists(Path(state_dir) / _FILE_NAME)


def reset_identity(state_dir: Path) -> HostId:
    """Gives the host a new key, and returns its new id. It stays in its mesh only if it has the token."""
    path = Path(state_dir) / _FILE_NAME
    old = _load(path)
    if old is None or old.standing.secret is None:
        return _create(path, os.urandom(SECRET_BYTES), "").standing.credential.host
    return _create(path, old.standing.secret, "", old.standing).standing.credential.host


def _load(path: Path) -> _Keys | None:
    shown = printable(str(path))
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise _unusable("read", path, error) from None
    head = _HEAD.match(data)
    if head and int(head[1]) > _FORMAT:
        raise StorageError(f"{shown} was written by a newer peerd (format {int(head[1])}); upgrade peerd")
    body = data.split(b"\n", 2)[-1]
    try:
        if head is None or data != _seal(body, int(head[1])):
            raise ValueError("wrong checksum")
        return _parse(body.decode())
    except (ValueError, LookupError):
        raise StorageError(
            f"{shown} is damaged. Restore it from a backup, or delete it: this host then starts with a "
            "new id, and needs `peerctl join TOKEN` to get back into its mesh"
        ) from None


def _seal(body: bytes, format: int = 1) -> bytes:
    return f"peerd identity {format}\nsha256 {hashlib.sha256(body).hexdigest()}\n".encode() + body


def _parse(body: str) -> _Keys:
    lines: dict[str, list[str]] = {}
    for line in body.partition("-----BEGIN")[0].splitlines():
        name, _, value = line.partition(" ")
        lines.setdefault(name, []).append(value)
    host_key, certificate, authority = _PEM_BLOCK.findall(body)
    secret = read_token(lines["token"][0]) if "token" in lines else None
    finders = [finder_of(secret)] if secret and "finder" not in lines else map(bytes.fromhex, lines["finder"])
    standing = Standing(
        read_credential(ssl.PEM_cert_to_DER_cert(certificate)),
        ssl.PEM_cert_to_DER_cert(authority),
        secret,
        tuple(finders),
        tuple(map(base64.b64decode, lines.get("revocation", ()))),
    )
    return _Keys(host_key, standing)


def _create(path: Path, secret: bytes, host_key: str, history: Standing | None = None) -> _Keys:
    """`history` is an earlier standing in the same mesh."""
    host_key, standing = _parse(f"token {write_token(secret)}\n{_make_certificates(secret, host_key)}")
    if history is not None:
        standing = standing._replace(finders=history.finders, revocations=history.revocations)
    return _write(path, _Keys(host_key, standing))


def _write(path: Path, keys: _Keys) -> _Keys:
    credential, authority, secret, finders, revocations = keys.standing
    lines = [] if secret is None else [f"token {write_token(secret)}\n"]
    is_plain = secret is not None and len(finders) == 1 and not revocations
    if not is_plain:
        lines += [f"finder {finder.hex()}\n" for finder in finders]
        lines += [f"revocation {base64.b64encode(data).decode()}\n" for data in revocations]
    lines += [keys.host_key, *map(ssl.DER_cert_to_PEM_cert, (credential.certificate, authority))]
    try:
        replace_file(path, _seal("".join(lines).encode(), 1 if is_plain else _FORMAT))
    except OSError as error:
        raise _unusable("write", path, error) from None
    return keys


def _unusable(verb: str, path: Path, error: OSError) -> StorageError:
    found = obstacle(path, os.R_OK) or obstacle(path.parent) or lack_of_room(path.parent)
    why = found or f"{error.strerror}; check the path, the disk and the system's log"
    return StorageError(printable(f"cannot {verb} {path}: {why}, or choose another --state-dir"))


def _make_certificates(secret: bytes, host_key: str) -> str:
    # -P keeps the program's directory off the module path. Secrets go by tunnel, which `ps` cannot show.
    command = [sys.executable, "-P", str(Path(__file__).with_name("certificates.py"))]
    request = f"{secret.hex()}\n{host_key}"
    try:
        child = subprocess.run(
            command,
            input=request,
            capture_output=True,
            text=True,
            timeout=limits.KEY_MAKING_SECONDS,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise PeerdError(f"cannot start Python to make keys: {error}") from None
    if child.returncode:
        cause = printable(child.stderr.strip().rpartition("\n")[2]) or f"exit status {child.returncode}"
        raise PeerdError(f"cannot make keys ({cause}); check that the package `cryptography` is installed")
    return child.stdout
