"""Every message of the space between hosts. tests/transcripts/ shows them in use.

A `request` or a `lookup` is a number that its asker chose. A tuple's `order` is its age on its host, and
tells it from equal ones. Messages marked "protocol 2" are sent only to hosts that speak it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from peerd import limits
from peerd.data.checks import count, error_text, flag, list_of, one_of, optional, payload, record, unchecked
from peerd.data.jobs import JOB_STATES
from peerd.data.long import cbor as long_cbor
from peerd.data.names import read_group, read_host_id, read_name, read_seconds
from peerd.data.patterns import Pattern, pattern_bytes
from peerd.data.recent import Compiling
from peerd.data.values import LIST_BYTES, Reader, read_tuple
from peerd.data.weights import Weight
from peerd.errors import BadRequest
from peerd.peer_messages import MessageSet
from peerd.space.entry import PLAIN, Fields, Traits
from peerd.space.job import DISCONNECTED, EXPIRED, RELEASED, Job, read_encoded_error, read_priority
from peerd.space.local.dead import dead_form

MESSAGES = MessageSet("space")
_add = MESSAGES.add

# Fields that several messages have


def plain_tuple(value: Any) -> tuple[Fields, Weight]:
    return read_tuple(value, False)


def write_pattern(pattern: Pattern) -> bytes:
    """A pattern travels as bytes, so that a host need not compile again one that it has just seen."""
    if pattern.encoded is None:
        pattern.encoded = long_cbor.encode_paced([pattern.wire, pattern.where])
    return pattern.encoded


def read_pattern(value: Any) -> Pattern:
    if type(value) is not bytes:
        raise BadRequest("expected a pattern and its guard, in CBOR")
    return _compile_pattern(value) if len(value) > limits.REPEAT_REQUEST_BYTES else _RECENT_PATTERNS[value]


def _compile_pattern(data: bytes) -> Pattern:
    value = long_cbor.decode_paced(data)
    if type(value) is not list or len(value) != 2:
        raise BadRequest("expected a pattern and its guard")
    return Pattern(value[0], value[1])


_RECENT_PATTERNS = Compiling(_compile_pattern, pattern_bytes)


_keep = one_of("disk", "memory", "connection")
_refusal = record(code=one_of("full", "storage", "lease_expired", "too_large"), message=error_text)

# `in`, `rd` and lease ops: `remote.requester` asks, and `remote.responder` answers

# What `want` asks for. The first two are for a group: they only ask whether a tuple is there, and for `in`
# have it held for a moment.
PROBE, HOLD, READ, TAKE = "probe", "claim", "read", "take"

# Look for a match, and wait for one unless `once`. With `lease`, take it for that many seconds, or with
# `client`, until that client of the asker goes.
WANT = _add(
    "want",
    request=count,
    mode=one_of(PROBE, HOLD, READ, TAKE),
    pattern=read_pattern,
    once=flag,
    lease=optional(read_seconds),
    client=optional(count),
)
# Finish with the stored tuples, and wait no longer.
HURRY = _add("hurry", request=count)
# The request is over. What was held or taken for it, and has not left, goes back.
WITHDRAW = _add("withdraw", request=count)
# The answers to `want`: there is a match; there is none; the tuple for `read`; the tuple for a lease.
# The tuple for a plain `take` comes in a `move`.
HAVE = _add("have", request=count)
MISS = _add("miss", request=count)
TUPLE = _add("tuple", request=count, tuple=plain_tuple)
LEASED = _add("leased", request=count, tuple=plain_tuple, token=read_name, deliveries=count)
# The lease ops, to the tuple's home. Each is answered by `done` or `refused`.
ACK = _add("ack", request=count, token=read_name, results=list_of(plain_tuple))
RELEASE = _add("release", request=count, token=read_name, unused=flag)
RENEW = _add("renew", request=count, token=read_name, seconds=read_seconds)
# Protocol 2: the same three with more fields. A `late` one also counts after the lease has run out.
ACK_WITH = _add(
    "ack.with",
    request=count,
    token=read_name,
    results=list_of(plain_tuple),
    ttl=optional(read_seconds),
    late=flag,
)
RELEASE_WITH = _add(
    "release.with",
    request=count,
    token=read_name,
    unused=flag,
    delay=optional(read_seconds),
    error=optional(read_encoded_error),
    dead=flag,
)
RENEW_WITH = _add("renew.with", request=count, token=read_name, seconds=optional(read_seconds), late=flag)
DONE = _add("done", request=count)
REFUSED = _add("refused", request=count, refusal=_refusal, in_doubt=flag)
# No client ever saw this lease, so take it back.
REVOKE = _add("revoke", token=read_name)
# Protocol 2: as `tuple`, for a replica of a shared tuple.
SHARED_TUPLE = _add("tuple.shared", request=count, tuple=plain_tuple)
# Protocol 2: there is a match, and it will take a while to arrive.
COMING = _add("coming", request=count)
# Protocol 2: the lease has arrived, so start its time and count the delivery.
RECEIVED = _add("received", token=read_name)
# Protocol 2, after a lost link: did this lease arrive? The answer is `received` or `revoke`, if it is known.
RECEIVED_QUERY = _add("received?", request=count, token=read_name)
# Protocol 2: an `ack` with long results is on its way, so stop the lease's time.
SETTLING = _add("settling", token=read_name)
# Protocol 2: that `ack` was refused, so let the time run again. The `ack` itself can overtake `settling`.
RESUME = _add("resume", token=read_name)
# This client has gone, so end the leases that are tethered to it.
UNTETHER = _add("untether", client=count)

# `drop`, both protocol 2: see `remote.drop`

DROP = _add("drop", request=count, pattern=read_pattern)
# With a `refusal`, the tuples that it counts are gone but may come back after a crash.
DROPPED = _add("dropped", request=count, count=count, refusal=optional(_refusal))

# `jobs`, `jobs.retry` and `jobs.cancel`, both protocol 2: see `jobs.across`

SURVEY, RETRY, CANCEL = "survey", "retry", "cancel"
_job_state = one_of(*JOB_STATES)


def _read_counts(value: Any) -> dict[str, int]:
    if type(value) is not dict or not value.keys() <= {*JOB_STATES, "count", "unsure"}:
        raise BadRequest("expected counts of jobs")
    return {name: count(number) for name, number in value.items()}


def _read_listed(value: Any) -> dict[str, Any]:
    """It goes to the client as it is."""
    if type(value) is not dict:
        raise BadRequest("expected a listed job")
    _job_state(value.get("state"))
    # The map, and a `$literal` form, lie around a tuple of the greatest depth.
    Reader().read(value, -2, False)
    return value


JOBS = _add(
    "jobs",
    request=count,
    action=one_of(SURVEY, RETRY, CANCEL),
    pattern=optional(read_pattern),
    state=optional(_job_state),
    limit=count,
)
# With no `report`, the host had no room for the question, or could not store what it did.
JOBS_REPORT = _add(
    "jobs.report", request=count, report=optional(record(counts=_read_counts, jobs=list_of(_read_listed)))
)

# `find`: `lookup.requester` asks, and `lookup.responder` answers

# How far an answer has come: more stored tuples may follow; all have been sent; or this host is not in the
# group, so what it reported no longer counts.
SEARCHING, CURRENT, OUTSIDE = "searching", "current", "outside"


class Result(NamedTuple):
    """A tuple that a host has, or with no fields, one that it no longer has. `order` tells tuples apart."""

    order: int
    fields: Fields | None = None
    weight: Weight = 0
    ttl: float | None = None
    on_disk: bool = False
    number: int = 0  # in its series, if it was kept


_read_match = record(order=count, tuple=plain_tuple, ttl=optional(read_seconds), on_disk=flag)


def _read_result(value: Any) -> Result:
    if type(value) is list and len(value) == 1:
        return Result(count(value[0]))
    order, (fields, weight), ttl, on_disk = _read_match(value)
    return Result(order, fields, weight, ttl, on_disk)


# Report the matches, and with `lifetime`, those that come and go for that many seconds.
FIND = _add("find", lookup=count, group=read_group, pattern=read_pattern, lifetime=optional(read_seconds))
# One batch of results. The next comes only after `more`.
FOUND = _add(
    "found", lookup=count, results=list_of(_read_result), progress=one_of(SEARCHING, CURRENT, OUTSIDE)
)
MORE = _add("more", lookup=count)
# Protocol 2. The asker knows of these tuples from an earlier time, and they were not reported. Report each
# as gone, now or when it goes: it may only be leased. The next `found` comes even if it is empty.
FOLLOW = _add("follow", lookup=count, orders=list_of(count))
# Protocol 2. An answer leaves out shared tuples, and only says that it has a match in this group.
FOUND_SHARED = _add("found.shared", lookup=count, group=read_group)
# Protocol 2: as `find`, for the shared tuples of exactly this group. Each `order` is the same on every host.
FIND_SHARED = _add(
    "find.shared", lookup=count, group=read_group, pattern=read_pattern, lifetime=optional(read_seconds)
)
# The lookup is over: from its asker, and from a host that cannot answer it.
ENOUGH = _add("enough", lookup=count)
UNANSWERED = _add("unanswered", lookup=count, refusal=_refusal)

# Copying lookups that hosts hold for an `asker`, all protocol 2: see `lookup.held`

_read_numbered = record(number=count, result=_read_result)


def _read_kept(value: Any) -> Result:
    number, result = _read_numbered(value)
    kept: Result = result._replace(number=number)
    return kept


# Hold this lookup for that many seconds: from its asker, or from a holder while the asker is away.
HOLD_LOOKUP = _add(
    "hold", asker=read_host_id, lookup=count, group=read_group, pattern=read_pattern, lifetime=read_seconds
)
# To an asker that comes up: I hold this lookup. With a `refusal`, results may be missing.
HOLDING = _add("holding", lookup=count, refusal=optional(_refusal))
# It was stopped, or its asker does not know it. Drop it, with its results.
STOP = _add("stop", asker=read_host_id, lookup=count)
# Kept results of the series that `host` made in that `life`, to the asker or to a host that carries them.
RESULTS = _add(
    "results",
    request=count,
    asker=read_host_id,
    lookup=count,
    host=read_host_id,
    life=count,
    results=list_of(_read_kept),
)
# I have the series up to `mark`, and the asker has it up to `delivered`. After a `refusal`, send no more.
RESULTS_HAVE = _add(
    "results.have",
    request=count,
    asker=read_host_id,
    lookup=count,
    mark=count,
    delivered=count,
    refusal=optional(_refusal),
)

# Moving tuples: `transfer.sender` sends, and `transfer.receiver` stores

# A remote `out`; a tuple taken by a remote `in`; and one going home because its taker had gone.
OUT, TAKEN, BACK = "out", "taken", "back"
# The daemon's own tuples: see `transfer.internal`.
INTERNAL, EXPRESS = "mail", "express"
INTERNAL_KINDS = (INTERNAL, EXPRESS)

# Each pair of hosts has two lanes, so that a full receiver holds up only `out`.
LANES = {OUT: "out", TAKEN: "take", BACK: "take", INTERNAL: "out", EXPRESS: "take"}


class Arrival(NamedTuple):
    """A transfer as its receiver reads it. The traits' `expires` and `due` are still the time left."""

    number: int
    kind: str
    request: int | None
    order: int
    fields: Fields
    weight: Weight
    traits: Traits


_read_transfer = record(
    number=count,
    kind=one_of(*LANES),
    request=optional(count),
    order=count,
    tuple=plain_tuple,
    traits=record(
        keep=_keep,
        ttl=optional(read_seconds),
        copy=flag,
        deliveries=count,
        max_deliveries=optional(count),
        owner=optional(count),
    ),
)


_read_job = record(
    priority=read_priority,
    delay=optional(read_seconds),
    reply=optional(read_host_id),
    group=optional(read_group),
    failure=optional(
        record(
            cause=one_of(RELEASED, EXPIRED, DISCONNECTED), host=read_name, error=optional(read_encoded_error)
        )
    ),
    died_at=optional(read_host_id),
    max_deliveries=optional(count),
)


_PLAIN_TRAITS = [[keep, None, False, 0, None, None] for keep in PLAIN]


def read_arrival(wire: Any) -> Arrival:
    """From protocol 2 on, a job's traits follow as a seventh item."""
    if type(wire) is list and len(wire) == 6 and wire[5] in _PLAIN_TRAITS and wire[1] == OUT:
        # Nearly every tuple, which is spared the walk over its traits.
        number, _, request, order, fields, (keep, *_) = wire
        request = None if request is None else count(request)
        return Arrival(count(number), OUT, request, count(order), *read_tuple(fields, False), PLAIN[keep])
    has_job = type(wire) is list and len(wire) == 7
    number, kind, request, order, (fields, weight), kept = _read_transfer(wire[:6] if has_job else wire)
    traits = Traits(*kept)
    if has_job:
        traits = traits._replace(job=Job.from_list(_read_job(wire[6])))
    if (traits.keep == "connection") != (traits.owner is not None) or (
        kind == OUT and traits.owner is not None
    ):
        raise BadRequest("a transfer's owner does not fit how it is kept")
    if kind in INTERNAL_KINDS and traits.keep != "disk":
        raise BadRequest("internal tuples are kept on disk")
    if traits.max_deliveries is not None and weight >= limits.VALUE_DEPTH_LEVELS * LIST_BYTES:
        dead_form(fields, weight)
    return Arrival(number, kind, request, order, fields, weight, traits)


_lane = one_of("out", "take")

# From now on take transfers only with this token. The answer has the mark: the last number that was stored.
OPEN = _add("open", lane=_lane, token=count)
OPENED = _add("opened", lane=_lane, token=count, mark=count)
# Store these. The answer has the new mark. After a `refusal`, the token is void.
MOVE = _add("move", lane=_lane, token=count, transfers=list_of(read_arrival))
MOVED = _add("moved", lane=_lane, token=count, mark=count, refusal=optional(_refusal))
# Protocol 2: as `move`, for tuples kept in memory. The receiver may answer without storing its mark, and then
# hides them until `show` says that the sender has dropped them.
MOVE_UNSYNCED = _add("move.unsynced", lane=one_of("out"), token=count, transfers=list_of(read_arrival))
SHOW = _add("show", lane=one_of("out"), token=count, mark=count)
# Nothing is in doubt any more, so drop the mark.
FORGET = _add("forget", lane=_lane, token=count)
# Receiver to a sender that comes up: I still keep a mark, so settle it.
MARKED = _add("marked", lane=_lane)

# Large values, all protocol 2: `large.sender` sends, and `large.receiver` gathers


def _digest(value: Any) -> bytes:
    if len(payload(value)) != 32:
        raise BadRequest("expected a SHA-256 digest")
    return bytes(value)


# I have a value whose CBOR has this digest and size. With `needs`, it is a tuple for your space.
LARGE = _add(
    "large", upload=count, digest=_digest, size=count, needs=optional(record(weight=count, keep=_keep))
)
# The two answers: I have it up to `offset`; or I have no room now.
LARGE_FROM = _add("large.from", upload=count, offset=count)
LARGE_DECLINED = _add("large.declined", upload=count, refusal=_refusal)
# The next bytes, and the answer to the last.
LARGE_PIECE = _add("large.piece", upload=count, data=payload)
LARGE_WHOLE = _add("large.whole", upload=count)
# Put the value into this message, at the place that `path` leads to, and handle that.
LARGE_USE = _add("large.use", upload=count, path=list_of(count), message=unchecked)
# Nobody waits for it any more.
LARGE_DROP = _add("large.drop", upload=count)
