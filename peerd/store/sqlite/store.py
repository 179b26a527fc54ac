"""The loop's side of the store: it buffers changes, writes small batches itself, and hands the rest over.

A small write only copies pages into the system's cache, which is enough to survive `kill -9`. All that
waits for the disk is a `Job` for the worker's thread, one at a time. A job that only syncs runs beside the
loop's writes. Any other takes the connection and the buffer with it, and commits wait until it is back.
"""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from random import SystemRandom
from typing import Any, Literal, NamedTuple, TypeVar

from peerd import limits
from peerd.data.names import printable
from peerd.data.values import Value
from peerd.limits import KIB
from peerd.ports import Clock, Timer
from peerd.store.ids import first_id_after, generation_of
from peerd.store.sqlite import bookmark, schema
from peerd.store.sqlite.answers import Answers
from peerd.store.sqlite.batch import CHANGE_BYTES, Batch, LongBody
from peerd.store.sqlite.database import FAULTS, Database
from peerd.store.sqlite.files import log_of, size_of
from peerd.store.sqlite.worker import Job, Outcome, Worker

log = logging.getLogger("peerd.store")

# Changes that nobody commits wait this long.
COMMIT_SECONDS = 0.05
# How often an idle store looks at the date, and one that cannot write looks for room.
WATCH_SECONDS = 1.0
# How long after a change the file is checked for space to give back.
SHRINK_SECONDS = 10.0
# The log is measured each time this much was written.
LOG_MEASURE_BYTES = 16 * KIB

T = TypeVar("T")


class _Running(NamedTuple):
    job: Job
    future: Future[Outcome]
    commits: int  # how many of the waiting callers it answers
    syncs: int


def _join(failed: Batch, later: Batch, outcome: Outcome) -> Outcome:
    failed.extend(later)
    later.clear()
    return outcome


class SqliteStore:
    """The `Store` in `directory`. `post` runs a function on the loop from any thread, and `blocking` is
    entered around each use of the disk on the loop. Opening raises `StorageError`."""

    def __init__(
        self,
        directory: Path,
        clock: Clock,
        *,
        fsync: Literal["second", "always"],
        post: Callable[[Callable[[], None]], object],
        blocking: AbstractContextManager[object],
    ) -> None:
        self._clock = clock
        self.syncs_commits = fsync == "always"
        self._post = post
        self._blocking = blocking
        self.changes = 0
        self._batch = Batch()
        self._commits: deque[Callable[[bool], None]] = deque()
        self._syncs: deque[Callable[[], None]] = deque()
        self._answers = Answers(clock)
        self._timers: dict[str, Timer] = {}
        self._running: _Running | None = None
        self._fault: Exception | None = None
        self._log_bytes = self._unmeasured = 0
        self._armed = self._unsynced = self._sync_due = self._note_due = self._shrink_due = False
        self._advance_due = self._closed = False
        self._unnoted = False  # something was written since the last bookmark
        self._early_note_after = 0.0
        self._worker = Worker(directory)
        self._thread = ThreadPoolExecutor(1, "peerd-store")
        try:
            with blocking:
                self._open()
        except BaseException:
            self._release()
            raise
        self.writable = self._worker.trouble is None
        self._direct = self.writable  # whether the loop may use the connection
        self._after(WATCH_SECONDS, self._watch)
        self._after(SHRINK_SECONDS, self._shrink)

    def _open(self) -> None:
        generation, last = self._thread.submit(self._worker.open).result()
        self.first_id = first_id_after(generation, SystemRandom())
        self._noted = bookmark.read_moment(bookmark.read_boot())
        time, self._date_warning = bookmark.resume(last, self._noted)
        self.time_offset = time - self._clock.now()
        self._thread.submit(self._worker.begin, self._bookmark()).result()

    def close(self) -> None:
        """Writes and syncs what is left, and answers those who wait. Later changes are not kept."""
        if self._closed:
            return
        self._closed, self._direct = True, False
        for timer in self._timers.values():
            timer.cancel()
        try:
            with self._blocking:
                if self._running is not None:
                    self._take_back(self._running.job, self._running.future.result())
                job = Job(self._bookmark(), self._batch, self._fault, note=True, sync=True)
                outcome = self._thread.submit(self._worker.end, job).result()
        finally:
            self._release()
        if not (outcome.written and outcome.synced):
            log.error(
                "the last changes to %s may be lost: %s", self._worker.files.database, self._worker.trouble
            )
        self._answer(outcome, len(self._commits), len(self._syncs))
        self._answers.give_all()

    def _release(self) -> None:
        self._thread.submit(self._worker.release)
        self._thread.shutdown()

    # Reading

    def rows(self) -> Iterator[tuple[int, bytes, bytes | None]]:
        after = -1
        while rows := self._read(partial(Database.read_rows, after=after)):
            after = rows[-1][0]
            yield from rows

    def records(self, kind: str) -> Iterator[tuple[str, bytes]]:
        after = None
        while records := self._read(partial(Database.read_records, kind=kind, after=after)):
            after = records[-1][0]
            yield from records

    def _read(self, query: Callable[[Database], T]) -> T:
        with self._blocking:
            found = self._thread.submit(self._worker.read, query).result()
        if self._worker.trouble is not None:
            self.writable = self._direct = False
        return found

    def warnings(self) -> list[str]:
        worker, path = self._worker, self._worker.files.database
        with self._blocking:
            damaged = worker.files.damaged()
        warnings = [
            f"the store was damaged, and tuples may be missing; what could be read was kept, and the old "
            f"file is {copy}; delete it once you have looked"
            for copy in damaged
        ]
        if worker.trouble is not None:
            warnings.append(f"new tuples are refused, because {path} cannot be written: {worker.trouble}")
        if worker.failed_syncs:
            warnings.append(f"the disk failed to sync {path} and may be wearing out; check the system's log")
        if self._date_warning is not None:
            warnings.append(self._date_warning)
        return warnings

    def report(self) -> dict[str, Any]:
        """Facts for `peerctl doctor`. `sync_seconds` is None until the first sync."""
        files = self._worker.files
        with self._blocking:
            size = size_of(files.database) + size_of(log_of(files.database))
            try:
                free = files.free_bytes()
            except OSError:
                free = 0
        return {
            "path": printable(str(files.database)),
            "format": schema.current_format(),
            "bytes": size,
            "free_bytes": free,
            "sync_seconds": self._worker.sync_seconds,
            "writable": self.writable,
        }

    # Changing

    def insert(self, id: int, body: bytes, state: bytes | None) -> None:
        self.changes += 1
        self._batch.insert(id, body, state)
        if not self._armed:
            self._arm()

    def insert_long(self, id: int, value: Value, size: int, state: bytes | None) -> None:
        self.changes += 1
        self._batch.insert(id, LongBody(value, size), state)
        self._batch.has_long = True
        if not self._armed:
            self._arm()

    def update(self, id: int, state: bytes | None) -> None:
        self.changes += 1
        self._batch.update(id, state)
        if not self._armed:
            self._arm()

    def delete(self, id: int) -> None:
        self.changes += 1
        self._batch.delete(id)
        if not self._armed:
            self._arm()

    def set_record(self, kind: str, key: str, value: bytes | None) -> None:
        self.changes += 1
        self._batch.set_record(kind, key, value)
        if not self._armed:
            self._arm()

    @property
    def buffered_bytes(self) -> int:
        carried = self._running.job.batch if self._running else None
        waiting = len(self._commits) + len(self._syncs)
        return self._batch.size + (carried.size if carried else 0) + waiting * CHANGE_BYTES

    @property
    def dirty(self) -> bool:
        if self._batch.size or self._commits or self._answers.due:
            return True
        job = self._running.job if self._running else None
        if self.syncs_commits:
            return self._unsynced or (job is not None and job.sync) or self._carrying(job)
        return self._carrying(job)

    @staticmethod
    def _carrying(job: Job | None) -> bool:
        return job is not None and job.batch is not None and job.batch.size > 0

    def commit(self, done: Callable[[bool], None]) -> None:
        first = not self._commits and not self._answers.due
        if (first and not self.syncs_commits and self._write()) or not self.dirty:
            done(True)
        elif self._closed:
            done(False)
        else:
            self._commits.append(done)
            self._advance()

    def sync(self, done: Callable[[], None]) -> None:
        self._syncs.append(done)
        self._sync_due = True
        self._advance_soon()

    def _write(self) -> bool:
        """Writes the buffer here and now, if that is allowed and quick. Returns whether it did."""
        batch = self._batch
        size = batch.size
        if not self._direct or size > limits.STORE_LOOP_BATCH_BYTES:
            return False
        if not size:
            return True
        if batch.has_long:
            return False
        database = self._worker.database
        lengths = database.long_bodies
        if lengths and sum(lengths.get(id, 0) for id in batch.deletes) > 4 * limits.STORE_LOOP_BATCH_BYTES:
            return False
        try:
            with self._blocking:
                database.write(batch)
        except FAULTS as fault:
            self._fail(fault)
            return False
        self._batch = Batch()
        self._unsynced = self._unnoted = True
        self._unmeasured += size
        if self._unmeasured > LOG_MEASURE_BYTES:
            self._measure_log()
        return True

    def _measure_log(self) -> None:
        with self._blocking:
            self._log_bytes, self._unmeasured = self._worker.database.log_bytes(), 0
        if self._log_bytes > limits.STORE_LOG_BYTES:
            self._direct = self._log_bytes <= limits.STORE_LOG_STOP_BYTES
            self._advance_soon()

    def _fail(self, fault: Exception) -> None:
        self._fault = fault
        self.writable = self._direct = False

    # Jobs

    def _advance_soon(self) -> None:
        if not self._advance_due:
            self._advance_due = True
            self._clock.call_soon(self._advance_now)

    def _advance_now(self) -> None:
        self._advance_due = False
        if self._syncs and self._direct and not (self.dirty or self._unsynced or self._running):
            # All is on the disk already, and an empty sync still makes a card flush its cache.
            self._sync_due = self._note_due
            self._answer(Outcome(written=True, synced=True), 0, len(self._syncs))
        self._advance()

    def _advance(self, *, checkpoint: bool = False) -> None:
        """Does what can be done on the loop, and starts a job for the rest."""
        if self._closed:
            return
        if self._answers.giving:
            self._advance_soon()
            return
        written = self._write()
        commits = len(self._commits) if written and not self.syncs_commits else 0
        if self._running is None:
            self._start(written, commits, checkpoint)
        elif self._batch.added_bytes > limits.STORE_BACKLOG_BYTES:
            # Each body is a second copy of its tuple, and more would come for as long as the disk stalls.
            with self._blocking:
                wait([self._running.future])
        self._answer(Outcome(written=True, synced=False), commits, 0)

    def _start(self, written: bool, answered: int, checkpoint: bool) -> None:
        commits = len(self._commits) - answered
        sync = self._sync_due or (self.syncs_commits and commits > 0)
        note = self._note_due or (sync and self._note_early())
        job = Job(self._bookmark(), None, self._fault, note, sync, self._shrink_due)
        # On a failing disk only a new request or the clock starts a job, so there is no tight loop.
        stuck = not written and (self.writable or commits > 0 or sync)
        if stuck or checkpoint or job.shrink or job.fault is not None:
            job.batch, self._batch = self._batch, Batch()
            self._direct = False
        elif sync or (self._log_bytes > limits.STORE_LOG_BYTES and self.writable):
            # Before a checkpoint this takes the long wait, while the loop can still write.
            job.sync = True
            if job.note:
                self._write_bookmark(job.bookmark)
        else:
            return
        if job.note:
            self._noted = job.bookmark.moment
        self._unnoted = not job.note and (self._unnoted or self._carrying(job))
        self._sync_due = self._note_due = self._shrink_due = False
        if job.batch is not None:
            self._fault = None
        self._unsynced = not job.sync and (self._unsynced or self._carrying(job))
        self._run(job, partial(self._worker.work, job), commits, len(self._syncs))

    def _note_early(self) -> bool:
        """Whether the bookmark goes with this sync. That saves the later one, which would write the same
        page of the log again. A busy store has the later one anyway."""
        now = self._clock.now()
        if now < self._early_note_after or not self.writable or not (self._unnoted or self._batch.size):
            return False
        self._early_note_after = now + limits.STORE_SYNC_SECONDS
        return True

    def _run(self, job: Job, work: Callable[[], Outcome], commits: int, syncs: int) -> None:
        future = self._thread.submit(work)
        self._running = _Running(job, future, commits, syncs)
        future.add_done_callback(lambda _: self._closed or self._post(self._finish))

    def _write_bookmark(self, mark: bookmark.Bookmark) -> None:
        try:
            with self._blocking:
                self._worker.database.write_bookmark(mark)
        except FAULTS as fault:
            self._fail(fault)

    def _finish(self) -> None:
        if self._closed or self._running is None:
            return
        job, future, commits, syncs = self._running
        self._running = None
        try:
            outcome = future.result()
        except Exception as error:
            log.exception("the store's thread failed")
            self._worker.trouble = f"{error!r}; restart peerd"
            outcome = Outcome(written=False, synced=False)
        if job.batch is not None and not outcome.written and self._batch.size > limits.STORE_LOOP_BATCH_BYTES:
            # Much has gathered behind the batch that failed, and joining the two would hold the loop.
            later, self._batch = self._batch, Batch()
            self.writable = False
            self._run(job, partial(_join, job.batch, later, outcome), commits, syncs)
            return
        self._take_back(job, outcome)
        self.writable = self._worker.trouble is None and self._fault is None
        if job.batch is not None:
            self._log_bytes = 0
        self._direct = self.writable and self._log_bytes <= limits.STORE_LOG_STOP_BYTES
        if outcome.shrinkable:
            # Giving space back may hold the connection for a fifth of the time.
            self._cancel(self._shrink)
            self._after(4 * outcome.seconds, self._shrink)
        self._answer(outcome, commits, syncs)
        if self.writable and (self._syncs or (job.sync and not outcome.synced)):
            self._sync_due = True
        self._advance(checkpoint=self.writable and self._log_bytes > limits.STORE_LOG_BYTES)

    def _take_back(self, job: Job, outcome: Outcome) -> None:
        if job.sync and not outcome.synced:
            self._unsynced = True
        if job.batch is not None and not outcome.written:
            job.batch.extend(self._batch)
            self._batch = job.batch

    def _answer(self, outcome: Outcome, commits: int, syncs: int) -> None:
        synced = outcome.written and outcome.synced
        committed = synced if self.syncs_commits else outcome.written
        due = self._answers.due
        behind = bool(due)
        for _ in range(commits):
            due.append(partial(self._commits.popleft(), committed))
        for _ in range(syncs if synced else 0):
            due.append(self._syncs.popleft())
        if due and not behind:
            self._answers.give()

    # Timers

    def _bookmark(self) -> bookmark.Bookmark:
        time = self._clock.now() + self.time_offset
        moment = bookmark.read_moment(self._noted.boot)
        return bookmark.Bookmark(schema.current_format(), generation_of(self.first_id), time, moment)

    def _after(self, seconds: float, action: Callable[[], None]) -> None:
        """Does nothing if `action` is already waiting."""

        def fire() -> None:
            del self._timers[action.__name__]
            action()

        if action.__name__ not in self._timers and not self._closed:
            self._timers[action.__name__] = self._clock.call_later(seconds, fire)

    def _cancel(self, action: Callable[[], None]) -> None:
        if action.__name__ in self._timers:
            self._timers.pop(action.__name__).cancel()

    def _arm(self) -> None:
        self._armed = True
        self._after(COMMIT_SECONDS, self._flush)

    def _flush(self) -> None:
        self._armed = False
        self._after(limits.STORE_SYNC_SECONDS, self._note_changes)
        self._after(SHRINK_SECONDS, self._shrink)
        self._advance()

    def _note_changes(self) -> None:
        if self._unnoted or self._batch.size:
            self._note()

    def _note(self) -> None:
        self._note_due = self._sync_due = True
        self._advance()

    def _shrink(self) -> None:
        self._shrink_due = True
        self._advance()

    def _watch(self) -> None:
        self._after(WATCH_SECONDS, self._watch)
        if bookmark.date_jumped(self._noted, bookmark.read_moment(self._noted.boot)):
            self._note()
        if not self.writable:
            self._sync_due = self._sync_due or self._unsynced or bool(self._syncs)
            self._shrink()
