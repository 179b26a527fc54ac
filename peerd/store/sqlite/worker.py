"""The thread that owns SQLite: it stores each job, gives back room, and gets over faults."""

from __future__ import annotations

import errno
import logging
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from functools import partial
from typing import TypeVar

from peerd import limits
from peerd.data.long import cbor as long_cbor
from peerd.errors import StorageError
from peerd.limits import MIB
from peerd.statefile import lack_of_inodes, lack_of_room
from peerd.store.backend import Job, Outcome
from peerd.store.batch import Batch, join
from peerd.store.journal import NOWHERE
from peerd.store.journaled import TIDY_SECONDS
from peerd.store.sqlite.bookmark import Bookmark, date_jumped
from peerd.store.sqlite.database import FAULTS, Database, is_damage
from peerd.store.sqlite.files import Files, full_disk
from peerd.store.sqlite.opening import last_start, open_database, replace_database

log = logging.getLogger("peerd.store")

# Unused pages go back to the disk when they are this much and a quarter of the file, this much at a time.
SHRINK_BYTES = MIB
# A salvage that failed has written a lot, so it is not tried again at once.
SALVAGE_RETRY_SECONDS = 10.0
# A job that the log has no room for is written in parts of so many changes, or half as many, and so on.
PART_CHANGES = 512

T = TypeVar("T")


class Worker:
    def __init__(self, files: Files) -> None:
        self.files = files
        self.trouble: str | None = None  # why the store is not writable
        self.has_failed_sync = False
        self._position = NOWHERE  # how far the database has applied the journal
        self._damage: Exception | None = None
        self._salvage_after = 0.0
        self._distrusted = False  # a sync of the database or its log has failed
        self._shrinking = False
        self._open = False

    # Starting and stopping

    def open(self) -> tuple[int, Bookmark | None, Batch]:
        """The last generation, the last bookmark, and what the journal holds that the database lacks."""
        try:
            self.files.lock()
            try:
                self.database = open_database(self.files)
            except FAULTS:
                self.files.give_up_reserve()
                self.database = open_database(self.files)
            self._open = True
            generation, bookmark, self._position, replayed = last_start(self.files, self.database)
        except FAULTS as fault:
            raise self._refusal(fault) from fault
        return generation, bookmark, replayed

    def begin(self, job: Job, now: Bookmark) -> Outcome:
        """Makes the generation durable. One of its two copies is enough, so a full disk can still start."""
        self._bookmark = now._replace(position=self._position)
        stored = self.apply(job, now).stored
        try:
            if not stored:
                self.files.write_bookmark(self._bookmark)
            self.files.sync_names()
        except OSError as fault:
            raise self._refusal(fault) from fault
        self._try(lambda: self.files.allocate_journal(job.spent_files))
        self._keep_reserve()
        return Outcome(stored, stored and self.trouble is None)

    def end(self, job: Job, now: Bookmark) -> bool:
        """Returns whether every change is synced, in the database or in the journal."""
        is_safe = self.apply(job, now).stored
        with suppress(OSError):
            if is_safe:
                self.files.trim_journal(job.spent_files)
            else:
                self.files.sync_journal(job.spent_files)
                is_safe = not any(batch.size and batch.bypassed for batch in job.batches)
                self.files.write_bookmark(now._replace(position=self._bookmark.position))
        self._close_database()
        if self.trouble is not None:
            # Closing deleted the log. Its room is kept for the next start.
            self.files.keep_some_reserve(limits.STORE_LOG_OWNED_BYTES + limits.STORE_LAST_RESERVE_BYTES)
        return is_safe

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

    def apply(self, job: Job, now: Bookmark, fault: Exception | None = None) -> Outcome:
        """`fault` is what an append to the journal ran into."""
        started, batches = time.monotonic(), join(job.batches)
        if fault is not None:
            self._note(fault)
        is_news = job.position != self._position or date_jumped(self._bookmark.moment, now.moment)
        if self._mend() and is_news:
            store = partial(self._store, batches, now._replace(position=job.position))
            if not (self._insist(store) or (self._write_parts(batches) and self._try(store))):
                return Outcome(stored=False, writable=False)
            self._position = job.position
            for batch in batches:
                batch.clear()
            if len(job.spent_files) == len(self.files.journal):
                self.files.journal_has_failed = False
            with suppress(OSError):
                self.files.write_bookmark(self._bookmark)
            # The log is left empty, so that the reserve need only make room for what the journal holds.
            if not self._try(self._checkpoint):
                self._try(self._checkpoint)
        stored = job.position == self._position
        if stored and (job.tidy or self.trouble is not None):
            self._try(lambda: self.files.trim_journal(job.spent_files))
        if stored and job.tidy:
            self._insist(self._shrink)
        if stored and self.trouble is not None and self._mend():
            self._try(lambda: self._resume(job))
        tidy_in = None
        if self._shrinking:
            # Giving room back may take a fifth of the worker's time.
            tidy_in = 4 * (time.monotonic() - started)
        elif job.tidy and self.files.journal_has_grown():
            tidy_in = TIDY_SECONDS
        return Outcome(stored, stored and self.trouble is None, tidy_in)

    def _insist(self, write: Callable[[], None]) -> bool:
        if self._try(write):
            return True
        # The reserve is free by now, and after a checkpoint the log's own room can be used again.
        if self._mend():
            self._try(self._checkpoint)
        return self._mend() and self._try(write)

    def _write_parts(self, batches: list[Batch]) -> bool:
        """Makes a job smaller, and returns whether it did.

        Thousands of small changes can touch more pages than the log has room for on a full disk. Those that
        the journal has synced need not go in one transaction, since a start would apply them all again.
        """
        # What bypassed the journal is newer, and so must not be in the database yet.
        is_overtaken = any(batch.bypassed and batch.in_doubt for batch in batches)
        if not batches or batches[0].bypassed or is_overtaken or self._distrusted:
            return False
        batch, size, count = batches[0], batches[0].size, PART_CHANGES
        if not (batch.part(1).size and self._try(lambda: self.files.sync_journal((0, 1)))):
            return False
        while (part := batch.part(count)).size:
            if not self._try(partial(self.database.write, [part])):
                count //= 2
            elif self._try(self._checkpoint) or self._try(self._checkpoint):
                batch.drop_part(part)
            else:
                break
        return batch.size < size

    def _store(self, batches: list[Batch], bookmark: Bookmark) -> None:
        for batch in batches:
            batch.encode(lambda value: _run_gently(long_cbor.encode(value)))
        # A batch that fits in the log but not in the database too would keep the log from starting again.
        if sum(batch.size for batch in batches) > MIB:
            size = sum(len(body) for batch in batches for body, _ in batch.inserts.values()) * 1.05
            log_growth = max(0.0, size - self.database.log_bytes())
            if log_growth + max(0.0, size - self.database.unused_bytes()) > self.files.free_bytes():
                raise full_disk()
        self.database.write(batches, bookmark)
        self._bookmark = bookmark
        for batch in batches:
            batch.in_doubt = True
        if self._distrusted:
            self._checkpoint()
        self._sync()

    def _sync(self) -> None:
        try:
            self.database.sync()
        except OSError:
            # The system may drop the pages it could not write, and call a second sync a success.
            self._distrusted = self.has_failed_sync = True
            raise

    def _checkpoint(self) -> None:
        self.database.checkpoint(self._bookmark)
        if self._distrusted:
            # Everything in the log has now been written afresh.
            self.database.check()
            self._distrusted = False
        if self.trouble is not None:
            self.files.keep_some_reserve(limits.STORE_LAST_RESERVE_BYTES)

    def _shrink(self) -> None:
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
            self._checkpoint()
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
        elif getattr(fault, "sqlite_errorname", "") == "SQLITE_IOERR_FSYNC":
            self._distrusted = self.has_failed_sync = True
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
        self.database.checkpoint(self._bookmark)

    def _resume(self, job: Job) -> None:
        if self.files.room_bytes() >= limits.STORE_RESERVE_BYTES + limits.STORE_RESUME_ROOM_BYTES:
            self.files.allocate_journal(job.spent_files)
            self._checkpoint()
            self._sync()
            self.files.keep_reserve(limits.STORE_RESERVE_BYTES)
            self.trouble = None
            log.warning("%s can be written again", self.files.database)


def _run_gently(steps: Generator[None, None, T]) -> T:
    try:
        while True:
            next(steps)
            # The loop's thread would otherwise wait milliseconds for the interpreter after every system call.
            time.sleep(0)
    except StopIteration as end:
        result: T = end.value
        return result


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
