"""This host's replica of one group's shared tuples, and the rules by which it changes.

For each name it holds the write with the greatest rank that it has seen, so the order in which writes
arrive does not matter. A removal is a write too, but is held only for a while. After that its writer's
`seen` keeps what it removed from coming back, and the floor keeps later writes above it.

Whoever changes a replica calls `save` before its handler or slice ends.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from random import Random

from peerd import limits
from peerd.data.weights import Weight
from peerd.ports import Clock, Host, Timer
from peerd.space.accounting import Accounting, replica_overhead
from peerd.space.entry import Entry, Fields
from peerd.space.local.space import LocalSpace
from peerd.space.shared import bounds
from peerd.space.shared.outlines import outline_of
from peerd.space.shared.spans import Spans
from peerd.space.shared.storage import Storage, Stored
from peerd.space.shared.writer_table import WriterTable
from peerd.space.shared.writes import (
    EXPIRED,
    LAST_DATE,
    UNSET,
    WRITER_ID_BYTES,
    Rank,
    Write,
    Writer,
    rank_after,
)
from peerd.work import SEND_STEPS, Steps

# What changing one name costs, with the index and the store.
WRITE_STEPS = 4 * SEND_STEPS

# Told of each change to what the space shows: the name, its old and new fields, and why the old ones went.
OnChange = Callable[["Replica", bytes, Fields | None, Fields | None, str], None]


class Replica:
    def __init__(
        self, group: str, local: LocalSpace, accounting: Accounting, clock: Clock, on_change: OnChange
    ) -> None:
        self.group = group
        self._local = local
        self._accounting = accounting
        self._account = accounting.budget.shared_tuples
        self._storage = Storage(group, accounting)
        self._clock = clock
        self._on_change = on_change
        self.on_lapse: Callable[[], None] = lambda: None  # a value has expired by an estimate
        # One has expired that a host which has been away may hold with an estimate that is too long.
        self.on_old_expiry: Callable[[], None] = lambda: None
        # False once this host has left the group. The space then shows none of it.
        self.is_member = False
        self.writes: dict[bytes, Write] = {}  # by name
        self.table = WriterTable(self._storage, self._account, local.work)
        self.writers, self.own, self._unsaved = self.table.by_id, self.table.own, self.table.unsaved
        # No write that went with nothing in its place had a greater rank.
        self.floor: Rank = ()
        self._saved_floor: Rank = ()
        self._removals: OrderedDict[Write, None] = OrderedDict()
        self.lapsed: dict[Write, bytes] = {}  # the removals that have an outline
        self._removal_timer: Timer | None = None
        self._digest: bytes | None = None  # until the next `save`
        # Values in memory that others in memory have replaced are noted on disk only if a host that is away
        # may hold them. These are the writers and the greatest rank of those that are not noted yet.
        self._unnoted: dict[Writer, None] = {}
        self._unnoted_rank: Rank = ()
        self._last_row_away = 0  # a host that is away may hold the values whose rows are up to this

    @property
    def count(self) -> int:
        """Of values."""
        return len(self.writes) - len(self._removals)

    def restore(self, stored: Stored) -> None:
        self.floor = self._saved_floor = stored.floor
        self.table.restore(stored)
        for write in stored.writes:
            held = self.writes.get(write.name)
            # Only a damaged store has two writes of a name, or one that its writer has not seen.
            if write.counter not in write.writer.seen:
                self.table.see(write.writer, write.counter, write.counter + 1)
            if write.counter in write.writer.values or (held is not None and not write.beats(held)):
                self._storage.remove(write)
                self._unsaved[write.writer] = None
                continue
            if held is not None:
                self._release(held)
            self.writes[write.name] = write
            self._hold(write)
        self.save()

    # What it holds

    def write_of(self, entry: Entry) -> Write:
        identity = entry.traits.shared or b""
        return self.writers[identity[:WRITER_ID_BYTES]].values[int.from_bytes(identity[WRITER_ID_BYTES:])]

    def digest(self) -> bytes:
        if self._digest is None:
            self._digest = self.table.digests()[0]
        return self._digest

    def check_room(self, name: bytes, weight: Weight, keep: str, expires: bool) -> None:
        held = self.writes.get(name)
        entry = None if held is None else held.entry
        needed = weight + replica_overhead(expires)
        if entry is None:
            self._accounting.check_room(needed - limits.TUPLE_OVERHEAD_BYTES, keep)
        elif (more := needed - entry.weight - entry.overhead) > 0 or not self._accounting.store.writable:
            self._accounting.check_room(more, keep, 0)

    # This host's writes

    def new_write(
        self,
        me: Host,
        random: Random,
        name: bytes,
        fields: Fields | None,
        weight: Weight = 0,
        keep: str = "disk",
        ttl: float | None = None,
    ) -> Write:
        """A value for a name, or with no fields, its removal. The caller passes it to `put_next` at once."""
        now, date = self._clock.now(), min(max(int(self._clock.date() * 1e6), 0), LAST_DATE)
        writer, held = (
            self.own.get(keep) or self.table.begin_own(me, random, keep, date),
            self.writes.get(name),
        )
        rank = rank_after(self.floor if held is None else max(self.floor, held.rank), date)
        expires = None if ttl is None else now + ttl
        return Write(writer, writer.seen.end, name, rank, now, expires, fields, weight)

    def put_next(self, write: Write) -> None:
        self.table.see(write.writer, write.counter, write.counter + 1)
        self.put(write)

    def raise_floor(self, rank: Rank) -> None:
        self.floor = max(self.floor, rank)

    # Changes

    def put(self, write: Write) -> None:
        """Holds a write in place of the one that has its name."""
        held = self.writes.get(write.name)
        self.begin_put(write, held)
        self.finish_put(write, held)

    def begin_put(self, write: Write, held: Write | None) -> None:
        """Tells the watches, which need not wait for the rest. `finish_put` follows in the same handler."""
        self.writes[write.name] = write
        gone = held.fields if held is not None and held.is_shown else None
        if write.fields is not None:
            write.is_shown = self.is_member
            # It keeps its place, so a search in slices meets the name once, however often it is set.
            write.order = None if held is None else held.order
        if gone is not None or write.is_shown:
            reason = UNSET if write.expires is None else EXPIRED
            self._on_change(self, write.name, gone, write.fields if write.is_shown else None, reason)

    def finish_put(self, write: Write, held: Write | None) -> None:
        is_on_disk = write.writer.origin.keep == "disk"
        if is_on_disk:
            self._unsaved[write.writer] = None
        if held is not None:
            self._release(held)
            if is_on_disk:
                self._unsaved[held.writer] = None
            elif held.writer.origin.keep == "disk":
                # A restart will leave nothing in its place.
                self.raise_floor(held.rank)
            elif held.entry is not None and held.rank != write.rank:  # An expiry keeps the rank.
                self._unnoted[held.writer] = None
                self._unnoted_rank = max(self._unnoted_rank, held.rank)
                if held.entry.row <= self._last_row_away:
                    self._note_replaced()
        self._storage.add(write)
        self._hold(write)
        # Only now, since the new write would look dead too while it is seen and not held.
        if held is not None and held.fields is not None:
            self._note_dead(held)

    def _note_dead(self, write: Write) -> None:
        writer = write.writer
        if writer.origin.keep == "memory" and len(writer.values) >= bounds.SHARED_WRITER_SPANS:
            self.table.replaced.add(writer, write.counter)

    def may_be_held_away(self) -> None:
        """A host that is out of reach may hold any value that is here, or has been."""
        self._last_row_away = self._accounting.last_id
        if self._unnoted:
            self._note_replaced()
            self.save()

    def _note_replaced(self) -> None:
        self._unsaved |= self._unnoted
        self._unnoted.clear()
        self.raise_floor(self._unnoted_rank)

    def discard(self, write: Write, reason: str = UNSET) -> None:
        """Lets a write go with nothing in its place."""
        gone = write.fields if write.is_shown else None
        del self.writes[write.name]
        self._release(write)
        if write.fields is not None:
            self._note_dead(write)
        self._leave_no_trace(write)
        if write.fields is not None and write.expires is None:
            self._unsaved[write.writer] = None
        if gone is not None:
            self._on_change(self, write.name, gone, None, reason)

    def _leave_no_trace(self, write: Write) -> None:
        self.raise_floor(write.rank)
        write.writer.forgotten = max(write.writer.forgotten, write.counter + 1)

    def _hold(self, write: Write) -> None:
        write.writer.hold(write)
        if write.entry is None:
            self._removals[write] = None
            if write.outline is not None:
                self.lapsed[write] = write.outline
            self._account.charge(bounds.SHARED_REMOVAL_BYTES)
            return
        write.order = write.entry.order
        if write.expires is not None:
            seconds = write.expires - self._clock.now()
            write.entry.timer = self._clock.call_later(seconds, partial(self.expire, write))
        if self.is_member:
            write.is_shown = True
            self._local.enter_replica(write.entry)

    def _release(self, write: Write) -> None:
        write.writer.release(write)
        write.writer.last_used = max(write.writer.last_used, self.table.newest_birth)
        if write.writer.origin.keep == "disk":
            self._unsaved[write.writer] = None
        if write.entry is None:
            del self._removals[write]
            self.lapsed.pop(write, None)
            self._account.release(bounds.SHARED_REMOVAL_BYTES)
        else:
            if write.entry.timer is not None:
                write.entry.timer.cancel()
            if write.is_shown:
                write.is_shown = False
                self._local.remove_replica(write.entry)
        self._storage.remove(write)

    def expire(self, write: Write) -> None:
        """Each host does this by itself, so it takes no message unless others may know better."""
        self._leave_no_trace(write)
        now, is_old = self._clock.now(), write.entry is not None and write.entry.row <= self._last_row_away
        removal = Write(write.writer, write.counter, write.name, write.rank, now, now, None)
        if write.is_estimate and write.fields is not None:
            removal.is_estimate, removal.outline = True, outline_of(write.fields)
        self.put(removal)
        self.save()
        if write.is_estimate:
            self.on_lapse()
        elif is_old and write.writer.origin.keep == "disk":
            self.on_old_expiry()

    def confirm_expiry(self, me: Host, random: Random, lapsed: Write) -> None:
        """Writes a removal that nobody takes back. It ranks just above the value, and spares later ones."""
        removal = self.new_write(me, random, lapsed.name, None)
        removal.rank = rank_after(lapsed.rank, 0)
        self.put_next(removal)

    def take_back_expiry(self, writer: Writer, counter: int) -> bool:
        """Makes a value that expired by an estimate count as not yet seen. False if that cannot be done."""
        removal = writer.removals.get(counter)
        if removal is None or not removal.is_estimate or writer in self.own.values():
            return False
        seen = writer.seen.without([counter])
        if len(seen) > bounds.SHARED_WRITER_SPANS:
            return False
        self.discard(removal)
        self.table.unsee(writer, seen)
        return True

    def save(self) -> None:
        self._digest = None
        while len(self._removals) > bounds.SHARED_GROUP_REMOVALS:
            self.discard(next(iter(self._removals)))
        if self._removals and self._removal_timer is None:
            due = next(iter(self._removals)).born + bounds.SHARED_REMOVAL_SECONDS
            self._removal_timer = self._clock.call_later(due - self._clock.now(), self._forget_old_removals)
        if self._unsaved:
            self.table.save()
            if self.floor != self._saved_floor:
                self._storage.save_floor(self.floor)
                self._saved_floor = self.floor
        if self.table.has_grown:
            self.table.forget_excess()
            self._unnoted = {it: None for it in self._unnoted if self.writers.get(it.origin.id) is it}

    def _forget_old_removals(self) -> None:
        self._removal_timer = None
        self.forget_removals(until=self._clock.now() - bounds.SHARED_REMOVAL_SECONDS)

    def forget_removals(self, until: float) -> None:
        for removal in [it for it in self._removals if it.born <= until][: bounds.SHARED_BATCH_WRITES]:
            self.discard(removal)
        self.save()

    # Joining and leaving the group

    def show_or_hide(self) -> Steps:
        """Makes the space agree with `is_member`."""
        for write in list(self.writes.values()):
            old, fields = write.entry, write.fields
            is_held = self.writes.get(write.name) is write
            if is_held and old is not None and fields is not None and write.is_shown != self.is_member:
                write.is_shown = self.is_member
                if self.is_member:
                    entry = Entry(old.row, self._accounting.new_id(), fields, old.weight, old.traits)
                    entry.overhead, entry.timer, write.entry = old.overhead, old.timer, entry
                    write.order = entry.order
                    self._local.enter_replica(entry)
                    self._on_change(self, write.name, None, fields, UNSET)
                else:
                    self._local.remove_replica(old)
                    self._on_change(self, write.name, fields, None, UNSET)
            if self._local.work.spend(SEND_STEPS):
                yield None

    def clear(self) -> Steps:
        """Forgets everything. It may stop after any slice."""
        self.own.clear()
        for writer in list(self.writers.values()):
            yield from self._drop_writer(writer)
        self.floor = self._saved_floor = self._unnoted_rank = ()
        self._storage.save_floor(())
        if self._removal_timer is not None:
            self._removal_timer.cancel()
            self._removal_timer = None

    def _drop_writer(self, writer: Writer) -> Steps:
        """No dropped value counts as dead."""
        while self.writers.get(writer.origin.id) is writer:
            self.table.unsee(writer, Spans())
            must_pause = self._local.work.spend(WRITE_STEPS)
            while not writer.is_empty:
                last = writer.values[writer.counters[-1]] if writer.values else None
                self.discard(last or next(iter(writer.removals.values())))
                if must_pause := self._local.work.spend(WRITE_STEPS):
                    break
            self.save()
            if writer.is_empty and self.writers.get(writer.origin.id) is writer:
                self.table.remove(writer)
                self._unnoted.pop(writer, None)
                self._digest = None
            if must_pause:
                yield None
