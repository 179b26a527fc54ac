"""What an agent can do now, given its agent group: the part of LOTOS/M that LOTOS lacks.

The thesis has `disc` and `pdisc` happen together. A lost link asks nobody, so here a split happens at once,
and each agent takes its `pdisc` when it offers one and has finished what it was doing by itself.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from peerd import limits
from peerd.lotos.expressions import World, shown
from peerd.lotos.states import STOP, Hole, State, is_hidden, rebuilt
from peerd.lotos.steps import Step, next_steps

JOINS = ("advertise", "participate")
# The kinds of step that wait for nothing.
AT_ONCE = ("i", "output", "exit", "disc", "out", "find", "chgrp")


class Ties(NamedTuple):
    """An agent's view of its agent group."""

    # Its gates that a node above it lists, and all the sids of the tree.
    shared: frozenset[str] = frozenset()
    live: frozenset[str] = frozenset()
    # Sids that were undone and that no pdisc has taken, oldest first; and those that it undid itself.
    unheard: tuple[str, ...] = ()
    closed: frozenset[str] = frozenset()

    def told(self, sids: Iterable[str]) -> Ties:
        return self._replace(unheard=(*self.unheard, *sids)[-limits.AGENT_UNHEARD_SPLITS :])

    def heard(self, sid: str) -> Ties:
        return self._replace(unheard=tuple(other for other in self.unheard if other != sid))

    def undid(self, sid: str) -> Ties:
        return self.heard(sid)._replace(closed=self.closed | {sid})


def options(state: State, ties: Ties, world: World) -> list[Step]:
    """The next steps that are possible. An event's kind becomes one of:

    event:  it needs other agents
    i:      its gate is hidden and not shared, so it happens alone
    input, output: on an environment gate, with and without holes

    A `pdisc`, or a `disc` that stands for a lost link, becomes `hear`.
    """
    steps = next_steps(state)
    found = []
    for step in steps:
        kind = step.kind
        if kind in ("disc", "pdisc"):
            if _splits(step, steps, ties):
                found.append(_hearing(step) if step.kind == "hear" else step)
        elif kind in ("event", "exit", "i"):
            if _happens(step, ties, world):
                found.append(step)
        elif kind != "denied":
            if kind in JOINS:
                _check_join(step)
            found.append(step)
    return found


def may_precede_hearing(step: Step) -> bool:
    """So that what an agent got before a split is not lost. An event must not happen alone unnoticed."""
    return step.kind in AT_ONCE and not (step.kind == "i" and step.gate)


def _happens(step: Step, ties: Ties, world: World) -> bool:
    has_holes = step.has_holes
    if step.kind == "event" and step.gate not in ties.shared:
        step.kind = "i" if is_hidden(step.gate) else "input" if has_holes else "output"
    return step.kind in ("event", "input") if has_holes else step.accepts(step.fields, world)


def _splits(step: Step, steps: list[Step], ties: Ties) -> bool:
    (sid,) = step.fields
    if type(sid) is Hole:
        step.kind, step.fields = "hear", list(ties.unheard[:1])
        return bool(ties.unheard)
    if type(sid) is not str:
        raise step.node.place.error(f"{shown(sid)} is not a sid; use the variable after the `:` of a sync")
    if step.kind == "pdisc":
        step.kind = "hear"
        return sid not in ties.live and sid not in ties.closed
    if not step.optional:
        return True
    step.kind = "hear"
    return sid in ties.unheard and not any(
        other.node.kind == "pdisc" and other.offers[0].values == [sid] for other in steps
    )


def _hearing(step: Step) -> Step:
    """Once a split has been heard of, no `disc` can stand for it."""
    take = step.take
    step.take = lambda values, world: _without_handlers(take(values, world), frozenset(values), pdiscs=False)
    return step


def _check_join(step: Step) -> None:
    gates = step.offers[0].gates
    for gate in gates:
        if not is_hidden(gate):
            raise step.node.place.error(
                f"{gate} is an environment gate, which sync cannot share; hide another"
            )
    if len(set(gates)) < len(gates):
        raise step.node.place.error(
            "two gates of this sync are the same gate; pass the process different ones"
        )


def tidied(state: State, ties: Ties, hears_any: bool) -> tuple[State, Ties]:
    """Drops the handlers of joins that the agent undid, and forgets the sids that it can never use."""
    if not (ties.closed or ties.unheard):
        return state, ties
    if ties.closed:
        state = _without_handlers(state, ties.closed, pdiscs=True)
    known = set(state.texts())
    unheard = ties.unheard if hears_any else tuple(sid for sid in ties.unheard if sid in known)
    return state, ties._replace(unheard=unheard, closed=ties.closed & known)


def _without_handlers(state: State, sids: frozenset[str], pdiscs: bool, optional: bool = False) -> State:
    """Without each `disc` that stands for the loss of one of these joins, and their `pdiscs` if asked."""
    if state.kind == "ready":
        is_handler = {"pdisc": pdiscs, "disc": optional}.get(state.node.kind)
        return STOP if is_handler and type(state.values[0]) is str and state.values[0] in sids else state
    is_choice = state.kind == "choice"
    parts = [
        _without_handlers(part, sids, pdiscs, optional or is_choice or (state.kind == "disable" and at > 0))
        for at, part in enumerate(state.parts)
    ]
    if all(a is b for a, b in zip(parts, state.parts, strict=True)):
        return state
    left = rebuilt(state, parts)
    # A `disc` that is left alone in its choice must go on waiting for a lost link.
    return State("choice", (left,)) if is_choice and left.kind != "choice" else left
