"""One connection to the daemon: sending requests, routing replies, and undoing abandoned calls.

Nothing here waits; `threads` and `tasks` add the two ways of waiting.

KeyboardInterrupt must lose nothing. CPython raises it only where a function starts, a loop repeats or a
call into C returns. So changes that belong together have no call between them, and the result of a system
call is stored by `list.extend(map(...))`, which does both without coming back to Python.
"""

from __future__ import annotations

import _socket
import itertools
import os
import weakref
from collections import deque
from collections.abc import Callable, Collection, Iterator
from threading import RLock, get_ident
from time import monotonic
from typing import Any, Generic, TypeVar

from peerd import limits
from peerd.client.connection import undo
from peerd.client.connection.backlog import Backlog
from peerd.client.connection.locate import open_socket
from peerd.client.connection.plain import patience_of
from peerd.client.results import refused
from peerd.client.wire import Message, Repeated, frame
from peerd.data.cbor import decode_trusted
from peerd.errors import BadRequest, Cancelled, Full, NoDaemon, PeerdError

T = TypeVar("T")

_RECEIVE_SIZE = (120 * 1024,)  # just below the size for which malloc asks the kernel
# Once glibc has seen a block of this size freed, it keeps twice as much. Otherwise it may give back the
# memory of every 64 KiB reply, and fault it in again for the next.
bytes(512 * 1024)
_SEND_FLAGS = (_socket.MSG_DONTWAIT | getattr(_socket, "MSG_NOSIGNAL", 0),)
_CLOSED = "the client is closed; make a new one with peerd.connect()"


def dial(
    socket: str | os.PathLike[str] | None, reconnect: bool, report: Callable[[str], None] | None = None
) -> _socket.socket:
    if not reconnect:
        return open_socket(socket)
    from peerd.client.connection.buffered import CborFrames
    from peerd.client.reconnect.log import BackgroundLog
    from peerd.client.reconnect.reconnector import open_reconnecting

    return open_reconnecting(socket, CborFrames(), report or BackgroundLog().warn)


class Call(Generic[T]):
    """One request, and its reply once that has come. `convert` makes the caller's result."""

    __slots__ = ("backlog", "convert", "frame", "reply", "request", "reversal", "wakers")

    def __init__(self, request_id: int, request: Message, convert: Callable[[Message], T]) -> None:
        # The id goes first, which lets the daemon know a request that it has read before.
        self.request = {"id": request_id, **request}
        self.convert = convert
        if type(request) is Repeated and request_id < 1 << 32:
            self.frame = request.start + request_id.to_bytes(4) + request.end
        else:
            self.frame = frame(self.request)
        self.reply: Message | None = None
        self.backlog: Backlog | None = None
        self.reversal: Call[Any] | None = None
        self.wakers: list[Callable[[], object]] = []

    def wake(self) -> None:
        for waker in self.wakers[:]:
            waker()


class Connection:
    def __init__(self, sock: _socket.socket, reconnects: bool = False) -> None:
        self.reconnects = reconnects
        self.ids = itertools.count(1)
        self.unclaimed = undo.Unclaimed()
        self._socket = sock
        # Never held while waiting. Reentrant, since a finaliser or a signal handler can run at any point.
        self._lock = RLock()
        self._calls: dict[int, Call[Any]] = {}
        self._abandoned: dict[int, Call[Any]] = {}
        # Why no new call can start.
        self._refusal: str | None = None
        # Never sent. It gets its reply when the socket is closed, so it can be waited for like any call.
        self._end: Call[Any] = Call(0, {}, dict)

        self._outgoing: deque[bytes] = deque()
        self._sent: list[int] = []  # adds up to what is sent of the first of `_outgoing`
        self._sender: int | None = None  # the thread inside `_send_queued`
        self._can_send = True

        self._chunks: list[bytes] = []
        self._position = 0  # in the first chunk
        self._needed = 0  # the length of the frame that is not yet whole
        self._serial = 0  # messages handled
        _CONNECTIONS.add(self)

    # Sending

    def within(self, seconds: float | None, request: Message) -> Message:
        """The request, with how long it may wait for a daemon that is away. None is for ever."""
        return request | {"away": seconds} if self.reconnects else request

    def check_open(self) -> None:
        if self._refusal is not None:
            raise NoDaemon(self._refusal)

    def start(self, calls: dict[int, Call[Any]], frames: bytes) -> None:
        with self._lock:
            if self._refusal is not None:
                raise NoDaemon(self._refusal)
            self._calls |= calls
            self._outgoing.append(frames)
            self._send_queued()

    def start_stream(self, call: Call[Any]) -> None:
        call.backlog = Backlog()
        self.start({call.request["id"]: call}, call.frame)

    def _claim(self, call: Call[Any]) -> bool:
        """Answers a call with the event that the same call brought about before it was interrupted."""
        with self._lock:
            key = self.unclaimed.find(call.request)
            if key is not None:
                call.reply = self.unclaimed.kept[key][1]
                del self.unclaimed.kept[key]
            return key is not None

    def _flush(self) -> None:
        """Sends as much as the socket takes without waiting."""
        with self._lock:
            self._send_queued()

    def _send_queued(self) -> None:
        outgoing = self._outgoing
        if self._sender is not None:
            return
        try:
            self._sender = get_ident()
            while outgoing and self._can_send:
                data, sent = outgoing[0], self._sent
                rest = memoryview(data)[sum(sent) :] if sent else data
                sent.extend(map(self._socket.send, (rest,), _SEND_FLAGS))
                total = sum(sent)
                if total < len(data):
                    self._sent = [total]
                    break
                self._sent = []
                del outgoing[0]
        except BlockingIOError:
            pass
        except OSError as error:
            if error.errno is None:  # from a signal handler
                raise
            # The reader still gets the replies that were on their way, and then ends the connection.
            self._stop_sending(_socket.SHUT_RDWR)
        finally:
            self._sender = None

    def _stop_sending(self, how: int) -> None:
        with self._lock:
            self._can_send = False
            try:  # noqa: SIM105
                self._socket.shutdown(how)
            except OSError:
                pass

    def _cancel(self, request_id: int) -> None:
        self._outgoing.append(frame({"id": next(self.ids), "op": "cancel", "request": request_id}))

    # Receiving. One thread at a time.

    def _receive(self) -> None:
        try:
            self._chunks.extend(map(self._socket.recv, _RECEIVE_SIZE))
        except BlockingIOError:
            return
        except OSError as error:
            if error.errno is None:  # from a signal handler
                raise
            self._chunks.append(b"")
        self._parse()

    def _parse(self) -> None:
        """Handles each whole message received. After an interruption it goes on from where it was."""
        chunks = self._chunks
        ended = not chunks[-1]
        if len(chunks) > 1:
            if not ended and sum(map(len, chunks)) < self._needed:
                return
            chunks[:] = (b"".join(chunks),)
        data = chunks[0]
        size = len(data)
        start = self._position
        end = 0
        while start < size:
            end = start + 4 + int.from_bytes(data[start : start + 4])
            if end > size:
                break
            self._route(data, start, end)
            self._position = start = end
            self._serial += 1
        self._position = 0
        if start < size:
            self._needed = end - start if size - start >= 4 else 0
            chunks[0] = data[start:]
        else:
            self._needed = 0
            del chunks[0]
        if self._abandoned:
            self._settle()
        if ended:
            self._finish(
                "the connection to the daemon was lost; check that peerd is running, and connect again"
            )

    def _route(self, data: bytes, start: int, end: int) -> None:
        message = decode_trusted(data[start + 4 : end])
        request_id = message["id"]
        call = self._calls.get(request_id)
        if call is None:
            if request_id is None:
                # Nothing says which call this answers, and that call would wait for ever.
                self._refusal = f"the daemon refused the connection: {message.get('message')}"
                self._stop_sending(_socket.SHUT_RDWR)
        elif "ok" in message:
            call.reply = message
            if request_id in self._calls:
                del self._calls[request_id]
            if call.wakers:
                call.wake()
        elif call.backlog is None:
            self.cut(call, BadRequest(f"{call.request['op']} sends events here; use stream(), not call()"))
        else:
            try:
                call.backlog.push(self._serial, message, data[start:end])
            except Full as error:
                self.cut(call, error)
            call.wake()

    # Giving up

    def cut(self, call: Call[Any], error: PeerdError) -> None:
        """Ends a call here and now, and tells the daemon. Its later messages are ignored."""
        request_id, reply = call.request["id"], refused(error)
        with self._lock:
            if request_id in self._calls:
                self._cancel(request_id)
                call.reply = reply
                self._calls.pop(request_id, None)
                self._flush()
        call.wake()

    def abandon(self, calls: Collection[Call[Any]]) -> None:
        """Cancels calls whose caller has gone. What they yield all the same will be undone or kept."""
        with self._lock:
            for call in calls:
                request_id = call.request["id"]
                if call.request["op"] not in undo.MATTERS:
                    self.cut(call, Cancelled("the call was interrupted"))
                elif request_id in self._calls:
                    self._abandoned[request_id] = call
                    self._cancel(request_id)
                elif call.reply is not None:
                    self._abandoned[request_id] = call
            self._settle()

    def _settle(self) -> None:
        with self._lock:
            for request_id, call in list(self._abandoned.items()):
                if call.reply is None:
                    continue
                request = self.unclaimed.keep_or_reverse(call.request, call.reply)
                if request is None:
                    del self._abandoned[request_id]
                    continue
                reversal_id = next(self.ids)
                call.reversal = reversal = Call(reversal_id, request, dict)
                del self._abandoned[request_id]
                self._abandoned[reversal_id] = self._calls[reversal_id] = reversal
                self._outgoing.append(reversal.frame)
            self._flush()
            if self._end.reply is not None and self._calls:
                self._fail_calls()

    def _settling(self, calls: Collection[Call[Any]]) -> Iterator[Call[Any]]:
        """The calls to wait for, one after another, until these abandoned ones are undone."""
        for call in calls:
            if call.request["id"] in self._abandoned:
                yield call
                self._settle()
            if call.reversal is not None:
                yield call.reversal

    def _deadlines(self) -> Iterator[float]:
        """How long to wait for calls to settle. Take the next whenever one has passed.

        The daemon may be waiting for a silent link, so halfway it is asked how long it does that.
        """
        began, seconds = monotonic(), limits.CLIENT_SETTLE_SECONDS
        yield began + seconds / 2
        status: Call[Any] = Call(next(self.ids), {"op": "status"}, dict)
        with self._lock:
            if self._can_send:
                self._calls[status.request["id"]] = status
                self._outgoing.append(status.frame)
                self._flush()
        yield began + seconds
        if (patience := patience_of(status.reply or {})) > 1:
            yield began + seconds * patience

    # Closing

    def _begin_close(self) -> None:
        with self._lock:
            if self._refusal is not None:
                return
            self._refusal = _CLOSED
            for request_id, call in list(self._calls.items()):
                if call.backlog is not None:
                    self.cut(call, Cancelled("the client was closed"))
                elif request_id not in self._abandoned:
                    self._cancel(request_id)
            self._flush()

    def _finish(self, cause: str) -> None:
        """Closes the socket, and fails every call that has no reply."""
        with self._lock:
            self._refusal = self._refusal or cause
            self._can_send = False
            self._end.reply = {"ok": True}
            self._close_socket()
            self._fail_calls()
            self._outgoing.clear()
        self._end.wake()
        self.unclaimed.close()

    def _close_socket(self) -> None:
        self._socket.close()

    def _fail_calls(self) -> None:
        waiting = list(self._outgoing)[1 if sum(self._sent) else 0 :]
        unsent = set(map(id, waiting))
        for request_id, call in list(self._calls.items()):
            call.reply = refused(NoDaemon(str(self._refusal), in_doubt=id(call.frame) not in unsent))
            self._calls.pop(request_id, None)
            call.wake()
        self._settle()

    def _leave_to_parent(self) -> None:
        """In a forked child. Nothing is sent or shut down: the parent goes on using the connection."""
        self._lock = RLock()
        self._refusal = "this client belongs to the parent process; call peerd.connect() after the fork"
        self._can_send = False
        self._end.reply = {"ok": True}
        self._socket.close()
        for call in self._calls.values():
            call.reply = refused(NoDaemon(self._refusal))
            # Its file is shared with the parent too.
            call.backlog = None if call.backlog is None else Backlog()
        self._calls, self._abandoned, self.unclaimed = {}, {}, undo.Unclaimed()
        self._outgoing.clear()


_CONNECTIONS: weakref.WeakSet[Connection] = weakref.WeakSet()


def _after_fork() -> None:
    for connection in _CONNECTIONS:
        connection._leave_to_parent()


os.register_at_fork(after_in_child=_after_fork)
