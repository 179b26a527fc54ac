"""A session's frames before they are run: reads the long ones in slices, charges all that the session
holds, and decides when its client is read. `buffers.py` has the rules."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING, Any

from peerd import limits
from peerd.api.buffers import Pin
from peerd.api.framing import Framing
from peerd.api.output import Connection
from peerd.api.partial_frames import Frame, LongFrame, RefusedFrame
from peerd.api.requests import LongRequest, Read
from peerd.data.values import VALUE_BYTES
from peerd.errors import Full

if TYPE_CHECKING:
    from peerd.api.node import Node
    from peerd.api.session import Session


class Intake:
    def __init__(self, node: Node, session: Session, framing: Framing, connection: Connection) -> None:
        self._node = node
        self._session = session
        self._framing = framing
        self._connection = connection
        self._buffers = node.buffers
        self._output = session.output
        self.partial = framing.partial
        self.frames: deque[Frame] = deque()
        self.frames_memory: int | None = None  # once it has been added up
        self.long: LongRequest | None = None  # the first frame, while it is read in slices
        self.received = 0
        self.charged = 0
        self.reading = True
        self._used_turn = False
        self._awaits_disk = False
        self._commits_awaited = 0  # by the first frame

    @property
    def read_bytes(self) -> int:
        """The most that the next read should bring."""
        buffers = self._buffers
        if buffers.account.used < buffers.account.reserve or not buffers.tight:
            return limits.CLIENT_READ_BYTES
        return limits.CLIENT_READ_BYTES // 4 if buffers.turn is self else limits.CLIENT_TIGHT_READ_BYTES

    # Long frames

    def take_long(self) -> tuple[Read, int] | None:
        """The first frame's request, and its length.

        None if one slice was not enough. The session's `work` is then called again.
        """
        if self._must_await_disk():
            return None
        read = None if self.long is not None else self._begin_long()
        if self.long is not None:
            read = self._read_long(self.long)
            if read is not None:
                self.long = None
        if read is None:
            return None
        length = len(self.frames.popleft())
        self.frames_memory, self._used_turn = None, self._buffers.turn is self
        self._commits_awaited = 0
        self._buffers.end_decoding(self)
        # Its memory must not count against its own tuple.
        self.charge()
        return read, length

    def _must_await_disk(self) -> bool:
        """The store keeps a copy of each tuple until it is written, so a stalled disk must stall writers."""
        store = self._node.store
        if (
            store.buffered_bytes > max(limits.CLIENT_UNWRITTEN_LONG_BYTES - len(self.frames[0]), limits.MIB)
            and store.writable
            and not self._awaits_disk
            and self._commits_awaited < limits.CLIENT_AWAITED_COMMITS
        ):
            self._awaits_disk = True
            self._commits_awaited += 1
            self._node.space.accounting.commits.after(self._disk_answered)
        return self._awaits_disk

    def _disk_answered(self, written: bool) -> None:
        self._awaits_disk = False
        self._node.clock.call_soon(self._session.work)

    def _begin_long(self) -> Read | None:
        """Reads the first frame at once if that is quick, and otherwise sets `long`."""
        first: Any = self.frames[0]
        if len(first) <= limits.FRAME_QUICK_CBOR_BYTES:
            whole = first if type(first) is bytes else first.joined()
            if self._framing.is_quick(whole):
                return self._node.reader.read(self._framing, whole, False)
        frame = self.frames[0] = LongFrame(deque([first])) if type(first) is bytes else first
        self.long = LongRequest(self._framing, frame)
        self.frames_memory = None
        return None

    def _read_long(self, request: LongRequest) -> Read | None:
        buffers, budget, work = self._buffers, self._node.budget, self._session.work
        while buffers.may_decode(self, request.tally.memory) and buffers.slices.may_go_on(work):
            read = request.step()
            if read is not None:
                return read
            memory = request.tally.memory
            if memory > limits.FRAME_DECODED_BYTES:
                own = min(self.charged, max(buffers.account.used - buffers.account.reserve, 0))
                if memory > budget.quotas.bytes - budget.shared + own:
                    return request.refuse(budget.tuples.full(memory))
        return None

    # Memory

    def charge(self) -> None:
        """Brings the clients' account up to date."""
        frames, output = self.frames, self._output
        memory = (
            self.partial.size + output.uncommitted + (output.kept if self._session.closed else output.memory)
        )
        if frames:
            if self.frames_memory is None:
                self.frames_memory = sum(map(len, frames)) + len(frames) * VALUE_BYTES
            memory += self.frames_memory
            if self.long is not None and isinstance(frames[0], LongFrame):
                memory += self.long.tally.memory + frames[0].left - len(frames[0])
        if memory != self.charged:
            self._buffers.recharge(self, self.charged, memory)
            self.charged = memory

    def update(self) -> None:
        """Charges, and then decides whether the client is read."""
        self.charge()
        session, buffers, uncommitted = self._session, self._buffers, self._output.uncommitted
        reading = not (self.frames or session.has_ended or session.closed)
        lacks_room = self.partial.size + uncommitted > limits.CLIENT_OWN_BYTES and buffers.tight
        # The turn lasts until one long request is through, its commit included.
        if not (self.frames or uncommitted) and (self._used_turn or not lacks_room):
            self._used_turn = False
            buffers.end_turn(self)
        if reading and uncommitted and self._node.store.buffered_bytes > limits.CLIENT_UNWRITTEN_BYTES:
            reading = False
        elif reading and lacks_room:
            reading = not uncommitted and buffers.ask_turn(self)
        if reading != self.reading and not session.closed:
            self.reading = reading
            self._connection.set_reading(reading)

    # As a `Holder`

    @property
    def moved(self) -> int:
        return self.received + self._output.moved

    @property
    def unread(self) -> int:
        return 0 if self._session.closed else self._output.bytes

    @property
    def awaits_daemon(self) -> bool:
        return self.long is not None or self._awaits_disk or self._output.sealed > 0

    def pins(self) -> set[Pin]:
        return self._output.pins()

    def resume(self) -> None:
        if self.long is not None:
            self._session.work()
        elif self._session.closed:
            self.update()
        else:
            # A socket takes more long before it counts as writable, and a slow reader must be seen to move.
            self._session.writable()

    def refuse_unfinished(self, error: Full) -> None:
        if self.awaits_daemon:
            return
        for position, frame in enumerate(list(self.frames)):
            if isinstance(frame, LongFrame):
                self.frames[position] = RefusedFrame(frame.head, error)
        if self.partial.size > limits.CLIENT_OWN_BYTES:
            self.frames.extend(self.partial.refuse(error))
        self.frames_memory = None
        self._buffers.end_turn(self)
        self._session.work()

    def disconnect(self) -> None:
        self._session.lost()
