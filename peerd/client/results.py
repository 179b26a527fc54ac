"""What the client returns, and how each is made from the daemon's message."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, TypeVar

from peerd.data.values import Value, read_value
from peerd.errors import PeerdError, from_code

if TYPE_CHECKING:
    from collections.abc import Callable

    from peerd.client.wire import Message

    # To type checkers SimpleNamespace has every attribute, which would hide a misspelt one.
    class SimpleNamespace:
        def __init__(self, **fields: Any) -> None: ...
else:
    from types import SimpleNamespace

_Fields = tuple[Any, ...]


class Stored(tuple[Any, ...]):
    """A tuple from the space. It unpacks and compares like a plain one, and says whether it is `shared`.

    `failure` tells why its last lease failed, where the daemon reports that.
    """

    shared: bool = False
    failure: dict[str, Any] | None = None


class Match(Stored):
    """A tuple from the space, which also says which `host` had it.

    `gone` is true only in a `find` with `gone=True`, for a tuple that is no longer there. A `find` also
    gives the `host_id` if several hosts have that name.
    """

    host: str
    host_id: str | None = None
    gone: bool = False


class Outbox(list["OutboxEntry"]):
    """The tuples that wait for other hosts. `more` counts those left out of a long list."""

    more: int = 0


class Record(SimpleNamespace):
    """A message's fields as attributes, with any that a later daemon adds. `vars()` gives a dict."""


class Status(Record):
    """This host, and how much it holds."""

    name: str
    id: str
    group: str
    role: Literal["admin", "member", "guest"]
    listen: list[str]
    peers: int
    tuples: int
    outbox: int
    leases: int
    acks: int
    shared: int
    bytes: int
    files: int
    file_bytes: int
    memory: dict[str, int]
    uptime: float
    version: str
    protocol: int
    limits: dict[str, Any]
    warnings: list[str]


class Peer(Record):
    """A reachable host."""

    name: str
    id: str
    group: str
    hops: int
    guest: bool = False


class PeerEvent(Peer):
    """A host that came or went."""

    event: Literal["up", "down"]


class Member(Record):
    """A host of the mesh. If it is not `reachable`, it has been `away` for that many seconds."""

    name: str
    id: str
    role: Literal["admin", "member", "guest"]
    reachable: bool
    away: float
    version: str | None
    addresses: list[str]
    paired_by: str | None


class Change(Record):
    """What a `watch` reports. `current` follows the present matches, and `gap` the loss of the daemon.

    A `set` has the `host` that set the tuple, its `age` and any `ttl`. An `unset` has a `reason`.
    """

    event: Literal["set", "unset", "current", "gap"]
    tuple: _Fields = ()
    group: str | None = None
    host: str | None = None
    host_id: str | None = None
    age: float | None = None
    ttl: float | None = None
    reason: Literal["unset", "expired", "changed", "missed"] | None = None
    keep: Literal["memory"] | None = None


class OutboxEntry(Record):
    """A tuple on its way to `host`. If `in_doubt`, it was sent and may have arrived.

    A large one that has begun to cross has its `size` in bytes, and how many of them are `sent`.
    One for a `group` has an empty `host` until a member is chosen.
    """

    tuple: _Fields
    host: str
    in_doubt: bool
    group: str | None = None
    sent: int | None = None
    size: int | None = None


class Join(Record):
    """Two agent groups became one. `sid` names the join for `disc`; `peer` has `agent` and `host`."""

    sid: str
    values: _Fields
    peer: dict[str, str]
    epoch: str


class Event(Record):
    """What came of a `sync`. `offer` is the index of the offer that happened.

    An event has `gate`, `parties` and `seq`; a join has `sid` and `peer`. The others are None.
    """

    offer: int
    values: _Fields
    epoch: str
    gate: str | None = None
    parties: int | None = None
    seq: int | None = None
    sid: str | None = None
    peer: dict[str, str] | None = None


class Notice(Record):
    """An agent group grew (`join`) or split (`pdisc`). A `gap`, when the daemon is lost, has empty fields."""

    event: Literal["join", "pdisc", "gap"]
    sid: str
    members: list[dict[str, str]]
    epoch: str
    tree: list[dict[str, Any]]


R = TypeVar("R", bound=Record)


def read_fields(wire: list[Value]) -> list[Value]:
    for field in wire:
        if type(field) is list or type(field) is dict:
            return [read_value(field) for field in wire]
    return wire


def match(message: Message, kind: type[Match] = Match) -> Match:
    found = kind(read_fields(message["tuple"]))
    found.host = message["host"]
    if "shared" in message:
        found.shared = message["shared"]
    if "failure" in message:
        found.failure = read_value(message["failure"])
    return found


def stored(event: Message) -> Stored | None:
    if event["event"] != "match":
        return None
    found = Stored(read_fields(event["tuple"]))
    if "shared" in event:
        found.shared = event["shared"]
    if "failure" in event:
        found.failure = read_value(event["failure"])
    return found


def change(event: Message) -> Change:
    fields = event.copy()
    fields.pop("id", None)
    if "tuple" in fields:
        fields["tuple"] = tuple(read_fields(fields["tuple"]))
    return Change(**fields)


def count(reply: Message) -> int:
    return int(reply["count"])


def payload(message: Message) -> Message:
    """A message without its envelope."""
    return {key: value for key, value in message.items() if key != "id" and key != "ok"}


def record(kind: type[R]) -> Callable[[Message], R]:
    def read(message: Message) -> R:
        fields = message.copy()
        fields.pop("id", None)
        fields.pop("ok", None)
        # In a message `id` is the request's, so a host's own has another name.
        if "host_id" in fields:
            fields["id"] = fields.pop("host_id")
        if "values" in fields:
            fields["values"] = tuple(read_fields(fields["values"]))
        return kind(**fields)

    return read


def outbox(reply: Message) -> Outbox:
    entries = Outbox(
        OutboxEntry(**entry | {"tuple": tuple(read_fields(entry["tuple"]))}) for entry in reply["tuples"]
    )
    entries.more = reply.get("more", 0)
    return entries


def nothing(reply: Message) -> None:
    return None


def refusal(reply: Message) -> PeerdError:
    details = payload(reply)
    return from_code(details.pop("error"), details.pop("message"), **details)


def refused(error: PeerdError) -> Message:
    """The reply that stands for an error found by the client itself."""
    return {"ok": False, "error": error.code, "message": error.message, **error.details}
