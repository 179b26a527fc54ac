"""Functions and constants from the user's Python file, which stand in for LOTOS's abstract data types."""

from __future__ import annotations

import copy
import os
import sys
import types
from typing import Any

from peerd.client.wire import write_tuple
from peerd.data.values import Value, read_value
from peerd.errors import BadRequest, PeerdError
from peerd.lotos.operators import AMBIENT, FUNCTIONS

# By name: a callable, or a value.
Functions = dict[str, Any]

_MODULE = "peerd_functions"


def load_functions(path: str | None) -> Functions:
    """The names in the file's `__all__`, or else the public functions that it defines and its values.

    What it merely imports is left out, since a process that came from another agent may call any of these.
    """
    if path is None:
        return {}
    names = vars(_execute(path))
    listed = names.get("__all__")
    found = {}
    for name, item in names.items():
        if name.startswith("_") if listed is None else name not in listed:
            continue
        if not callable(item):
            try:
                found[name] = _plain(item)
            except PeerdError:
                continue
        elif listed is not None or getattr(item, "__module__", None) == _MODULE:
            found[name] = item
        if name in found and (name in FUNCTIONS or name in AMBIENT):
            raise BadRequest(f"{path} defines {name}, which the language has already; remove or rename it")
    return found


def _execute(path: str) -> types.ModuleType:
    try:
        with open(path, "rb") as file:
            code = file.read()
    except OSError as error:
        raise BadRequest(f"cannot read {path}: {error.strerror}") from None
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = path
    # As for a script, so that it can import the files beside it.
    sys.path.append(os.path.dirname(os.path.abspath(path)))
    try:
        exec(compile(code, path, "exec"), vars(module))
    except Exception as error:
        raise BadRequest(f"cannot load {path}: {describe_failure(error)}") from None
    return module


def takes(function: Any, count: int) -> bool:
    import inspect

    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        # Some functions written in C do not say.
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def call(function: Any, arguments: list[Value]) -> Value:
    """States share their values, so the function gets copies, and what it returns is copied."""
    return _plain(function(*copy.deepcopy(arguments)))


def _plain(item: object) -> Value:
    return read_value(write_tuple([item])[0])


def describe_failure(error: BaseException) -> str:
    """The exception, and the last line of the user's file that it passed through."""
    where, trace = "", error.__traceback__
    while trace is not None:
        if trace.tb_frame.f_globals.get("__name__") == _MODULE:
            where = f" ({trace.tb_frame.f_code.co_filename}, line {trace.tb_lineno})"
        trace = trace.tb_next
    return f"{type(error).__name__}: {error}{where}"
