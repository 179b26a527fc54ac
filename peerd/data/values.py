"""Values: what they are, when two are equal, and their wire form.

On the wire a map with the key `$any` or `$literal` is a form, not data. `read_value` checks a wire value
and removes the forms; `write_value` adds them where data needs protecting.
"""

from __future__ import annotations

import marshal

from peerd import limits
from peerd.data.slicing import SLICE_VALUES, is_sliced, paced, spend
from peerd.data.weights import (
    INDEX_FIELD_BYTES,
    INDEX_INNER_BYTES,
    INDEXED_ITEMS,
    LongWeight,
    Weight,
    too_deep,
    too_many_bytes,
    too_many_values,
)
from peerd.errors import BadRequest

# `typing` is slow to import, and every peerctl command loads this module.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, TypeAlias

# None, bool, int, float, str, bytes, or lists and text-keyed dicts of values. Checked at run time.
Value: TypeAlias = "Any"

INT_MIN = -(2**63)
INT_MAX = 2**63 - 1

# What a value counts for beside its text or bytes, where work is paced and sizes are compared.
VALUE_WEIGHT = 64

# Upper estimates for 64-bit CPython. Every value has its place in a list, and may be a number.
VALUE_BYTES = 48
# What other objects take beyond that, and beyond their contents.
STRING_BYTES = 24
LIST_BYTES = 80
MAP_BYTES = 152
MAP_ITEM_BYTES = 26
_TUPLE_BYTES = VALUE_BYTES + LIST_BYTES
_FIELD_BYTES = VALUE_BYTES + INDEX_FIELD_BYTES

_CONTAINERS = frozenset((list, dict))
# The types whose equality needs no second look.
_EXACT = frozenset((int, float, str, bytes, type(None)))
# Characters of text that are encoded at a time.
_TEXT_CHARS = 64 * limits.KIB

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
# In place of a type: the wildcard for all further items of a list.
REST = "rest"


class Refused:
    """Stands where a decoder met something that is no value, so that the error can carry the request's id."""

    def __init__(self, reason: str) -> None:
        self.reason = reason


def same(a: Value, b: Value) -> bool:
    """Equality of values: 1 equals 1.0, but true never equals 1."""
    kind = type(a)
    if kind is not list and kind is not dict:
        return bool(a == b) and (kind is bool) == (type(b) is bool)
    if is_sliced():
        # Slower, but it can pause.
        if type(b) is not kind or len(a) != len(b):
            return False
        if kind is list:
            return all(map(same, paced(a, len(a)), b))
        return all(key in b and same(item, b[key]) for key, item in paced(a.items(), len(a)))
    if a != b:
        return False
    if kind is list:
        is_exact = _EXACT.issuperset(map(type, a)) and _EXACT.issuperset(map(type, b))
        return is_exact or form_of(a) == form_of(b) or all(map(same, a, b))
    return form_of(a) == form_of(b) or all(same(item, b[key]) for key, item in a.items())


def form_of(value: Value) -> bytes:
    """Equal for values that are written alike: 1 is not 1.0, and the order of a map's keys counts."""
    # Five times as quick as CBOR. Later versions of the format tell shared objects from equal ones.
    return marshal.dumps(value, 2)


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
            return len(value.encode()) if len(value) <= _TEXT_CHARS else _long_text_bytes(value)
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


def _long_text_bytes(text: str) -> int:
    size = 0
    for start in range(0, len(text), _TEXT_CHARS):
        size += len(text[start : start + _TEXT_CHARS].encode())
        spend(SLICE_VALUES // 4)
    return size


class Checked:
    """Stands for a long tuple, once `read_tuple`'s work has been done in slices."""

    def __init__(self, fields: list[Value], weight: Weight) -> None:
        self.fields = fields
        self.weight = weight


class Reader:
    """One walk over a value, which counts it against the limits."""

    bytes = 0
    values = 0
    levels = 0
    _objects = 0  # memory that follows from neither of those

    @property
    def weight(self) -> int:
        return self.bytes + self.values * VALUE_WEIGHT

    @property
    def memory(self) -> int:
        """An upper estimate of what it has read."""
        return self.bytes + self.values * VALUE_BYTES + self._objects

    def read(self, value: Value, depth: int, forms: bool) -> Value:
        """The plain value. It shares the parts that hold no form."""
        kind = type(value)
        if kind is list:
            self.enter(value, depth)
            items: Any = enumerate(value)
        elif kind is dict:
            if forms and is_literal(value):
                return self.read(value["$literal"], depth, False)
            self.enter(value, depth)
            items = value.items()
        else:
            self._count(value)
            return value
        plain = value
        for place, item in paced(items, len(value)):
            kind = type(item)
            if kind is list or kind is dict:
                read = self.read(item, depth + 1, forms)
                if read is not item:
                    if plain is value:
                        plain = value.copy()
                    plain[place] = read
            elif kind is not int or not INT_MIN <= item <= INT_MAX:
                self._count(item)
        return plain

    def _count(self, scalar: Value) -> None:
        size = check_scalar(scalar)
        if size:
            self.count_string(scalar, size)

    def count_string(self, string: Value, size: int) -> None:
        """Counts text or bytes, of which `size` is the length in UTF-8."""
        self.bytes += size
        # Other text than ASCII takes up to four bytes for each character, and keeps its UTF-8 once encoded.
        self._objects += STRING_BYTES if size == len(string) else string.__sizeof__()
        if self.bytes > limits.TUPLE_BYTES:
            raise too_many_bytes()

    def enter(self, container: Value, depth: int) -> None:
        if depth >= self.levels:
            if depth >= limits.VALUE_DEPTH_LEVELS:
                raise too_deep()
            self.levels = depth + 1
        self.values += len(container)
        if type(container) is dict:
            self.values += len(container)
            self._objects += MAP_BYTES + MAP_ITEM_BYTES * len(container)
            for key in paced(container, len(container)):
                if type(key) is not str:
                    raise BadRequest(f"map keys must be text, not {brief(key)}")
                self._count(key)
        else:
            self._objects += LIST_BYTES
        if self.values > limits.TUPLE_VALUES:
            raise too_many_values()

    def add(self, weight: LongWeight) -> None:
        """Counts a tuple that has been checked."""
        self.bytes += weight.bytes
        self.values += weight.values
        self._objects += weight - weight.bytes - weight.values * VALUE_BYTES

    def tuple_weight(self, fields: list[Value]) -> Weight:
        """The weight of the tuple that it has read."""
        weight = VALUE_BYTES + self.memory
        for field in fields[:INDEXED_ITEMS]:
            kind = type(field)
            if kind is list:
                weight += INDEX_INNER_BYTES * min(len(field), INDEXED_ITEMS)
            elif kind is not dict:
                weight += INDEX_FIELD_BYTES
            elif len(field) <= INDEXED_ITEMS:
                weight += INDEX_INNER_BYTES * len(field)
        if self.values <= SLICE_VALUES and self.bytes <= limits.MIB:
            return weight
        return LongWeight.of(weight, self.bytes, self.values, self.levels)


def is_literal(wire: dict[str, Value]) -> bool:
    """True if a map in a wire value is the form `$literal`, and false if it is data."""
    if "$literal" in wire:
        if len(wire) != 1:
            raise BadRequest("$literal must be the only key of its map")
        return True
    if "$any" in wire:
        raise BadRequest("a wildcard cannot be stored or sent; to mean that map, wrap it in $literal")
    return False


def read_value(wire: Value) -> Value:
    """The value that a client's wire form stands for. It is checked as one field of a tuple."""
    return Reader().read(wire, 1, True)


def check_value(value: Value) -> None:
    """Checks a plain value, in which no map is a form, as one field of a tuple."""
    Reader().read(value, 1, False)


def read_tuple(wire: Value, forms: bool = True) -> tuple[list[Value], Weight]:
    """A checked tuple and its weight: an upper estimate of its memory, with its places in the index.

    Without `forms` it is a plain value.
    """
    if type(wire) is not list or not wire:
        if type(wire) is Checked:
            return wire.fields, wire.weight
        found = "an empty list" if wire == [] else brief(wire)
        raise BadRequest(f'a tuple is a non-empty list such as ["temp", 21.5], not {found}')
    # Most tuples are flat and small.
    if len(wire) <= INDEXED_ITEMS:
        weight = _TUPLE_BYTES + len(wire) * _FIELD_BYTES
        for field in wire:
            kind = type(field)
            if (kind is str and field.isascii()) or kind is bytes:
                weight += len(field) + STRING_BYTES
            elif kind is int:
                if not INT_MIN <= field <= INT_MAX:
                    break
            elif kind is list or kind is dict or (kind is str and len(field) > _TEXT_CHARS):
                break
            elif size := check_scalar(field):
                weight += size + field.__sizeof__()
        else:
            if weight <= limits.TUPLE_BYTES:
                return wire, weight
    reader = Reader()
    fields = reader.read(wire, 0, forms)
    return fields, reader.tuple_weight(fields)


def write_value(value: Value) -> Value:
    """The wire form of a value. It shares the parts that need no protection."""
    kind = type(value)
    if kind is list:
        if len(value) < 16:
            for item in value:
                if type(item) in _CONTAINERS:
                    break
            else:
                return value
        elif _CONTAINERS.isdisjoint(map(type, value)):
            return value
        items: Any = enumerate(value)
    elif kind is dict:
        if "$any" in value or "$literal" in value:
            return {"$literal": value}
        items = value.items()
    else:
        return value
    wire = value
    for place, item in items:
        if type(item) is list or type(item) is dict:
            written = write_value(item)
            if written is not item:
                if wire is value:
                    wire = value.copy()
                wire[place] = written
    return wire
