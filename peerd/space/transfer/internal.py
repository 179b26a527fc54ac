"""Internal tuples: the daemon keeps and moves them for itself, which is how channels use the space.

They count against the quotas, are on disk, and move exactly once like any tuple. They are never in the index
or among the outbox's tuples, so no op of the space can see them. In each lane, those with the same second
field keep their order.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

from peerd.data.weights import Weight
from peerd.ports import Clock, HostId
from peerd.space.accounting import Accounting, State
from peerd.space.entry import PLAIN, Entry, Fields, Traits
from peerd.space.messages import (
    EXPRESS,
    INTERNAL,
)
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.transfer import Transfer

_AT_REST: State = {"mail": True}


class InternalOwner(Protocol):
    def check(self, fields: Fields, weight: Weight) -> None:
        """Raises `PeerdError` for a malformed internal tuple from another host."""

    def needs(self, fields: Fields) -> bool:
        """True if this must be let into a full space, because no room can be made without it."""

    def arrived(self, entry: Entry) -> None:
        """It is durable here, and at rest until it is sent on or dropped."""

    def left(self, transfer: Transfer, fields: Fields) -> None:
        """It has arrived at its host, or its time ran out."""


class InternalTuples:
    owner: InternalOwner

    def __init__(self, outbox: Outbox, accounting: Accounting, clock: Clock) -> None:
        self._outbox = outbox
        self._accounting = accounting
        self._clock = clock
        self.stored: list[Entry] = []

    def open(self, owner: InternalOwner) -> None:
        """What was at rest when the daemon stopped arrives again, oldest first."""
        self.owner = owner
        self._outbox.on_internal_left = owner.left
        stored, self.stored = self.stored, []
        for entry in stored:
            owner.arrived(entry)

    def outgoing(self) -> Iterator[Transfer]:
        return iter(self._outbox.internal.values())

    def keep(self, fields: Fields, weight: Weight) -> Entry:
        return self._accounting.create(fields, weight, PLAIN["disk"], None, _AT_REST)

    def drop(self, entry: Entry) -> None:
        self._accounting.destroy(entry)

    def send(
        self, host: HostId, fields: Fields, weight: Weight, *, express: bool = False, ttl: float | None = None
    ) -> Transfer:
        """A full host refuses it until there is room, unless it is `express`: those have their own lane."""
        transfer = Transfer(EXPRESS if express else INTERNAL, host)
        traits = PLAIN["disk"] if ttl is None else Traits(expires=self._clock.now() + ttl)
        self._outbox.hold(transfer, fields, weight, traits)
        self._outbox.post(transfer)
        return transfer

    def forward(self, entry: Entry, host: HostId, *, express: bool = False) -> Transfer:
        """Sends what was at rest."""
        transfer = Transfer(EXPRESS if express else INTERNAL, host)
        transfer.entry = entry
        self._accounting.save(entry, transfer.state())
        self._outbox.adopt(transfer)
        self._outbox.post(transfer)
        return transfer

    def recall(self, transfer: Transfer) -> Entry | None:
        """Brings a transfer to rest again, unless its move has begun."""
        if transfer.host is not None:
            return None
        self._outbox.unqueue(transfer)
        self._outbox.on_removed(transfer)
        del self._outbox.internal[transfer.entry.row]
        self._accounting.save(transfer.entry, _AT_REST)
        return transfer.entry

    def discard(self, transfer: Transfer) -> None:
        """Drops a transfer. If its move has begun, it may still arrive."""
        self._outbox.remove(transfer)
