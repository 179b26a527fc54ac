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
from peerd.ports import Clock, Host, Timer
from peerd.space.accounting import Accounting, replica_overhead
from peerd.space.entry import Entry, Fields
from peerd.space.local.space import LocalSpace
from peerd.space.shared.spans import Spans
from peerd.space.shared.storage import Storage, Stored
from peerd.space.shared.writes import (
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
WRITE_STEPS = 2 * SEND_STEPS
# A writer's id begins with its birth, in seconds.
_BIRTH_BYTES = 5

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

    @property
    def count(self) -> int:
        """Of values."""
        return len(self.writes) - len(self._removals)

    def restore(self, stored: Stored) -> None:
        self.floor = self._saved_floor = stored.floor
        self.writers = stored.writers
        for writer in self.writers.values():
            self._account.charge(_writer_bytes(writer))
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
        return self.digests()[0]

    def check_room(self, name: bytes, weight: int, keep: str, expires: bool) -> None:
        held = self.writes.get(name)
        entry = None if held is None else held.entry
        needed = weight + replica_overhead(expires)
        if entry is None:
            self._accounting.check_room(needed - limits.TUPLE_OVERHEAD_BYTES, keep)
        else:
            self._accounting.check_room(needed - entry.weight - entry.overhead, keep, 0)

    # This host's writes

    def write(
        self,
        me: Host,
        random: Random,
        name: bytes,
        fields: Fields | None,
        weight: int = 0,
        keep: str = "disk",
        ttl: float | None = None,
    ) -> None:
        """Sets a name, or with no fields, removes it."""
        now, date = self._clock.now(), min(max(int(self._clock.date() * 1e6), 0), LAST_DATE)
        if keep not in self.own:
            # A new writer for each life, since a store that was rolled back would repeat its counters.
            newest = int.from_bytes(max(self.writers, default=b"")[:_BIRTH_BYTES])
            birth = min(max(date // 10**6, newest + 1), 256**_BIRTH_BYTES - 1).to_bytes(_BIRTH_BYTES)
            id = birth + random.randbytes(WRITER_ID_BYTES - _BIRTH_BYTES)
            self.own[keep] = self.writer_for(Origin(id, me.id, me.name, keep))
        writer, held = self.own[keep], self.writes.get(name)
        rank = rank_after(self.floor if held is None else max(self.floor, held.rank), date)
        counter = writer.seen.end
        self.see(writer, counter, counter + 1)
        self.put(Write(writer, counter, name, rank, now, None if ttl is None else now + ttl, fields), weight)

    # Others' writes

    def writer_for(self, origin: Origin) -> Writer:
        if origin.id not in self.writers:
            writer = self.writers[origin.id] = Writer(origin)
            self._account.charge(_writer_bytes(writer))
            self._has_new_writers = True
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

    def put(self, write: Write, weight: int) -> None:
        """Holds a write in place of the one that has its name."""
        held = self.writes.get(write.name)
        gone = order = None
        if held is not None:
            gone = held.fields if held.is_shown else None
            # It keeps its place, so a search in slices meets the name once, however often it is set.
            order = None if held.entry is None else held.entry.order
            self._release(held)
            if write.writer.origin.keep == "disk":
                self._unsaved[held.writer] = None
            elif held.writer.origin.keep == "disk":
                # A restart will leave nothing in its place.
                self.raise_floor(held.rank)
        if write.writer.origin.keep == "disk":
            self._unsaved[write.writer] = None
        self._storage.add(write, weight, order)
        self._hold(write)
        if gone is not None or write.is_shown:
            reason = UNSET if write.expires is None else EXPIRED
            self._on_change(self, write.name, gone, write.fields if write.is_shown else None, reason)

    def discard(self, write: Write, reason: str = UNSET) -> None:
        """Lets a write go with nothing in its place."""
        gone = write.fields if write.is_shown else None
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
        self.writes[write.name] = write
        write.writer.hold(write)
        if write.entry is None:
            self._removals[write] = None
            self._account.charge(limits.SHARED_REMOVAL_BYTES)
            return
        if write.expires is not None:
            seconds = write.expires - self._clock.now()
            write.entry.timer = self._clock.call_later(seconds, partial(self._expire, write))
        if self.is_member:
            write.is_shown = True
            self._local.enter_replica(write.entry)

    def _release(self, write: Write) -> None:
        del self.writes[write.name]
        write.writer.release(write)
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
        self.put(Write(write.writer, write.counter, write.name, write.rank, now, now, None), 0)
        self.save()

    def save(self) -> None:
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
        """The oldest go, so that all hosts keep the same ones."""
        if len(self.writers) > limits.SHARED_GROUP_PAST_WRITERS:
            past = [id for id, it in self.writers.items() if it.is_empty and it not in self.own.values()]
            for id in sorted(past)[: -limits.SHARED_GROUP_PAST_WRITERS]:
                self._remove_writer(self.writers[id])

    def _remove_writer(self, writer: Writer) -> None:
        del self.writers[writer.origin.id]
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
        self.floor = self._saved_floor = ()
        self._storage.save_floor(())
        if self._removal_timer is not None:
            self._removal_timer.cancel()
            self._removal_timer = None


def bucket_of(id: bytes, buckets: int) -> int:
    return id[-1] % buckets


def _writer_bytes(writer: Writer) -> int:
    return limits.SHARED_WRITER_BYTES + len(writer.seen) * limits.SHARED_SPAN_BYTES
