"""One client's connection: its requests in order, its open calls, and its replies. No I/O."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from peerd import limits
from peerd.api.call import SessionCall, error_reply
from peerd.api.framing import CborFrames, Frame, Framing
from peerd.api.ops import RequestId
from peerd.api.output import Batch, Connection, Output
from peerd.data.values import brief
from peerd.errors import BadRequest, PeerdError
from peerd.ports import Action, entry_point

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
        self.output = Output(connection, node.clock)
        self.closed = False
        self._frames: deque[Frame] = deque()
        self._calls: dict[SessionCall, None] = {}
        self._by_id: dict[RequestId, SessionCall] = {}
        self._on_close: list[Callable[[], object]] = []
        self._on_drained: list[Callable[[], object]] = []
        self._reading = True
        self._ended = False  # the client has stopped sending

    # From the driver

    @entry_point
    def received(self, data: bytes) -> None:
        self._frames.extend(self._framing.feed(data))
        self._work()

    @entry_point
    def ended(self, gone: bool = False) -> None:
        """The client has closed its sending side, or if `gone`, the whole connection."""
        self._frames.extend(self._framing.finish())
        self._ended = True
        if gone:
            self.lost()
        else:
            self._work()

    @entry_point
    def writable(self) -> None:
        self.output.write()
        self._wrote()

    @entry_point
    def lost(self, last_data: bytes = b"") -> None:
        """Nothing more can be written. Requests that had arrived whole are still carried out."""
        if self.closed:
            return
        self.closed = True
        self._connection.close()
        self._frames.extend(self._framing.feed(last_data))
        for call in list(self._calls):
            call.stop("cancelled")
        for undo in self.output.abandon():
            undo()
        self._on_drained.clear()
        self._work()

    # Requests

    def _work(self) -> None:
        node, frames = self._node, self._frames
        node.begin()
        if len(frames) == 1 and self.output.bytes <= limits.CLIENT_BACKLOG_BYTES:
            self._handle(frames.popleft())
        elif frames:
            self._handle_slice()
        if self._reading != (not frames and not self._ended) and not self.closed:
            self._reading = not self._reading
            self._connection.set_reading(self._reading)
        if not frames and (self._ended or self.closed):
            self._wind_down()
        node.settle()

    def _handle_slice(self) -> None:
        frames, output, now = self._frames, self.output, self.clock.now
        deadline = now() + limits.CLIENT_SLICE_SECONDS
        for _ in range(limits.CLIENT_SLICE_REQUESTS):
            if output.bytes > limits.CLIENT_BACKLOG_BYTES and not self.closed:
                self.when_drained(self._work)
                return
            self._handle(frames.popleft())
            if not frames:
                return
            if now() > deadline:
                break
        self.clock.call_soon(self._work)

    def _handle(self, frame: Frame) -> None:
        node = self._node
        id, request = node.reader.read(self._framing, frame, self._is_cbor)
        if id in self._by_id and not isinstance(request, PeerdError):
            request = BadRequest(f"the id {brief(id)} belongs to a request that is still open")
        if isinstance(request, PeerdError):
            self.send(error_reply(id, request))
            return
        name, fields, timeout = request
        call = SessionCall(self, name, id, timeout == 0)
        node.requests[name] += 1
        try:
            node.handlers[name](call, **fields)
        except PeerdError as error:
            call.fail(error)
        else:
            if not call.done:
                self._keep_open(call, timeout, len(frame))

    def _keep_open(self, call: SessionCall, timeout: float | None, size: int) -> None:
        call.size = size
        self._calls[call] = None
        if call.id is not None:
            self._by_id[call.id] = call
        call.refusal = self._node.admit(size)
        if self.closed:
            # Nobody is there to cancel it, so it gets the one try that a half-closed client would.
            call.stop("closed")
        elif call.refusal is not None:
            call.stop("cancelled")
        elif timeout == 0:
            call.stop("timeout")
        elif timeout is not None:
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

    def _wind_down(self) -> None:
        for call in list(self._calls):
            call.stop("cancelled" if self.closed else "closed")
        if self.closed:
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
        data = self._framing.encode(message)
        batch.chunks.append(data)
        if undo is not None:
            batch.undos.append((position, undo))
        if written is not None:
            batch.receipts.append((position, written))
        output.bytes += len(data)
        if not position:
            self._node.mark(self)
        if output.bytes > 3 * limits.CLIENT_BEHIND_BYTES:
            _log.warning("dropped a client that had stopped reading its replies")
            self.clock.call_soon(self.lost)
        return batch, position

    def replace(self, slot: Slot, message: dict[str, Any]) -> None:
        batch, position = slot
        if not self.closed:
            data = self._framing.encode(message)
            self.output.bytes += len(data) - len(batch.chunks[position])
            batch.chunks[position] = data

    def release(self, batch: Batch) -> None:
        """The store has committed what these replies report."""
        if self.closed:
            for _, undo in batch.undos:
                undo()
        else:
            self.output.release(batch)
            if self._on_drained or self._ended:
                self._wrote()

    def when_drained(self, action: Callable[[], object]) -> None:
        self._on_drained.append(action)

    def _wrote(self) -> None:
        if self._on_drained and self.output.bytes <= limits.CLIENT_BACKLOG_BYTES // 2:
            actions, self._on_drained = self._on_drained, []
            for action in actions:
                self.clock.call_soon(action)
        if self._ended and not (self._frames or self._calls or self.output.bytes):
            self.clock.call_soon(self.lost)
