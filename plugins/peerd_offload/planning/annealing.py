"""Simulated annealing, after section 4.5 of Umedu's thesis.

As there, a move takes one unit to the other side. Two things differ. A unit that does not fit may displace
another, because a full device otherwise changes only by way of worse splits. And the temperatures come from
the problem's own costs, since the weights can give those any scale.
"""

from __future__ import annotations

import math
import random
import statistics
from collections.abc import Sequence

from peerd_offload.planning.problem import Problem, Split

# The thesis's SA1 fills the device in order of first use, and SA2 by traffic with the pinned modules.
STARTS = ("order", "traffic")

# The thesis cools from 400 to 1 by this factor.
_COOLING = 0.95
_TEMPERATURES = math.ceil(math.log(1 / 400, _COOLING))
# Each start is cooled from these multiples of a typical move's cost. A cool run keeps more of its start.
_HEATS = (1.0, 0.1, 0.5, 2.0, 0.25, 1.0)
_LOOPS_PER_UNIT = 6


class _State:
    """A split, with what moving each unit would add to its cost."""

    def __init__(self, problem: Problem) -> None:
        self.units = problem.units
        self.library_sizes = problem.library_sizes
        self.split = [False] * len(self.units)
        self.cost = problem.cost(self.split)
        self.room = problem.room
        self.users = [0] * len(self.library_sizes)
        self.device: list[int] = []
        # The cost of each unit on the device, less its cost on the server.
        self.pull = [unit.on_device - unit.on_server + sum(unit.apart.values()) for unit in self.units]

    def need(self, number: int, leaving: int = -1) -> float:
        """The memory that a unit would add to the device, if another left it."""
        unit = self.units[number]
        size = unit.size
        for library in unit.libraries:
            if not self.users[library]:
                size += self.library_sizes[library]
        if leaving >= 0:
            size -= self.units[leaving].size
            for library in self.units[leaving].libraries:
                if self.users[library] == 1 and library not in unit.libraries:
                    size -= self.library_sizes[library]
        return size

    def move(self, number: int) -> None:
        unit, pull = self.units[number], self.pull
        sign = -1 if self.split[number] else 1
        if sign > 0:
            self.room -= self.need(number)
            self.device.append(number)
        for library in unit.libraries:
            self.users[library] += sign
        if sign < 0:
            self.room += self.need(number)
            self.device.remove(number)
        self.split[number] = sign > 0
        self.cost += sign * pull[number]
        for other, cost in unit.apart.items():
            pull[other] -= 2 * sign * cost


def starting_split(problem: Problem, start: str) -> Split:
    return _start(problem, start).split


def _start(problem: Problem, start: str) -> _State:
    order = list(range(len(problem.units)))
    if start == "traffic":
        order.sort(key=lambda number: -problem.units[number].bytes_to_device)
    state = _State(problem)
    for number in order:
        if state.need(number) <= state.room:
            state.move(number)
    return state


def anneal(problem: Problem, seed: int = 0, starts: Sequence[str] = STARTS, loops: int = 0) -> Split:
    """The best split seen. `loops` is the number of moves tried at each temperature."""
    best = [False] * len(problem.units)
    scales = [abs(unit.on_device - unit.on_server) + sum(unit.apart.values()) for unit in problem.units]
    if not any(scales):
        return best
    typical = statistics.median(scale for scale in scales if scale)
    source = random.Random(seed)
    for heat in _HEATS:
        for start in starts:
            found = _cool(_start(problem, start), heat * typical, loops or _loops(problem), source)
            if problem.cost(found) < problem.cost(best) and problem.fits(found):
                best = found
    return best


def _loops(problem: Problem) -> int:
    """Fewer where units have many neighbours, each of which a move must update."""
    neighbours = sum(len(unit.apart) for unit in problem.units) / len(problem.units)
    return math.ceil(_LOOPS_PER_UNIT * len(problem.units) / max(1, neighbours / 50))


def _cool(state: _State, temperature: float, loops: int, source: random.Random) -> Split:
    split, pull, device, draw = state.split, state.pull, state.device, source.random
    best, least = split[:], state.cost
    for _ in range(_TEMPERATURES):
        for _ in range(loops):
            number = int(draw() * len(split))
            leaving = -1
            if split[number]:
                change = -pull[number]
            elif state.need(number) <= state.room:
                change = pull[number]
            elif device and state.need(number, leaving := device[int(draw() * len(device))]) <= state.room:
                change = pull[number] - pull[leaving] + 2 * state.units[number].apart.get(leaving, 0)
            else:
                continue
            if change > 0 and draw() >= math.exp(-change / temperature):
                continue
            if leaving >= 0:
                state.move(leaving)
            state.move(number)
            if state.cost < least:
                best, least = split[:], state.cost
        temperature *= _COOLING
    return best
