"""Guards: expressions over named wildcards, compiled from a whitelist of Python's syntax to closures.

Nothing is passed to `eval`. A guard has no loops, cannot repeat a sequence, and pays for each large
value it touches from a fixed allowance, so every evaluation is short.
"""

from __future__ import annotations

import ast
import functools
import math
import operator
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

from peerd import limits
from peerd.data.slicing import paced
from peerd.data.values import Value, brief, check_scalar, same
from peerd.errors import BadRequest, TooLarge

EARTH_RADIUS_METRES = 6_371_008.8
_INT_BITS = 256
_TEXT_PER_STEP = 256
_CONSTANTS = {"true": True, "false": False, "null": None}


class _Run:
    """One evaluation: the bindings, and the work it may still do."""

    __slots__ = ("bindings", "steps")

    def __init__(self, bindings: Mapping[str, Value]) -> None:
        self.bindings = bindings
        self.steps = limits.GUARD_WORK_STEPS

    def pay(self, value: Value) -> Value:
        kind = type(value)
        if kind is str or kind is bytes:
            self.steps -= len(value) // _TEXT_PER_STEP
        elif kind is list or kind is dict:
            self.steps -= len(value)
            if self.steps >= 0:
                for item in paced(value.values() if kind is dict else value, len(value)):
                    self.pay(item)
        if self.steps < 0:
            raise OverflowError
        return value


_Term = Callable[[_Run], Value]


def _number(value: Value) -> Value:
    if type(value) is not int and type(value) is not float:
        raise TypeError
    return value


def _bounded(result: Value) -> Value:
    if type(result) is int and result.bit_length() > _INT_BITS:
        raise OverflowError
    if not math.isfinite(_number(result)):
        raise OverflowError
    return result


def _numeric(operation: Callable[[Any, Any], Any]) -> Callable[[Value, Value], Value]:
    return lambda a, b: _bounded(operation(_number(a), _number(b)))


def _add(a: Value, b: Value) -> Value:
    if type(a) is type(b) and type(a) in (str, bytes, list):
        if len(a) + len(b) > limits.TUPLE_BYTES:
            raise OverflowError
        return a + b
    return _bounded(_number(a) + _number(b))


def _power(a: Value, b: Value) -> Value:
    if type(a) is int and type(b) is int and (a.bit_length() - 1) * b > _INT_BITS:
        raise OverflowError
    return a**b


def _ordered(operation: Callable[[Any, Any], Any]) -> Callable[[Value, Value], Value]:
    def compare(a: Value, b: Value) -> Value:
        if type(a) is bool or type(b) is bool:
            raise TypeError
        return operation(a, b)

    return compare


def _contains(item: Value, container: Value) -> bool:
    if type(container) is list:
        return any(same(item, other) for other in paced(container, len(container)))
    if type(container) is not dict and type(item) is not type(container):
        raise TypeError
    return item in container


def _extreme(choose: Callable[[Any], Any]) -> Callable[..., Value]:
    return lambda *values: choose(values[0] if len(values) == 1 else values)


def _text_method(name: str) -> Callable[..., Value]:
    def call(text: Value, *arguments: Value) -> Value:
        if type(text) is not str and type(text) is not bytes:
            raise TypeError
        return getattr(text, name)(*arguments)

    return call


def _distance(*places: Value) -> float:
    """Metres along a great circle, between two [latitude, longitude] pairs or four numbers."""
    (lat1, lon1), (lat2, lon2) = places if len(places) == 2 else (places[:2], places[2:])
    lat1, lon1, lat2, lon2 = (math.radians(_number(degrees)) for degrees in (lat1, lon1, lat2, lon2))
    haversine = (
        math.sin((lat2 - lat1) / 2) ** 2 + math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * EARTH_RADIUS_METRES * math.asin(math.sqrt(min(1.0, haversine)))


_ARITHMETIC: dict[type[ast.AST], Callable[[Value, Value], Value]] = {
    ast.Add: _add,
    ast.Sub: _numeric(operator.sub),
    ast.Mult: _numeric(operator.mul),
    ast.Div: _numeric(operator.truediv),
    ast.FloorDiv: _numeric(operator.floordiv),
    ast.Mod: _numeric(operator.mod),
    ast.Pow: _numeric(_power),
}

_UNARY: dict[type[ast.AST], Callable[[Value], Value]] = {
    ast.Not: operator.not_,
    ast.USub: lambda value: -_number(value),
    ast.UAdd: _number,
}

_COMPARISONS: dict[type[ast.AST], Callable[[Value, Value], Value]] = {
    ast.Eq: same,
    ast.NotEq: lambda a, b: not same(a, b),
    ast.Lt: _ordered(operator.lt),
    ast.LtE: _ordered(operator.le),
    ast.Gt: _ordered(operator.gt),
    ast.GtE: _ordered(operator.ge),
    ast.In: _contains,
    ast.NotIn: lambda item, container: not _contains(item, container),
}

# Each function, and the numbers of arguments it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Value], Collection[int]]] = {
    "len": (len, (1,)),
    "abs": (lambda value: abs(_number(value)), (1,)),
    "min": (_extreme(min), range(1, limits.GUARD_CHARS)),
    "max": (_extreme(max), range(1, limits.GUARD_CHARS)),
    "startswith": (_text_method("startswith"), (2,)),
    "endswith": (_text_method("endswith"), (2,)),
    "lower": (_text_method("lower"), (1,)),
    "distance": (_distance, (2, 4)),
}

_ADVICE: dict[type[ast.AST], str] = {
    ast.Attribute: 'attributes; write m["key"] or startswith(s, "x")',
    ast.Is: "`is`; write ==",
    ast.IsNot: "`is not`; write !=",
    ast.BitAnd: "&; write `and`",
    ast.BitOr: "|; write `or`",
    ast.BitXor: "^; write ** for a power",
    ast.ListComp: "loops",
    ast.GeneratorExp: "loops",
}


def _refuse(node: ast.AST) -> BadRequest:
    return BadRequest(f"a guard cannot use {_ADVICE.get(type(node), f'this syntax ({type(node).__name__})')}")


def _look_up(table: Mapping[type[ast.AST], Any], node: ast.AST) -> Any:
    if type(node) not in table:
        raise _refuse(node)
    return table[type(node)]


class _Compiler:
    def __init__(self, names: frozenset[str]) -> None:
        self._names = names
        self._depth = 0

    def term(self, node: ast.AST) -> _Term:
        build = getattr(self, f"_{type(node).__name__}", None)
        if build is None:
            raise _refuse(node)
        self._depth += 1
        if self._depth > limits.GUARD_DEPTH_LEVELS:
            raise TooLarge(f"a guard is nested at most {limits.GUARD_DEPTH_LEVELS} deep")
        term: _Term = build(node)
        self._depth -= 1
        return term

    def _paid(self, node: ast.AST) -> _Term:
        """A term whose whole value the caller may walk or copy."""
        term = self.term(node)
        return lambda run: run.pay(term(run))

    def _Constant(self, node: ast.Constant) -> _Term:
        value = node.value
        check_scalar(-value if type(value) is int else value)
        return lambda run: value

    def _Name(self, node: ast.Name) -> _Term:
        name = node.id
        if name in self._names:
            return lambda run: run.bindings[name]
        if name in _CONSTANTS:
            return lambda run: _CONSTANTS[name]
        known = ", ".join(sorted(self._names)[:20]) or "none"
        raise BadRequest(f"the guard uses the unknown name {brief(name)}; named wildcards: {known}")

    def _List(self, node: ast.List | ast.Tuple | ast.Set) -> _Term:
        items = [self.term(item) for item in node.elts]
        return lambda run: [item(run) for item in items]

    _Tuple = _Set = _List

    def _Dict(self, node: ast.Dict) -> _Term:
        items = {}
        for key, value in zip(node.keys, node.values, strict=True):
            if not isinstance(key, ast.Constant) or type(key.value) is not str:
                raise BadRequest("map keys in a guard must be quoted text")
            items[key.value] = self.term(value)
        return lambda run: {key: item(run) for key, item in items.items()}

    def _BoolOp(self, node: ast.BoolOp) -> _Term:
        parts = [self.term(part) for part in node.values]
        decisive = isinstance(node.op, ast.Or)

        def evaluate(run: _Run) -> Value:
            for part in parts:
                if bool(value := part(run)) is decisive:
                    break
            return value

        return evaluate

    def _IfExp(self, node: ast.IfExp) -> _Term:
        test, then, otherwise = self.term(node.test), self.term(node.body), self.term(node.orelse)
        return lambda run: then(run) if test(run) else otherwise(run)

    def _UnaryOp(self, node: ast.UnaryOp) -> _Term:
        operation, operand = _look_up(_UNARY, node.op), self.term(node.operand)
        return lambda run: operation(operand(run))

    def _BinOp(self, node: ast.BinOp) -> _Term:
        operation, left, right = _look_up(_ARITHMETIC, node.op), self._paid(node.left), self._paid(node.right)
        return lambda run: operation(left(run), right(run))

    def _Compare(self, node: ast.Compare) -> _Term:
        first = self.term(node.left)
        links = [
            (_look_up(_COMPARISONS, op), self.term(right), isinstance(op, ast.In | ast.NotIn))
            for op, right in zip(node.ops, node.comparators, strict=True)
        ]

        def evaluate(run: _Run) -> bool:
            left = run.pay(first(run))
            for compare, term, membership in links:
                right = term(run)
                if not (membership and type(right) is dict):
                    run.pay(right)
                if not compare(left, right):
                    return False
                left = right
            return True

        return evaluate

    def _Subscript(self, node: ast.Subscript) -> _Term:
        container, index = self.term(node.value), self._paid(node.slice)

        def evaluate(run: _Run) -> Value:
            key = index(run)
            if type(key) is bool:
                raise TypeError
            item = container(run)[key]
            return run.pay(item) if type(key) is slice else item

        return evaluate

    def _Slice(self, node: ast.Slice) -> _Term:
        bounds = [part and self.term(part) for part in (node.lower, node.upper, node.step)]
        return lambda run: slice(*[bound and bound(run) for bound in bounds])

    def _Call(self, node: ast.Call) -> _Term:
        if not isinstance(node.func, ast.Name):
            raise _refuse(node.func)
        name = node.func.id
        if name not in FUNCTIONS:
            raise BadRequest(
                f"the guard calls the unknown function {brief(name)}; use {', '.join(FUNCTIONS)}"
            )
        function, arities = FUNCTIONS[name]
        if node.keywords or len(node.args) not in arities:
            raise BadRequest(f"the guard calls {name} with the wrong arguments")
        arguments = [self.term(item) if name == "len" else self._paid(item) for item in node.args]
        return lambda run: function(*[argument(run) for argument in arguments])


class Guard:
    """A compiled guard. Make one with `read_guard`."""

    __slots__ = ("_term",)

    def __init__(self, term: _Term) -> None:
        self._term = term

    def holds(self, bindings: Mapping[str, Value]) -> bool:
        """False as well when the guard cannot be evaluated on these values."""
        try:
            return bool(self._term(_Run(bindings)))
        except (ArithmeticError, LookupError, TypeError, ValueError):
            return False


def read_guard(source: object, names: Collection[str]) -> Guard:
    """Compiles a guard that may use `names`."""
    if type(source) is not str:
        raise BadRequest(f'a guard is text such as "t > 30", not {brief(source)}')
    if len(source) > limits.GUARD_CHARS:
        raise TooLarge(f"a guard has at most {limits.GUARD_CHARS} characters")
    return _compile(source, frozenset(names))


@functools.lru_cache(maxsize=128)
def _compile(source: str, names: frozenset[str]) -> Guard:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source.strip(), mode="eval")
    except SyntaxError as error:
        column = f" at column {error.offset}" if error.offset else ""
        hint = "; to compare, write ==" if " = " in source else ""
        raise BadRequest(f"the guard {brief(source)} has a syntax error{column}{hint}") from None
    except ValueError:
        raise BadRequest(f"the guard {brief(source)} holds a character that is not allowed") from None
    except (MemoryError, RecursionError):
        raise TooLarge(f"a guard is nested at most {limits.GUARD_DEPTH_LEVELS} deep") from None
    return Guard(_Compiler(names).term(tree.body))
