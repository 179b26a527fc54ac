"""Fetches the files that this host's shared tuples refer to, to have them while others are away."""

from __future__ import annotations

from collections import OrderedDict
from functools import partial

from peerd.errors import PeerdError
from peerd.files import bounds
from peerd.files.fetch import Want
from peerd.files.fetcher import Fetcher
from peerd.files.library import Library
from peerd.ports import Clock, Timer

# A reference to a file that no host has is legal, and may stay for years. So the pause grows long.
_LONGEST_PAUSE_SECONDS = 600.0


class Replicas:
    def __init__(self, library: Library, fetcher: Fetcher, clock: Clock) -> None:
        self._library = library
        self._fetcher = fetcher
        self._clock = clock
        # Each missing file is in one of these three.
        self._untried: OrderedDict[str, None] = OrderedDict()
        self._wants: dict[str, Want] = {}
        self._failed: dict[str, PeerdError] = {}
        self._timer: Timer | None = None
        self._pause = bounds.FILE_RETRY_SECONDS

    def __len__(self) -> int:
        return len(self._untried) + len(self._wants) + len(self._failed)

    def review(self, key: str) -> None:
        """It may have become wanted or unwanted, or have come or been damaged."""
        self._failed.pop(key, None)
        if key not in self._library.references.shared or self._library.has(key):
            self._untried.pop(key, None)
            if key in self._wants:
                self._fetcher.cancel(self._wants.pop(key))
        elif key not in self._wants:
            self._untried[key] = None
            self._hurry()
        self._start()

    def up(self) -> None:
        self._hurry()
        self._plan()

    def _hurry(self) -> None:
        if self._pause > bounds.FILE_RETRY_SECONDS and self._timer is not None:
            self._timer.cancel()
            self._timer = None
        self._pause = bounds.FILE_RETRY_SECONDS

    def _start(self) -> None:
        while self._untried and len(self._wants) < bounds.FILE_SHARED_FETCHES:
            key, _ = self._untried.popitem(last=False)
            self._wants[key] = Want(key, partial(self._done, key))
            self._fetcher.want(self._wants[key])
        self._plan()

    def _done(self, key: str, error: PeerdError | None) -> None:
        del self._wants[key]
        if error is None:
            self.review(key)
        else:
            self._failed[key] = error
            self._start()

    def _plan(self) -> None:
        if self._failed and self._timer is None:
            self._timer = self._clock.call_later(self._pause, self._retry)

    def _retry(self) -> None:
        self._timer, self._pause = None, min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
        self._untried.update(dict.fromkeys(self._failed))
        self._failed.clear()
        self._start()

    def warnings(self) -> list[str]:
        error = next((error for error in self._failed.values() if error.code in ("full", "storage")), None)
        return [] if error is None else [f"files of shared tuples are missing here: {error.message}"]
