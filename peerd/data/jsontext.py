"""JSON for wire values. It has no bytes, so they travel as `{"$bytes": base64}`.

Inside `$literal` nothing is a form. Data that needs both protection and bytes is written
`{"$literal": map, "$bytes": true}`: that map's keys are data, and its values are read as usual.
"""

from __future__ import annotations

import binascii
import json

from peerd import limits
from peerd.data.values import Refused, Value, brief, read_value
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


DECODER = json.JSONDecoder(object_pairs_hook=_unique_keys)
ENCODER = json.JSONEncoder(ensure_ascii=False, allow_nan=False, check_circular=False)


def decode(text: str, *, trusted: bool = False) -> Value:
    """The wire value in `text`. NaN and the like pass, for `read_tuple` or `Pattern` to refuse.

    A daemon's reply is `trusted`: its forms can make it larger than a request may be.
    """
    if len(text) > limits.FRAME_VALUES and not trusted:
        _count_items(text)
    try:
        item = DECODER.decode(text)
        return read_bytes(item) if "$" in text or "\\u0024" in text else item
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
    return ENCODER.encode(_write_bytes(wire))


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


def read_bytes(item: Value, plain: bool = False) -> Value:
    """The wire value, or with `plain` the value itself. Each part is visited once."""
    if type(item) is list:
        return [read_bytes(part, plain) if type(part) in _CONTAINERS else part for part in item]
    if type(item) is not dict:
        return item
    if "$literal" in item:
        value = item["$literal"]
        if len(item) == 2 and item.get("$bytes") is True and type(value) is dict:
            value = {key: read_bytes(part, True) for key, part in value.items()}
        elif len(item) != 1:
            return Refused("$literal must be the only key of its map")
        return value if plain else {"$literal": value}
    if plain and "$any" in item:
        return Refused("a wildcard cannot stand inside $literal")
    if "$bytes" not in item:
        return {key: read_bytes(part, plain) for key, part in item.items()}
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
    if "$literal" in wire or "$bytes" in wire:
        value = wire["$literal"] if "$literal" in wire else read_value(wire)
        return _with_bytes(value) or {"$literal": value}
    return {key: _write_bytes(item) for key, item in wire.items()}


def literal_part(item: Value) -> Value:
    """JSON for one item of a plain list or map that holds bytes somewhere."""
    return _with_bytes(item) or ({"$literal": item} if type(item) in _CONTAINERS else item)


def _with_bytes(value: Value) -> Value:
    """JSON that stands for exactly this plain value, or None if it holds no bytes and `$literal` serves."""
    if type(value) not in _CONTAINERS:
        return _write_bytes(value) if type(value) is bytes else None
    items = value.values() if type(value) is dict else value
    written = list(map(_with_bytes, items))
    if not any(written):
        return None
    parts = [
        part or ({"$literal": item} if type(item) in _CONTAINERS else item)
        for part, item in zip(written, items, strict=True)
    ]
    return (
        {"$literal": dict(zip(value, parts, strict=True)), "$bytes": True} if type(value) is dict else parts
    )
