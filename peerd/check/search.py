"""The search: breadth first, so the first deadlock that it meets is one of the nearest."""

from __future__ import annotations

import itertools
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from peerd.check.budget import Budget
from peerd.check.model import LimitReached, Model

# New states between two looks at the memory in use.
_PULSE_STATES = 256


@dataclass
class Result:
    model: Model[Any]
    # Each state in the order found, with the state that it was first reached from.
    parents: dict[Any, Any] = field(default_factory=dict)
    # How many of them, from the first, have had all their edges counted.
    expanded: int = 0
    edges: int = 0
    deadlocks: int = 0
    # The states from the initial one to the nearest deadlock. Empty if none was found.
    path: list[Any] = field(default_factory=list)
    # What stopped the search early.
    limit: str | None = None

    @property
    def states(self) -> int:
        return len(self.parents)

    @property
    def complete(self) -> bool:
        return self.limit is None

    @property
    def deadlock(self) -> bool | None:
        """None if the search stopped before it could tell."""
        return True if self.deadlocks else False if self.complete else None

    def trace(self) -> list[str]:
        """The labels along `path`."""
        return [
            next(str(label) for label, target in self.model.successors(state) if target == following)
            for state, following in itertools.pairwise(self.path)
        ]


def search(model: Model[Any], budget: Budget | None = None) -> Result:
    result = Result(model)
    try:
        _explore(result, budget or Budget())
    except LimitReached as reached:
        result.limit = str(reached)
    except MemoryError:
        result.limit = "the end of the memory that the system allows"
    return result


def _explore(result: Result, budget: Budget) -> None:
    model, parents = result.model, result.parents
    start = model.initial()
    parents[start] = start
    waiting = deque([start])
    successors = model.successors
    next_pulse = min(_PULSE_STATES, budget.states)
    while waiting:
        state = waiting.popleft()
        edges = 0
        for _, target in successors(state):
            edges += 1
            if target not in parents:
                if len(parents) >= next_pulse:
                    next_pulse = _pulse(result, budget)
                parents[target] = state
                waiting.append(target)
        result.edges += edges
        result.expanded += 1
        if not edges and not model.is_final(state):
            result.path = result.path or _path_to(state, parents)
            result.deadlocks += 1


def _pulse(result: Result, budget: Budget) -> int:
    """Returns the number of states at which to look again."""
    if result.states >= budget.states:
        raise LimitReached(f"the limit of {budget.states:,} states (--max-states)")
    found = ", deadlock found" if result.deadlocks else ""
    waiting = result.states - result.expanded
    budget.pulse(f"{result.states:,} states, {result.edges:,} edges, {waiting:,} waiting{found}")
    return min(result.states + _PULSE_STATES, budget.states)


def _path_to(state: Any, parents: dict[Any, Any]) -> list[Any]:
    path = [state]
    while parents[path[-1]] is not path[-1]:
        path.append(parents[path[-1]])
    return path[::-1]
