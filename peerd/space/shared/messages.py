"""Every message about shared tuples. All are protocol 2. tests/transcripts/shared.txt shows them in use.

Each says something that stays true, so they may cross and be lost in any way. A `request` is a number
that its asker chose.
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from peerd import limits
from peerd.data.checks import (
    Check,
    at_most,
    count,
    exactly,
    flag,
    one_of,
    optional,
    record,
    unchecked,
)
from peerd.data.names import read_group, read_host_id, read_name, read_seconds
from peerd.data.values import read_tuple
from peerd.data.weights import Weight
from peerd.errors import BadRequest
from peerd.peer_messages import MessageSet
from peerd.space import messages as space
from peerd.space.entry import Fields
from peerd.space.shared import bounds
from peerd.space.shared.spans import END, Spans
from peerd.space.shared.writes import (
    DIGEST_BYTES,
    LAST_DATE,
    NAME_BYTES,
    WRITER_ID_BYTES,
    Origin,
    Rank,
    Write,
    name_of,
)

MESSAGES = MessageSet("shared")
_add = MESSAGES.add

# Beside the main flow, which has new writes and requests: answers, and answers with large values.
ANSWERS, VALUES = "answers", "values"

# Fields that several messages have


def _up_to(most: int) -> Check:
    def check(value: Any) -> int:
        if type(value) is not int or not 0 <= value <= most:
            raise BadRequest(f"expected a whole number from 0 to {most}")
        return value

    return check


_id, _digest, _name = exactly(WRITER_ID_BYTES), exactly(DIGEST_BYTES), exactly(NAME_BYTES)
_bound, _counter = _up_to(END), _up_to(END - 1)
_bounds = at_most(4 * bounds.SHARED_WRITER_SPANS + 2 * bounds.SHARED_BATCH_WRITES + 16, _bound)
_rank = at_most(bounds.SHARED_RANK_DATES, _up_to(LAST_DATE))


def _spans(value: Any) -> Spans:
    numbers = _bounds(value)
    if len(numbers) % 2 or any(low >= high for low, high in pairwise(numbers)):
        raise BadRequest("spans are pairs of rising numbers")
    return Spans(numbers)


class Arrival(NamedTuple):
    """A write as its receiver reads it. With no fields it is a removal: an expiry, if it has a `ttl`."""

    counter: int
    rank: Rank
    age: float
    ttl: float | None
    name: bytes
    fields: Fields | None
    weight: Weight
    is_estimate: bool


class Part(NamedTuple):
    """What a host knows of one writer. Of the writes in `seen`, those that are not listed are dead."""

    origin: Origin
    last_used: int
    seen: Spans
    writes: list[Arrival]
    has_large: bool  # it has large values too, which are left out of both


# `content` is a value's tuple, or a removal's name.
_write = record(
    counter=_counter,
    rank=_rank,
    age_ms=count,
    ttl=optional(read_seconds),
    is_estimate=flag,
    content=unchecked,
)
_keep = one_of("disk", "memory")
_MOST_WRITES = bounds.SHARED_BATCH_WRITES
_part = record(
    writer=record(id=_id, host=read_host_id, host_name=read_name, keep=_keep, last_used=count),
    seen=_spans,
    writes=at_most(_MOST_WRITES, _write),
    has_large=flag,
)
_parts = at_most(bounds.SHARED_BATCH_WRITERS, _part)


def write_arrival(write: Write, now: float) -> list[Any]:
    age = int(min(max(now - write.born, 0), limits.DURATION_SECONDS) * 1000)
    ttl = None if write.expires is None else min(max(write.expires - now, 0), limits.DURATION_SECONDS)
    return [write.counter, write.rank, age, ttl, write.is_estimate, write.fields or write.name]


def path_to_value(part: int) -> list[int]:
    """Where `fetched` has the content of a part's first write."""
    return [4, part, 2, 0, 5]


def _read_parts(group: str, checked: list[Any]) -> list[Part]:
    if sum(len(part[2]) for part in checked) > _MOST_WRITES:
        raise BadRequest(f"a message has at most {_MOST_WRITES} writes")
    return [
        Part(Origin(*origin), last_used, seen, [_read_arrival(group, *write) for write in writes], has_large)
        for (*origin, last_used), seen, writes, has_large in checked
    ]


def _read_arrival(
    group: str, counter: int, rank: list[int], age_ms: int, ttl: float | None, is_estimate: bool, content: Any
) -> Arrival:
    is_estimate = is_estimate and ttl is not None
    if type(content) is bytes:
        return Arrival(counter, tuple(rank), age_ms / 1000, ttl, _name(content), None, 0, is_estimate)
    fields, weight = read_tuple(content, False)
    name = name_of(group, fields)
    return Arrival(
        counter, tuple(rank), age_ms / 1000, ttl, name, None if ttl == 0 else fields, weight, is_estimate
    )


# From `sender`

# I have just set this small value, and its rank is one date. Nearly every write travels so.
SET = _add(
    "set",
    group=read_group,
    writer=_id,
    keep=_keep,
    counter=_counter,
    rank=_up_to(LAST_DATE),
    ttl=optional(read_seconds),
    tuple=partial(read_tuple, forms=False),
)
# Any other new writes of mine.
PUSH = _add("push", group=read_group, floor=_rank, parts=_parts)
PUSH.combine = lambda group, floor, parts: [group, tuple(floor), _read_parts(group, parts)]
# My replica has this digest, so catch up with me if yours differs. After that, for `FIRST`, send your own if
# it still differs and I have not had it. A host that has just `JOINED` the group needs it at once, and one
# that is `LEAVING` waits for `kept`.
FIRST, ANSWER, JOINED, LEAVING = "first", "answer", "joined", "leaving"
DIGEST = _add("digest", group=read_group, digest=_digest, why=one_of(FIRST, ANSWER, JOINED, LEAVING))
# All that you had with that digest is on my disk.
KEPT = _add("kept", group=read_group, digest=_digest)

# Catching up: `catch_up` and `audit` ask, and `responder` answers

# Here is a digest for each bucket of my writers. List yours in those that differ, from the id after `after`.
COMPARE = _add(
    "compare",
    group=read_group,
    request=count,
    digests=at_most(bounds.SHARED_WRITER_BUCKETS, _digest, least=1),
    after=optional(_id),
)
WRITERS = _add(
    "writers",
    group=read_group,
    request=count,
    writers=at_most(bounds.SHARED_BATCH_WRITERS, record(id=_id, offered=_spans, values=_digest)),
    more=flag,
)
# Send what you know of these writes. With `room`, also large values up to that weight.
FETCH = _add(
    "fetch",
    group=read_group,
    request=count,
    wanted=at_most(bounds.SHARED_BATCH_WRITERS, record(id=_id, spans=_spans)),
    most=_up_to(bounds.SHARED_BATCH_WRITES),
    room=optional(count),
)
# `rest` is where the batch was full. `needs` is the weight of the lightest value that was over `room`.
FETCHED = _add(
    "fetched",
    group=read_group,
    request=count,
    floor=_rank,
    parts=_parts,
    rest=optional(record(id=_id, counter=_counter)),
    needs=optional(count),
)
FETCHED.combine = lambda group, request, floor, parts, rest, needs: [
    *(group, request, tuple(floor), _read_parts(group, parts), rest, needs)
]
# We hold different values in these spans. For each the answer has the dead writes if you hold few values
# there, and otherwise a digest of the values in each of its parts. Of the dead, the `lapsed` have expired
# only by an estimate.
AUDIT = _add(
    "audit",
    group=read_group,
    request=count,
    spans=at_most(bounds.SHARED_AUDIT_SPANS, record(id=_id, start=_bound, end=_bound)),
)
_lapsed = at_most(bounds.SHARED_GROUP_REMOVALS, _counter)
_split = at_most(bounds.SHARED_AUDIT_PARTS, record(start=_bound, end=_bound, values=_digest))
AUDITED = _add(
    "audited",
    group=read_group,
    request=count,
    findings=at_most(bounds.SHARED_AUDIT_SPANS, record(id=_id, dead=_spans, parts=_split, lapsed=_lapsed)),
)
# These have lapsed on your host, but I have timed them by a clock, and their ttl is not over. Fetch them.
UNEXPIRED = _add("unexpired", group=read_group, writer=_id, counters=_lapsed)

# Large values cross as those of the space do.
MESSAGES.kinds |= {name: kind for name, kind in space.MESSAGES.kinds.items() if name.startswith("large")}
