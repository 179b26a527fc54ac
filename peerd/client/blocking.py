"""The blocking client. Any number of threads can share one."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

from peerd.client.agents import AgentOps
from peerd.client.channels import ChannelOps, EndOps, Takes
from peerd.client.connection.core import dial
from peerd.client.connection.locate import lasting_socket
from peerd.client.connection.runner import Runner
from peerd.client.connection.threads import BlockingConnection, ThreadRunner
from peerd.client.files import FileOps
from peerd.client.jobs.ops import JobOps
from peerd.client.leases import LeaseOps
from peerd.client.locks import LockOps
from peerd.client.meeting.pipes import Inbox
from peerd.client.meeting.rooms import RoomOps
from peerd.client.ops import ClientOps
from peerd.client.pipelines import PipelineOps
from peerd.client.results import Match
from peerd.client.signatures import Blocking
from peerd.client.streams import LookupBase, StreamBase
from peerd.client.wire import Message
from peerd.errors import NoDaemon, NotFound, PeerdError

T = TypeVar("T")


def connect(socket: str | os.PathLike[str] | None = None, *, reconnect: bool = False) -> Client:
    """Connects to the daemon at `socket`, or else at PEERD_SOCKET, the user's socket or the system's.

    With `reconnect` the client outlives the daemon: calls wait for it, also if it has not started yet.
    """
    return Client(BlockingConnection(dial(socket, reconnect), reconnect), lasting_socket(socket))


class Client(ClientOps, ChannelOps, JobOps, FileOps, LockOps, Blocking):
    """A connection to this host's daemon. Make one with `peerd.connect`."""

    def __init__(self, connection: BlockingConnection, socket: str | None = None) -> None:
        self._socket = socket
        self._connection = connection
        self._call = connection.call
        self._runner = ThreadRunner(connection)
        self._takes = Takes(self._runner)

    def _stream(self, request: Message, convert: Callable[[Message], Any]) -> Any:
        return Stream(self._connection, request, convert)

    def _lookup(self, request: Message, convert: Callable[[Message], Any]) -> Any:
        return Lookup(self._connection, request, convert)

    def _lease(self, request: Message, renew: bool) -> Any:
        renewed = request if renew else None
        return self._call(request, lambda reply: Lease._of(reply, self._call, self._runner, renewed))

    def agent(self, name: str) -> Agent:
        """The agent of this name on this host. The daemon makes it on first use."""
        return Agent(self, self._connection.unclaimed, name)

    def room(self, name: str, /, *gates: str, agent: str | None = None) -> Room:
        """Keeps an agent in one agent group with all in the mesh who name this room and these gates."""
        room: Room = self._runner.run(Room(self._runner, self.agent, name, gates, agent)._enter())
        return room

    def recv(self, topic: str, /, *, count: int | None = None, timeout: float | None = None) -> Stream[Any]:
        """Yields the messages sent on the topic from now on, or the next `count` of them."""
        messages = _Messages(self._runner, Inbox(self._runner, topic, count, timeout))
        self._runner.run(messages._inbox.started())
        return messages

    def end(self, text: str, /) -> End:
        """The end of a channel that this text stands for, as it came in a tuple or through a channel."""
        return End._of(self, text)

    def pipeline(self) -> Pipeline:
        """Collects ops, to make them in one round trip."""
        return Pipeline(self._connection)

    def close(self) -> None:
        """Ends the connection. A call that is still waiting raises `Cancelled`."""
        self._connection.close()
        self._takes.close()
        self._close_futures()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Agent(AgentOps, Blocking):
    """A party to rendezvous. Make one with `Client.agent`."""


class End(EndOps, Blocking):
    """An end of a channel. It is also its own text, so it can be sent. A `with` block connects to it."""

    def __enter__(self) -> Self:
        self.connect()
        return self

    def __exit__(self, *_: object) -> None:
        # An end is free anyway once its channel or its client is gone.
        with contextlib.suppress(NotFound, NoDaemon):
            self.disconnect()


class Room(RoomOps[Agent], Blocking):
    """A place in a room. Make one with `Client.room`."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Lease(LeaseOps, Blocking):
    """A leased tuple. `deliveries` counts its leases, this one included."""

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None = None, *_: object
    ) -> None:
        if self._ended:
            return
        try:
            if kind is None:
                self.ack()
            else:
                # The lease runs out by itself, and the block's own exception says more.
                with contextlib.suppress(PeerdError):
                    self._runner.run(self._abandon(error))
        finally:
            self._stop_renewing()


class Stream(StreamBase[T]):
    """Items as they come. It starts when it is made, and is cancelled when a loop over it is left."""

    def __next__(self) -> T:
        while (item := self._next(StopIteration)) is None:
            self._connection.wait_for_event(self._call)
        return item

    def __iter__(self) -> Iterator[T]:
        try:
            # A message may be None, so only StopIteration ends the loop.
            yield from iter(self.__next__, object())
        finally:
            self.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Messages(Stream[Any]):
    def __init__(self, runner: Runner, inbox: Inbox) -> None:
        self._runner = runner
        self._inbox = inbox

    def __next__(self) -> Any:
        for message in self._runner.run(self._inbox.next()):
            return message
        raise StopIteration

    @property
    def gaps(self) -> int:
        return self._inbox.gaps

    def close(self) -> None:
        self._inbox.close()

    def __exit__(self, *_: object) -> None:
        self.close()
        self._runner.run(self._inbox.stopped())


class Lookup(Stream[Match], LookupBase[Match]):
    """The matches of a `find`, and after them which hosts `answered` and which were `missed`."""


class Pipeline(PipelineOps):
    """Queues ops until `run`, or the end of its `with` block. `results` holds those of the last run."""

    def run(self, *, return_exceptions: bool = False) -> list[Any]:
        """Sends the queued ops, and returns their results in order once all have ended.

        If any fails, the tuples taken are put back and the first error is raised, with the index of each
        failed op in `details["failed"]`. With `return_exceptions` the errors are results like any other.
        """
        results: list[Any] = self._run(return_exceptions)
        return results

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None and self._queued:
            self.run()
