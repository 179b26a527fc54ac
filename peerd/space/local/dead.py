"""The form that a tuple takes when its deliveries are spent."""

from __future__ import annotations

from peerd.data.values import read_tuple
from peerd.data.weights import LongWeight, Weight
from peerd.space.entry import Fields

DEAD_TAG = "peerd.dead"


def dead_form(fields: Fields, weight: Weight) -> tuple[Fields, Weight]:
    """Raises `TooLarge` for a tuple so near the limits that it has no dead form."""
    if type(weight) is LongWeight:
        return [DEAD_TAG, fields], weight.grown(bytes=len(DEAD_TAG), values=2, levels=1)
    return read_tuple([DEAD_TAG, fields], False)


def is_dead(fields: Fields) -> bool:
    return len(fields) == 2 and fields[0] == DEAD_TAG and type(fields[1]) is list and bool(fields[1])
