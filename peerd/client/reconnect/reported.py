"""What a stream has told its reader, so that the reader's picture stays true when the stream starts again."""

from __future__ import annotations

from collections.abc import Hashable

from peerd.client.connection.plain import Message
from peerd.data.values import Value

# A `scan` or a single `find` that has reported more than this is not started again. Each costs 70 bytes.
RECONNECT_LISTED_TUPLES = 100_000


def identity(value: Value) -> Hashable:
    """Equal for values that the daemon holds equal."""
    if type(value) is list:
        return tuple(map(identity, value))
    if type(value) is dict:
        return frozenset((key, identity(item)) for key, item in value.items())
    return (bool, value) if type(value) is bool else value


class Reported:
    """For a stream whose events need no mending."""

    can_resume = True

    def event(self, event: Message, frame: bytes) -> list[Message]:
        """The events that the reader gets for this one."""
        return [event]

    def lost(self) -> list[Message]:
        """The events that the reader gets after `gap`."""
        return []

    def reply(self, reply: Message) -> Message:
        return reply


class _Listing(Reported):
    """A `scan` or a single `find`. What it had reported is left out the next time."""

    def __init__(self, limit: Value) -> None:
        self._limit = limit
        self._count = 0
        # How often each event was reported, by its hash, and how often it is yet to be left out.
        self._reported: dict[int, int] = {}
        self._repeats: dict[int, int] = {}

    def event(self, event: Message, frame: bytes) -> list[Message]:
        digest = hash(frame)
        if self._repeats.get(digest):
            self._repeats[digest] -= 1
            return []
        if self._count == self._limit:
            return []
        self._count += 1
        self.can_resume = self._count <= RECONNECT_LISTED_TUPLES
        if self.can_resume:
            self._reported[digest] = self._reported.get(digest, 0) + 1
        return [event]

    def lost(self) -> list[Message]:
        self._repeats = self._reported.copy()
        return []

    def reply(self, reply: Message) -> Message:
        return reply | {"count": self._count} if "count" in reply else reply


class _Presence(Reported):
    """A lasting `find`, or `peers`. All that it reported goes with the daemon, and is reported afresh."""

    def __init__(self, comes: str, goes: str, *names: str) -> None:
        self._comes, self._goes, self._names = comes, goes, names
        self._present: dict[Hashable, list[Message]] = {}

    def event(self, event: Message, frame: bytes) -> list[Message]:
        name = identity([event.get(field) for field in self._names])
        if event["event"] == self._comes:
            self._present.setdefault(name, []).append(event)
        elif event["event"] == self._goes and name in self._present:
            self._present[name].pop()
            if not self._present[name]:
                del self._present[name]
        return [event]

    def lost(self) -> list[Message]:
        present, self._present = self._present, {}
        return [event | {"event": self._goes} for events in present.values() for event in events]


class _Watch(Reported):
    """A `watch`. What went during the gap is unset just before the next `current`."""

    def __init__(self) -> None:
        self._present: dict[Hashable, Message] = {}
        self._unconfirmed: dict[Hashable, Message] = {}

    def event(self, event: Message, frame: bytes) -> list[Message]:
        if event["event"] == "current":
            gone, self._unconfirmed = self._unconfirmed, {}
            return [*gone.values(), event]
        if event["event"] in ("set", "unset"):
            name = identity([event.get("group"), event["tuple"][:-1]])
            self._unconfirmed.pop(name, None)
            self._present.pop(name, None)
            if event["event"] == "set":
                kept: Message = {field: event[field] for field in ("tuple", "group") if field in event}
                self._present[name] = {"id": event["id"], "event": "unset", **kept, "reason": "missed"}
        return [event]

    def lost(self) -> list[Message]:
        self._unconfirmed |= self._present
        self._present = {}
        return []


def reported_by(request: Message) -> Reported:
    op = request["op"]
    if op == "watch":
        return _Watch()
    if op == "peers":
        return _Presence("up", "down", "host_id")
    if op == "find" and request.get("lifetime"):
        return _Presence("match", "gone", "host", "tuple")
    return _Listing(request.get("limit")) if op in ("scan", "find") else Reported()
