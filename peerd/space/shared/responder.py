"""Answers a host that is catching up. Each answer is short work, and leaves no state behind."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from peerd import limits
from peerd.data import cbor
from peerd.data.long.runs import SHORT
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId
from peerd.space.hosts import Hosts
from peerd.space.large.sender import LargeSender
from peerd.space.shared import bounds, messages
from peerd.space.shared.messages import ANSWERS, VALUES, write_arrival
from peerd.space.shared.replica import Replica
from peerd.space.shared.spans import Spans
from peerd.space.shared.writer_table import bucket_of
from peerd.space.shared.writes import Write, Writer
from peerd.work import RECORD_STEPS, Work

# What a write takes in a message beside its tuple.
_WRITE_BYTES = 32


class Batch:
    """The parts of one message. It takes large values only if it is given the receiver's `room`."""

    def __init__(self, now: float, most_writes: int, most_bytes: int, room: int | None = None) -> None:
        self._now = now
        self._most_writes = most_writes
        self._most_bytes = most_bytes
        self._room = room
        self.parts: list[list[Any]] = []
        self.writes = self.weight = self._bytes = self._looked_at = 0
        self.needs: int | None = None

    def add(self, writer: Writer, wanted: Spans) -> int | None:
        """Returns the counter at which it was full, if it was."""
        writes: list[list[Any]] = []
        seen, left_out = Spans(), []
        rest = None
        for start, end in wanted:
            for write in writer.held(start, end):
                size = _size(write)
                if self._is_full(write, size):
                    end = rest = write.counter
                    break
                self._looked_at += 1
                if self._takes(write, size):
                    writes.append(write_arrival(write, self._now))
                    self.writes += 1
                    self.weight += write.weight
                    self._bytes += size
                else:
                    left_out.append(write.counter)
            seen.bounds += writer.seen.within(start, end).bounds
            if rest is not None:
                break
        if left_out:
            seen = seen.without(left_out)
        if seen or writes or left_out:
            has_large = bool(left_out) and self._room is None
            self.parts.append([[*writer.origin, writer.last_used], seen.bounds, writes, has_large])
        return rest

    def _is_full(self, write: Write, size: int) -> bool:
        if self._looked_at >= self._most_writes:
            return True
        is_over = self._bytes + size > self._most_bytes or self.weight + write.weight > limits.BATCH_BYTES
        return is_over and self.writes > 0 and (self._room is not None or size <= bounds.SHARED_SMALL_BYTES)

    def _takes(self, write: Write, size: int) -> bool:
        if size <= bounds.SHARED_SMALL_BYTES:
            return True
        if self._room is not None and write.weight > self._room:
            self.needs = int(min(self.needs or write.weight, write.weight))
        return self._room is not None and write.weight <= self._room


def _size(write: Write) -> int:
    return write.weight if write.weight > SHORT else _WRITE_BYTES + len(cbor.encode(write.fields))


class Responder:
    """`replica_of` gives None for a group of which this host has nothing."""

    def __init__(
        self,
        hosts: Hosts,
        large: LargeSender,
        work: Work,
        clock: Clock,
        replica_of: Callable[[str], Replica | None],
    ) -> None:
        self._hosts = hosts
        self._large = large
        self._work = work
        self._clock = clock
        self._replica_of = replica_of
        self.handlers: Handlers = {
            messages.COMPARE: self._compare,
            messages.FETCH: self._fetch,
            messages.AUDIT: self._audit,
        }

    def _writers(self, group: str) -> dict[bytes, Writer]:
        replica = self._replica_of(group)
        return {} if replica is None else replica.writers

    def _compare(
        self, host: HostId, group: str, request: int, digests: list[bytes], after: bytes | None
    ) -> None:
        replica, writers, buckets = self._replica_of(group), self._writers(group), len(digests)
        mine = digests if replica is None else replica.table.digests(buckets)
        differs = [ours != theirs for ours, theirs in zip(mine, digests, strict=True)]
        ids = sorted(id for id in writers if differs[bucket_of(id, buckets)] and id > (after or b""))
        listed = [
            [id, writers[id].offered().bounds, writers[id].digest()]
            for id in ids[: bounds.SHARED_BATCH_WRITERS]
        ]
        self._work.spend(RECORD_STEPS * len(listed))
        message = messages.WRITERS(group, request, listed, len(listed) < len(ids))
        self._hosts.send_in(ANSWERS, host, message, key=group)

    def _fetch(
        self, host: HostId, group: str, request: int, wanted: list[Any], most: int, room: int | None
    ) -> None:
        replica, writers = self._replica_of(group), self._writers(group)
        batch, rest = Batch(self._clock.now(), most, self._hosts.soon_bytes(host), room), None
        for id, spans in wanted:
            if id in writers and (counter := batch.add(writers[id], spans)) is not None:
                rest = [id, counter]
                break
        self._work.spend(2 * RECORD_STEPS * batch.writes + (batch.weight >> 6))
        floor = () if replica is None else replica.floor
        message = messages.FETCHED(group, request, floor, batch.parts, rest, batch.needs)
        if room is None:
            self._hosts.send_in(ANSWERS, host, message, key=group)
            return
        # A value that is too long for one message is alone in its batch.
        place = next((at for at, part in enumerate(batch.parts) if part[2]), 0)
        weight = batch.weight if batch.writes == 1 else 0
        key = group, wanted[0][0] if wanted else None
        self._large.answer(host, key, message, messages.path_to_value(place), weight, VALUES)

    def _audit(self, host: HostId, group: str, request: int, spans: list[Any]) -> None:
        writers = self._writers(group)
        findings = [[id, *_examine(writers[id], start, end)] for id, start, end in spans if id in writers]
        self._work.spend(RECORD_STEPS * bounds.SHARED_AUDIT_VALUES * len(findings))
        self._hosts.send_in(ANSWERS, host, messages.AUDITED(group, request, findings), key=group)


def _examine(writer: Writer, start: int, end: int) -> tuple[list[int], list[list[Any]], list[int]]:
    places = writer.places(start, end)
    if len(places) <= bounds.SHARED_AUDIT_VALUES:
        return writer.dead(start, end).bounds, [], writer.lapsed(start, end)
    step = -(-len(places) // bounds.SHARED_AUDIT_PARTS)
    cuts = [writer.counters[place] for place in places[step::step]]
    parts = zip([start, *cuts], [*cuts, end], strict=True)
    return [], [[low, high, writer.digest(low, high)] for low, high in parts], []
