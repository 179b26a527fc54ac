"""Runs one agent as a client of the daemon.

Each turn finds the possible steps and waits for any of them. Before it takes one, it withdraws what it asked
of the daemon and hears the outcome, so exactly one happens.
"""

from __future__ import annotations

import itertools
import os
import random
from typing import Literal, Protocol

from peerd import limits
from peerd.client.connection.plain import Message, refusal
from peerd.data.names import ROOT_GROUP, read_seconds
from peerd.data.values import Value, write_value
from peerd.errors import Denied, NotFound, PeerdError
from peerd.lotos import moves
from peerd.lotos.asking import Asking, Chosen, located, query
from peerd.lotos.connection import SOON, Job, SharedConnection, Waiting, earliest, sleep
from peerd.lotos.expressions import Library, World
from peerd.lotos.launch import Launch
from peerd.lotos.options import AT_ONCE, JOINS, Ties, may_precede_hearing, options, tidied
from peerd.lotos.states import STOP, Hole
from peerd.lotos.steps import Step

# After this many steps of its own in a row, an agent gives its offers a moment, so that they do not starve.
RUN_STREAK_STEPS = 16
RUN_TURN_SECONDS = 0.005
# Steps of its own that an agent may take after an event, a join or a tuple, although a split waits.
RUN_CATCH_UP_STEPS = 256
# A name in the daemon is this much of the user's, and a mark that makes it unique.
_NAME_CHARS = 64

# It took its exit; it can never act again; it waits only for input that has ended.
Ending = Literal["exit", "stop", "starved"]

_MEETINGS = ("event", *JOINS)
_ASKED = (*_MEETINGS, "in", "rd")


class Environment(Protocol):
    """What lies beyond an agent's environment gates."""

    def write(self, agent: str, gate: str, values: list[Value]) -> None: ...

    def peek(self, agent: str, steps: list[Step], world: World) -> Chosen | None:
        """The oldest input that one of the steps accepts. If there is none, more is read."""

    def consume(self) -> None:
        """Uses up the input that `peek` has just given."""

    def has_ended(self) -> bool: ...

    def note(self, message: str) -> None: ...


class Runner:
    def __init__(
        self, name: str, connection: SharedConnection, library: Library, host: str, environment: Environment
    ) -> None:
        self.name = name
        mark, numbers = os.urandom(4).hex(), itertools.count()
        # Two runs of one agent must not be one agent, nor two hidden gates in an agent group one gate.
        self.agent = f"{name[:_NAME_CHARS]}#{mark}"
        self.world = World(library, host, lambda gate: f"{gate[:_NAME_CHARS]}#{mark}.{next(numbers)}")
        self.state = STOP
        self.ties = Ties()
        self.steps_taken = 0
        self._connection = connection
        self._environment = environment
        self._random = random.Random()
        self._streak = self._last_meeting = 0
        # A notice has changed what is possible; the state has yet to be tidied since.
        self._stale = self._untidy = False
        # Timers and moves, by the identity of the ready state that started each.
        self._jobs: dict[int, tuple[Step, Job]] = {}

    def run(self, launch: Launch) -> Waiting[Ending]:
        hears_any = launch.hears_any
        notices = self._connection.send("notices", {"agent": self.agent}, self._notice)
        try:
            self.state = launch.start(self.world)
            while True:
                if notices.reply:
                    raise refusal(notices.reply)
                if self._untidy:
                    self.state, self.ties = tidied(self.state, self.ties, hears_any)
                self._stale = self._untidy = False
                ending = yield from self._turn(options(self.state, self.ties, self.world))
                if ending is not None:
                    break
        except RecursionError:
            raise PeerdError(
                f"{self.name} has grown too deep: a process calls itself on the left of `>>`, inside `[>` or "
                "inside `|[...]|` and never returns, or a value is nested without end"
            ) from None
        self._connection.cancel(notices)
        yield from self._connection.call("leave", agent=self.agent)
        return ending

    def _notice(self, notice: Message) -> None:
        before = self.ties
        tree = notice["tree"]
        live = frozenset(entry["sid"] for entry in tree if "sid" in entry)
        self.ties = before._replace(shared=_shared_gates(tree, self.agent), live=live)
        if notice["event"] == "pdisc":
            self.ties, self._untidy = self.ties.told([notice["sid"]]), True
        self._stale |= notice["event"] == "pdisc" or self.ties.shared != before.shared

    def _turn(self, steps: list[Step]) -> Waiting[Ending | None]:
        asked = [step for step in steps if step.kind in _ASKED]
        others = [step for step in steps if step.kind not in _ASKED]
        if others or self._jobs:
            self._start_jobs(others)
        for step in others:
            if step.kind == "hear":
                if self.steps_taken < self._last_meeting + RUN_CATCH_UP_STEPS:
                    step = next(filter(may_precede_hearing, others), step)
                return (yield from self._take_own(step, step.fields))
        if not steps and (self.state is STOP or not self.ties.live):
            return "stop"
        own = self._own(others)
        timeout = None
        if own is not None:
            self._streak += 1
            # What is there already beats a timer that is due, so `... [] wait(0)` tries once.
            if not asked or (self._streak < RUN_STREAK_STEPS and own[0].kind != "wait"):
                return (yield from self._take_own(*own))
            timeout = 0 if self._streak < RUN_STREAK_STEPS else RUN_TURN_SECONDS
        if timeout != 0:
            self._streak = 0
        return (
            yield from self._await(self._ask(asked, timeout), steps, others if own is None else [], others)
        )

    def _await(
        self, asking: Asking, steps: list[Step], watched: list[Step], others: list[Step]
    ) -> Waiting[Ending | None]:
        while not (asking.is_over or self._stale or (watched and self._own(watched))):
            if watched and all(step.kind == "input" for step in steps) and self._environment.has_ended():
                return "starved"
            yield earliest([job.deadline for _, job in self._jobs.values()]) if watched else None
        chosen = yield from asking.settle()
        if chosen is not None:
            self._take(*chosen)
            self._last_meeting = self.steps_taken
            return None
        own = None if self._stale else self._own(others)
        return None if own is None else (yield from self._take_own(*own))

    def _ask(self, asked: list[Step], timeout: float | None) -> Asking:
        asking = Asking(self._connection, self._note)
        meetings = [step for step in asked if step.kind in _MEETINGS]
        if meetings:
            asking.meet(self.agent, meetings, self.world, timeout)
        if len(meetings) == len(asked):
            return asking
        fetches = [step for step in asked if step.kind not in _MEETINGS]
        self._random.shuffle(fetches)
        for step in fetches:
            asking.fetch(step, self._query(step), timeout, len(asked) == 1)
        return asking

    def _query(self, step: Step) -> Message:
        return query(step, self.world)

    # Steps that need nobody else

    def _own(self, steps: list[Step]) -> Chosen | None:
        """One of the steps that could be taken now, at random."""
        if not steps:
            return None
        ready = [(step, step.fields) for step in steps if step.kind in AT_ONCE]
        ready += [(step, step.fields) for step, job in self._jobs.values() if job.advance()]
        inputs = [step for step in steps if step.kind == "input"]
        if inputs and (chosen := self._environment.peek(self.name, inputs, self.world)):
            ready.append(chosen)
        return self._random.choice(ready) if ready else None

    def _start_jobs(self, steps: list[Step]) -> None:
        """A timer or a move goes on through the steps of other branches, for as long as it is on offer."""
        jobs = {}
        for step in steps:
            if step.kind in ("wait", "move"):
                known = self._jobs.get(id(step.offers[0]))
                jobs[id(step.offers[0])] = step, known[1] if known else Job(self._job(step))
        self._jobs = jobs
        for _, job in jobs.values():
            job.advance()

    def _job(self, step: Step) -> Waiting[bool | None]:
        """A move that another step could withdraw only waits for its host here, which commits nothing."""
        if step.kind == "wait":
            try:
                seconds = read_seconds(step.fields[0])
            except PeerdError as error:
                raise located(step, error) from None
            yield from sleep(seconds)
        elif step.contested:
            yield from moves.await_host(self._connection, moves.destination(step.offers[0]))
        else:
            return (yield from self._depart(step))
        return None

    def _depart(self, step: Step) -> Waiting[bool]:
        host, luggage = moves.destination(step.offers[0]), moves.pack(step.offers[0], self.world)
        try:
            if not (yield from moves.is_present(self._connection, host)):
                self._note(f"{host} is away, so the move waits in the outbox; `peerctl agents` lists it")
            return (yield from moves.depart(self._connection, host, luggage))
        except PeerdError as error:
            raise located(step, error) from None

    def _take_own(self, step: Step, values: list[Value]) -> Waiting[Ending | None]:
        kind = step.kind
        if kind == "input":
            self._environment.consume()
        if kind == "output" or (kind in ("input", "exit") and any(type(f) is not Hole for f in step.fields)):
            self._environment.write(self.name, step.gate or "exit", values)
        if kind == "exit":
            return "exit"
        if kind == "hear":
            if len(self.ties.unheard) >= limits.AGENT_UNHEARD_SPLITS and step.node.inputs:
                self._note(f"pdisc was told of only the last {limits.AGENT_UNHEARD_SPLITS} splits")
            self.ties = self.ties.heard(values[0])
        elif kind == "move":
            step = yield from self._outcome(step)
        elif kind in ("disc", "out", "find", "chgrp"):
            yield from self._perform(step)
        self._take(step, values)
        yield SOON
        return None

    def _outcome(self, step: Step) -> Waiting[Step]:
        arrived = self._jobs.pop(id(step.offers[0]))[1].result
        if arrived is None:
            arrived = yield from self._depart(step)
        if arrived:
            return step
        if step.fallback is None:
            advice = "start its daemon with --accept-agents, or add `[] denied; ...` to go on here"
            raise located(step, Denied(f"denied: {step.fields[0]} takes no moved processes; {advice}"))
        return step.fallback

    def _perform(self, step: Step) -> Waiting[None]:
        env, first = step.offers[0].env, step.fields[0]
        if step.kind == "disc":
            fields = {"agent": self.agent, "sid": first}
        elif step.kind == "chgrp":
            fields = {"group": write_value(first)}
        elif step.kind == "out":
            fields = {"tuple": write_value(step.fields), "host": env.get("(at")}
        else:
            fields = {"group": env.get("(at", ROOT_GROUP), "lifetime": env.get("(for"), "copy": True}
            fields |= self._query(step)
        try:
            yield from self._connection.call(step.kind, **fields)
        except PeerdError as error:
            # The other side may have undone the join first.
            if not (step.kind == "disc" and isinstance(error, NotFound)):
                raise located(step, error) from None
        if step.kind == "disc":
            self.ties, self._untidy = self.ties.undid(first), True

    def _take(self, step: Step, values: list[Value]) -> None:
        self.steps_taken += 1
        self.state = step.take(values, self.world)

    def _note(self, message: str) -> None:
        self._environment.note(f"{self.name}: {message}")


def _shared_gates(tree: list[Message], agent: str) -> frozenset[str]:
    """The agent's own names for the gates that the nodes above it list. The root is first in `tree`."""
    at = next(index for index, entry in enumerate(tree) if entry.get("agent") == agent)
    renames = dict(tree[at]["renames"])
    listed = set()
    for index in range(at - 1, -1, -1):
        if at in (tree[index].get("left"), tree[index].get("right")):
            listed.update(tree[index]["gates"])
            at = index
    return frozenset(own for own in (*listed, *renames) if renames.get(own, own) in listed)
