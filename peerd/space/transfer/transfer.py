"""A transfer is a tuple on its way to another host."""

from __future__ import annotations

from typing import Any

from peerd.ports import Call, HostId
from peerd.space.accounting import State
from peerd.space.entry import Entry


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
