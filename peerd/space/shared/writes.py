"""A write of a shared tuple: what names it, who made it, and which of two wins."""

from __future__ import annotations

import heapq
from array import array
from bisect import bisect_left
from collections.abc import Iterator
from hashlib import blake2b
from typing import NamedTuple

from peerd import limits
from peerd.data import cbor
from peerd.data.long.runs import SHORT, size
from peerd.data.values import INT_MAX, INT_MIN, Value
from peerd.data.weights import Weight
from peerd.errors import BadRequest, TooLarge
from peerd.ports import HostId
from peerd.space.entry import Entry, Fields
from peerd.space.shared import bounds
from peerd.space.shared.spans import END, Spans

# Why a watcher no longer has a tuple.
UNSET, EXPIRED, CHANGED = "unset", "expired", "changed"

NAME_BYTES = 16
WRITER_ID_BYTES = 12
DIGEST_BYTES = 8
# A writer's id begins with its birth: a date in seconds, or more if its host knew of a later birth.
BIRTH_BYTES = 5

_TEXT = frozenset([str])
_TEXT_NAME_FIELDS, _TEXT_NAME_CHARS = 16, 1024

# Dates in microseconds. Of two writes of a name, the one with the greater rank wins.
Rank = tuple[int, ...]
LAST_DATE = END


def rank_after(seen: Rank, date: int) -> Rank:
    """A rank above `seen`, for a write made at `date`.

    With good clocks it is just the date. Later dates that the writer has seen stay in front of it, so the
    write beats those, and two writes that both follow a date in 2099 are still decided by their own dates.
    """
    if not seen or seen[0] < date:
        return (date,)
    rank = list(seen)
    while rank and rank[-1] < date:
        rank.pop()
    if rank and (rank[-1] == date or len(rank) == bounds.SHARED_RANK_DATES):
        date = min(rank.pop() + 1, LAST_DATE)
    return (*rank, date)


def name_of(group: str, fields: Fields) -> bytes:
    """A digest of the group and of all fields but the last. Equal values give the same, as 1 and 1.0 do."""
    if len(fields) < 2:
        raise BadRequest('a shared tuple is a name and then a value, such as ["temp", "kitchen", 21.5]')
    name = fields[:-1]
    # Most names are only text, which is quicker to join than to encode. No CBOR list begins as UTF-8 does.
    if len(name) <= _TEXT_NAME_FIELDS and _TEXT.issuperset(map(type, name)):
        text = "\0".join([group, *name])
        if len(text) <= _TEXT_NAME_CHARS and text.count("\0") == len(name):
            return blake2b(text.encode(), digest_size=NAME_BYTES).digest()
    if size(name) > SHORT:
        raise TooLarge(
            f"the name of a shared tuple is at most {SHORT // limits.KIB} KiB; put data in its last field"
        )
    return blake2b(cbor.encode([group, *map(canonical, name)]), digest_size=NAME_BYTES).digest()


def canonical(value: Value) -> Value:
    kind = type(value)
    if kind is float and value.is_integer() and INT_MIN <= value <= INT_MAX:
        return int(value)
    if kind is list:
        return list(map(canonical, value))
    if kind is dict:
        return {key: canonical(value[key]) for key in sorted(value)}
    return value


def _digest(data: bytes | memoryview) -> bytes:
    return blake2b(data, digest_size=DIGEST_BYTES).digest()


class Origin(NamedTuple):
    """One life of one host, as it writes to one group with one kind of `keep`."""

    id: bytes  # older ones sort first
    host: HostId
    host_name: str
    keep: str

    @property
    def birth(self) -> int:
        return int.from_bytes(self.id[:BIRTH_BYTES])


class Write:
    """The write that a replica holds for one name: a value, or with no fields, a removal."""

    __slots__ = (
        "born",
        "counter",
        "entry",
        "expires",
        "fields",
        "is_estimate",
        "is_shown",
        "name",
        "order",
        "outline",
        "rank",
        "weight",
        "writer",
    )

    def __init__(
        self,
        writer: Writer,
        counter: int,
        name: bytes,
        rank: Rank,
        born: float,
        expires: float | None,
        fields: Fields | None,
        weight: Weight = 0,
    ) -> None:
        self.writer = writer
        self.counter = counter
        self.name = name
        self.rank = rank
        # Both on this host's clock. A removal that has `expires` is what is left of a value that expired.
        self.born = born
        self.expires = expires
        self.fields = fields
        self.weight = weight
        self.entry: Entry | None = None  # a value's share of the quotas, and its row
        self.order: int | None = None  # the entry's. Watches need it before there is one.
        self.is_shown = False  # clients see it
        # Its ttl has spanned a restart, here or on its way here, and so rests on a date that may be wrong.
        self.is_estimate = False
        self.outline: bytes | None = None  # of the value, if that expired on this host by an estimate

    @property
    def identity(self) -> bytes:
        return self.writer.origin.id + self.counter.to_bytes(8)

    def beats(self, other: Write) -> bool:
        if self.rank != other.rank:
            return self.rank > other.rank
        return (self.writer.origin.host, self.identity) > (other.writer.origin.host, other.identity)


class Writer:
    """What a replica knows of one origin's writes, which count up from zero.

    A write that is in `seen` and is not held has been replaced or removed. So it needs no record of its own.
    """

    __slots__ = ("_hash", "counters", "forgotten", "last_used", "origin", "removals", "seen", "values")

    def __init__(self, origin: Origin) -> None:
        self.origin = origin
        self.seen = Spans()
        self.values: dict[int, Write] = {}
        self.removals: dict[int, Write] = {}
        self.counters = array("q")  # of the values, rising
        self.forgotten = 0  # above every write that went with nothing in its place
        # The newest birth in the group when one of its writes last went. The lowest is forgotten first.
        self.last_used = origin.birth
        self._hash: int | None = None

    @property
    def is_empty(self) -> bool:
        return not self.values and not self.removals

    def hold(self, write: Write) -> None:
        if write.fields is None:
            self.removals[write.counter] = write
        else:
            self.values[write.counter] = write
            self.counters.insert(bisect_left(self.counters, write.counter), write.counter)
            self._hash = None

    def release(self, write: Write) -> None:
        if write.fields is None:
            del self.removals[write.counter]
        else:
            del self.values[write.counter], self.counters[bisect_left(self.counters, write.counter)]
            self._hash = None

    def see(self, start: int, end: int) -> int:
        """Returns how many more spans that makes."""
        seen, self._hash = self.seen.bounds, None
        if seen and seen[-1] == start < end:
            seen[-1] = end
            return 0
        before = len(self.seen)
        self.seen.add(start, end, bounds.SHARED_WRITER_SPANS)
        return len(self.seen) - before

    def unsee(self, left: Spans) -> None:
        self.seen, self._hash = left, None

    def places(self, start: int, end: int) -> range:
        """Where in `counters` the values of a span are."""
        return range(bisect_left(self.counters, start), bisect_left(self.counters, end))

    def held(self, start: int, end: int) -> Iterator[Write]:
        """The values and removals of a span, in order."""
        values = (self.values[self.counters[place]] for place in self.places(start, end))
        if not self.removals:
            return values
        some = range(start, end) if end - start < len(self.removals) else sorted(self.removals)
        removals = (self.removals[it] for it in some if start <= it < end and it in self.removals)
        return heapq.merge(values, removals, key=lambda write: write.counter)

    def offered(self) -> Spans:
        """What it can tell of: `seen`, and any values above it that the bound on spans left out."""
        offered = Spans(self.seen.bounds)
        offered.add(self.seen.end, self.counters[-1] + 1 if self.counters else 0)
        return offered

    def dead(self, start: int = 0, end: int = END) -> Spans:
        """Writes of a span that are known to be no value any more: those up to the first few values."""
        places = self.places(start, end)
        some = places[: bounds.SHARED_WRITER_SPANS]
        if len(some) < len(places):
            end = self.counters[some.stop]
        return self.seen.within(start, end).without(self.counters[some.start : some.stop])

    def lapsed(self, start: int, end: int) -> list[int]:
        """The dead writes of a span that have expired only by an estimate."""
        return [at for at, removal in self.removals.items() if removal.is_estimate and start <= at < end]

    def digest(self, start: int = 0, end: int = END) -> bytes:
        """Of which values it holds in a span."""
        places = self.places(start, end)
        with memoryview(self.counters) as counters:
            return _digest(counters[places.start : places.stop])

    def hash(self) -> int:
        """Equal on two hosts that have seen the same writes and hold the same values."""
        if self._hash is None:
            state = [self.origin.id, self.seen.bounds, self.digest()]
            self._hash = int.from_bytes(_digest(cbor.encode(state))) if self.seen or self.values else 0
        return self._hash
