"""Values as JSON, with their bytes kept aside. `unpacking` is the inverse.

Null, booleans, numbers and text stand for themselves. Anything else is a list that starts with a tag:

    t  tuple          b  bytes         i  huge integer    v  copied value    n  name that both sides know
    c  new container  s  shared one    k  sender's class  r  sender's object y  receiver's class or object
    m  bound method   M  module        T  traceback       o  opaque object
"""

from __future__ import annotations

import collections.abc
import json
from types import MethodType, ModuleType, TracebackType
from typing import Any

from peerd_offload.running import kinds, references, tracebacks
from peerd_offload.running.imports import RemoteModule
from peerd_offload.running.kinds import CannotCross
from peerd_offload.running.references import Mirror, Opaque
from peerd_offload.running.tables import Tables

_PLAIN = frozenset((str, float, bool, type(None)))
# Python refuses to write very long integers in decimal.
_HUGE = 1 << 256


def to_json(tree: Any) -> bytes:
    return json.dumps(tree, ensure_ascii=False, separators=(",", ":")).encode("utf-8", "surrogatepass")


class Packer:
    """Packs the values of one message."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self.blobs: list[bytes] = []
        self.blob_bytes = 0
        self.new_shared: list[int] = []
        self._new_exports: list[int] = []
        self._in_exception = False

    def undo(self, keep_classes: bool = False) -> None:
        """Takes back what the tables were told, for a message that will not be sent."""
        for number in self.new_shared:
            self._tables.unshare(number)
        for number in self._new_exports:
            if not (keep_classes and issubclass(type(self._tables.exports[number]), type)):
                self._tables.unexport(number)

    def pack_all(self, values: Any) -> list[Any]:
        return [value if type(value) in _PLAIN else self.pack(value) for value in values]

    def pack(self, value: Any) -> Any:
        kind = type(value)
        if kind is int:
            return value if -_HUGE < value < _HUGE else ["i", hex(value)]
        if kind in _PLAIN:
            return value
        if kind is tuple:
            return ["t", *self.pack_all(value)]
        if kind is bytes:
            self.blobs.append(value)
            self.blob_bytes += len(value)
            return ["b", self.blob_bytes - len(value), len(value)]
        if entry := self._tables.shared_by_id.get(id(value)):
            return ["s", entry.number]
        try:
            return self._pack_other(value, kind)
        except CannotCross:
            # An error must arrive, whatever was put in it.
            if not self._in_exception:
                raise
        return ["o", self._export(value), _safe_repr(value)]

    def contents(self, shape: kinds.Shape, items: list[Any]) -> list[Any]:
        before = self._in_exception
        self._in_exception |= shape is kinds.EXCEPTION
        try:
            return self.pack_all(items)
        finally:
            self._in_exception = before

    def _pack_other(self, value: Any, kind: type) -> Any:
        if issubclass(kind, BaseException):
            seed = (value.message, value.exceptions) if issubclass(kind, BaseExceptionGroup) else ()
            return self._share(value, kinds.EXCEPTION, [self._class(kind), *self.pack_all(seed)])
        if kind is Opaque or isinstance(kind, Mirror):
            return ["y", references.number_of(value)]
        name = kinds.name_of(kind)
        if shape := kinds.CONTAINERS.get(name):
            if shape.keyed:
                check_keys(value)
            return self._share(value, shape, name)
        if name in kinds.COPIED:
            if kind is frozenset:
                check_keys(value)
            return ["v", name, *self.pack_all(kinds.COPIED[name][0](value))]
        if kind is TracebackType:
            return ["T", tracebacks.flatten(value)]
        if known := kinds.known_name(value):
            return ["n", known]
        return self._pack_reference(value, kind)

    def _pack_reference(self, value: Any, kind: type) -> Any:
        own = self._tables.own
        if issubclass(kind, Mirror):
            return self._class(value)
        if kind is MethodType and self._is_plain_method(value):
            return ["m", self.pack(value.__self__), value.__name__]
        mine = kinds.home(value, own) is not None
        if kind is RemoteModule or (mine and issubclass(kind, ModuleType)):
            return ["M", value.__name__]
        if issubclass(kind, type) and (mine or issubclass(value, BaseException)):
            return self._class(value)
        if not (mine or kinds.is_carrier(kind)):
            raise CannotCross(kinds.describe(value))
        described = self._class(kind)
        return ["r", self._export(value), described]

    def _is_plain_method(self, method: Any) -> bool:
        """One that its object and its name identify, so that it still equals itself after a round trip."""
        function, kind, own = method.__func__, type(method.__self__), self._tables.own
        if references.is_forwarder(function):
            return True
        name = getattr(function, "__name__", "")
        return kind.__module__ in own and name in kinds.methods(kind, own) and getattr(kind, name) is function

    def _share(self, value: Any, shape: kinds.Shape, maker: Any) -> list[Any]:
        entry = self._tables.share(next(self._tables.numbers), value, shape)
        self.new_shared.append(entry.number)
        return ["c", entry.number, maker, *self.contents(shape, entry.known)]

    def _export(self, value: Any) -> int:
        number = self._tables.export_numbers.get(id(value))
        if number is None:
            number = self._tables.export(value)
            self._new_exports.append(number)
        return number

    def _class(self, kind: type) -> list[Any]:
        if isinstance(kind, Mirror):
            return ["y", references.origin(kind).number]
        if issubclass(kind, BaseException) and (known := kinds.known_name(kind)):
            return ["n", known]
        own = self._tables.own
        if kind.__module__ in own:
            kinds.check_class(kind, own)
        if id(kind) in self._tables.export_numbers:
            return ["k", self._export(kind)]
        failure = issubclass(kind, BaseException)
        bases = [
            self._class(base)
            for base in kind.__bases__
            if (issubclass(base, BaseException) if failure else base.__module__ in own)
        ]
        return ["k", self._export(kind), self._facts(kind), *bases]

    def _facts(self, kind: type) -> dict[str, Any]:
        own = self._tables.own
        mine = kind.__module__ in own
        enums = [name for name, base in references.ENUMS.items() if issubclass(kind, base)]
        facts = {
            "doc": mine and isinstance(kind.__doc__, str) and kind.__doc__,
            "library": not mine and issubclass(kind, BaseException),
            "judges": mine and not enums and type(kind) is not type,
            "generic": mine and hasattr(kind, "__class_getitem__"),
            "enum": enums and enums[-1],
            "abstract": [n for n in references.ABSTRACT if issubclass(kind, getattr(collections.abc, n))],
        }
        always = {"module": kind.__module__, "name": kind.__qualname__, "methods": kinds.methods(kind, own)}
        return always | {key: value for key, value in facts.items() if value}


def check_keys(container: Any) -> None:
    for key in container:
        if type(key) is not str and type(key) is not int:
            kinds.check_key(key)


def _safe_repr(value: Any) -> str:
    try:
        return repr(value)
    except Exception:
        return object.__repr__(value)
