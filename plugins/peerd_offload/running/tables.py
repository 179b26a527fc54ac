"""What one side remembers about the values that have crossed.

Only one side runs at a time. So a container that both hold stays one container, as far as the program can
tell, if each side sends its changes whenever it hands over. A side that no longer holds it says so, and both
forget it.
"""

from __future__ import annotations

import itertools
import operator
import sys
import weakref
from collections.abc import Callable, Container
from types import ModuleType
from typing import Any

from peerd_offload.running.kinds import Shape


class Shared:
    """A container or exception, with its contents as the other side last knew them."""

    __slots__ = ("known", "number", "shape", "value")

    def __init__(self, number: int, value: Any, shape: Shape) -> None:
        self.number = number
        self.value = value
        self.shape = shape
        self.known = shape.contents(value)

    def changes(self) -> list[Any] | None:
        """The contents, if they differ. `==` would run the program's code, and take 1 for True."""
        now = self.shape.contents(self.value)
        if type(self.value) is bytearray:
            return None if now == self.known else now
        return None if len(now) == len(self.known) and all(map(operator.is_, now, self.known)) else now

    def holders(self) -> int:
        return sys.getrefcount(self.value)


_HELD_BY_TABLE_ALONE = Shared(0, [], Shape(list, print)).holders()


class Tables:
    def __init__(self, own: Container[str], first_number: int = 0) -> None:
        self.own = own
        # One side counts in even numbers and the other in odd.
        self.numbers = itertools.count(first_number, 2)
        self.shared: dict[int, Shared] = {}
        self.shared_by_id: dict[int, Shared] = {}
        # This side's objects and classes to which the other has references.
        self.exports: dict[int, Any] = {}
        self.export_numbers: dict[int, int] = {}
        # The other side's.
        self.mirrors: dict[int, type] = {}
        self.library_errors: set[int] = set()
        self.references: dict[int, weakref.ref[Any]] = {}
        self.unreferenced: list[int] = []
        # This side's globals whose values the other has cached.
        self.lent: dict[tuple[ModuleType, str], Any] = {}

    def share(self, number: int, value: Any, shape: Shape) -> Shared:
        entry = self.shared[number] = self.shared_by_id[id(value)] = Shared(number, value, shape)
        return entry

    def unshare(self, number: int) -> Shared:
        entry = self.shared.pop(number)
        del self.shared_by_id[id(entry.value)]
        return entry

    def export(self, value: Any) -> int:
        number = self.export_numbers[id(value)] = next(self.numbers)
        self.exports[number] = value
        return number

    def unexport(self, number: int) -> Any:
        value = self.exports.pop(number)
        del self.export_numbers[id(value)]
        return value

    def reference(self, number: int) -> Any:
        weak = self.references.get(number)
        return None if weak is None else weak()

    def add_reference(self, number: int, reference: Any, then: Callable[[], None] | None) -> None:
        def died(_: object) -> None:
            self.unreferenced.append(number)
            if then:
                then()

        self.references[number] = weakref.ref(reference, died)

    def take_forgotten(self) -> list[int]:
        """Outer containers come first, so letting one go frees those inside it in the same pass."""
        return [
            self.unshare(number).number
            for number in list(self.shared)
            if self.shared[number].holders() <= _HELD_BY_TABLE_ALONE
        ]

    def take_released(self) -> list[int]:
        released = []
        while self.unreferenced:
            number = self.unreferenced.pop()
            # It may have crossed again since.
            if number in self.references and self.reference(number) is None:
                del self.references[number]
                released.append(number)
        return released

    def take_stale(self) -> list[tuple[str, str]]:
        stale = [key for key, value in self.lent.items() if vars(key[0]).get(key[1], self) is not value]
        for key in stale:
            del self.lent[key]
        return [(module.__name__, name) for module, name in stale]
