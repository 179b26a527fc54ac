"""A behaviour's next steps: the operational semantics of LOTOS, for both the runner and the checker.

A step is symbolic. Its fields may have holes, and it carries the predicates that their values must meet.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from peerd import limits
from peerd.data.values import Value, same
from peerd.lotos.expressions import World, holds
from peerd.lotos.operators import fits
from peerd.lotos.program import check_results
from peerd.lotos.states import STOP, Hole, State, bind, disable, enable, enter, parallel
from peerd.lotos.syntax import Node

_Take = Callable[[list[Value], World], State]


class Step:
    """`take(values, world)` is the next state. A join's sid goes after its values.

    `offers` are the ready states that take part: one, unless parallel branches synchronise.
    `optional`: it is one way out of a `[]`, or interrupts with `[>`. `contested`: some other step would
    withdraw it. `fallback`: for a move, the `denied` beside it.
    """

    __slots__ = ("contested", "fallback", "fields", "gate", "kind", "offers", "optional", "take")

    def __init__(
        self, kind: str, gate: str, fields: list[Value], offers: tuple[State, ...], take: _Take
    ) -> None:
        self.kind = kind
        self.gate = gate
        self.fields = fields
        self.offers = offers
        self.take = take
        self.optional = self.contested = False
        self.fallback: Step | None = None

    @property
    def node(self) -> Node:
        return self.offers[0].node

    @property
    def has_holes(self) -> bool:
        return Hole in map(type, self.fields)

    def accepts(self, values: list[Value], world: World) -> bool:
        if len(values) != len(self.fields):
            return False
        for field, value in zip(self.fields, values, strict=True):
            if field is not value and not _agrees(field, value):
                return False
        for offer in self.offers:
            test = offer.node.test
            if test and not holds(
                test, offer.env | {name: values[at] for at, name in offer.node.inputs}, world
            ):
                return False
        return True


def _agrees(field: Value, value: Value) -> bool:
    return all(fits(value, kind) for kind in field.types) if type(field) is Hole else same(field, value)


def unify(first: Sequence[Value], second: Sequence[Value]) -> list[Value] | None:
    """The fields on which two offers can agree, if they can."""
    if len(first) != len(second):
        return None
    fields = []
    for a, b in zip(first, second, strict=True):
        if type(a) is Hole and type(b) is Hole:
            fields.append(Hole(tuple(dict.fromkeys(a.types + b.types))))
            continue
        field, value = (b, a) if type(b) is Hole else (a, b)
        if not _agrees(field, value):
            return None
        fields.append(value)
    return fields


def next_steps(state: State) -> list[Step]:
    """Every step of a state, in the order written. It reads nothing else and changes nothing."""
    kind = state.kind
    if kind == "ready":
        gate = state.gates[0] if state.node.kind == "event" else ""
        return [Step(state.node.kind, gate, state.values, (state,), partial(_after, state))]
    parts = [next_steps(part) for part in state.parts]
    if kind == "choice":
        return _choice([step for steps in parts for step in steps])
    if kind == "parallel":
        return _parallel(state, parts)
    return _enable(state, parts[0]) if kind == "enable" else _disable(state, parts)


def _after(state: State, values: list[Value], world: World) -> State:
    node = state.node
    if node.kind == "exit":
        return STOP
    if node.kind == "move":
        # What is left here has done its part.
        return State("ready", node=Node(node.place, "exit"))
    env = state.env
    if (node.inputs or node.variables) and node.kind != "find":
        env = env | {name: values[at] for at, name in node.inputs}
        if node.variables:
            env[node.variables[0].name] = values[-1]
    return enter(node.parts[0], env, world)


def _choice(steps: list[Step]) -> list[Step]:
    denials = [step for step in steps if step.kind == "denied"]
    for step in steps:
        step.optional = True
        step.contested |= len(steps) - len(denials) > 1
        if step.kind == "move" and denials and step.fallback is None:
            step.fallback = denials[0]
    return steps


def _within(step: Step, rebuild: Callable[[State], State]) -> Step:
    take = step.take
    step.take = lambda values, world: rebuild(take(values, world))
    return step


def _parallel(state: State, parts: list[list[Step]]) -> list[Step]:
    def replacing(at: int, part: State) -> State:
        return parallel(state.gates, (*state.parts[:at], part, *state.parts[at + 1 :]))

    alone: list[Step] = []
    # The ways for the branches so far to take one event together, or to exit together.
    ways: list[tuple[list[Value], tuple[Step, ...]]] = []
    for at, steps in enumerate(parts):
        joint = []
        for step in steps:
            if step.kind == "exit" or step.gate in state.gates:
                joint.append(step)
            else:
                alone.append(_within(step, partial(replacing, at)))
        if at == 0:
            ways = [(step.fields, (step,)) for step in joint]
            continue
        if len(ways) * len(joint) > limits.STATE_STEPS:
            raise joint[0].node.place.error(
                f"parallel branches can synchronise here in over {limits.STATE_STEPS} ways; "
                "offer fewer choices",
                "too_large",
            )
        ways = [
            (unified, (*way, step))
            for fields, way in ways
            for step in joint
            if step.gate == way[0].gate and (unified := unify(fields, step.fields)) is not None
        ]
    return alone + [_together(state, fields, way) for fields, way in ways]


def _together(state: State, fields: list[Value], way: tuple[Step, ...]) -> Step:
    def take(values: list[Value], world: World) -> State:
        return parallel(state.gates, [step.take(values, world) for step in way])

    return Step(way[0].kind, way[0].gate, fields, tuple(o for step in way for o in step.offers), take)


def _enable(state: State, steps: list[Step]) -> list[Step]:
    node = state.node

    def proceed(values: list[Value], world: World) -> State:
        return enter(node.parts[1], state.env | bind(node.variables, values, node.place), world)

    for step in steps:
        if step.kind == "exit":
            check_results(step.node, node)
            step.kind, step.take = "i", proceed
        else:
            _within(step, lambda first: enable(first, node, state.env))
    return steps


def _disable(state: State, parts: list[list[Step]]) -> list[Step]:
    for at, steps in enumerate(parts):
        outer = state.parts[at + 1 :]
        for step in steps:
            step.contested = True
            step.optional |= at > 0
            if step.kind != "exit":
                _within(step, partial(disable, handlers=outer))
    return [step for steps in parts for step in steps]
