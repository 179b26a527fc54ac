"""From messages to a stream's bytes, and back, so that small messages overtake large ones.

A flow is one ordered series of messages. While little waits in a flow, its messages are sent whole and at
once. Once more does, the flow is bulk: its bytes are cut into pieces, and bulk flows take turns, a piece
each. A piece is framed like a message, with a mark and its flow's name in place of a service's.

A host that speaks protocol 1 knows no pieces, so for it all messages share one flow.
"""

from __future__ import annotations

import struct
from collections import deque
from collections.abc import Iterator

from peerd import limits
from peerd.errors import BadRequest, TooLarge

# Before each message: the lengths of its CBOR and of its service's name.
MESSAGE_HEAD = struct.Struct(">IB")
# The marks of a piece. The second asks for an acknowledgement at once.
PIECE, TIMED_PIECE = b"+", b"!"
_MARKS = PIECE + TIMED_PIECE
_HEAD_BYTES = MESSAGE_HEAD.size


class Flow:
    """The unsent bytes of one flow."""

    __slots__ = ("backlog", "chunks", "congested", "is_bulk", "name", "unencoded")

    def __init__(self, name: str) -> None:
        self.name = name
        self.chunks: deque[bytes | memoryview] = deque()
        self.backlog = 0
        self.is_bulk = False  # until it is empty again, since a piece may end in the middle of a message
        self.congested = False
        self.unencoded = 0  # messages that `long_messages` has yet to add

    def take(self, out: list[bytes | memoryview], most: int) -> int:
        """Moves up to `most` bytes to `out`, and returns how many. Only a longer chunk is split."""
        chunks = self.chunks
        first = chunks.popleft()
        if len(first) > most:
            chunks.appendleft(memoryview(first)[most:])
            first = memoryview(first)[:most]
        out.append(first)
        size = len(first)
        while chunks and size + len(chunks[0]) <= most:
            out.append(chunks.popleft())
            size += len(out[-1])
        if chunks and size < most < len(chunks[0]):
            out.append(memoryview(chunks[0])[: most - size])
            chunks[0], size = memoryview(chunks[0])[most - size :], most
        self.backlog -= size
        return size


class Outgoing:
    """All that one stream has yet to send. Without `pieces`, nothing is bulk."""

    def __init__(self, pieces: bool) -> None:
        self._pieces = pieces
        self.flows: dict[str, Flow] = {}
        # The flows that have something to send, in the order of their turns.
        self.small: dict[Flow, None] = {}
        self.bulk: dict[Flow, None] = {}
        self.unencoded = 0  # of all flows
        self.backlog = 0

    def flow(self, name: str) -> Flow:
        if name not in self.flows:
            is_shared = self.flows and not self._pieces
            self.flows[name] = next(iter(self.flows.values())) if is_shared else Flow(name)
        return self.flows[name]

    def add(self, name: str, service: bytes, body: bytes) -> Flow:
        flow = self.flows.get(name) or self.flow(name)
        head = MESSAGE_HEAD.pack(len(body), len(service)) + service
        # One that will be cut into pieces is copied then.
        flow.chunks += (head + body,) if len(body) <= limits.LINK_FRAME_BYTES else (head, body)
        size = len(head) + len(body)
        flow.backlog += size
        self.backlog += size
        if flow.is_bulk:
            return flow
        if self._pieces and flow.backlog > limits.FLOW_SMALL_BYTES:
            flow.is_bulk = True
            self.small.pop(flow, None)
            self.bulk[flow] = None
        else:
            self.small[flow] = None
        return flow

    def cut_small(self) -> tuple[bytes, Flow]:
        """The next segment of whole messages."""
        flow = next(iter(self.small))
        out: list[bytes | memoryview] = []
        self.backlog -= flow.take(out, limits.SEGMENT_BYTES)
        if not flow.backlog:
            del self.small[flow]
        return b"".join(out), flow

    def cut_piece(self, most: int, mark: bytes) -> tuple[bytes, Flow]:
        flow = next(iter(self.bulk))
        chunk = flow.chunks[0]
        if mark == PIECE and len(chunk) == flow.backlog <= most and type(chunk) is bytes:
            # A lone message that fits needs no piece around it, which would cost both ends a copy.
            del self.bulk[flow], flow.chunks[0]
            self.backlog -= flow.backlog
            flow.backlog, flow.is_bulk = 0, False
            return chunk, flow
        name = mark + flow.name.encode()
        out: list[bytes | memoryview] = [b"", name]
        size = flow.take(out, most)
        out[0] = MESSAGE_HEAD.pack(size, len(name))
        self.backlog -= size
        del self.bulk[flow]
        if flow.backlog:
            self.bulk[flow] = None
        else:
            flow.is_bulk = False
        return b"".join(out), flow


class Reader:
    """Cuts bytes into messages, and keeps the start of one that is not yet whole."""

    __slots__ = ("_awaited", "_name", "_parts", "held")

    def __init__(self) -> None:
        # Once a message's name is known, the parts are of its body alone, which so is copied only once.
        self._name: bytes | None = None
        self._parts: list[bytes | memoryview] = []
        self.held = self._awaited = 0

    def feed(self, data: bytes, start: int = 0) -> Iterator[tuple[bytes, bytes]]:
        """Yields the service and CBOR of each message that ends in `data[start:]`."""
        size = len(data)
        if self.held:
            end = start + self._awaited - self.held
            if end > size:
                self._parts.append(_rest(data, start))
                self.held += size - start
                return
            parts, service = self._parts, self._name
            self._parts, self._name, self.held = [], None, 0
            if service is None:
                data = b"".join((*parts, data[start:]))
                start, size = 0, len(data)
            else:
                body = b"".join((*parts, memoryview(data)[start:end]))
                del parts
                yield service, body
                start = end
        while start < size:
            end = name = body_start = start + _HEAD_BYTES
            if name <= size:
                length, name_length = MESSAGE_HEAD.unpack_from(data, start)
                if length > limits.PEER_MESSAGE_BYTES:
                    raise TooLarge(f"a message between hosts has at most {limits.PEER_MESSAGE_BYTES} bytes")
                body_start = name + name_length
                end = body_start + length
            if end > size:
                self.held = size - start
                if body_start > size:
                    self._parts, self._awaited = [data[start:]], body_start - start
                else:
                    self._name = data[name:body_start]
                    self._parts, self._awaited = [_rest(data, body_start)], end - start
                return
            yield data[name:body_start], data[body_start:end]
            start = end


def _rest(data: bytes, start: int) -> bytes | memoryview:
    """A view keeps all of `data`, so it is used only for nearly all of something long."""
    return memoryview(data)[start:] if 16 * start < len(data) > limits.FLOW_SMALL_BYTES else data[start:]


class Incoming:
    """Puts one stream's messages together again."""

    def __init__(self, pieces: bool) -> None:
        self._marks = (PIECE, TIMED_PIECE) if pieces else ()
        self._outer = Reader()
        self._flows: dict[bytes, Reader] = {}
        self.timed = False  # a piece has asked for an acknowledgement; whoever sends that clears it
        # While the stream pauses: the other messages of its segment, and the segments that came after it.
        self.rest: Iterator[tuple[bytes, bytes]] | None = None
        self._segments: deque[bytes] = deque()
        self.queued = 0
        self.reading = 0  # the memory of a long message that the stream pauses for

    def queue(self, segment: bytes) -> None:
        """They are not acknowledged yet, so a sender's window bounds them. More are dropped, as a gap."""
        if self.queued < 2 * limits.STREAM_WINDOW_BYTES:
            self._segments.append(segment)
            self.queued += len(segment)

    def unqueue(self) -> bytes:
        self.queued -= len(self._segments[0])
        return self._segments.popleft()

    @property
    def held(self) -> int:
        return (
            self.queued
            + self.reading
            + self._outer.held
            + sum(reader.held for reader in self._flows.values())
        )

    @property
    def is_blocked(self) -> bool:
        """True if nothing can arrive before the end of a long message."""
        return self._outer.held > 0 or self.reading > 0

    def feed(self, data: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Each message's service and CBOR."""
        if not self._outer.held and len(data) > _HEAD_BYTES:
            length, name_length = MESSAGE_HEAD.unpack_from(data)
            body = _HEAD_BYTES + name_length
            if body + length == len(data):
                # A lone message is spared the readers, and a lone piece the outer one.
                if data[_HEAD_BYTES] not in _MARKS:
                    return iter(((data[_HEAD_BYTES:body], data[body:]),))
                if name_length and self._marks:
                    return self._reader_for(data[_HEAD_BYTES:body]).feed(data, body)
        return self._read(data)

    def _read(self, data: bytes) -> Iterator[tuple[bytes, bytes]]:
        for name, body in self._outer.feed(data):
            if name[:1] in self._marks:
                yield from self._reader_for(name).feed(body)
            else:
                yield name, body

    def _reader_for(self, piece: bytes) -> Reader:
        self.timed |= piece[:1] == TIMED_PIECE
        reader = self._flows.get(piece[1:])
        if reader is None:
            if len(self._flows) >= limits.STREAM_FLOWS:
                raise BadRequest(f"a stream has at most {limits.STREAM_FLOWS} flows")
            reader = self._flows[piece[1:]] = Reader()
        return reader
