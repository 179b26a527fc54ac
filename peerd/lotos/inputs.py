"""Lines of input for environment gates, kept until an offer takes them."""

from __future__ import annotations

from typing import NamedTuple

from peerd.data import jsontext, syntax
from peerd.data.source import choices
from peerd.data.values import Value, brief, read_value
from peerd.errors import BadRequest
from peerd.lotos.expressions import World
from peerd.lotos.states import Hole
from peerd.lotos.steps import Step


class Input(NamedTuple):
    """The values for the `?` fields of one event. Without an agent or a gate, it is for any."""

    line: int
    agent: str | None
    gate: str | None
    values: list[Value]

    def filling(self, agent: str, step: Step, world: World) -> list[Value] | None:
        """All the values of the event, if the step accepts this input."""
        if self.agent not in (None, agent) or self.gate not in (None, step.gate):
            return None
        if sum(type(field) is Hole for field in step.fields) != len(self.values):
            return None
        given = iter(self.values)
        values = [next(given) if type(field) is Hole else field for field in step.fields]
        return values if step.accepts(values, world) else None


def read_input(line: int, text: str, gates: dict[str, list[str]]) -> Input:
    """`gates` has each agent's. A line is an object with `gate` and `values`, or else one value."""
    text = text.strip()
    if text[0] not in '[{"':
        value = syntax.read_field(text)
        return Input(line, None, None, [text if type(value) is dict else value])
    wire = jsontext.decode(text)
    if type(wire) is not dict or not ("gate" in wire or "values" in wire):
        return Input(line, None, None, [read_value(wire)])
    agent, gate, values = wire.get("agent"), wire.get("gate"), wire.get("values")
    if type(values) is not list or wire.keys() - {"agent", "gate", "values"}:
        raise BadRequest('expected the form {"gate": "u", "values": [1]}, with "agent" if need be')
    if agent is not None and (type(agent) is not str or agent not in gates):
        raise BadRequest(f"no agent here is named {brief(agent)}{choices(str(agent), gates)}")
    known = gates[agent] if agent else sorted({name for names in gates.values() for name in names})
    if gate is not None and gate not in known:
        raise BadRequest(f"there is no environment gate {brief(gate)}{choices(str(gate), known)}")
    return Input(line, agent, gate, list(map(read_value, values)))
