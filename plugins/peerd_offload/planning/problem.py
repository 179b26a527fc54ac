"""A profile as the solvers see it: tied modules joined into units, and pinned ones folded away."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

from peerd import BadRequest
from peerd_offload.plans import SCRIPT
from peerd_offload.profiles import Profile

Weights = tuple[float, float, float]
# For each unit, whether it is on the device.
Split = list[bool]


@dataclass
class Unit:
    """Modules that move together, and are free to be on either side."""

    modules: list[str]
    size: float = 0
    # What each side costs, counting its CPU time and its traffic with pinned modules.
    on_device: float = 0
    on_server: float = 0
    # The cost of being apart from another unit, by that unit's index.
    apart: dict[int, float] = field(default_factory=dict)
    libraries: list[int] = field(default_factory=list)
    bytes_to_device: float = 0


@dataclass
class Problem:
    units: list[Unit]
    library_sizes: list[float]
    # The memory left by the modules that must be on the device, and the cost that no split avoids.
    room: float
    fixed_cost: float
    fixed_device: list[str]

    def cost(self, split: Split) -> float:
        total = self.fixed_cost
        for unit, here in zip(self.units, split, strict=True):
            if here:
                total += unit.on_device + sum(cost for other, cost in unit.apart.items() if not split[other])
            else:
                total += unit.on_server
        return total

    def fits(self, split: Split) -> bool:
        chosen = [unit for unit, here in zip(self.units, split, strict=True) if here]
        libraries = {library for unit in chosen for library in unit.libraries}
        return sum(u.size for u in chosen) + sum(self.library_sizes[i] for i in libraries) <= self.room

    def device(self, split: Split) -> list[str]:
        chosen = (unit.modules for unit, here in zip(self.units, split, strict=True) if here)
        return sorted([*self.fixed_device, *(name for names in chosen for name in names)])


def memory_of(profile: Profile, device: Collection[str]) -> float:
    return sum(size for _, size in _memory_parts(profile, device))


def _memory_parts(profile: Profile, device: Collection[str]) -> list[tuple[str, float]]:
    return [(name, profile.modules[name].size) for name in device] + [
        (f"the library {name}", library.size)
        for name, library in profile.libraries.items()
        if any(user in device for user in library.modules)
    ]


def build(
    profile: Profile, memory: float, weights: Weights, device: Sequence[str] = (), server: Sequence[str] = ()
) -> Problem:
    pins = _pins(profile, device, server)
    reasons: dict[str, str] = {}
    units = []
    for group in _tied_groups(profile):
        kept = next((name for name in group if name in pins), None)
        sent = next((name for name in group if name in server), None)
        if kept is not None and sent is not None:
            raise BadRequest(
                f"{sent} cannot be on the server: {_chain(profile, sent, kept)}, "
                f"and {kept} stays on the device ({pins[kept]})"
            )
        if kept is not None:
            reasons |= {name: pins.get(name, f"tied to {kept}") for name in group}
        elif sent is None:
            units.append(Unit(group, sum(profile.modules[name].size for name in group)))
    _check_budget(profile, reasons, memory)
    problem = Problem(units, [], memory - memory_of(profile, reasons), 0, list(reasons))
    _add_costs(problem, profile, weights)
    return problem


def _pins(profile: Profile, device: Sequence[str], server: Sequence[str]) -> dict[str, str]:
    """Why each pinned module is on the device. `--server` overrides what the profiler saw."""
    for name in (*device, *server):
        if name not in profile.modules:
            close = difflib.get_close_matches(name, profile.modules, 1)
            hint = f"did you mean {close[0]}?" if close else 'its "modules" lists the names'
            raise BadRequest(f"the profile has no module {name!r}; {hint}")
    pins = {name: m.device for name, m in profile.modules.items() if m.device and name not in server}
    if SCRIPT in profile.modules:
        pins[SCRIPT] = "it is the script"
    pins |= dict.fromkeys(device, "pinned with --device")
    for name in server:
        if name in pins:
            raise BadRequest(f"{name} cannot be on the server: it stays on the device ({pins[name]})")
    return pins


def _neighbours(profile: Profile) -> dict[str, dict[str, str]]:
    tied: dict[str, dict[str, str]] = {name: {} for name in profile.modules}
    for (one, other), reason in profile.ties.items():
        tied[one][other] = tied[other][one] = reason
    return tied


def _reach(tied: dict[str, dict[str, str]], start: str) -> dict[str, str]:
    """Each module tied to `start`, however indirectly, with the next one on the way back."""
    back, queue = {start: start}, [start]
    for name in queue:
        for other in tied[name]:
            if other not in back:
                back[other] = name
                queue.append(other)
    return back


def _tied_groups(profile: Profile) -> Iterable[list[str]]:
    """In the profile's order, which is the order of first use."""
    tied = _neighbours(profile)
    seen: dict[str, str] = {}
    for name in profile.modules:
        if name not in seen:
            group = _reach(tied, name)
            seen |= group
            yield list(group)


def _chain(profile: Profile, start: str, goal: str) -> str:
    tied = _neighbours(profile)
    back = _reach(tied, goal)
    steps = []
    while start != goal:
        steps.append(f"{start} is tied to {back[start]} ({tied[start][back[start]]})")
        start = back[start]
    return ", ".join(steps)


def _check_budget(profile: Profile, reasons: dict[str, str], memory: float) -> None:
    needed = memory_of(profile, reasons)
    if needed <= memory:
        return
    parts = sorted(_memory_parts(profile, reasons), key=lambda part: -part[1])
    named = [f"{name} needs {size} ({reasons.get(name, 'imported there')})" for name, size in parts[:5]]
    rest = f", and {len(parts) - 5} smaller ones" if len(parts) > 5 else ""
    raise BadRequest(
        f"what must stay on the device needs {needed} of memory, but --memory is {memory}: "
        f"{', '.join(named)}{rest}; raise --memory, or free one of these to move"
    )


def _add_costs(problem: Problem, profile: Profile, weights: Weights) -> None:
    per_byte, per_call, per_cpu = weights
    units, fixed = problem.units, set(problem.fixed_device)
    index = {name: number for number, unit in enumerate(units) for name in unit.modules}
    for name, module in profile.modules.items():
        if name in index:
            units[index[name]].on_device += per_cpu * module.cpu
        elif name in fixed:
            problem.fixed_cost += per_cpu * module.cpu
    for (caller, callee), traffic in profile.calls.items():
        cost = per_byte * traffic.bytes + per_call * traffic.count
        if caller not in index and callee not in index:
            problem.fixed_cost += cost * ((caller in fixed) != (callee in fixed))
        for name, other in ((caller, callee), (callee, caller)):
            if name not in index or index[name] == index.get(other):
                continue
            unit = units[index[name]]
            if other in index:
                unit.apart[index[other]] = unit.apart.get(index[other], 0) + cost
            elif other in fixed:
                unit.on_server += cost
                unit.bytes_to_device += traffic.bytes
            else:
                unit.on_device += cost
    for library in profile.libraries.values():
        if fixed.isdisjoint(library.modules):
            for number in sorted({index[name] for name in library.modules if name in index}):
                units[number].libraries.append(len(problem.library_sizes))
            problem.library_sizes.append(library.size)
