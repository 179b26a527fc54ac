"""Importing under a plan: this side's modules load as usual, and the other side's become stand-ins."""

from __future__ import annotations

import importlib.util
import os
import sys
from collections.abc import Collection
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, Any

from peerd_offload.program import Program

if TYPE_CHECKING:
    from peerd_offload.running.session import Session

# Each side's import system keeps its own.
LOCAL_NAMES = ("__cached__", "__file__", "__loader__", "__name__", "__package__", "__path__", "__spec__")


def _namespace(module: ModuleType) -> dict[str, Any]:
    found: dict[str, Any] = vars(ModuleType)["__dict__"].__get__(module)
    return found


class RemoteModule(ModuleType):
    """Keeps each global that it has read, until the other side says that it has changed."""

    __slots__ = ("_offload_session",)
    _offload_session: Session

    def __getattr__(self, name: str) -> Any:
        if name in LOCAL_NAMES:
            raise AttributeError(name)
        value, lasting = self._offload_session.call("global", self, name)
        if lasting:
            _namespace(self)[name] = value
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        if name in LOCAL_NAMES:
            _namespace(self)[name] = value
        # The other side bound its submodule when it loaded it, and may have reused the name since.
        elif not (type(value) is RemoteModule and value.__name__ == f"{self.__name__}.{name}"):
            self._offload_session.call("set", self, name, value)

    def __delattr__(self, name: str) -> None:
        self._offload_session.call("delete", self, name)

    def __dir__(self) -> Any:
        return self._offload_session.call("dir", self)

    @property
    def __dict__(self) -> Any:  # type: ignore[override]
        self._offload_session.refuse(f"the globals of {self.__name__} cannot be listed from the other side")


class Importer:
    def __init__(
        self, session: Session, program: Program, own: Collection[str], far: Collection[str]
    ) -> None:
        self._session = session
        self._program = program
        self._own = frozenset(own)
        self._far = frozenset(far)

    def install(self) -> None:
        sys.meta_path.insert(0, self)

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name in self._far:
            return self._far_spec(name)
        if name in self._own:
            return importlib.util.spec_from_file_location(name, self._program.file(name))
        if self._program.own_file(name):
            # Loading it here could give each side its own copy of the module's state.
            self._session.refuse(f"the module {name} is not in the plan")
        if self._has_submodules(name) and not self._has_folder(name):
            return ModuleSpec(name, None, is_package=True)
        return None

    def _has_submodules(self, name: str) -> bool:
        return any(other.startswith(f"{name}.") for other in self._own | self._far)

    def _has_folder(self, name: str) -> bool:
        return any(os.path.isdir(os.path.join(folder, *name.split("."))) for folder in sys.path)

    def _far_spec(self, name: str) -> ModuleSpec:
        file = self._program.file(name) or f"<{name} on {self._session.other_host}>"
        spec = ModuleSpec(name, self, origin=file)  # type: ignore[arg-type]
        spec.has_location = True
        if file.endswith("__init__.py"):
            spec.submodule_search_locations = [os.path.dirname(file)]
        elif self._has_submodules(name):
            spec.submodule_search_locations = []
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = RemoteModule(spec.name)
        ModuleType.__setattr__(module, "_offload_session", self._session)
        return module

    def exec_module(self, module: ModuleType) -> None:
        _namespace(module)["__doc__"] = self._session.call("import", module.__name__)

    def module(self, name: str) -> ModuleType:
        """The module that a message names. Its own side has loaded it already."""
        if name not in self._own and name not in self._far:
            raise ValueError(f"the module {name} is not in the plan")
        if name in self._far and type(sys.modules.get(name)) is not RemoteModule:
            sys.modules[name] = importlib.util.module_from_spec(self._far_spec(name))
        return sys.modules[name]

    def forget(self, module_name: str, name: str) -> None:
        module = sys.modules.get(module_name)
        if type(module) is RemoteModule:
            _namespace(module).pop(name, None)
