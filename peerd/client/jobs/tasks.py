"""Calls a task's function: turns a job into its arguments, and what it returns or raises into an outcome."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from threading import Event
from typing import TYPE_CHECKING, Any

from peerd.client.jobs import forms
from peerd.client.jobs.attachments import Attachments
from peerd.client.jobs.job import WORK_CHECK_SECONDS, WORK_STOP_SECONDS, Failed, Job
from peerd.client.wire import write_tuple
from peerd.data.files import references
from peerd.data.values import Value, read_value
from peerd.errors import BadRequest

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop

Function = Callable[..., Any]


def path_arguments(job: list[Value]) -> list[Value]:
    """The references that the task gets as paths."""
    return [reference for reference in references(job[4:]) if reference.get(forms.AS_PATH)]


def perform(
    function: Function, job: list[Value], folder: str | None, attachments: Attachments
) -> list[Value]:
    """The job's result, as a tuple. `folder` is for its `path_arguments`. Raises `Failed`."""
    args, kwargs = read_value(job[4]) if job[4] else (), read_value(job[5]) if job[5] else {}
    if folder is not None:
        wanted = path_arguments([*job[:4], args, kwargs])
        # A reference may hold others.
        paths = dict(zip(map(id, references(wanted)), attachments.save(wanted, folder), strict=True))
        paths = {id(reference): paths[id(reference)] for reference in wanted}
        args, kwargs = forms.replaced([args, kwargs], lambda item: paths.get(id(item), item))
    try:
        if job[5] is None:
            value = []
            for each in args:
                value.append(function(*each))
        else:
            value = function(*args, **kwargs)
    except _Passed as passed:
        raise passed.args[0] from None
    except BaseException as error:
        raise _failure(error) from None
    try:
        return _result(job, value, attachments)
    except Failed:
        raise
    except Exception as error:
        # Reading the value can run the task's own code, and that must not end the worker.
        raise Failed(f"what it returned cannot be stored: {error}", final=True) from None


def _result(job: list[Value], value: Any, attachments: Attachments) -> list[Value]:
    try:
        return write_tuple([forms.RESULT, [*job[:3], value]])
    except BadRequest:
        if not (paths := forms.paths_in(value)):
            raise
    stored = attachments.use("store the file it returned", lambda space: list(map(space.put_file, paths)))
    return write_tuple([forms.RESULT, [*job[:3], forms.with_files(value, stored)]])


def _failure(error: BaseException) -> Failed:
    # The first frame is the worker's own.
    frames = error.__traceback__ and error.__traceback__.tb_next
    described = traceback.TracebackException(type(error), error, frames)
    cause = next((line for line in described.format_exception_only() if not line.startswith(" ")), "")
    return Failed(cause.partition("\n")[0], "".join(described.format()))


class _Passed(Exception):
    """Carries a `Failed` or `Stopped` of the worker's own past the handling of a task's exceptions."""


def awaited(function: Function, loop: AbstractEventLoop, job: Job) -> Function:
    """An async function as a plain one, which runs it on that loop and cancels it if the job must stop."""
    import asyncio

    async def run(ended: Event, /, *args: Any, **kwargs: Any) -> tuple[Any, Failed | None]:
        try:
            return await function(*args, **kwargs), None
        except BaseException as error:
            return None, _failure(error)
        finally:
            ended.set()

    def call(*args: Any, **kwargs: Any) -> Any:
        ended = Event()
        future = asyncio.run_coroutine_threadsafe(run(ended, *args, **kwargs), loop)
        try:
            job.check()
            while not ended.wait(WORK_CHECK_SECONDS):
                job.check()
        except Exception as error:
            future.cancel()
            ended.wait(WORK_STOP_SECONDS)
            raise _Passed(error) from None
        value, failure = future.result()
        if failure is not None:
            raise _Passed(failure)
        return value

    return call
