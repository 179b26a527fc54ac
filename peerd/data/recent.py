"""Keeps what was compiled from short requests, since workers repeat theirs."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from peerd import limits

# For each such table. No account shows it, and 500 bytes of a pattern can compile to 350 KB.
RECENT_BYTES = 2 * limits.MIB

_Compiled = TypeVar("_Compiled")


class Recent(dict[bytes, _Compiled]):
    """It starts again when it is full."""

    _memory = 0

    def keep(self, data: bytes, compiled: _Compiled, memory: int) -> None:
        memory += limits.REPEAT_REQUEST_BYTES
        if self._memory + memory > RECENT_BYTES or len(self) >= limits.REPEAT_REQUESTS:
            self.clear()
            self._memory = 0
        self[data] = compiled
        self._memory += memory


class Compiling(Recent[_Compiled]):
    """Compiles what it lacks."""

    def __init__(self, compile: Callable[[bytes], _Compiled], memory: Callable[[_Compiled], int]) -> None:
        self._compile = compile
        self._memory_of = memory

    def __missing__(self, data: bytes) -> _Compiled:
        compiled = self._compile(data)
        self.keep(data, compiled, self._memory_of(compiled))
        return compiled
