"""Waiting on a connection from any number of threads, with no thread of its own.

One waiting thread at a time, the reader, receives for all. When its own reply has come it wakes another to
take over. A thread that is alone makes one `send` and one `recv`.
"""

from __future__ import annotations

import _socket
import select
from collections.abc import Callable, Collection, Coroutine
from threading import Condition, Lock, Thread, get_ident
from time import monotonic
from typing import Any, TypeVar

from peerd.client.connection.core import Call, Connection
from peerd.client.results import refusal
from peerd.client.wire import Message
from peerd.errors import Busy

T = TypeVar("T")

# How often a thread that waits to send looks whether it should become the reader.
_TICK_SECONDS = 0.02


class BlockingConnection(Connection):
    def __init__(self, sock: _socket.socket, reconnects: bool = False) -> None:
        super().__init__(sock, reconnects)
        # The reader's thread, under key 0. Unlike a lock, it shows after an interruption who got it.
        self._reader: dict[int, int] = {}
        self._sleepers: list[Callable[[], None]] = []
        self._close_owed = False

    def call(
        self, request: Message, convert: Callable[[Message], T], started: Callable[[int], None] | None = None
    ) -> T:
        request_id = next(self.ids)
        call = Call(request_id, request, convert)
        if self._reader or self._sender:
            self._refuse_reentry()
        try:
            if not (self.unclaimed.kept and self._claim(call)):
                self.start({request_id: call}, call.frame)
                if started is not None:
                    started(request_id)
            self._wait(call)
            reply: Any = call.reply
            if reply["ok"]:
                return convert(reply)
        except BaseException:
            self._give_up([call])
            raise
        if self._close_owed:
            self.close()
        raise refusal(reply)

    def run(self, calls: dict[int, Call[Any]], collect: Callable[[], T]) -> T:
        """Makes the calls together. If `collect` raises, or anything else does, all are abandoned."""
        self._refuse_reentry()
        try:
            self.start(calls, b"".join([call.frame for call in calls.values()]))
            for call in reversed(calls.values()):
                if call.reply is None:
                    self._wait(call)
            return collect()
        except BaseException:
            self._give_up(calls.values())
            raise

    def wait_for_event(self, call: Call[Any]) -> None:
        self._refuse_reentry()
        try:
            self._wait(call)
        except BaseException:
            self._recover()
            raise
        if self._close_owed:
            self.close()

    def close(self) -> None:
        self._begin_close()
        # In a signal handler the interrupted call is still using the socket, so it is left to finish.
        self._close_owed = self._is_reentered()
        if self._close_owed:
            return
        try:
            for deadline in self._deadlines():
                while (calls := list(self._calls.values())) and self._wait(calls[0], deadline):
                    self._settle()
                if not calls:
                    # The daemon hangs up once it has let go of this client's agents, leases and tuples.
                    self._stop_sending(_socket.SHUT_WR)
                    if self._wait(self._end, deadline):
                        break
        finally:
            self._recover()
            # Only the reader may close the socket, or it could read from a descriptor that was reused.
            self._stop_sending(_socket.SHUT_RDWR)
            self._wait(self._end)

    def _is_reentered(self) -> bool:
        return get_ident() in (self._reader.get(0), self._sender)

    def _refuse_reentry(self) -> None:
        if self._is_reentered():
            raise Busy("a signal handler cannot use the client that it interrupted; give it one of its own")

    def _give_up(self, calls: Collection[Call[Any]]) -> None:
        try:
            self._recover()
            self.abandon(calls)
            for deadline in self._deadlines():
                if all(self._wait(call, deadline) for call in self._settling(calls)):
                    break
        finally:
            self._recover()
        if self._close_owed:
            self.close()

    def _recover(self) -> None:
        """After an interruption this thread may still be the reader, or owe another a wake-up."""
        if self._reader.get(0) == get_ident():
            del self._reader[0]
        for wake in self._sleepers[:]:
            wake()

    def _wait(self, call: Call[Any], deadline: float | None = None) -> bool:
        """Waits until the call has its reply or an event. False if the deadline came first."""
        me = get_ident()
        reader = self._reader
        while call.reply is None and not call.backlog:
            if deadline is not None and monotonic() >= deadline:
                return False
            if reader.setdefault(0, me) == me:
                self._read(call, deadline)
                del reader[0]
            elif self._outgoing and self._can_send:
                self._poll(select.POLLOUT, _TICK_SECONDS)
            else:
                self._sleep(call, deadline)
            if self._sleepers and not reader:
                for wake in self._sleepers[:1]:
                    wake()
        return True

    def _read(self, call: Call[Any], deadline: float | None) -> None:
        if self._chunks:
            self._parse()
        while call.reply is None and not call.backlog:
            if deadline is None and not self._outgoing:
                self._receive()
                continue
            seconds = None if deadline is None else deadline - monotonic()
            if seconds is not None and seconds <= 0:
                return
            # The daemon stops reading from a client that does not read, so sending alone could deadlock.
            sending = select.POLLOUT if self._outgoing and self._can_send else 0
            if self._poll(select.POLLIN | sending, seconds) & ~select.POLLOUT:
                self._receive()

    def _poll(self, wanted: int, seconds: float | None) -> int:
        descriptor = self._socket.fileno()
        if descriptor < 0:
            return select.POLLHUP
        poller = select.poll()
        poller.register(descriptor, wanted)
        happened = sum(events for _, events in poller.poll(None if seconds is None else seconds * 1000))
        if happened & select.POLLOUT or not wanted & select.POLLIN:
            self._flush()
        return happened

    def _sleep(self, call: Call[Any], deadline: float | None) -> None:
        bell = Lock()
        bell.acquire()

        def wake() -> None:
            try:  # noqa: SIM105
                bell.release()
            except RuntimeError:
                pass

        try:
            call.wakers += [wake]
            self._sleepers += [wake]
            if self._reader and call.reply is None and not call.backlog:
                bell.acquire(timeout=-1 if deadline is None else max(0, deadline - monotonic()))
        finally:
            self._sleepers.remove(wake)
            call.wakers.remove(wake)

    def _leave_to_parent(self) -> None:
        super()._leave_to_parent()
        self._reader, self._sleepers, self._sender = {}, [], None


class ThreadBell:
    def __init__(self) -> None:
        self._condition = Condition()

    def ring(self) -> None:
        with self._condition:
            self._condition.notify_all()

    async def until(self, condition: Callable[[], object], timeout: float | None = None) -> bool:
        with self._condition:
            return bool(self._condition.wait_for(condition, timeout))


class ThreadRunner:
    """The blocking client's `Runner`."""

    def __init__(self, connection: BlockingConnection) -> None:
        self.connection = connection

    def run(self, steps: Coroutine[Any, Any, T]) -> T:
        try:
            steps.send(None)
        except StopIteration as end:
            result: T = end.value
            return result
        raise RuntimeError("a blocking client cannot await")

    def spawn(self, steps: Coroutine[Any, Any, None]) -> None:
        Thread(target=self.run, args=(steps,), name="peerd", daemon=True).start()

    def bell(self) -> ThreadBell:
        return ThreadBell()

    async def call(
        self, request: Message, convert: Callable[[Message], T], started: Callable[[int], None] | None = None
    ) -> T:
        return self.connection.call(request, convert, started)

    async def wait_for_event(self, call: Call[Any]) -> None:
        self.connection.wait_for_event(call)

    async def wait_at_most(self, call: Call[Any], seconds: float) -> None:
        self.connection._wait(call, monotonic() + seconds)
