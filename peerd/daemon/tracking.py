"""Chooses, object by object, what garbage collections visit. `gc` can only freeze or thaw everything."""

from __future__ import annotations

import gc
import sys
import types
from collections import deque
from collections.abc import Iterator
from itertools import compress
from typing import Any

# The objects that one step of `hide_code` looks at, with all that they refer to.
CODE_STEP_OBJECTS = 256

_CONTAINERS = frozenset((dict, list, tuple, set, frozenset))
_CODE = (
    *(type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType, types.CellType),
    *(types.GetSetDescriptorType, types.MemberDescriptorType, types.MethodDescriptorType),
    *(types.WrapperDescriptorType, property, classmethod, staticmethod),
)


class Tracking:
    """It uses Python's C API, and raises `AttributeError` or `ImportError` where there is none."""

    def __init__(self) -> None:
        import ctypes

        function = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)
        self._untrack = function(("PyObject_GC_UnTrack", ctypes.pythonapi))
        self._track = function(("PyObject_GC_Track", ctypes.pythonapi))
        self._keep_for_ever = function(("Py_IncRef", ctypes.pythonapi))

    def thaw(self, objects: list[Any]) -> None:
        """An object that is tracked anew is young again."""
        # With no Python code between the two calls, no other thread can run there.
        untracked, tracked = map(self._untrack, map(id, objects)), map(self._track, map(id, objects))
        deque(zip(untracked, tracked, strict=True), maxlen=0)

    def hide(self, container: Any) -> None:
        """Hides a list or map for good."""
        self._untrack(id(container))

    def hide_code(self) -> Iterator[None]:
        """Hides the loaded modules for good, with their classes, functions and tables, in steps.

        It stops at instances, so whatever they hold is still collected.
        """
        modules = [it for it in list(sys.modules.values()) if issubclass(type(it), types.ModuleType)]
        # From their globals, which may have grown since the last time.
        left = gc.get_referents(*modules)
        while left:
            some = [left.pop() for _ in range(min(len(left), CODE_STEP_OBJECTS))]
            for item in some:
                referents = gc.get_referents(item)
                for found in compress(referents, map(gc.is_tracked, referents)):
                    if type(found) not in _CONTAINERS:
                        if not issubclass(type(found), _CODE):
                            continue
                        # Python may crash if it frees such an object while it is not tracked.
                        self._keep_for_ever(id(found))
                    self._untrack(id(found))
                    left.append(found)
            yield
