"""The keys of recent `out`s, which make a retry harmless."""

from __future__ import annotations

from collections import OrderedDict
from typing import Any, NamedTuple

from peerd import limits
from peerd.data import cbor
from peerd.errors import Full
from peerd.limits import Quotas
from peerd.ports import Clock
from peerd.space.accounting import Accounting

_KIND = "key"


class _Use(NamedTuple):
    until: float
    row: int
    stored: bool


_NO_USE = _Use(0.0, -1, False)


def _cost(key: str) -> int:
    return limits.OUT_KEY_BYTES + len(key) * (1 if key.isascii() else 8)


class IdempotencyKeys:
    """A key is stored if its tuple is, in the same batch: after a crash there are both or neither."""

    def __init__(self, accounting: Accounting, clock: Clock, quotas: Quotas) -> None:
        self._accounting = accounting
        self._clock = clock
        self._quotas = quotas
        stored: list[Any] = [
            (key, *cbor.decode_trusted(value)) for key, value in accounting.store.records(_KIND)
        ]
        stored.sort(key=lambda item: item[1])
        self._uses = OrderedDict(
            (key, _Use(accounting.from_stored(until), row, True)) for key, until, row in stored
        )
        self._account = accounting.budget.keys
        self._account.charge(sum(map(_cost, self._uses)))
        self._sweep()

    def __len__(self) -> int:
        return len(self._uses)

    def row_of(self, key: str) -> int | None:
        """The tuple that was put out with this key, if the key is still remembered."""
        use = self._uses.get(key)
        if use is not None and use.until <= self._clock.now():
            self.forget(key, use.row)
            return None
        return None if use is None else use.row

    def check_room(self) -> None:
        if len(self._uses) >= self._quotas.tuples:
            raise Full(
                f"{len(self._uses)} keys are remembered, one for each allowed tuple, even if their tuples "
                f"were taken; {self._account.advice}, or raise --max-tuples"
            )

    def remember(self, key: str, row: int, stored: bool) -> None:
        until = self._clock.now() + limits.OUT_KEY_SECONDS
        if key not in self._uses:
            self._account.charge(_cost(key))
        self._uses[key] = _Use(until, row, stored)
        if stored:
            self._accounting.store.set_record(
                _KIND, key, cbor.encode([self._accounting.to_stored(until), row])
            )
        if not self._sweeping:
            self._sweep()

    def forget(self, key: str | None, row: int) -> None:
        """For an `out` that was undone, so that its retry counts."""
        if key is not None and self._uses.get(key, _NO_USE).row == row:
            self._account.release(_cost(key))
            if self._uses.pop(key).stored:
                self._accounting.store.set_record(_KIND, key, None)

    def _sweep(self) -> None:
        now = self._clock.now()
        self._sweeping = True
        for _ in range(limits.SEARCH_SLICE_TUPLES):
            if not self._uses:
                self._sweeping = False
                return
            key, use = next(iter(self._uses.items()))
            if use.until > now:
                self._clock.call_later(max(use.until - now, 1.0), self._sweep)
                return
            self.forget(key, use.row)
        self._clock.call_soon(self._sweep)
