"""The asyncio client. Any number of tasks on one loop can share one."""

from __future__ import annotations

import contextlib
import os
from collections.abc import AsyncIterator, Callable, Coroutine, Generator
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from peerd.client.agents import AgentOps
from peerd.client.channels import ChannelOps, EndOps, Takes
from peerd.client.connection.core import dial
from peerd.client.connection.locate import lasting_socket
from peerd.client.files import FileOps
from peerd.client.jobs.ops import JobOps
from peerd.client.leases import LeaseOps
from peerd.client.locks import LockOps
from peerd.client.meeting.pipes import Inbox
from peerd.client.meeting.rooms import RoomOps
from peerd.client.ops import ClientOps
from peerd.client.pipelines import PipelineOps
from peerd.client.results import Match
from peerd.client.signatures import Async
from peerd.client.streams import LookupBase, StreamBase
from peerd.client.wire import Message
from peerd.errors import NoDaemon, NotFound, PeerdError

if TYPE_CHECKING:
    from peerd.client.connection.tasks import AsyncConnection, TaskRunner

T = TypeVar("T")


def connect_async(
    socket: str | os.PathLike[str] | None = None, *, reconnect: bool = False
) -> Entering[AsyncClient]:
    """Connects as `connect` does. Use it with `async with`, or await it and close the client later."""

    async def connecting() -> AsyncClient:
        # Imported here so that a blocking program that only names these classes does not load asyncio.
        from peerd.client.connection.tasks import AsyncConnection, TaskRunner

        connection = AsyncConnection(dial(socket, reconnect), reconnect)
        return AsyncClient(TaskRunner(connection), lasting_socket(socket))

    return Entering(connecting())


class Entering(Coroutine[Any, Any, T], Generic[T]):
    """A coroutine that also serves in `async with`, which then exits its result."""

    def __init__(self, coroutine: Coroutine[Any, Any, T]) -> None:
        self._coroutine = coroutine

    def __await__(self) -> Generator[Any, None, T]:
        return self._coroutine.__await__()

    def send(self, value: Any, /) -> Any:
        return self._coroutine.send(value)

    def throw(self, *exception: Any) -> Any:
        return self._coroutine.throw(*exception)

    def close(self) -> None:
        self._coroutine.close()

    async def __aenter__(self) -> T:
        result = await self._coroutine
        self._result: Any = result
        return result

    async def __aexit__(self, *exception: object) -> None:
        await self._result.__aexit__(*exception)


class AsyncClient(ClientOps, ChannelOps, JobOps, FileOps, LockOps, Async):
    """A connection to this host's daemon. Make one with `peerd.connect_async`."""

    def __init__(self, runner: TaskRunner, socket: str | None = None) -> None:
        self._socket = socket
        self._runner = runner
        self._takes = Takes(runner)
        self._connection: AsyncConnection = runner.connection
        self._call = runner.connection.call  # type: ignore[assignment]

    def _stream(self, request: Message, convert: Callable[[Message], Any]) -> Any:
        return AsyncStream(self._connection, request, convert)

    def _lookup(self, request: Message, convert: Callable[[Message], Any]) -> Any:
        return AsyncLookup(self._connection, request, convert)

    def _lease(self, request: Message, renew: bool) -> Any:
        def convert(reply: Message) -> Any:
            return AsyncLease._of(reply, self._call, self._runner, request if renew else None)

        return Entering(self._connection.call(request, convert))

    def agent(self, name: str) -> AsyncAgent:
        """The agent of this name on this host. The daemon makes it on first use."""
        return AsyncAgent(self, self._connection.unclaimed, name)

    def room(self, name: str, /, *gates: str, agent: str | None = None) -> Entering[AsyncRoom]:
        """Keeps an agent in one agent group with all in the mesh who name this room and these gates."""

        async def entering() -> Any:
            return await AsyncRoom(self._runner, self.agent, name, gates, agent)._enter()

        return Entering(entering())

    def recv(
        self, topic: str, /, *, count: int | None = None, timeout: float | None = None
    ) -> AsyncStream[Any]:
        """Yields the messages sent on the topic from now on, or the next `count` of them."""
        return _Messages(Inbox(self._runner, topic, count, timeout))

    def end(self, text: str, /) -> AsyncEnd:
        """The end of a channel that this text stands for, as it came in a tuple or through a channel."""
        return AsyncEnd._of(self, text)

    def pipeline(self) -> AsyncPipeline:
        """Collects ops, to make them in one round trip."""
        return AsyncPipeline(self._connection)

    async def close(self) -> None:
        """Ends the connection. A call that is still waiting raises `Cancelled`."""
        await self._connection.close()
        self._takes.close()
        self._close_futures()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class AsyncAgent(AgentOps, Async):
    """A party to rendezvous. Make one with `AsyncClient.agent`."""


class AsyncEnd(EndOps, Async):
    """An end of a channel. It is also its own text, so it can be sent. `async with` connects to it."""

    async def __aenter__(self) -> Self:
        await self.connect()
        return self

    async def __aexit__(self, *_: object) -> None:
        # An end is free anyway once its channel or its client is gone.
        with contextlib.suppress(NotFound, NoDaemon):
            await self.disconnect()


class AsyncRoom(RoomOps[AsyncAgent], Async):
    """A place in a room. Make one with `AsyncClient.room`."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class AsyncLease(LeaseOps, Async):
    """A leased tuple. `deliveries` counts its leases, this one included."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None = None, *_: object
    ) -> None:
        if self._ended:
            return
        try:
            if kind is None:
                await self.ack()
            elif kind is not GeneratorExit:
                # The lease runs out by itself, and the block's own exception says more.
                with contextlib.suppress(PeerdError):
                    await self._abandon(error)
        finally:
            self._stop_renewing()


class AsyncStream(StreamBase[T]):
    """Items as they come. It starts when it is made, and is cancelled when a loop over it is left."""

    async def __anext__(self) -> T:
        while (item := self._next(StopAsyncIteration)) is None:
            await self._connection.wait_for_event(self._call)
        return item

    def __aiter__(self) -> AsyncIterator[T]:
        return _Loop(self)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


class _Loop(AsyncIterator[T]):
    """Closes the stream as soon as `async for` lets go, where an async generator would do so later."""

    def __init__(self, stream: AsyncStream[T]) -> None:
        self._stream = stream

    def __anext__(self) -> Coroutine[Any, Any, T]:
        return self._stream.__anext__()

    def __del__(self) -> None:
        self._stream.close()


class _Messages(AsyncStream[Any]):
    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox

    async def __anext__(self) -> Any:
        for message in await self._inbox.next():
            return message
        raise StopAsyncIteration

    @property
    def gaps(self) -> int:
        return self._inbox.gaps

    def close(self) -> None:
        self._inbox.close()

    async def __aenter__(self) -> Self:
        await self._inbox.started()
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()
        await self._inbox.stopped()


class AsyncLookup(AsyncStream[Match], LookupBase[Match]):
    """The matches of a `find`, and after them which hosts `answered` and which were `missed`."""


class AsyncPipeline(PipelineOps):
    """Queues ops, with no `await`, until `run` or the end of its `async with` block."""

    async def run(self, *, return_exceptions: bool = False) -> list[Any]:
        """Sends the queued ops and returns their results, as `Pipeline.run` does."""
        results: list[Any] = await self._run(return_exceptions)
        return results

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None and self._queued:
            await self.run()
