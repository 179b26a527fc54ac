"""The names in force at one point of a specification, and the expressions written there."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import lark

from peerd.data.source import Source, choices
from peerd.data.syntax import read_duration
from peerd.data.values import Value, brief, check_scalar
from peerd.errors import PeerdError
from peerd.lotos import functions
from peerd.lotos.grammar import Tree
from peerd.lotos.operators import AMBIENT, FUNCTIONS, TYPE_NAMES
from peerd.lotos.syntax import GATE, Definition, Expression, Keys, Place, Variable, keys

_CONSTANTS = {"true": True, "false": False, "null": None}
_NAMED = {"disjunction": "or", "conjunction": "and", "negated": "not", "conditional": "if", "list": "list"}
_NOT_GATES = ("denied", "disc", "exit", "i", "pdisc", "stop")


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


@dataclass(frozen=True)
class Scope:
    source: Source
    functions: functions.Functions
    processes: Mapping[str, Definition]
    # Variables, and the keys of gates.
    names: frozenset[str] = frozenset()

    def place(self, item: Tree | lark.Token) -> Place:
        at = item.meta if isinstance(item, lark.Tree) else item
        return Place(self.source, getattr(at, "line", 1), getattr(at, "column", 1))

    def error(self, item: Tree | lark.Token, message: str) -> PeerdError:
        return self.place(item).error(message)

    def with_names(self, names: Iterable[str]) -> Scope:
        return replace(self, names=self.names.union(names) - {"_"})

    # Declarations

    def new_gates(self, tokens: Iterable[lark.Token]) -> Keys:
        found: dict[str, None] = {}
        for token in tokens:
            if token.lower() in _NOT_GATES:
                raise self.error(token, f"{token} is an action, so it cannot name a gate")
            if GATE + token in found:
                raise self.error(token, f"the gate {token} is listed twice")
            found[GATE + token] = None
        return tuple(found)

    def gate(self, token: lark.Token) -> str:
        if GATE + token not in self.names:
            known = sorted(name[1:] for name in self.names if name[0] == GATE)
            advice = choices(token, known) or "; list it after the name of the process, or hide it"
            raise self.error(token, f"there is no gate {token} here{advice}")
        return GATE + token

    def variables(self, trees: Iterable[Tree]) -> tuple[Variable, ...]:
        found: list[Variable] = []
        for tree in trees:
            name, *kind = tree.children
            if name.lower() in _CONSTANTS:
                raise self.error(name, f"{name} is a value, so it cannot name a variable; write !{name}")
            if name != "_" and any(variable.name == name for variable in found):
                raise self.error(name, f"the variable {name} is listed twice")
            found.append(Variable(str(name), self.type(kind[0]) if kind else "any"))
        return tuple(found)

    def type(self, tree: Tree) -> str:
        word = tree.children[0] if tree.children else tree.data.removesuffix("_type")
        if word.lower() not in TYPE_NAMES:
            raise self.error(tree, f"there is no type {word}; use one of {', '.join(TYPE_NAMES)}")
        return TYPE_NAMES[word.lower()]

    # Expressions

    def expression(self, tree: Tree) -> Expression:
        kind, children = tree.data, tree.children
        if kind in ("number", "text", "bytes"):
            return self._literal(children[0], kind)
        if kind == "name":
            return self._name(children[0])
        if kind == "function":
            return self._function(children[0], children[1:])
        if kind == "binary":
            left, sign, right = children
            return self._apply(sign, "builtin", "=" if sign == "==" else sign.lower(), [left, right])
        if kind == "negative" and children[1].data == "number":
            return self._literal(children[1].children[0], "number", -1)
        if kind == "negative":
            return self._apply(tree, "builtin", "negative", children[1:])
        if kind == "map":
            items = [item if isinstance(item, lark.Tree) else lark.Tree("text", [item]) for item in children]
            return self._apply(tree, "builtin", "map", items)
        if kind not in _NAMED:
            raise self.error(tree, "expected a value here, not an input")
        return self._apply(tree, "builtin", _NAMED[kind], children)

    def _apply(self, at: Tree | lark.Token, kind: str, name: str, trees: list[Tree]) -> Expression:
        arguments = tuple(map(self.expression, trees))
        return Expression(self.place(at), kind, name, arguments, keys(*(item.needs for item in arguments)))

    def _literal(self, token: lark.Token, kind: str, sign: int = 1) -> Expression:
        value: Value
        try:
            if kind == "text":
                value = json.loads(token, strict=False)
            elif kind == "bytes":
                value = bytes.fromhex(token[2:-1])
            elif token[-1].isalpha():
                value = sign * read_duration(token)
            else:
                value = sign * (int(token.lstrip("0")[:20] or 0) if token.isdigit() else float(token))
            check_scalar(value)
        except PeerdError as error:
            raise self.error(token, error.message) from None
        except ValueError:
            raise self.error(token, f"{brief(str(token))} has a bad escape; write \\\\ for a \\") from None
        return Expression(self.place(token), "literal", value)

    def _name(self, token: lark.Token) -> Expression:
        name, place = str(token), self.place(token)
        if name in self.names:
            return Expression(place, "variable", name, (), (name,))
        if name.lower() in _CONSTANTS:
            return Expression(place, "literal", _CONSTANTS[name.lower()])
        if name in self.processes:
            return Expression(place, "process", self.processes[name])
        if name in self.functions:
            item = self.functions[name]
            return self._function(token, []) if callable(item) else Expression(place, "literal", item)
        if GATE + name in self.names:
            raise self.error(token, f"{name} is a gate, not a value; agents share gates with sync")
        known = sorted(name for name in (*self.names, *self.functions, *self.processes) if name[0] != GATE)
        advice = choices(name, known)
        if "did you mean" not in advice:
            advice = f'; write "{name}" for text, or define it in a --functions file'
        raise self.error(token, f"{name} is not defined{advice}")

    def _function(self, token: lark.Token, arguments: list[Tree]) -> Expression:
        name, count = str(token), len(arguments)
        if name in AMBIENT:
            kind, fits = "builtin", count == 0
        elif name in FUNCTIONS:
            kind, fits = "builtin", count in FUNCTIONS[name].arities
        elif callable(self.functions.get(name)):
            kind, fits = "host", functions.takes(self.functions[name], count)
        else:
            advice = choices(name, [*self.functions, *FUNCTIONS, *AMBIENT])
            if "did you mean" not in advice:
                advice = "; define it in a --functions file"
            raise self.error(token, f"there is no function {name}{advice}")
        if not fits:
            raise self.error(token, f"{name} does not take {counted(count, 'argument')}")
        return self._apply(token, kind, name, arguments)
