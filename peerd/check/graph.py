"""The graph that a search found, with numbered states, and its two text formats."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from peerd.check.search import Result
from peerd.data.names import printable

# Fill colours, by `Graph.kind`. Shape or outline says the same, for those who cannot tell them apart.
FILLS = {"plain": "#ffffff", "deadlock": "#f6b8b2", "final": "#c4e8c2", "unexplored": "#eeeeee"}
TRACE_COLOUR = "#c0271d"


class Graph:
    """State 0 is the initial one. Edges are worked out again when asked for, so they take no memory."""

    def __init__(self, result: Result) -> None:
        self.result = result
        self.states = list(result.parents)
        self._numbers = {state: number for number, state in enumerate(self.states)}
        self._trace = set(itertools.pairwise(self._numbers[state] for state in result.path))

    def edges_from(self, number: int) -> list[tuple[str, int]]:
        if number >= self.result.expanded:
            return []
        steps = self.result.model.successors(self.states[number])
        return [(str(label), self._numbers[target]) for label, target in steps]

    def edges(self) -> Iterator[tuple[int, str, int]]:
        for number in range(self.result.expanded):
            for label, target in self.edges_from(number):
                yield number, printable(label), target

    def kind(self, number: int) -> str:
        model, state = self.result.model, self.states[number]
        if number >= self.result.expanded:
            return "unexplored"
        if any(True for _ in model.successors(state)):
            return "plain"
        return "final" if model.is_final(state) else "deadlock"

    def describe(self, number: int) -> str:
        return printable(self.result.model.describe(self.states[number]))

    def on_trace(self, source: int, target: int) -> bool:
        return (source, target) in self._trace


def aut_lines(graph: Graph) -> Iterator[str]:
    yield f"des (0, {graph.result.edges}, {graph.result.states})\n"
    for source, label, target in graph.edges():
        # The format has no escape for a double quote.
        text = label.replace('"', "'")
        yield f'({source}, "{text}", {target})\n'


_DOT_SHAPES = {"deadlock": "octagon", "final": "doublecircle"}


def dot_lines(graph: Graph) -> Iterator[str]:
    yield "digraph states {\n"
    if not graph.result.complete:
        yield '  label="incomplete: the dashed states were not explored";\n'
    yield '  node [fontname="sans-serif"];\n  edge [fontname="sans-serif", fontsize=10];\n'
    yield "  start [shape=point];\n  start -> 0;\n"
    for number in range(len(graph.states)):
        kind = graph.kind(number)
        style = "filled,dashed" if kind == "unexplored" else "filled"
        yield (
            f'  {number} [shape={_DOT_SHAPES.get(kind, "circle")}, style="{style}", '
            f'fillcolor="{FILLS[kind]}", tooltip={_quoted(graph.describe(number))}];\n'
        )
    for source, label, target in graph.edges():
        marked = f', color="{TRACE_COLOUR}", penwidth=2' if graph.on_trace(source, target) else ""
        yield f"  {source} -> {target} [label={_quoted(label)}{marked}];\n"
    yield "}\n"


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'
