"""Who this host is and which mesh it is in: its key, the mesh's secret and the certificates that tie them.

All of it is in one file, so that one rename changes the mesh. The file is PEM, which `ssl` loads as it
is, after three lines of our own: the format, a checksum of the rest, and the invite token.
"""

from __future__ import annotations

import binascii
import hashlib
import hmac
import os
import re
import subprocess
import sys
import threading
from pathlib import Path
from typing import NamedTuple

from peerd import limits
from peerd.data.names import printable
from peerd.errors import PeerdError, StorageError
from peerd.mesh.identity.credentials import certified_id
from peerd.mesh.identity.tokens import SECRET_BYTES, read_token, read_token_file, write_token
from peerd.ports import HostId
from peerd.statefile import lack_of_room, obstacle, replace_file

__all__ = ["Identity", "certified_id", "read_token_file", "reset_identity"]


_FILE_NAME = "identity.pem"
_FORMAT = 1
_HEAD = re.compile(rb"peerd identity (\d{1,9})\n")
_PEM_BLOCK = re.compile(r"-----BEGIN [A-Z ]+-----\n[^-]+-----END [A-Z ]+-----\n")


class _Keys(NamedTuple):
    id: HostId
    secret: bytes
    host_key: str
    authority: str


class Identity:
    """Loads the identity in `state_dir`, or makes one there. With `token`, it also joins that mesh.

    Making it, `join` and `rekey` wait for the disk and a child process. They may run on any thread.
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
        return self._keys.id

    @property
    def token(self) -> str:
        return write_token(self._keys.secret)

    @property
    def authority(self) -> str:
        """The certificate of the mesh's authority, as PEM."""
        return self._keys.authority

    def join(self, token: str) -> bool:
        """Moves to the token's mesh and keeps the id. False if this host was in it already."""
        return self._move(read_token(token))

    def rekey(self) -> None:
        """Moves to a new mesh with no other member, and keeps the id."""
        self._move(os.urandom(SECRET_BYTES))

    def tag(self, text: str) -> str:
        """A mark for `text` that only members can make or check, and that tells others nothing."""
        return hmac.digest(self._keys.secret, b"peerd tag 1 " + text.encode(), "sha256")[:8].hex()

    def _move(self, secret: bytes) -> bool:
        with self._changing:
            if hmac.compare_digest(secret, self._keys.secret):
                return False
            self._keys = _create(self.path, secret, self._keys.host_key)
            return True


def has_identity(state_dir: Path) -> bool:
    return os.path.exists(Path(state_dir) / _FILE_NAME)


def reset_identity(state_dir: Path) -> HostId:
    """Gives the host a new key, and so a new id, in the same mesh. Returns the new id."""
    path = Path(state_dir) / _FILE_NAME
    old = _load(path)
    return _create(path, old.secret if old else os.urandom(SECRET_BYTES), "").id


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
        if data != _seal(body):
            raise ValueError("wrong checksum")
        return _parse(body.decode())
    except ValueError:
        raise StorageError(
            f"{shown} is damaged. Restore it from a backup, or delete it: this host then starts with a "
            "new id, and needs `peerctl join TOKEN` to get back into its mesh"
        ) from None


def _seal(body: bytes) -> bytes:
    return f"peerd identity {_FORMAT}\nsha256 {hashlib.sha256(body).hexdigest()}\n".encode() + body


def _parse(body: str) -> _Keys:
    token, _, pem = body.partition("\n")
    host_key, certificate, authority = _PEM_BLOCK.findall(pem)
    host = certified_id(binascii.a2b_base64(certificate.split("-----")[2]))
    return _Keys(host, read_token(token.removeprefix("token ")), host_key, authority)


def _create(path: Path, secret: bytes, host_key: str) -> _Keys:
    body = f"token {write_token(secret)}\n{_make_certificates(secret, host_key)}"
    keys = _parse(body)
    try:
        replace_file(path, _seal(body.encode()))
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
