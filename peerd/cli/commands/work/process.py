"""One run of a worker's command: feeding it, reading it and ending it."""

from __future__ import annotations

import contextlib
import errno
import os
import select
import signal
import termios
import tty
from collections.abc import Iterator
from math import inf
from time import monotonic

from peerd import limits
from peerd.cli import output
from peerd.client.jobs.job import WORK_CHECK_SECONDS, WORK_STOP_SECONDS, Failed, Job
from peerd.client.jobs.keeper import Spawner, describe_status
from peerd.client.processes import Guarded
from peerd.data import jsontext

# How long a process that the command left behind may go on writing to its output.
WORK_DRAIN_SECONDS = 1.0
# The end of a command's error output, which is kept as the reason of a failure.
WORK_ERROR_BYTES = 2 * limits.KIB

_CHUNK_BYTES = 64 * limits.KIB
_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextlib.contextmanager
def launch(words: list[str], env: dict[str, str], descriptors: list[int]) -> Iterator[int]:
    """In the keeper. The guard is for when that is killed together with the worker."""
    streams = dict(zip(("stdin", "stderr", "stdout"), descriptors, strict=False))
    with contextlib.closing(Guarded(words, env=env, **streams)) as group:
        yield group.process.pid


def _error_pipe() -> tuple[int, int]:
    """A terminal if the worker's error output is one, since commands show colours and progress only there."""
    if not os.isatty(output.STDERR):
        return os.pipe()
    try:
        ours, far_end = os.openpty()
    except OSError:
        return os.pipe()
    with contextlib.suppress(termios.error):
        tty.setraw(far_end)
        termios.tcsetwinsize(far_end, termios.tcgetwinsize(output.STDERR))
    return ours, far_end


class Command:
    def __init__(self, spawner: Spawner, folder: str, job: Job, captured: bool) -> None:
        self.status: int | None = None
        self._unfed = memoryview(jsontext.encode(job.fields).encode() + b"\n")
        self._output, self._errors = bytearray(), bytearray()
        self._drained_at = inf
        self._poll = select.poll()
        self._pipes: set[int] = set()
        with contextlib.ExitStack() as far_ends:
            theirs: list[int] = []
            far_ends.callback(lambda: list(map(os.close, theirs)))
            try:
                self._stdin = self._watch(theirs, os.pipe()[::-1], select.POLLOUT)
                # Only a dead job's error output is looked at later. Others get the worker's own descriptor.
                self._stderr = self._watch(theirs, _error_pipe(), select.POLLIN) if job.can_die else None
                if self._stderr is None:
                    theirs.append(os.dup(output.STDERR))
                self._stdout = self._watch(theirs, os.pipe(), select.POLLIN) if captured else None
                self._kept = spawner.start(theirs, folder)
            except BaseException:
                self._close_pipes()
                raise
        self._poll.register(self._kept, select.POLLIN)

    def _watch(self, theirs: list[int], ends: tuple[int, int], event: int) -> int:
        ours, far_end = ends
        theirs.append(far_end)
        self._pipes.add(ours)
        os.set_blocking(ours, False)
        self._poll.register(ours, event)
        return ours

    def _close_pipe(self, pipe: int) -> None:
        self._poll.unregister(pipe)
        self._pipes.remove(pipe)
        os.close(pipe)

    def _close_pipes(self) -> None:
        for pipe in list(self._pipes):
            self._close_pipe(pipe)

    @property
    def was_told_to_stop(self) -> bool:
        """By a signal, or by an exit status that reports one as a shell does."""
        status = self.status or 0
        return -status in _STOPPING or status - 128 in _STOPPING

    def advance(self) -> bool:
        """Moves input and output along for a moment. True once all is over.

        Raises `OSError` if the command could not be started.
        """
        for descriptor, _ in self._poll.poll(WORK_CHECK_SECONDS * 1000):
            if descriptor == self._stdin:
                self._feed()
            elif descriptor in self._pipes:
                self._read(descriptor)
            else:
                self._poll.unregister(self._kept)
                self.status, self._drained_at = self._kept.status(), monotonic() + WORK_DRAIN_SECONDS
        return self.status is not None and (self._stdout not in self._pipes or monotonic() > self._drained_at)

    def _read(self, pipe: int) -> None:
        try:
            data = os.read(pipe, _CHUNK_BYTES)
        except OSError as error:
            # That is how a terminal ends.
            if error.errno != errno.EIO:
                raise
            data = b""
        if not data:
            self._close_pipe(pipe)
        elif pipe == self._stderr:
            output.pass_error(data)
            self._errors += data
            del self._errors[:-WORK_ERROR_BYTES]
        elif len(self._output) <= limits.TUPLE_BYTES:
            self._output += data

    def _feed(self) -> None:
        try:
            self._unfed = self._unfed[os.write(self._stdin, self._unfed) :]
        except BlockingIOError:
            return
        except BrokenPipeError:
            self._unfed = self._unfed[:0]
        if not self._unfed:
            self._close_pipe(self._stdin)

    def end(self) -> None:
        """Asks the command to stop, and gives it some time. `close` does the rest."""
        self._kept.terminate()
        deadline = monotonic() + WORK_STOP_SECONDS
        while not self.advance() and monotonic() < deadline:
            pass

    def close(self) -> None:
        self._kept.close()
        # What is already in a pipe is still the command's, however late this process is.
        for pipe in self._pipes - {self._stdin}:
            with contextlib.suppress(BlockingIOError):
                for _ in range(limits.MIB // _CHUNK_BYTES + 1):
                    if pipe in self._pipes:
                        self._read(pipe)
        self._close_pipes()

    def failure(self, cause: str, final: bool = False) -> Failed:
        return Failed(cause, self._errors.decode(errors="replace"), final=final)

    def output(self) -> bytes:
        if self.status:
            raise self.failure(describe_status(self.status))
        if len(self._output) > limits.TUPLE_BYTES:
            raise self.failure(
                f"its output is past a tuple's {limits.TUPLE_BYTES // limits.MIB} MiB, "
                "so write it to a file in $PEERD_OUTPUT or use --no-result",
                final=True,
            )
        return bytes(self._output)
