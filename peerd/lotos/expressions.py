"""The value of an expression, in the world where a behaviour runs."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from peerd.data.values import Value, type_name
from peerd.errors import PeerdError
from peerd.lotos import functions
from peerd.lotos.operators import BUILTINS, PROCESS
from peerd.lotos.syntax import Definition, Expression, Place
from peerd.lotos.writer import write_literal

_SHOWN_CHARS = 60

# Variables by name, and gates by key. Never changed once a state holds it.
Env = dict[str, Value]


class Library(Protocol):
    functions: functions.Functions

    def value_of(self, definition: Definition) -> Value: ...

    def definition_of(self, value: Value, place: Place) -> Definition: ...


@dataclass(slots=True)
class World:
    """All that a step depends on beside its state."""

    library: Library
    host: str
    # Gives a gate that has the name before a `#`, and is unlike every other in use.
    fresh: Callable[[str], str]
    now: Callable[[], float] = time.time


class Undefined(Exception):
    """An operator has no value for its operands. That makes a predicate false, and is otherwise an error."""

    def __init__(self, expression: Expression, operands: list[Value]) -> None:
        self.expression = expression
        self.operands = operands

    def error(self) -> PeerdError:
        name = self.expression.subject
        operands = " and ".join(map(shown, self.operands[:3]))
        return self.expression.place.error(
            f"`{'-' if name == 'negative' else name}` has no value for {operands}"
        )


def shown(value: Value) -> str:
    if type(value) is dict and type(value.get(PROCESS)) is str:
        return str(value[PROCESS][:_SHOWN_CHARS])
    if type(value) in (list, dict, str, bytes) and len(value) > _SHOWN_CHARS:
        return f"<{type_name(value)} of length {len(value)}>"
    text = write_literal(value)
    return text if len(text) <= 2 * _SHOWN_CHARS else text[: 2 * _SHOWN_CHARS] + "..."


def value_of(expression: Expression, env: Env, world: World) -> Value:
    try:
        return evaluate(expression, env, world)
    except Undefined as undefined:
        raise undefined.error() from None


def holds(predicate: Expression, env: Env, world: World) -> bool:
    try:
        return bool(evaluate(predicate, env, world))
    except Undefined:
        return False


def evaluate(expression: Expression, env: Env, world: World) -> Value:
    kind, subject = expression.kind, expression.subject
    if kind == "variable":
        return env[subject]
    if kind == "literal":
        return subject
    if kind == "process":
        return world.library.value_of(subject)
    if kind == "builtin" and subject not in BUILTINS:
        return _lazily(expression, env, world)
    operands = [evaluate(argument, env, world) for argument in expression.arguments]
    if kind == "host":
        try:
            return functions.call(world.library.functions[subject], operands)
        except Exception as error:
            raise expression.place.error(f"{subject} failed: {functions.describe_failure(error)}") from None
    try:
        return BUILTINS[subject].apply(*operands)
    except (ArithmeticError, LookupError, TypeError, ValueError):
        raise Undefined(expression, operands) from None


def _lazily(expression: Expression, env: Env, world: World) -> Value:
    name, arguments = expression.subject, expression.arguments
    if name == "host":
        return world.host
    if name == "now":
        return world.now()
    if name == "if":
        return evaluate(arguments[1 if evaluate(arguments[0], env, world) else 2], env, world)
    for argument in arguments:
        if bool(value := evaluate(argument, env, world)) is (name == "or"):
            break
    return value
