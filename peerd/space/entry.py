"""A tuple that this host holds, in its space or in its outbox."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from peerd import limits
from peerd.data.values import Value
from peerd.data.weights import Weight
from peerd.ports import Timer
from peerd.space.job import Job

Fields = list[Value]


class Traits(NamedTuple):
    """How a tuple is kept. Immutable, so that plain tuples all share one."""

    keep: str = "disk"
    expires: float | None = None  # on this host's clock
    copy: bool = False  # made by a copying lookup, so it answers no lookup
    deliveries: int = 0
    max_deliveries: int | None = None
    owner: int | None = None  # the client, for `keep="connection"`
    # Set on a replica of a shared tuple, which nothing may take. It names the write, alike on every host.
    shared: bytes | None = None
    group: str | None = None  # that shares it
    job: Job | None = None

    @property
    def priority(self) -> int:
        return 0 if self.job is None else self.job.priority

    def ttl(self, now: float) -> float | None:
        return None if self.expires is None else max(self.expires - now, 0.0)

    def extras(self, now: float) -> dict[str, Any]:
        """What a client needs to put the tuple back as it was."""
        extras = {"ttl": self.ttl(now), "max_deliveries": self.max_deliveries}
        extras = {name: value for name, value in extras.items() if value is not None}
        if self.job is not None:
            extras |= self.job.describe(now)
        return extras if self.keep == "disk" else {**extras, "keep": self.keep}


PLAIN = {"disk": Traits(), "memory": Traits("memory")}


class Follower(Protocol):
    """A continuous lookup, which hears of matching tuples as they come and go."""

    def appeared(self, entry: Entry) -> None: ...

    def gone(self, entry: Entry) -> None: ...


class Entry:
    """Once removed, an entry is never used again: a tuple that is put back gets a new one."""

    __slots__ = ("fields", "followers", "leased", "order", "overhead", "row", "timer", "traits", "weight")

    def __init__(self, row: int, order: int, fields: Fields, weight: Weight, traits: Traits) -> None:
        self.row = row  # its id in the store
        self.order = order  # its age, which it keeps when it is put back
        self.fields = fields  # empty once removed
        self.weight = weight
        self.overhead = limits.TUPLE_OVERHEAD_BYTES  # what it is charged beside its weight
        self.traits = traits
        self.leased = False
        self.timer: Timer | None = None
        self.followers: dict[Follower, None] | None = None


REMOVED: Fields = []
