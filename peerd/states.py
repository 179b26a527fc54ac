"""Named states, whose allowed changes are data."""

from __future__ import annotations

from collections.abc import Mapping
from enum import StrEnum
from typing import Generic, TypeVar

State = TypeVar("State", bound=StrEnum)


class Transitions(Generic[State]):
    """For each state, the states that may follow it."""

    def __init__(self, table: Mapping[State, tuple[State, ...]]) -> None:
        self.after = table

    def step(self, old: State, new: State) -> State:
        """Returns `new`. A change that the table lacks is a bug, which stops the daemon."""
        if new not in self.after[old]:
            raise AssertionError(f"{old!r} cannot become {new!r}")
        return new
