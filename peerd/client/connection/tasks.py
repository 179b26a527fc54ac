"""Waiting on a connection from asyncio tasks. The loop's callbacks do the reading, with no task."""

from __future__ import annotations

import _socket
import asyncio
import contextlib
from collections.abc import Callable, Collection, Coroutine
from time import monotonic
from typing import Any, TypeVar

from peerd.client.connection.core import Call, Connection
from peerd.client.results import refusal
from peerd.client.wire import Message

T = TypeVar("T")


class AsyncConnection(Connection):
    def __init__(self, sock: _socket.socket, reconnects: bool = False) -> None:
        super().__init__(sock, reconnects)
        sock.setblocking(False)
        self._loop = asyncio.get_running_loop()
        self._descriptor = sock.fileno()
        self._writing = False
        self._loop.add_reader(self._descriptor, self._receive)

    async def call(
        self, request: Message, convert: Callable[[Message], T], started: Callable[[int], None] | None = None
    ) -> T:
        self._check_loop()
        request_id = next(self.ids)
        call = Call(request_id, request, convert)
        try:
            if not (self.unclaimed.kept and self._claim(call)):
                self.start({request_id: call}, call.frame)
                if started is not None:
                    started(request_id)
            await self._wait(call)
            reply: Any = call.reply
            if reply["ok"]:
                return convert(reply)
        except BaseException as error:
            await self._give_up([call], error)
            raise
        raise refusal(reply)

    async def run(self, calls: dict[int, Call[Any]], collect: Callable[[], T]) -> T:
        """Makes the calls together. If `collect` raises, or anything else does, all are abandoned."""
        self._check_loop()
        try:
            self.start(calls, b"".join([call.frame for call in calls.values()]))
            for call in reversed(calls.values()):
                if call.reply is None:
                    await self._wait(call)
            return collect()
        except BaseException as error:
            await self._give_up(calls.values(), error)
            raise

    async def wait_for_event(self, call: Call[Any]) -> None:
        self._check_loop()
        await self._wait(call)

    async def close(self) -> None:
        if self._end.reply is not None:
            return
        self._check_loop()
        self._begin_close()

        async def hang_up() -> None:
            # A task that was just cancelled needs a turn to give back what it was handed.
            await asyncio.sleep(0)
            while self._calls:
                for call in list(self._calls.values()):
                    await self._wait(call)
                await asyncio.sleep(0)
            # The daemon hangs up once it has let go of this client's agents, leases and tuples.
            self._stop_sending(_socket.SHUT_WR)
            await self._wait(self._end)

        try:
            await self._until_deadline(hang_up)
        finally:
            self._finish("the client is closed")

    async def _until_deadline(self, wait: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """`wait` is begun again each time that the deadline is put off."""
        for deadline in self._deadlines():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(deadline - monotonic()):
                    await wait()
                    return

    def _check_loop(self) -> None:
        if self._end.reply is None and asyncio.get_running_loop() is not self._loop:
            raise RuntimeError("this client belongs to another event loop; connect again in this one")

    async def _give_up(self, calls: Collection[Call[Any]], cause: BaseException) -> None:
        self.abandon(calls)
        if not self._abandoned or isinstance(cause, (GeneratorExit, KeyboardInterrupt, SystemExit)):
            return

        async def settled() -> None:
            for call in self._settling(calls):
                await self._wait(call)

        # If this wait is cancelled too, the undoing goes on without it, and `close` waits for that.
        await self._until_deadline(settled)

    async def _wait(self, call: Call[Any]) -> None:
        while call.reply is None and not call.backlog:
            woken = self._loop.create_future()

            def wake(woken: asyncio.Future[None] = woken) -> None:
                if not woken.done():
                    woken.set_result(None)

            call.wakers.append(wake)
            try:
                await woken
            finally:
                call.wakers.remove(wake)

    def _send_queued(self) -> None:
        super()._send_queued()
        writing = self._can_send and bool(self._outgoing)
        if writing != self._writing and self._end.reply is None and not self._loop.is_closed():
            self._writing = writing
            if writing:
                self._loop.add_writer(self._descriptor, self._flush)
            else:
                self._loop.remove_writer(self._descriptor)

    def _close_socket(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._descriptor)
            self._loop.remove_writer(self._descriptor)
            self._socket.close()


class TaskBell:
    def __init__(self) -> None:
        self._rung = asyncio.Event()

    def ring(self) -> None:
        self._rung.set()

    async def until(self, condition: Callable[[], object], timeout: float | None = None) -> bool:
        try:
            async with asyncio.timeout(timeout):
                while not condition():
                    self._rung.clear()
                    await self._rung.wait()
        except TimeoutError:
            return False
        return True


class TaskRunner:
    """The async client's `Runner`."""

    def __init__(self, connection: AsyncConnection) -> None:
        self.connection = connection
        self.call = connection.call
        self.wait_for_event = connection.wait_for_event
        # The loop holds its tasks only weakly.
        self._tasks: set[asyncio.Task[None]] = set()

    def run(self, steps: Coroutine[Any, Any, T]) -> Any:
        return steps

    def spawn(self, steps: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(steps, name="peerd")
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def bell(self) -> TaskBell:
        return TaskBell()

    async def wait_at_most(self, call: Call[Any], seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.wait_for_event(call)
