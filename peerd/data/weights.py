"""A tuple's weight, which is an upper estimate of its memory, and the limits on its size."""

from __future__ import annotations

from peerd import limits
from peerd.errors import TooLarge

# True only for mypyc. It would unbox an `int`, and so turn a `LongWeight` into a plain one.
COMPILING = False
if COMPILING:
    from typing import Any, TypeAlias

    Weight: TypeAlias = Any
else:
    Weight = int

# A place in the space's index: a slot in a table that has just grown, or half a bucket. A scalar inside a
# field also has a key made for it.
INDEX_FIELD_BYTES = 112
INDEX_INNER_BYTES = INDEX_FIELD_BYTES + 128
# Only this many fields of a tuple, and items of a field, are indexed.
INDEXED_ITEMS = 32


class LongWeight(int):
    """The weight of a tuple that takes long to check, with what the check counted. So once is enough."""

    bytes: int
    values: int
    levels: int

    @classmethod
    def of(cls, weight: int, size: int, values: int, levels: int) -> LongWeight:
        long = cls(weight)
        long.bytes, long.values, long.levels = size, values, levels
        return long

    def grown(self, *, bytes: int, values: int, levels: int = 0) -> LongWeight:
        """The weight of a tuple that has a few short values more. Raises `TooLarge` past the limits."""
        if self.levels + levels > limits.VALUE_DEPTH_LEVELS:
            raise too_deep()
        check_size(self.bytes + bytes, self.values + values)
        # Its fields may move into a list, where each takes more of the index.
        weight = self + bytes + (values + INDEXED_ITEMS) * INDEX_INNER_BYTES
        return self.of(weight, self.bytes + bytes, self.values + values, self.levels + levels)


def check_size(size: int, values: int) -> None:
    if size > limits.TUPLE_BYTES:
        raise too_many_bytes()
    if values > limits.TUPLE_VALUES:
        raise too_many_values()


def too_deep() -> TooLarge:
    return TooLarge(f"lists and maps are nested more than {limits.VALUE_DEPTH_LEVELS} deep")


def too_many_values() -> TooLarge:
    return TooLarge(f"a tuple holds at most {limits.TUPLE_VALUES} values; pack long arrays as bytes")


def too_many_bytes() -> TooLarge:
    return TooLarge(f"a tuple holds at most {limits.TUPLE_BYTES // limits.MIB} MiB of text and bytes")
