"""Mail: tuples that the daemon keeps and moves for itself, which is how channels use the space.

Mail counts against the quotas, is on disk, and moves exactly once like any tuple. It is never in the index
or among the outbox's tuples, so no op of the space can see it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

from peerd.ports import Clock, HostId
from peerd.space.accounting import Ledger, State
from peerd.space.entry import PLAIN, Entry, Fields, Traits
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.transfer import EXPRESS, MAIL, Parcel

_AT_REST: State = {"mail": True}


class Addressee(Protocol):
    def check(self, fields: Fields) -> None:
        """Raises `PeerdError` for malformed mail from another host."""

    def needs(self, fields: Fields) -> bool:
        """True if this must be let into a full space, because no room can be made without it."""

    def arrived(self, entry: Entry) -> None:
        """It is durable here, and at rest until it is sent on or dropped."""

    def left(self, parcel: Parcel, fields: Fields) -> None:
        """It has arrived at its host, or its time ran out."""


class Mail:
    addressee: Addressee

    def __init__(self, outbox: Outbox, ledger: Ledger, clock: Clock) -> None:
        self._outbox = outbox
        self._ledger = ledger
        self._clock = clock
        self.stored: list[Entry] = []

    def open(self, addressee: Addressee) -> None:
        """What was at rest when the daemon stopped arrives again, oldest first."""
        self.addressee = addressee
        self._outbox.on_mail_left = addressee.left
        stored, self.stored = self.stored, []
        for entry in stored:
            addressee.arrived(entry)

    def outgoing(self) -> Iterator[Parcel]:
        return iter(self._outbox.mail.values())

    def keep(self, fields: Fields, weight: int) -> Entry:
        return self._ledger.create(fields, weight, PLAIN["disk"], None, _AT_REST)

    def drop(self, entry: Entry) -> None:
        self._ledger.destroy(entry)

    def send(
        self, host: HostId, fields: Fields, weight: int, *, express: bool = False, ttl: float | None = None
    ) -> Parcel:
        """A full host refuses plain mail until it has room. Express mail has its own lane, and gets in."""
        parcel = Parcel(EXPRESS if express else MAIL, host)
        traits = PLAIN["disk"] if ttl is None else Traits(expires=self._clock.now() + ttl)
        self._outbox.hold(parcel, fields, weight, traits)
        self._outbox.post(parcel)
        return parcel

    def forward(self, entry: Entry, host: HostId, *, express: bool = False) -> Parcel:
        """Sends what was at rest."""
        parcel = Parcel(EXPRESS if express else MAIL, host)
        parcel.entry = entry
        self._ledger.save(entry, parcel.state())
        self._outbox.adopt(parcel)
        self._outbox.post(parcel)
        return parcel

    def recall(self, parcel: Parcel) -> Entry | None:
        """Brings a parcel to rest again, unless its move has begun."""
        if parcel.host is not None:
            return None
        self._outbox.unqueue(parcel)
        del self._outbox.mail[parcel.entry.row]
        self._ledger.save(parcel.entry, _AT_REST)
        return parcel.entry

    def discard(self, parcel: Parcel) -> None:
        """Drops a parcel. If its move has begun, it may still arrive."""
        self._outbox.remove(parcel)
