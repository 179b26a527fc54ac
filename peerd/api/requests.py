"""From a frame to something that can be run: its id, and its op with checked fields."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.api.framing import Frame, Framing, Oversize, frame_too_long
from peerd.api.ops import OPS, RequestId, read_id, unknown_op
from peerd.data.values import brief
from peerd.errors import BadRequest, PeerdError
from peerd.space.ops import in_and_rd
from peerd.sync import offers

# The op's name, its fields, and its timeout.
Request = tuple[str, dict[str, Any], float | None]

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

    def read(self, framing: Framing, frame: Frame, is_cbor: bool) -> tuple[RequestId, Request | PeerdError]:
        if isinstance(frame, Oversize):
            return _guess_id(framing, frame.head), frame_too_long()
        rest = None
        if is_cbor and 9 < len(frame) <= limits.REPEAT_REQUEST_BYTES and frame[1:4] == _ID_FIRST:
            end = _ID_ENDS.get(frame[4])
            if end is not None and 0xA0 < frame[0] < 0xB8:
                rest = frame[:1] + frame[end:]
                if rest in self._known:
                    return int.from_bytes(frame[5:end]), self._known[rest]
        try:
            message = framing.decode(frame)
            if type(message) is not dict:
                raise BadRequest(
                    f'a request is a map such as {{"id": 1, "op": "status"}}, not {brief(message)}'
                )
            id = message.pop("id", None)
            if id is not None and (type(id) is not int or not 0 <= id < 1 << 62):
                id = read_id(id)
        except PeerdError as error:
            return _guess_id(framing, frame), error
        try:
            name = message.pop("op", None)
            if type(name) is not str or name not in OPS:
                raise unknown_op(name)
            fields = OPS[name].read(name, message)
            request = name, fields, fields.pop("timeout", None)
            if name in _PREPARE:
                _PREPARE[name](fields)
                if rest is not None:
                    if len(self._known) >= limits.REPEAT_REQUESTS:
                        self._known.clear()
                    self._known[rest] = request
        except PeerdError as error:
            return id, error
        return id, request


def _guess_id(framing: Framing, frame: bytes) -> RequestId:
    try:
        return read_id(framing.guess_id(frame))
    except PeerdError:
        return None
