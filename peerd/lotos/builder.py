"""Turns a parse tree into definitions, and refuses undefined names and wrong numbers of arguments."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import lark

from peerd.data.source import choices
from peerd.lotos.grammar import Tree
from peerd.lotos.scope import Scope, counted
from peerd.lotos.syntax import GATE, Definition, Expression, Keys, Node, Variable, keys

_Fields = tuple[Expression | Variable, ...]

# Actions with arguments in brackets. Each has the parts that may follow, and an example.
_APPLIED = {
    "wait": ((), "wait(5s)"),
    "chgrp": ((), 'chgrp("home/upstairs")'),
    "out": (("at",), 'out("temp", 21.5) at "kitchen"'),
    "in": (("test", "at"), 'in("temp", ?t:float) [t > 20] at "kitchen"'),
    "rd": (("test", "at"), 'rd("temp", ?t:float) [t > 20] at "kitchen"'),
    "find": (("test", "at", "for"), 'find("temp", ?t:float) [t > 20] at "home" for 1h'),
}
_ENDSYNC = re.compile(r"(?:\s|\(\*.*?\*\))*+endsync\b", re.IGNORECASE | re.DOTALL)


class Builder:
    def __init__(self, text: str) -> None:
        self.definitions: list[Definition] = []
        self._words = set(re.findall(r"\w+", text))

    # Definitions

    def declare(self, scope: Scope, name: lark.Token, header: Tree | None, is_agent: bool) -> Definition:
        _, gates, parameters, result = header.children if header else (None,) * 4
        if result and result.children[0].lower() not in ("exit", "noexit"):
            raise scope.error(result.children[0], "expected `exit` or `noexit`")
        if name.lower() in ("exit", "stop"):
            raise scope.error(name, f"{name} is a behaviour already, so it cannot name a process")
        return self._add(
            Definition(
                scope.place(name),
                str(name),
                str(name),
                scope.new_gates(gates.children if gates else ()),
                scope.variables(parameters.children if parameters else ()),
                is_agent,
            )
        )

    def _add(self, definition: Definition) -> Definition:
        self.definitions.append(definition)
        return definition

    def name_apart(self) -> None:
        """Gives each definition an alias that nothing else has."""
        taken: set[str] = set()
        for number, definition in enumerate(self.definitions):
            while definition.alias in taken or (
                definition.alias != definition.name and definition.alias in self._words
            ):
                definition.alias += f"_{number}"
            taken.add(definition.alias)

    def define(self, scope: Scope, tree: Tree | None) -> Scope:
        """Builds the definitions after a `where`, and returns the scope that has them."""
        declared: dict[str, Definition] = {}
        for item in tree.children if tree else ():
            header = None if item.data == "short_agent" else item.children[0]
            name = (header or item).children[0]
            if name in declared:
                raise scope.error(name, f"{name} is defined already, on line {declared[name].place.line}")
            declared[str(name)] = self.declare(scope, name, header, item.data != "process")
        scope = replace(scope, processes={**scope.processes, **declared})
        for item, definition in zip(tree.children if tree else (), declared.values(), strict=True):
            _, body, *local = item.children
            inner = self.define(scope, local[0] if local else None)
            definition.body = self.behaviour(inside(inner, definition), body)
        return scope

    # Behaviours

    def behaviour(self, scope: Scope, tree: Tree) -> Node:
        node: Node = getattr(self, f"_{tree.data}")(scope, tree)
        return node

    def _parts(self, scope: Scope, trees: Sequence[Tree]) -> tuple[Node, ...]:
        return tuple([self.behaviour(scope, tree) for tree in trees])

    def _choice(self, scope: Scope, tree: Tree) -> Node:
        return Node(scope.place(tree), str(tree.data), self._parts(scope, tree.children))

    _disable = _choice

    def _interleave(self, scope: Scope, tree: Tree) -> Node:
        left, *tokens, right = tree.children
        parts = self._parts(scope, [left, right])
        gates = [scope.gate(token) for token in tokens]
        if tree.data == "lockstep":
            gates = [key for part in parts for key in part.needs if key[0] == GATE]
        return Node(scope.place(tree), "parallel", parts, keys(gates))

    _lockstep = _synchronise = _interleave

    def _enable(self, scope: Scope, tree: Tree) -> Node:
        left, accept, right = tree.children
        variables = scope.variables(accept.children if accept else ())
        parts = self.behaviour(scope, left), self.behaviour(_knowing(scope, variables), right)
        return Node(scope.place(accept or right), "enable", parts, variables=variables)

    def _guard(self, scope: Scope, tree: Tree) -> Node:
        test = _condition(scope, tree.children[0])
        return Node(scope.place(tree), "guard", self._parts(scope, tree.children[-1:]), test=test)

    def _hide(self, scope: Scope, tree: Tree) -> Node:
        gates = scope.new_gates(tree.children[0].children)
        body = self.behaviour(scope.with_names(gates), tree.children[1])
        return Node(scope.place(tree), "hide", (body,), gates, gates)

    def _let(self, scope: Scope, tree: Tree) -> Node:
        *bindings, rest = tree.children
        variables = scope.variables(binding.children[0] for binding in bindings)
        values = tuple(scope.expression(binding.children[1]) for binding in bindings)
        body = self.behaviour(_knowing(scope, variables), rest)
        return Node(scope.place(tree), "let", (body,), variables=variables, fields=values)

    def _join(self, scope: Scope, tree: Tree) -> Node:
        direction, listed, sid, offers, bracket, rest = tree.children
        gates = scope.new_gates([listed] if isinstance(listed, lark.Token) else listed.children)
        fields, inner = _fields(scope, offers)
        variables = scope.variables([sid] if sid else ())
        if variables and any(isinstance(f, Variable) and f.name == variables[0].name for f in fields):
            raise scope.error(sid, f"the variable {variables[0].name} is listed twice")
        return Node(
            scope.place(tree),
            "advertise" if direction == "!" else "participate",
            (self.behaviour(_knowing(inner, variables).with_names(gates), rest),),
            gates,
            tuple(gate for gate in gates if gate not in scope.names),
            variables,
            fields,
            bracket and _condition(inner, bracket),
        )

    def _move(self, scope: Scope, tree: Tree) -> Node:
        place, host = scope.place(tree), scope.expression(tree.children[0])
        body = self.behaviour(scope, tree.children[-1])
        gates = tuple(key for key in body.needs if key[0] == GATE)
        parameters = tuple(Variable(key) for key in body.needs if key[0] != GATE)
        called = body.definition.name if body.kind == "call" and body.definition else "a process"
        moved = self._add(Definition(place, called, "moved", gates, parameters))
        moved.body = body
        return Node(place, "move", (body,), fields=(host,), definition=moved)

    # Phrases: a call, `stop` or `exit` by itself, and an action before a semicolon

    def _phrase(self, scope: Scope, tree: Tree) -> Node:
        name, bracket, arguments, *extras = _spread(tree)
        place, word = scope.place(tree), name.lower()
        if word == "stop" and not (bracket or arguments):
            return Node(place, "stop")
        if word == "exit" and not bracket and not any(extras):
            items = arguments.children if arguments else ()
            return Node(place, "exit", fields=tuple(_result(scope, item) for item in items))
        is_action = GATE + name in scope.names or word in ("i", *_APPLIED)
        if any(extras) or (is_action and name not in scope.processes and name not in scope.names):
            return self._offering(scope, tree)
        values = tuple(map(scope.expression, arguments.children if arguments else ()))
        gates = _actual_gates(scope, bracket)
        if name in scope.names:
            target = scope.expression(lark.Tree("name", [name]))
            return Node(place, "call", gates=gates, fields=values, target=target)
        definition = scope.processes.get(name)
        if definition is None:
            raise scope.error(name, f"there is no process {name}{choices(name, scope.processes)}")
        if bracket is None and scope.names.issuperset(definition.gates):
            gates = definition.gates
        node = Node(place, "call", gates=gates, fields=values, definition=definition)
        check_call(node, definition)
        return node

    _applying = _taking = _phrase

    def _offering(self, scope: Scope, tree: Tree) -> Node:
        raise scope.place(tree).error("an action needs a behaviour after it; add `; exit` or `; stop`")

    def _action(self, scope: Scope, tree: Tree) -> Node:
        phrase, semicolon, rest = tree.children
        applied = phrase.data in ("applying", "taking")
        action, inner = (_applied if applied else _offered)(scope, phrase)
        if rest is not None:
            then = self.behaviour(inner, rest)
        elif _ENDSYNC.match(scope.source.text, semicolon.end_pos):
            then = Node(scope.place(semicolon), "exit")
        else:
            raise scope.error(semicolon, "expected a behaviour after `;`, such as exit or stop")
        return replace(action, parts=(then,))


def inside(scope: Scope, definition: Definition) -> Scope:
    """A process sees only its own gates and parameters."""
    return _knowing(replace(scope, names=frozenset(definition.gates)), definition.parameters)


def check_call(call: Node, definition: Definition) -> None:
    for noun, given, wanted in (
        ("gate", call.gates, [gate[1:] for gate in definition.gates]),
        ("value", call.fields, [parameter.name for parameter in definition.parameters]),
    ):
        if len(given) != len(wanted):
            names = f" ({', '.join(wanted)})" if wanted else ""
            raise call.place.error(
                f"{definition.name} takes {counted(len(wanted), noun)}{names}, not {len(given)}"
            )


def _knowing(scope: Scope, variables: Sequence[Variable]) -> Scope:
    return scope.with_names(variable.name for variable in variables)


def _spread(phrase: Tree) -> list[Any]:
    """The name, gates, arguments, predicate, `at` and `for` of a phrase."""
    children: list[Any] = phrase.children
    if phrase.data == "taking":
        children = [
            lark.Token("NAME", "in", line=phrase.meta.line, column=phrase.meta.column),
            None,
            *children,
        ]
    return children + [None] * (6 - len(children))


def _condition(scope: Scope, bracket: Tree) -> Expression:
    if len(bracket.children) > 1:
        raise scope.error(bracket.children[1], "expected one condition; join several with `and`")
    return scope.expression(bracket.children[0])


def _actual_gates(scope: Scope, bracket: Tree | None) -> Keys:
    for item in bracket.children if bracket else ():
        if item.data != "name":
            raise scope.error(item, "expected the name of a gate; values go in round brackets")
    return tuple(scope.gate(item.children[0]) for item in (bracket.children if bracket else ()))


def _result(scope: Scope, tree: Tree) -> Expression | Variable:
    if tree.data == "anything":
        return Variable("_", scope.type(tree.children[0]) if tree.children else "any")
    return scope.expression(tree)


def _fields(scope: Scope, tree: Tree | None) -> tuple[_Fields, Scope]:
    """Outputs and inputs, and the scope that has the inputs."""
    items = tree.children if tree else []
    variables = scope.variables(item for item in items if item.data == "variable")
    inputs = iter(variables)
    fields = tuple(next(inputs) if item.data == "variable" else _result(scope, item) for item in items)
    return fields, _knowing(scope, variables)


def _offered(scope: Scope, phrase: Tree) -> tuple[Node, Scope]:
    name, *offers, bracket = phrase.children
    place, word = scope.place(name), name.lower()
    fields, inner = _fields(scope, offers[0] if offers else None)
    if word in ("i", "denied", "stop", "exit"):
        if fields or bracket or word in ("stop", "exit"):
            raise place.error(f"nothing can follow {name} here; use `>>` after exit, and `;` after an action")
        return Node(place, word), scope
    if word in ("disc", "pdisc"):
        if len(fields) != 1 or bracket or (word == "disc" and isinstance(fields[0], Variable)):
            raise place.error(f"expected {word}!sid, with the sid that a sync gave")
        return Node(place, word, fields=fields), inner
    if GATE + name not in scope.names and (name in scope.processes or name in scope.names):
        raise place.error(f"{name} is not a gate; to go on after a process, write `>>` in place of `;`")
    test = bracket and _condition(inner, bracket)
    return Node(place, "event", gates=(scope.gate(name),), fields=fields, test=test), inner


def _applied(scope: Scope, phrase: Tree) -> tuple[Node, Scope]:
    name, gates, arguments, bracket, at, lifetime = _spread(phrase)
    place, word = scope.place(phrase), name.lower()
    if word not in _APPLIED or gates:
        if GATE + name in scope.names:
            raise place.error(f"a gate's values are written {name}!value and {name}?variable")
        if name in scope.processes or name in scope.names or word == "exit":
            raise place.error(f"{name} is not an action; to go on after it, write `>>` in place of `;`")
        raise place.error(f"there is no action {name}{choices(word, _APPLIED)}")
    allowed, example = _APPLIED[word]
    fields, inner = _fields(scope, arguments)
    given = {"test": bracket or any(isinstance(f, Variable) for f in fields), "at": at, "for": lifetime}
    extra = any(part and key not in allowed for key, part in given.items())
    if extra or not fields or (not allowed and len(fields) > 1):
        raise place.error(f"expected the form {example}")
    node = Node(
        place,
        word,
        fields=fields,
        test=bracket and _condition(inner, bracket),
        target=at and scope.expression(at),
        lifetime=lifetime and scope.expression(lifetime),
    )
    return node, scope if word == "find" else inner
