"""A client's futures. One thread and one lasting `find` serve them all, also through a restart of the daemon.

An outcome is only read, so that it is still there for a later process. `removal` removes it in the end.
"""

from __future__ import annotations

import atexit
import contextlib
import os
from collections.abc import Callable, Generator
from concurrent.futures import Future
from functools import partial
from itertools import count
from threading import Thread, current_thread
from typing import Any

from peerd import limits
from peerd.client.jobs import forms
from peerd.client.jobs.loop import Loop
from peerd.client.jobs.removal import RESULT_NOTE_SECONDS, Removal
from peerd.client.renewal import LEASE_RETRY_SECONDS
from peerd.client.wire import Message
from peerd.data.jobs import SENDER_CHARS
from peerd.data.values import Value, read_value
from peerd.errors import NoDaemon

# How often outcomes are looked for while the lookup is refused.
RESULT_SCAN_SECONDS = 1.0


class JobFuture(Future[Any]):
    """The outcome of a submitted job. It can also be awaited. `id` is for `result` and `cancel_job`."""

    def __init__(self, futures: Futures, number: int) -> None:
        super().__init__()
        self.id = f"{futures.sender}-{number}"
        self._futures, self._number = futures, number
        self._group: str | None = None
        self._stored: forms.Stored | None = None  # its result's tuple
        self._is_read = False
        self._unread = 0  # of a chunk's calls

    def result(self, timeout: float | None = None) -> Any:
        value = super().result(timeout)
        if not self._is_read:
            self._is_read = True
            self._note_read()
        return value

    def add_done_callback(self, fn: Callable[[Future[Any]], object]) -> None:
        super().add_done_callback(partial(self._futures.call_back, fn))

    def _note_read(self) -> None:
        self._futures.note_read(self._stored or forms.Stored(self.id), self.id)

    def cancel(self) -> bool:
        """Asks the job's hosts to remove it. False if it is running or done, or is out of reach."""
        if self.done() or not self._futures.cancel(self):
            return self.cancelled()
        # The futures' thread may have seen the outcome first, and not have marked it yet.
        return super().cancel()

    def _calls(self) -> list[JobFuture]:
        """Itself, or for a chunk a new future for each of its calls."""
        if not self._unread:
            return [self]
        parts: list[JobFuture] = [_Part(self, place) for place in range(self._unread)]
        self.add_done_callback(partial(_share, parts))
        return parts

    def _discard(self) -> None:
        """Its job was not stored."""
        self._futures.discard(self)

    def _set_cancelled(self) -> None:
        super().cancel()
        self.set_running_or_notify_cancel()
        if not isinstance(self, _Part):
            self._note_read()

    def __await__(self) -> Generator[Any, None, Any]:
        import asyncio

        loop, done = asyncio.get_running_loop(), asyncio.Event()

        def wake(_: object) -> None:
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(done.set)

        # Unlike with `wrap_future`, a task that stops waiting does not cancel the job.
        self.add_done_callback(wake)
        yield from done.wait().__await__()
        return self.result()


class _Part(JobFuture):
    """One call of a chunk."""

    def __init__(self, chunk: JobFuture, place: int) -> None:
        super().__init__(chunk._futures, chunk._number)
        self.id = f"{chunk.id}.{place}"
        self._chunk = chunk

    def _note_read(self) -> None:
        self._chunk._unread -= 1
        if not self._chunk._unread:
            self._chunk._note_read()

    def cancel(self) -> bool:
        return self._chunk.cancel() and Future.cancel(self)


def _share(parts: list[JobFuture], chunk: Future[Any]) -> None:
    for place, part in enumerate(parts):
        if chunk.cancelled():
            part._set_cancelled()
        elif (error := chunk.exception()) is not None:
            part.set_exception(error)
        elif type(values := Future.result(chunk)) is not list or len(values) != len(parts):
            part.set_exception(forms.JobFailed("the chunk's worker did not give one result for each call"))
        else:
            part.set_result(values[place])


class Futures:
    def __init__(self, socket: str | None) -> None:
        self.sender = os.urandom(SENDER_CHARS // 2).hex()
        self._socket, self._pid = socket, os.getpid()
        self._numbers = count(1)
        # Whoever pops a future from here settles it.
        self._pending: dict[int, JobFuture] = {}
        self._ends_when_idle = False
        self._loop = Loop(socket, lambda _: None, waits=True)
        self._follow()
        self._removal = Removal(self._loop)
        self.note_read = self._removal.note_read
        self._thread = Thread(target=self._run, name="peerd futures", daemon=True)
        atexit.register(self._at_exit)
        self._thread.start()

    def add(self, group: str | None) -> JobFuture:
        """`group` holds every host that the job may go to."""
        future = JobFuture(self, next(self._numbers))
        future._group = group
        self._pending[future._number] = future
        return future

    def job(self, future: JobFuture, call: list[Value]) -> list[Value]:
        return [forms.TASK, self.sender, future._number, *call]

    def discard(self, future: JobFuture) -> None:
        self._pending.pop(future._number, None)

    def call_back(self, callback: Callable[[Future[Any]], object], future: Future[Any]) -> None:
        """A future logs only an `Exception`. Any other, such as `SystemExit`, would end the thread."""
        try:
            callback(future)
        except BaseException as error:
            if isinstance(error, Exception) or current_thread() is not self._thread:
                raise
            raise RuntimeError("a future's callback cannot end the program") from error

    def cancel(self, future: JobFuture) -> bool:
        """On a connection of its own, since the caller may be a callback on this thread, or an event loop."""
        from peerd.client.blocking import connect

        with contextlib.suppress(NoDaemon), connect(self._socket) as space:
            if not space._runner.run(space._cancel_job(future.id, future._group)):
                return False
            if self._pending.pop(future._number, None):
                future._set_cancelled()
            return True
        return False

    def close(self, *, wait: bool) -> None:
        if os.getpid() == self._pid:
            self._loop.post(self._end)
            if wait and current_thread() is not self._thread:
                self._thread.join(limits.CANCEL_WAIT_SECONDS)

    def let_go(self) -> None:
        """The program has dropped its client, so the thread ends with the last future."""
        self._loop.post(partial(setattr, self, "_ends_when_idle", True))

    def _at_exit(self) -> None:
        # No callback should hear of a failure that is none.
        self._pending.clear()
        self.close(wait=True)

    def _after_turn(self) -> None:
        if self._ends_when_idle and not self._pending:
            self._ends_when_idle = False
            self._loop.later(RESULT_NOTE_SECONDS, self._end)

    def _end(self) -> None:
        """Once the daemon has the last notes."""

        def stop(*_: object) -> None:
            self._loop.is_over = True

        self._removal.note()
        self._loop.ask({"op": "cancel", "request": 0}, stop)
        self._loop.later(RESULT_NOTE_SECONDS, stop)

    def _run(self) -> None:
        try:
            self._loop.run(self._after_turn)
        finally:
            atexit.unregister(self._at_exit)
            for number in list(self._pending):
                if future := self._pending.pop(number, None):
                    advice = f"the job goes on, and result({future.id!r}) gives its outcome"
                    future.set_exception(NoDaemon(f"the client is closed; {advice}"))

    # Following outcomes

    def _follow(self) -> None:
        pattern = forms.outcome_pattern(self.sender)
        request = {"op": "find", "group": "/", "pattern": pattern, "lifetime": limits.DURATION_SECONDS}
        self._loop.ask(request, self._found)

    def _found(self, message: Message) -> None:
        if "ok" in message:
            # Any host that is full can end a lookup, so look here without one before the next.
            self._loop.ask({"op": "scan", "pattern": forms.outcome_pattern(self.sender)}, self._scanned)
        elif message["event"] == "match":
            self._saw(message)

    def _scanned(self, message: Message) -> None:
        if "ok" not in message:
            self._saw(message)
        else:
            self._loop.later(RESULT_SCAN_SECONDS if message["ok"] else LEASE_RETRY_SECONDS, self._follow)

    def _saw(self, message: Message) -> None:
        tag, job = message["tuple"]
        number = job[2] if len(job) > 2 and type(job[2]) is int else 0
        if values := forms.values_in(message["tuple"]):
            self._set_results(forms.stored(message["tuple"], values), values)
        elif tag != forms.DEAD:
            self._set_error(number, message)
        elif number in self._pending:
            # A lookup does not tell why it died.
            pattern = [forms.DEAD, forms.job_pattern(self.sender, number)]
            self._loop.ask({"op": "rd", "pattern": pattern, "timeout": 0}, partial(self._died, number))

    def _died(self, number: int, reply: Message) -> None:
        # Otherwise it has been retried, or the next `find` reports it.
        if reply["ok"]:
            self._set_error(number, reply)

    def _set_results(self, stored: forms.Stored, values: dict[int, Value]) -> None:
        for number, value in values.items():
            if future := self._pending.pop(number, None):
                future._stored = stored
                future.set_result(read_value(value) if type(value) in (list, dict) else value)

    def _set_error(self, number: int, message: Message) -> None:
        if future := self._pending.pop(number, None):
            if message["tuple"][0] == forms.CANCELLED:
                future._set_cancelled()
            else:
                future.set_exception(forms.error_in(message))
