"""What files need of a disk. `directory` is the real one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

Result = TypeVar("Result")
Buffer = bytes | memoryview


class Folder(Protocol):
    """One flat folder. Its calls block, so only jobs make them. They raise `OSError`."""

    def free_bytes(self) -> int: ...

    def read(self, name: str, position: int, length: int) -> bytes:
        """Fewer bytes only at the file's end."""

    def write(self, name: str, position: int, parts: Sequence[Buffer]) -> None:
        """At position 0 it makes the file. After an error, some first part may have been written."""

    def sync(self, name: str, length: int) -> None:
        """Cuts the file to this length, and makes its content survive a power cut."""

    def rename(self, old: str, new: str) -> None:
        """Replaces any file named `new`, in a way that survives a power cut."""

    def remove(self, name: str) -> None:
        """Does nothing if there is no such file. A power cut may bring it back."""


class Disk(Protocol):
    def listing(self) -> dict[str, int]:
        """The length of each file, by name. For start-up only."""

    def run(self, job: Callable[[Folder], Result], done: Callable[[Result | OSError], object]) -> None:
        """Runs `job` off the loop, and later `done` on it. Jobs run side by side and end in any order."""
