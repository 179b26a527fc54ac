"""Values: what they are, when two are equal, and their wire form.

On the wire a map with the key `$any` or `$literal` is a form, not data. `read_value` checks a wire value
and removes the forms; `write_value` adds them where data needs protecting.
"""

from __future__ import annotations

from peerd import limits
from peerd.errors import BadRequest, TooLarge

# `typing` is slow to import, and every peerctl command loads this module.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, TypeAlias

# None, bool, int, float, str, bytes, or lists and text-keyed dicts of values. Checked at run time.
Value: TypeAlias = "Any"

INT_MIN = -(2**63)
INT_MAX = 2**63 - 1

# Roughly what Python spends on one value, apart from its text or bytes.
VALUE_WEIGHT = 64

# The types a wildcard can name. `float` is any number, since JSON cannot tell 1 from 1.0.
TYPES: dict[str, tuple[type, ...]] = {
    "bool": (bool,),
    "int": (int,),
    "float": (int, float),
    "str": (str,),
    "bytes": (bytes,),
    "list": (list,),
    "map": (dict,),
    "null": (type(None),),
}


class Refused:
    """Stands where a decoder met something that is no value, so that the error can carry the request's id."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


def same(a: Value, b: Value) -> bool:
    """Equality of values: 1 equals 1.0, but true never equals 1."""
    if a != b:
        return False
    kind = type(a)
    if kind is list:
        return all(map(same, a, b))
    if kind is dict:
        return all(same(item, b[key]) for key, item in a.items())
    return (kind is bool) == (type(b) is bool)


def type_name(value: object) -> str:
    """A value's type in the protocol's words, for messages."""
    return next((name for name, kinds in TYPES.items() if type(value) in kinds), type(value).__name__)


def brief(value: object) -> str:
    """A user's value, quoted and cut short, safe to put in a message or a log."""
    if isinstance(value, (list, dict)):
        return f"a {type_name(value)}"
    if isinstance(value, int) and not INT_MIN <= value <= INT_MAX:
        return "a very large number"
    if isinstance(value, (str, bytes)) and len(value) > 60:
        return f"{value[:60]!r}..."
    return value.reason if isinstance(value, Refused) else repr(value)


def check_scalar(value: Value) -> int:
    """Checks anything but a list or map, and returns the length of its text or bytes."""
    kind = type(value)
    if kind is str:
        if value.isascii():
            return len(value)
        try:
            return len(value.encode())
        except UnicodeEncodeError:
            raise BadRequest(
                "text holds a lone surrogate, which is not Unicode; send bytes instead"
            ) from None
    if kind is bytes:
        return len(value)
    if kind is int:
        if not INT_MIN <= value <= INT_MAX:
            raise BadRequest("an integer does not fit in 64 signed bits; send it as text or as a float")
    elif kind is float:
        if value - value != 0:
            raise BadRequest(
                f"{'NaN' if value != value else 'Infinity'} is not a value: floats must be finite"
            )
    elif kind is Refused:
        raise BadRequest(value.reason)
    elif kind is not bool and value is not None:
        raise BadRequest(
            f"{kind.__name__} is not a value; use null, a boolean, a number, text, bytes, a list or a map"
        )
    return 0


class Reader:
    """One walk over a value, which counts it against the limits."""

    __slots__ = ("bytes", "values")

    def __init__(self) -> None:
        self.bytes = 0
        self.values = 0

    @property
    def weight(self) -> int:
        return self.bytes + self.values * VALUE_WEIGHT

    def read(self, value: Value, depth: int, forms: bool) -> Value:
        kind = type(value)
        if kind is list:
            self.enter(value, depth)
            return [self.read(item, depth + 1, forms) for item in value]
        if kind is dict:
            if forms and "$literal" in value:
                if len(value) != 1:
                    raise BadRequest("$literal must be the only key of its map")
                return self.read(value["$literal"], depth, False)
            if forms and "$any" in value:
                raise BadRequest("a wildcard cannot be stored or sent; to mean that map, wrap it in $literal")
            self.enter(value, depth)
            return {key: self.read(item, depth + 1, forms) for key, item in value.items()}
        self.bytes += check_scalar(value)
        if self.bytes > limits.TUPLE_BYTES:
            raise _too_many_bytes()
        return value

    def enter(self, container: Value, depth: int) -> None:
        if depth >= limits.VALUE_DEPTH_LEVELS:
            raise TooLarge(f"lists and maps are nested more than {limits.VALUE_DEPTH_LEVELS} deep")
        self.values += len(container)
        if type(container) is dict:
            self.values += len(container)
            for key in container:
                if type(key) is not str:
                    raise BadRequest(f"map keys must be text, not {brief(key)}")
                self.bytes += check_scalar(key)
            if self.bytes > limits.TUPLE_BYTES:
                raise _too_many_bytes()
        if self.values > limits.TUPLE_VALUES:
            raise TooLarge(f"a tuple holds at most {limits.TUPLE_VALUES} values; pack long arrays as bytes")


def _too_many_bytes() -> TooLarge:
    return TooLarge(f"a tuple holds at most {limits.TUPLE_BYTES // limits.MIB} MiB of text and bytes")


def read_value(wire: Value) -> Value:
    """The value that a client's wire form stands for. It is checked as one field of a tuple."""
    return Reader().read(wire, 1, True)


def check_value(value: Value) -> None:
    """Checks a plain value, in which no map is a form, as one field of a tuple."""
    Reader().read(value, 1, False)


def read_tuple(wire: Value, forms: bool = True) -> tuple[list[Value], int]:
    """A checked tuple and its weight: about the memory it takes. Without `forms` it is a plain value."""
    if type(wire) is not list or not wire:
        found = "an empty list" if wire == [] else brief(wire)
        raise BadRequest(f'a tuple is a non-empty list such as ["temp", 21.5], not {found}')
    # Most tuples are flat and small, and need no copy.
    weight = len(wire) * VALUE_WEIGHT
    if weight <= limits.TUPLE_BYTES:
        for field in wire:
            kind = type(field)
            if kind is str and field.isascii():
                weight += len(field)
            elif kind is list or kind is dict:
                break
            elif kind is not int or not INT_MIN <= field <= INT_MAX:
                weight += check_scalar(field)
        else:
            if weight <= limits.TUPLE_BYTES:
                return wire, weight
    reader = Reader()
    return reader.read(wire, 0, forms), reader.weight


def write_value(value: Value) -> Value:
    """The wire form of a value. It shares the parts that need no protection."""
    kind = type(value)
    if kind is list:
        for item in value:
            if type(item) is list or type(item) is dict:
                return [write_value(item) for item in value]
    elif kind is dict:
        if "$any" in value or "$literal" in value:
            return {"$literal": value}
        return {key: write_value(item) for key, item in value.items()}
    return value
