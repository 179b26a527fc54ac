"""What a replica had no room for, and whether it is worth fetching again."""

from __future__ import annotations

from itertools import islice
from typing import NamedTuple

from peerd.data.weights import Weight
from peerd.errors import Full, StorageError
from peerd.space.accounting import Accounting, replica_overhead
from peerd.space.shared import bounds
from peerd.space.shared.replica import Replica


class Shortage(NamedTuple):
    """A value for which there was no room."""

    name: bytes
    weight: Weight
    keep: str
    expires: bool
    reason: str


class Room:
    def __init__(self, replica: Replica, accounting: Accounting) -> None:
        self._replica = replica
        self._accounting = accounting
        self.shortage: Shortage | None = None
        self.refusals = 0

    @property
    def is_enough(self) -> bool:
        return self.shortage is None or self._refusal(self.shortage) is None

    def note(self, shortage: Shortage) -> None:
        """Of two values that do not fit, it waits for room for the lighter."""
        if self.shortage is None or shortage.weight <= self.shortage.weight or self.is_enough:
            self.shortage = shortage
        self.refusals += 1

    def shortage_of(self, id: bytes, weight: Weight) -> Shortage:
        """For a large value of this writer that was not sent."""
        shortage = Shortage(b"", weight, self._keep_of(id), True, "there was no room for a large value")
        return shortage._replace(reason=self._refusal(shortage) or shortage.reason)

    def for_writer(self, id: bytes) -> int:
        """The weight of the heaviest value of this writer that is worth its crossing."""
        accounting, writer = self._accounting, self._replica.writers.get(id)
        if self._keep_of(id) == "disk" and not accounting.store.writable:
            return 0
        # It may replace one of the writer's latest values, and take over that one's room.
        latest = reversed(writer.values.values()) if writer is not None and self.is_enough else ()
        freed = max((write.weight for write in islice(latest, bounds.SHARED_BATCH_WRITES)), default=0)
        spare = accounting.budget.tuples.room() if accounting.has_places else 0
        return int(max(spare - replica_overhead(True), freed))

    def _keep_of(self, id: bytes) -> str:
        writer = self._replica.writers.get(id)
        return "disk" if writer is None else writer.origin.keep

    def _refusal(self, shortage: Shortage) -> str | None:
        try:
            self._replica.check_room(shortage.name, shortage.weight, shortage.keep, shortage.expires)
        except (Full, StorageError) as error:
            return error.message
        return None
