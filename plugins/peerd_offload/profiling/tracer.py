"""Follows control as it passes between the program's modules."""

from __future__ import annotations

import inspect
import sys
import threading
from dataclasses import dataclass
from types import FrameType
from typing import Any

from peerd_offload.plans import SCRIPT
from peerd_offload.profiles import Profile
from peerd_offload.profiling.crossings import CALL_BYTES, Crossings
from peerd_offload.profiling.meter import Meter
from peerd_offload.running import kinds
from peerd_offload.running.tables import Shared

# These look inside the objects and functions that they are given, which a reference does not allow.
_INSPECTORS = frozenset(("copy", "copyreg", "dataclasses", "functools", "inspect"))
_ASYNC = inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR


@dataclass(slots=True)
class _Call:
    frame: FrameType
    caller: str
    label: str
    size: int
    containers: list[Shared]
    holders: list[int]


class Tracer:
    def __init__(self, profile: Profile, crossings: Crossings, meter: Meter) -> None:
        self._profile = profile
        self._own = profile.modules
        self._crossings = crossings
        self._meter = meter
        self._calls: list[_Call] = []
        self.current = SCRIPT

    def start(self) -> None:
        threading.settrace(self._on_call_in_thread)
        sys.settrace(self._on_call)

    def stop(self) -> bool:
        """False if something else had taken over the tracing."""
        complete = sys.gettrace() == self._on_call
        sys.settrace(None)
        threading.settrace(None)  # type: ignore[arg-type, unused-ignore]
        return complete

    def _on_call(self, frame: FrameType, event: str, arg: Any) -> Any:
        module = frame.f_globals.get("__name__")
        if module == self.current:
            return None
        if module not in self._own:
            if module in _INSPECTORS:
                self._inspected(frame)
            return None
        self._meter.charge(self.current)
        self._calls.append(self._enter(frame, module))
        self.current, frame.f_trace_lines = module, False
        self._meter.resume()
        return self._on_event

    def _enter(self, frame: FrameType, callee: str) -> _Call:
        code, caller = frame.f_code, self.current
        label = f"{callee}.{code.co_qualname}"
        if code.co_flags & _ASYNC:
            self._profile.tie(caller, callee, f"{caller} awaits {label}")
        size, containers = self._crossings.send(caller, callee, _arguments(frame), f"{label} is given")
        if code.co_flags & inspect.CO_GENERATOR and _is_starting(frame):
            # Making a generator and letting it go are calls too, which tracing does not show.
            self._profile.add_traffic(caller, callee, 2 * CALL_BYTES, 2)
        holders = [entry.holders() for entry in containers]
        return _Call(frame, caller, label, CALL_BYTES + len(code.co_name) + size, containers, holders)

    def _on_event(self, frame: FrameType, event: str, result: Any) -> Any:
        # A generator keeps this function even when its own module resumes it.
        if event == "return" and self._calls and self._calls[-1].frame is frame:
            self._meter.charge(self.current)
            call = self._calls.pop()
            self._leave(call, result)
            self.current = call.caller
            self._meter.resume()
        return self._on_event

    def _leave(self, call: _Call, result: Any) -> None:
        callee, caller, crossings = self.current, call.caller, self._crossings
        kept = [
            Shared(0, entry.value, entry.shape)
            for entry, before in zip(call.containers, call.holders, strict=True)
            if entry.holders() > before and _is_kept(entry, before, call.frame, result)
        ]
        crossings.watch(caller, callee, kept, f"an argument that {call.label} keeps")
        size = crossings.changes(callee, caller, call.containers, f"{call.label} puts in its argument")
        size += crossings.send(callee, caller, result, f"{call.label} returns")[0]
        self._profile.add_traffic(caller, callee, call.size + size, 1)

    def _inspected(self, frame: FrameType) -> None:
        for value in _arguments(frame) or ():
            owner = kinds.home(value, self._own)
            if owner is not None and frame.f_code.co_name != "wrapper":
                tool = f"{frame.f_globals['__name__']}.{frame.f_code.co_name}"
                self._profile.tie(self.current, owner, f"{tool} looks inside {kinds.describe(value)}")

    def _on_call_in_thread(self, frame: FrameType, event: str, arg: Any) -> None:
        callee = frame.f_globals.get("__name__")
        if callee not in self._own:
            return
        outer = frame.f_back
        while outer is not None and outer.f_globals.get("__name__") not in self._own:
            outer = outer.f_back
        caller = self.current if outer is None else outer.f_globals["__name__"]
        self._profile.tie(caller, callee, f"{callee}.{frame.f_code.co_qualname} is called in a thread")


def _is_starting(frame: FrameType) -> bool:
    """The argument of the RESUME instruction tells a start from a return to a `yield`."""
    return frame.f_lasti < 0 or not frame.f_code.co_code[frame.f_lasti + 1] & 3


def _arguments(frame: FrameType) -> tuple[Any, ...] | None:
    code = frame.f_code
    if not code.co_flags & inspect.CO_NEWLOCALS or not _is_starting(frame):
        return None
    local, count = frame.f_locals, code.co_argcount + code.co_kwonlyargcount
    values = [local.get(name) for name in code.co_varnames[:count]]
    if code.co_flags & inspect.CO_VARARGS:
        values += local.get(code.co_varnames[count], ())
        count += 1
    if code.co_flags & inspect.CO_VARKEYWORDS:
        values += local.get(code.co_varnames[count], {}).items()
    return tuple(values)


def _is_kept(entry: Shared, before: int, frame: FrameType, result: Any) -> bool:
    """Whether its new holders are more than the result and the locals that are about to go."""
    if entry.value is result:
        return False
    code = frame.f_code
    names = code.co_varnames[code.co_argcount + code.co_kwonlyargcount :]
    aliases = sum(frame.f_locals.get(name) is entry.value for name in names)
    # Before Python 3.13, reading `f_locals` makes a second holder of each.
    return entry.holders() > before + aliases * (2 if isinstance(frame.f_locals, dict) else 1)
