"""Copying lookups: PeerSpaces' own `find`, which puts what it finds in the local space.

One with a lifetime is stored, with notes of the tuples it has copied, so it goes on after a restart and
copies each tuple once.
"""

from __future__ import annotations

import logging
from functools import partial

from peerd import limits
from peerd.data import cbor
from peerd.data.patterns import Pattern
from peerd.errors import Full, PeerdError, StorageError
from peerd.ports import Clock, Host, HostId, Timer
from peerd.space.accounting import Accounting
from peerd.space.entry import Traits
from peerd.space.local.space import LocalSpace
from peerd.space.local.work import SEND_STEPS, Steps
from peerd.space.lookup.memory import HOST_NOTES_BYTES
from peerd.space.lookup.notes import COPIED, Notes
from peerd.space.lookup.requester import Batch, Lookup, LookupRequester
from peerd.space.messages import Result

_log = logging.getLogger(__name__)

_LOOKUPS = "lookup"


class CopyingLookups:
    def __init__(
        self, lookups: LookupRequester, local: LocalSpace, accounting: Accounting, clock: Clock
    ) -> None:
        self.lookups = lookups
        self.local = local
        self.accounting = accounting
        self.clock = clock
        self.copiers: dict[int, _Copier] = {}

    def start(self, group: str, pattern: Pattern, until: float | None) -> None:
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
        for note, _ in list(store.records(COPIED)):
            key, host, order = note.split("/")
            copier = self.copiers.get(int(key))
            if copier is None:
                store.set_record(COPIED, note, None)
            else:
                copier.notes_of(host).restore(int(order))
        for copier in list(self.copiers.values()):
            self.lookups.start(copier.lookup)

    def warnings(self) -> list[str]:
        reasons = [reason for copier in self.copiers.values() for reason in copier.held_up.values()]
        return [f"a copying lookup is held up: {reason}" for reason in dict.fromkeys(reasons)]


class _Copier:
    copies = True

    def __init__(
        self, owner: CopyingLookups, key: int, group: str, pattern: Pattern, until: float | None
    ) -> None:
        self._owner = owner
        self._account = owner.lookups.account
        self._notes: dict[HostId, Notes] = {}
        self.held_up: dict[HostId, str] = {}
        # What could not be copied yet. The host sends no more meanwhile.
        self._held: dict[HostId, tuple[Batch, Timer]] = {}
        self.lookup = Lookup(key, group, pattern, until, self)
        owner.copiers[key] = self

    def notes_of(self, host: HostId) -> Notes:
        if host not in self._notes:
            owner, prefix = self._owner, f"{self.lookup.key}/{host}"
            self._notes[host] = Notes(prefix, owner.accounting.store, self._account, owner.lookups.work)
            self._account.charge(HOST_NOTES_BYTES)
        return self._notes[host]

    def results(self, batch: Batch) -> Steps:
        owner, host = self._owner, batch.host.id
        self.held_up.pop(host, None)
        self._release_held(host)
        for done, result in enumerate(batch.results):
            if self.lookup.key not in owner.copiers:
                return
            try:
                self._copy(host, result)
            except (Full, StorageError) as error:
                self.held_up[host] = error.message
                self._hold(batch._replace(results=batch.results[done:]))
                return
            if owner.lookups.work.spend(2 * SEND_STEPS + (result.weight >> 6)):
                yield None
        notes = self._notes.get(host)
        if batch.current and notes is not None and notes.unseen:
            if owner.lookups.can_follow(host):
                owner.lookups.follow(self.lookup, host, notes.take_unseen(limits.BATCH_TUPLES // 2))
            elif owner.lookups.is_asked(self.lookup, host):
                yield from notes.forget_unseen()
        batch.more()

    def _copy(self, host: HostId, result: Result) -> None:
        owner = self._owner
        notes = None if self.lookup.until is None else self.notes_of(host)
        if result.fields is None:
            if notes is not None:
                notes.went(result.order)
        elif notes is None or not notes.confirm(result.order):
            keep = "disk" if result.on_disk else "memory"
            owner.accounting.check_room(result.weight, keep)
            if notes is not None:
                notes.check_room()
                notes.add(result.order, result.on_disk)
            expires = None if result.ttl is None else owner.clock.now() + result.ttl
            owner.local.put(result.fields, result.weight, Traits(keep, expires, copy=True))

    def _hold(self, batch: Batch) -> None:
        owner, host = self._owner, batch.host.id
        retry = partial(owner.lookups.in_turn, self.lookup, self._copy_held(host))
        self._held[host] = (batch, owner.clock.call_later(limits.TRANSFER_RETRY_SECONDS, retry))
        self._account.charge(batch.size)

    def _copy_held(self, host: HostId) -> Steps:
        if host in self._held:
            yield from self.results(self._held[host][0])

    def _release_held(self, host: HostId) -> None:
        if host in self._held:
            batch, timer = self._held.pop(host)
            timer.cancel()
            self._account.release(batch.size)

    def lost(self, host: Host) -> Steps:
        """Copies outlive their originals."""
        self._release_held(host.id)
        if self.lookup.until is not None:
            self.held_up.pop(host.id, None)
        if host.id in self._notes:
            self._notes[host.id].doubt_all()
        yield from ()

    def refused(self, host: Host, error: PeerdError) -> Steps:
        yield from self.lost(host)
        self.held_up[host.id] = error.message
        again = partial(self._owner.lookups.ask_again, self.lookup, host.id)
        self._owner.clock.call_later(limits.TRANSFER_RETRY_SECONDS, again)

    def stop(self) -> None:
        self._delete()
        self._owner.lookups.end(self.lookup)

    def _delete(self) -> None:
        """Its notes can follow later: a start deletes those that have no lookup."""
        owner = self._owner
        if owner.copiers.pop(self.lookup.key, None) is not None and self.lookup.until is not None:
            owner.accounting.store.set_record(_LOOKUPS, str(self.lookup.key), None)

    def ended(self, answered: list[str], missed: list[str]) -> Steps:
        if self.held_up:
            reason = next(iter(self.held_up.values()))
            _log.warning("a copying lookup ended with tuples that it could not copy: %s", reason)
        self._delete()
        for host in list(self._held):
            self._release_held(host)
        for notes in self._notes.values():
            yield from notes.forget_all()
        self._account.release(HOST_NOTES_BYTES * len(self._notes))
