"""Copying lookups: PeerSpaces' own `find`, which puts what it finds in the local space.

One with a lifetime is stored, with the tuples it has copied, so it goes on after a restart and copies
each tuple once.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial

from peerd import limits
from peerd.data import cbor
from peerd.data.patterns import Pattern
from peerd.errors import Full, PeerdError, StorageError
from peerd.ports import Clock, Host
from peerd.space.accounting import Accounting
from peerd.space.entry import Traits
from peerd.space.local.space import LocalSpace
from peerd.space.lookup.requester import Lookup, LookupRequester
from peerd.space.lookup.streaming import Allowance
from peerd.space.messages import (
    Result,
)

_log = logging.getLogger(__name__)

_LOOKUPS, _COPIED = "lookup", "copied"

# What remembering one copied tuple costs.
_NOTE_WEIGHT = 160


class CopyingLookups:
    def __init__(
        self,
        lookups: LookupRequester,
        local: LocalSpace,
        accounting: Accounting,
        clock: Clock,
        allowance: Allowance,
    ) -> None:
        self.lookups = lookups
        self.local = local
        self.accounting = accounting
        self.clock = clock
        self.allowance = allowance
        self.copiers: dict[int, _Copier] = {}

    def start(self, group: str, pattern: Pattern, until: float | None) -> None:
        if not self.allowance.has(pattern.weight):
            raise Full("lookups hold too much memory; wait for some to end, or raise --max-bytes")
        key = self.accounting.new_id()
        if until is not None:
            stored = [group, pattern.wire, pattern.where, self.accounting.to_stored(until)]
            self.accounting.store.set_record(_LOOKUPS, str(key), cbor.encode(stored))
        self.lookups.start(_Copier(self, key, group, pattern, until).lookup)

    def restore(self) -> None:
        store = self.accounting.store
        for key, value in list(store.records(_LOOKUPS)):
            group, wire, where, until = cbor.decode_trusted(value)
            _Copier(self, int(key), group, Pattern(wire, where), self.accounting.from_stored(until))
        for note, _ in list(store.records(_COPIED)):
            copier = self.copiers.get(int(note.partition("/")[0]))
            if copier is None:
                store.set_record(_COPIED, note, None)
            else:
                copier.note(note, True)
        for copier in list(self.copiers.values()):
            self.lookups.start(copier.lookup)

    def warnings(self) -> list[str]:
        reasons = [reason for copier in self.copiers.values() for reason in copier.held_up.values()]
        return [f"a copying lookup is held up: {reason}" for reason in dict.fromkeys(reasons)]


class _Copier:
    def __init__(
        self, owner: CopyingLookups, key: int, group: str, pattern: Pattern, until: float | None
    ) -> None:
        self._owner = owner
        self._copied: dict[str, bool] = {}  # whether the note is stored
        self.held_up: dict[str, str] = {}  # by host
        self.lookup = Lookup(key, group, pattern, until, self)
        owner.copiers[key] = self
        owner.allowance.used += pattern.weight

    def note(self, note: str, stored: bool) -> None:
        self._copied[note] = stored
        self._owner.allowance.used += _NOTE_WEIGHT

    def _forget(self, note: str) -> None:
        self._owner.allowance.used -= _NOTE_WEIGHT
        if self._copied.pop(note):
            self._owner.accounting.store.set_record(_COPIED, note, None)

    def results(self, host: Host, results: list[Result], more: Callable[[], None]) -> None:
        owner = self._owner
        self.held_up.pop(host.id, None)
        if self.lookup.key not in owner.copiers:
            return
        for done, result in enumerate(results):
            try:
                self._copy(host, result)
            except (Full, StorageError) as error:
                self.held_up[host.id] = error.message
                owner.clock.call_later(
                    limits.TRANSFER_RETRY_SECONDS, partial(self.results, host, results[done:], more)
                )
                return
        more()

    def _copy(self, host: Host, result: Result) -> None:
        owner = self._owner
        note = f"{self.lookup.key}/{host.id}/{result.order}"
        if result.fields is None or note in self._copied:
            return
        keep = "disk" if result.on_disk else "memory"
        owner.accounting.check_room(result.weight, keep)
        if self.lookup.until is not None:
            if not owner.allowance.has(_NOTE_WEIGHT):
                raise Full("it has copied more tuples than it can remember; raise --max-bytes")
            self.note(note, result.on_disk)
            if result.on_disk:
                owner.accounting.store.set_record(_COPIED, note, b"")
        expires = None if result.ttl is None else owner.clock.now() + result.ttl
        owner.local.put(result.fields, result.weight, Traits(keep, expires, copy=True))

    def lost(self, host: Host) -> None:
        """Copies outlive their originals."""

    def refused(self, host: Host, error: PeerdError) -> None:
        self.held_up[host.id] = error.message
        again = partial(self._owner.lookups.ask_again, self.lookup, host.id)
        self._owner.clock.call_later(limits.TRANSFER_RETRY_SECONDS, again)

    def ended(self, answered: list[str], missed: list[str]) -> None:
        owner = self._owner
        if self.held_up:
            reason = next(iter(self.held_up.values()))
            _log.warning("a copying lookup ended with tuples that it could not copy: %s", reason)
        del owner.copiers[self.lookup.key]
        owner.allowance.used -= self.lookup.pattern.weight
        for note in list(self._copied):
            self._forget(note)
        if self.lookup.until is not None:
            owner.accounting.store.set_record(_LOOKUPS, str(self.lookup.key), None)
