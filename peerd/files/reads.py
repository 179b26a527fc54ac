"""`file.get` and `file.read`: a client's wait for a file, and its bytes."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from peerd.budget import Account
from peerd.data.files import amount, size_of
from peerd.errors import PeerdError, StorageError
from peerd.files import bounds
from peerd.files.fetch import Want
from peerd.files.fetcher import Fetcher
from peerd.files.library import Library, label
from peerd.files.pieces import PIECE, Damaged, Piece
from peerd.files.turns import Places
from peerd.ports import Action, Call, Clock, Stop, gets_last_try, stop_error

# A read that starts inside a piece covers one more.
_HELD_BYTES = bounds.FILE_READ_BYTES + PIECE


class Reads:
    def __init__(
        self, library: Library, fetcher: Fetcher, clock: Clock, memory: Account, buffers: Account
    ) -> None:
        self.library = library
        self.buffers = buffers
        self.places = Places(bounds.FILE_READS, clock)
        self._fetcher = fetcher
        self._clock = clock
        self._memory = memory

    def get(self, call: Call, file: str, wait: bool = False, progress: bool = False) -> None:
        if self.library.has(file):
            self.library.touch(file)
            call.reply({})
        else:
            self.fetch(
                call, file, partial(call.reply, {}), wait, self._reporter(call, file) if progress else None
            )

    def fetch(
        self,
        call: Call,
        key: str,
        then: Action,
        wait: bool = False,
        progress: Callable[[int], None] | None = None,
    ) -> None:
        """Runs `then` once the file is here, or else ends the call."""
        if not self._memory.fits(bounds.FILE_TRANSFER_BYTES):
            call.fail(self._memory.full(bounds.FILE_TRANSFER_BYTES))
            return

        def stop(reason: Stop) -> None:
            if gets_last_try(call, reason):
                want.patient = False
                return
            fetch = self._fetcher.fetches.get(key)
            come = (
                f"{amount(fetch.received)} has come, and is kept" if fetch and fetch.received else "none came"
            )
            self._fetcher.cancel(want)
            call.fail(stop_error(reason, f"{label(key)} did not arrive in time: {come}"))

        want = Want(key, lambda error: then() if error is None else call.fail(error), wait, progress)
        call.on_stop = stop
        self._fetcher.want(want)

    def _reporter(self, call: Call, key: str) -> Callable[[int], None]:
        last = -math.inf

        def report(received: int) -> None:
            nonlocal last
            if self._clock.now() >= last + bounds.FILE_PROGRESS_SECONDS and not call.congested:
                last = self._clock.now()
                call.event("progress", {"received": received, "size": size_of(key)})

        return report

    def read(self, call: Call, file: str, offset: int = 0, length: int = bounds.FILE_READ_BYTES) -> None:
        end = min(offset + min(length, bounds.FILE_READ_BYTES), size_of(file))
        _Read(self, call, file, offset, end).start()


class _Read:
    """It fetches a file that is missing, and also one that turns out to be damaged."""

    def __init__(self, reads: Reads, call: Call, key: str, start: int, end: int) -> None:
        self._reads = reads
        self._library = reads.library
        self._call = call
        self._key = key
        self._start, self._end = start, end
        self._has_fetched = False

    def start(self) -> None:
        if self._key in self._library.checked:
            self._call.on_stop = self._stop
            self._library.touch(self._key)
            self._take_turn()
        else:
            self._fetch()

    def _fetch(self) -> None:
        self._has_fetched = True
        self._reads.fetch(self._call, self._key, self.start)

    def _stop(self, reason: Stop) -> None:
        if not gets_last_try(self._call, reason):
            self._call.fail(stop_error(reason, "the disk did not answer in time"))

    def _take_turn(self) -> None:
        call, reads = self._call, self._reads
        if self._start >= self._end:
            call.reply({"data": b""})
        if call.done:
            reads.places.leave(self)
        elif call.congested:
            reads.places.leave(self)
            call.when_drained(self._take_turn)
        elif reads.places.take(self, self._take_turn):
            reads.buffers.when_room(_HELD_BYTES, self._read)

    def _read(self) -> None:
        self._reads.buffers.charge(_HELD_BYTES)
        self._library.read(self._key, self._start, self._end, self._has_read)

    def _has_read(self, outcome: tuple[bytes, list[Piece]] | OSError) -> None:
        self._reads.buffers.release(_HELD_BYTES)
        self._reads.places.leave(self)
        if self._call.done:
            return
        if not isinstance(outcome, OSError):
            parts = [it.data[max(self._start - it.offset, 0) : self._end - it.offset] for it in outcome[1]]
            self._call.reply({"data": b"".join(parts)})
        elif type(outcome) is Damaged and not self._has_fetched:
            self._fetch()
        else:
            self._call.fail(_unreadable(self._key, outcome))


def _unreadable(key: str, error: OSError) -> PeerdError:
    fault = error.strerror if type(error) is Damaged else f"cannot be read ({error.strerror})"
    return StorageError(f"{label(key)} {fault}; check the disk")
