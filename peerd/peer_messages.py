"""How a service declares its messages to other hosts. Each service does so in its own `messages.py`.

On the wire a message is a list: the name of its kind, then its fields in the order declared.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from operator import call
from typing import Any

from peerd.data.checks import Check
from peerd.errors import BadRequest
from peerd.ports import HostId, Message


class Kind:
    """One kind of message. Calling it with the fields' values makes a message."""

    __slots__ = ("checks", "fields", "name")

    def __init__(self, name: str, fields: dict[str, Check]) -> None:
        self.name = name
        self.fields = tuple(fields)
        self.checks = tuple(fields.values())

    def __call__(self, *values: Any) -> Message:
        assert len(values) == len(self.fields), self.name
        return [self.name, *values]


# Each is called with the sending host, and then the checked fields.
Handlers = Mapping[Kind, Callable[..., None]]


class MessageSet:
    """All the messages of one service."""

    def __init__(self, service: str) -> None:
        self.service = service
        self.kinds: dict[str, Kind] = {}

    def add(self, name: str, /, **fields: Check) -> Kind:
        assert name not in self.kinds, name
        self.kinds[name] = Kind(name, fields)
        return self.kinds[name]

    def receiver(self, *parts: Handlers) -> Callable[[HostId, Message], None]:
        """A `Service.receive` that checks every field before a handler sees any."""
        table = {kind.name: (handler, kind.checks) for part in parts for kind, handler in part.items()}
        assert table.keys() == self.kinds.keys(), "every kind of message has a handler"

        def receive(host: HostId, message: Message) -> None:
            name = message[0] if type(message) is list and message else None
            if type(name) is not str or name not in table:
                raise BadRequest("unknown kind of peer message")
            handler, checks = table[name]
            if len(message) != len(checks) + 1:
                raise BadRequest(f"peer message {name!r} has {len(message) - 1} fields, not {len(checks)}")
            handler(host, *map(call, checks, message[1:]))

        return receive
