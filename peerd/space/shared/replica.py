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
from peerd.space.shared.spans import Spans
from peerd.space.shared.storage import Storage, Stored
from peerd.space.shared.writes import (
    BIRTH_BYTES,
    DIGEST_BYTES,
    EXPIRED,
    LAST_DATE,
    UNSET,
    WRITER_ID_BYTES,
    Origin,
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
        # False once this host has left the group. The space then shows none of it.
        self.is_member = False
        self.writes: dict[bytes, Write] = {}  # by name
        self.writers: dict[bytes, Writer] = {}  # by id
        self.own: dict[str, Writer] = {}  # those that this life writes as, by `keep`
        # No write that went with nothing in its place had a greater rank.
        self.floor: Rank = ()
        self._saved_floor: Rank = ()
        self._removals: OrderedDict[Write, None] = OrderedDict()
        self._removal_timer: Timer | None = None
        self._unsaved: dict[Writer, None] = {}
        self._has_new_writers = False
        self._newest_birth = 0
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
        self.writers = stored.writers
        for writer in self.writers.values():
            self._account.charge(_writer_bytes(writer))
            self._newest_birth = max(self._newest_birth, writer.last_used)
        for write in stored.writes:
            held = self.writes.get(write.name)
            # Only a damaged store has two writes of a name, or one that its writer has not seen.
            if write.counter not in write.writer.seen:
                self.see(write.writer, write.counter, write.counter + 1)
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

    def digests(self, buckets: int = 1) -> list[bytes]:
        """The writers' hashes, gathered by `bucket_of`."""
        sums = [0] * buckets
        for id, writer in self.writers.items():
            sums[bucket_of(id, buckets)] ^= writer.hash()
        self._local.work.spend(4 * len(self.writers))
        return [it.to_bytes(DIGEST_BYTES) for it in sums]

    def digest(self) -> bytes:
        if self._digest is None:
            self._digest = self.digests()[0]
        return self._digest

    def check_room(self, name: bytes, weight: Weight, keep: str, expires: bool) -> None:
        held = self.writes.get(name)
        entry = None if held is None else held.entry
        needed = weight + replica_overhead(expires)
        if entry is None:
            self._accounting.check_room(needed - limits.TUPLE_OVERHEAD_BYTES, keep)
        else:
            self._accounting.check_room(needed - entry.weight - entry.overhead, keep, 0)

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
        if keep not in self.own:
            # A new writer for each life, since a store that was rolled back would repeat its counters.
            birth = min(max(date // 10**6, self._newest_birth + 1), 256**BIRTH_BYTES - 1)
            id = birth.to_bytes(BIRTH_BYTES) + random.randbytes(WRITER_ID_BYTES - BIRTH_BYTES)
            self.own[keep] = self.writer_for(Origin(id, me.id, me.name, keep))
        writer, held = self.own[keep], self.writes.get(name)
        rank = rank_after(self.floor if held is None else max(self.floor, held.rank), date)
        expires = None if ttl is None else now + ttl
        return Write(writer, writer.seen.end, name, rank, now, expires, fields, weight)

    def put_next(self, write: Write) -> None:
        self.see(write.writer, write.counter, write.counter + 1)
        self.put(write)

    # Others' writes

    def writer_for(self, origin: Origin) -> Writer:
        if origin.id not in self.writers:
            writer = self.writers[origin.id] = Writer(origin)
            self._account.charge(_writer_bytes(writer))
            self._has_new_writers = True
            self._newest_birth = max(self._newest_birth, origin.birth)
        return self.writers[origin.id]

    def see(self, writer: Writer, start: int, end: int) -> None:
        before = len(writer.seen)
        writer.see(start, end)
        if (more := len(writer.seen) - before) > 0:
            self._account.charge(more * limits.SHARED_SPAN_BYTES)
        elif more:
            self._account.release(-more * limits.SHARED_SPAN_BYTES)
        if writer.origin.keep == "disk":
            self._unsaved[writer] = None

    def seen_of(self, id: bytes) -> Spans:
        return self.writers[id].seen if id in self.writers else Spans()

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
            self._account.charge(limits.SHARED_REMOVAL_BYTES)
            return
        write.order = write.entry.order
        if write.expires is not None:
            seconds = write.expires - self._clock.now()
            write.entry.timer = self._clock.call_later(seconds, partial(self._expire, write))
        if self.is_member:
            write.is_shown = True
            self._local.enter_replica(write.entry)

    def _release(self, write: Write) -> None:
        write.writer.release(write)
        write.writer.last_used = max(write.writer.last_used, self._newest_birth)
        if write.writer.origin.keep == "disk":
            self._unsaved[write.writer] = None
        if write.entry is None:
            del self._removals[write]
            self._account.release(limits.SHARED_REMOVAL_BYTES)
        else:
            if write.entry.timer is not None:
                write.entry.timer.cancel()
            if write.is_shown:
                write.is_shown = False
                self._local.remove_replica(write.entry)
        self._storage.remove(write)

    def _expire(self, write: Write) -> None:
        """Each host does this by itself, so it takes no message."""
        self._leave_no_trace(write)
        now = self._clock.now()
        self.put(Write(write.writer, write.counter, write.name, write.rank, now, now, None))
        self.save()

    def save(self) -> None:
        self._digest = None
        while len(self._removals) > limits.SHARED_GROUP_REMOVALS:
            self.discard(next(iter(self._removals)))
        if self._removals and self._removal_timer is None:
            due = next(iter(self._removals)).born + limits.SHARED_REMOVAL_SECONDS
            self._removal_timer = self._clock.call_later(due - self._clock.now(), self._forget_old_removals)
        if self._unsaved:
            for writer in self._unsaved:
                self._storage.save_writer(writer)
            self._unsaved.clear()
            if self.floor != self._saved_floor:
                self._storage.save_floor(self.floor)
                self._saved_floor = self.floor
        if self._has_new_writers:
            self._has_new_writers = False
            self._forget_writers()

    def _forget_old_removals(self) -> None:
        self._removal_timer = None
        self.forget_removals(until=self._clock.now() - limits.SHARED_REMOVAL_SECONDS)

    def forget_removals(self, until: float) -> None:
        for removal in [it for it in self._removals if it.born <= until][: limits.SHARED_BATCH_WRITES]:
            self.discard(removal)
        self.save()

    def _forget_writers(self) -> None:
        """Those that are empty for longest go. `last_used` travels, so all hosts keep the same ones."""
        if len(self.writers) > limits.SHARED_GROUP_PAST_WRITERS:
            own = self.own.values()
            past = [(it.last_used, id) for id, it in self.writers.items() if it.is_empty and it not in own]
            for _, id in sorted(past)[: -limits.SHARED_GROUP_PAST_WRITERS]:
                self._remove_writer(self.writers[id])

    def _remove_writer(self, writer: Writer) -> None:
        del self.writers[writer.origin.id]
        self._unnoted.pop(writer, None)
        self._digest = None
        self._account.release(_writer_bytes(writer))
        self._storage.remove_writer(writer)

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
        """Forgets everything. It may stop after any slice, since no dropped value counts as dead."""
        self.own.clear()
        for writer in list(self.writers.values()):
            self._account.release(len(writer.seen) * limits.SHARED_SPAN_BYTES)
            writer.unsee()
            self._unsaved[writer] = None
            while not writer.is_empty:
                last = writer.values[writer.counters[-1]] if writer.values else None
                self.discard(last or next(iter(writer.removals.values())))
                if self._local.work.spend(WRITE_STEPS):
                    self.save()
                    yield None
            self.save()
            if self.writers.get(writer.origin.id) is writer:
                self._remove_writer(writer)
            if self._local.work.spend(WRITE_STEPS):
                yield None
        self.floor = self._saved_floor = self._unnoted_rank = ()
        self._storage.save_floor(())
        if self._removal_timer is not None:
            self._removal_timer.cancel()
            self._removal_timer = None


def bucket_of(id: bytes, buckets: int) -> int:
    return id[-1] % buckets


def _writer_bytes(writer: Writer) -> int:
    return limits.SHARED_WRITER_BYTES + len(writer.seen) * limits.SHARED_SPAN_BYTES
