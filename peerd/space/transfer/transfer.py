"""A transfer is a tuple on its way to another host."""

from __future__ import annotations

from typing import Any, NamedTuple

from peerd.data import checks
from peerd.data.names import read_seconds
from peerd.errors import BadRequest
from peerd.ports import Call, HostId
from peerd.space.accounting import State
from peerd.space.entry import Entry, Fields, Traits
from peerd.space.hosts import plain_tuple
from peerd.space.local.leases import dead_form

# A remote `out`; a tuple taken by a remote `in`; and one going home because its taker had gone.
OUT, TAKEN, BACK = "out", "taken", "back"
# The daemon's own tuples: see `internal`.
INTERNAL, EXPRESS = "mail", "express"
INTERNAL_KINDS = (INTERNAL, EXPRESS)

# Each pair of hosts has two lanes, so that a full receiver holds up only `out`.
LANES = {OUT: "out", TAKEN: "take", BACK: "take", INTERNAL: "out", EXPRESS: "take"}


class Transfer:
    __slots__ = (
        "address",
        "entry",
        "host",
        "key",
        "kind",
        "number",
        "promised",
        "request",
        "sent",
        "waiting",
    )

    entry: Entry

    def __init__(self, kind: str, address: str, request: int | None = None, key: str | None = None) -> None:
        self.kind = kind
        self.address = address  # a name or an id, as it was given
        self.request = request  # the remote `in` that it answers
        self.key = key
        # Set together. The number is durable before the transfer is sent.
        self.host: HostId | None = None
        self.number: int | None = None
        self.sent = False
        self.promised = False  # a retry of its `out` was told that it is in the outbox
        self.waiting: list[Call] = []

    def state(self) -> State:
        return {"parcel": [self.kind, self.address, self.host, self.number]}

    @classmethod
    def stored(cls, entry: Entry, state: list[Any]) -> Transfer:
        transfer = cls(state[0], state[1])
        transfer.entry = entry
        if state[3] is not None:
            transfer.host, transfer.number, transfer.sent = state[2], state[3], True
        return transfer

    def wire(self, now: float) -> list[Any]:
        entry = self.entry
        traits = entry.traits
        kept = [
            traits.keep,
            traits.ttl(now),
            traits.copy,
            traits.deliveries,
            traits.max_deliveries,
            traits.owner,
        ]
        return [self.number, self.kind, self.request, entry.order, entry.fields, kept]


class Arrival(NamedTuple):
    """A transfer as its receiver reads it. The traits' `expires` is still the time that is left."""

    number: int
    kind: str
    request: int | None
    order: int
    fields: Fields
    weight: int
    traits: Traits


_maybe_count = checks.optional(checks.count)
_read_transfer = checks.record(
    checks.count,
    checks.one_of(*LANES),
    _maybe_count,
    checks.count,
    plain_tuple,
    checks.record(
        checks.one_of("disk", "memory", "connection"),
        checks.optional(read_seconds),
        checks.flag,
        checks.count,
        _maybe_count,
        _maybe_count,
    ),
)


def read_arrival(wire: Any) -> Arrival:
    number, kind, request, order, (fields, weight), kept = _read_transfer(wire)
    traits = Traits(*kept)
    if (traits.keep == "connection") != (traits.owner is not None) or (
        kind == OUT and traits.owner is not None
    ):
        raise BadRequest("a parcel's owner does not fit how it is kept")
    if kind in INTERNAL_KINDS and traits.keep != "disk":
        raise BadRequest("internal tuples are kept on disk")
    if traits.max_deliveries is not None:
        dead_form(fields)
    return Arrival(number, kind, request, order, fields, weight, traits)
