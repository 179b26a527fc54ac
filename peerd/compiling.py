"""Hints for mypyc, which cost nothing where it is not installed. `hatch_build.py` sets the flag for it."""

from __future__ import annotations

COMPILING = False
if COMPILING:
    from mypy_extensions import mypyc_attr
else:

    def mypyc_attr(**hints: bool) -> Callable[[_Class], _Class]:
        return lambda hinted: hinted


TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeVar

    _Class = TypeVar("_Class")

__all__ = ["mypyc_attr"]
