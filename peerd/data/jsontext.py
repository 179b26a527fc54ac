"""JSON for wire values. It has no bytes, so they travel as `{"$bytes": base64}`.

Inside `$literal` nothing is a form. Data that needs both protection and bytes is written
`{"$literal": map, "$bytes": true}`: that map's keys are data, and its values are read as usual.
"""

from __future__ import annotations

import binascii
import json

from peerd import limits
from peerd.data.values import Refused, Value, brief, read_value, write_value
from peerd.errors import BadRequest, PeerdError, TooLarge

_CONTAINERS = (list, dict)


def _unique_keys(pairs: list[tuple[str, Value]]) -> Value:
    result = dict(pairs)
    if len(result) == len(pairs):
        return result
    seen = set()
    for key, _ in pairs:
        if key in seen:
            break
        seen.add(key)
    raise BadRequest(f"malformed JSON: the key {brief(key)} appears twice in one object")


_DECODER = json.JSONDecoder(object_pairs_hook=_unique_keys)
_ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, check_circular=False)


def decode(text: str) -> Value:
    """The wire value in `text`. NaN and the like pass, for `read_tuple` or `Pattern` to refuse."""
    if len(text) > limits.FRAME_VALUES:
        _count_items(text)
    try:
        item = _DECODER.decode(text)
        return _read_bytes(item) if "$" in text or "\\u0024" in text else item
    except PeerdError:
        raise
    except json.JSONDecodeError as error:
        raise BadRequest(
            f"malformed JSON: {error.msg.removesuffix(' at')} at column {error.pos + 1}"
        ) from None
    except ValueError:
        raise BadRequest("an integer does not fit in 64 signed bits; send it as text or as a float") from None
    except RecursionError:
        raise TooLarge(f"lists and maps are nested more than {limits.VALUE_DEPTH_LEVELS} deep") from None


def encode(wire: Value) -> str:
    """One line of JSON. Text is not escaped beyond what JSON requires."""
    return _ENCODER.encode(_write_bytes(wire))


def _count_items(text: str) -> None:
    """Counts values without building them, since three characters can decode to a 64-byte map."""

    def marks(part: str) -> int:
        return part.count(",") + part.count(":") + part.count("[") + part.count("{")

    if marks(text) <= limits.FRAME_VALUES:
        return
    # Marks inside strings do not count, nor does the bracket of an empty list or map.
    plain = text.replace("\\\\", "").replace('\\"', "")
    if plain.count('"') <= 2 * limits.FRAME_VALUES:
        outside = "0".join(plain.split('"')[::2])
        if marks(outside) - outside.count("[]") - outside.count("{}") <= limits.FRAME_VALUES:
            return
    raise TooLarge(f"a message holds at most {limits.TUPLE_VALUES} values; pack long arrays as bytes")


def _read_bytes(item: Value) -> Value:
    if type(item) is list:
        return [_read_bytes(part) if type(part) in _CONTAINERS else part for part in item]
    if type(item) is not dict:
        return item
    if "$literal" in item:
        if len(item) == 2 and item.get("$bytes") is True and type(item["$literal"]) is dict:
            try:
                return {"$literal": {key: read_value(_read_bytes(v)) for key, v in item["$literal"].items()}}
            except BadRequest as error:
                return Refused(error.message)
        return item
    if "$bytes" not in item:
        return {key: _read_bytes(part) for key, part in item.items()}
    if len(item) != 1:
        return Refused("$bytes must be the only key of its map; wrap other data in $literal")
    try:
        return binascii.a2b_base64(item["$bytes"], strict_mode=True)
    except (TypeError, ValueError):
        return Refused(f"$bytes takes padded base64 text, not {brief(item['$bytes'])}")


def _write_bytes(wire: Value) -> Value:
    kind = type(wire)
    if kind is bytes:
        return {"$bytes": binascii.b2a_base64(wire, newline=False).decode()}
    if kind is list:
        return [_write_bytes(item) for item in wire]
    if kind is not dict:
        return wire
    if "$literal" in wire:
        return _protect(wire["$literal"])
    if "$bytes" in wire:
        return _protect(read_value(wire))
    return {key: _write_bytes(item) for key, item in wire.items()}


def _protect(value: Value) -> Value:
    """JSON that stands for exactly `value`, a plain value."""
    if not _holds_bytes(value):
        return {"$literal": value}
    if type(value) is dict:
        return {"$literal": {key: _write_bytes(write_value(v)) for key, v in value.items()}, "$bytes": True}
    return [_protect(item) for item in value] if type(value) is list else _write_bytes(value)


def _holds_bytes(value: Value) -> bool:
    if type(value) in _CONTAINERS:
        return any(map(_holds_bytes, value.values() if type(value) is dict else value))
    return type(value) is bytes
