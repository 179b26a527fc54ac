"""The `Disk` port on a real directory. It is made with the first file, and its threads with the first job."""

from __future__ import annotations

import contextlib
import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NoReturn

from peerd.files import bounds
from peerd.files.port import Buffer, Folder, Result
from peerd.statefile import sync_directory

_log = logging.getLogger(__name__)

# In one system call. Every system allows 1,024.
_PARTS = 512


class Directory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._prefix = f"{path}/"

    @contextlib.contextmanager
    def _open(self, name: str, flags: int) -> Iterator[int]:
        try:
            descriptor = os.open(self._prefix + name, flags, 0o600)
        except FileNotFoundError:
            if not flags & os.O_CREAT:
                raise
            self.path.mkdir(mode=0o700, exist_ok=True)
            sync_directory(self.path.parent)
            descriptor = os.open(self._prefix + name, flags, 0o600)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def free_bytes(self) -> int:
        try:
            disk = os.statvfs(self.path)
        except FileNotFoundError:
            disk = os.statvfs(self.path.parent)
        # Some file systems have no size, and report nothing free.
        return disk.f_bavail * disk.f_frsize if disk.f_blocks else 1 << 60

    def read(self, name: str, position: int, length: int) -> bytes:
        with self._open(name, os.O_RDONLY) as descriptor:
            data = os.pread(descriptor, length, position)
            while len(data) < length and (
                more := os.pread(descriptor, length - len(data), position + len(data))
            ):
                data += more
            return data

    def write(self, name: str, position: int, parts: Sequence[Buffer]) -> None:
        with self._open(name, os.O_WRONLY | (0 if position else os.O_CREAT)) as descriptor:
            rest, end = list(parts), position
            while rest:
                count = os.pwritev(descriptor, rest[:_PARTS], end)
                end += count
                while rest and len(rest[0]) <= count:
                    count -= len(rest.pop(0))
                if count:
                    rest[0] = memoryview(rest[0])[count:]
            start, end = (it - it % bounds.FILE_FLUSH_BYTES for it in (position, end))
            if start < end and hasattr(os, "posix_fadvise"):
                with contextlib.suppress(OSError):
                    # On Linux this starts the write to the device.
                    os.posix_fadvise(descriptor, start, end - start, os.POSIX_FADV_DONTNEED)

    def sync(self, name: str, length: int) -> None:
        with self._open(name, os.O_WRONLY) as descriptor:
            os.ftruncate(descriptor, length)
            os.fsync(descriptor)

    def rename(self, old: str, new: str) -> None:
        os.replace(self._prefix + old, self._prefix + new)
        sync_directory(self.path)

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._prefix + name)


class ThreadedDisk:
    """`post` runs an action on the loop, from any thread. `abort` is the clock's."""

    def __init__(
        self, path: Path, post: Callable[[Callable[[], object]], object], abort: Callable[[], NoReturn]
    ) -> None:
        self.folder = Directory(path)
        self._post = post
        self._abort = abort
        self._jobs: SimpleQueue[tuple[Callable[[Folder], Any], Callable[[Any], object]] | None] = (
            SimpleQueue()
        )
        self._threads = self._unfinished = 0
        self._is_closed = False

    def listing(self) -> dict[str, int]:
        try:
            with os.scandir(self.folder.path) as entries:
                return {entry.name: entry.stat().st_size for entry in entries if entry.is_file()}
        except FileNotFoundError:
            return {}
        except OSError as error:
            _log.warning("cannot read the files in %s: %s", self.folder.path, error.strerror)
            return {}

    def run(self, job: Callable[[Folder], Result], done: Callable[[Result | OSError], object]) -> None:
        self._unfinished += 1
        if self._threads < min(self._unfinished, bounds.FILE_DISK_THREADS):
            self._threads += 1
            threading.Thread(target=self._work, name="peerd-files", daemon=True).start()
        self._jobs.put((job, done))

    def close(self) -> None:
        """It waits for no job: one that is cut short is as after a crash."""
        self._is_closed = True
        for _ in range(self._threads):
            self._jobs.put(None)

    def _work(self) -> None:
        while (given := self._jobs.get()) is not None and not self._is_closed:
            self._perform(*given)
            del given  # An idle thread must not keep the job's bytes.

    def _perform(self, job: Callable[[Folder], Any], done: Callable[[Any], object]) -> None:
        try:
            outcome = job(self.folder)
        except OSError as error:
            outcome = error.with_traceback(None)
        except Exception:
            self._abort()
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._post(partial(self._finish, done, outcome))

    def _finish(self, done: Callable[[Any], object], outcome: Any) -> None:
        self._unfinished -= 1
        try:
            if not self._is_closed:
                done(outcome)
        except Exception:
            self._abort()
