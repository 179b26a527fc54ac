"""Stand-ins for the other side's classes and objects. Each use of one is a request to that side."""

from __future__ import annotations

import collections.abc
import enum
import sys
import types
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

from peerd_offload.running import kinds

if TYPE_CHECKING:
    from peerd_offload.running.session import Session

# What `isinstance` cannot tell from a class's methods alone.
ABSTRACT = (
    *("ItemsView", "KeysView", "Mapping", "MutableMapping", "MutableSequence"),
    *("MutableSet", "Sequence", "Set", "ValuesView"),
)
ENUMS = {"Enum": enum.Enum, "Flag": enum.Flag}
_POSES = {"function": types.FunctionType, "method": types.MethodType, "generator": types.GeneratorType}


@dataclass
class Origin:
    """What a mirror knows of the class that it stands for."""

    session: Session
    number: int
    methods: dict[str, Any]
    # Whether that class has its own say in `isinstance`, as a protocol does.
    judges: bool
    # The type that `isinstance` should take its objects for.
    pose: type | None


def origin(mirror: type) -> Origin:
    found: Origin = vars(mirror)["_offload_origin"]
    return found


def number_of(reference: Any) -> int:
    found: int = object.__getattribute__(reference, "_offload_number")
    return found


class Mirror(type):
    """The class of stand-ins for classes."""

    def __new__(cls, name: str, bases: tuple[type, ...], *_: Any, **__: Any) -> NoReturn:
        base = next(base for base in bases if isinstance(base, Mirror))
        origin(base).session.refuse(f"{name} cannot inherit from {kinds.title(base)}, on the other side")

    def __call__(cls, /, *args: Any, **keywords: Any) -> Any:
        return origin(cls).session.call("call", cls, args, tuple(keywords.items()))

    def __getattr__(cls, name: str) -> Any:
        return origin(cls).session.call("get", cls, name)

    def __setattr__(cls, name: str, value: Any) -> None:
        origin(cls).session.call("set", cls, name, value)

    def __delattr__(cls, name: str) -> None:
        origin(cls).session.call("delete", cls, name)

    def __dir__(cls) -> Any:
        return origin(cls).session.call("dir", cls)

    def __instancecheck__(cls, value: Any) -> bool:
        if type.__subclasscheck__(cls, type(value)):
            return True
        return origin(cls).judges and bool(origin(cls).session.call("isinstance", cls, value))

    def __subclasscheck__(cls, kind: type) -> bool:
        if type.__subclasscheck__(cls, kind):
            return True
        # An abstract class puts this question to all that are registered with it, about any class at all.
        if not origin(cls).judges or sys._getframe(1).f_globals.get("__name__") == "abc":
            return False
        return bool(origin(cls).session.call("issubclass", cls, kind))


class _EnumMirror(Mirror, enum.EnumType):  # type: ignore[misc, unused-ignore]
    pass


class Reference:
    """The base of stand-ins for objects. One object has one stand-in, so `is` works."""

    def __getattribute__(self, name: str) -> Any:
        known = origin(type(self))
        if name == "__class__":
            return known.pose or type(self)
        if known.methods.get(name):
            return types.MethodType(known.methods[name], self)
        return known.session.call("get", self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        origin(type(self)).session.call("set", self, name, value)

    def __delattr__(self, name: str) -> None:
        origin(type(self)).session.call("delete", self, name)

    def __dir__(self) -> Any:
        return origin(type(self)).session.call("dir", self)


class Opaque:
    """Stands for a part of an exception that cannot cross. It can be printed, and sent back."""

    def __init__(self, session: Session, text: str) -> None:
        object.__setattr__(self, "_facts", (session, text))

    def __repr__(self) -> str:
        return str(object.__getattribute__(self, "_facts")[1])

    def _refuse(self, *_: object) -> NoReturn:
        session: Session = object.__getattribute__(self, "_facts")[0]
        session.refuse(f"{self!r} came with an exception, but cannot be used away from its side")

    __getattribute__ = __setattr__ = __bool__ = __eq__ = __hash__ = __call__ = __iter__ = _refuse


def _forwarder(name: str) -> Any:
    def forward(self: Any, /, *args: Any, **keywords: Any) -> Any:
        session = origin(self if isinstance(self, Mirror) else type(self)).session
        return session.call("method", self, name, args, tuple(keywords.items()))

    forward.__name__ = forward.__qualname__ = name
    return forward


for _name in kinds.ENUM_METHODS:
    setattr(_EnumMirror, _name, _forwarder(_name))


def is_forwarder(function: Any) -> bool:
    return type(function) is types.FunctionType and function.__code__ is _FORWARDING


_FORWARDING = _forwarder("").__code__


def _exception_attribute(self: Any, name: str) -> Any:
    """An exception's own fields are here already. This finds those of its class."""
    if kinds.is_dunder(name):
        raise AttributeError(name)
    return origin(type(self)).session.call("get", self, name)


class _Elsewhere:
    """Marks a method that `Mirror.__getattr__` fetches. Since Python 3.12, protocols look for it."""

    def __get__(self, instance: object, owner: type) -> NoReturn:
        raise AttributeError


def make_mirror(session: Session, number: int, facts: dict[str, Any], bases: list[type]) -> type:
    methods = {name: _forwarder(name) if on else None for name, on in facts["methods"].items()}
    pose = _POSES.get(facts["name"]) if facts["module"] == "builtins" else None
    failure = any(issubclass(base, BaseException) for base in bases)
    body: dict[str, Any] = {
        name: method if failure or kinds.is_dunder(name) else _Elsewhere() for name, method in methods.items()
    }
    body |= {"__module__": facts["module"], "__qualname__": facts["name"], "__doc__": facts.get("doc")}
    body["_offload_origin"] = Origin(session, number, methods, facts.get("judges", False), pose)
    if facts.get("generic"):
        body["__class_getitem__"] = classmethod(types.GenericAlias)  # type: ignore[arg-type, unused-ignore]
    if failure:
        body["__getattr__"] = _exception_attribute
    elif not bases:
        bases = [Reference]
    metaclass: Any = Mirror
    if "enum" in facts:
        metaclass, bases = _EnumMirror, [*bases, ENUMS[facts["enum"]]]
        body["__hash__"] = object.__hash__
    mirror: type = type.__new__(metaclass, facts["name"].rpartition(".")[2], tuple(bases), body)
    for name in ABSTRACT:
        if name in facts.get("abstract", ()):
            getattr(collections.abc, name).register(mirror)
    return mirror
