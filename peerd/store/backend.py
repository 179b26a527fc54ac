"""What `JournaledStore` needs of a disk: two journal files, a database, and threads that wait for them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from peerd.store.batch import Batch
from peerd.store.journal import Position


class Job(NamedTuple):
    """Changes for the database. It takes them together with `position`.

    If that fails it has taken none, or only some that the journal has synced and would apply again.
    """

    batches: list[Batch]  # the worker joins them, and empties them once they are stored
    position: Position
    spent_files: tuple[int, ...]  # of the journal: not written meanwhile, and not needed afterwards
    tidy: bool = False  # also give back unused room


class Outcome(NamedTuple):
    stored: bool  # and synced
    writable: bool
    tidy_in: float | None = None  # seconds, if more room can be given back


class Backend(Protocol):
    """One sync and one job may run at a time, side by side. Each `done` runs in a later turn of the loop."""

    def append(self, file: int, offset: int, entry: bytes) -> bool:
        """Writes to the journal, without a sync. Returns whether all of it was written."""

    def stamp(self) -> bytes:
        """The store's time, for the next start."""

    def sync(self, files: list[int], done: Callable[[bool], None]) -> None: ...

    def apply(self, job: Job, done: Callable[[Outcome], None]) -> None: ...

    def close(self, job: Job) -> bool:
        """Does a last job, after any that runs. Returns whether all will last. No `done` follows."""
