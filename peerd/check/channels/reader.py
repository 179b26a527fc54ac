"""Reads a .channels file: channels, components, and the connections between them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from lark import Token

from peerd import limits
from peerd.check import grammar
from peerd.check.channels import parts
from peerd.check.channels.composition import System
from peerd.check.grammar import Tree
from peerd.check.model import Options
from peerd.check.petri.nets import Marking, Net, NetModel, hidden
from peerd.data.channel_types import ENDS
from peerd.data.source import Source, check_settings, choices
from peerd.errors import BadRequest

_GRAMMAR = r"""
_statement: parameter | channel | component | connect | disconnect | hide
channel: "channel"i NAME "=" NAME ["(" (NUMBER | NAME) ")"]
component: "component"i NAME "=" [REPEAT] choice
connect: "connect"i dotted "to"i dotted
disconnect: "disconnect"i dotted
hide: "hide"i NAME ("," NAME)*
dotted: NAME "." NAME
choice: sequence ("|" sequence)*
sequence: _step (";" _step)*
_step: operation | "(" choice ")"
operation: (WRITE | TAKE) NAME
REPEAT: "repeat"i
WRITE: "write"i
TAKE: "take"i
"""


class ChannelModel(NetModel):
    def __init__(self, net: Net, components: list[str], loose: list[str]) -> None:
        super().__init__(net)
        self._finished = [f"{name}.{parts.FINISHED}" for name in components]
        self._loose = loose

    def is_final(self, state: Marking) -> bool:
        marked = self.marked(state)
        return all(place in marked for place in self._finished)

    def notes(self) -> list[str]:
        return [f"{port} is not connected, so an operation on it waits for ever" for port in self._loose]


def load(source: Source, options: Options) -> ChannelModel:
    reader = _Reader(source, options)
    for statement in grammar.statements(source, _GRAMMAR):
        getattr(reader, f"read_{statement.data}")(statement)
    return reader.model()


class _Reader:
    def __init__(self, source: Source, options: Options) -> None:
        self._source, self._settings = source, options.settings
        self._parameters: dict[str, int] = {}
        self._nets: dict[str, Net] = {}
        # For each channel and each component: the operation that each of its ends or ports is for.
        self._channels: dict[str, dict[str, str]] = {}
        self._components: dict[str, dict[str, str]] = {}
        # Each connected port to its end, and each connected end to its port.
        self._partners: dict[str, str] = {}
        self._system = System(())

    def model(self) -> ChannelModel:
        if not self._components:
            raise self._source.error(1, 1, "there is no component; add one like: component w = write out")
        check_settings(self._source, self._settings, self._parameters)
        ports = [f"{name}.{port}" for name, ports in self._components.items() for port in ports]
        net = System(tuple(self._nets.values()), self._system.merged).net()
        return ChannelModel(net, list(self._components), [p for p in ports if p not in self._partners])

    def _error(self, node: Tree | Token, message: str) -> BadRequest:
        return grammar.error_at(self._source, node, message)

    def _new(self, name: Token) -> str:
        if name in self._nets or name in self._parameters:
            raise self._error(name, f"{name} is already defined; choose another name")
        return str(name)

    def read_parameter(self, statement: Tree) -> None:
        name = self._new(statement.children[0])
        self._parameters[name] = grammar.parameter_value(statement, self._settings)

    def read_channel(self, statement: Tree) -> None:
        name, word, size = statement.children
        kind, capacity = word.lower(), None
        if kind not in ENDS:
            raise self._error(word, f"there is no channel type {word}{choices('', ENDS)}")
        if size is not None:
            if kind != "fifo":
                raise self._error(size, f"only a fifo has a capacity; write {kind} alone")
            if size.type == "NAME" and size not in self._parameters:
                raise self._error(size, f"there is no parameter {size}{choices(size, self._parameters)}")
            capacity = self._parameters[size] if size.type == "NAME" else int(size)
            if not 1 <= capacity <= limits.MODEL_FIFO_SLOTS:
                raise self._error(size, f"a capacity is from 1 to {limits.MODEL_FIFO_SLOTS}, not {capacity}")
        self._nets[self._new(name)] = parts.channel_net(name, kind, capacity)
        self._channels[str(name)] = {end: parts.operation_at(end) for end in ENDS[kind]}

    def read_component(self, statement: Tree) -> None:
        name, repeats, body = statement.children
        ports: dict[str, str] = {}
        controls = (f"step{number}" for number in itertools.count(2))

        def operations(node: Tree, before: str, after: str) -> Iterator[parts.Operation]:
            if node.data == "operation":
                verb, port = node.children[0].lower(), node.children[1]
                if ports.setdefault(str(port), verb) != verb:
                    raise self._error(port, f"{port} is used both to write and to take; use two ports")
                yield parts.Operation(before, verb, str(port), after)
            elif node.data == "choice":
                for branch in node.children:
                    yield from operations(branch, before, after)
            else:
                stops = [before, *itertools.islice(controls, len(node.children) - 1), after]
                for step, (one, other) in zip(node.children, itertools.pairwise(stops), strict=True):
                    yield from operations(step, one, other)

        steps = list(operations(body, parts.START, parts.START if repeats else parts.FINISHED))
        self._nets[self._new(name)] = parts.component_net(name, steps)
        self._components[str(name)] = ports

    def _operation(self, dotted: Tree) -> str:
        owner, end = dotted.children
        if owner not in self._nets:
            raise self._error(owner, f"no component or channel {owner} is above{choices(owner, self._nets)}")
        ends = self._channels.get(owner) or self._components[owner]
        if end not in ends:
            noun = "end" if owner in self._channels else "port"
            raise self._error(end, f"{owner} has no {noun} {end}{choices(end, ends)}")
        return ends[end]

    def read_connect(self, statement: Tree) -> None:
        verbs = [self._operation(dotted) for dotted in statement.children]
        port, end = sorted(statement.children, key=lambda dotted: dotted.children[0] in self._channels)
        if port.children[0] in self._channels or end.children[0] not in self._channels:
            raise self._error(statement, "a connection joins a component's port and a channel's end")
        if verbs[0] != verbs[1]:
            raise self._error(end, "a port that writes needs a source end, and one that takes needs a sink")
        for one, other in ((port, end), (end, port)):
            name = ".".join(one.children)
            if name in self._partners:
                raise self._error(one, f"{name} is connected to {self._partners[name]}; disconnect it first")
            self._partners[name] = ".".join(other.children)
        self._system = self._system.compose(parts.interface(*end.children), parts.interface(*port.children))

    def read_disconnect(self, statement: Tree) -> None:
        (dotted,) = statement.children
        self._operation(dotted)
        name = ".".join(dotted.children)
        if name not in self._partners:
            raise self._error(dotted, f"{name} is not connected; remove this line")
        del self._partners[self._partners.pop(name)]
        self._system = self._system.decompose(parts.interface(*dotted.children))

    def read_hide(self, statement: Tree) -> None:
        for name in statement.children:
            if name not in self._components:
                raise self._error(name, f"no component {name} is above{choices(name, self._components)}")
            self._nets[name] = hidden(self._nets[name])
