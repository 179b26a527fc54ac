"""Turns Python values and wildcards into requests that the daemon can always read and answer."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import EllipsisType
from typing import Any, Final

from cbor2 import CBOREncoder, dumps

from peerd import limits
from peerd.data import cbor
from peerd.data.values import INT_MAX, INT_MIN, Value, brief, check_scalar
from peerd.errors import BadRequest, TooLarge

Message = dict[str, Any]

_TYPE_NAMES: dict[object, str | bool] = {
    bool: "bool",
    int: "int",
    float: "float",
    str: "str",
    bytes: "bytes",
    list: "list",
    tuple: "list",
    dict: "map",
    type(None): "null",
    object: True,
    ...: True,
}

# Where the count of levels starts for fields in wire form, which may spend some on `$literal`.
_WIRE_DEPTH = limits.VALUE_DEPTH_LEVELS - limits.FRAME_DEPTH_LEVELS + 4

# At four bytes each, these fit the 16 KiB that a daemon keeps of a failure.
_CAUSE_CHARS = 300
_DETAILS_CHARS = 3700

# Left to itself cbor2 asks Python whether each list is a mapping, and swallows a KeyboardInterrupt that
# comes then. The other types are here because a miss in this table is slow.
_ENCODERS: dict[type, Any] = {
    list: CBOREncoder.encode_array,
    dict: CBOREncoder.encode_map,
    str: CBOREncoder.encode_string,
    int: CBOREncoder.encode_int,
    float: CBOREncoder.encode_float,
    bytes: CBOREncoder.encode_bytes,
}


class Wildcard:
    """Stands in a pattern for any value of a type."""

    __slots__ = ("_form", "_shown")

    def __init__(self, form: Message, shown: str) -> None:
        self._form = form
        self._shown = shown

    def __repr__(self) -> str:
        return self._shown


ANY: Final = Wildcard({"$any": True}, "peerd.ANY")
# As the last item of a pattern or of a list in it, any number of further items.
REST: Final = Wildcard({"$any": "rest"}, "peerd.REST")


def named(name: str, kind: type | EllipsisType | Wildcard = ..., /) -> Wildcard:
    """A wildcard that a guard can use: `take("temp", named("t", float), where="t > 30")`."""
    if not isinstance(name, str):
        raise BadRequest(f'named takes the name first, as in named("t", float), not {brief(name)}')
    of = f", {kind.__name__}" if isinstance(kind, type) else f", {kind!r}" if kind is REST else ""
    shown = f"peerd.named({name!r}{of})"
    return Wildcard(_wildcard(kind) | {"$as": str.__str__(name)}, shown)


def _wildcard(kind: object) -> Message:
    if isinstance(kind, Wildcard):
        return kind._form
    if (kind is ... or isinstance(kind, type)) and kind in _TYPE_NAMES:
        return {"$any": _TYPE_NAMES[kind]}
    raise BadRequest(
        f"{brief(kind)} is not a wildcard; use bool, int, float, str, bytes, list, dict or peerd.ANY"
    )


def _convert(value: Any, depth: int, wildcards: bool, protect: bool) -> Value:
    """With `protect`, a dict that would read as a form is wrapped, so that it stays data."""
    if isinstance(value, (list, tuple)):
        return _items(value, depth, wildcards, protect)
    if value is None or type(value) is bool:
        return value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int):
        number = int.__int__(value)
        check_scalar(number)
        return number
    if isinstance(value, float):
        return float.__float__(value)
    if isinstance(value, (bytes, bytearray, memoryview)):
        return bytes(value)
    if value is ... or isinstance(value, (Wildcard, type)):
        if wildcards:
            return _wildcard(value)
        raise BadRequest(f"{brief(value)} is a wildcard, and only a value can go here")
    if isinstance(value, Mapping):
        return _map(value, depth, wildcards, protect)
    raise BadRequest(
        f"{type(value).__name__} is not a value; use None, bool, int, float, str, bytes, a list or a dict"
    )


def _too_deep() -> TooLarge:
    return TooLarge(f"lists and maps are nested more than {limits.VALUE_DEPTH_LEVELS} deep")


def _items(items: Iterable[Any], depth: int, wildcards: bool, protect: bool) -> list[Value]:
    if depth >= limits.VALUE_DEPTH_LEVELS:
        raise _too_deep()
    wire = []
    for item in items:
        kind = type(item)
        if kind is str or kind is float or kind is bytes or (kind is int and INT_MIN <= item <= INT_MAX):
            wire.append(item)
        elif wildcards and kind is type and item in _TYPE_NAMES:
            wire.append({"$any": _TYPE_NAMES[item]})
        else:
            wire.append(_convert(item, depth + 1, wildcards, protect))
    return wire


def _map(items: Mapping[Any, Any], depth: int, wildcards: bool, protect: bool) -> Value:
    if depth >= limits.VALUE_DEPTH_LEVELS:
        raise _too_deep()
    if protect and ("$any" in items or "$literal" in items):
        return {"$literal": _map(items, depth, False, False)}
    for key in items:
        if not isinstance(key, str):
            raise BadRequest(f"map keys must be text, not {brief(key)}")
    return {str.__str__(key): _convert(item, depth + 1, wildcards, protect) for key, item in items.items()}


def write_tuple(fields: Iterable[object]) -> list[Value]:
    return _items(fields, 0, False, True)


def write_pattern(fields: Iterable[object]) -> list[Value]:
    return _items(fields, 0, True, True)


def listed(what: str, items: Iterable[Any]) -> list[Any]:
    """Refuses text, which would otherwise pass as a list of its letters."""
    if isinstance(items, (str, bytes, Mapping)) or not isinstance(items, Iterable):
        raise BadRequest(f"{what} must be a list or tuple, not {brief(items)}")
    return list(items)


def with_options(request: Message, /, **options: object) -> Message:
    """Adds the options that are not None. They are in wire form: a dict is sent as it is."""
    for name, value in options.items():
        if value is not None:
            request[name] = value if type(value) is str else _convert(value, _WIRE_DEPTH, True, False)
    return request


def reason(cause: str, details: str = "") -> str:
    """The `error` of a failed job: one line, and then the end of a traceback or of the error output."""
    line = cause.partition("\n")[0][:_CAUSE_CHARS]
    return f"{line}\n{details[-_DETAILS_CHARS:]}".rstrip().encode(errors="replace").decode()


def any_request(op: str, fields: Mapping[str, object]) -> Message:
    if "id" in fields or "op" in fields:
        raise BadRequest("the client sets the fields id and op itself; leave them out")
    return with_options({}, op=op, **fields)


def frame(request: Message) -> bytes:
    """Refuses what the daemon could not decode, since its answer would then carry no id."""
    try:
        body = dumps(request, encoders=_ENCODERS)
    except UnicodeEncodeError:
        raise BadRequest("text holds a lone surrogate, which is not Unicode; send bytes instead") from None
    size = len(body)
    if size > limits.FRAME_VALUES:
        if size > limits.FRAME_BYTES:
            raise TooLarge(f"a tuple holds at most {limits.TUPLE_BYTES // limits.MIB} MiB of text and bytes")
        cbor.decode(body)
    return size.to_bytes(4) + body


class Repeated(dict[str, Any]):
    """A request that is encoded once and sent many times: `start`, a four-byte id, and `end`."""

    def __init__(self, request: Message) -> None:
        super().__init__(request)
        whole = frame({"id": 0xFFFFFFFF, **request})
        self.start, self.end = whole[:9], whole[13:]


_REPEATED: dict[tuple[object, ...], Repeated] = {}
# Unlike numbers, these are equal only to what is encoded as they are.
_UNMISTAKABLE = (str, type, EllipsisType, type(None))


def query(
    op: str,
    pattern: tuple[object, ...],
    where: str | None,
    host: str | None,
    group: str | None,
    timeout: float | None,
) -> Message:
    """An `in` or `rd`. A worker repeats its own, so one made of text and types is kept."""
    key = (op, pattern, where, host, group, timeout, type(timeout))
    try:
        known = _REPEATED.get(key)
    except (TypeError, ValueError):
        known = None
    if known is not None:
        return known
    request: Message = {"op": op, "pattern": write_pattern(pattern)}
    if where is not None or host is not None or group is not None or timeout is not None:
        with_options(request, where=where, host=host, group=group, timeout=timeout)
    for part in (*pattern, where, host, group):
        if type(part) not in _UNMISTAKABLE:
            return request
    repeated = Repeated(request)
    if len(repeated.end) <= limits.REPEAT_REQUEST_BYTES and type(timeout) in (int, float, type(None)):
        if len(_REPEATED) >= limits.REPEAT_REQUESTS:
            _REPEATED.clear()
        _REPEATED[key] = repeated
    return repeated
