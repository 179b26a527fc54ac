"""The `Keyring` port: a thread that writes `identity.pem`, and a process that does the cryptography.

A mesh in which nobody is paired or expelled starts neither.
"""

from __future__ import annotations

import asyncio
import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from peerd import limits
from peerd.data import cbor
from peerd.data.names import printable
from peerd.errors import PeerdError
from peerd.mesh.identity.keys import Identity
from peerd.mesh.identity.standing import Standing
from peerd.ports import Clock, Timer

# The process stays for this long after a job, since a pairing has several and a start takes a Pi seconds.
PROCESS_LINGER_SECONDS = 10.0


class ProcessKeyring:
    """`on_saved` is called on the loop after each `save`, before its `done`."""

    def __init__(self, identity: Identity, clock: Clock, on_saved: Callable[[], None]) -> None:
        self._identity = identity
        self._clock = clock
        self._on_saved = on_saved
        self._loop = asyncio.get_running_loop()
        self._thread = ThreadPoolExecutor(1, "keyring")
        self._process: subprocess.Popen[bytes] | None = None
        self._linger: Timer | None = None
        self._closed = False

    @property
    def standing(self) -> Standing:
        return self._identity.standing

    def entropy(self, size: int) -> bytes:
        return os.urandom(size)

    def compute(self, job: str, arguments: list[Any], done: Callable[[Any], None]) -> None:
        if self._linger is not None:
            self._linger.cancel()
        self._linger = self._clock.call_later(PROCESS_LINGER_SECONDS, partial(self._submit, self._end, bool))
        self._submit(partial(self._ask, cbor.encode([self._identity.key_pem, job, arguments])), done)

    def save(self, old: Standing, new: Standing, done: Callable[[Any], None]) -> None:
        def saved(outcome: PeerdError | None) -> None:
            try:
                self._on_saved()
            except PeerdError as error:
                outcome = error
            done(outcome)

        self._submit(partial(self._identity.replace, old, new), saved)

    def close(self) -> None:
        """A `save` that is under way is finished."""
        self._closed = True
        if (process := self._process) is not None:
            process.kill()
        self._thread.shutdown(cancel_futures=True)
        self._end()

    def _submit(self, work: Callable[[], Any], done: Callable[[Any], object]) -> None:
        def finish(outcome: Callable[[], Any]) -> None:
            if not self._closed:
                try:
                    result = outcome()
                except PeerdError as error:
                    result = error
                done(result)

        if not self._closed:
            self._thread.submit(work).add_done_callback(
                lambda it: self._loop.call_soon_threadsafe(self._clock.call_soon, partial(finish, it.result))
            )

    # On the thread

    def _ask(self, request: bytes) -> Any:
        process = self._process = self._process or _start()
        assert process.stdin and process.stdout and process.stderr
        watchdog = threading.Timer(limits.KEY_MAKING_SECONDS, process.kill)
        watchdog.start()
        try:
            with contextlib.suppress(OSError):
                process.stdin.write(len(request).to_bytes(4) + request)
                process.stdin.flush()
            size = int.from_bytes(process.stdout.read(4))
            if size and len(answer := process.stdout.read(size)) == size:
                return cbor.decode_trusted(answer)
            cause = printable(process.stderr.read().decode(errors="replace").strip().rpartition("\n")[2])
        finally:
            watchdog.cancel()
        self._end()
        raise PeerdError(
            f"cannot work with keys ({cause or 'the process was ended'}); check that the packages "
            "`cryptography`, 47 or later, and `spake2` are installed"
        )

    def _end(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(OSError), process:
                process.kill()


def _start() -> subprocess.Popen[bytes]:
    # Secrets go by pipe, which `ps` cannot show. Warnings would fill the pipe of errors, which nobody reads.
    command = [sys.executable, "-P", "-W", "ignore", "-m", "peerd.mesh.identity.crypto"]
    try:
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
    except OSError as error:
        raise PeerdError(f"cannot start Python to work with keys: {error}") from None
