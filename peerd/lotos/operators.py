"""The types, operators and functions that every specification has.

Each operator gives what the daemon's guards give on the same values, so that a predicate means one thing
wherever it is tested. `guard` is its spelling there, if it has one.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from peerd import limits
from peerd.data import guards, jsontext
from peerd.data.values import TYPES, Value, same, write_value

# The key that marks a map as a process.
PROCESS = "$process"
_INT_BITS = 256

# Each spelling of a type, in lower case, and its one name.
TYPE_NAMES = {name: name for name in (*TYPES, "nat", "process", "any")} | {
    "boolean": "bool",
    "integer": "int",
    "real": "float",
    "string": "str",
    "text": "str",
}


def fits(value: Value, kind: str) -> bool:
    if kind == "any":
        return True
    if kind == "nat":
        return type(value) is int and value >= 0
    if kind == "process":
        return type(value) is dict and PROCESS in value
    return type(value) in TYPES[kind]


class Builtin(NamedTuple):
    apply: Callable[..., Value]
    arities: range
    guard: str | None = None


def _numeric(operation: Callable[..., Any]) -> Callable[..., Value]:
    def apply(*numbers: Value) -> Value:
        for number in numbers:
            if type(number) is not int and type(number) is not float:
                raise TypeError
        result = operation(*numbers)
        if result.bit_length() > _INT_BITS if type(result) is int else not math.isfinite(result):
            raise OverflowError
        return result

    return apply


_plus, _minus = _numeric(operator.add), _numeric(operator.sub)


def _add(a: Value, b: Value) -> Value:
    if type(a) is not type(b) or type(a) not in (str, bytes, list):
        return _plus(a, b)
    if len(a) + len(b) > (limits.TUPLE_VALUES if type(a) is list else limits.TUPLE_BYTES):
        raise OverflowError
    return a + b


def _subtract(a: Value, b: Value) -> Value:
    if type(a) is list and type(b) is list:
        return [item for item in a if not _included(b, item)]
    return _minus(a, b)


def _ordered(operation: Callable[[Any, Any], Any]) -> Callable[..., Value]:
    def compare(a: Value, b: Value) -> Value:
        if bool in (type(a), type(b)):
            raise TypeError
        return operation(a, b)

    return compare


def _included(container: Value, item: Value) -> bool:
    if type(container) is list:
        return any(same(item, other) for other in container)
    if type(container) is dict or type(container) is type(item):
        return item in container
    raise TypeError


def _item(container: Value, key: Value) -> Value:
    if type(key) is bool:
        raise TypeError
    return container[key]


def _text(value: Value) -> str:
    return value if type(value) is str else jsontext.encode(write_value(value))


def _map(*items: Value) -> Value:
    return dict(zip(items[::2], items[1::2], strict=True))


def _from_guards(name: str, arities: range) -> Builtin:
    return Builtin(guards.FUNCTIONS[name][0], arities, name + "({all})")


_ONE, _TWO = range(1, 2), range(2, 3)
_MANY = range(limits.TUPLE_VALUES)

OPERATORS = {
    "+": Builtin(_add, _TWO, "({} + {})"),
    "-": Builtin(_subtract, _TWO, "({} - {})"),
    "*": Builtin(_numeric(operator.mul), _TWO, "({} * {})"),
    "/": Builtin(_numeric(operator.truediv), _TWO, "({} / {})"),
    "div": Builtin(_numeric(operator.floordiv), _TWO, "({} // {})"),
    "mod": Builtin(_numeric(operator.mod), _TWO, "({} % {})"),
    "=": Builtin(same, _TWO, "({} == {})"),
    "<>": Builtin(lambda a, b: not same(a, b), _TWO, "({} != {})"),
    "<": Builtin(_ordered(operator.lt), _TWO, "({} < {})"),
    "<=": Builtin(_ordered(operator.le), _TWO, "({} <= {})"),
    ">": Builtin(_ordered(operator.gt), _TWO, "({} > {})"),
    ">=": Builtin(_ordered(operator.ge), _TWO, "({} >= {})"),
    "not": Builtin(operator.not_, _ONE, "(not {})"),
    "negative": Builtin(_numeric(operator.neg), _ONE, "(-{})"),
    "list": Builtin(lambda *items: list(items), _MANY, "[{all}]"),
    "map": Builtin(_map, _MANY),
}

FUNCTIONS = {
    "included": Builtin(_included, _TWO, "({1} in {0})"),
    "item": Builtin(_item, _TWO, "{}[{}]"),
    "first": Builtin(lambda items: items[0], _ONE, "{}[0]"),
    "last": Builtin(lambda items: items[-1], _ONE, "{}[-1]"),
    "rest": Builtin(lambda items: items[1:], _ONE, "{}[1:]"),
    "len": _from_guards("len", _ONE),
    "abs": _from_guards("abs", _ONE),
    "min": _from_guards("min", _MANY[1:]),
    "max": _from_guards("max", _MANY[1:]),
    "startswith": _from_guards("startswith", _TWO),
    "endswith": _from_guards("endswith", _TWO),
    "lower": _from_guards("lower", _ONE),
    "distance": _from_guards("distance", range(2, 5, 2)),
    "text": Builtin(_text, _ONE),
}
# Functions with no arguments, which the place where a behaviour runs answers.
AMBIENT = ("host", "now")

BUILTINS = OPERATORS | FUNCTIONS
