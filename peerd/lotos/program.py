"""A whole specification: its definitions and agents, and the checks that span them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import lark

from peerd.data.source import Source
from peerd.lotos import grammar
from peerd.lotos.builder import Builder, inside
from peerd.lotos.functions import Functions
from peerd.lotos.guards import check_predicate
from peerd.lotos.scope import Scope, counted
from peerd.lotos.syntax import GATE, Definition, Node, Variable

_STRUCTURAL = ("choice", "parallel", "disable", "guard", "hide", "let")
_ALWAYS_REMOTE = ("advertise", "participate", "in", "rd", "find")


class Instance(NamedTuple):
    """One operand of `A1 | A2`. Its gates, whatever it needs, are the environment's."""

    name: str
    node: Node


class Program(NamedTuple):
    source: Source
    # Those at the top level, by name.
    processes: dict[str, Definition]
    parameters: tuple[Variable, ...]
    instances: list[Instance]


def read_program(source: Source, functions: Functions) -> Program:
    tree = grammar.parse(source)
    builder = Builder(source.text)
    scope = Scope(source, functions, {})
    header, system, local = {
        "specification": tree.children,
        "program": [None, *tree.children],
        "library": [None, None, *tree.children],
    }[tree.data]
    scope = builder.define(scope, local)
    top = builder.declare(scope, header.children[0] if header else _main(tree), header, False)
    builder.definitions.remove(top)
    nodes = [_operand(builder, inside(scope, top), item) for item in (system.children if system else ())]
    builder.name_apart()
    bodies = [definition.body for definition in builder.definitions] + nodes
    _check_recursion(builder.definitions)
    for node in dict.fromkeys(node for body in bodies for node in body.walk()):
        _check_node(node)
    if system is None:
        nodes = [
            _call(agent) for agent in scope.processes.values() if agent.is_agent and not agent.parameters
        ]
    return Program(source, dict(scope.processes), top.parameters, _instances(top.name, nodes))


def _main(tree: grammar.Tree) -> lark.Token:
    return lark.Token("NAME", "main", line=tree.meta.line, column=tree.meta.column)


def _operand(builder: Builder, scope: Scope, tree: grammar.Tree) -> Node:
    """The gates of an agent that is started here need no declaration."""
    if tree.data in ("phrase", "applying") and (definition := scope.processes.get(tree.children[0])):
        bracket = tree.children[1]
        tokens = [item.children[0] for item in bracket.children if item.data == "name"] if bracket else []
        scope = scope.with_names(scope.new_gates(dict.fromkeys(tokens)) or definition.gates)
    return builder.behaviour(scope, tree)


def _call(definition: Definition) -> Node:
    return Node(definition.place, "call", gates=definition.gates, definition=definition)


def _instances(default: str, nodes: list[Node]) -> list[Instance]:
    """Several of one agent are numbered: Visitor.1, Visitor.2."""
    names = [node.definition.name if node.kind == "call" and node.definition else default for node in nodes]
    seen = dict.fromkeys(names, 0)
    instances = []
    for name, node in zip(names, nodes, strict=True):
        seen[name] += 1
        instances.append(Instance(f"{name}.{seen[name]}" if names.count(name) > 1 else name, node))
    return instances


def environment_gates(node: Node) -> dict[str, str]:
    """The environment in which each gate of an instance stands for itself."""
    return {key: key[1:] for key in node.needs if key[0] == GATE}


def _immediate_calls(body: Node) -> Iterator[Node]:
    found = [body]
    for node in found:
        if node.kind == "call" and node.definition is not None:
            yield node
        found += node.parts if node.kind in _STRUCTURAL else node.parts[: node.kind == "enable"]


def _check_recursion(definitions: list[Definition]) -> None:
    """A process that reaches itself before any action would unfold for ever."""
    safe: set[Definition] = set()
    for start in definitions:
        path = {start: _immediate_calls(start.body)}
        while path:
            current = next(reversed(path))
            call = next(path[current], None)
            if call is None or call.definition is None:
                safe.add(current)
                del path[current]
            elif call.definition in path:
                names = [each.name for each in path][list(path).index(call.definition) :]
                raise call.place.error(
                    f"unguarded recursion: {' calls '.join([*names, names[0]])} before any action; "
                    "put an action, such as `i;`, before this call"
                )
            elif call.definition not in safe:
                path[call.definition] = _immediate_calls(call.definition.body)


def _check_node(node: Node) -> None:
    if node.kind in _ALWAYS_REMOTE:
        check_predicate(node)
    elif node.kind == "enable":
        for ending in _endings(node.parts[0]):
            check_results(ending, node)
    elif node.kind == "move" and node.definition is not None:
        for part in node.definition.nodes():
            for call in (each for top in part.expressions() for each in top.walk() if each.kind == "host"):
                raise call.place.error(
                    f"{call.subject} is Python, which cannot travel with the move on line {node.place.line}; "
                    "work its value out with `let` before the move"
                )


def check_results(ending: Node, enable: Node) -> None:
    if len(ending.fields) != len(enable.variables):
        raise ending.place.error(
            f"this exit gives {counted(len(ending.fields), 'value')}, but the `>>` on line "
            f"{enable.place.line} accepts {len(enable.variables)}"
        )


def _endings(body: Node) -> Iterator[Node]:
    """The exits by which a behaviour may end."""
    found, seen = [body], set()
    for node in found:
        if node.kind == "exit":
            yield node
        elif node.kind == "call" and node.definition is not None and node.definition not in seen:
            seen.add(node.definition)
            found.append(node.definition.body)
        elif node.kind != "move":
            found += node.parts[node.kind == "enable" :]
