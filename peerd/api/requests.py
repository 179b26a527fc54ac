"""From a frame to something that can be run: its id, and its op with checked fields."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.api.frames import HEAD_BYTES, LongFrame, RefusedFrame
from peerd.api.framing import Framing
from peerd.api.ops import OPS, RequestId, read_id, unknown_op
from peerd.budget import Account
from peerd.channels.messages import largest_carrier
from peerd.data.long import cbor as long_cbor
from peerd.data.long.runs import Steps, check_tuple, measure
from peerd.data.long.source import Tally
from peerd.data.values import Checked, brief
from peerd.errors import BadRequest, PeerdError
from peerd.space.entry import Fields
from peerd.space.lookup.memory import pattern_bytes
from peerd.space.ops import in_and_rd
from peerd.sync import offers

# The op's name, its fields, and its timeout.
Request = tuple[str, dict[str, Any], float | None]
Read = tuple[RequestId, Request | PeerdError]

# The ops whose fields are compiled. Nothing changes the result, so a repeated request can use it again.
_PREPARE: dict[str, Callable[[dict[str, Any]], None]] = {
    "in": partial(in_and_rd.prepare, True),
    "rd": partial(in_and_rd.prepare, False),
    "sync": offers.prepare,
}

_ID_FIRST = b"\x62id"
# Where a CBOR map's first value ends, by that value's first byte, if it is an integer under the key "id".
_ID_ENDS = {0x18: 6, 0x19: 7, 0x1A: 9}


class Requests:
    """Workers send the same request over and over, with a new id in front. Those are read only once."""

    def __init__(self) -> None:
        self._known: dict[bytes, Request] = {}

    def read(self, framing: Framing, frame: bytes | RefusedFrame, is_cbor: bool) -> Read:
        if isinstance(frame, RefusedFrame):
            return _guess_id(framing, frame.head), frame.error
        rest = None
        if is_cbor and 9 < len(frame) <= limits.REPEAT_REQUEST_BYTES and frame[1:4] == _ID_FIRST:
            end = _ID_ENDS.get(frame[4])
            if end is not None and 0xA0 < frame[0] < 0xB8:
                rest = frame[:1] + frame[end:]
                if rest in self._known:
                    return int.from_bytes(frame[5:end]), self._known[rest]
        try:
            message = framing.decode(frame)
        except PeerdError as error:
            return _guess_id(framing, frame), _detached(error)
        id, request = _check(framing, message, frame)
        if rest is not None and not isinstance(request, PeerdError) and request[0] in _PREPARE:
            if len(self._known) >= limits.REPEAT_REQUESTS:
                self._known.clear()
            self._known[rest] = request
        return id, request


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
        if type(name) is not str or name not in OPS:
            raise unknown_op(name)
        fields = OPS[name].read(name, message)
        request = name, fields, fields.pop("timeout", None)
        if name in _PREPARE:
            _PREPARE[name](fields)
    except PeerdError as error:
        return id, _detached(error)
    return id, request


class LongRequest:
    """A long frame that is being read in steps. What it stores or writes is also checked so."""

    def __init__(self, framing: Framing, frame: LongFrame, tuples: Account) -> None:
        self._framing = framing
        self._head, self._tail = frame.head, frame.tail
        self.tally = Tally()
        self.encoded: tuple[Fields, bytes] | None = None  # the tuple, and its body for the store
        self._steps = self._read(frame, tuples)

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

    def _read(self, frame: LongFrame, tuples: Account) -> Steps[Read]:
        try:
            message = yield from self._framing.decode_long(frame.drain(), self.tally)
        except PeerdError as error:
            return self._id(), _detached(error)
        id, request = _check(self._framing, message, self._head)
        self.tally.outermost = {"id": id}  # the check took it out, and a refusal may still come
        if isinstance(request, PeerdError):
            return id, request
        name, fields, _ = request
        try:
            if name == "out" and _is_tuple(fields["tuple"]):
                fields["tuple"] = yield from check_tuple(fields["tuple"])
                if fields.get("keep", "disk") == "disk":
                    yield from self._encode(fields["tuple"], tuples)
            elif name == "ack" and _are_results(results := fields.get("out", [])):
                for place, result in enumerate(results):
                    results[place] = yield from check_tuple(result)
                yield from self._encode(max(results, key=lambda result: result.weight), tuples)
            elif name == "channel.write":
                fields["value"] = yield from check_tuple(largest_carrier(fields["value"]))
        except PeerdError as error:
            return id, _detached(error)
        return id, request

    def _encode(self, checked: Checked, tuples: Account) -> Steps[None]:
        # Its own decoding is still charged, so there is more room than there seems to be.
        if checked.weight <= tuples.room() + self.tally.memory:
            body = io.BytesIO()
            for piece in long_cbor.pieces(checked.fields):
                body.write(piece)
                yield
            self.encoded = checked.fields, body.getvalue()


def _is_tuple(wire: Any) -> bool:
    return type(wire) is list and bool(wire)


def _are_results(wire: Any) -> bool:
    """False for what the handler of `ack` refuses by its shape alone."""
    return _is_tuple(wire) and len(wire) <= limits.ACK_OUT_TUPLES and all(map(_is_tuple, wire))


def waiting_memory(fields: dict[str, Any]) -> int:
    """What a request takes while it waits. Its tuple, offers or lookup are charged where they are kept."""
    memory = limits.WAITER_OVERHEAD_BYTES
    if "want" in fields:
        return memory + pattern_bytes(fields["want"].pattern)
    for held in [fields["value"]] if "value" in fields else fields.get("out", ()):
        memory += held.weight if type(held) is Checked else measure(held)[1]
    return memory


def _detached(error: PeerdError) -> PeerdError:
    """Its traceback would hold the whole request in a cycle, until a full garbage collection."""
    error.__traceback__ = error.__context__ = error.__cause__ = None
    return error


def _guess_id(framing: Framing, frame: bytes, tail: bytes = b"") -> RequestId:
    try:
        return read_id(framing.guess_id(frame[:HEAD_BYTES], tail))
    except PeerdError:
        return None
