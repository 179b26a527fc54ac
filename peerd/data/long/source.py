"""The input of a long decoding, which is freed as it is read, and the count of what was made from it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import AnyStr, Generic

from peerd import limits
from peerd.data.long.runs import Steps, measure
from peerd.data.values import Value
from peerd.errors import TooLarge

_PAST_ONE_BYTE = re.compile("[^\0-\xff]")
_PAST_TWO_BYTES = re.compile("[\U00010000-\U0010ffff]")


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


class Tally:
    """What has been decoded so far. Whoever runs the steps may end them when `memory` is too much."""

    def __init__(self, most_values: int | None = None) -> None:
        self._most_values = most_values or limits.FRAME_VALUES
        self.values = 0
        self.memory = 0
        self.outermost: Value = None  # the list or map around all the rest, as far as it has come

    def add(self, value: Value) -> None:
        """Counts the memory of a value, and the values inside it."""
        values, memory = measure(value)
        self.values += values
        self.memory += memory
        if self.values > self._most_values:
            raise TooLarge(f"a message holds at most {limits.TUPLE_VALUES} values; pack long arrays as bytes")

    def join(self, parts: list[str]) -> Steps[str]:
        """Counts text before it is made, since one wide character makes every character wide."""
        width = 1
        for part in parts:
            if width < 4 and not part.isascii():
                width = 4 if _PAST_TWO_BYTES.search(part) else 2 if _PAST_ONE_BYTE.search(part) else width
                yield
        self.memory += width * sum(map(len, parts))
        yield
        text = "".join(parts)
        parts.clear()
        yield
        return text


def check_depth(depth: int) -> None:
    if depth >= limits.FRAME_DEPTH_LEVELS:
        raise TooLarge(f"lists and maps are nested more than {limits.VALUE_DEPTH_LEVELS} deep")
