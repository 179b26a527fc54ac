"""One run of a worker's command: feeding it, reading it, ending it, and what its output stands for."""

from __future__ import annotations

import contextlib
import os
import select
import signal
import subprocess
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from peerd import limits
from peerd.client.processes import Guarded
from peerd.data import jsontext
from peerd.data.values import Value, brief, read_tuple, read_value
from peerd.errors import BadRequest, PeerdError

# Between SIGTERM and SIGKILL.
WORK_STOP_SECONDS = 5.0
# How long a process that the command left behind may go on writing to its output.
WORK_DRAIN_SECONDS = 1.0

# No descriptor tells of a child's exit on every system, so it is looked for this often.
_TICK_SECONDS = 0.05
_CHUNK_BYTES = 64 * limits.KIB


class Failed(Exception):
    """The command did not do its job."""


class Command:
    def __init__(self, words: list[str], env: dict[str, str], job: list[Value], captured: bool) -> None:
        self._unfed = memoryview(jsontext.encode(job).encode() + b"\n")
        self._output = bytearray()
        self._drained_at = float("inf")
        stdout = subprocess.PIPE if captured else None
        try:
            self._group = Guarded(words, env=env, bufsize=0, stdin=subprocess.PIPE, stdout=stdout)
        except OSError as error:
            raise BadRequest(
                f"cannot run {brief(words[0])}: {error.strerror}; if it is a script, check its #! line"
            ) from None
        self._process = process = self._group.process
        self._writing = [process.stdin] if process.stdin else []
        self._reading = [process.stdout] if process.stdout else []
        for pipe in self._writing:
            os.set_blocking(pipe.fileno(), False)

    @property
    def status(self) -> int | None:
        return self._process.poll()

    @property
    def signal(self) -> int:
        """The signal that ended the command, or that its exit status reports as a shell does."""
        status = self.status or 0
        return -status if status < 0 else max(status - 128, 0)

    def advance(self, seconds: float) -> bool:
        """Moves input and output along, waiting for about `seconds` at most. True once all is over."""
        seconds = min(seconds, _TICK_SECONDS)
        if self._reading or self._writing:
            readable, writable, _ = select.select(self._reading, self._writing, [], seconds)
            if readable:
                self._read()
            if writable:
                self._feed()
        else:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(seconds)
        if self.status is None:
            return False
        self._drained_at = min(self._drained_at, monotonic() + WORK_DRAIN_SECONDS)
        if monotonic() > self._drained_at:
            # What is already in the pipe is still the command's, however late this process is.
            self._group.signal(signal.SIGKILL)
            if self._reading and select.select(self._reading, [], [], 0)[0]:
                return len(self._output) > limits.TUPLE_BYTES
            return True
        return not self._reading

    def _read(self) -> None:
        data = os.read(self._reading[0].fileno(), _CHUNK_BYTES)
        if not data:
            self._reading = []
        elif len(self._output) <= limits.TUPLE_BYTES:
            self._output += data

    def _feed(self) -> None:
        try:
            self._unfed = self._unfed[os.write(self._writing[0].fileno(), self._unfed) :]
        except BlockingIOError:
            return
        except BrokenPipeError:
            self._unfed = self._unfed[:0]
        if not self._unfed:
            self._writing.pop().close()

    def end(self, meanwhile: Callable[[], None]) -> None:
        """Asks the command to stop, and gives it some time. `close` does the rest."""
        self._group.signal(signal.SIGTERM)
        deadline = monotonic() + WORK_STOP_SECONDS
        while not self.advance(_TICK_SECONDS) and monotonic() < deadline:
            meanwhile()

    def close(self) -> None:
        self._group.close()

    def output(self) -> bytes:
        if status := self.status:
            raise Failed(f"ended by signal {-status}" if status < 0 else f"exit status {status}")
        if len(self._output) > limits.TUPLE_BYTES:
            raise Failed(
                f"its output is past a tuple's {limits.TUPLE_BYTES // limits.MIB} MiB, "
                "so write it to a file or use --no-result"
            )
        return bytes(self._output)


class Result(NamedTuple):
    wire: list[Value]
    is_wrapped: bool

    @property
    def values(self) -> list[Value]:
        return read_tuple(self.wire)[0]


def result_of(job: list[Value], printed: bytes, tag: str | None) -> Result | None:
    if tag is None and not printed.strip():
        return None
    field = _field(printed)
    if tag is None and type(field) is list and field:
        return Result(field, False)
    return Result(["result" if tag is None else tag, job, field], True)


def _field(printed: bytes) -> Value:
    """JSON if it is a value, as for an argument. Otherwise text without its last newline, or else bytes."""
    try:
        text = printed.decode()
    except UnicodeDecodeError:
        return printed
    try:
        wire = jsontext.decode(text)
        read_value(wire)
    except PeerdError:
        return text.removesuffix("\n")
    return wire
