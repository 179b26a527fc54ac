"""From a profile to a plan, with what it predicts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from peerd_offload.bounds import SEARCH_UNITS
from peerd_offload.documents import tidy
from peerd_offload.planning import annealing, exact
from peerd_offload.planning.problem import Problem, Split, Weights, build, memory_of
from peerd_offload.profiles import Profile


@dataclass
class Request:
    memory: float
    weights: Weights
    device: Sequence[str] = ()
    server: Sequence[str] = ()
    method: str = "auto"
    seed: int = 0
    starts: Sequence[str] = annealing.STARTS
    loops: int = 0
    time_limit: float = 10


def plan(profile: Profile, request: Request) -> dict[str, Any]:
    problem = build(profile, request.memory, request.weights, request.device, request.server)
    split, method, bound = _choose(problem, request)
    device = problem.device(split)
    cost = problem.cost(split)
    predicted = _predict(profile, device, request.weights)
    return {
        "device": device,
        "server": sorted(profile.modules.keys() - set(device)),
        "cost": predicted.pop("cost"),
        "method": method,
        "gap": None if bound is None else tidy((cost - bound) / cost if cost else 0),
        "memory": None if math.isinf(request.memory) else request.memory,
        "weights": list(request.weights),
        "predicted": predicted,
        "whole": _predict(profile, list(profile.modules), request.weights),
        "pinned": {"device": sorted(set(request.device)), "server": sorted(set(request.server))},
        "packages": profile.packages,
        "versions": {name: m.version for name, m in sorted(profile.modules.items()) if m.version},
    }


def _choose(problem: Problem, request: Request) -> tuple[Split, str, float | None]:
    """A split, how it was found, and the least that any split could cost, if that is known."""
    if request.method == "auto" and len(problem.units) <= SEARCH_UNITS:
        split = exact.search(problem)
        return split, "search", problem.cost(split)
    split = annealing.anneal(problem, request.seed, request.starts, request.loops)
    if request.method == "anneal" or (request.method == "auto" and not exact.has_solver()):
        return split, "anneal", None
    split, bound = exact.solve(problem, split, request.time_limit)
    return split, "exact", bound


def _predict(profile: Profile, device: list[str], weights: Weights) -> dict[str, float]:
    here = set(device)
    across = [traffic for (a, b), traffic in profile.calls.items() if (a in here) != (b in here)]
    size, calls = sum(traffic.bytes for traffic in across), sum(traffic.count for traffic in across)
    cpu = sum(profile.modules[name].cpu for name in device)
    cost = weights[0] * size + weights[1] * calls + weights[2] * cpu
    figures = {"memory": memory_of(profile, device), "cpu": cpu, "bytes": size, "calls": calls, "cost": cost}
    # Twelve digits drop the noise that sums of decimal fractions gather.
    return {key: n if isinstance(n, int) else tidy(float(f"{n:.12g}")) for key, n in figures.items()}
