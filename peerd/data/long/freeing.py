"""Frees long values in steps. Python frees a list and all that is in it at once, wherever its last use ends.

So the `Freer` keeps a reference of its own to each long list and map. When that is the only one left, nobody
can see the value any more, and it is taken apart from its end.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from peerd.data.long.runs import freers, has_many_values
from peerd.data.values import Value

# Items that one step takes off a list or map.
FREE_STEP_ITEMS = 2048


class Freer:
    """It is in charge until `close`. `on_held` is given each container, perhaps on another thread."""

    def __init__(self, on_held: Callable[[Value], object]) -> None:
        self._on_held = on_held
        self.held: dict[int, Value] = {}
        self._garbage: list[Any] = []
        freers.append(self.hold)

    def close(self) -> None:
        freers.remove(self.hold)

    def hold(self, container: Value) -> None:
        self.held[id(container)] = container
        self._on_held(container)

    def step(self) -> bool:
        """A millisecond or two of work. False if there was none."""
        garbage = self._garbage
        if not garbage:
            garbage += map(self.held.pop, self._unused())
            return bool(garbage)
        run = _take_end(garbage[-1])
        if not garbage[-1]:
            garbage.pop()
        if not has_many_values(run):
            pass
        elif len(run) > 1:
            garbage += (run[: len(run) // 2], run[len(run) // 2 :])
        elif type(run[0]) is list or type(run[0]) is dict:
            # Others may still use it.
            self.hold(run[0])
        return True

    def _unused(self) -> list[int]:
        # What the count is for a value that only a dict holds depends on Python's version.
        alone, *counts = (
            count for table in ({0: [None]}, self.held) for count in map(sys.getrefcount, table.values())
        )
        return [key for key, count in zip(self.held, counts, strict=True) if count == alone]


def _take_end(container: Any) -> list[Value]:
    if type(container) is dict:
        return [part for _ in range(min(len(container), FREE_STEP_ITEMS)) for part in container.popitem()]
    run: list[Value] = container[-FREE_STEP_ITEMS:]
    del container[-FREE_STEP_ITEMS:]
    return run
