"""One connection to the daemon, shared by any number of agents on one thread.

An agent is a generator that yields when it must wait: the time by which to resume it, or None. All are
resumed whenever anything happens. An agent sees the final reply of every request, even of one that it has
cancelled, so it always learns whether the request took effect.
"""

from __future__ import annotations

import select
import time
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

from peerd import limits
from peerd.client.connection.locate import open_socket
from peerd.client.connection.plain import Message, refusal
from peerd.client.wire import frame
from peerd.data.cbor import decode_trusted
from peerd.errors import NoDaemon

T = TypeVar("T")
Waiting = Generator[float | None, None, T]

# A deadline that has passed: resume after the others have had a turn.
SOON = 0.0
# `select` refuses very long waits.
_LONGEST_SECONDS = 3600.0
_READ_BYTES = 64 * limits.KIB


class Request:
    """A request that was sent. `reply` is empty until the final reply has come."""

    __slots__ = ("id", "on_event", "reply")

    def __init__(self, id: int, on_event: Callable[[Message], None] | None) -> None:
        self.id = id
        self.on_event = on_event
        self.reply: Message = {}


class SharedConnection:
    """Sends the agents' requests and routes the replies. `run` is the loop that resumes them."""

    def __init__(self, socket: str | None) -> None:
        self._socket = open_socket(socket)
        self._last_id = 0
        self._unsent, self._received = bytearray(), bytearray()
        self._open: dict[int, Request] = {}
        # Descriptors that some agent wants to read before the next wait ends.
        self.watched: set[int] = set()
        # Set by an agent that has changed something another may wait for. All are then resumed at once.
        self.changed = False

    def send(self, op: str, fields: Message, on_event: Callable[[Message], None] | None = None) -> Request:
        """Fields are in wire form, and None leaves one out. The request goes at the next wait."""
        self._last_id += 1
        request = Request(self._last_id, on_event)
        self._unsent += frame({"id": request.id, "op": op, **fields})
        self._open[request.id] = request
        return request

    def cancel(self, request: Request) -> None:
        if not request.reply:
            self.send("cancel", {"request": request.id})

    def call(self, op: str, **fields: object) -> Waiting[Message]:
        request = self.send(op, fields)
        while not request.reply:
            yield None
        if not request.reply["ok"]:
            raise refusal(request.reply)
        return request.reply

    def run(self, task: Waiting[T]) -> T:
        while True:
            try:
                deadline = next(task)
            except StopIteration as end:
                result: T = end.value
                return result
            self._wait(SOON if self.changed else deadline)
            self.changed = False

    def _wait(self, deadline: float | None) -> None:
        try:
            if self._unsent:
                self._socket.sendall(self._unsent)
                self._unsent.clear()
            if (deadline is not None or self.watched) and not self._is_readable(deadline):
                return
            data = self._socket.recv(_READ_BYTES)
        except OSError:
            data = b""
        if not data:
            raise NoDaemon("the daemon closed the connection; check that it is running with `peerctl status`")
        received = self._received
        received += data
        while len(received) >= (end := 4 + int.from_bytes(received[:4])):
            self._route(decode_trusted(bytes(received[4:end])))
            del received[:end]

    def _is_readable(self, deadline: float | None) -> bool:
        left = _LONGEST_SECONDS if deadline is None else deadline - time.monotonic()
        sources = [self._socket.fileno(), *self.watched]
        self.watched.clear()
        return sources[0] in select.select(sources, [], [], min(max(left, 0), _LONGEST_SECONDS))[0]

    def _route(self, message: Message) -> None:
        if message["id"] is None:
            raise refusal(message)
        if "ok" in message:
            self._open.pop(message["id"]).reply = message
        elif on_event := self._open[message["id"]].on_event:
            on_event(message)

    def close(self) -> None:
        self._socket.close()


def earliest(deadlines: Iterable[float | None]) -> float | None:
    return min((deadline for deadline in deadlines if deadline is not None), default=None)


def sleep(seconds: float) -> Waiting[None]:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        yield deadline


class Job:
    """A task that goes on in the background for as long as it is advanced."""

    def __init__(self, task: Waiting[object]) -> None:
        self._task = task
        self.done = False
        self.result: object = None
        self.deadline: float | None = None

    def advance(self) -> bool:
        if not self.done:
            try:
                self.deadline = next(self._task)
            except StopIteration as end:
                self.done, self.result, self.deadline = True, end.value, None
        return self.done


def side_by_side(tasks: Iterable[Waiting[T]]) -> Waiting[list[Any]]:
    """Runs the tasks in turns until all have ended, and returns their results."""
    jobs = [Job(task) for task in tasks]
    while not all([job.advance() for job in jobs]):  # noqa: C419
        yield earliest([job.deadline for job in jobs])
    return [job.result for job in jobs]
