"""The lists of locks that may be held without this host, which is one of their grantors.

A grantor refuses a caller whose list differs from that of the lock's queue. But a queue ends when its callers
go silent, and a full grantor has none, while the other grantors may go on granting. So the list is kept here,
on disk, until enough of its hosts have been in reach for a holder to have asked again.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from peerd.budget import Account
from peerd.locks import bounds
from peerd.locks.among import Listed, majority_of, memory_of
from peerd.locks.contacts import Contacts
from peerd.locks.stored import StoredGrants
from peerd.ports import Clock, Timer

_LOOK_SECONDS = 1.0


@dataclass(slots=True)
class _Entry:
    among: list[Listed]
    in_touch_since: float
    timer: Timer


class RememberedLists:
    def __init__(self, contacts: Contacts, stored: StoredGrants, clock: Clock, memory: Account) -> None:
        self._contacts = contacts
        self._stored = stored
        self._clock = clock
        self._memory = memory
        self._entries: dict[str, _Entry] = {}  # oldest first
        for name, among in list(stored.read_lists()):
            self._add(name, among)

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, name: str) -> list[Listed] | None:
        return self._entries[name].among if name in self._entries else None

    def is_cut_off(self, among: list[Listed]) -> bool:
        """True if the hosts that are out of reach could grant the lock by themselves."""
        return sum(not self._contacts.reaches(listed) for listed in among) >= majority_of(len(among))

    def keep(self, name: str, among: list[Listed]) -> None:
        if name in self._entries:
            self._entries[name].in_touch_since = self._clock.now()
        else:
            self._stored.write_list(name, among)
            self._add(name, among)

    def _add(self, name: str, among: list[Listed]) -> None:
        if len(self._entries) >= bounds.LOCK_REMEMBERED_LISTS:
            self._forget(next(iter(self._entries)))
        self._memory.charge(memory_of(name, among))
        self._entries[name] = _Entry(among, self._clock.now(), self._look_later(name))

    def _look_later(self, name: str) -> Timer:
        return self._clock.call_later(_LOOK_SECONDS, partial(self._look, name))

    def _look(self, name: str) -> None:
        entry, now = self._entries[name], self._clock.now()
        if self.is_cut_off(entry.among):
            entry.in_touch_since = now
        if now - entry.in_touch_since < self._contacts.patience(bounds.LOCK_REMEMBER_SECONDS):
            entry.timer = self._look_later(name)
        else:
            self._forget(name)

    def _forget(self, name: str) -> None:
        entry = self._entries.pop(name)
        entry.timer.cancel()
        self._memory.release(memory_of(name, entry.among))
        self._stored.write_list(name, None)
