"""Logs the calls that ended in doubt. A lost link can end thousands at once, so repeats are counted."""

from __future__ import annotations

import logging
from collections import Counter

from peerd import limits
from peerd.errors import PeerdError
from peerd.ports import Clock

_log = logging.getLogger(__name__)


class DoubtLog:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        # By op and error code: the calls since the last line.
        self._repeats: Counter[tuple[str, str]] = Counter()

    def note(self, op: str, error: PeerdError) -> None:
        key = op, error.code
        if key in self._repeats:
            self._repeats[key] += 1
            return
        _log.warning("a call of `%s` ended in doubt: %s", op, error.message)
        self._repeats[key] = 0
        self._clock.call_later(limits.LOG_DOUBT_SECONDS, lambda: self._sum_up(key))

    def _sum_up(self, key: tuple[str, str]) -> None:
        if more := self._repeats.pop(key):
            _log.warning("%d more of `%s` ended in doubt, with the error `%s`", more, *key)
