"""The best split for certain: by search if the problem is small, and as an integer program if not."""

from __future__ import annotations

import importlib.util
import math
from typing import Any

from peerd import PeerdError
from peerd_offload.planning.problem import Problem, Split


def search(problem: Problem) -> Split:
    """Branch and bound. It needs no solver, and its arithmetic on whole numbers is exact."""
    units = problem.units
    best = [False] * len(units)
    least = sum(unit.on_server for unit in units)

    def place(split: Split, cost: float, here: list[float], there: list[float]) -> None:
        # `here` and `there` are what each unplaced unit would cost on each side, given those placed.
        nonlocal best, least
        if cost + sum(map(min, here, there)) >= least:
            return
        if not here:
            best, least = split, cost
            return
        apart = [units[len(split)].apart.get(other, 0) for other in range(len(split) + 1, len(units))]
        if problem.fits([*split, True] + [False] * len(apart)):
            place([*split, True], cost + here[0], here[1:], _plus(there[1:], apart))
        place([*split, False], cost + there[0], _plus(here[1:], apart), there[1:])

    place([], 0, [unit.on_device for unit in units], [unit.on_server for unit in units])
    return best


def _plus(one: list[float], other: list[float]) -> list[float]:
    return [a + b for a, b in zip(one, other, strict=True)]


def has_solver() -> bool:
    return importlib.util.find_spec("highspy") is not None


def solve(problem: Problem, known: Split, seconds: float) -> tuple[Split, float]:
    """A split no worse than `known`, and a cost that no split is below."""
    if not has_solver():
        raise PeerdError(
            "the exact solver needs highspy: install it with `pip install 'peerd[offload]'`, "
            "or use --method anneal"
        )
    import highspy

    known_cost = problem.cost(known)
    if known_cost == problem.fixed_cost:
        return known, known_cost
    # The solver's tolerances are absolute, so costs and sizes are brought to a scale that suits them.
    scale = (known_cost - problem.fixed_cost) / 1e6
    solver: Any = highspy.Highs()  # type: ignore[no-untyped-call, unused-ignore]
    for option, value in (("output_flag", False), ("time_limit", float(seconds)), ("mip_rel_gap", 0.0)):
        solver.setOptionValue(option, value)
    values = _describe(solver, problem, known, scale)
    solver.changeColsIntegrality(
        len(known), list(range(len(known))), [highspy.HighsVarType.kInteger] * len(known)
    )
    solver.setSolution(len(values), list(range(len(values))), values)
    solver.run()
    found = [value > 0.5 for value in solver.getSolution().col_value[: len(known)]]
    usable = len(found) == len(known) and problem.fits(found)
    best = min(known, found, key=problem.cost) if usable else known
    if usable and solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
        return best, problem.cost(best)
    bound = solver.getInfo().mip_dual_bound * scale if math.isfinite(solver.getInfo().mip_dual_bound) else 0
    return best, min(problem.cost(best), problem.fixed_cost + max(0, bound))


def _describe(solver: Any, problem: Problem, known: Split, scale: float) -> list[float]:
    """Adds a 0-or-1 column for each unit, pair and library. Returns their values in the known split."""
    values: list[float] = []

    def column(cost: float, value: bool) -> int:
        solver.addCol(cost / scale, 0, 1, 0, [], [])
        values.append(float(value))
        return len(values) - 1

    def at_most(limit: float, terms: dict[int, float]) -> None:
        solver.addRow(-math.inf, limit, len(terms), list(terms), list(terms.values()))

    units = problem.units
    solver.changeObjectiveOffset(sum(unit.on_server for unit in units) / scale)
    sizes = {column(u.on_device - u.on_server, here): u.size for u, here in zip(units, known, strict=True)}
    for number, unit in enumerate(units):
        for other, cost in unit.apart.items():
            if other > number and cost:
                parted = column(cost, known[number] != known[other])
                at_most(0, {number: 1, other: -1, parted: -1})
                at_most(0, {number: -1, other: 1, parted: -1})
    for library, size in enumerate(problem.library_sizes):
        users = [number for number, unit in enumerate(units) if library in unit.libraries]
        loaded = column(0, any(known[number] for number in users))
        sizes[loaded] = size
        for number in users:
            at_most(0, {number: 1, loaded: -1})
    if sum(sizes.values()) > problem.room:
        step = max(sizes.values()) / 1e6
        at_most(problem.room / step, {number: size / step for number, size in sizes.items()})
    return values
