"""What a grantor keeps on disk: its grants, the lists that it remembers, and one fence for all locks.

A lock that nobody holds takes no room, and nothing is written while one is held.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from peerd.data import cbor
from peerd.locks.among import Listed
from peerd.ports import HostId
from peerd.store.commits import Commits
from peerd.store.port import Store

_GRANTS, _LISTS, _FENCES, _HIGHEST = "lock", "lock list", "fence", "highest"


class Grant(NamedTuple):
    name: str
    among: list[Listed]
    host: HostId
    request: int
    fence: int


class StoredGrants:
    def __init__(self, store: Store, commits: Commits) -> None:
        self._store = store
        self._commits = commits
        self.sync = store.sync
        self.fence: int = max((cbor.decode_trusted(value) for _, value in store.records(_FENCES)), default=0)

    @property
    def writable(self) -> bool:
        return self._store.writable

    def read(self) -> Iterator[Grant]:
        """For start-up only."""
        for name, value in self._store.records(_GRANTS):
            among, host, request, fence = cbor.decode_trusted(value)
            yield Grant(name, [Listed(*pair) for pair in among], host, request, fence)

    def write(self, grant: Grant, done: Callable[[bool], object]) -> None:
        """`done` learns whether it was committed. It is not synced yet."""
        self._store.set_record(_GRANTS, grant.name, cbor.encode(list(grant[1:])))
        if grant.fence > self.fence:
            self.fence = grant.fence
            self._store.set_record(_FENCES, _HIGHEST, cbor.encode(grant.fence))
        self._commits.after(done)

    def delete(self, name: str) -> None:
        """Nothing waits for this. If it is lost, the grant comes back at the next start and runs out."""
        self._store.set_record(_GRANTS, name, None)

    def read_lists(self) -> Iterator[tuple[str, list[Listed]]]:
        """For start-up only."""
        for name, value in self._store.records(_LISTS):
            yield name, [Listed(*pair) for pair in cbor.decode_trusted(value)]

    def write_list(self, name: str, among: list[Listed] | None) -> None:
        self._store.set_record(_LISTS, name, None if among is None else cbor.encode(among))
