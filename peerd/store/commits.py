"""Ties what a handler tells others to the commit of what it changed.

A handler changes memory, buffers the same change in the store, and replies. The reply is held until one
commit has covered the whole batch of input. Here the handler says what else depends on that commit.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from peerd.errors import StorageError
from peerd.ports import Call, Clock
from peerd.store.port import Store


def cannot_write(*, in_doubt: bool = False) -> StorageError:
    message = "the daemon cannot write to its disk; free some room there, or use keep=memory"
    return StorageError(message, in_doubt=True) if in_doubt else StorageError(message)


class Commits:
    def __init__(self, store: Store, clock: Clock) -> None:
        self._store = store
        self._clock = clock
        # While there are any, a reply of this batch may have to be taken back, so that none may leave yet.
        self.undos: list[Callable[[], object]] = []
        self._after: list[Callable[[bool], object]] = []
        # Rows have rising ids. These are the last that was inserted, and the last whose commit is over.
        self.newest_row = self._settled_row = 0
        self.failures = 0

    def on_failure(self, undo: Callable[[], object]) -> None:
        """Runs `undo` if the next commit fails, before any reply of the batch leaves."""
        self.undos.append(undo)

    def promise(self, call: Call) -> None:
        """The call's reply says that something is stored. If the commit fails, the change stays in memory and
        is tried again, so the reply becomes an error in doubt."""
        self.undos.append(partial(_retract, call))

    def must_await(self, row: int) -> bool:
        """True if a reader must not see this row yet: under `--fsync always`, what is read must last."""
        return self._store.syncs_commits and row > self._settled_row and self._store.dirty

    def hold_replies(self) -> None:
        """No reply of this batch leaves before the next commit, even if the batch changed nothing."""
        self.undos.append(lambda: None)

    def after(self, action: Callable[[bool], object]) -> None:
        """Asks for a commit once the current handler is through, and then runs `action(written)`."""
        if not self._after:
            self._clock.call_soon(lambda: self.commit(lambda: None))
        self._after.append(action)

    def commit_now(self) -> bool:
        """Ends a batch, if the store can write it with no wait. If not, `commit` is still due."""
        if self._after or not self._store.commit_now():
            return False
        self.undos.clear()
        self._settled_row = self.newest_row
        return True

    def commit(self, done: Callable[[], object]) -> None:
        """Ends a batch. `done` runs last, whether or not it could be written."""
        undos, self.undos = self.undos, []
        after, self._after = self._after, []
        newest_row = self.newest_row

        def finish(written: bool) -> None:
            self._settled_row = newest_row
            if not written:
                self.failures += 1
                for undo in undos:
                    undo()
            for action in after:
                action(written)
            done()

        if self._store.dirty:
            self._store.commit(finish)
        else:
            finish(self._store.writable or not undos)


def _retract(call: Call) -> None:
    call.retract(cannot_write(in_doubt=True))
