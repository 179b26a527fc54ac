"""The files that this host has: their quota, their soundness, and their removal.

On disk a whole file has its key as its name, and gets that name only once it is synced. The start of one
that is being fetched ends in `.partial`, and a client's upload in `.upload`.
"""

from __future__ import annotations

import errno
import logging
import math
from collections import OrderedDict
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, islice, takewhile

from peerd.budget import Account
from peerd.data.files import amount, is_key, size_of
from peerd.errors import Full, PeerdError, StorageError
from peerd.files import bounds
from peerd.files.pieces import Damaged, Piece, Writer, footprint, read_pieces, stored_length
from peerd.files.port import Disk, Folder
from peerd.files.references import References
from peerd.files.turns import OrderedJobs
from peerd.ports import Action, Clock, Timer
from peerd.store.port import Store
from peerd.work import Work

_log = logging.getLogger(__name__)

PARTIAL, UPLOAD = ".partial", ".upload"
# Removed after one sync of the store.
_SWEEP_FILES = 256
_SWEEP_PAUSE_SECONDS = 0.1


def label(key: str) -> str:
    return f"the file {key[:12]} ({amount(size_of(key))})"


def cannot_store(error: OSError) -> StorageError:
    advice = "make room on the disk" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "check the disk"
    return StorageError(f"the file cannot be stored: {error.strerror}; {advice}")


class Library:
    def __init__(
        self, disk: Disk, store: Store, references: References, clock: Clock, memory: Account
    ) -> None:
        self.jobs = OrderedJobs(disk)
        self.references = references
        self.quota = bounds.FILE_QUOTA_BYTES
        self.linger = bounds.FILE_LINGER_SECONDS
        self.used = 0  # of the quota, with the room that transfers have set aside
        self.checked: dict[str, float] = {}  # every whole file, and when it was last known to be sound
        self.damaged: dict[str, str] = {}  # of those, with what is wrong
        self.on_stored: Callable[[str], None] = lambda key: None
        self.on_damaged: Callable[[str], None] = lambda key: None
        # What has room set aside and may not need it: how much each has, and what gives it up.
        self.spare: Callable[[], Iterable[tuple[int, Action]]] = tuple
        self._store = store
        self._clock = clock
        self._work = Work(clock)
        self._memory = memory
        self.partials: dict[str, Writer] = {}
        # Both with the time of their last use, oldest first. A file that is held is dropped when it is due.
        self._idle: OrderedDict[str, float] = OrderedDict()
        self._idle_partials: OrderedDict[str, float] = OrderedDict()
        self._checks: dict[str, list[Action]] = {}
        self._timer: Timer | None = None
        self._due = math.inf
        references.on_released = self.touch
        for name, length in sorted(disk.listing().items()):
            self._load(name, length)

    def _load(self, name: str, length: int) -> None:
        key = name.removesuffix(PARTIAL)
        if name.endswith(UPLOAD):
            self.remove_named(name, name)
        elif is_key(name):
            self._enter(key, -math.inf)
            if length < stored_length(size_of(key)):
                self._mark(key, "was cut short")
        elif is_key(key):
            self._set_aside(key, Writer(name, has_start=True))
            self._idle_partials[key] = self._clock.now()
            self._plan()

    def has(self, key: str) -> bool:
        return key in self.checked and key not in self.damaged

    # The quota

    def reserve(self, more: int, size: int) -> None:
        """Sets room aside for a file of `size` bytes, or raises `Full`."""
        self._memory.check(bounds.FILE_RECORD_BYTES)
        if footprint(size) > self.quota:
            raise Full(
                f"a file of {amount(size)} is past the quota for files, {amount(self.quota)}; "
                "raise --max-file-bytes"
            )
        if more and self.used + more > self.quota and not self._free(self.used + more - self.quota):
            raise Full(
                f"there is no room for a file of {amount(size)}: files take {amount(self.used)} of "
                f"their quota of {amount(self.quota)}; take their tuples, remove some "
                "(`peerctl file list`), or raise --max-file-bytes"
            )
        self.used += more

    def _free(self, lacking: int) -> bool:
        """Gives up unfinished files, but only if that frees enough."""
        starts: Iterable[tuple[int, Action]] = (
            (footprint(size_of(it)), partial(self._discard_partial, it)) for it in self._idle_partials
        )
        chosen: list[Action] = []
        for room, give_up in chain(starts, self.spare()):
            chosen.append(give_up)
            if (lacking := lacking - room) <= 0:
                for action in chosen:
                    action()
                return True
        return False

    # Files that arrive

    def claim_partial(self, key: str) -> Writer:
        """The writer for a fetch, which goes on from any earlier one. It raises `Full`."""
        self._idle_partials.pop(key, None)
        if key not in self.partials:
            # A repair frees as much as it takes.
            needed = 0 if key in self.checked else footprint(size_of(key))
            self.reserve(needed, size_of(key))
            self.used -= needed
            self._set_aside(key, Writer(key + PARTIAL))
        return self.partials[key]

    def _set_aside(self, key: str, writer: Writer) -> None:
        self.partials[key] = writer
        self.used += footprint(size_of(key))
        self._memory.charge(bounds.FILE_TRANSFER_BYTES)

    def leave_partial(self, key: str, is_of_use: bool) -> None:
        """The fetch is over."""
        if is_of_use and not self.has(key):
            self._idle_partials[key] = self._clock.now()
            self._plan()
        else:
            self._discard_partial(key)

    def _discard_partial(self, key: str) -> None:
        self._idle_partials.pop(key, None)
        self.remove_named(key, self.partials.pop(key).name)
        self.used -= footprint(size_of(key))
        self._memory.release(bounds.FILE_TRANSFER_BYTES)

    def adopt(self, name: str, key: str, done: Callable[[PeerdError | None], object]) -> None:
        """Makes a synced file the copy of `key`, in place of any other. `done` gives back its room."""

        def renamed(outcome: OSError | None) -> None:
            if outcome is None:
                self._enter(key, self._clock.now())
                if key in self._idle_partials:
                    self._discard_partial(key)
            done(None if outcome is None else cannot_store(outcome))
            if outcome is None:
                self.on_stored(key)
            self.references.release(key)

        self.references.hold(key)
        self.jobs.run(key, lambda folder: folder.rename(name, key), renamed)

    def _enter(self, key: str, checked: float) -> None:
        if key not in self.checked:
            self.used += footprint(size_of(key))
            self._memory.charge(bounds.FILE_RECORD_BYTES)
        self.checked[key] = checked
        self.damaged.pop(key, None)
        self.touch(key)

    # Reading

    def read(
        self,
        key: str,
        start: int,
        end: int,
        done: Callable[[tuple[bytes, list[Piece]] | OSError], object],
        *,
        check: bool = True,
    ) -> None:
        """As `read_pieces`. It notes damage."""

        def finished(outcome: tuple[bytes, list[Piece]] | OSError) -> None:
            if isinstance(outcome, Damaged):
                self._mark(key, str(outcome.strerror))
            done(outcome)

        self.jobs.run(key, partial(read_pieces, key=key, start=start, end=end, check=check), finished)

    def _mark(self, key: str, fault: str) -> None:
        """It stays on the disk, since its other pieces may be the only ones."""
        if self.has(key):
            _log.warning("%s %s", label(key), fault)
            self.damaged[key] = fault
            self.on_damaged(key)

    def verify(self, key: str, done: Action) -> None:
        """Reads a file through, after which `has` says whether it is sound."""
        if key not in self._checks:
            self._checks[key] = []
            self.references.hold(key)
            self._verify_from(key, 0)
        self._checks[key].append(done)

    def _verify_from(self, key: str, start: int) -> None:
        size = size_of(key)

        def job(folder: Folder) -> int:
            at = start
            while at < min(start + bounds.FILE_SCAN_BYTES, size):
                last = read_pieces(folder, key, at, min(at + bounds.FILE_READ_BYTES, size))[1][-1]
                at = last.offset + len(last.data)
            return at

        def finished(outcome: int | OSError) -> None:
            if isinstance(outcome, OSError):
                self._mark(key, str(outcome.strerror) if type(outcome) is Damaged else "cannot be read")
            elif outcome < size:
                self._verify_from(key, outcome)
                return
            elif key in self.checked:
                self.checked[key] = self._clock.now()
            actions: list[Action] = [*self._checks.pop(key), partial(self.references.release, key)]
            self._work.for_each(actions, lambda action: action())

        self.jobs.run(key, job, finished)

    # Removal

    def touch(self, key: str) -> None:
        """The file's time starts again."""
        if key in self.checked:
            self._idle[key] = self._clock.now()
            self._idle.move_to_end(key)
            self._plan()

    def seconds_left(self, key: str) -> float | None:
        if key in self.references.holds or key not in self._idle:
            return None
        return max(self._idle[key] + self.linger - self._clock.now(), 0.0)

    def set_linger(self, seconds: float) -> None:
        self.linger = seconds
        self._plan()

    def _plan(self) -> None:
        due = min(
            next(iter(self._idle.values()), math.inf) + self.linger,
            next(iter(self._idle_partials.values()), math.inf) + bounds.FILE_PARTIAL_SECONDS,
        )
        if due < self._due:
            if self._timer is not None:
                self._timer.cancel()
            self._due = due
            self._timer = self._clock.call_later(
                max(due - self._clock.now(), _SWEEP_PAUSE_SECONDS), self._sweep
            )

    def _sweep(self) -> None:
        self._timer, self._due = None, -math.inf
        now = self._clock.now()
        for key, _ in _oldest(self._idle_partials, now - bounds.FILE_PARTIAL_SECONDS):
            self._discard_partial(key)
        due = _oldest(self._idle, now - self.linger)

        def synced() -> None:
            for key, since in due:
                if self._idle.get(key) == since and key in self.references.holds:
                    del self._idle[key]
                elif self._idle.get(key) == since and not self.references.searches:
                    self._remove(key)
            self._due = math.inf
            self._plan()

        # A power cut must not bring back a tuple whose file has gone.
        if any(key not in self.references.holds for key, _ in due):
            self._store.sync(synced)
        else:
            synced()

    def remove_now(self, key: str, done: Callable[[bool], object]) -> None:
        """`done` hears whether it has gone: not if something holds it."""
        since = self._idle.get(key)

        def synced() -> None:
            is_used = key in self.references.holds or self.references.searches > 0
            if key in self.checked and not is_used and self._idle.get(key) == since:
                self._remove(key)
            done(key not in self.checked)

        self._store.sync(synced)

    def _remove(self, key: str) -> None:
        del self.checked[key]
        self._idle.pop(key, None)
        self.damaged.pop(key, None)
        self.used -= footprint(size_of(key))
        self._memory.release(bounds.FILE_RECORD_BYTES)
        self.remove_named(key, key)

    def remove_named(self, turn: str, name: str) -> None:
        """Removes something from the disk, after the jobs that have the name `turn`."""

        def removed(outcome: OSError | None) -> None:
            if outcome is not None:
                _log.warning("cannot remove the file %s: %s", name, outcome.strerror)

        self.jobs.run(turn, lambda folder: folder.remove(name), removed)


def _oldest(times: OrderedDict[str, float], until: float) -> list[tuple[str, float]]:
    return list(takewhile(lambda item: item[1] <= until, islice(times.items(), _SWEEP_FILES)))
