"""The real `Backend`: it appends on the loop, syncs on one thread, and gives jobs to the worker on another.

So a sync of the journal never waits for SQLite.
"""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from random import SystemRandom
from typing import Any, TypeVar

from peerd.ports import Clock
from peerd.store.backend import Job, Outcome
from peerd.store.ids import first_id_after, generation_of
from peerd.store.journal import NOWHERE, SALT_BYTES, Position
from peerd.store.sqlite import bookmark, schema
from peerd.store.sqlite.database import Database
from peerd.store.sqlite.files import Files, full_disk
from peerd.store.sqlite.worker import Worker

log = logging.getLogger("peerd.store")

T = TypeVar("T")


class SqliteBackend:
    def __init__(
        self,
        directory: Path,
        clock: Clock,
        post: Callable[[Callable[[], None]], object],
        blocking: AbstractContextManager[object],
    ) -> None:
        self._clock = clock
        self._post = post
        self._blocking = blocking
        self.files = Files(directory)
        self.worker = Worker(self.files)
        self._worker_thread = ThreadPoolExecutor(1, "peerd-store")
        self._sync_thread = ThreadPoolExecutor(1, "peerd-sync")
        self.outstanding = 0  # syncs and jobs whose `done` has not run
        self.sync_seconds: float | None = None
        self._fault: OSError | None = None  # what the journal ran into, for the next job to explain
        self._closed = False
        try:
            generation, last, replayed = self._wait_for(self.worker.open)
            self.first_id = first_id_after(generation, SystemRandom())
            self._noted = bookmark.read_moment(bookmark.read_boot())
            store_time, self.date_warning = bookmark.resume(last, self._noted)
            self.time_offset = store_time - clock.now()
            self.first_job = Job([replayed], Position(os.urandom(SALT_BYTES), 0), (0, 1))
            self.first_outcome = self._wait_for(partial(self.worker.begin, self.first_job, self._bookmark()))
        except BaseException:
            self._release()
            raise

    def close(self, job: Job) -> bool:
        self._closed = True
        try:
            is_safe = self._wait_for(partial(self.worker.end, job, self._bookmark()))
        finally:
            self._release()
        if not is_safe:
            log.error("the last changes to %s may be lost: %s", self.files.database, self.worker.trouble)
        return is_safe

    def _release(self) -> None:
        with self._blocking:
            self._sync_thread.shutdown()
            self._worker_thread.submit(self.worker.release)
            self._worker_thread.shutdown()

    def read(self, query: Callable[[Database], T]) -> T:
        """For start-up."""
        return self._wait_for(partial(self.worker.read, query))

    def append(self, file: int, offset: int, entry: bytes) -> bool:
        # Not through a memory map: a stalled disk would then hold the interpreter's lock, and with it the
        # links, and a full one would end the process with SIGBUS.
        try:
            with self._blocking:
                if os.pwrite(self.files.journal_descriptors[file], entry, offset) == len(entry):
                    return True
            self._fault = full_disk()
        except OSError as fault:
            self._fault = fault
        return False

    def sync(self, files: list[int], done: Callable[[bool], None]) -> None:
        def work() -> bool:
            started = time.monotonic()
            self.files.sync_journal(files)
            self.sync_seconds = time.monotonic() - started
            return True

        def failed(fault: Exception) -> bool:
            log.error("cannot sync %s: %s", self.files.journal[files[-1]], fault)
            self.worker.has_failed_sync = True
            return False

        self._start(self._sync_thread, work, failed, done)

    def apply(self, job: Job, done: Callable[[Outcome], None]) -> None:
        def failed(error: Exception) -> Outcome:
            log.error("the store's thread failed", exc_info=error)
            self.worker.trouble = f"{error!r}; restart peerd"
            return Outcome(stored=False, writable=False)

        work = partial(self.worker.apply, job, self._bookmark(), self._fault)
        self._fault = None
        self._start(self._worker_thread, work, failed, done)

    def _wait_for(self, work: Callable[[], T]) -> T:
        """Only at start and stop."""
        with self._blocking:
            return self._worker_thread.submit(work).result()

    def _start(
        self,
        thread: ThreadPoolExecutor,
        work: Callable[[], T],
        failed: Callable[[Exception], T],
        done: Callable[[T], None],
    ) -> None:
        def run() -> None:
            try:
                result = work()
            except Exception as error:
                result = failed(error)
            self._post(partial(self._finish, done, result))

        self.outstanding += 1
        thread.submit(run)

    def _finish(self, done: Callable[[Any], None], result: object) -> None:
        self.outstanding -= 1
        try:
            if not self._closed:
                done(result)
        except Exception:
            self._clock.abort()

    def stamp(self) -> bytes:
        return self._bookmark().encode()

    def date_jumped(self) -> bool:
        """Since the last bookmark, which would now mislead the next start."""
        return bookmark.date_jumped(self._noted, bookmark.read_moment(self._noted.boot))

    def _bookmark(self) -> bookmark.Bookmark:
        self._noted = bookmark.read_moment(self._noted.boot)
        store_time = self._clock.now() + self.time_offset
        generation = generation_of(self.first_id)
        return bookmark.Bookmark(schema.current_format(), generation, store_time, self._noted, NOWHERE)
