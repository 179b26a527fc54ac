"""A value's CBOR in parts, so that its long bytes are sent from where they are and never copied whole."""

from __future__ import annotations

from peerd import limits
from peerd.data import cbor
from peerd.data.values import Value

Part = bytes | memoryview

_BYTES, _LIST, _MAP = 2, 4, 5
# Long bytes are looked for this deep, in lists and maps this short. Anything else is encoded in one go.
_LEVELS, _ITEMS = 3, 16


def encode_parts(value: Value, levels: int = _LEVELS) -> list[Part]:
    """Joined, the parts decode to `value`. Those that are views take no memory of their own."""
    if type(value) is bytes and len(value) > limits.FLOW_SMALL_BYTES:
        return [_head(_BYTES, len(value)), memoryview(value)]
    if type(value) not in (list, dict) or not levels or len(value) > _ITEMS:
        return [cbor.encode(value)]
    is_list = type(value) is list
    parts: list[Part] = [_head(_LIST if is_list else _MAP, len(value))]
    for item in value if is_list else [half for pair in value.items() for half in pair]:
        parts += encode_parts(item, levels - 1)
    return parts


def cut(parts: list[Part], start: int, end: int) -> bytes:
    """What lies from `start` to `end` in the joined parts."""
    found = []
    for part in parts:
        if start < len(part) and end > 0:
            found.append(memoryview(part)[max(start, 0) : end])
        start, end = start - len(part), end - len(part)
    return b"".join(found)


def _head(major: int, length: int) -> bytes:
    return bytes([major << 5 | 26]) + length.to_bytes(4)
