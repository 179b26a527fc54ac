"""What would cross if two modules were apart: how many bytes, or why they cannot be apart.

Sizes come from the packer that a split run uses.
"""

from __future__ import annotations

import inspect
import re
from types import FunctionType, ModuleType
from typing import Any

from peerd_offload.bounds import WATCHED_CONTAINERS
from peerd_offload.profiles import Profile
from peerd_offload.running import kinds
from peerd_offload.running.imports import LOCAL_NAMES
from peerd_offload.running.mailbox import ENVELOPE_BYTES
from peerd_offload.running.packing import Packer, to_json
from peerd_offload.running.tables import Shared, Tables

# The two messages of a call, without their values.
CALL_BYTES = 2 * (ENVELOPE_BYTES + 4) + len('{"call":["t",null,"method",["y",10],"",["t"]]}{"return":}')
# Library functions with such names change state that every importer of the library shares.
_SETTER = re.compile(r"seed|getcontext|set(context|locale|_?option|_?printoptions|err)|register\w*|\w+filter")
_NOTHING = object()


class Crossings:
    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._own = profile.modules
        self._tables = Tables(self._own)
        self._globals: dict[tuple[str, str, str], Any] = {}
        self._watched: dict[tuple[int, str, str], tuple[list[Shared], str]] = {}
        self.largest: dict[str, int] = {}
        # Libraries whose settings a module has changed, and how.
        self.configured: dict[str, str] = {}

    def send(self, sender: str, receiver: str, value: Any, what: str) -> tuple[int, list[Shared]]:
        """The value's size and the containers in it. If it cannot cross, the modules are tied."""
        if value is None:
            return 4, []
        packer = Packer(self._tables)
        try:
            size = len(to_json(packer.pack(value))) + packer.blob_bytes
            containers = [self._tables.shared[number] for number in packer.new_shared]
        except (kinds.CannotCross, RecursionError) as error:
            self._profile.tie(sender, receiver, f"{what} {error}, which cannot be sent")
            size, containers = 0, []
        packer.undo(keep_classes=True)
        # Each is forgotten again by its number.
        size += sum(len(str(entry.number)) + 1 for entry in containers)
        # The receiver would have a copy of its own.
        self.largest[receiver] = max(self.largest.get(receiver, 0), size)
        return size, containers

    def changes(self, callee: str, caller: str, containers: list[Shared], what: str) -> int:
        """The size of what a call changed in its arguments."""
        changed = [tuple(now) for entry in containers if (now := entry.changes()) is not None]
        return self.send(callee, caller, tuple(changed), what)[0] if changed else 0

    def watch(self, one: str, other: str, containers: list[Shared], what: str) -> None:
        """Both modules hold these. If any changes, it is shared mutable state."""
        if not containers:
            return
        self._watched.setdefault((id(containers[0].value), one, other), (containers, what))
        if len(self._watched) > WATCHED_CONTAINERS:
            self._settle(next(iter(self._watched)))

    def _settle(self, key: tuple[int, str, str]) -> None:
        containers, what = self._watched.pop(key)
        if any(e.shape is not kinds.EXCEPTION and e.changes() is not None for e in containers):
            self._profile.tie(key[1], key[2], f"shared mutable state: {what} changes while both hold it")

    def finish(self) -> None:
        for key in list(self._watched):
            self._settle(key)

    def attribute(self, user: str, owner: str, target: Any, name: str, storing: bool) -> None:
        is_module = issubclass(type(target), ModuleType)
        holder = target if kinds.is_definition(target) else type(target)
        label = f"{owner}.{name}" if is_module else f"{owner}.{holder.__qualname__}.{name}"
        if storing and (kinds.is_definition(target) or kinds.is_dunder(name)):
            self._profile.tie(user, owner, f"shared mutable state: {user} assigns to {label}")
            return
        value = inspect.getattr_static(target, name, _NOTHING)
        if name == "__class__" or (is_module and name in LOCAL_NAMES):
            return
        if not kinds.may_read(target, name) and type(value) is not FunctionType:
            self._profile.tie(user, owner, f"{user} looks inside with {label}")
        elif is_module:
            self._read_global(user, owner, name, value)
        elif type(value) is not property:
            if inspect.ismemberdescriptor(value) and not kinds.is_definition(target):
                value = getattr(target, name, None)
            # Anything else with `__get__` runs code, which is traced.
            computed = value is _NOTHING or hasattr(type(value), "__get__")
            self._read(user, owner, label, None if computed else value, watch=not storing)

    def _read_global(self, user: str, owner: str, name: str, value: Any) -> None:
        """The other side keeps a global once it has read it."""
        before = self._globals.get((user, owner, name), _NOTHING)
        if value is before or value is _NOTHING:
            return
        self._globals[user, owner, name] = value
        if before is not _NOTHING:
            self._profile.tie(
                user, owner, f"shared mutable state: {owner}.{name} changes while {user} reads it"
            )
        self._read(user, owner, f"{owner}.{name}", value, watch=True)

    def _read(self, user: str, owner: str, label: str, value: Any, watch: bool) -> None:
        size, containers = self.send(owner, user, value, f"{user} reads {label}, and gets")
        self._profile.add_traffic(user, owner, CALL_BYTES + len(label.rpartition(".")[2]) + size, 1)
        if watch:
            self.watch(user, owner, containers, label)

    def library_attribute(self, user: str, library: str, name: str, storing: bool) -> None:
        top = library.partition(".")[0]
        # Output follows the device's streams, and every module that needs `sys` would be tied.
        if top not in ("sys", "atexit") and (storing or _SETTER.fullmatch(name)):
            verb = "assigns to" if storing else "uses"
            self.configured.setdefault(top, f"shared mutable state: {user} {verb} {library}.{name}")

    def tie_subclasses(self) -> None:
        classes, seen = [object], {id(object)}
        for kind in classes:
            for subclass in type.__subclasses__(kind):
                if kind.__module__ in self._own and subclass.__module__ in self._own:
                    reason = f"{kinds.title(subclass)} inherits from {kinds.title(kind)}"
                    self._profile.tie(subclass.__module__, kind.__module__, reason)
                if id(subclass) not in seen:
                    seen.add(id(subclass))
                    classes.append(subclass)
