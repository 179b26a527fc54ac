"""One client's connection: its requests in order, its open calls, and its replies. No I/O."""

from __future__ import annotations

import itertools
import logging
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from peerd import limits
from peerd.api.call import SessionCall, error_reply
from peerd.api.frames import Frame, LongFrame, RefusedFrame
from peerd.api.framing import CborFrames, Framing
from peerd.api.ops import RequestId
from peerd.api.output import Batch, Connection, LongReply, Output
from peerd.api.requests import LongRequest, Read, Request, waiting_memory
from peerd.data.long.runs import SHORT, size
from peerd.data.values import VALUE_BYTES, brief
from peerd.errors import BadRequest, Full, PeerdError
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
        self._partial = framing.partial
        self._frames: deque[Frame] = deque()
        self._frames_memory: int | None = None  # of the short ones, once it has been added up
        self._long: LongRequest | None = None  # the first frame, while it is read in slices
        self._charged = 0
        self._received = 0
        self._used_turn = False
        self._calls: dict[SessionCall, None] = {}
        self._by_id: dict[RequestId, SessionCall] = {}
        self._on_close: list[Callable[[], object]] = []
        self._on_drained: list[Callable[[], object]] = []
        self._reading = True
        self._ended = False  # the client has stopped sending

    # From the driver

    @property
    def read_bytes(self) -> int:
        """The most that the next `received` should bring."""
        buffers = self.buffers
        if buffers.account.used < buffers.account.reserve or not buffers.tight:
            return limits.CLIENT_READ_BYTES
        return limits.CLIENT_READ_BYTES // 4 if buffers.turn is self else limits.CLIENT_TIGHT_READ_BYTES

    @entry_point
    def received(self, data: bytes) -> None:
        self._received += len(data)
        self._frames.extend(self._framing.feed(data))
        self._frames_memory = None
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
        if not self.closed:
            self.output.write()
            self._wrote()
            self._account()

    @entry_point
    def lost(self, last_data: bytes = b"") -> None:
        """Nothing more can be written. Requests that had arrived whole are still carried out."""
        if self.closed:
            return
        self.closed = True
        self._connection.close()
        self._frames.extend(self._framing.feed(last_data))
        self._partial.take()
        self._stop_calls("cancelled")
        for undo in self.output.abandon():
            undo()
        self._on_drained.clear()
        self._work()

    # Requests

    def _work(self) -> None:
        node, frames = self._node, self._frames
        node.begin()
        if len(frames) == 1 and not self.output.bytes and len(frames[0]) <= limits.FRAME_SHORT_BYTES:
            frame: Any = frames.popleft()
            id, request = node.reader.read(self._framing, frame, self._is_cbor)
            self._start(id, request, len(frame))
        elif frames:
            self._handle_slice()
        if not frames and (self._ended or self.closed):
            self._wind_down()
        node.settle()
        if frames or self._charged or self._partial.size or self._ended or not self._reading:
            self._account()

    def _handle_slice(self) -> None:
        frames, output, now = self._frames, self.output, self.clock.now
        deadline = now() + limits.CLIENT_SLICE_SECONDS
        for _ in range(limits.CLIENT_SLICE_REQUESTS):
            if output.bytes > limits.CLIENT_OWN_BYTES and self._long is None and self.is_congested():
                if self._work not in self._on_drained:
                    self.when_drained(self._work)
                return
            if len(frames[0]) <= limits.FRAME_SHORT_BYTES:
                self._handle(frames.popleft())
            elif not self._handle_long():
                return
            if not frames:
                return
            if now() > deadline:
                break
        self.clock.call_soon(self._work)

    def _handle(self, frame: Any) -> None:
        self._start(*self._node.reader.read(self._framing, frame, self._is_cbor), len(frame))

    def _handle_long(self) -> bool:
        """Works on the first frame for one slice. False if it is not through, and will be resumed."""
        frames, node = self._frames, self._node
        accounting = node.space.accounting
        read = None if self._long is not None else self._begin_long()
        if self._long is not None:
            read = self._read_long(self._long)
            if read is not None:
                accounting.encoded, self._long = self._long.encoded, None
        if read is None:
            return False
        length = len(frames.popleft())
        self._frames_memory, self._used_turn = None, self.buffers.turn is self
        self.buffers.end_decoding(self)
        # Its memory must not count against its own tuple.
        self._charge()
        self._start(*read, length)
        accounting.encoded = None
        return True

    def _begin_long(self) -> Read | None:
        """Reads the first frame at once if that is quick, and otherwise sets `_long`."""
        first: Any = self._frames[0]
        if len(first) <= limits.FRAME_QUICK_CBOR_BYTES:
            whole = first if type(first) is bytes else first.joined()
            if self._framing.is_quick(whole):
                return self._node.reader.read(self._framing, whole, self._is_cbor)
        frame = self._frames[0] = LongFrame(deque([first])) if type(first) is bytes else first
        self._long = LongRequest(self._framing, frame, self._node.budget.tuples)
        self._frames_memory = None
        return None

    def _read_long(self, request: LongRequest) -> Read | None:
        buffers, budget = self.buffers, self._node.budget
        while buffers.may_decode(self, request.tally.memory) and buffers.slices.may_go_on(self._work):
            read = request.step()
            if read is not None:
                return read
            memory = request.tally.memory
            if memory > limits.FRAME_DECODED_BYTES:
                own = min(self._charged, max(buffers.account.used - buffers.account.reserve, 0))
                if memory > budget.quotas.bytes - budget.shared + own:
                    return request.refuse(budget.tuples.full(memory))
        return None

    def _start(self, id: RequestId, request: Request | PeerdError, length: int) -> None:
        node = self._node
        self.output.open.requests += length + limits.CLIENT_MESSAGE_BYTES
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
            if call.done:
                call.on_stop = None
            else:
                self._keep_open(call, timeout, fields)

    def _keep_open(self, call: SessionCall, timeout: float | None, fields: dict[str, Any]) -> None:
        call.size = waiting_memory(fields)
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

    def _stop_calls(self, reason: Stop) -> bool:
        """False if some are left for a later turn. A tuple that goes to one of those comes back."""
        running = (call for call in self._calls if reason not in call.stops and call.on_stop is not None)
        calls = list(itertools.islice(running, limits.CLIENT_SLICE_STOPS))
        for call in calls:
            call.stop(reason)
        return len(calls) < limits.CLIENT_SLICE_STOPS

    def _wind_down(self) -> None:
        if not self._stop_calls("cancelled" if self.closed else "closed"):
            self.clock.call_later(0, self._work)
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
        weight = 0 if len(message) == 2 else size(message.get("tuple", message))
        if weight <= SHORT:
            data = self._framing.encode(message)
        else:
            data = LongReply(message, self._framing.encode_long(message), self.buffers)
            output.long_bytes += len(data)
            batch.has_long, weight = True, 0
        batch.chunks.append(data)
        if undo is not None:
            batch.undos.append((position, undo))
            batch.kept += weight + limits.CLIENT_MESSAGE_BYTES
        if written is not None:
            batch.receipts.append((position, written))
        output.bytes += len(data)
        if not position:
            self._node.mark(self)
        if output.bytes > limits.CLIENT_OWN_BYTES:
            self._charge()
            if output.bytes > 3 * limits.CLIENT_BEHIND_BYTES:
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
                self.output.long_bytes -= len(old)
                old.end()

    def write_lone(self) -> bool:
        return (
            not (self.closed or self._ended or self._on_drained or self._charged) and self.output.write_lone()
        )

    def release(self, batch: Batch) -> None:
        """The store has committed what these replies report."""
        if self.closed:
            for undo in self.output.discard(batch):
                undo()
        else:
            self.output.release(batch)
            if self._on_drained or self._ended:
                self._wrote()
        if self._charged or self.output.bytes:
            self._account()

    def is_congested(self) -> bool:
        """True while further replies should wait for the client to read."""
        unsent = self.output.bytes
        if unsent <= limits.CLIENT_OWN_BYTES or self.closed:
            return False
        return unsent > limits.CLIENT_BACKLOG_BYTES or self.buffers.tight

    def when_drained(self, action: Callable[[], object]) -> None:
        self._on_drained.append(action)

    def _wrote(self) -> None:
        if (
            self._on_drained
            and self.output.bytes <= limits.CLIENT_BACKLOG_BYTES // 2
            and not self.is_congested()
        ):
            actions, self._on_drained = self._on_drained, []
            for action in actions:
                self.clock.call_soon(action)
        if self._ended and not (self._frames or self._calls or self.output.bytes):
            self.clock.call_soon(self.lost)

    # Memory

    def _charge(self) -> None:
        """Brings the clients' account up to date."""
        frames, output = self._frames, self.output
        memory = self._partial.size + output.uncommitted + (0 if self.closed else output.memory)
        if frames:
            if self._frames_memory is None:
                self._frames_memory = sum(map(len, frames)) + len(frames) * VALUE_BYTES
            memory += self._frames_memory
            if self._long is not None and isinstance(frames[0], LongFrame):
                memory += self._long.tally.memory + frames[0].left - len(frames[0])
        if memory != self._charged:
            self.buffers.recharge(self, self._charged, memory)
            self._charged = memory

    def _account(self) -> None:
        """Also decides whether the client is read."""
        self._charge()
        buffers, uncommitted = self.buffers, self.output.uncommitted
        reading = not (self._frames or self._ended or self.closed)
        lacks_room = self._partial.size + uncommitted > limits.CLIENT_OWN_BYTES and buffers.tight
        # The turn lasts until one long request is through, its commit included.
        if not (self._frames or uncommitted) and (self._used_turn or not lacks_room):
            self._used_turn = False
            buffers.end_turn(self)
        if reading and lacks_room:
            reading = not uncommitted and buffers.ask_turn(self)
        if reading != self._reading and not self.closed:
            self._reading = reading
            self._connection.set_reading(reading)

    @property
    def moved(self) -> int:
        return self._received + self.output.moved

    @property
    def unread(self) -> int:
        return 0 if self.closed or self.output.sealed else self.output.bytes

    def resume(self) -> None:
        if self._long is not None:
            self._work()
        else:
            self._wrote()
            self._account()

    def refuse_unfinished(self, error: Full) -> None:
        frames = self._frames
        if self._long is not None or self.output.sealed:
            return
        for position, frame in enumerate(list(frames)):
            if isinstance(frame, LongFrame):
                frames[position] = RefusedFrame(frame.head, error)
        if self._partial.size > limits.CLIENT_OWN_BYTES:
            frames.extend(self._partial.refuse(error))
        self._frames_memory = None
        self.buffers.end_turn(self)
        self._work()
