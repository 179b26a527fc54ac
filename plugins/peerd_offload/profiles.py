"""A profile: what each module costs, and what passes between modules."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from peerd import BadRequest
from peerd_offload.documents import expect, fields, figure, load, texts, tidy

Pair = tuple[str, str]


@dataclass
class Module:
    size: float = 0
    cpu: float = 0
    # Why it must stay on the device, if it must.
    device: str = ""
    version: str = ""


@dataclass
class Traffic:
    bytes: float = 0
    count: float = 0


@dataclass
class Library:
    """One that several modules import. The device pays for it once if it has any of them."""

    size: float
    modules: list[str]


@dataclass
class Profile:
    modules: dict[str, Module] = field(default_factory=dict)
    calls: dict[Pair, Traffic] = field(default_factory=dict)
    ties: dict[Pair, str] = field(default_factory=dict)
    libraries: dict[str, Library] = field(default_factory=dict)
    packages: list[str] = field(default_factory=list)
    runs: float = 1

    def add_traffic(self, caller: str, callee: str, size: float, count: float) -> None:
        traffic = self.calls.get((caller, callee)) or self.calls.setdefault((caller, callee), Traffic())
        traffic.bytes += size
        traffic.count += count

    def tie(self, one: str, other: str, reason: str) -> None:
        if one != other:
            self.ties.setdefault((min(one, other), max(one, other)), reason)

    def to_json(self) -> dict[str, Any]:
        return {
            "modules": {
                name: {key: value for key, value in vars(module).items() if value != ""}
                for name, module in self.modules.items()
            },
            "calls": [{"from": a, "to": b, **vars(traffic)} for (a, b), traffic in self.calls.items()],
            "ties": [{"modules": list(pair), "reason": reason} for pair, reason in self.ties.items()],
            "libraries": {name: vars(library) for name, library in self.libraries.items()},
            "packages": self.packages,
            "runs": self.runs,
        }


def read(paths: list[str]) -> Profile:
    profiles = [load(path, parse) for path in paths]
    return profiles[0] if len(profiles) == 1 else merge(profiles)


def parse(document: Any) -> Profile:
    top = fields(document, "the profile", "modules", "calls ties libraries packages runs")
    profile = Profile(
        packages=texts(top.get("packages", []), '"packages"'), runs=figure(top.get("runs", 1), '"runs"') or 1
    )
    for name, entry in expect(top["modules"], dict, '"modules"').items():
        profile.modules[name] = _parse_module(entry, f"the module {name!r}")
    if not profile.modules:
        raise BadRequest('"modules" is empty, so there is nothing to plan')

    def known(names: Any, what: str) -> list[str]:
        for name in texts(names, what):
            if name not in profile.modules:
                raise BadRequest(f'{what} names {name!r}, which is not in "modules"')
        return list(names)

    for number, entry in enumerate(expect(top.get("calls", []), list, '"calls"'), 1):
        what = f"call {number}"
        call = fields(entry, what, "from to", "bytes count")
        caller, callee = known([call["from"], call["to"]], what)
        size, count = (figure(call.get(key, 0), f'"{key}" of {what}') for key in ("bytes", "count"))
        profile.add_traffic(caller, callee, size, count)
    for number, entry in enumerate(expect(top.get("ties", []), list, '"ties"'), 1):
        tie = fields(entry, f"tie {number}", "modules", "reason")
        names = known(tie["modules"], f"tie {number}")
        reason = expect(tie.get("reason", "the profile ties them"), str, f'"reason" of tie {number}')
        for name in names[1:]:
            profile.tie(names[0], name, reason)
    for name, entry in expect(top.get("libraries", {}), dict, '"libraries"').items():
        what = f"the library {name!r}"
        library = fields(entry, what, "size modules")
        size = figure(library["size"], f'"size" of {what}')
        profile.libraries[name] = Library(size, known(library["modules"], what))
    return profile


def _parse_module(entry: Any, what: str) -> Module:
    module = fields(entry, what, "size", "cpu device version")
    return Module(
        figure(module["size"], f'"size" of {what}'),
        figure(module.get("cpu", 0), f'"cpu" of {what}'),
        expect(module.get("device", ""), str, f'"device" of {what}'),
        expect(module.get("version", ""), str, f'"version" of {what}'),
    )


def merge(profiles: list[Profile]) -> Profile:
    """The average run, with the most memory that any run needed, and every tie and pin."""
    merged = Profile(runs=sum(profile.runs for profile in profiles))
    for profile in profiles:
        for name, module in profile.modules.items():
            _merge_module(name, merged.modules.setdefault(name, Module()), module, profile.runs)
        for pair, traffic in profile.calls.items():
            merged.add_traffic(*pair, traffic.bytes * profile.runs, traffic.count * profile.runs)
        for name, library in profile.libraries.items():
            before = merged.libraries.get(name, library)
            users = sorted({*before.modules, *library.modules})
            merged.libraries[name] = Library(max(before.size, library.size), users)
        merged.ties = profile.ties | merged.ties
        merged.packages = sorted({*merged.packages, *profile.packages})
    for module in merged.modules.values():
        module.cpu = tidy(module.cpu / merged.runs)
    for traffic in merged.calls.values():
        traffic.bytes, traffic.count = tidy(traffic.bytes / merged.runs), tidy(traffic.count / merged.runs)
    return merged


def _merge_module(name: str, total: Module, module: Module, runs: float) -> None:
    if total.version and module.version and total.version != module.version:
        raise BadRequest(f"the profiles are of different versions of {name}; profile the older run again")
    total.size = max(total.size, module.size)
    total.cpu += module.cpu * runs
    total.device = total.device or module.device
    total.version = total.version or module.version
