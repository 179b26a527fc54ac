"""Checks messages from other hosts against a table, before any handler sees them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from operator import call
from typing import Any

from peerd.data.values import INT_MAX, brief
from peerd.errors import BadRequest

# Returns the field as its handler wants it, or raises `PeerdError`.
Check = Callable[[Any], Any]

# For each kind of message: its handler, and a check for each field after the kind.
Table = Mapping[str, tuple[Callable[..., None], Sequence[Check]]]


def dispatch(table: Table, sender: object, message: Any) -> None:
    """Calls `handler(sender, *fields)` for the message `[kind, *fields]`."""
    if type(message) is not list or not message or type(message[0]) is not str or message[0] not in table:
        raise BadRequest("unknown kind of peer message")
    handler, checks = table[message[0]]
    if len(message) != len(checks) + 1:
        raise BadRequest(f"peer message {message[0]!r} has {len(message) - 1} fields, not {len(checks)}")
    handler(sender, *map(call, checks, message[1:]))


def count(value: Any) -> int:
    if type(value) is not int or not 0 <= value <= INT_MAX:
        raise BadRequest(f"expected a whole number, zero or more, not {brief(value)}")
    return value


def flag(value: Any) -> bool:
    if type(value) is not bool:
        raise BadRequest(f"expected true or false, not {brief(value)}")
    return value


def one_of(*choices: str) -> Check:
    def check(value: Any) -> str:
        if type(value) is not str or value not in choices:
            raise BadRequest(f"expected one of {', '.join(choices)}, not {brief(value)}")
        return value

    return check


def optional(inner: Check) -> Check:
    return lambda value: None if value is None else inner(value)


def list_of(inner: Check) -> Check:
    def check(value: Any) -> list[Any]:
        if type(value) is not list:
            raise BadRequest(f"expected a list, not {brief(value)}")
        return list(map(inner, value))

    return check


def record(*checks: Check) -> Check:
    """A list with one item for each check."""

    def check(value: Any) -> list[Any]:
        if type(value) is not list or len(value) != len(checks):
            raise BadRequest(f"expected a list of {len(checks)} items")
        return list(map(call, checks, value))

    return check
