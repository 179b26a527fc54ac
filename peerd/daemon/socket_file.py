"""The Unix socket's file: who may use it, and that only one daemon has it."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import grp
import os
import socket
import stat
from pathlib import Path

from peerd.errors import BadRequest, Busy, Denied
from peerd.statefile import obstacle


class SocketFile:
    """Claims the path at once. It appears, with its final permissions, in `listen`.

    Until then a second lock on the lock file tells clients that the daemon is starting. They can test that
    kind of lock without taking it, and it ends with the process.
    """

    def __init__(self, path: Path, group: str | None) -> None:
        self.path = path
        self._bound = False
        try:
            self._gid = None if group is None else grp.getgrnam(group).gr_gid
        except KeyError:
            raise BadRequest(f"there is no Unix group {group!r}; make it, or change --socket-group") from None
        try:
            path.parent.mkdir(mode=0o700 if group is None else 0o755, parents=True, exist_ok=True)
            if path.parent.lstat().st_uid not in (0, os.geteuid()) and path.parent.parent == Path("/tmp"):
                raise Denied(f"{path.parent} belongs to another user; choose another place with --socket")
            self._lock = os.open(f"{path}.lock", os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW | os.O_CLOEXEC, 0o600)
        except OSError as error:
            raise self._unusable(error) from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise self._taken() from None
        with contextlib.suppress(OSError):
            if self._gid is not None:
                os.fchown(self._lock, -1, self._gid)
            os.fchmod(self._lock, 0o600 if self._gid is None else 0o640)
        with contextlib.suppress(OSError):
            os.lockf(self._lock, os.F_TLOCK, 0)

    def listen(self) -> socket.socket:
        listener = socket.socket(socket.AF_UNIX)
        try:
            self._clear()
            # Until `listen` nobody can connect, whatever the umask allowed.
            listener.bind(str(self.path))
            self._bound = True
            if self._gid is not None:
                os.chown(self.path, -1, self._gid)
            self.path.chmod(0o600 if self._gid is None else 0o660)
            listener.listen(socket.SOMAXCONN)
        except OSError as error:
            listener.close()
            raise self._unusable(error) from None
        listener.setblocking(False)
        with contextlib.suppress(OSError):
            os.lockf(self._lock, os.F_ULOCK, 0)
        return listener

    def close(self) -> None:
        if self._bound:
            with contextlib.suppress(OSError):
                self.path.unlink()
        os.close(self._lock)

    def _clear(self) -> None:
        """Removes the socket of a daemon that crashed, and nothing else."""
        if not os.path.lexists(self.path):
            return
        if not stat.S_ISSOCK(self.path.lstat().st_mode):
            raise BadRequest(f"{self.path} exists and is not a socket; choose another place with --socket")
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(1)
            if probe.connect_ex(str(self.path)) == 0:
                raise self._taken()
        self.path.unlink()

    def _taken(self) -> Busy:
        return Busy(
            f"a daemon is already running at {self.path}; use it with `peerctl status`, "
            "or give this one its own --socket and --state-dir"
        )

    def _unusable(self, error: OSError) -> Denied:
        cause = error.strerror or "the path is too long (the system allows about 100 bytes)"
        if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS) and (found := obstacle(self.path.parent)):
            cause = found.cause
        return Denied(f"cannot make the socket {self.path}: {cause}; choose another place with --socket")
