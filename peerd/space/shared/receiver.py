"""Merges what other hosts send into a replica."""

from __future__ import annotations

from peerd.errors import Full, StorageError
from peerd.ports import Clock
from peerd.space.shared.messages import Arrival, Part
from peerd.space.shared.replica import WRITE_STEPS, Replica
from peerd.space.shared.room import Shortage
from peerd.space.shared.writes import Rank, Write, Writer
from peerd.work import RECORD_STEPS, Work


def is_plain_update(replica: Replica, write: Write) -> bool:
    """True for a writer's next write, if it replaces a value and there is room. `Merge` would just put it."""
    writer, counter, held = write.writer, write.counter, replica.writes.get(write.name)
    if held is None or held.fields is None or write.rank <= held.rank or writer in replica.own.values():
        return False
    if counter != writer.seen.end or counter in writer.values or counter in writer.removals:
        return False
    try:
        replica.check_room(write.name, write.weight, writer.origin.keep, write.expires is not None)
    except (Full, StorageError):
        return False
    return True


class Merge:
    """The merging of one message, and what came of it."""

    def __init__(self, replica: Replica, work: Work, clock: Clock, is_large: bool = False) -> None:
        self._replica = replica
        self._work = work
        self._now = clock.now()
        self._is_large = is_large
        self.stored = 0
        self.removals = 0
        self.has_lapsed = False  # one of them is an expiry by an estimate
        self.shortage: Shortage | None = None
        # Hosts that got the same writes may now hold different things, since each forgets removals by itself.
        self.is_contested = False

    def run(self, floor: Rank, parts: list[Part]) -> None:
        replica = self._replica
        for part in parts:
            writer = replica.table.writer_for(part.origin)
            if writer in replica.own.values():
                continue
            writer.last_used = max(writer.last_used, part.last_used)
            # Spent first, so that the watches leave their share for later if the round is used up.
            self._work.spend(RECORD_STEPS * len(part.seen) + WRITE_STEPS * len(part.writes))
            refused = [arrival.counter for arrival in part.writes if not self._merge(writer, arrival)]
            for start, end in part.seen.without(refused) if refused else part.seen:
                replica.table.see(writer, start, end)
        replica.raise_floor(floor)
        replica.save()

    def _merge(self, writer: Writer, arrival: Arrival) -> bool:
        """False if it must come again."""
        replica, (counter, rank, age, ttl, name, fields, weight, is_estimate) = self._replica, arrival
        if counter in writer.values or counter in writer.removals:
            return True
        # A large value may have been replaced while it crossed. It is still the best there is, and without
        # it a host would get no value at all of a name that is set faster than the link carries it.
        is_dead = counter in writer.seen or replica.table.replaced.has(writer, counter)
        if is_dead and not (self._is_large and rank > replica.floor):
            return True
        expires = None if ttl is None else self._now + ttl
        write = Write(writer, counter, name, rank, self._now - age, expires, fields, weight)
        write.is_estimate = is_estimate
        held = replica.writes.get(name)
        if held is not None and not write.beats(held):
            self.is_contested |= held.fields is None and fields is not None
            return True
        if fields is None:
            self.removals += 1
            self.has_lapsed |= is_estimate
        else:
            self.is_contested |= held is None and rank <= replica.floor
            try:
                replica.check_room(name, weight, writer.origin.keep, ttl is not None)
            except (Full, StorageError) as error:
                if self.shortage is None or weight < self.shortage.weight:
                    self.shortage = Shortage(name, weight, writer.origin.keep, ttl is not None, error.message)
                # No value is better than one that is known to be out of date.
                if held is not None and held.fields is not None:
                    replica.discard(held)
                return False
        replica.put(write)
        self.stored += 1
        return True
