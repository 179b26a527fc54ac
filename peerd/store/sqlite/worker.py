"""The background thread's work: syncs, checkpoints, large writes, and getting over faults."""

from __future__ import annotations

import errno
import io
import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

from peerd import limits
from peerd.data.long import cbor as long_cbor
from peerd.data.values import Value
from peerd.errors import StorageError
from peerd.limits import MIB
from peerd.statefile import lack_of_inodes, lack_of_room
from peerd.store.sqlite.batch import Batch
from peerd.store.sqlite.bookmark import Bookmark
from peerd.store.sqlite.database import FAULTS, Database, is_damage
from peerd.store.sqlite.files import Files
from peerd.store.sqlite.opening import last_start, open_database, replace_database

log = logging.getLogger("peerd.store")

# Unused pages go back to the disk when they are this much and a quarter of the file, this much at a time.
SHRINK_BYTES = MIB
# A salvage that failed has written a lot, so it is not tried again at once.
SALVAGE_RETRY_SECONDS = 10.0

T = TypeVar("T")


@dataclass
class Job:
    """With no batch it only syncs, and leaves the connection to the loop."""

    bookmark: Bookmark
    batch: Batch | None = None
    fault: Exception | None = None  # what a write on the loop ran into
    note: bool = False
    sync: bool = False
    shrink: bool = False


class Outcome(NamedTuple):
    written: bool
    synced: bool
    shrinkable: bool = False
    seconds: float = 0.0


class Worker:
    def __init__(self, directory: Path) -> None:
        self.files = Files(directory)
        self.trouble: str | None = None  # why the store is not writable
        self.failed_syncs = 0
        self.sync_seconds: float | None = None
        self._damage: Exception | None = None
        self._salvage_after = 0.0
        self._distrusted = False
        self._shrinking = False
        self._open = False

    # Starting and stopping

    def open(self) -> tuple[int, Bookmark | None]:
        try:
            self.files.lock()
            try:
                self.database = open_database(self.files)
            except FAULTS:
                self.files.give_up_reserve()
                self.database = open_database(self.files)
            self._open = True
            return last_start(self.files, self.database)
        except FAULTS as fault:
            raise self._refusal(fault) from fault

    def begin(self, bookmark: Bookmark) -> None:
        """Makes the generation durable. One of its two copies is enough, so a full disk can still start."""

        def save() -> None:
            self._checkpoint(bookmark)
            self.database.sync()

        saved = self._try(save) or self._try(save)
        try:
            self.files.write_bookmark(bookmark)
            self.files.sync_names()
        except OSError as fault:
            if not saved:
                raise self._refusal(fault) from fault
        self._keep_reserve()

    def end(self, job: Job) -> Outcome:
        outcome = self.work(job)
        with suppress(OSError):
            self.files.write_bookmark(job.bookmark)
        self._close_database()
        if self.trouble is not None:
            # Closing deleted the log. Its room is kept for the next start.
            self.files.keep_some_reserve(limits.STORE_LOG_OWNED_BYTES + limits.STORE_LAST_RESERVE_BYTES)
        return outcome

    def release(self) -> None:
        self._close_database()
        self.files.unlock()

    def _close_database(self) -> None:
        if self._open:
            self._open = False
            self.database.close()

    def read(self, query: Callable[[Database], T]) -> T:
        """For start-up: damage is salvaged on the spot."""
        try:
            try:
                return query(self.database)
            except FAULTS as fault:
                if not is_damage(fault):
                    raise
                self.files.give_up_reserve()
                self._replace(fault)
                self._keep_reserve()
                return query(self.database)
        except FAULTS as fault:
            raise self._refusal(fault) from fault

    def _keep_reserve(self) -> None:
        if self.trouble is None:
            self._try(lambda: self.files.keep_reserve(limits.STORE_RESERVE_BYTES))

    def _refusal(self, fault: Exception) -> StorageError:
        return StorageError(
            f"cannot open {self.files.database}: {_explain(fault, self.files)}, or choose another --state-dir"
        )

    # Jobs

    def work(self, job: Job) -> Outcome:
        if job.batch is None:
            return Outcome(written=True, synced=self._try(self._sync))
        return self._work_with_connection(job, job.batch)

    def _work_with_connection(self, job: Job, batch: Batch) -> Outcome:
        started = time.monotonic()

        def checkpoint() -> None:
            self._checkpoint(job.bookmark)

        def write(action: Callable[[], None]) -> bool:
            if self._try(action):
                return True
            # The reserve is free by now, and after a checkpoint the log's own room can be used again.
            if self._mend():
                self._try(checkpoint)
            return self._try(action)

        if job.fault is not None:
            self._note(job.fault)
        self._mend()
        written = not batch.size or write(lambda: self._write(batch))
        if job.note:
            write(lambda: self.database.write_bookmark(job.bookmark))
        if not self._mend():
            return Outcome(written, synced=False)
        if job.shrink:
            write(lambda: self._shrink(job.bookmark))
        # On a full disk, new rows get their place in the database while the reserve's room is still there.
        crowded = self.trouble is not None and written and bool(job.fault or batch.inserts)
        if written:
            batch.clear()
        if (crowded or self._distrusted or self._log_is_long()) and not self._try(checkpoint):
            self._try(checkpoint)
        synced = job.sync and not self._distrusted and self._try(self._sync)
        if self.trouble is not None and written and self._mend():
            self._try(lambda: self._resume(job.bookmark))
        return Outcome(written, synced, self._shrinking, time.monotonic() - started)

    def _log_is_long(self) -> bool:
        return self._open and self.database.log_bytes() > limits.STORE_LOG_BYTES

    def _write(self, batch: Batch) -> None:
        batch.encode(_encode)
        # A batch that fits in the log but not in the database too would keep the log from starting again.
        if batch.size > MIB:
            size = sum(len(body) for body, _ in batch.inserts.values()) * 1.05
            log_growth = max(0.0, size - self.database.log_bytes())
            if log_growth + max(0.0, size - self.database.unused_bytes()) > self.files.free_bytes():
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self.database.write(batch)

    def _sync(self) -> None:
        started = time.monotonic()
        try:
            self.database.sync()
        except OSError:
            # The system may drop the pages it could not write, and call a second sync a success.
            self._distrusted = True
            self.failed_syncs += 1
            raise
        self.sync_seconds = time.monotonic() - started

    def _checkpoint(self, bookmark: Bookmark) -> None:
        self.database.checkpoint(bookmark)
        if self._distrusted:
            # Everything in the log has now been written afresh.
            self.database.check()
            self._distrusted = False
        if self.trouble is not None:
            self.files.keep_some_reserve(limits.STORE_LAST_RESERVE_BYTES)

    def _shrink(self, bookmark: Bookmark) -> None:
        unused = self.database.unused_bytes()
        if self._shrinking:
            least = 1
        elif self.trouble is not None:
            least = SHRINK_BYTES // 16
        else:
            least = max(SHRINK_BYTES, self.database.file_bytes() // 4)
        self._shrinking = False
        if unused >= least:
            self.database.shrink(SHRINK_BYTES if self.trouble is None else limits.STORE_LOG_OWNED_BYTES // 4)
            self._checkpoint(bookmark)
            self._shrinking = self.database.unused_bytes() > 0

    # Faults

    def _try(self, action: Callable[[], None]) -> bool:
        if self._damage is not None:
            return False
        try:
            action()
        except FAULTS as fault:
            self._note(fault)
            return False
        return True

    def _note(self, fault: Exception) -> None:
        if is_damage(fault):
            self._damage = fault
        elif getattr(fault, "sqlite_errorname", "") == "SQLITE_IOERR_FSYNC" and not self._distrusted:
            self._distrusted = True
            self.failed_syncs += 1
        earlier, self.trouble = self.trouble, _explain(fault, self.files)
        if earlier is None:
            log.error("cannot write to %s: %s", self.files.database, self.trouble)
        self.files.give_up_reserve()

    def _mend(self) -> bool:
        """Replaces a damaged database. Returns whether there is one to use."""
        if self._damage is not None and time.monotonic() >= self._salvage_after:
            try:
                self._replace(self._damage)
            except FAULTS as fault:
                self.trouble = f"it is damaged, and no copy can be made: {_explain(fault, self.files)}"
                self._salvage_after = time.monotonic() + SALVAGE_RETRY_SECONDS
        return self._damage is None

    def _replace(self, damage: Exception) -> None:
        self._close_database()
        self.database = replace_database(self.files, damage)
        self._open, self._damage, self._distrusted = True, None, False
        # The first write to a log syncs its header, and must not be left to the loop.
        bookmark = self.database.read_bookmark() or self.files.read_bookmark()
        if bookmark is not None:
            self.database.checkpoint(bookmark)

    def _resume(self, bookmark: Bookmark) -> None:
        if self.files.room_bytes() >= limits.STORE_RESERVE_BYTES + limits.STORE_RESUME_ROOM_BYTES:
            self._checkpoint(bookmark)
            self._sync()
            self.files.keep_reserve(limits.STORE_RESERVE_BYTES)
            self.trouble = None
            log.warning("%s can be written again", self.files.database)


def _encode(value: Value) -> bytes:
    body = io.BytesIO()
    for piece in long_cbor.pieces(value):
        body.write(piece)
        # The loop's thread would otherwise wait milliseconds for the interpreter after every system call.
        time.sleep(0)
    return body.getvalue()


def _explain(fault: Exception, files: Files) -> str:
    """The cause, and what to do about it."""
    name = getattr(fault, "sqlite_errorname", "")
    code = getattr(fault, "errno", None)
    if obstacles := files.obstacles():
        return str(obstacles[0])
    if code == errno.ENOSPC and (full := lack_of_inodes(files.directory)):
        return str(full)
    if name == "SQLITE_FULL" or code in (errno.ENOSPC, errno.EDQUOT):
        room = limits.STORE_RESERVE_BYTES + limits.STORE_RESUME_ROOM_BYTES
        return f"the disk is full; make {room // MIB} MiB of room or more"
    if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        return "another program has it open; close that program"
    if is_damage(fault):
        return "it is damaged; check the disk"
    if full := lack_of_room(files.directory):
        return str(full)
    cause = getattr(fault, "strerror", None) or str(fault)
    return f"{cause}; check the path, the disk and the system's log"
