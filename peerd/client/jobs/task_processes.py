"""Runs tasks in processes. As forks of the worker they have its functions, so only values cross."""

from __future__ import annotations

import contextlib
import inspect
import select
import socket
from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, BinaryIO

from peerd.client.jobs import keeper
from peerd.client.jobs.attachments import Attachments
from peerd.client.jobs.folders import Folders
from peerd.client.jobs.job import WORK_CHECK_SECONDS, WORK_STOP_SECONDS, Failed, Job
from peerd.client.jobs.tasks import Function, perform
from peerd.client.wire import Message, frame, reason
from peerd.data import cbor
from peerd.data.values import Value
from peerd.errors import PeerdError


class TaskProcesses:
    """Make it before any thread. A process is started when none is free, and is kept for later jobs."""

    def __init__(self, tasks: Mapping[str, Function], daemon_socket: str | None, folders: Folders) -> None:
        self._tasks, self._daemon_socket = tasks, daemon_socket
        self._free: list[_Process] = []
        self._spawner = keeper.Spawner(self._launch, folders.close)

    def perform(self, job: Job, folder: str | None) -> list[Value]:
        job.check()
        process = self._take()
        try:
            reply = process.call(job, {"job": job.fields, "folder": folder})
        except BaseException:
            process.close()
            raise
        self._free.append(process)
        if "result" not in reply:
            cause, _, details = reply["reason"].partition("\n")
            raise Failed(cause, details, final=reply["final"])
        return list(reply["result"])

    def _take(self) -> _Process:
        while True:
            try:
                process = self._free.pop()
            except IndexError:
                return _Process(self._spawner)
            if not process.ends_within(0):
                return process
            process.close()

    def close(self) -> None:
        while self._free:
            self._free.pop().close()
        self._spawner.close()

    # In a keeper, and in its child

    def _launch(self, descriptors: list[int], text: str) -> AbstractContextManager[int]:
        return contextlib.nullcontext(keeper.fork(partial(self._serve, descriptors[0])))

    def _serve(self, descriptor: int) -> None:
        keeper.leave()
        attachments = Attachments(self._daemon_socket)
        with contextlib.suppress(ConnectionError), socket.socket(fileno=descriptor) as line:
            incoming = line.makefile("rb")
            while (request := _read(incoming)) is not None:
                reply = self._answer(request["job"], request["folder"], attachments)
                keeper.flush_output()
                line.sendall(reply)

    def _answer(self, job: list[Value], folder: str | None, attachments: Attachments) -> bytes:
        function = self._tasks[job[3]]
        if inspect.iscoroutinefunction(function):
            function = partial(_run_async, function)
        try:
            return frame({"result": perform(function, job, folder, attachments)})
        except Failed as failure:
            return frame({"reason": reason(failure.cause, failure.details), "final": failure.final})
        except PeerdError as error:
            return frame({"reason": f"what it returned cannot be stored: {error.message}", "final": True})


def _run_async(function: Function, /, *args: Any, **kwargs: Any) -> Any:
    import asyncio

    return asyncio.run(function(*args, **kwargs))


def _read(incoming: BinaryIO) -> Message | None:
    size = int.from_bytes(incoming.read(4))
    body = incoming.read(size)
    return cbor.decode_trusted(body) if size and len(body) == size else None


class _Process:
    def __init__(self, spawner: keeper.Spawner) -> None:
        self._line, far_end = socket.socketpair()
        self._incoming = self._line.makefile("rb")
        with far_end:
            self._kept = spawner.start([far_end.fileno()], "")
        self._poll = select.poll()
        self._poll.register(self._line, select.POLLIN)
        self._poll.register(self._kept, select.POLLIN)

    def ends_within(self, seconds: float) -> bool:
        poll = select.poll()
        poll.register(self._kept, select.POLLIN)
        return bool(poll.poll(seconds * 1000))

    def call(self, job: Job, request: Message) -> Message:
        with contextlib.suppress(ConnectionError):
            self._line.sendall(frame(request))
            if self._line.fileno() in self._wait(job) and (reply := _read(self._incoming)) is not None:
                return reply
        # It may only have closed its line.
        if not self.ends_within(WORK_STOP_SECONDS):
            raise Failed("its process closed its line to the worker")
        try:
            raise Failed(f"its process died: {keeper.describe_status(self._kept.status())}")
        except OSError as error:
            raise Failed(f"its process could not be started: {error.strerror}") from None

    def _wait(self, job: Job) -> dict[int, int]:
        try:
            while not (ready := self._poll.poll(WORK_CHECK_SECONDS * 1000)):
                job.check()
        except Exception:
            self._kept.terminate()
            self.ends_within(WORK_STOP_SECONDS)
            raise
        return dict(ready)

    def close(self) -> None:
        self._incoming.close()
        self._line.close()
        self._kept.close()
