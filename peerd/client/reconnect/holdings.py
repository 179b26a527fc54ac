"""What a client has in the daemon only for as long as its connection, to be set up again on the next one.

That is its `keep=connection` tuples, the ends that it is connected to, and how long its agents linger.
The daemon does not say when another client takes such a tuple, so they are looked for now and then.
"""

from __future__ import annotations

from collections import Counter, OrderedDict
from collections.abc import Callable, Generator, Hashable
from functools import partial
from itertools import count, islice
from math import inf

from peerd import limits
from peerd.client.connection.plain import Message
from peerd.client.reconnect.reported import identity
from peerd.data.values import Value

# How often the tuples are looked for, and so how long before a loss another's take can go unnoticed.
RECONNECT_CHECK_SECONDS = 1.0
# One check looks for this many different tuples, or for three times as many as were stored since the last.
RECONNECT_CHECK_TUPLES = 256
# The daemon sends back each tuple that it finds, so past this much the next check waits longer.
RECONNECT_CHECK_BYTES = limits.MIB
# The client's latest leases on its own tuples, whose `ack` is known to remove one.
RECONNECT_OWN_LEASES = 1024

Ask = Callable[[Message, Callable[[Message], None]], None]
# Yields requests, and is sent their replies.
_Check = Generator[list[Message], list[Message], None]


class _Tuple:
    __slots__ = ("expires", "is_missed", "is_stored", "request", "size")

    def __init__(self, request: Message, size: int, expires: float) -> None:
        self.request, self.size, self.expires = request, size, expires
        self.is_stored: bool | None = True  # None until the daemon answers
        # The last check did not find it, so it is not restored. Only a second miss forgets it, since a
        # tuple is also out of sight for the moment that it is held for another host's `in`.
        self.is_missed = False


# Equal tuples, by the order in which they were stored.
_Equals = dict[int, _Tuple]


class Holdings:
    """Learns them from the client's requests. `ask` sends one of its own, and calls back with the reply."""

    def __init__(self, ask: Ask, clock: Callable[[], float], report: Callable[[str], None]) -> None:
        self.check_at = inf
        self._ask, self._clock, self._report = ask, clock, report
        self._settings: dict[tuple[str, str], Message] = {}
        self._tuples: OrderedDict[Hashable, _Equals] = OrderedDict()  # the next to look for is first
        self._leased: dict[str, Hashable] = {}
        self._order = count()
        self._added = 0
        self._is_checking = False
        self._has_warned = False  # on this connection, that a tuple was refused

    def succeeded(self, request: Message, size: int, reply: Message) -> None:
        """Takes note of a request that the daemon has carried out."""
        op = request["op"]
        if op == "out" and request.get("keep") == "connection":
            self._add(request, size)
        elif op == "in" and self._tuples and "host_id" not in reply:
            if (name := identity(reply["tuple"])) in self._tuples:
                self._leased[reply["lease"]] = name
                if len(self._leased) > RECONNECT_OWN_LEASES:
                    del self._leased[next(iter(self._leased))]
        elif op == "ack" and request["lease"] in self._leased:
            name = self._leased.pop(request["lease"])
            present = (order for order, held in self._tuples.get(name, {}).items() if not held.is_missed)
            self._forget(name, list(islice(present, 1)))
        elif op == "drop" and self._tuples and not self._is_checking:
            self.check_at = 0
        elif op == "channel.connect":
            self._settings["end", request["end"]] = {"op": op, "end": request["end"]}
        elif op in ("channel.disconnect", "channel.destroy"):
            self.forget_end(request["end"])
        elif op == "agent" and request.get("linger"):
            self._settings["agent", request["agent"]] = request
        elif op == "agent" and request.get("linger") == 0:
            self._settings.pop(("agent", request["agent"]), None)

    def forget_end(self, end: Value) -> bool:
        """False if the client was not connected to it."""
        return type(end) is str and self._settings.pop(("end", end), None) is not None

    def _add(self, request: Message, size: int) -> None:
        now = self._clock()
        held = _Tuple(request, size, now + (request.get("ttl") or inf))
        self._tuples.setdefault(identity(request["tuple"]), {})[next(self._order)] = held
        self._added += 1
        if not self._is_checking:
            self.check_at = min(self.check_at, now + RECONNECT_CHECK_SECONDS)

    def _forget(self, name: Hashable, orders: list[int]) -> None:
        equals = self._tuples.get(name, {})
        for order in orders:
            equals.pop(order, None)
        if not equals:
            self._tuples.pop(name, None)

    def lost(self) -> None:
        self.check_at, self._is_checking = inf, False
        self._has_warned = False
        self._leased.clear()
        for name, equals in list(self._tuples.items()):
            self._forget(name, [order for order, held in equals.items() if held.is_missed])

    def restore(self) -> None:
        for name, request in self._settings.items():
            self._ask(request, partial(self._setting_restored, name))
        everything = {order: held for equals in self._tuples.values() for order, held in equals.items()}
        for order in sorted(everything):
            self._store(everything[order])
        self._end_check(0)

    def _setting_restored(self, name: tuple[str, str], reply: Message) -> None:
        if not reply["ok"] and name in self._settings:
            del self._settings[name]
            self._report(f"could not set up the {name[0]} {name[1]!r} again: {reply['message']}")

    def _store(self, held: _Tuple) -> None:
        def stored(reply: Message) -> None:
            held.is_stored = reply["ok"]
            if not (reply["ok"] or self._has_warned):
                self._has_warned = True
                self._report(f"keep=connection tuples are missing until there is room: {reply['message']}")

        if (left := held.expires - self._clock()) > 0:
            held.is_stored = None
            self._ask(held.request | {"ttl": None if left == inf else left}, stored)

    def check(self) -> None:
        """Forgets tuples that have gone, and stores those for which there was no room."""
        self.check_at, self._is_checking = inf, True
        self._advance(self._check(), None)

    def _check(self) -> _Check:
        most, self._added = max(RECONNECT_CHECK_TUPLES, 3 * self._added), 0
        sought: dict[Hashable, _Equals] = {}
        for name in list(islice(self._tuples, most)):
            self._tuples.move_to_end(name)
            equals, now = self._tuples[name], self._clock()
            self._forget(name, [order for order, held in equals.items() if held.expires <= now])
            if stored := {order: held for order, held in equals.items() if held.is_stored}:
                sought[name] = stored
        size = sum(held.size for equals in sought.values() for held in equals.values())
        replies = yield [_scan(equals) for equals in sought.values()]
        short = [name for name, reply in zip(sought, replies, strict=True) if _lacks(sought[name], reply)]
        gone: dict[Hashable, int] = {}
        if short:
            # A scan does not see a tuple that is leased, and that one may yet come back.
            leases, *replies = yield [{"op": "leases"}, *(_scan(sought[name]) for name in short)]
            leased = Counter(identity(lease["tuple"]) for lease in leases.get("leases", ()))
            for name, reply in zip(short, replies, strict=True):
                gone[name] = _lacks(sought[name], reply) - leased[name]
        for name, equals in sought.items():
            self._note_gone(name, equals, gone.get(name, 0))
        for equals in islice(reversed(self._tuples.values()), most):
            for held in equals.values():
                if held.is_stored is False:
                    self._store(held)
        self._end_check(size)

    def _note_gone(self, name: Hashable, equals: _Equals, gone: int) -> None:
        """Of equal tuples, the oldest go first."""
        for place, (order, held) in enumerate(equals.items()):
            if place < gone and held.is_missed:
                self._forget(name, [order])
            held.is_missed = place < gone

    def _end_check(self, size: int) -> None:
        pause = RECONNECT_CHECK_SECONDS * max(size / RECONNECT_CHECK_BYTES, 1)
        self.check_at, self._is_checking = self._clock() + pause if self._tuples else inf, False

    def _advance(self, check: _Check, replies: list[Message] | None) -> None:
        try:
            requests = next(check) if replies is None else check.send(replies)
        except StopIteration:
            return
        answers: dict[int, Message] = {}

        def answered(place: int, reply: Message) -> None:
            answers[place] = reply
            if len(answers) == len(requests):
                self._advance(check, [answers[place] for place in range(len(requests))])

        for place, request in enumerate(requests):
            self._ask(request, partial(answered, place))
        if not requests:
            self._advance(check, [])


def _scan(equals: _Equals) -> Message:
    return {"op": "scan", "pattern": next(iter(equals.values())).request["tuple"], "limit": len(equals)}


def _lacks(equals: _Equals, scanned: Message) -> int:
    found: int = scanned.get("count", len(equals))
    return len(equals) - found
