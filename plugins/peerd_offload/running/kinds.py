"""How each kind of value crosses: copied, kept in step on both sides, behind a reference, or not at all.

The profiler and both sides of a run ask here, so they agree. The lists are closed: a message can name
nothing outside them.
"""

from __future__ import annotations

import abc
import builtins
import collections.abc
import enum
import functools
import importlib
import typing
from collections.abc import Callable, Container
from itertools import chain
from types import (
    FunctionType,
    MemberDescriptorType,
    MethodDescriptorType,
    MethodType,
    ModuleType,
    WrapperDescriptorType,
)
from typing import Any


class CannotCross(Exception):
    """Its text names the value, as in "a socket.socket"."""


def name_of(kind: type) -> str:
    """By top package, since Python's versions keep a class in different submodules."""
    package = str(kind.__module__).partition(".")[0]
    return kind.__qualname__ if package == "builtins" else f"{package}.{kind.__qualname__}"


def is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


# Copied: values that cannot change


def _attributes(names: str) -> Callable[[Any], list[Any]]:
    return lambda value: [getattr(value, name) for name in names.split()]


def _construct(kind: Any, parts: list[Any]) -> Any:
    return kind(*parts)


def _with_fold(kind: Any, parts: list[Any]) -> Any:
    return kind(*parts[:-1], fold=parts[-1])


_AS_TEXT = (lambda value: [str(value)], _construct)
_CLOCK = "hour minute second microsecond tzinfo fold"

# How to take each apart, and put it together again.
COPIED: dict[str, tuple[Callable[[Any], list[Any]], Callable[[Any, list[Any]], Any]]] = {
    "frozenset": (list, lambda kind, parts: kind(parts)),
    "complex": (_attributes("real imag"), _construct),
    "range": (_attributes("start stop step"), _construct),
    "slice": (_attributes("start stop step"), _construct),
    "datetime.date": (_attributes("year month day"), _construct),
    "datetime.time": (_attributes(_CLOCK), _with_fold),
    "datetime.datetime": (_attributes(f"year month day {_CLOCK}"), _with_fold),
    "datetime.timedelta": (_attributes("days seconds microseconds"), _construct),
    "datetime.timezone": (lambda zone: list(zone.__getinitargs__()), _construct),
    "zoneinfo.ZoneInfo": (_attributes("key"), _construct),
    "decimal.Decimal": _AS_TEXT,
    "fractions.Fraction": (_attributes("numerator denominator"), _construct),
    "uuid.UUID": _AS_TEXT,
    "pathlib.PosixPath": _AS_TEXT,
    "pathlib.PurePosixPath": _AS_TEXT,
    "re.Pattern": (
        _attributes("pattern flags"),
        lambda _, parts: importlib.import_module("re").compile(*parts),
    ),
    "functools.partial": (
        lambda call: [call.func, call.args, tuple(call.keywords.items())],
        lambda kind, parts: kind(parts[0], *parts[1], **dict(parts[2])),
    ),
}


# Kept in step: containers and exceptions


def _flat(table: Any) -> list[Any]:
    return list(chain.from_iterable(table.items()))


def _fill_table(table: Any, items: list[Any]) -> None:
    keys = items[::2]
    # A loop over the table may be waiting for the call that changed it, so it is not emptied needlessly.
    if list(table) != keys or list(map(type, table)) != list(map(type, keys)):
        table.clear()
    for key, value in zip(keys, items[1::2], strict=True):
        table[key] = value


def _fill_defaultdict(table: Any, items: list[Any]) -> None:
    table.default_factory = items[-1]
    _fill_table(table, items[:-1])


def _members(kind: type) -> dict[str, Any]:
    """The fields that an exception keeps outside its dict, such as `errno`."""
    return {
        name: member
        for base in kind.__mro__
        for name, member in vars(base).items()
        # An AttributeError's `obj` is whatever was being read, which could be anything at all.
        if type(member) is MemberDescriptorType and (base, name) != (AttributeError, "obj")
        if base is not BaseExceptionGroup and name != "__weakref__"
    }


def _exception_contents(error: BaseException) -> list[Any]:
    members = {name: getattr(error, name, None) for name in _members(type(error))}
    state = {name: value for name, value in members.items() if value is not None} | vars(error)
    return [error.args, error.__traceback__, error.__cause__, error.__context__, *_flat(state)]


def _fill_exception(error: BaseException, items: list[Any]) -> None:
    for name, value in zip(("args", "__traceback__", "__cause__", "__context__"), items, strict=False):
        vars(BaseException)[name].__set__(error, value)
    members = _members(type(error))
    vars(error).clear()
    for name, value in zip(items[4::2], items[5::2], strict=True):
        if name in members:
            members[name].__set__(error, value)
        else:
            vars(error)[name] = value


class Shape(typing.NamedTuple):
    contents: Callable[[Any], list[Any]]
    fill: Callable[[Any, list[Any]], object]
    # Whether iterating over it gives values that were hashed.
    keyed: bool = False


_TABLE = Shape(_flat, _fill_table, keyed=True)
_NAMESPACE = Shape(lambda space: _flat(vars(space)), lambda space, items: _fill_table(vars(space), items))
EXCEPTION = Shape(_exception_contents, _fill_exception)
CONTAINERS = {
    "list": Shape(list, lambda value, items: value.__setitem__(slice(None), items)),
    "bytearray": Shape(
        lambda data: [bytes(data)], lambda data, items: data.__setitem__(slice(None), items[0])
    ),
    "set": Shape(list, lambda value, items: value.__init__(items), keyed=True),
    "dict": _TABLE,
    "collections.OrderedDict": _TABLE,
    "collections.Counter": _TABLE,
    "collections.defaultdict": Shape(lambda t: [*_flat(t), t.default_factory], _fill_defaultdict, keyed=True),
    "collections.deque": Shape(lambda q: [*q, q.maxlen], lambda q, items: q.__init__(items[:-1], items[-1])),
    "types.SimpleNamespace": _NAMESPACE,
    "argparse.Namespace": _NAMESPACE,
}


# Named: what both sides have, and that reaches nothing else when it is called

_HARMLESS = "bool int float str bytes tuple abs all any chr len max min ord repr round sorted sum"
_NAMED: dict[str, Any] = {
    **{name: getattr(builtins, name) for name in (*_HARMLESS.split(), "Ellipsis", "NotImplemented")},
    **{
        kind.__name__: kind
        for kind in vars(builtins).values()
        if isinstance(kind, type) and issubclass(kind, BaseException) and kind.__module__ == "builtins"
    },
    **{f"str.{name}": getattr(str, name) for name in ("casefold", "lower", "strip", "title", "upper")},
}
_NAMES = {id(value): name for name, value in _NAMED.items()}


def known_name(value: Any) -> str | None:
    if type(value) is type and ((name := name_of(value)) in COPIED or name in CONTAINERS):
        return name
    return _NAMES.get(id(value))


def named(name: str) -> Any:
    if name not in COPIED and name not in CONTAINERS:
        return _NAMED[name]
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module or "builtins"), attribute)


# Behind references: the program's own functions, classes and objects, and what iterates over them

_CACHED = type(functools.cache(len))
_METACLASSES = (type, abc.ABCMeta, enum.EnumType, type(typing.Protocol))
_PLAIN_BASES = (object, abc.ABC, typing.Generic, typing.Protocol, enum.Enum, enum.Flag)
_VIEWS = (collections.abc.KeysView, collections.abc.ItemsView, collections.abc.ValuesView)
# These make, unmake or open up an object. Attributes have requests of their own.
_NOT_METHODS = frozenset(
    f"__{name}__"
    for name in (
        *("class_getitem", "del", "delattr", "dir", "getattr", "getattribute", "getstate", "init"),
        *("init_subclass", "new", "reduce", "reduce_ex", "setattr", "setstate", "sizeof"),
    )
)
_LABELS = ("__name__", "__qualname__", "__module__", "__doc__", "__match_args__")
_MODULE_LABELS = ("__all__", "__author__", "__version__", "__version_info__")
ENUM_METHODS = ("__contains__", "__getitem__", "__iter__", "__len__", "__reversed__")


def home(value: Any, own: Container[str]) -> str | None:
    """The module among `own` that defines this module, function or class, or this object's class."""
    kind = type(value)
    if kind is MethodType:
        return home(value.__func__, own)
    if kind is _CACHED:
        return home(getattr(value, "__wrapped__", None), own)
    if kind is FunctionType:
        # A library's decorator gives its wrapper the name of the module that used it.
        names = [value.__globals__.get("__name__"), value.__module__]
    elif issubclass(kind, ModuleType):
        names = [value.__name__]
    else:
        names = [(value if issubclass(kind, type) else kind).__module__]
    return next((name for name in names if name in own), None)


def is_carrier(kind: type) -> bool:
    """True for the iterators, views and the like in which code hands over its results."""
    if kind.__module__ in ("builtins", "itertools", "collections", "_collections"):
        return kind is object or hasattr(kind, "__next__") or issubclass(kind, _VIEWS)
    return kind in _VIEWS or name_of(kind) == "contextlib._GeneratorContextManager"


def check_class(kind: type, own: Container[str]) -> None:
    """A reference can stand in for an object only if nothing but Python code needs to look inside it."""
    if issubclass(kind, BaseException):
        return
    if type(kind) not in _METACLASSES:
        raise CannotCross(f"{title(kind)}, which has a metaclass")
    for base in kind.__mro__:
        if "__del__" in vars(base):
            raise CannotCross(f"{title(kind)}, which has __del__")
        if base.__module__ not in own and base not in _PLAIN_BASES and base.__module__ != "collections.abc":
            raise CannotCross(f"{title(kind)}, which is a kind of {title(base)}")


def methods(kind: type, own: Container[str]) -> dict[str, bool]:
    """The methods that the other side may call. False marks one that is switched off, like `__hash__`."""
    found: dict[str, Any] = {}
    failure = issubclass(kind, BaseException)
    for base in reversed(kind.__mro__[:-1]):
        mine = base.__module__ in own
        for name, value in vars(base).items():
            if failure and not mine:
                allowed = name in ("__str__", "__repr__") and base.__module__ != "builtins"
            else:
                allowed = name not in _NOT_METHODS and (mine or is_dunder(name) or not name.startswith("_"))
            found[name] = value if allowed else ...
    if issubclass(kind, enum.Enum):
        del found["__hash__"]
    return {
        name: value is not None
        for name, value in found.items()
        if type(value) in (FunctionType, MethodDescriptorType, WrapperDescriptorType)
        or (is_dunder(name) and name not in _LABELS and (value is None or callable(value)))
    }


def may_read(value: Any, name: str) -> bool:
    """The interpreter's own attributes lead out of the program, so only its labels can be read."""
    if not is_dunder(name) or name in _LABELS:
        return True
    if issubclass(type(value), ModuleType):
        return name in _MODULE_LABELS
    return name == "__dict__" and not is_definition(value)


def is_definition(value: Any) -> bool:
    return issubclass(type(value), (type, ModuleType, FunctionType, MethodType, _CACHED))


def check_key(key: Any) -> None:
    """A key is hashed while its message is being read, when no call can be made."""
    kind = type(key)
    if kind is tuple or kind is frozenset:
        for part in key:
            check_key(part)
    elif (
        type(kind.__hash__) is FunctionType
        and not issubclass(kind, enum.Enum)
        and name_of(kind) not in COPIED
    ):
        raise CannotCross(f"a set or dict keyed by {title(kind)}, which has its own __hash__")


def title(kind: type) -> str:
    return kind.__qualname__ if kind.__module__ == "builtins" else f"{kind.__module__}.{kind.__qualname__}"


def describe(value: Any) -> str:
    kind = type(value)
    if issubclass(kind, ModuleType):
        return f"the module {value.__name__}"
    if issubclass(kind, type):
        return f"the class {title(value)}"
    if kind in (FunctionType, MethodType, type(len)):
        return f"the function {value.__qualname__}"
    return f"an object of class {title(kind)}"
