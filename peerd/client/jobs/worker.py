"""`peerd.Worker`: runs the Python functions that `submit` names."""

from __future__ import annotations

import contextlib
import inspect
import signal
import threading
from collections.abc import Callable, Coroutine, Iterator
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

from peerd import limits
from peerd.client.connection.undo import warn
from peerd.client.jobs import forms
from peerd.client.jobs.attachments import Attachments
from peerd.client.jobs.crew import Crew, Shift
from peerd.client.jobs.folders import Folders
from peerd.client.jobs.job import WORK_LEASE_SECONDS, Failed, Job, Terms
from peerd.client.jobs.loop import Loop
from peerd.client.jobs.task_processes import TaskProcesses
from peerd.client.jobs.tasks import Function, awaited, path_arguments, perform
from peerd.client.signatures import Async
from peerd.client.wire import Message, with_options
from peerd.data.names import read_seconds
from peerd.data.values import Value, brief
from peerd.errors import BadRequest, Busy

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop

    from peerd.client.asynchronous import AsyncClient
    from peerd.client.blocking import Client

C = TypeVar("C", bound="Client | AsyncClient")
F = TypeVar("F", bound=Function)

# Each is a thread.
WORKER_JOBS = 1024
# A slot's first and longest pause after a failure. They are short, since tasks often raise by design.
WORKER_PAUSE_SECONDS = (0.001, 0.25)


def _time(seconds: float | None, name: str) -> float | None:
    if seconds is not None and not read_seconds(seconds, name):
        raise BadRequest(f"{name} must be more than 0")
    return seconds


class Worker(Generic[C]):
    """Takes jobs from this host, from `host` or from `group`, and runs up to `jobs` of them at a time.

    It has its own connection to the client's daemon, and waits out a restart.
    """

    def __init__(
        self,
        space: C,
        *,
        group: str | None = None,
        host: str | None = None,
        jobs: int = 1,
        processes: bool = False,
        lease: float = WORK_LEASE_SECONDS,
        max_time: float | None = None,
        result_ttl: float | None = forms.RESULT_SECONDS,
        finish_offline: bool = False,
    ) -> None:
        if type(jobs) is not int or not 1 <= jobs <= WORKER_JOBS:
            raise BadRequest(f"jobs is a whole number from 1 to {WORKER_JOBS}, not {brief(jobs)}")
        self._space, self._jobs, self._processes = space, jobs, processes
        self._source = with_options({}, group=group, host=host)
        self._terms = Terms(
            _time(lease, "lease") or WORK_LEASE_SECONDS,
            _time(max_time, "max_time"),
            _time(result_ttl, "result_ttl"),
            finish_offline,
        )
        self._tasks: dict[str, Function] = {}
        self._crew: Crew | None = None
        self._is_told_to_stop = False

    @overload
    def task(self, function: F, /, *, name: str | None = None) -> F: ...
    @overload
    def task(self, /, *, name: str | None = None) -> Callable[[F], F]: ...
    def task(self, function: Function | None = None, /, *, name: str | None = None) -> Any:
        """Registers a plain or async function, under its own name or `name`. It serves as a decorator."""
        if function is None:
            return lambda function: self.task(function, name=name)
        if not callable(function):
            raise BadRequest(f"a task is a function, not {brief(function)}; to name it, give name=")
        name = getattr(function, "__name__", None) if name is None else name
        if not isinstance(name, str) or name in self._tasks:
            raise BadRequest(f"a task needs a name of its own, and {brief(name)} is none; give name=")
        if self._crew is not None:
            raise Busy("the worker is running; register its tasks before that")
        self._tasks[name] = function
        return function

    @overload
    def run(self: Worker[Client], *, timeout: float | None = None) -> None: ...
    @overload
    def run(self: Worker[AsyncClient], *, timeout: float | None = None) -> Coroutine[Any, Any, None]: ...
    def run(self, *, timeout: float | None = None) -> Any:
        """Works until `stop`, or until no job has come for `timeout`. With an async client, await it.

        With a blocking one, in the main thread, Ctrl-C, SIGTERM and SIGUSR1 call `stop`. A second signal, or
        cancelling the async form, gives the running jobs back.
        """
        return self._run_async(timeout) if isinstance(self._space, Async) else self._run(timeout)

    def stop(self) -> None:
        """Makes `run` take no more jobs, and return once the running ones are done. It is thread-safe."""
        self._is_told_to_stop = True
        if (crew := self._crew) is not None:
            crew.finish()

    def _run(self, timeout: float | None) -> None:
        with self._working(timeout, None) as crew, self._stopping_on_signals():
            crew.start()
            try:
                crew.ended.wait()
            finally:
                crew.stop()
                crew.ended.wait()

    async def _run_async(self, timeout: float | None) -> None:
        import asyncio

        loop, ended = asyncio.get_running_loop(), asyncio.Event()

        def wake() -> None:
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(ended.set)

        with self._working(timeout, loop) as crew:
            crew.start(wake)
            try:
                await ended.wait()
            finally:
                crew.stop()
                await ended.wait()

    @contextlib.contextmanager
    def _working(self, timeout: float | None, loop: AbstractEventLoop | None) -> Iterator[Crew]:
        if self._crew is not None:
            raise Busy("this worker is running already")
        seconds = None if timeout is None else read_seconds(timeout, "timeout")
        shift = Shift(self._request(), self._jobs, seconds, WORKER_PAUSE_SECONDS, True, True)
        socket = self._space._socket
        terms = self._terms._replace(keeps_failed="none" if timeout is None else "all")
        try:
            with contextlib.closing(_Handler(self._tasks, socket, self._processes, loop)) as handler:
                crew = self._crew = Crew(Loop(socket, warn, waits=True), shift, terms, handler, warn)
                if self._is_told_to_stop:
                    crew.finish()
                yield crew
        finally:
            self._crew, self._is_told_to_stop = None, False
        if crew.error is not None:
            raise crew.error

    def _request(self) -> Message:
        """Only for this worker's tasks, so that it leaves the others alone."""
        names = list(self._tasks)
        if not names:
            raise BadRequest("the worker has no task; put @worker.task before a function")
        can_be_ended = self._processes or all(map(inspect.iscoroutinefunction, self._tasks.values()))
        if self._terms.max_time is not None and not can_be_ended:
            raise BadRequest("a thread cannot be ended, so max_time needs processes=True or async tasks")
        name: Value = names[0] if len(names) == 1 else {"$any": "str", "$as": "name"}
        pattern = [forms.TASK, {"$any": "str"}, {"$any": "int"}, name, {"$any": "list"}, {"$any": True}]
        if len(names) == 1:
            return self._source | {"pattern": pattern}
        if len(guard := f"name in {names!r}") > limits.GUARD_CHARS:
            raise BadRequest(
                f"the tasks' names are past {limits.GUARD_CHARS} characters; use several workers"
            )
        return self._source | {"pattern": pattern, "where": guard}

    @contextlib.contextmanager
    def _stopping_on_signals(self) -> Iterator[None]:
        def handle(number: int, frame: object) -> None:
            if self._is_told_to_stop and number != signal.SIGUSR1:
                raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)
            self.stop()

        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
                    # The program's own handlers stay.
                    if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                        stack.callback(signal.signal, number, signal.signal(number, handle))
            yield


class _Handler:
    """Runs a job's task in the slot's thread, on an event loop or in a process."""

    def __init__(
        self, tasks: dict[str, Function], socket: str | None, processes: bool, loop: AbstractEventLoop | None
    ) -> None:
        self._tasks = tasks
        self._async = {name for name, function in tasks.items() if inspect.iscoroutinefunction(function)}
        self._folders, self._attachments = Folders(), Attachments(socket)
        self._stack = contextlib.ExitStack()
        self._stack.callback(self._folders.close)
        self._stack.callback(self._attachments.close)
        self._processes = None
        if processes:
            self._processes = TaskProcesses(tasks, socket, self._folders)
            self._stack.callback(self._processes.close)
        elif loop is None and self._async:
            loop = self._stack.enter_context(_event_loop())
        self._loop = loop

    def close(self) -> None:
        self._stack.close()

    def __call__(self, job: Job) -> list[list[Value]]:
        if not path_arguments(job.fields):
            return [self._perform(job, None)]
        try:
            folder = self._folders.make()
        except OSError as error:
            raise Failed(f"there is no folder for its files: {error}; set TMPDIR") from None
        try:
            return [self._perform(job, self._folders.path(folder))]
        finally:
            self._folders.remove(folder)

    def _perform(self, job: Job, folder: str | None) -> list[Value]:
        if self._processes is not None:
            return self._processes.perform(job, folder)
        name = job.fields[3]
        function = self._tasks[name]
        if self._loop is not None and name in self._async:
            function = awaited(function, self._loop, job)
        return perform(function, job.fields, folder, self._attachments)


@contextlib.contextmanager
def _event_loop() -> Iterator[AbstractEventLoop]:
    """One in a thread of its own, for the async tasks of a blocking client's worker."""
    import asyncio

    loop = asyncio.new_event_loop()
    over = loop.create_future()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(asyncio.wait([over]))

    threading.Thread(target=run, name="peerd tasks", daemon=True).start()
    try:
        yield loop
    finally:
        loop.call_soon_threadsafe(over.set_result, None)
