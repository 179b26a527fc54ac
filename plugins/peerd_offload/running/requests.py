"""Everything that the other side can ask for, and the checks on each request.

Two rules keep a request inside the plan. A reference is only ever given to the program's own things and to
their iterators (`packing`). And through a reference, only the program's own attributes and methods can be
reached (here).
"""

from __future__ import annotations

import enum
import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from peerd_offload.running import kinds
from peerd_offload.running.references import Mirror, Opaque

if TYPE_CHECKING:
    from peerd_offload.running.session import Session


class Requests:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._own = session.tables.own
        self._methods: dict[type, dict[str, bool]] = {}

    def answer(self, request: str, *args: Any) -> Any:
        handler = getattr(self, f"_on_{request}", None)
        if handler is None:
            self._session.refuse(f"there is no request {request!r}")
        return handler(*args)

    def _is_own(self, value: Any) -> bool:
        kind = type(value)
        if kind is Opaque or isinstance(kind, Mirror) or issubclass(kind, Mirror):
            return False
        if kinds.home(value, self._own) is None:
            return False
        if issubclass(kind, type) or not kinds.is_definition(value):
            try:
                kinds.check_class(value if issubclass(kind, type) else kind, self._own)
            except kinds.CannotCross:
                return False
        return True

    def _need_own(self, value: Any) -> None:
        if not self._is_own(value):
            self._session.refuse(f"{kinds.describe(value)} is not in the plan for this side")

    def bound(self, value: Any, name: str) -> Any:
        kind = type(value)
        if kind is enum.EnumType and name in kinds.ENUM_METHODS:
            self._need_own(value)
        else:
            if not (kinds.is_carrier(kind) or issubclass(kind, BaseException)):
                self._need_own(value)
            if kind not in self._methods:
                self._methods[kind] = (
                    {} if issubclass(kind, type | ModuleType) else kinds.methods(kind, self._own)
                )
            if not self._methods[kind].get(name):
                self._session.refuse(
                    f"{name} of {kinds.describe(value)} cannot be called from the other side"
                )
        if not kinds.is_dunder(name):
            return getattr(value, name)
        # As Python does for operators, this looks in the class alone.
        method = next(vars(base)[name] for base in kind.__mro__ if name in vars(base))
        return method.__get__(value, kind) if hasattr(method, "__get__") else method

    def _on_method(self, value: Any, name: str, args: Any, keywords: Any) -> Any:
        return self.bound(value, name)(*args, **dict(keywords))

    def _on_call(self, kind: Any, args: Any, keywords: Any) -> Any:
        self._need_own(kind)
        return kind(*args, **dict(keywords))

    def _on_get(self, value: Any, name: str) -> Any:
        if not (self._is_own(value) and kinds.may_read(value, name)):
            # Libraries probe for attributes, and must hear when there is none.
            if name not in dir(value) and not any(name in vars(base) for base in type(value).__mro__):
                raise AttributeError(f"{type(value).__name__!r} object has no attribute {name!r}")
            self._session.refuse(f"{name} of {kinds.describe(value)} cannot be read from the other side")
        return getattr(value, name)

    def _on_global(self, module: ModuleType, name: str) -> tuple[Any, bool]:
        """A module's attribute, and whether the asker may keep it until told otherwise."""
        self._need_own(module)
        if name == "__all__" and not hasattr(module, name):
            return tuple(name for name in vars(module) if not name.startswith("_")), False
        value = self._on_get(module, name)
        lasting = vars(module).get(name, self) is value
        if lasting:
            self._session.tables.lent[module, name] = value
        return value, lasting

    def _on_set(self, target: Any, name: str, value: Any) -> None:
        is_submodule = (
            issubclass(type(target), ModuleType)
            and self._is_own(target)
            and sys.modules.get(f"{target.__name__}.{name}", self) is value
        )
        if not is_submodule:
            self._need_changeable(target, name)
        setattr(target, name, value)

    def _on_delete(self, target: Any, name: str) -> None:
        self._need_changeable(target, name)
        delattr(target, name)

    def _need_changeable(self, target: Any, name: str) -> None:
        self._need_own(target)
        if kinds.is_definition(target) or kinds.is_dunder(name):
            self._session.refuse(f"{name} of {kinds.describe(target)} cannot be changed from the other side")

    def _on_dir(self, value: Any) -> tuple[str, ...]:
        return tuple(dir(value))

    def _on_isinstance(self, kind: type, value: Any) -> bool:
        self._need_own(kind)
        return isinstance(value, kind)

    def _on_issubclass(self, kind: type, other: type) -> bool:
        self._need_own(kind)
        return issubclass(other, kind)

    def _on_import(self, name: str) -> str | None:
        if name not in self._own:
            self._session.refuse(f"the module {name} is not in the plan for this side")
        return importlib.import_module(name).__doc__

    def _on_nothing(self) -> None:
        """Asked for the sake of what travels with every message."""
