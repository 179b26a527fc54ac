"""One client's connection: its requests in order, its open calls, and its replies. No I/O."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from peerd import limits
from peerd.api.call import SessionCall, error_reply
from peerd.api.framing import CborFrames, Framing
from peerd.api.intake import Intake
from peerd.api.ops import RequestId
from peerd.api.output import Batch, Connection, LongReply, Output
from peerd.api.requests import Request, waiting_memory
from peerd.data.long.runs import SHORT, size
from peerd.data.values import brief
from peerd.errors import BadRequest, PeerdError
from peerd.ports import Action, Stop, entry_point

if TYPE_CHECKING:
    from peerd.api.node import Node

_log = logging.getLogger(__name__)

Slot = tuple[Batch, int]


class Session:
    """The driver calls `received`, `ended`, `writable` and `lost`."""

    def __init__(self, node: Node, framing: Framing, connection: Connection) -> None:
        self._node = node
        self._framing = framing
        self._is_cbor = type(framing) is CborFrames
        self._connection = connection
        self.clock = node.clock
        self.doubts = node.doubts
        self.buffers = node.buffers
        self.output = Output(connection, node.clock, node.buffers, self.writable)
        self.closed = False
        self.intake = Intake(node, self, framing, connection)
        self._frames = self.intake.frames
        self._calls: dict[SessionCall, None] = {}
        self._by_id: dict[RequestId, SessionCall] = {}
        self._on_close: list[Callable[[], object]] = []
        self._on_drained: list[Callable[[], object]] = []
        self.has_ended = False  # the client has stopped sending

    # From the driver

    def received(self, data: bytes) -> None:
        # `entry_point` written out, since every request comes this way.
        try:
            intake, node = self.intake, self._node
            intake.received += len(data)
            frames: list[Any] = self._framing.feed(data)
            is_busy = self._frames or self.output.bytes or self.closed
            if is_busy or len(frames) != 1 or (length := len(frames[0])) > limits.FRAME_SHORT_BYTES:
                intake.frames_memory = None
                self._frames.extend(frames)
                self.work()
                return
            node.begin()
            id, request = node.reader.read(self._framing, frames[0], self._is_cbor)
            self._start(id, request, length)
            node.settle()
            if intake.charged or intake.partial.size or self.output.uncommitted or not intake.reading:
                intake.update()
        except Exception:
            self.clock.abort()

    @entry_point
    def ended(self, gone: bool = False) -> None:
        """The client has closed its sending side, or if `gone`, the whole connection."""
        self._frames.extend(self._framing.finish())
        self.has_ended = True
        if gone:
            self.lost()
        else:
            self.work()

    @entry_point
    def writable(self) -> None:
        if not self.closed:
            self.output.write()
            self.wake_drained()
            self.intake.update()

    @entry_point
    def lost(self, last_data: bytes = b"") -> None:
        """Nothing more can be written. Requests that had arrived whole are still carried out."""
        if self.closed:
            return
        self.closed = True
        self._connection.close()
        self._frames.extend(self._framing.feed(last_data))
        self.intake.partial.take()
        self._stop_calls("cancelled")
        self.output.abandon()
        self._undo_slice()
        self._on_drained.clear()
        self.work()

    @entry_point
    def shut_down(self) -> None:
        """As `lost`, but there may be no later turn, so every tuple goes back now."""
        self.lost()
        while self.output.watched:
            self._undo_slice()

    # Requests

    def work(self) -> None:
        node, frames = self._node, self._frames
        node.begin()
        if frames:
            self._handle_slice()
        if not frames and (self.has_ended or self.closed):
            self._wind_down()
        node.settle()
        intake = self.intake
        holds = frames or intake.charged or intake.partial.size or self.output.uncommitted
        if holds or self.has_ended or not intake.reading:
            intake.update()

    def _handle_slice(self) -> None:
        frames, output, now = self._frames, self.output, self.clock.now
        read, framing, is_cbor = self._node.reader.read, self._framing, self._is_cbor
        deadline = now() + limits.CLIENT_SLICE_SECONDS
        own_bytes, short_bytes, start = limits.CLIENT_OWN_BYTES, limits.FRAME_SHORT_BYTES, self._start
        for _ in range(limits.CLIENT_SLICE_REQUESTS):
            if output.bytes > own_bytes and self.intake.long is None and self._must_read():
                if self.work not in self._on_drained:
                    self.when_drained(self.work)
                return
            if (length := len(frames[0])) <= short_bytes:
                frame: Any = frames.popleft()
                id, request = read(framing, frame, is_cbor)
                start(id, request, length)
            elif not self._handle_long():
                return
            if not frames:
                return
            if now() > deadline:
                break
        self.clock.call_soon(self.work)

    def _handle_long(self) -> bool:
        """False if the first frame needs another slice."""
        taken = self.intake.take_long()
        if taken is None:
            return False
        (id, request), length = taken
        self._start(id, request, length)
        return True

    def _start(self, id: RequestId, request: Request | PeerdError, length: int) -> None:
        node = self._node
        self.output.open.requests += length + limits.CLIENT_MESSAGE_BYTES
        if type(request) is not tuple or id in self._by_id:
            self._refuse(id, request)
            return
        name, fields, timeout, memory = request
        call = SessionCall(self, name, id, timeout == 0)
        node.requests[name] += 1
        try:
            node.handlers[name](call, **fields)
        except PeerdError as error:
            call.fail(error)
        else:
            if call.done:
                call.on_stop = None
            else:
                call.size = memory or waiting_memory(fields)
                self._keep_open(call, timeout, fields)

    def _refuse(self, id: RequestId, error: Request | PeerdError) -> None:
        if not isinstance(error, PeerdError):
            error = BadRequest(f"the id {brief(id)} belongs to a request that is still open")
        self.send(error_reply(id, error))

    def _keep_open(self, call: SessionCall, timeout: float | None, fields: dict[str, Any]) -> None:
        call.remote = "host" in fields or "group" in fields
        self._calls[call] = None
        if call.id is not None:
            self._by_id[call.id] = call
        call.refusal = self._node.admit(call.size)
        if self.closed:
            # Nobody is there to cancel it, so it gets the one try that a half-closed client would.
            call.stop("closed")
        elif call.refusal is not None:
            call.stop("cancelled")
        elif timeout is None:
            pass
        elif timeout == 0:
            call.stop("timeout")
        else:
            call.timer = self.clock.call_later(timeout, partial(call.stop, "timeout"))

    def forget(self, call: SessionCall) -> None:
        del self._calls[call]
        self._by_id.pop(call.id, None)
        self._node.dismiss(call.size)
        call.on_stop = None
        if call.timer is not None:
            call.timer.cancel()

    def cancel(self, call: SessionCall, request: RequestId) -> None:
        if request in self._by_id:
            self._by_id[request].stop("cancelled")
        call.reply({})

    def _stop_calls(self, reason: Stop) -> bool:
        """False if some are left for a later turn. A tuple that goes to one of those comes back."""
        running = filter(lambda call: reason not in call.stops and call.on_stop is not None, self._calls)
        calls = list(itertools.islice(running, limits.CLIENT_SLICE_STOPS))
        now = self.clock.now
        deadline = now() + limits.CLIENT_SLICE_SECONDS
        for call in calls:
            call.stop(reason)
            if now() > deadline:
                return False
        return len(calls) < limits.CLIENT_SLICE_STOPS

    def _undo_slice(self) -> bool:
        """Undoes the replies that a client that has gone never got. False if some are left."""
        if not self.closed:
            return True
        undos, now = self.output.watched, self.clock.now
        deadline = now() + limits.CLIENT_SLICE_SECONDS
        for _ in range(min(len(undos), limits.CLIENT_SLICE_REQUESTS)):
            self.output.undo_next()
            if now() > deadline:
                break
        return not undos

    def _wind_down(self) -> None:
        if not (self._stop_calls("cancelled" if self.closed else "closed") and self._undo_slice()):
            self.clock.call_later(0, self.work)
        elif self.closed:
            actions, self._on_close = self._on_close, []
            for action in actions:
                action()
            self._node.sessions.pop(self, None)
        else:
            self._node.mark(self)

    def on_close(self, action: Callable[[], object]) -> None:
        if self in self._node.sessions:
            self._on_close.append(action)
        else:
            self.clock.call_soon(action)

    # Replies

    def send(
        self, message: dict[str, Any], undo: Action | None = None, written: Action | None = None
    ) -> Slot:
        output = self.output
        batch = output.open
        position = len(batch.chunks)
        if self.closed:
            return batch, position
        data: bytes | LongReply
        # Beside a tuple or an event's values nothing is long, and `write_later` has marked those if they are.
        if (
            len(message) == 2
            or type(message.get("tuple") or message.get("values")) is list
            or size(message) <= SHORT
        ):
            data = self._framing.encode(message)
        else:
            data = LongReply(message, self._framing.encode_long(message), self.buffers, undo is not None)
            output.count_long(data, 1)
            batch.has_long = True
        batch.chunks.append(data)
        if undo is not None:
            batch.undos[position] = undo, message
        if written is not None:
            batch.receipts.append((position, written))
        unsent = output.bytes = output.bytes + len(data)
        if not position:
            self._node.mark(self)
        # A lone short reply is charged only if it cannot be written at once.
        if unsent > limits.CLIENT_OWN_BYTES and (unsent > SHORT or unsent != len(data)):
            self.intake.charge()
            if (output.bytes if self.buffers.overdrawn else output.behind) > 3 * limits.CLIENT_BEHIND_BYTES:
                _log.warning("dropped a client that had stopped reading its replies")
                self.clock.call_soon(self.lost)
        return batch, position

    def replace(self, slot: Slot, message: dict[str, Any]) -> None:
        batch, position = slot
        if not self.closed and position < len(batch.chunks):
            data = self._framing.encode(message)
            old, batch.chunks[position] = batch.chunks[position], data
            self.output.bytes += len(data) - len(old)
            if isinstance(old, LongReply):
                self.output.count_long(old, -1)
                old.end()

    def write_lone(self) -> bool:
        """The short way for one small reply that waits for nothing. False if it must be sealed after all."""
        output = self.output
        batch = output.open
        chunks = batch.chunks
        # Then no other reply is held or queued.
        is_lone = len(chunks) == 1 and len(chunks[0]) == output.bytes <= SHORT
        if not is_lone or output.sealed or batch.receipts:
            return False
        if self.closed or self.has_ended or self._on_drained or self.intake.charged:
            return False
        output.bytes -= (written := self._connection.write(chunks[0]))
        if output.bytes:
            batch.written = written
            return False
        chunks.clear()
        output.open = Batch()
        return True

    def release(self, batch: Batch) -> None:
        """The store has committed what these replies report."""
        if self.closed:
            for undo in self.output.discard(batch):
                undo()
        else:
            self.output.release(batch)
            if self._on_drained or self.has_ended:
                self.wake_drained()
        if self.intake.charged or self.output.bytes:
            self.intake.update()

    def is_congested(self) -> bool:
        """True while further replies should wait for the client to read."""
        unsent = self.output.bytes
        if unsent <= limits.CLIENT_OWN_BYTES or self.closed:
            return False
        return unsent > limits.CLIENT_BACKLOG_BYTES or self.buffers.tight

    def _must_read(self, most: float = 1) -> bool:
        """True while further requests wait for the client to read. `most` is a share of the backlog.

        A program that writes before it reads would then hang, so only bytes on the wire count.
        """
        is_behind = self.output.behind > most * limits.CLIENT_BACKLOG_BYTES
        return not self.closed and (is_behind or self.buffers.stops_requests)

    def when_drained(self, action: Callable[[], object]) -> None:
        self._on_drained.append(action)

    def wake_drained(self) -> None:
        if (
            self._on_drained
            and self.output.bytes <= limits.CLIENT_BACKLOG_BYTES // 2
            and not self.is_congested()
        ):
            actions, self._on_drained = self._on_drained, []
            for action in actions:
                self.clock.call_soon(action)
        elif self._frames and self.work in self._on_drained and not self._must_read(1 / 2):
            self._on_drained.remove(self.work)
            self.clock.call_soon(self.work)
        if self.has_ended and not (self._frames or self._calls or self.output.bytes):
            self.clock.call_soon(self.lost)
