"""What the space needs of a store. `sqlite` is the real one, and tests/space/test_store_contract.py says what
any must pass."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

from peerd.data.values import Value


class Rows(NamedTuple):
    """Some rows, by column."""

    ids: Sequence[int]
    bodies: Sequence[bytes]
    states: Sequence[bytes | None]


class Store(Protocol):
    """Rows (a tuple and its state) and records (small facts by kind and key), both opaque bytes.

    Changes are buffered. They reach the disk in order and in whole batches: a batch ends only in
    `commit` or in a later turn of the clock, so what one handler changes is kept or lost together.
    Changes that nobody commits are committed soon, and all are synced within a second.
    """

    # Is told by how much the memory of unwritten changes exceeds `STORE_BACKLOG_BYTES`.
    on_backlog: Callable[[int], object]

    @property
    def first_id(self) -> int:
        """Ids count up from here: past those of every earlier start, by `peerd.store.ids`."""

    @property
    def time_offset(self) -> float:
        """Added to the clock's `now`, it gives the store's own time, which goes on across restarts."""

    @property
    def writable(self) -> bool:
        """False from a failed write until there is room again. Changes are still buffered and retried."""

    @property
    def syncs_commits(self) -> bool:
        """True under `--fsync always`."""

    @property
    def dirty(self) -> bool:
        """True if `commit` would have anything to do or to wait for."""

    @property
    def changes(self) -> int:
        """Rises with every change."""

    @property
    def buffered_bytes(self) -> int:
        """The memory of the changes that it still holds."""

    def rows(self) -> Iterator[Rows]:
        """All rows by rising id, a few at a time: about a MiB, and one more row. For start-up only."""

    def records(self, kind: str) -> Iterator[tuple[str, bytes]]:
        """Each key and value of one kind. For start-up only."""

    def insert(self, id: int, body: bytes, state: bytes | None) -> None:
        """Adds a row. The id may be that of a row deleted earlier, even in this batch."""

    def insert_long(self, id: int, value: Value, size: int, state: bytes | None) -> None:
        """As `insert`, for a body that would hold the loop: the store encodes `value`, to about `size`."""

    def update(self, id: int, state: bytes | None) -> None: ...

    def delete(self, id: int) -> None: ...

    def set_record(self, kind: str, key: str, value: bytes | None) -> None:
        """None deletes the record."""

    def commit(self, done: Callable[[bool], None]) -> None:
        """Calls `done(True)` once every change so far would survive `kill -9` (and, with `--fsync always`,
        a power cut), or `done(False)` if writing failed. That is usually from inside this call, and
        always in the order asked. Failed changes stay buffered."""

    def commit_now(self) -> bool:
        """True if there were changes, and it has committed them with no wait. If not, `commit` is due."""

    def sync(self, done: Callable[[], None]) -> None:
        """Calls `done` once every change so far would survive a power cut: never from inside this call,
        in the order asked, and however long failures hold it up. Many callers share one sync."""

    def warnings(self) -> list[str]:
        """What a person should know, each with what to do about it."""
