"""Syntax as text again: for code that travels, and for showing where an agent is."""

from __future__ import annotations

import json
from collections.abc import Iterable

from peerd.data.values import Value
from peerd.lotos.operators import OPERATORS
from peerd.lotos.syntax import Definition, Expression, Keys, Node, Variable


def write_definitions(definition: Definition) -> str:
    """The definition and all that it needs, which `read_program` reads back."""
    if definition.text is None:
        definition.text = "".join(map(_definition, definition.reachable()))
    return definition.text


def _definition(definition: Definition) -> str:
    head = _instance(definition.alias, definition.gates, map(_variable, definition.parameters))
    return f"process {head} := {_behaviour(definition.body)} endproc\n"


def _instance(name: str, gates: Keys, values: Iterable[str]) -> str:
    listed = ", ".join(values)
    return name + (f"[{_gates(gates)}]" if gates else "") + (f"({listed})" if listed else "")


def _gates(gates: Keys) -> str:
    return ", ".join(gate[1:] for gate in gates)


def _variable(variable: Variable) -> str:
    return variable.name if variable.type == "any" else f"{variable.name}:{variable.type}"


def _behaviour(node: Node) -> str:
    kind, parts = node.kind, list(map(_behaviour, node.parts))
    variables = list(map(_variable, node.variables))
    if kind in ("choice", "disable", "parallel"):
        sign = {"choice": "[]", "disable": "[>"}.get(kind) or f"|[{_gates(node.gates)}]|"
        return "(" + f" {sign} ".join(parts) + ")"
    if kind == "enable":
        return f"({parts[0]} >> {'accept ' + ', '.join(variables) + ' in ' if variables else ''}{parts[1]})"
    if kind == "hide":
        return f"(hide {_gates(node.gates)} in {parts[0]})"
    if kind == "let":
        values = (f"{name} = {_argument(value)}" for name, value in zip(variables, node.fields, strict=True))
        return f"(let {', '.join(values)} in {parts[0]})"
    if kind == "guard":
        return f"{_test(node).lstrip()} -> {parts[0]}"
    if kind == "call":
        name = node.definition.alias if node.definition else _expression(node.target)
        return _instance(name, node.gates, map(_argument, node.fields))
    if kind in ("advertise", "participate"):
        return f"{write_action(node)} in {parts[0]} endsync"
    return "; ".join([write_action(node), *parts])


def write_action(node: Node) -> str:
    kind = node.kind
    offers = "".join(
        f"?{_variable(f)}" if isinstance(f, Variable) else f"!{_argument(f)}" for f in node.fields
    )
    if kind in ("advertise", "participate"):
        sid = "".join(f":{variable.name}" for variable in node.variables)
        return f"sync {'!' if kind == 'advertise' else '?'}{{{_gates(node.gates)}}}{sid}{offers}{_test(node)}"
    if kind in ("event", "disc", "pdisc"):
        return f"{_gates(node.gates) or kind}{offers}{_test(node)}"
    if kind == "move":
        return f"move {_argument(node.fields[0])}"
    if kind == "exit":
        return _instance(
            kind, (), (f"any {f.type}" if isinstance(f, Variable) else _argument(f) for f in node.fields)
        )
    place = "".join(
        f" {word} {_expression(e)}" for word, e in (("at", node.target), ("for", node.lifetime)) if e
    )
    return _instance(kind, (), map(_argument, node.fields)) + _test(node) + place


def _test(node: Node) -> str:
    return f" [{_expression(node.test)}]" if node.test else ""


def _argument(item: Expression | Variable) -> str:
    return f"?{_variable(item)}" if isinstance(item, Variable) else _expression(item)


def _expression(expression: Expression | None) -> str:
    assert expression is not None
    kind, subject = expression.kind, expression.subject
    if kind == "literal":
        return write_literal(subject)
    if kind == "process":
        return str(subject.alias)
    if kind == "variable":
        return str(subject)
    items = list(map(_expression, expression.arguments))
    if kind == "builtin" and (subject in OPERATORS or subject in ("and", "or", "if")):
        if subject in ("list", "map"):
            return _collection(items, subject == "map")
        if subject == "if":
            return "(if {} then {} else {})".format(*items)
        if subject in ("not", "negative"):
            return f"({'not ' if subject == 'not' else '-'}{items[0]})"
        return "(" + f" {subject} ".join(items) + ")"
    return f"{subject}({', '.join(items)})"


def _collection(items: list[str], is_map: bool) -> str:
    if is_map:
        items = [f"{key}: {item}" for key, item in zip(items[::2], items[1::2], strict=True)] or [":"]
    return "{" + ", ".join(items) + "}"


def write_literal(value: Value) -> str:
    if type(value) is list:
        return _collection(list(map(write_literal, value)), False)
    if type(value) is dict:
        return _collection([write_literal(part) for item in value.items() for part in item], True)
    return f'x"{value.hex()}"' if type(value) is bytes else json.dumps(value, ensure_ascii=False)
