"""CBOR, restricted to values: no tags, no repeated keys, no trailing bytes, bounded depth and count."""

from __future__ import annotations

import io
import os
from collections.abc import Callable
from typing import Any

import cbor2

from peerd import limits
from peerd.data.values import Refused, Value
from peerd.errors import BadRequest, TooLarge

encode: Callable[[Value], bytes] = cbor2.dumps

# For bytes that this daemon wrote itself.
decode_trusted: Callable[[bytes], Value] = cbor2.loads


class _EveryTag(dict[int, Any]):
    """Takes the place of all of cbor2's tag decoders, which would build dates, regexes and cycles."""

    def __missing__(self, tag: int) -> Callable[..., Refused]:
        return lambda *_: Refused(f"CBOR tag {tag} is not allowed; send plain values")


_EVERY_TAG = _EveryTag()

# Data up to this length costs little to copy, and has few values.
_SHORT_BYTES = 4 * limits.KIB
# No input can guess it, and so pass off trailing bytes as the end.
_END_MARK = os.urandom(8)
_END = encode(_END_MARK)
_PAIR_DEPTH_LEVELS = limits.FRAME_DEPTH_LEVELS + 1

# What cbor2 raises for bad input.
FAULTS = (cbor2.CBORError, ValueError, TypeError, OverflowError)


def decoder(stream: io.BytesIO) -> cbor2.CBORDecoder:
    """Reads one item after another, by the rules of `decode`."""
    return cbor2.CBORDecoder(
        stream, semantic_decoders=_EVERY_TAG, max_depth=limits.FRAME_DEPTH_LEVELS, allow_duplicate_keys=False
    )


def decode(data: bytes, most_values: int = limits.FRAME_VALUES) -> Value:
    """One CBOR item. The caller checks its types; a tag comes back as a `Refused`, which no check passes."""
    if len(data) <= _SHORT_BYTES:
        # `loads` is twice as quick as `load`, but does not say where the item ended. So it reads a pair.
        try:
            item, end = cbor2.loads(
                b"\x82" + data + _END,
                semantic_decoders=_EVERY_TAG,
                max_depth=_PAIR_DEPTH_LEVELS,
                allow_duplicate_keys=False,
            )
            if end == _END_MARK:
                return item
        except FAULTS:
            pass  # The ordinary way says what is wrong.
    if len(data) > most_values and not has_at_most(data, most_values):
        raise TooLarge(f"a message holds at most {limits.TUPLE_VALUES} values; pack long arrays as bytes")
    stream = io.BytesIO(data)
    try:
        item = cbor2.load(
            stream,
            semantic_decoders=_EVERY_TAG,
            max_depth=limits.FRAME_DEPTH_LEVELS,
            allow_duplicate_keys=False,
            # In one read, a payload is copied once less: 5 µs for 64 KiB, in place of 9.
            read_size=min(len(data) + 1, limits.VALUE_SHORT_BYTES),
        )
    except FAULTS as error:
        if "depth" in str(error):
            raise TooLarge(f"lists and maps are nested more than {limits.VALUE_DEPTH_LEVELS} deep") from None
        cause = f": {error.__cause__}" if error.__cause__ else ""
        raise BadRequest(f"malformed CBOR: {ascii(f'{error}{cause}'[:200])[1:-1]}") from None
    if stream.tell() != len(data):
        raise BadRequest(f"malformed CBOR: {len(data) - stream.tell()} bytes follow the first item")
    return item


def has_at_most(data: bytes, most: int) -> bool:
    """Counts items without building them, since one byte can decode to a 56-byte list."""
    position, end, items = 0, len(data), 0
    while position < end:
        head = data[position]
        position += 1
        major, argument = head >> 5, head & 31
        if 24 <= argument <= 27:
            width = 1 << (argument - 24)
            if 2 <= major <= 5:
                argument = int.from_bytes(data[position : position + width])
            position += width
        elif argument > 27:
            argument = 0
        items += 1
        if major in (2, 3):
            position += argument
        if items > most or (major in (4, 5) and argument > most):
            return False
    return True
