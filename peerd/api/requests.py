"""From a frame to something that can be run: its id, and its op with checked fields."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.api.framing import Framing
from peerd.api.ops import OPS, RequestId, read_id, unknown_op
from peerd.api.partial_frames import HEAD_BYTES, LongFrame, RefusedFrame
from peerd.channels.messages import largest_carrier
from peerd.data.long.runs import Steps, check_tuple, measure
from peerd.data.long.source import Tally
from peerd.data.patterns import Pattern, pattern_bytes
from peerd.data.recent import Recent
from peerd.data.slicing import in_slices
from peerd.data.values import Checked, brief
from peerd.errors import BadRequest, PeerdError
from peerd.space.messages import write_pattern
from peerd.space.ops import in_and_rd
from peerd.sync import offers

# The op's name, its fields, its timeout, and its `waiting_memory` if that is known.
Request = tuple[str, dict[str, Any], float | None, int]
Read = tuple[RequestId, Request | PeerdError]


def _prepare_pattern(fields: dict[str, Any]) -> None:
    if "pattern" in fields:
        fields["pattern"] = Pattern(fields["pattern"], fields.pop("where", None))
    elif "where" in fields:
        raise BadRequest("where needs a pattern, whose named wildcards it can use")


# The ops whose fields are compiled. Nothing changes the result, so a repeated request can use it again.
_PREPARE: dict[str, Callable[[dict[str, Any]], None]] = {
    **{name: _prepare_pattern for name, op in OPS.items() if "pattern" in op.fields},
    "in": partial(in_and_rd.prepare, True),
    "rd": partial(in_and_rd.prepare, False),
    **{name: partial(offers.prepare, name) for name in ("sync", "advertise", "participate")},
}

# The first five bytes of a CBOR map that begins with an integer under the key "id", and where that ends.
_ID_ENDS = {
    bytes([0xA0 + keys]) + b"\x62id" + bytes([head]): end
    for keys in range(1, 24)
    for head, end in ((0x18, 6), (0x19, 7), (0x1A, 9))
}


class Requests:
    """Workers send the same request over and over, with a new id in front. Those are read only once."""

    def __init__(self) -> None:
        # By what follows the id. Each has its frame's first byte.
        self._known: Recent[tuple[int, Request]] = Recent()

    def read(self, framing: Framing, frame: bytes | RefusedFrame, is_cbor: bool) -> Read:
        if isinstance(frame, RefusedFrame):
            return _guess_id(framing, frame.head), frame.error
        end = _ID_ENDS.get(frame[:5]) if is_cbor and len(frame) <= limits.REPEAT_REQUEST_BYTES else None
        if end and (known := self._known.get(frame[end:])) and known[0] == frame[0]:
            return int.from_bytes(frame[5:end]), known[1]
        try:
            read = _check(framing, framing.decode(frame), frame)
        except PeerdError as error:
            return _guess_id(framing, frame), _detached(error)
        if end and type(request := read[1]) is tuple and request[3]:
            self._known.keep(frame[end:], (frame[0], request), _compiled_memory(request[1]))
        return read


def _check(framing: Framing, message: Any, head: bytes) -> Read:
    try:
        if type(message) is not dict:
            raise BadRequest(f'a request is a map such as {{"id": 1, "op": "status"}}, not {brief(message)}')
        id = message.pop("id", None)
        if id is not None and (type(id) is not int or not 0 <= id < 1 << 62):
            id = read_id(id)
    except PeerdError as error:
        return _guess_id(framing, head), _detached(error)
    try:
        name = message.pop("op", None)
        if type(name) is not str or (op := OPS.get(name)) is None:
            raise unknown_op(name)
        fields = op.read(name, message)
        timeout = fields.pop("timeout", None)
        if name not in _PREPARE:
            return id, (name, fields, timeout, 0)
        _PREPARE[name](fields)
    except PeerdError as error:
        return id, _detached(error)
    return id, (name, fields, timeout, waiting_memory(fields))


class LongRequest:
    """A long frame that is being read and checked in steps."""

    def __init__(self, framing: Framing, frame: LongFrame) -> None:
        self._framing = framing
        self._head, self._tail = frame.head, frame.tail
        self.tally = Tally()
        self._steps = self._read(frame)

    def step(self) -> Read | None:
        try:
            next(self._steps)
        except StopIteration as end:
            read: Read = end.value
            return read
        return None

    def refuse(self, error: PeerdError) -> Read:
        self._steps.close()
        return self._id(), error

    def _id(self) -> RequestId:
        """The id of a request that was not read to its end."""
        guess, start = _guess_id(self._framing, self._head, self._tail), self.tally.outermost
        with contextlib.suppress(PeerdError):
            return read_id(start["id"]) if type(start) is dict and "id" in start else guess
        return guess

    def _read(self, frame: LongFrame) -> Steps[Read]:
        try:
            message = yield from self._framing.decode_long(frame.drain(), self.tally)
        except PeerdError as error:
            return self._id(), _detached(error)
        # The check takes it out, and a refusal may still come.
        if type(message) is dict and "id" in message:
            self.tally.outermost = {"id": message["id"]}
        return (yield from in_slices(partial(_check_long, self._framing, message, self._head)))


def _check_long(framing: Framing, message: Any, head: bytes) -> Read:
    """As `_check`. It also does what a handler does with a short request's values, and would take long."""
    id, request = _check(framing, message, head)
    if isinstance(request, PeerdError):
        return id, request
    name, fields, *_ = request
    try:
        if _is_tuple(fields.get("tuple")):
            fields["tuple"] = check_tuple(fields["tuple"])
        elif name == "ack" and _are_results(fields.get("out")):
            fields["out"] = list(map(check_tuple, fields["out"]))
        elif name == "channel.write":
            fields["value"] = check_tuple(largest_carrier(fields["value"]))
        elif ("host" in fields or "group" in fields) and (pattern := _pattern_of(fields)) is not None:
            write_pattern(pattern)
    except PeerdError as error:
        return id, _detached(error)
    return id, request


def _is_tuple(wire: Any) -> bool:
    return type(wire) is list and bool(wire)


def _are_results(wire: Any) -> bool:
    """False for what the handler of `ack` refuses by its shape alone."""
    return _is_tuple(wire) and len(wire) <= limits.ACK_OUT_TUPLES and all(map(_is_tuple, wire))


def _pattern_of(fields: dict[str, Any]) -> Pattern | None:
    pattern: Pattern | None = fields["want"].pattern if "want" in fields else fields.get("pattern")
    return pattern


def waiting_memory(fields: dict[str, Any]) -> int:
    """What a request takes while it waits. Its tuple, offers or lookup are charged where they are kept."""
    memory = limits.WAITER_OVERHEAD_BYTES
    if (pattern := _pattern_of(fields)) is not None and ("want" in fields or "group" not in fields):
        return memory + pattern_bytes(pattern)
    for held in [fields["value"]] if "value" in fields else fields.get("out", ()):
        memory += held.weight if type(held) is Checked else measure(held)[1]
    return memory


def _compiled_memory(fields: dict[str, Any]) -> int:
    if "offers" in fields:
        memory: int = fields["offers"][2]
        return memory
    pattern = _pattern_of(fields)
    return 0 if pattern is None else pattern_bytes(pattern)


def _detached(error: PeerdError) -> PeerdError:
    """Its traceback would hold the whole request in a cycle, until a full garbage collection."""
    error.__traceback__ = error.__context__ = error.__cause__ = None
    return error


def _guess_id(framing: Framing, frame: bytes, tail: bytes = b"") -> RequestId:
    try:
        return read_id(framing.guess_id(frame[:HEAD_BYTES], tail))
    except PeerdError:
        return None
