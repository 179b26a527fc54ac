"""Whether an observer can tell two models apart: Milner's observation equivalence (weak bisimilarity)."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable, Iterable
from typing import NamedTuple, TypeVar

from peerd.check.budget import Budget
from peerd.check.graph import Graph
from peerd.check.model import INTERNAL, HasActions, LimitReached
from peerd.check.search import Result

_PULSE_STEPS = 256
# What an observer sees when a model stops successfully. No model's label is empty.
_ENDS = ""

_Item = TypeVar("_Item", bound=Hashable)
_Edges = list[list[tuple[str, int]]]


class Comparison(NamedTuple):
    equivalent: bool
    # A shortest sequence of actions that only one model has, and which: 0 or 1. Models that are not
    # equivalent may have none, if they differ only in what they can refuse along the way.
    trace: list[str] | None = None
    only_in: int | None = None


def compare(first: Result, second: Result, budget: Budget) -> Comparison:
    for result in (first, second):
        if result.limit is not None:
            raise LimitReached(result.limit)
    edges = _observed(first, 0, budget) + _observed(second, first.states, budget)
    blocks = _blocks(edges, budget)
    if blocks[0] == blocks[first.states]:
        return Comparison(True)
    return _difference(edges, first.states, budget)


def _observed(result: Result, offset: int, budget: Budget) -> _Edges:
    graph, model = Graph(result), result.model
    seen = model.action if isinstance(model, HasActions) else str
    edges = []
    for number, state in enumerate(graph.states):
        if number % _PULSE_STEPS == 0:
            budget.pulse(f"comparing: {number:,} states read")
        steps = [(seen(label), target + offset) for label, target in graph.edges_from(number)]
        edges.append(steps or ([(_ENDS, number + offset)] if model.is_final(state) else []))
    return edges


def _blocks(edges: _Edges, budget: Budget) -> list[int]:
    """Splits the states until those in one block reach the same blocks by the same visible actions."""
    sources: list[list[int]] = [[] for _ in edges]
    for source, steps in enumerate(edges):
        for action, target in steps:
            if action == INTERNAL:
                sources[target].append(source)
    blocks, count = [0] * len(edges), 1
    while True:
        doing = f"comparing: {count:,} classes of states"
        silent = _gather(({block} for block in blocks), sources, budget, doing)
        direct = (
            {(action, block) for action, target in steps if action != INTERNAL for block in silent[target]}
            for steps in edges
        )
        visible = _gather(direct, sources, budget, doing)
        numbers: dict[Hashable, int] = {}
        blocks = [numbers.setdefault(key, len(numbers)) for key in zip(blocks, silent, visible, strict=True)]
        if len(numbers) == count:
            return blocks
        count = len(numbers)


def _gather(
    own: Iterable[set[_Item]], sources: list[list[int]], budget: Budget, doing: str
) -> list[frozenset[_Item]]:
    """For each state, its own items and those of every state that internal steps lead to."""
    items: list[frozenset[_Item]] = []
    for each in own:
        if len(items) % _PULSE_STEPS == 0:
            budget.pulse(doing)
        items.append(frozenset(each))
    # Taken from the end: most steps lead away from the initial state, and items flow against them.
    waiting, steps = dict.fromkeys(range(len(items))), 0
    while waiting:
        state, _ = waiting.popitem()
        if (steps := steps + 1) % _PULSE_STEPS == 0:
            budget.pulse(doing)
        for source in sources[state]:
            if not items[state] <= items[source]:
                items[source] |= items[state]
                waiting[source] = None
    return items


def _silently(edges: _Edges, states: Iterable[int]) -> frozenset[int]:
    reached = set(states)
    waiting = list(reached)
    while waiting:
        for action, target in edges[waiting.pop()]:
            if action == INTERNAL and target not in reached:
                reached.add(target)
                waiting.append(target)
    return frozenset(reached)


def _difference(edges: _Edges, second_start: int, budget: Budget) -> Comparison:
    """Follows both models at once, as the set of states that they may be in after each trace."""
    start = _silently(edges, (0, second_start))
    traces: dict[frozenset[int], list[str]] = {start: []}
    waiting = deque([start])
    while waiting:
        budget.pulse(f"comparing: {len(traces):,} traces")
        states = waiting.popleft()
        targets: dict[str, list[int]] = {}
        for state in sorted(states):
            for action, target in edges[state]:
                if action != INTERNAL:
                    targets.setdefault(action, []).append(target)
        for action, reached in targets.items():
            trace = [*traces[states], action or "(ends)"]
            if (max(reached) < second_start) or (min(reached) >= second_start):
                return Comparison(False, trace, int(reached[0] >= second_start))
            if (following := _silently(edges, reached)) not in traces:
                traces[following] = trace
                waiting.append(following)
    return Comparison(False)
