"""What the search needs from a model, and what a front end is given to make one."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeVar, runtime_checkable

State = TypeVar("State", bound=Hashable)

# The label of a step that nobody outside can see, as LOTOS and the Aldebaran format spell it.
INTERNAL = "i"


class Model(Protocol[State]):
    """A labelled transition system. States that compare equal are searched once."""

    def initial(self) -> State: ...

    def successors(self, state: State) -> Iterable[tuple[object, State]]:
        """A label and a state for each firing, in the same order at every call.

        Only `str(label)` is used, and only for the steps that are shown, so a label may be lazy.
        """

    def is_final(self, state: State) -> bool:
        """Whether a state with no successors is successful termination, and so no deadlock."""

    def describe(self, state: State) -> str: ...


@runtime_checkable
class HasNotes(Protocol):
    """A model with something to tell its author, such as the reductions it makes."""

    def notes(self) -> list[str]: ...


@runtime_checkable
class HasActions(Protocol):
    """A model whose labels say more than an observer sees."""

    def action(self, label: str) -> str:
        """What is seen of a step, or `INTERNAL`."""


class LimitReached(Exception):
    """Ends a search as incomplete. A model may raise it too. Its text names the limit."""


@dataclass(frozen=True)
class Options:
    # From --set NAME=VALUE.
    settings: Mapping[str, str] = field(default_factory=dict)
    symmetry: bool = True
    # The front end's own flags that were given, by their names, such as "--functions".
    flags: Mapping[str, str | bool] = field(default_factory=dict)
