"""The `Store` in a state directory: `JournaledStore` on real files, and what is read from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

from peerd.data.names import printable
from peerd.ports import Clock
from peerd.store.journaled import Bounds, JournaledStore
from peerd.store.port import Rows
from peerd.store.sqlite import schema
from peerd.store.sqlite.backend import SqliteBackend
from peerd.store.sqlite.database import Database
from peerd.store.sqlite.files import log_of, size_of

# How often it looks at the date.
WATCH_SECONDS = 1.0

T = TypeVar("T")


class SqliteStore(JournaledStore):
    """`post` runs a function on the loop from any thread, and `blocking` is entered around each use of the
    disk on the loop. Opening raises `StorageError`."""

    def __init__(
        self,
        directory: Path,
        clock: Clock,
        *,
        fsync: Literal["second", "always"],
        post: Callable[[Callable[[], None]], object],
        blocking: AbstractContextManager[object],
    ) -> None:
        backend = self.backend = SqliteBackend(directory, clock, post, blocking)
        super().__init__(
            backend, clock, fsync == "always", backend.first_job, backend.first_outcome, Bounds()
        )
        self.first_id = backend.first_id
        self.time_offset = backend.time_offset
        self._blocking = blocking
        # Empty, unless the database had no room for what the journal held.
        self._replayed = backend.first_job.batches[0]
        self._watch_timer = clock.call_later(WATCH_SECONDS, self._watch)

    def close(self) -> None:
        self._watch_timer.cancel()
        super().close()

    def _watch(self) -> None:
        self._watch_timer = self._clock.call_later(WATCH_SECONDS, self._watch)
        if self.backend.date_jumped():
            self.tidy()

    def rows(self) -> Iterator[Rows]:
        return self._replayed.rows_over(self._stored_rows()) if self._replayed.size else self._stored_rows()

    def records(self, kind: str) -> Iterator[tuple[str, bytes]]:
        stored = self._stored_records(kind)
        return self._replayed.records_over(kind, stored) if self._replayed.size else stored

    def _stored_rows(self) -> Iterator[Rows]:
        after = -1
        while rows := self._read(partial(Database.read_rows, after=after)):
            after = rows.ids[-1]
            yield rows

    def _stored_records(self, kind: str) -> Iterator[tuple[str, bytes]]:
        after = None
        while records := self._read(partial(Database.read_records, kind=kind, after=after)):
            after = records[-1][0]
            yield from records

    def _read(self, query: Callable[[Database], T]) -> T:
        found = self.backend.read(query)
        if self.writable and self.backend.worker.trouble is not None:
            self.writable = False
            self._tidy_in(0)
        return found

    def warnings(self) -> list[str]:
        worker, path = self.backend.worker, self.backend.files.database
        with self._blocking:
            damaged = self.backend.files.damaged()
        warnings = [
            f"the store was damaged, and tuples may be missing; what could be read was kept, and the old "
            f"file is {copy}; delete it once you have looked"
            for copy in damaged
        ]
        if worker.trouble is not None:
            warnings.append(f"new tuples are refused, because {path} cannot be written: {worker.trouble}")
        if worker.has_failed_sync:
            warnings.append(f"the disk failed to sync {path} and may be wearing out; check the system's log")
        if self.backend.date_warning is not None:
            warnings.append(self.backend.date_warning)
        return warnings

    def report(self) -> dict[str, Any]:
        """Facts for `peerctl doctor`. `sync_seconds` is None until the first sync."""
        files = self.backend.files
        with self._blocking:
            size = sum(map(size_of, (files.database, log_of(files.database), *files.journal)))
            try:
                free = files.free_bytes()
            except OSError:
                free = 0
        return {
            "path": printable(str(files.database)),
            "format": schema.current_format(),
            "bytes": size,
            "free_bytes": free,
            "sync_seconds": self.backend.sync_seconds,
            "writable": self.writable,
        }
