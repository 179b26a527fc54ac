"""How a service declares its messages to other hosts. Each service does so in its own `messages.py`.

On the wire a message is a list: the name of its kind, then its fields in the order declared.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from operator import call
from typing import Any, ClassVar

from peerd import limits
from peerd.data.checks import Check, payload
from peerd.errors import BadRequest
from peerd.ports import CheckedMessage, HostId, Message


class Kind:
    """One kind of message. Calling it with the fields' values makes a message."""

    __slots__ = ("checks", "combine", "fields", "name")

    def __init__(self, name: str, fields: dict[str, Check]) -> None:
        self.name = name
        self.fields = tuple(fields)
        self.checks = tuple(fields.values())
        # Checks the fields that depend on each other. It gets all of them, and returns the handler's.
        self.combine: Callable[..., list[Any]] | None = None

    def __call__(self, *values: Any) -> Message:
        assert len(values) == len(self.fields)
        return [self.name, *values]


# Each is called with the sending host, and then the checked fields.
Handlers = Mapping[Kind, Callable[..., None]]


class MessageSet:
    """All the messages of one service. A check looks at nothing but its field, since it may run in slices."""

    by_service: ClassVar[dict[str, MessageSet]] = {}

    def __init__(self, service: str) -> None:
        self.service = service
        self.kinds: dict[str, Kind] = {}
        self.by_service[service] = self

    def add(self, wire_name: str, /, **fields: Check) -> Kind:
        assert wire_name not in self.kinds, wire_name
        self.kinds[wire_name] = Kind(wire_name, fields)
        return self.kinds[wire_name]

    def check(self, message: Message) -> CheckedMessage:
        name = message[0] if type(message) is list and message else None
        if type(name) is not str or name not in self.kinds:
            raise BadRequest("unknown kind of peer message")
        kind = self.kinds[name]
        if len(message) != len(kind.checks) + 1:
            raise BadRequest(f"peer message {name!r} has {len(message) - 1} fields, not {len(kind.checks)}")
        fields = list(map(call, kind.checks, message[1:]))
        return CheckedMessage([name, *(fields if kind.combine is None else kind.combine(*fields))])

    def is_quick(self, message: Message) -> bool:
        """False for a message with long bytes that its check looks into, such as an encoded pattern."""
        kind = self.kinds.get(message[0]) if type(message[0]) is str else None
        return (
            kind is None
            or bytes not in map(type, message)
            or not any(
                type(field) is bytes and len(field) > limits.VALUE_FEW_BYTES and check is not payload
                for check, field in zip(kind.checks, message[1:], strict=False)
            )
        )

    def receiver(self, *parts: Handlers) -> Callable[[HostId, Message], None]:
        """A `Service.receive` that checks every field before a handler sees any."""
        handlers = {kind.name: handler for part in parts for kind, handler in part.items()}
        assert handlers.keys() == self.kinds.keys(), "every kind of message has a handler"
        plain = {
            name: (handlers[name], kind.checks, len(kind.checks) + 1)
            for name, kind in self.kinds.items()
            if kind.combine is None
        }

        def receive(host: HostId, message: Message) -> None:
            # `check` written out for the usual message, which saves two lists and a call.
            if type(message) is list and message and type(name := message[0]) is str and name in plain:
                handler, checks, length = plain[name]
                if len(message) == length:
                    handler(host, *map(call, checks, message[1:]))
                    return
            name, *fields = message if type(message) is CheckedMessage else self.check(message)
            handlers[name](host, *fields)

        return receive
