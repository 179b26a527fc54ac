"""When changes are written, synced and answered. It does no I/O, so the simulator runs it too.

    changes --commit--> journal, on the loop --sync, on a thread--> safe from a power cut
                           | its net effect is gathered in memory
                           +--job, on the worker's thread--> database

An append only copies bytes into the system's cache, which is enough to survive `kill -9`. When a journal file
has had its share, what has gathered goes to the database as a job, and appends go on in the other file.

A batch that the journal cannot take, because it is large or the journal has failed, *bypasses* it: it joins
the job, and nothing is appended until that job is stored. So changes reach the disk in order either way.

Each batch gets the next number when it leaves the buffer, and a caller waits for a number.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from enum import StrEnum, auto
from functools import partial
from typing import NamedTuple

from peerd import limits
from peerd.compiling import mypyc_attr
from peerd.data.values import Value
from peerd.limits import MIB
from peerd.ports import Clock, Timer
from peerd.states import Transitions
from peerd.store.answers import Answers
from peerd.store.backend import Backend, Job, Outcome
from peerd.store.batch import CHANGE_BYTES, Batch, LongBody
from peerd.store.journal import Position, encode, encode_stamp, entry

# Changes that nobody commits wait this long.
COMMIT_SECONDS = 0.05
# How often a store that cannot write looks for room.
RETRY_SECONDS = 1.0
# How long after rows have gone the files are checked for room to give back.
TIDY_SECONDS = 10.0
# Fewer than so many wait longer. A job writes a dozen blocks, which would double the wear of a slow queue.
TIDY_ROWS = 256
TIDY_FEW_SECONDS = 600.0


class Bounds(NamedTuple):
    """In terms of `Batch.size`. None is less than the one before it."""

    # A larger batch would hold the loop for more than a few milliseconds.
    entry_bytes: int = MIB
    # What has gathered is in memory, and on a full disk the reserve must make room for it twice.
    gathered_bytes: int = 2 * MIB
    # One file's share. It bounds the room that the journal takes, and the time to replay it.
    file_bytes: int = 8 * MIB


class JournalState(StrEnum):
    OPEN = auto()
    BYPASSED = auto()  # it lacks some changes, so later ones must not follow there
    DISTRUSTED = auto()  # a sync failed: the system may drop those entries, and call the next sync a success
    CLOSED = auto()


class WorkerState(StrEnum):
    IDLE = auto()
    BUSY = auto()
    FAILED = auto()  # its last job's changes are still to be stored, so both journal files are in use


_OPEN, _BYPASSED, _DISTRUSTED, _CLOSED = JournalState
JOURNAL_STATES = Transitions(
    {
        _OPEN: (_BYPASSED, _DISTRUSTED, _CLOSED),
        _BYPASSED: (_OPEN, _DISTRUSTED, _CLOSED),
        _DISTRUSTED: (_OPEN, _CLOSED),
        _CLOSED: (),
    }
)
WORKER_STATES = Transitions(
    {
        WorkerState.IDLE: (WorkerState.BUSY,),
        WorkerState.BUSY: (WorkerState.IDLE, WorkerState.FAILED),
        WorkerState.FAILED: (WorkerState.BUSY,),
    }
)


@mypyc_attr(allow_interpreted_subclasses=True)
class JournaledStore:
    """The writing half of a `Store`. `first` is the job that began this start, which had `outcome`."""

    def __init__(
        self,
        backend: Backend,
        clock: Clock,
        syncs_commits: bool,
        first: Job,
        outcome: Outcome,
        bounds: Bounds,
    ) -> None:
        self._backend = backend
        self._clock = clock
        self._entry_bytes, self._gathered_bytes, self._file_bytes = bounds
        self.syncs_commits = syncs_commits
        self.writable = outcome.writable
        self.changes = 0
        self.on_backlog: Callable[[int], object] = lambda size: None
        self._backlog_bytes = 0
        # Until the database has this start's salt, no entry with it would be replayed.
        self._journal = _OPEN if outcome.stored else _DISTRUSTED
        self._worker = WorkerState.IDLE if outcome.stored else WorkerState.FAILED

        # A change goes through these in turn.
        self._batch = Batch()
        self._gathered = Batch()
        self._handed_over = [] if outcome.stored else first.batches

        # The last number that was given, that survives `kill -9`, that survives a power cut, and that failed.
        self._salt, self._number = first.position
        self._written = self._synced = self._refused = self._number
        if not outcome.stored:
            self._synced -= 1  # The last start may have ended before a sync, or just after a failed one.
        # Where the next entry goes, how much that file has had, and the other file's last number.
        self._file = self._offset = self._load = self._retired = 0

        self._commits: deque[tuple[int, Callable[[bool], None]]] = deque()
        self._syncs: deque[tuple[int, Callable[[], None]]] = deque()
        self._answers = Answers(clock)
        self._syncing = False
        self._advance_due = self._sync_due = self._tidy_due = False
        self._commit_timer: Timer | None = None
        self._sync_timer: Timer | None = None
        self._tidy_timer: Timer | None = None
        self._tidy_at = math.inf
        self._tidy_in(TIDY_SECONDS if self.writable else RETRY_SECONDS)

    def close(self) -> None:
        """Writes and syncs what is left, and answers those who wait. Later changes are not kept."""
        if self._journal is _CLOSED:
            return
        self._append()
        job = self._next_job(bypass=True)
        self._enter(_CLOSED)
        for timer in (self._commit_timer, self._sync_timer, self._tidy_timer):
            if timer is not None:
                timer.cancel()
        if self._backend.close(job):
            self._written = self._synced = self._number
        self._settle()
        self._answers.give_all()

    # Changing

    def insert(self, id: int, body: bytes, state: bytes | None) -> None:
        self.changes += 1
        self._batch.insert(id, body, state)
        if self._commit_timer is None:
            self._commit_soon()

    def insert_long(self, id: int, value: Value, size: int, state: bytes | None) -> None:
        self.changes += 1
        self._batch.insert(id, LongBody(value, size), state)
        self._batch.has_long = True
        if self._commit_timer is None:
            self._commit_soon()

    def update(self, id: int, state: bytes | None) -> None:
        self.changes += 1
        self._batch.update(id, state)
        if self._commit_timer is None:
            self._commit_soon()

    def delete(self, id: int) -> None:
        self.changes += 1
        self._batch.delete(id)
        if self._commit_timer is None:
            self._commit_soon()

    def set_record(self, kind: str, key: str, value: bytes | None) -> None:
        self.changes += 1
        self._batch.set_record(kind, key, value)
        if self._commit_timer is None:
            self._commit_soon()

    @property
    def buffered_bytes(self) -> int:
        size = self._batch.size + self._gathered.size + (len(self._commits) + len(self._syncs)) * CHANGE_BYTES
        for batch in self._handed_over:
            size += batch.size
        return size

    @property
    def dirty(self) -> bool:
        if self._batch.size or self._commits or self._answers.due:
            return True
        return self._number > (self._synced if self.syncs_commits else self._written)

    def commit_now(self) -> bool:
        return not (self._commits or self._answers.due or self.syncs_commits) and self._append()

    def commit(self, done: Callable[[bool], None]) -> None:
        if self.commit_now() or not self.dirty:
            done(True)
        elif self._journal is _CLOSED:
            done(False)
        else:
            self._commits.append((self._last_number(), done))
            self._advance()

    def sync(self, done: Callable[[], None]) -> None:
        self._syncs.append((self._last_number(), done))
        self._advance_soon()

    def _last_number(self) -> int:
        """The number that covers every change so far."""
        return self._number + 1 if self._batch.size else self._number

    def _advance_soon(self) -> None:
        if not self._advance_due:
            self._advance_due = True
            self._clock.call_soon(self._advance_now)

    def _advance_now(self) -> None:
        self._advance_due = False
        self._advance()

    def _advance(self) -> None:
        """Ends the batch, starts what can be started, and answers those whose wait is over."""
        if self._journal is _CLOSED:
            return
        if self._answers.giving:
            self._advance_soon()
            return
        self._append()
        self._settle()
        if self._needs_job():
            self._start_job()
            self._append()
            self._settle()
        if self._handed_over or self._backlog_bytes:
            self._report_backlog()
        if self._needs_sync():
            self._start_sync()
        self._answers.give()

    def _report_backlog(self) -> None:
        """Each body is a second copy of its tuple, and more may come for as long as the disk stalls."""
        size = self._batch.added_bytes + self._gathered.added_bytes
        for batch in self._handed_over:
            size += batch.added_bytes
        size = max(size - limits.STORE_BACKLOG_BYTES, 0)
        if size != self._backlog_bytes:
            self._backlog_bytes = size
            self.on_backlog(size)

    def _settle(self) -> None:
        # A batch can cancel itself out, and so never get the number that a caller waits for.
        last, commits, syncs, due = self._last_number(), self._commits, self._syncs, self._answers.due
        committed = self._synced if self.syncs_commits else self._written
        while commits:
            number = min(commits[0][0], last)
            can_be_synced = number <= self._written and self._journal is not _DISTRUSTED
            may_yet_be = can_be_synced or number > self._refused
            if number > committed and may_yet_be and self._journal is not _CLOSED:
                break
            due.append(partial(commits.popleft()[1], number <= committed))
        while syncs and min(syncs[0][0], last) <= self._synced:
            due.append(syncs.popleft()[1])

    # The journal

    def _enter(self, state: JournalState) -> None:
        self._journal = JOURNAL_STATES.step(self._journal, state)

    def _append(self) -> bool:
        """Moves the buffered changes to the journal, if there are any and it can take them."""
        batch, gathered = self._batch, self._gathered
        size = batch.size
        if (
            not 0 < size <= self._entry_bytes
            or batch.has_long
            or self._journal is not _OPEN
            or gathered.size + size > self._gathered_bytes
            or self._load + size > self._file_bytes
            or not self._write(encode(batch))
        ):
            return False
        self._load += size
        gathered.take(batch)
        if self._sync_timer is None:
            self._sync_timer = self._clock.call_later(limits.STORE_SYNC_SECONDS, self._sync_on_time)
        return True

    def _write(self, content: bytes) -> bool:
        number = self._number + 1
        data = entry(self._salt, number, content)
        if not self._backend.append(self._file, self._offset, data):
            self._enter(_BYPASSED)
            self.writable = False
            self._advance_soon()
            return False
        self._offset += len(data)
        self._number = self._written = number
        return True

    def _needs_sync(self) -> bool:
        if self._syncing or self._synced >= self._written or self._journal is _DISTRUSTED:
            return False
        return self._sync_due or bool(self._syncs or (self.syncs_commits and self._commits))

    def _start_sync(self) -> None:
        # The next number belongs to the buffered changes, if there are any.
        if self._journal is _OPEN and not self._batch.size:
            self._write(encode_stamp(self._backend.stamp()))
        if self._sync_timer is not None:
            self._sync_timer.cancel()
        self._syncing, self._sync_due, self._sync_timer = True, False, None
        files = [1 - self._file, self._file] if self._retired > self._synced else [self._file]
        self._backend.sync(files, partial(self._sync_ended, self._written))

    def _sync_ended(self, number: int, synced: bool) -> None:
        self._syncing = False
        if synced:
            self._synced = max(self._synced, number)
        else:
            self._enter(_DISTRUSTED)
            self.writable = False
        self._advance()

    # The database

    def _needs_job(self) -> bool:
        is_stuck = self._batch.size > 0 or self._journal is not _OPEN
        if self._worker is WorkerState.FAILED:
            # Only a new request or the clock tries again, so there is no tight loop.
            is_asked = bool(self._commits) and self._commits[-1][0] > self._refused
            return self._tidy_due or (is_stuck and is_asked)
        return self._worker is WorkerState.IDLE and (is_stuck or self._tidy_due)

    def _start_job(self) -> None:
        batch, has_free_file = self._batch, self._worker is WorkerState.IDLE
        fits = not batch.size or (has_free_file and batch.size <= self._entry_bytes and not batch.has_long)
        if self._journal is _OPEN and not fits:
            self._enter(_BYPASSED)
        bypass = self._journal is not _OPEN
        if has_free_file and not bypass:
            self._file, self._offset, self._load, self._retired = 1 - self._file, 0, 0, self._number
        job = self._next_job(bypass)
        self._worker, self._tidy_due = WORKER_STATES.step(self._worker, WorkerState.BUSY), False
        self._backend.apply(job, partial(self._job_ended, job, bypass))

    def _next_job(self, bypass: bool) -> Job:
        self._handed_over = [*self._handed_over, self._gathered]
        self._gathered = Batch()
        if bypass:
            self._batch.bypassed = True
            self._handed_over.append(self._batch)
            self._batch = Batch()
            self._number += 1
        spent_files = (0, 1) if bypass else (1 - self._file,)
        return Job(self._handed_over, Position(self._salt, self._number), spent_files, self._tidy_due)

    def _job_ended(self, job: Job, bypass: bool, outcome: Outcome) -> None:
        number = job.position.number
        self._worker = WORKER_STATES.step(
            self._worker, WorkerState.IDLE if outcome.stored else WorkerState.FAILED
        )
        self._handed_over = [batch for batch in job.batches if batch.size]
        if outcome.stored:
            self._written, self._synced = max(self._written, number), max(self._synced, number)
            if bypass:
                self._enter(_OPEN)
                self._offset = self._load = 0
        elif bypass:
            self._refused = number
        self.writable = outcome.writable and outcome.stored and self._journal is _OPEN
        if outcome.tidy_in is not None:
            self._tidy_in(outcome.tidy_in)
        if not (self.writable and job.tidy):
            self._tidy_in(TIDY_SECONDS if self.writable else RETRY_SECONDS)
        self._advance()

    # Timers

    def _commit_soon(self) -> None:
        self._commit_timer = self._clock.call_later(COMMIT_SECONDS, self._commit_on_time)

    def _commit_on_time(self) -> None:
        self._commit_timer = None
        self._advance()
        if self._gathered.deletes:
            self._tidy_in(TIDY_SECONDS if len(self._gathered.deletes) >= TIDY_ROWS else TIDY_FEW_SECONDS)

    def _sync_on_time(self) -> None:
        self._sync_timer, self._sync_due = None, self._synced < self._written
        self._advance()

    def _tidy_in(self, seconds: float) -> None:
        """Unless that is planned for earlier."""
        if (deadline := self._clock.now() + seconds) < self._tidy_at:
            if self._tidy_timer is not None:
                self._tidy_timer.cancel()
            self._tidy_at, self._tidy_timer = deadline, self._clock.call_later(seconds, self._tidy_on_time)

    def _tidy_on_time(self) -> None:
        self._tidy_at = math.inf
        self.tidy()

    def tidy(self) -> None:
        """Brings the database up to date, gives back unused room, and looks whether writing can resume."""
        self._tidy_due = True
        self._advance()
