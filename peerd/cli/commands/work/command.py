"""`work`: a job queue's worker. Each slot is a thread that leases a job, runs the command and settles."""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
from argparse import Namespace
from threading import Thread
from time import monotonic

from peerd import limits
from peerd.cli import flags, interrupts, output
from peerd.cli.commands.work.lease import WORK_RETRY_SECONDS, Daemon, Job, Lost, Stop
from peerd.cli.commands.work.process import WORK_STOP_SECONDS, Command, Failed, result_of
from peerd.cli.parser import Parser
from peerd.data.patterns import Pattern
from peerd.data.values import brief
from peerd.errors import BadRequest, Full, NoDaemon, PeerdError, Timeout, TooLarge

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

# How long a killed worker hides its jobs, and about how long a running job survives being cut off.
WORK_LEASE_SECONDS = 15.0
# Each takes a connection and six descriptors; `select` knows only the first 1,024.
WORK_SLOTS = 128
# How long a failed job stays hidden, so that the others get their turn. It doubles with each delivery.
WORK_HIDE_SECONDS = 0.25
WORK_HIDE_MOST_SECONDS = 60.0
# A slot's pause after a failure. It doubles while they go on, so a broken worker cannot spoil every job.
WORK_PAUSE_SECONDS = 0.05
WORK_PAUSE_MOST_SECONDS = 2.0

_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def work(parser: Parser) -> Run:
    parser.explain(
        "FIELD...",
        "COMMAND gets each job as one line of JSON on standard input. Exit status 0 finishes\n"
        "the job; after any other it is tried again later. If COMMAND prints a JSON list,\n"
        'that is stored as a tuple where the job was. Other output becomes ["result", JOB, OUTPUT].',
        "peerctl work job _ --group lab -j 4 -- ./render.sh",
        """peerctl work square _:int -- jq '["squared", .[1], .[1] * .[1]]'""",
        "peerctl work mail _ --no-result --timeout 0 -- ./deliver.py     # ends when none is left",
    )
    parser.add_command()
    flags.add_pattern(parser)
    parser.add_argument("--host", help="take jobs from this host, by name or id")
    parser.add_argument("--group", help="take jobs from every host of this group; / is all hosts")
    parser.add_argument("-j", "--jobs", metavar="N", type=flags.count, default=1, help="run N at a time")
    parser.add_argument("--result", metavar="TAG", help="always store [TAG, JOB, OUTPUT]")
    parser.add_argument("--no-result", action="store_true", help="print the output, and store nothing")
    flags.add_time(
        parser, "--lease", f"how soon a lost worker's job returns (default {WORK_LEASE_SECONDS:.0f}s)"
    )
    flags.add_timeout(parser, "end when there has been no job for this long")
    return _run


def _check(args: Namespace) -> None:
    if not 1 <= args.jobs <= WORK_SLOTS:
        raise BadRequest(f"--jobs is from 1 to {WORK_SLOTS}; for more, start several workers")
    if args.result is not None and args.no_result:
        raise BadRequest("give --result or --no-result, not both")
    if shutil.which(args.command[0]) is None:
        raise BadRequest(
            f"cannot run {brief(args.command[0])}: no such program, or it is not executable; "
            "for a line of shell, write -- sh -c 'LINE'"
        )


def _doubled(seconds: float, times: int, most: float) -> float:
    return min(seconds * (1 << min(times, 32)), most)


class _Worker:
    """What the slots share."""

    def __init__(self, args: Namespace) -> None:
        lease = WORK_LEASE_SECONDS if args.lease is None else args.lease
        self.args = args
        self.request = {
            "pattern": flags.pattern(args),
            "lease": lease,
            **flags.given(args, "where", "host", "group"),
        }
        self.pattern = Pattern(self.request["pattern"], args.where)
        self.env = os.environ | ({"PEERD_SOCKET": os.path.abspath(args.socket)} if args.socket else {})
        self.stop = Stop()
        self.errors: list[Exception] = []
        self.timed_out: set[_Slot] = set()
        self.busy: set[_Slot] = set()
        self.last_busy = monotonic()
        self.has_worked = False

    def is_overdue(self) -> bool:
        timeout = self.args.timeout
        return timeout is not None and not self.busy and monotonic() > self.last_busy + timeout


class _Slot:
    def __init__(self, worker: _Worker, speaks: bool) -> None:
        self._worker = worker
        self._stop = worker.stop
        self._daemon = Daemon(worker.args.socket, worker.stop, speaks, worker.args.reconnect)
        self._failures = 0
        # When it began to ask for the next job, if the daemon has been away since.
        self._asking_since: float | None = None
        self._hidden: list[Job] = []

    def run(self) -> None:
        try:
            while not self._stop.is_set:
                if job := self._take():
                    self._work(job)
        except Exception as error:
            self._worker.errors.append(error)
            self._stop.set()
        for job in self._hidden:
            job.release(unused=False)

    def _take(self) -> Job | None:
        worker = self._worker
        asked, self._asking_since = self._asking_since or monotonic(), None
        timeout = worker.args.timeout and max(asked + worker.args.timeout - monotonic(), 0)
        try:
            return self._daemon.lease(worker.request | {"timeout": timeout})
        except Timeout:
            # A job that ran meanwhile may have made others.
            if not worker.busy and worker.last_busy <= asked:
                worker.timed_out.add(self)
            if len(worker.timed_out) == worker.args.jobs:
                self._stop.set()
        except (NoDaemon, Full) as error:
            if worker.is_overdue():
                if worker.args.reconnect and isinstance(error, NoDaemon):
                    raise Timeout(f"the time ran out while waiting for the daemon: {error.message}") from None
                raise
            if worker.args.reconnect:
                self._asking_since = asked
            if isinstance(error, Full):
                output.note(error.message)
                self._stop.wait(WORK_PAUSE_MOST_SECONDS)
        self._stop.wait(WORK_RETRY_SECONDS)
        return None

    def _work(self, job: Job) -> None:
        worker = self._worker
        worker.busy.add(self)
        worker.timed_out.clear()
        worker.has_worked = True
        try:
            self._attempt(job)
            self._failures = 0
        except Lost as error:
            output.note(f"job {job.label}: {error}")
        except (Failed, TooLarge) as error:
            self._hide(job, str(error))
        finally:
            worker.last_busy = monotonic()
            worker.busy.discard(self)

    def _attempt(self, job: Job) -> None:
        args = self._worker.args
        try:
            printed = self._execute(job)
            result = (
                None if printed is None or args.no_result else result_of(job.fields, printed, args.result)
            )
            if result is not None and result.is_wrapped and self._worker.pattern.matches(result.values):
                raise BadRequest("results would match the pattern and be taken as jobs; narrow the pattern")
        except BadRequest:
            job.release(unused=True)
            raise
        if printed is None:
            job.release(unused=True)
        else:
            job.ack([] if result is None else [result.wire])

    def _execute(self, job: Job) -> bytes | None:
        """The command's output, or None if the worker was stopped first."""
        args = self._worker.args
        if self._stop.is_set:
            return None
        with contextlib.closing(
            Command(args.command, self._worker.env, job.fields, not args.no_result)
        ) as command:
            while not command.advance(job.seconds_to_renewal()):
                try:
                    job.keep()
                except Lost:
                    command.end(lambda: None)
                    raise
                if self._stop.is_set and command.status is None:
                    command.end(job.keep)
                    return None
        # A service manager signals the command and the worker together, in either order.
        if command.signal in _STOPPING:
            self._stop.wait(WORK_RETRY_SECONDS)
        return None if command.status and self._stop.is_set else command.output()

    def _hide(self, job: Job, cause: str) -> None:
        seconds = _doubled(WORK_HIDE_SECONDS, job.deliveries - 1, WORK_HIDE_MOST_SECONDS)
        output.note(
            f"job {job.label} failed on delivery {job.deliveries}: {cause}; releasing it in {seconds:g}s"
        )
        with contextlib.suppress(PeerdError):
            job.hide(seconds)
        self._hidden = [hidden for hidden in (*self._hidden, job) if hidden.term.until > monotonic()]
        self._stop.wait(_doubled(WORK_PAUSE_SECONDS, self._failures, WORK_PAUSE_MOST_SECONDS))
        self._failures += 1


def _run(args: Namespace) -> None:
    _check(args)
    worker = _Worker(args)
    slots = [_Slot(worker, speaks=not number) for number in range(args.jobs)]
    threads = [Thread(target=slot.run, daemon=True) for slot in slots]
    with interrupts.Held():
        for thread in threads:
            thread.start()
        try:
            with interrupts.Allowed():
                worker.stop.wait(None)
        finally:
            worker.stop.set()
            deadline = monotonic() + WORK_STOP_SECONDS + 2 * limits.CANCEL_WAIT_SECONDS
            with interrupts.Allowed():
                for thread in threads:
                    thread.join(max(deadline - monotonic(), 0))
    if worker.errors:
        raise worker.errors[0]
    if not worker.has_worked:
        raise Timeout("no job came in time")
