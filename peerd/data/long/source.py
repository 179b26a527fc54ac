"""The input of a long decoding, which is freed as it is read, and the count of what was made from it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, AnyStr, Generic

from peerd import limits
from peerd.data.long import text
from peerd.data.long.runs import Steps, free_in_steps, measure
from peerd.data.values import Value
from peerd.errors import Full, TooLarge

# More than a message has fields.
_START_ITEMS = 16


class Source(Generic[AnyStr]):
    def __init__(self, chunks: Iterator[AnyStr], empty: AnyStr) -> None:
        self._chunks: Iterator[AnyStr] = chunks
        self._data: AnyStr = empty
        self._at = 0
        self.position = 0

    def peek(self, count: int) -> AnyStr:
        """The next `count` items, or all that are left."""
        while len(self._data) - self._at < count and (chunk := next(self._chunks, None)) is not None:
            self._data, self._at = self._data[self._at :] + chunk, 0
        return self._data[self._at : self._at + count]

    def skip(self, count: int) -> None:
        """Passes what `peek` has shown."""
        self._at += count
        self.position += count

    def take(self, most: int) -> AnyStr:
        """Up to `most` items, without copying a whole chunk. Nothing only at the end."""
        self.peek(1)
        part = self._data[self._at : self._at + most]
        self.skip(len(part))
        return part


class NoRoom(Full):
    """A message from another host was given up. `start` has its first fields, unchecked.

    It needs more than `memory`.
    """

    def __init__(self, message: str, start: Value, memory: int) -> None:
        super().__init__(message)
        self.start = start
        self.memory = memory


def first_items(value: Any, wanted: int) -> list[Any]:
    """Of a `NoRoom`'s `start`, or of a list in it. Those that it lacks are None."""
    return [*(value[:wanted] if type(value) is list else ()), *[None] * wanted][:wanted]


class Tally:
    """What has been decoded so far. Whoever runs the steps may end them when `memory` is too much."""

    def __init__(self, most_values: int | None = None) -> None:
        self._most_values = most_values or limits.FRAME_VALUES
        self.values = 0
        self.memory = 0
        self.outermost: Value = None  # the list or map around all the rest, as far as it has come
        # The lists and maps that have not ended, outermost first. None of them holds the next one yet.
        self.open: list[Value] = []
        self._values_before: list[int] = []
        self._long = 0  # how many of those have many values

    def enter(self, container: Value) -> None:
        """A list or map has begun that is read piece by piece."""
        if not self.open:
            self.outermost = container
        self.open.append(container)
        self._values_before.append(self.values)

    def leave(self) -> None:
        self.open.pop()
        self._values_before.pop()
        self._long = min(self._long, len(self.open))

    def add(self, value: Value) -> None:
        """Counts the memory of a value, and the values inside it."""
        values, memory = measure(value)
        self.values += values
        self.memory += memory
        for at in range(self._long, len(self.open)):
            if self.values - self._values_before[at] <= limits.VALUE_MANY_VALUES:
                break
            free_in_steps(self.open[at])
            self._long += 1
        if self.values > self._most_values:
            raise TooLarge(f"a message holds at most {limits.TUPLE_VALUES} values; pack long arrays as bytes")

    def has_outgrown(self, overdrawn: int) -> bool:
        """True if the decoding should end, given by how much the budget is overdrawn with it."""
        return overdrawn > 0 and self.memory > limits.FRAME_DECODED_BYTES

    def start(self) -> Value:
        """The first items of the lists that have not ended, each list with the next as its last item."""
        inner: list[Value] = []
        for container in reversed(self.open):
            inner = [[*container[:_START_ITEMS], *inner] if type(container) is list else None]
        return inner[0] if inner else None

    def join(self, parts: list[str]) -> Steps[str]:
        """Counts text before it is made, since one wide character makes every character wide."""
        highest = yield from text.widest(parts)
        self.memory += text.joined_bytes(parts, highest)
        yield
        joined = yield from text.join(parts, highest)
        yield
        return joined


def check_depth(depth: int) -> None:
    if depth >= limits.FRAME_DEPTH_LEVELS:
        raise TooLarge(f"lists and maps are nested more than {limits.VALUE_DEPTH_LEVELS} deep")
