"""Counts the holds on each file: by tuples that refer to it, and by transfers that use it.

Nothing of this is stored. A start counts again as it loads the tuples.
"""

from __future__ import annotations

from collections.abc import Callable

from peerd.budget import Account
from peerd.data.files import collect, key_of, search
from peerd.data.slicing import SLICE_VALUES
from peerd.data.values import VALUE_BYTES, Value
from peerd.data.weights import LongWeight, Weight
from peerd.files import bounds
from peerd.work import RECORD_STEPS, WORK_SLICE_STEPS, Steps, Task, Work, unfinished

_SHORT_BYTES = SLICE_VALUES * VALUE_BYTES


class Found:
    """The files that one value refers to. A long value is searched in slices, by `task`."""

    __slots__ = ("is_shared", "keys", "task")

    def __init__(self, is_shared: bool = False) -> None:
        self.keys: dict[str, None] = {}
        self.task: Task | None = None
        self.is_shared = is_shared

    @property
    def is_complete(self) -> bool:
        return not unfinished(self.task)


class References:
    def __init__(self, work: Work, memory: Account) -> None:
        self._work = work
        self._memory = memory
        # Only the tuples that refer to files, or are still being searched.
        self.rows: dict[int, Found] = {}
        self.holds: dict[str, int] = {}
        self.shared: dict[str, int] = {}  # of those, the holds by shared tuples
        self.searches = 0  # while there are any, a file with no hold may be about to get one
        self.on_released: Callable[[str], None] = lambda key: None
        self.on_shared: Callable[[str], None] = lambda key: None  # it has come into `shared`, or gone

    def hold(self, key: str) -> None:
        self.holds[key] = self.holds.get(key, 0) + 1
        self._memory.charge(bounds.FILE_HOLD_BYTES)

    def release(self, key: str) -> None:
        self._memory.release(bounds.FILE_HOLD_BYTES)
        if _count_down(self.holds, key):
            self.on_released(key)

    def find(self, fields: list[Value], weight: Weight, is_shared: bool = False) -> Found | None:
        """Holds the files that the fields refer to, until `let_go`. None if there are none."""
        if weight <= _SHORT_BYTES or (type(weight) is LongWeight and weight.values <= SLICE_VALUES):
            references: list[Value] = []
            collect(fields, references)
            if not references:
                return None
            found = Found(is_shared)
            for reference in references:
                self._note(found, key_of(reference))
            return found
        found = Found(is_shared)
        self.searches += 1
        found.task = self._work.start(self._search(found, fields))
        return found if found.keys or found.task else None

    def _search(self, found: Found, fields: list[Value]) -> Steps:
        for reference in search(fields):
            if reference is not None:
                self._note(found, key_of(reference))
            if self._work.spend(WORK_SLICE_STEPS // 2 if reference is None else RECORD_STEPS):
                yield None
        self.searches -= 1

    def _note(self, found: Found, key: str) -> None:
        if key not in found.keys:
            found.keys[key] = None
            self.hold(key)
            if found.is_shared:
                self.shared[key] = self.shared.get(key, 0) + 1
                if self.shared[key] == 1:
                    self.on_shared(key)

    def let_go(self, found: Found) -> None:
        self._work.start(self._release_all(found), (found.task,))

    def _release_all(self, found: Found) -> Steps:
        for key in found.keys:
            if found.is_shared and _count_down(self.shared, key):
                self.on_shared(key)
            self.release(key)
            if self._work.spend(RECORD_STEPS):
                yield None

    def add(self, row: int, fields: list[Value], weight: Weight, is_shared: bool) -> None:
        if (found := self.find(fields, weight, is_shared)) is not None:
            self.rows[row] = found

    def remove(self, row: int) -> None:
        self.let_go(self.rows.pop(row))


def _count_down(counts: dict[str, int], key: str) -> bool:
    """True if that was the last."""
    counts[key] -= 1
    if counts[key]:
        return False
    del counts[key]
    return True
