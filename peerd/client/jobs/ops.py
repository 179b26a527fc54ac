"""Submitting tasks, and looking after jobs, written once for both clients."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Mapping
from itertools import islice
from threading import Lock
from typing import TYPE_CHECKING, Any, Literal

from peerd import limits
from peerd.client.connection.core import Call
from peerd.client.connection.runner import Runner
from peerd.client.files import FileOps
from peerd.client.results import nothing, payload, refusal
from peerd.client.signatures import Async, Caller, op
from peerd.client.wire import Message, with_options, write_pattern, write_tuple
from peerd.data.values import brief, read_value
from peerd.errors import BadRequest, PeerdError, Timeout

if TYPE_CHECKING:
    from peerd.client.jobs.futures import Futures, JobFuture

# What `map` sends before it waits for the replies.
SUBMIT_BATCH_BYTES = 32 * limits.KIB

_STARTING = Lock()


def _out(
    task: str,
    group: str | None,
    host: str | None,
    priority: int | None,
    delay: float | None,
    max_deliveries: int | None,
) -> Message:
    if not isinstance(task, str):
        raise BadRequest(f"a task is given by its name, such as 'square', not by {brief(task)}")
    request: Message = {"op": "out"} if group is None and host is None else {"op": "out", "reply": True}
    return with_options(
        request, group=group, host=host, priority=priority, delay=delay, max_deliveries=max_deliveries
    )


def _of_calls(jobs: list[JobFuture]) -> list[JobFuture]:
    return [future for job in jobs for future in job._calls()]


def _over(name: str, pattern: tuple[object, ...], **options: object) -> Message:
    request: Message = {"op": name, "pattern": write_pattern(pattern)} if pattern else {"op": name}
    return with_options(request, **options)


class JobOps(FileOps):
    _runner: Runner
    _call: Caller
    _socket: str | None
    _futures: Futures | None = None

    @op
    def submit(
        self,
        task: str,
        /,
        *args: object,
        kwargs: Mapping[str, object] | None = None,
        group: str | None = None,
        host: str | None = None,
        priority: int | None = None,
        delay: float | None = None,
        max_deliveries: int | None = 3,
        wait: bool = False,
        timeout: float | None = None,
    ) -> JobFuture:
        """Stores a job for a `Worker` that has this task: here, on `host`, or on another member of `group`.

        An argument is a value, and a path in it stands for that file. The other options are those of `out`.
        """
        if kwargs is not None and not isinstance(kwargs, Mapping):
            raise BadRequest(f"kwargs must be a dict, not {brief(kwargs)}")
        request = _out(task, group, host, priority, delay, max_deliveries)
        if wait or timeout is not None:
            with_options(request, wait=wait or None, timeout=timeout)
        return self._runner.run(self._submit(request, [task, args, kwargs or {}]))

    @op
    def map(
        self,
        task: str,
        /,
        *iterables: Iterable[object],
        chunksize: int = 1,
        group: str | None = None,
        host: str | None = None,
        priority: int | None = None,
        delay: float | None = None,
        max_deliveries: int | None = 3,
    ) -> list[JobFuture]:
        """Submits a job for each item, or for each set of items of several iterables, many to a round trip.

        With `chunksize`, so many calls share a job, and succeed, fail or are cancelled together.
        If a job is refused it stops, and the error's `details["futures"]` has those that were stored.
        """
        request = _out(task, group, host, priority, delay, max_deliveries)
        if type(chunksize) is not int or chunksize < 1:
            raise BadRequest(f"chunksize is a whole number from 1, not {brief(chunksize)}")
        calls = zip(*iterables, strict=False)
        if chunksize == 1:
            return self._runner.run(self._map(request, ([task, args, {}] for args in calls)))
        chunks = iter(lambda: list(islice(calls, chunksize)), [])
        return self._runner.run(self._map(request, ([task, chunk, None] for chunk in chunks)))

    async def _submit(self, request: Message, call: list[Any]) -> JobFuture:
        future = await self._prepare(request, call)
        try:
            await self._runner.call(request, nothing)
        except BaseException as error:
            future._discard()
            if isinstance(error, PeerdError) and error.in_doubt:
                error.details["id"] = future.id
            raise
        return future

    async def _prepare(self, request: Message, call: list[Any]) -> JobFuture:
        """Puts the job's tuple into the request."""
        try:
            fields = write_tuple(call)
        except BadRequest:
            fields = write_tuple(await self._with_files(call))
        futures = self._futures or self._start_futures()
        future = futures.add("/" if "host" in request else request.get("group"))
        request["tuple"] = futures.job(future, fields)
        if call[2] is None:
            future._unread = len(call[1])
        return future

    async def _map(self, request: Message, calls: Iterable[list[Any]]) -> list[JobFuture]:
        stored: list[JobFuture] = []
        batch: dict[JobFuture, Call[None]] = {}
        size, future = 0, None
        try:
            for call in calls:
                future = await self._prepare(request, call)
                batch[future] = Call(next(self._runner.connection.ids), request, nothing)
                size += len(batch[future].frame)
                if size >= SUBMIT_BATCH_BYTES:
                    await self._store(batch, stored)
                    batch, size, future = {}, 0, None
            await self._store(batch, stored)
        except BaseException as error:
            for unstored in {*batch, future}.difference(stored):
                if unstored is not None:
                    unstored._discard()
            if isinstance(error, PeerdError):
                error.details["futures"] = _of_calls(stored)
            raise
        return _of_calls(stored)

    async def _store(self, batch: dict[JobFuture, Call[None]], stored: list[JobFuture]) -> None:
        calls = {call.request["id"]: call for call in batch.values()}
        self._runner.connection.start(calls, b"".join([call.frame for call in calls.values()]))
        refused = None
        for future, call in batch.items():
            await self._runner.wait_for_event(call)
            if call.reply is not None and call.reply["ok"]:
                stored.append(future)
            else:
                refused = refused or call.reply
        if refused is not None:
            raise refusal(refused)

    async def _with_files(self, call: list[Any]) -> list[Any]:
        from peerd.client.jobs import forms

        references = []
        for path in forms.paths_in(call):
            stored = self.put_file(path)
            references.append((await stored if isinstance(self, Async) else stored) | {forms.AS_PATH: True})
        return list(forms.with_files(call, references))

    def _start_futures(self) -> Futures:
        from peerd.client.jobs.futures import Futures

        self._runner.connection.check_open()
        with _STARTING:
            if self._futures is None:
                self._futures = Futures(self._socket)
                weakref.finalize(self, self._futures.let_go)
            return self._futures

    def _close_futures(self) -> None:
        if self._futures is not None:
            self._futures.close(wait=not isinstance(self, Async))

    @op
    def result(self, id: str, /, *, timeout: float | None = None) -> Any:
        """Waits for the result of a job submitted on this host. Raises `JobFailed` or `Cancelled`."""
        return self._runner.run(self._result(id, timeout))

    async def _result(self, id: str, timeout: float | None) -> Any:
        from peerd.client.jobs import forms

        sender, number = forms.split_id(id)
        waiting = with_options({"op": "rd", **forms.outcome_query(sender, number)}, timeout=timeout)
        try:
            own = await self._own_outcome(sender, number)
            reply: Message = await self._runner.call(waiting, dict) if own is None else own
        except Timeout as error:
            if error.details.get("reconnecting"):
                raise
            raise Timeout(f"job {id} has no outcome here: it is not done, or that has been removed") from None
        values = forms.values_in(reply["tuple"])
        if number not in values:
            raise forms.error_in(reply)
        value = read_value(values[number])
        _, dot, place = id.partition(".")
        if not dot:
            stored = forms.stored(reply["tuple"], values)
            (self._futures or self._start_futures()).note_read(stored, f"{sender}-{number}")
            return value
        if type(value) is not list or int(place) >= len(value):
            raise BadRequest(f"{id} names a call that its job does not have")
        return value[int(place)]

    async def _own_outcome(self, sender: str, number: int) -> Message | None:
        """The index finds this at once, however many there are."""
        from peerd.client.jobs import forms

        request = {"op": "rd", "pattern": forms.outcome_pattern(sender, number), "timeout": 0}
        try:
            return await self._runner.call(request, dict)
        except Timeout:
            return None

    @op
    def cancel_job(self, id: str, /, *, group: str = "/") -> bool:
        """Removes a job that waits here or in `group`. False if it is running, done or out of reach."""
        return self._runner.run(self._cancel_job(id, group))

    async def _cancel_job(self, id: str, group: str | None) -> bool:
        from peerd.client.jobs import forms

        identity = forms.split_id(id)
        request = with_options({"op": "jobs.cancel", "pattern": forms.job_pattern(*identity)}, group=group)
        return bool((await self._runner.call(request, dict))["count"])

    @op
    def jobs(
        self,
        *pattern: object,
        where: str | None = None,
        group: str | None = None,
        state: Literal["waiting", "delayed", "outbox", "running", "dead"] | None = None,
        limit: int | None = None,
        timeout: float | None = None,
    ) -> dict[str, Any]:
        """Counts the matching jobs in each state, here and in `group`, and lists some of them."""
        request = _over("jobs", pattern, where=where, group=group, state=state, limit=limit, timeout=timeout)
        return self._call(request, payload)

    @op
    def retry_jobs(
        self,
        *pattern: object,
        where: str | None = None,
        group: str | None = None,
        timeout: float | None = None,
    ) -> dict[str, Any]:
        """Makes the matching dead jobs, here and in `group`, jobs again. It gives `count` and `missed`."""
        return self._call(_over("jobs.retry", pattern, where=where, group=group, timeout=timeout), payload)

    @op
    def cancel_jobs(
        self,
        *pattern: object,
        where: str | None = None,
        group: str | None = None,
        timeout: float | None = None,
    ) -> dict[str, Any]:
        """Removes the matching jobs that are not running. It gives `count`, `unsure` and `missed`."""
        return self._call(_over("jobs.cancel", pattern, where=where, group=group, timeout=timeout), payload)
