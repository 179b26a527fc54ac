"""The core of a worker. One thread talks to the daemon, and each slot is a thread that runs jobs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from threading import Event, Thread
from time import perf_counter
from typing import NamedTuple

from peerd import limits
from peerd.client.jobs.acks import Acks
from peerd.client.jobs.intake import WORK_AHEAD_SECONDS, Intake
from peerd.client.jobs.job import WORK_STOP_SECONDS, Failed, Job, Owner, Stopped, Terms
from peerd.client.jobs.loop import Loop
from peerd.client.renewal import doubled
from peerd.client.wire import Message
from peerd.data.values import Value
from peerd.errors import NoDaemon, PeerdError, Timeout

# Jobs that were taken ahead may hold this much.
WORK_AHEAD_BYTES = 4 * limits.MIB

# Runs a job and returns its results. Any exception but `Failed` and `Stopped` ends the worker.
Handler = Callable[[Job], list[list[Value]]]


class Shift(NamedTuple):
    """Which jobs a worker takes, and how many."""

    request: Message
    slots: int
    # It ends once no job has come for this long.
    timeout: float | None
    # The first and the longest pause of a slot after a failure. It doubles while failures go on, so that a
    # broken worker cannot spoil every job.
    pauses: tuple[float, float]
    # Its jobs are Python tasks, which may be so short that many are taken and acknowledged together.
    takes_ahead: bool = False
    waits_for_daemon: bool = False


class Crew:
    """`finish` and `stop` may be called from any thread, or a signal handler."""

    def __init__(
        self, loop: Loop, shift: Shift, terms: Terms, handle: Handler, report: Callable[[str], None]
    ):
        self.taken = 0
        self.was_told_to_finish = False
        self.ended = Event()
        self.error: BaseException | None = None
        self._loop, self._shift, self._handle, self._report = loop, shift, handle, report
        self._owner = Owner(loop, terms, report, self._set_aside, self._ended)
        request = shift.request | {"op": "in", "lease": terms.lease}
        self._intake = Intake(loop, request, shift.timeout, self._take, self._refused)
        self._acks = Acks(loop)
        self._queue: SimpleQueue[Job | None] = SimpleQueue()
        self._threads = 0
        # A job is in `_held` or `_aside` until its lease ends, and in `_unfinished` until its thread is free.
        self._held: set[Job] = set()
        self._aside: set[Job] = set()
        self._unfinished: set[Job] = set()
        self._unfinished_bytes = 0
        self._failures = self._paused_slots = 0
        self._is_ending = self._is_stopping = False

    def start(self, then: Callable[[], object] = lambda: None) -> None:
        """At the end `ended` is set and `then` called. What ended the worker, if anything, is in `error`."""
        Thread(target=self._run, args=(then,), name="peerd worker", daemon=True).start()

    def _run(self, then: Callable[[], object]) -> None:
        try:
            self._loop.run(self._after_turn)
        except BaseException as error:
            self.error = error
        for job in self._unfinished:
            job.is_stopped = True
        for _ in range(self._threads):
            self._queue.put(None)
        self.ended.set()
        then()

    def finish(self) -> None:
        """Takes no more jobs, and ends once those that have begun are done."""
        self.was_told_to_finish = True
        self._loop.post(self._finish)

    def stop(self) -> None:
        """Ends the jobs that are running, and gives them back."""
        self._loop.post(self._stop)

    def _finish(self) -> None:
        if not self._is_ending:
            self._is_ending = True
            self._intake.close()
            for job in self._unfinished:
                job.give_back()

    def _stop(self, error: BaseException | None = None) -> None:
        self.error = self.error or error
        if not self._is_stopping:
            self._is_stopping = True
            self._finish()
            self._acks.send()
            for job in self._held | self._aside:
                job.stop()
            self._loop.later(WORK_STOP_SECONDS + 2 * limits.CANCEL_WAIT_SECONDS, self._end)

    def _end(self) -> None:
        self._loop.is_over = True

    def _after_turn(self) -> None:
        intake = self._intake
        if not self._unfinished:
            self._acks.send()
        if not self._is_ending and intake.is_dry and not intake.is_asking:
            self._finish()
        if not self._is_ending:
            free = self._shift.slots - self._paused_slots - len(self._held | self._unfinished)
            intake.ask(free, is_idle=not self._held)
            return
        for job in self._aside:
            job.end_delay()
        is_running = any(job.can_stop for job in self._unfinished)
        if not (intake.is_asking or self._held or self._aside or is_running):
            self._end()

    def _refused(self, error: PeerdError) -> None:
        if error.code not in ("no_daemon", "full", "storage", "unreachable"):
            self._stop(error)
        elif not self._intake.is_overdue:
            if error.code != "no_daemon":
                self._report(error.message)
        elif isinstance(error, NoDaemon) and self._shift.waits_for_daemon:
            self._stop(Timeout(f"the time ran out while waiting for the daemon: {error.message}"))
        else:
            self._stop(NoDaemon(error.message) if isinstance(error, NoDaemon) else error)

    def _take(self, reply: Message) -> None:
        leased = [(reply["lease"], reply["tuple"]), *reply.get("more", ())]
        size = self._loop.message_bytes // len(leased)
        for lease, fields in leased:
            self._admit(Job(self._owner, reply, lease, fields, size))

    def _admit(self, job: Job) -> None:
        self._held.add(job)
        is_ahead = len(self._unfinished) >= self._shift.slots
        is_too_much = is_ahead and self._unfinished_bytes + job.bytes > WORK_AHEAD_BYTES
        # It may have killed its last worker, so those that were lost with it must not be held beside it.
        if job.was_lost and self._shift.takes_ahead:
            is_too_much = self._intake.hold_back() or is_ahead or len(self._held) > self._shift.slots
        if self._is_ending or is_too_much:
            self._intake.ahead = 0
            job.give_back()
            return
        self.taken += 1
        self._unfinished.add(job)
        self._unfinished_bytes += job.bytes
        if is_ahead:
            job.unless_begun(WORK_AHEAD_SECONDS, self._overdue)
        else:
            job.keep()
        if self._threads < min(len(self._unfinished), self._shift.slots):
            self._threads += 1
            Thread(target=self._serve, name="peerd job", daemon=True).start()
        self._queue.put(job)

    def _overdue(self) -> None:
        self._intake.ahead = 0

    def _serve(self) -> None:
        while (job := self._queue.get()) is not None:
            began = perf_counter()
            try:
                outcome: list[list[Value]] | BaseException = self._handle(job) if job.begin() else Stopped()
            except BaseException as error:
                outcome = error
            self._loop.post(partial(self._done, job, outcome, perf_counter() - began))
            del job, outcome

    def _done(self, job: Job, outcome: list[list[Value]] | BaseException, seconds: float) -> None:
        self._unfinished.remove(job)
        self._unfinished_bytes -= job.bytes
        if not isinstance(outcome, BaseException):
            self._failures = 0
            # A job that comes again may kill the worker, and would cost those taken ahead a delivery too.
            if self._shift.takes_ahead and job.deliveries == 1:
                self._intake.ran(seconds)
            if self._intake.ahead and self._intake.takes_more:
                self._acks.add(job, outcome[0])
            else:
                job.ack(outcome)
        elif isinstance(outcome, Failed):
            job.fail(outcome)
            self._pause_slot()
        else:
            job.release()
            if not isinstance(outcome, Stopped):
                self._stop(outcome)

    def _pause_slot(self) -> None:
        def resume() -> None:
            self._paused_slots -= 1

        first, longest = self._shift.pauses
        self._loop.later(doubled(first, self._failures // self._shift.slots, longest), resume)
        self._intake.ahead = 0
        self._paused_slots += 1
        self._failures += 1

    def _set_aside(self, job: Job) -> None:
        self._held.discard(job)
        self._aside.add(job)

    def _ended(self, job: Job) -> None:
        self._held.discard(job)
        self._aside.discard(job)
