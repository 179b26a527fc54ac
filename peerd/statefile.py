"""Replaces a small private file so that a power cut leaves the old one or the new one, whole.

It also tells why a file cannot be used: the system's error is often the same for different causes.
"""

from __future__ import annotations

import contextlib
import errno
import os
import shlex
import stat
import sys
from pathlib import Path
from typing import NamedTuple

# From statx(2).
_AT_FDCWD, _STATX_BYTES = -100, 256
_STATX_IMMUTABLE, _STATX_APPEND = 0x10, 0x20


class Obstacle(NamedTuple):
    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.cause}; {self.remedy}"


def replace_file(path: Path, data: bytes) -> None:
    """Raises `OSError`, whose `strerror` names the cause. One writer at a time for each path."""
    try:
        _replace(path, data)
    except OSError as error:
        if found := obstacle(path.parent) or obstacle(path, os.F_OK) or lack_of_room(path.parent):
            error.strerror = found.cause
        raise


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_name(path.name + ".new")
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    # A draft left by a crash may have another mode.
    draft.unlink(missing_ok=True)
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise
    sync_directory(path.parent)


def sync_directory(path: Path) -> None:
    directory = os.open(path, os.O_RDONLY)
    try:
        os.fsync(directory)
    except OSError as error:
        # Some file systems cannot sync a directory.
        if error.errno != errno.EINVAL:
            raise
    finally:
        os.close(directory)


def obstacle(path: Path, access: int = os.R_OK | os.W_OK) -> Obstacle | None:
    """What keeps this user from changing `path`, or from making it. A file that is only ever replaced
    needs less `access`. It opens nothing, since closing a database's file would drop SQLite's locks."""
    try:
        nearest = next(each for each in (path, *path.absolute().parents) if os.path.exists(each))
        status, disk = nearest.stat(), os.statvfs(nearest)
    except (OSError, StopIteration):
        return None
    quoted, directory = shlex.quote(str(nearest)), stat.S_ISDIR(status.st_mode)
    if nearest != path and not directory:
        return Obstacle(f"{nearest} is not a directory", "move it away")
    if disk.f_flag & os.ST_RDONLY:
        return Obstacle(
            f"{nearest} is on a read-only file system",
            "mount it for writing (check the disk first if it had errors; under systemd, see ReadWritePaths)",
        )
    if flag := _locking_flag(nearest, status):
        return Obstacle(f"{nearest} is marked {flag[0]}", f"clear that with `sudo {flag[1]} {quoted}`")
    if directory:
        access = os.W_OK | os.X_OK | (os.R_OK if nearest == path else 0)
    if os.access(nearest, access):
        return None
    if status.st_uid != os.geteuid():
        return Obstacle(
            f"{nearest} belongs to another user (uid {status.st_uid})",
            "run this as its owner (for the system's daemon, with sudo), or `chown` it to peerd's user",
        )
    if status.st_mode >> 6 & access != access:
        return Obstacle(
            f"{nearest} has the mode {stat.S_IMODE(status.st_mode):03o}, which shuts its owner out",
            f"run `chmod u+rw{'x' if directory else ''} {quoted}`",
        )
    return Obstacle(f"a security policy denies access to {nearest}", "check the system's log")


def lack_of_room(directory: Path) -> Obstacle | None:
    with contextlib.suppress(OSError):
        disk = os.statvfs(directory)
        if disk.f_blocks and not (disk.f_bfree if os.geteuid() == 0 else disk.f_bavail):
            return Obstacle("the disk is full", "make room on it")
    return lack_of_inodes(directory)


def lack_of_inodes(directory: Path) -> Obstacle | None:
    with contextlib.suppress(OSError):
        disk = os.statvfs(directory)
        if disk.f_files and not (disk.f_ffree if os.geteuid() == 0 else disk.f_favail):
            return Obstacle("the disk has no inodes left", "delete some files, however small")
    return None


def _locking_flag(path: Path, status: os.stat_result) -> tuple[str, str] | None:
    """The flag that forbids changes even to root, and the command that clears it."""
    if sys.platform == "darwin":
        if status.st_flags & (stat.UF_IMMUTABLE | stat.SF_IMMUTABLE):
            return "immutable", "chflags nouchg,noschg"
        return None
    attributes = 0
    with contextlib.suppress(AttributeError, ImportError):
        import ctypes

        found = ctypes.create_string_buffer(_STATX_BYTES)
        # This handle is the whole process's, and so has the C library too.
        if ctypes.pythonapi.statx(_AT_FDCWD, os.fsencode(path), 0, 0, found) == 0:
            attributes = int.from_bytes(found.raw[8:16], sys.byteorder)
    if attributes & _STATX_IMMUTABLE:
        return "immutable", "chattr -i"
    return ("append-only", "chattr -a") if attributes & _STATX_APPEND else None
