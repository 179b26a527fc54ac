"""Picks the agents of a specification to start, and gives them their arguments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from peerd.data.source import choices
from peerd.data.values import Value, brief
from peerd.errors import BadRequest
from peerd.lotos.expressions import Env, World
from peerd.lotos.program import Program, environment_gates
from peerd.lotos.states import State, arguments, bind, enter
from peerd.lotos.syntax import GATE, Definition, Node, Place, Variable


class Launch(NamedTuple):
    name: str
    node: Node
    env: Env

    @property
    def gates(self) -> list[str]:
        return [gate for key, gate in self.env.items() if key[0] == GATE]

    def nodes(self) -> Iterator[Node]:
        whole = Definition(self.node.place, self.name, self.name, (), ())
        whole.body = self.node
        return whole.nodes()

    @property
    def hears_any(self) -> bool:
        """Whether it may come to a `pdisc?s`, as any process that it receives may."""
        return any(
            (node.kind == "pdisc" and node.inputs) or (node.kind == "call" and node.definition is None)
            for node in self.nodes()
        )

    def start(self, world: World) -> State:
        return enter(self.node, self.env, world)


def launch_all(program: Program, values: Sequence[Value]) -> list[Launch]:
    """`values` are for the parameters of the specification."""
    name = program.source.name
    if not program.instances:
        raise BadRequest(
            f"{name} does not say what to start; put a line such as `A | B(1) where` before its definitions"
            f"{', or run one with --agent' if program.processes else ''}"
        )
    _check_count(name, program.parameters, values)
    env = bind(program.parameters, values, Place(program.source, 1, 1))
    return [Launch(name, node, env | environment_gates(node)) for name, node in program.instances]


def launch_one(program: Program, name: str, values: Sequence[Value]) -> Launch:
    """An agent or a process by its name. Without arguments, it may be one of `A(1) | A(2)`, such as A.2."""
    definition = program.processes.get(name)
    if not values and not program.parameters:
        for instance in program.instances:
            if instance.name == name:
                return Launch(name, instance.node, environment_gates(instance.node))
    if definition is None:
        known = [name for name, each in program.processes.items() if each.is_agent] or list(program.processes)
        raise BadRequest(f"{program.source.name} has no agent {brief(name)}{choices(name, known)}")
    _check_count(name, definition.parameters, values)
    gates = [key[1:] for key in definition.gates]
    return Launch(name, definition.body, arguments(definition, gates, values, definition.place))


def _check_count(name: str, parameters: Sequence[Variable], values: Sequence[Value]) -> None:
    if len(values) != len(parameters):
        wanted = " ".join(parameter.name.upper() for parameter in parameters) or "no arguments"
        raise BadRequest(f"{name} takes {wanted}, but was given {len(values)}")
