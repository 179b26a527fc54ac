"""Finds the daemon's socket and connects to it."""

from __future__ import annotations

# `socket` takes longer to import than a whole request takes to answer.
import _socket
import errno
import os
import stat

from peerd.errors import NoDaemon

SYSTEM_SOCKET = "/run/peerd/peerd.sock"

_ABSENT = (errno.ENOENT, errno.ECONNREFUSED, errno.ENOTDIR)
_PATH_BYTES = 100


def user_socket() -> str:
    """Where this user's daemon listens unless told otherwise."""
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    if not runtime:
        runtime = f"/run/user/{os.getuid()}"
        if not os.path.isdir(runtime):
            return _fallback_socket()
    return os.path.join(runtime, "peerd", "peerd.sock")


def _fallback_socket() -> str:
    return f"/tmp/peerd-{os.getuid()}/peerd.sock"


def socket_candidates(explicit: str | os.PathLike[str] | None = None) -> list[str]:
    """The paths to try, in order. A path that the user named is never passed over for another."""
    named = _named(explicit)
    if named:
        return [named]
    own = user_socket()
    return [SYSTEM_SOCKET] if _is_foreign(own) else [own, SYSTEM_SOCKET]


def _named(explicit: str | os.PathLike[str] | None) -> str:
    return os.fspath(explicit or "") or os.environ.get("PEERD_SOCKET", "")


def lasting_socket(explicit: str | os.PathLike[str] | None) -> str | None:
    """What finds the same socket later, whatever becomes of the directory and the environment."""
    named = _named(explicit)
    return _lasting(named) if named else None


def _is_foreign(path: str) -> bool:
    """Anyone can make a directory in /tmp, and would then receive this user's tuples and tokens."""
    if path != _fallback_socket():
        return False
    try:
        directory = os.lstat(os.path.dirname(path))
    except OSError:
        return False
    return not stat.S_ISDIR(directory.st_mode) or directory.st_uid != os.getuid()


def open_socket(explicit: str | os.PathLike[str] | None = None) -> _socket.socket:
    """A blocking socket connected to the daemon. Raises `NoDaemon`, whose message names the next step."""
    return Dialler(explicit).dial()


class Dialler:
    """Connects again and again. Once a daemon has answered, no other, with other tuples, takes its place."""

    def __init__(self, explicit: str | os.PathLike[str] | None) -> None:
        self.was_refused = False  # for a reason that waiting does not mend
        self._named = _named(explicit)
        self._chosen: str | None = None

    def _paths(self) -> list[str]:
        if self._chosen is None:
            return socket_candidates(self._named)
        return [self._chosen] if self._named or not _is_foreign(self._chosen) else []

    def dial(self, blocking: bool = True) -> _socket.socket:
        paths = self._paths()
        for path in paths:
            sock = _socket.socket(_socket.AF_UNIX, _socket.SOCK_STREAM)
            try:
                sock.setblocking(blocking)
                sock.connect(path)
            except BaseException as error:
                sock.close()
                if not isinstance(error, OSError):
                    raise
                # A daemon that is there but refuses must not be replaced by another.
                if error.errno not in _ABSENT:
                    self.was_refused = error.errno != errno.EAGAIN
                    raise NoDaemon(_refusal(path, error)) from None
                if is_starting(path):
                    raise NoDaemon(
                        f"the daemon at {path!r} is starting; "
                        "try again soon (a large store takes longer to read)"
                    ) from None
            else:
                self._chosen = _lasting(path)
                return sock
        raise NoDaemon(_absence(paths or [user_socket()], named=bool(self._named)))


def _lasting(path: str) -> str:
    """The path in a form that outlasts a change of directory, if a socket's may be that long."""
    try:
        whole = os.path.join(os.getcwd(), path) if not os.path.isabs(path) else path
    except OSError:
        return path
    return whole if len(os.fsencode(whole)) < _PATH_BYTES else path


def is_starting(path: str) -> bool:
    """True if a daemon has claimed this socket, and does not listen yet. See `daemon.socket_file`."""
    try:
        lock = os.open(f"{path}.lock", os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW | os.O_CLOEXEC)
    except OSError:
        return False
    try:
        os.lockf(lock, os.F_TEST, 0)
    except OSError as error:
        return error.errno in (errno.EACCES, errno.EAGAIN)
    finally:
        os.close(lock)
    return False


def _refusal(path: str, error: OSError) -> str:
    if isinstance(error, PermissionError):
        return (
            f"permission denied on the socket {path!r}; run as its owner, or join its Unix group "
            "(for the system's daemon: sudo usermod -aG peerd $USER, then log in again)"
        )
    if error.errno in (None, errno.ENAMETOOLONG):
        return (
            f"the socket path {path!r} is too long: the system allows about 100 bytes; "
            "give the daemon and its clients a shorter one"
        )
    return f"cannot connect to the socket {path!r}: {error.strerror}; check that it is peerd's socket"


def _absence(paths: list[str], *, named: bool) -> str:
    message = f"no daemon is running at {' or '.join(map(repr, paths))}"
    if named:
        return f"{message}; start one with `peerd --socket PATH`, or check --socket and PEERD_SOCKET"
    if _is_foreign(user_socket()):
        return (
            f"{message}, and {os.path.dirname(user_socket())!r} is not trusted because it is not your own "
            "directory; have it removed, or set PEERD_SOCKET for the daemon and its clients"
        )
    return f"{message}; start one with `peerd`, or name its socket with --socket or PEERD_SOCKET"
