"""States: behaviours unfolded as far as their first actions.

Calls, guards, `let` and `hide` leave no trace in a state, and each constructor drops what can no longer
matter. So a behaviour that comes back to where it was is in an equal state, and holds no more memory.

A gate is text: an environment gate's own name, or that of a hidden one with a `#` and a mark of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from peerd.data.values import Value
from peerd.lotos.builder import check_call
from peerd.lotos.expressions import Env, World, shown, value_of
from peerd.lotos.operators import fits
from peerd.lotos.syntax import GATE, Definition, Expression, Node, Place, Variable


class Hole(NamedTuple):
    """A field that waits for a value, of all these types."""

    types: tuple[str, ...]


def is_hidden(gate: str) -> bool:
    return "#" in gate


def frozen(value: Value) -> Hashable:
    """Equal only for values that behave alike, so it tells true from 1 and 1 from 1.0."""
    kind: Value = type(value)
    if kind is list:
        return kind, *map(frozen, value)
    if kind is dict:
        return kind, *((key, frozen(value[key])) for key in sorted(value))
    return (kind, value) if kind is bool or kind is float else value


class State:
    """`kind` and what it uses:

    ready:    `node` is an action that is on offer, with its `gates` and `values`; `env` is for the rest
    choice:   `parts`, of which there are none in `stop`
    parallel: `parts` that synchronise on `gates`
    enable:   `parts[0]`, and then the second part of `node` in `env`
    disable:  `parts[0]`, and the handlers that can interrupt it, the outermost last
    """

    __slots__ = ("_hash", "_key", "env", "gates", "kind", "node", "parts", "values")

    def __init__(
        self,
        kind: str,
        parts: tuple[State, ...] = (),
        gates: tuple[str, ...] = (),
        node: Node | None = None,
        env: Env | None = None,
        values: list[Value] | None = None,
    ) -> None:
        self.kind = kind
        self.parts = parts
        self.gates = gates
        self.node: Node = node  # type: ignore[assignment]
        self.env = env or {}
        self.values = values or []
        self._key: Hashable = None

    def key(self) -> Hashable:
        if self._key is None:
            # Where an exit was written makes no difference.
            node = "exit" if self.has_exited else self.node
            self._key = self.kind, self.parts, self.gates, node, frozen([self.values, *self.env.values()])
            self._hash = hash(self._key)
        return self._key

    def __hash__(self) -> int:
        self.key()
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, State) and self.key() == other.key())

    @property
    def has_exited(self) -> bool:
        return self.kind == "ready" and self.node.kind == "exit"

    def walk(self) -> Iterator[State]:
        found = [self]
        for state in found:
            found += state.parts
        return iter(found)

    def live_gates(self) -> Iterator[str]:
        """The gates that some action may yet use."""
        for state in self.walk():
            if state.kind != "parallel":
                yield from state.gates
                yield from (gate for key, gate in state.env.items() if key[0] == GATE)

    def texts(self) -> Iterator[str]:
        """Every text that it holds, among which are the sids that it knows."""
        found = [value for state in self.walk() for value in (*state.values, *state.env.values())]
        for value in found:
            if type(value) is str:
                yield value
            elif type(value) in (list, dict):
                found += value.values() if type(value) is dict else value


STOP = State("choice")


def choice(parts: Iterable[State]) -> State:
    flat = [each for part in parts for each in (part.parts if part.kind == "choice" else (part,))]
    return State("choice", tuple(flat)) if len(flat) > 1 else flat[0] if flat else STOP


def parallel(gates: tuple[str, ...], parts: Sequence[State]) -> State:
    if gates:
        live = {gate for part in parts for gate in part.live_gates()}
        gates = tuple(gate for gate in gates if gate in live)
    running: list[State] = []
    ended: dict[State, None] = {}
    for part in parts:
        for each in part.parts if part.kind == "parallel" and part.gates == gates else (part,):
            if each is STOP or each.has_exited:
                ended[each] = None
            else:
                running.append(each)
    if STOP in ended:
        # It blocks every exit and every gate of the list, so no other ended part adds anything.
        ended = {STOP: None}
    elif running and not gates:
        ended = {each: None for each in ended if each.values}
    running += ended
    return running[0] if len(running) == 1 else State("parallel", tuple(running), gates)


def enable(first: State, node: Node, env: Env) -> State:
    return STOP if first is STOP else State("enable", (first,), (), node, env)


def disable(body: State, handlers: Sequence[State]) -> State:
    """Of two equal handlers the outer is kept, as if it always won, or a loop would pile them up."""
    if body.kind == "disable":
        body, handlers = body.parts[0], [*body.parts[1:], *handlers]
    kept = [handler for handler in handlers if handler is not STOP]
    if len(kept) > 1:
        kept = list(dict.fromkeys(reversed(kept)))[::-1]
    return State("disable", (body, *kept)) if kept else body


def rebuilt(state: State, parts: Sequence[State]) -> State:
    """`state` with other parts."""
    if state.kind == "choice":
        return choice(parts)
    if state.kind == "parallel":
        return parallel(state.gates, parts)
    return enable(parts[0], state.node, state.env) if state.kind == "enable" else disable(parts[0], parts[1:])


def renamed(state: State, gate: Callable[[str], str], value: Callable[[Value], Value]) -> State:
    """`state` with each gate and each value replaced, in an order that depends only on its shape."""
    if state is STOP:
        return STOP
    parts = tuple([renamed(part, gate, value) for part in state.parts])
    gates = tuple(map(gate, state.gates))
    env = {key: gate(item) if key[0] == GATE else value(item) for key, item in state.env.items()}
    if state.kind == "parallel":
        gates = tuple(sorted(gates))
    return State(state.kind, parts, gates, state.node, env, list(map(value, state.values)))


def enter(node: Node, env: Env, world: World) -> State:
    """The state at the start of a behaviour. Guards and outputs are worked out here, once."""
    while True:
        kind = node.kind
        if node.fresh:
            env = env | {key: world.fresh(key[1:]) for key in node.fresh}
        if kind == "call":
            node, env = _call(node, env, world)
            continue
        if kind == "guard":
            if node.test and not value_of(node.test, env, world):
                return STOP
        elif kind == "let":
            env = env | bind(node.variables, _values(node.fields, env, world), node.place)
        elif kind != "hide":
            break
        node = node.parts[0]
    if kind == "stop":
        return STOP
    if kind == "choice":
        parts = [state for part in node.parts if (state := enter(part, env, world)) is not STOP]
        return parts[0] if len(parts) == 1 else choice(parts)
    if kind == "parallel":
        gates = tuple(sorted({env[key] for key in node.gates}))
        return parallel(gates, [enter(part, env, world) for part in node.parts])
    if kind == "disable":
        return disable(enter(node.parts[0], env, world), [enter(node.parts[1], env, world)])
    kept = {key: env[key] for key in node.keeps}
    if kind == "enable":
        return enable(enter(node.parts[0], env, world), node, kept)
    if node.target is not None:
        kept["(at"] = value_of(node.target, env, world)
    if node.lifetime is not None:
        kept["(for"] = value_of(node.lifetime, env, world)
    gates = tuple([env[key] for key in node.gates])
    return State("ready", (), gates, node, kept, _values(node.fields, env, world))


def _values(fields: tuple[Expression | Variable, ...], env: Env, world: World) -> list[Value]:
    return [Hole((f.type,)) if isinstance(f, Variable) else value_of(f, env, world) for f in fields]


def _call(node: Node, env: Env, world: World) -> tuple[Node, Env]:
    definition = node.definition
    if definition is None:
        assert node.target is not None
        definition = world.library.definition_of(value_of(node.target, env, world), node.place)
        check_call(node, definition)
    gates = [env[key] for key in node.gates]
    return definition.body, arguments(definition, gates, _values(node.fields, env, world), node.place)


def arguments(definition: Definition, gates: Sequence[str], values: Sequence[Value], place: Place) -> Env:
    return dict(zip(definition.gates, gates, strict=True)) | bind(definition.parameters, values, place)


def bind(variables: Sequence[Variable], values: Sequence[Value], place: Place) -> Env:
    env = {}
    for (name, kind), value in zip(variables, values, strict=True):
        if kind != "any" and not fits(value, kind):
            raise place.error(f"{name} has the type {kind}, so it cannot be {shown(value)}")
        env[name] = value
    return env
