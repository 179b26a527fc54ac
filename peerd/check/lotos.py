"""The front end for LOTOS/M: the runner's steps for each agent, and the daemon's trees between them.

Time is left out, so a `wait` may end at any moment. A split reaches an agent in order with everything else,
but the agent may have just asked the daemon for a step, so it can take one more before it hears of the split.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator

from peerd import limits
from peerd.check.lotos_system import HOME, Draft, Member, System, ties_of
from peerd.check.model import INTERNAL, LimitReached, Options
from peerd.data import syntax
from peerd.data.source import Source, check_settings
from peerd.data.values import Value, brief, read_value
from peerd.errors import BadRequest
from peerd.lotos import moves
from peerd.lotos.expressions import World, shown
from peerd.lotos.functions import load_functions
from peerd.lotos.guards import pattern_of
from peerd.lotos.launch import launch_all
from peerd.lotos.library import Processes
from peerd.lotos.operators import fits
from peerd.lotos.options import JOINS, Ties, may_precede_hearing, options
from peerd.lotos.program import environment_gates, read_program
from peerd.lotos.states import STOP, Hole, State
from peerd.lotos.steps import Step, unify
from peerd.lotos.writer import write_action
from peerd.sync.tree import Tree

# The steps of an agent in one state are asked for again in each state of the others.
_CACHED_STATES = 65536

# What an agent may have asked of the daemon when a split comes.
_ASKED = ("event", *JOINS, "in", "rd")

_Edge = tuple[str, System]
_Way = tuple[list[Value], tuple[tuple[int, Step], ...]]


def load(source: Source, given: Options) -> LotosModel:
    return LotosModel(source, given)


def _values(name: str, text: str) -> list[Value]:
    if bounds := re.fullmatch(r"(-?[0-9]{1,18}) *\.\. *(-?[0-9]{1,18})", text):
        numbers = range(int(bounds[1]), int(bounds[2]) + 1)
        if not 0 < len(numbers) <= limits.CHECK_INPUT_VALUES:
            raise BadRequest(
                f"--set {name} needs from 1 to {limits.CHECK_INPUT_VALUES} values, not {brief(text)}"
            )
        return list(numbers)
    values = [read_value(field) for field in syntax.read_list(f"({text})")]
    if not values:
        raise BadRequest(f"--set {name} needs values, such as {name}=1..3 or {name}=red,green")
    return values


def _event(gate: str, values: list[Value]) -> str:
    return gate.partition("#")[0] + "".join(f" !{shown(value)}" for value in values)


def _applied(step: Step, values: list[Value]) -> str:
    return f"{step.kind}({', '.join('?' if type(v) is Hole else shown(v) for v in values)})"


class LotosModel:
    def __init__(self, source: Source, given: Options) -> None:
        path = given.flags.get("--functions")
        self._library = Processes(load_functions(None if path is None else str(path)))
        self._disconnects = "--disconnect" in given.flags
        program = read_program(source, self._library.functions)
        names = [parameter.name for parameter in program.parameters]
        gates = [gate for _, node in program.instances for gate in environment_gates(node).values()]
        check_settings(source, given.settings, dict.fromkeys(names + gates))
        for name in names:
            if name not in given.settings:
                raise BadRequest(f"{source.name} has the parameter {name}; give it with --set {name}=VALUE")
        self._ranges = {
            name: _values(name, text) for name, text in given.settings.items() if name not in names
        }
        self._launches = launch_all(
            program, [read_value(syntax.read_field(given.settings[n])) for n in names]
        )
        self._nodes = [node for launch in self._launches for node in launch.nodes()]
        # Every process that an agent can receive is in this file.
        self._may_hear = any(node.kind == "pdisc" and node.inputs for node in self._nodes)
        self._options = functools.lru_cache(_CACHED_STATES)(self._find_options)

    def notes(self) -> list[str]:
        if not any(node.kind in ("in", "rd", "find") for node in self._nodes):
            return []
        return ["the spaces start empty, and only these agents use them; each find asks every host once"]

    def initial(self) -> System:
        draft = Draft(System((), (), ()), self._library)
        for launch in self._launches:
            draft.add(launch.name, HOME, launch, self._may_hear)
        return draft.finish()

    def is_final(self, state: System) -> bool:
        return not state.members

    def action(self, label: str) -> str:
        """An observer sees only events on environment gates, each of which has one agent."""
        names, _, event = label.partition(": ")
        gate = event.partition(" ")[0]
        return (
            event if any(each.name == names and gate in each.gates for each in self._launches) else INTERNAL
        )

    def describe(self, state: System) -> str:
        return "; ".join(map(_position, state.members)) or "every agent has exited"

    def successors(self, state: System) -> list[_Edge]:
        try:
            return self._successors(state)
        except RecursionError:
            raise LimitReached("a process that calls itself and never returns") from None

    def _successors(self, state: System) -> list[_Edge]:
        trees = state.thawed()
        ties = ties_of(state, trees)
        steps = [self._steps(member, tie) for member, tie in zip(state.members, ties, strict=True)]
        edges = []
        for at, member in enumerate(state.members):
            if member.state is STOP and ties[at].live:
                edges.append(self._cut(state, at, "stops, and leaves its agent group"))
            for step in steps[at]:
                edges += self._alone(state, at, step)
        edges += self._joins(state, trees, steps)
        for tree in trees:
            edges += self._events(state, tree, steps)
        if edges and self._disconnects:
            # Nobody can count on a lost link, so it is no way out of a deadlock.
            edges += [self._cut(state, at, "loses its link") for at, tie in enumerate(ties) if tie.live]
        return edges

    def _steps(self, member: Member, ties: Ties) -> list[Step]:
        steps = self._options(member.state, ties, member.host)
        heard = [step for step in steps if step.kind == "hear"][:1]
        if not heard:
            return steps
        return heard + [s for s in steps if may_precede_hearing(s) or (member.unaware and s.kind in _ASKED)]

    def _find_options(self, state: State, ties: Ties, host: str) -> list[Step]:
        world = self._world(host)
        steps = options(state, ties, world)
        for step in steps:
            if step.kind == "event":
                # The runner would be refused here.
                pattern_of(step, world)
        return steps

    def _world(self, host: str) -> World:
        """For testing values, which makes no gates."""
        return World(self._library, host, str, float)

    def _cut(self, state: System, at: int, why: str) -> _Edge:
        draft = Draft(state, self._library)
        draft.leave(at)
        return f"{state.members[at].name}: {why}", draft.finish()

    # Steps of one agent

    def _alone(self, state: System, at: int, step: Step) -> Iterator[_Edge]:
        if step.kind == "event" or step.kind in JOINS:
            return
        member = state.members[at]
        for values, row in self._fillings(state, member, step):
            draft = Draft(state, self._library)
            label = self._effect(draft, at, step, values, row)
            if step.kind != "exit":
                draft.take(at, step, values)
            yield f"{member.name}: {label}", draft.finish()
        if step.kind == "move" and step.fallback is not None:
            draft = Draft(state, self._library)
            draft.take(at, step.fallback, [])
            yield f"{member.name}: denied by {shown(step.fields[0])}", draft.finish()

    def _fillings(self, state: System, member: Member, step: Step) -> list[tuple[list[Value], int]]:
        """The values that the step can take, each with the row of the tuple that gives them."""
        world = self._world(member.host)
        if step.kind in ("in", "rd"):
            host = step.offers[0].env.get("(at") or member.host
            rows = ((row.fields, at) for at, row in enumerate(state.rows) if row.host == host)
            return list(itertools.islice((row for row in rows if step.accepts(row[0], world)), 1))
        if step.kind != "input":
            return [(step.fields, 0)]
        ranges = [self._range(step, field) if type(field) is Hole else [field] for field in step.fields]
        found = list(map(list, itertools.islice(itertools.product(*ranges), limits.CHECK_INPUT_VALUES + 1)))
        if len(found) > limits.CHECK_INPUT_VALUES:
            raise step.node.place.error(
                f"this input has over {limits.CHECK_INPUT_VALUES} values; narrow its --set"
            )
        return [(values, 0) for values in found if step.accepts(values, world)]

    def _range(self, step: Step, hole: Hole) -> list[Value]:
        given = self._ranges.get(step.gate, ())
        values = [value for value in given if all(fits(value, kind) for kind in hole.types)]
        if not values and "bool" not in hole.types:
            raise step.node.place.error(
                f"the search needs values of the type {hole.types[0]} for this input; list them, as in "
                f"--set {step.gate}=1..3 or --set {step.gate}=red,green"
            )
        return values or [False, True]

    def _effect(self, draft: Draft, at: int, step: Step, values: list[Value], row: int) -> str:
        """Does what the step does outside its agent, and returns its label."""
        kind, member = step.kind, draft.members[at]
        if kind in ("input", "output"):
            return _event(step.gate, values)
        if kind == "i":
            what = _event(step.gate, values) if step.gate else "exit >>" if step.node.kind == "exit" else ""
            return f"i ({what or f'line {step.node.place.line}'})"
        if kind == "exit":
            draft.remove(at)
            return _applied(step, values) if values else "exit"
        if kind in ("hear", "disc"):
            (draft.hear if kind == "hear" else draft.disc)(at, values[0])
            return write_action(step.node)
        if kind == "move":
            host = moves.destination(step.offers[0])
            if len(draft.members) >= limits.CHECK_AGENTS:
                raise LimitReached(f"the limit of {limits.CHECK_AGENTS} agents")
            luggage = moves.pack(step.offers[0], self._world(member.host))
            launch = moves.unpack(luggage, draft.world(len(draft.members), host))
            draft.add(f"{launch.name}@{host}", host, launch, self._may_hear)
            return f"move {shown(host)}"
        if kind == "out":
            draft.store(step.offers[0].env.get("(at") or member.host, values)
        elif kind == "in":
            del draft.rows[row]
        elif kind == "find":
            draft.copy(member.host, lambda fields: step.accepts(fields, self._world(member.host)))
        return _applied(step, values)

    # Steps of several

    def _agree(self, state: System, way: _Way) -> bool:
        values, parties = way
        return Hole not in map(type, values) and all(
            step.accepts(values, self._world(state.members[at].host)) for at, step in parties
        )

    def _joins(self, state: System, trees: list[Tree], steps: list[list[Step]]) -> Iterator[_Edge]:
        group = {int(leaf.agent): tree for tree in trees for leaf in tree.leaves.values()}
        adverts, bids = (
            [(at, step) for at, own in enumerate(steps) for step in own if step.kind == kind]
            for kind in JOINS
        )
        for (a, advert), (b, bid) in itertools.product(adverts, bids):
            gates, others = advert.offers[0].gates, bid.offers[0].gates
            if a == b or group.get(a, a) is group.get(b) or len(gates) != len(others):
                continue
            values = unify(advert.fields, bid.fields)
            if values is not None and self._agree(state, (values, ((a, advert), (b, bid)))):
                draft = Draft(state, self._library)
                sid = draft.join(a, gates, b, others)
                draft.take(a, advert, [*values, sid])
                draft.take(b, bid, [*values, sid])
                listed = ", ".join(gate.partition("#")[0] for gate in gates)
                names = f"{state.members[a].name}, {state.members[b].name}"
                yield f"{names}: sync {_event(f'{{{listed}}}', values)}", draft.finish()

    def _events(self, state: System, tree: Tree, steps: list[list[Step]]) -> Iterator[_Edge]:
        """At a node that lists the gate both sides take part, and at any other exactly one."""
        for gate in tree.shared_gates:
            stack: list[list[_Way]] = []
            for place in range(len(tree.items)):
                if leaf := tree.leaves.get(place):
                    at = int(leaf.agent)
                    offered = [s for s in steps[at] if s.kind == "event" and leaf.gate(s.gate) == gate]
                    stack.append([(step.fields, ((at, step),)) for step in offered])
                elif gate in tree.nodes[place].gates:
                    pairs = itertools.product(*stack[-2:])
                    both = ((unify(a[0], b[0]), a[1] + b[1]) for a, b in pairs)
                    stack[-2:] = [[(fields, parties) for fields, parties in both if fields is not None]]
                else:
                    stack[-2:] = [stack[-2] + stack[-1]]
            for values, parties in stack[0]:
                if self._agree(state, (values, parties)):
                    draft = Draft(state, self._library)
                    for at, step in parties:
                        draft.take(at, step, values)
                    names = ", ".join(state.members[at].name for at, _ in parties)
                    yield f"{names}: {_event(parties[0][1].gate, values)}", draft.finish()


def _position(member: Member) -> str:
    ready = [state for state in member.state.walk() if state.kind == "ready"]
    offers = dict.fromkeys(f"{write_action(state.node)} (line {state.node.place.line})" for state in ready)
    return f"{member.name} {'offers ' + ', '.join(offers) if offers else 'has stopped'}"
