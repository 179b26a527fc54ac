"""`profile`: runs a script whole, with the tracer, the hooks and the meter in place."""

from __future__ import annotations

import builtins
import contextlib
import functools
import importlib.util
import sys
import threading
from collections.abc import Iterator
from types import CodeType, ModuleType
from typing import Any

import peerd
from peerd_offload.ambient import Watched, Watcher
from peerd_offload.plans import SCRIPT
from peerd_offload.profiles import Library, Module, Profile
from peerd_offload.profiling import instrument
from peerd_offload.profiling.crossings import Crossings
from peerd_offload.profiling.meter import Meter
from peerd_offload.profiling.tracer import Tracer
from peerd_offload.program import Program, Script, version_of
from peerd_offload.running import kinds

_COMMON = frozenset((str, list, dict, tuple, int, float, bytes, set))


def profile_script(argv: list[str], packages: list[str]) -> tuple[Profile, int]:
    """The profile and the script's exit status. It can be called once in a process."""
    script = Script(argv)
    program = Program([script.folder], packages)
    for name in packages:
        if program.own_file(name) is None:
            raise peerd.BadRequest(f"--package {name}: no Python package of that name is installed")
        if name in sys.modules:
            raise peerd.BadRequest(f"--package {name}: peerd itself uses it, so it cannot be split")
    profiler = _Profiler(program)
    profiler.start()
    try:
        status = script.run(lambda source, path: profiler.load(source, path, SCRIPT))
    finally:
        complete = profiler.tracer.stop()
    if not complete:
        raise peerd.PeerdError(
            "tracing stopped part way, as it does under a debugger or at the recursion limit, "
            "so no profile was written"
        )
    return profiler.finish(), status


class _Profiler:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._profile = Profile({SCRIPT: Module(device="it is the script")}, packages=program.packages)
        self._own = self._profile.modules
        self._meter = Meter()
        self._crossings = Crossings(self._profile)
        self.tracer = Tracer(self._profile, self._crossings, self._meter)
        self._importers: dict[str, dict[str, None]] = {}
        self._thread = threading.get_ident()
        self._import = builtins.__import__
        self._own_file = functools.cache(program.own_file)
        self._running = True

    def start(self) -> None:
        hooks = {instrument.ATTRIBUTE_HOOK: self._on_attribute, instrument.IMPORT_HOOK: self._on_from}
        vars(builtins).update(hooks, __import__=self._on_import)
        sys.meta_path.insert(0, instrument.Finder(self._program, self.load))
        Watcher(self._program, self._own, self._pin).start()
        for name in ("stdout", "stderr"):
            if getattr(sys, name) is not None:
                setattr(sys, name, _Counted(getattr(sys, name), self._printed))
        self._meter.resume()
        self.tracer.start()

    @contextlib.contextmanager
    def _aside(self, account: str | None = None) -> Iterator[None]:
        """Work that is not traced. Its memory goes to `account`, or to nobody if it is the profiler's."""
        trace, current = sys.gettrace(), self.tracer.current
        sys.settrace(None)
        metered = threading.get_ident() == self._thread
        if metered:
            self._meter.charge(current)
            self._meter.resume()
        try:
            yield
        finally:
            if metered:
                self._meter.charge(account or "", current if account else "")
                self._meter.resume()
            sys.settrace(trace)

    def load(self, source: bytes, path: str, name: str) -> CodeType:
        with self._aside():
            if name != SCRIPT:
                self._own.setdefault(name, Module(version=version_of(path)))
            return instrument.build(source, path, name)

    def _pin(self, module: str, reason: str) -> None:
        self._own[module].device = self._own[module].device or reason

    def _printed(self, size: int) -> None:
        if self.tracer.current != SCRIPT:
            self._profile.add_traffic(self.tracer.current, SCRIPT, size, 0)

    def _on_import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        user = globals.get("__name__") if isinstance(globals, dict) else None
        if level or user not in self._own or self._may_be_own(name, fromlist):
            return self._import(name, globals, locals, fromlist, level)
        library = name.partition(".")[0]
        self._importers.setdefault(library, {})[user] = None
        with self._aside(f"library {library}"):
            return self._import(name, globals, locals, fromlist, level)

    def _may_be_own(self, name: str, fromlist: Any) -> bool:
        """A folder with no `__init__.py` is not a module of the program, but what is in it may be."""
        names = (name, name.partition(".")[0], *(f"{name}.{item}" for item in fromlist or ()))
        return name == SCRIPT or any(map(self._own_file, names))

    def _on_attribute(self, target: Any, name: str, user: str, storing: bool) -> Any:
        kind = type(target)
        if kind in _COMMON or kind.__module__ == user or not self._running:
            return target
        trace = sys.gettrace()
        sys.settrace(None)
        try:
            owner = kinds.home(target, self._own)
            if owner is None:
                if kind is ModuleType:
                    self._crossings.library_attribute(user, target.__name__, name, storing)
            elif threading.get_ident() != self._thread:
                self._profile.tie(user, owner, f"{user} uses {kinds.describe(target)} in a thread")
            elif owner != user:
                self._crossings.attribute(user, owner, target, name, storing)
        finally:
            sys.settrace(trace)
        return target

    def _on_from(self, source: str, names: str, user: str) -> None:
        package = sys._getframe(1).f_globals.get("__package__")
        module = sys.modules.get(importlib.util.resolve_name(source, package))
        if module is None:
            return
        public = [name for name in vars(module) if not name.startswith("_")]
        for name in getattr(module, "__all__", public) if names == "*" else names.split():
            self._on_attribute(module, name, user, False)

    def finish(self) -> Profile:
        self._running = False
        meter, crossings, profile = self._meter, self._crossings, self._profile
        meter.charge(self.tracer.current)
        crossings.finish()
        crossings.tie_subclasses()
        for name, module in self._own.items():
            module.size = meter.peak[name] + crossings.largest.get(name, 0)
            module.cpu = round(meter.seconds[name] * 1000, 3)
        for library, importers in self._importers.items():
            first, *others = importers
            size = meter.peak[f"library {library}"]
            if not others:
                self._own[first].size += size
            elif size:
                profile.libraries[library] = Library(size, sorted(importers))
            for other in others if library in crossings.configured else ():
                profile.tie(first, other, crossings.configured[library])
        return profile


class _Counted(Watched):
    """What a module prints would cross to the device."""

    def __init__(self, stream: Any, printed: Any) -> None:
        super().__init__(stream, lambda: None)
        self._printed = printed

    def write(self, text: str) -> Any:
        written = self._stream.write(text)
        self._printed(len(text))
        return written
