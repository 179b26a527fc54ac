"""Values from a message. It makes only what `kinds` lists, and imports nothing that a message chooses."""

from __future__ import annotations

import sys
from types import GeneratorType, ModuleType
from typing import TYPE_CHECKING, Any

from peerd_offload.running import kinds, references, tracebacks
from peerd_offload.running.references import Mirror, Opaque, Reference
from peerd_offload.running.tables import Shared

if TYPE_CHECKING:
    from peerd_offload.running.session import Session


class Unpacker:
    """Unpacks the values of one message, in the order in which they were packed."""

    def __init__(self, session: Session, blobs: memoryview) -> None:
        self._session = session
        self._tables = session.tables
        self._blobs = blobs

    def unpack_all(self, nodes: Any) -> list[Any]:
        return [self.unpack(node) if type(node) in (list, dict) else node for node in nodes]

    def unpack(self, node: Any) -> Any:
        match node:
            case None | bool() | int() | float() | str():
                return node
            case ["t", *items]:
                return tuple(self.unpack_all(items))
            case ["c", int(number), maker, *items] if number not in self._tables.shared:
                return self.fill(self._tables.share(number, *self._empty(maker)), items)
            case ["s", int(number)]:
                return self._tables.shared[number].value
            case ["y", int(number)]:
                return self._tables.exports[number]
            case ["r", int(number), kind]:
                return self._reference(number, self.unpack(kind))
            case ["k", int(number), *description]:
                return self._class(number, description)
            case ["b", int(start), int(length)]:
                return bytes(self._blobs[start : start + length])
            case ["i", str(digits)]:
                return int(digits, 16)
            case ["v", str(name), *parts]:
                return kinds.COPIED[name][1](kinds.named(name), self.unpack_all(parts))
            case ["n", str(name)]:
                return kinds.named(name)
            case ["m", owner, str(name)]:
                return self._method(self.unpack(owner), name)
            case ["M", str(name)]:
                return self._session.importer.module(name)
            case ["T", list(frames)]:
                return tracebacks.rebuild(frames, self._session.other_host)
            case ["o", int(number), str(text)]:
                return self._opaque(number, text)
        raise ValueError("a value is malformed")

    def fill(self, entry: Shared, items: list[Any]) -> Any:
        entry.shape.fill(entry.value, self.unpack_all(items))
        entry.known = entry.shape.contents(entry.value)
        return entry.value

    def _empty(self, maker: Any) -> tuple[Any, kinds.Shape]:
        if type(maker) is str:
            shape = kinds.CONTAINERS[maker]
            return kinds.named(maker)(), shape
        kind, *seed = self.unpack_all(maker)
        if not issubclass(kind, BaseException):
            raise ValueError("an exception's class is no exception")
        # Its `__init__` has run already, where it was made.
        base = kind
        while base.__module__ != "builtins" or isinstance(base, Mirror):
            base = base.__base__
        try:
            return base.__new__(kind, *seed), kinds.EXCEPTION
        except TypeError:
            # A class written in C may insist on making its own.
            return kind.__new__(kind, *seed), kinds.EXCEPTION

    def _reference(self, number: int, mirror: Any) -> Any:
        if not (isinstance(mirror, Mirror) and type.__subclasscheck__(Reference, mirror)):
            raise ValueError("a reference's class is not the sender's")
        reference = self._tables.reference(number)
        if reference is None:
            reference = object.__new__(mirror)
            # A generator's `finally` must run when its loop is left, not with the next call.
            urgent = references.origin(mirror).pose is GeneratorType
            self._remember(number, reference, self._session.catch_up if urgent else None)
        return reference

    def _opaque(self, number: int, text: str) -> Any:
        reference = self._tables.reference(number)
        if reference is None:
            self._remember(number, reference := Opaque(self._session, text), None)
        return reference

    def _remember(self, number: int, reference: Any, then: Any) -> None:
        object.__setattr__(reference, "_offload_number", number)
        self._tables.add_reference(number, reference, then)

    def _method(self, owner: Any, name: str) -> Any:
        kind = type(owner)
        if isinstance(kind, Mirror):
            return references.origin(kind).methods[name].__get__(owner)
        return self._session.requests.bound(owner, name)

    def _class(self, number: int, description: list[Any]) -> type:
        if description:
            facts, *nodes = description
            bases = self.unpack_all(nodes)
            if not all(isinstance(base, Mirror) or issubclass(base, BaseException) for base in bases):
                raise ValueError("a class's base is not the sender's")
            self._tables.mirrors[number] = references.make_mirror(self._session, number, facts, bases)
            if facts.get("library"):
                self._tables.library_errors.add(number)
        mirror = self._tables.mirrors[number]
        return (number in self._tables.library_errors and _loaded_error(mirror)) or mirror


def _loaded_error(mirror: type) -> type | None:
    """A library's exception class, if this side has loaded it too. Only then can it have a handler for it."""
    found: Any = sys.modules.get(mirror.__module__)
    if type(found) is not ModuleType:
        return None
    for name in mirror.__qualname__.split("."):
        found = vars(found).get(name) if isinstance(found, ModuleType | type) else None
    return found if isinstance(found, type) and issubclass(found, BaseException) else None
