"""The store's files, and what is done to them without SQLite."""

from __future__ import annotations

import errno
import fcntl
import os
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from peerd import limits
from peerd.errors import StorageError
from peerd.statefile import Obstacle, obstacle
from peerd.store.sqlite.bookmark import BOOKMARK_BYTES, Bookmark, decode_bookmark

# Each journal file always owns this much, so that deletes can go round in it while the disk is full.
JOURNAL_OWNED_BYTES = 512 * limits.KIB
# What one unreadable spot costs.
_BLOCK_BYTES = 4 * limits.KIB


def log_of(database: Path) -> Path:
    return database.with_name(database.name + "-wal")


def size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def full_disk() -> OSError:
    return OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def read_or_zeros(descriptor: int, size: int, offset: int) -> bytes:
    """What is missing or unreadable reads as zeros."""
    try:
        return os.pread(descriptor, size, offset).ljust(size, b"\0")
    except OSError as error:
        if error.errno not in (errno.EIO, errno.EBADMSG):
            raise
        return bytes(size)


def sync_descriptor(descriptor: int) -> None:
    if sys.platform == "darwin":
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fdatasync(descriptor)


def allocate(descriptor: int, size: int) -> None:
    """Makes the file at least this long, with real blocks behind it."""
    if sys.platform == "darwin":
        end = os.fstat(descriptor).st_size
        while end < size:
            end += os.pwrite(descriptor, bytes(size - end), end)
    else:
        os.posix_fallocate(descriptor, 0, size)


def open_private(path: Path) -> int:
    return os.open(path, os.O_RDWR | os.O_CREAT, 0o600)


class Files:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.database = directory / "space.db"
        # A replacement is built under the first name, and has the second once it is whole.
        self.partial = directory / "space.db.part"
        self._replacement = directory / "space.db.new"
        self._reserve = directory / "space.reserve"
        self._bookmark = directory / "space.bookmark"
        self.journal = [directory / "space.journal-0", directory / "space.journal-1"]
        self.journal_descriptors: list[int] = []
        # Two threads sync the journal, and the system tells only one of a failure. So it is remembered
        # until the database has all that the journal held.
        self.journal_has_failed = False
        self._journal_sync = threading.Lock()
        self._damaged_journal = directory / "space.journal.damaged"
        self._lock: int | None = None

    def lock(self) -> None:
        """SQLite's own lock is not enough: the files are read and renamed while it has none open."""
        self.directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._lock = os.open(self.directory, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StorageError(
                f"another peerd is using {self.database}; stop it, or give this one its own --state-dir"
            ) from None

    def unlock(self) -> None:
        while self.journal_descriptors:
            os.close(self.journal_descriptors.pop())
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def sync_names(self) -> None:
        assert self._lock is not None
        os.fsync(self._lock)

    def obstacles(self) -> list[Obstacle]:
        """What keeps this user from writing the store."""
        if whole := obstacle(self.directory):
            return [whole]
        files = (self.database, log_of(self.database), *self.journal, self._reserve, self._bookmark)
        leftovers = (obstacle(path, os.F_OK) for path in (self.partial, self._replacement))
        return [found for found in (*map(obstacle, files), *leftovers) if found]

    def open_journal(self) -> list[bytes]:
        """What its files hold."""
        contents = []
        for path in self.journal:
            descriptor = open_private(path)
            self.journal_descriptors.append(descriptor)
            offsets = range(0, os.fstat(descriptor).st_size, _BLOCK_BYTES)
            contents.append(b"".join(read_or_zeros(descriptor, _BLOCK_BYTES, at) for at in offsets))
        return contents

    def sync_journal(self, files: Iterable[int]) -> None:
        with self._journal_sync:
            if self.journal_has_failed:
                raise OSError(errno.EIO, "an earlier sync of the journal failed")
            try:
                for file in files:
                    sync_descriptor(self.journal_descriptors[file])
            except OSError:
                self.journal_has_failed = True
                raise

    def trim_journal(self, files: Iterable[int]) -> None:
        """Cuts spent files back to the size that they own."""
        for file in files:
            if size_of(self.journal[file]) > JOURNAL_OWNED_BYTES:
                os.ftruncate(self.journal_descriptors[file], JOURNAL_OWNED_BYTES)

    def allocate_journal(self, files: Iterable[int]) -> None:
        for file in files:
            allocate(self.journal_descriptors[file], JOURNAL_OWNED_BYTES)

    def journal_has_grown(self) -> bool:
        return max(map(size_of, self.journal)) > JOURNAL_OWNED_BYTES

    def set_journal_aside(self, contents: list[bytes]) -> None:
        """As much as there is room for. Even an empty file gives the warning."""
        with suppress(OSError), open(open_private(self._damaged_journal), "wb") as copy:
            copy.truncate()
            copy.writelines(contents)

    def free_bytes(self) -> int:
        disk = os.statvfs(self.directory)
        return disk.f_frsize * (disk.f_bfree if os.geteuid() == 0 else disk.f_bavail)

    def keep_reserve(self, size: int) -> None:
        descriptor = open_private(self._reserve)
        try:
            allocate(descriptor, size)
        except OSError:
            self.give_up_reserve()
            raise
        finally:
            os.close(descriptor)

    def room_bytes(self) -> int:
        return self.free_bytes() + size_of(self._reserve)

    def keep_some_reserve(self, size: int) -> None:
        """As much of `size` as there is room for."""
        with suppress(OSError):
            descriptor = open_private(self._reserve)
            try:
                allocate(descriptor, min(size, self.room_bytes()))
            finally:
                os.close(descriptor)

    def give_up_reserve(self) -> None:
        with suppress(OSError):
            os.truncate(self._reserve, 0)

    def read_bookmark(self) -> Bookmark | None:
        """The spare copy, which outlives the loss of the database."""
        try:
            with self._bookmark.open("rb") as file:
                return decode_bookmark(file.read(BOOKMARK_BYTES))
        except OSError:
            return None

    def write_bookmark(self, bookmark: Bookmark) -> None:
        """In place, which needs no room on most file systems."""
        descriptor = open_private(self._bookmark)
        try:
            os.pwrite(descriptor, bookmark.encode().ljust(BOOKMARK_BYTES, b"\0"), 0)
            sync_descriptor(descriptor)
        finally:
            os.close(descriptor)

    def damaged(self) -> list[Path]:
        return [path for path in (*self._damaged_names(), self._damaged_journal) if os.path.exists(path)]

    def _damaged_names(self) -> list[Path]:
        return [self.directory / f"space.db.damaged-{n + 1}" for n in range(limits.STORE_DAMAGED_COPIES)]

    def install_partial(self) -> None:
        descriptor = open_private(self.partial)
        try:
            sync_descriptor(descriptor)
        finally:
            os.close(descriptor)
        self.partial.rename(self._replacement)
        self.sync_names()
        self.finish_install()

    def finish_install(self) -> None:
        """Sets the database aside for its replacement, if there is one. Safe to repeat after a crash."""
        if not self._replacement.exists():
            return
        log = log_of(self.database)
        if self.database.exists():
            names = self._damaged_names()
            aside = next((name for name in names if not name.exists()), names[-1])
            if log.exists():
                log.rename(log_of(aside))
            self.database.rename(aside)
        # The old log must never be applied to the new file.
        log.unlink(missing_ok=True)
        self.sync_names()
        self._replacement.rename(self.database)
        self.sync_names()
