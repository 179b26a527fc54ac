"""Checks for the fields of messages from other hosts."""

from __future__ import annotations

from collections.abc import Callable
from operator import call
from typing import Any

from peerd import limits
from peerd.data.names import printable
from peerd.data.slicing import paced
from peerd.data.values import INT_MAX, brief
from peerd.errors import BadRequest

# Returns the field as its handler wants it, or raises `PeerdError`.
Check = Callable[[Any], Any]


def count(value: Any) -> int:
    if type(value) is not int or not 0 <= value <= INT_MAX:
        raise BadRequest(f"expected a whole number, zero or more, not {brief(value)}")
    return value


def flag(value: Any) -> bool:
    if type(value) is not bool:
        raise BadRequest(f"expected true or false, not {brief(value)}")
    return value


def payload(value: Any) -> bytes:
    """Bytes that are not looked into, so that the check is quick however long they are."""
    if type(value) is not bytes:
        raise BadRequest(f"expected bytes, not {brief(value)}")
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
        return list(map(inner, paced(value, len(value)))) if value else []

    return check


def at_most(most: int, inner: Check, least: int = 0) -> Check:
    """As `list_of`, for a list of bounded length."""
    items = list_of(inner)

    def check(value: Any) -> Any:
        if type(value) is list and not least <= len(value) <= most:
            raise BadRequest(f"expected a list of {least} to {most} items")
        return items(value)

    return check


def exactly(length: int) -> Check:
    def check(value: Any) -> bytes:
        if type(value) is not bytes or len(value) != length:
            raise BadRequest(f"expected {length} bytes")
        return value

    return check


def record(**fields: Check) -> Check:
    """A list with one item for each field, in this order. The names do not travel."""
    checks = tuple(fields.values())

    def check(value: Any) -> list[Any]:
        if type(value) is not list or len(value) != len(checks):
            raise BadRequest(f"expected a list of {len(checks)} items: {', '.join(fields)}")
        return list(map(call, checks, value))

    return check


def unchecked(value: Any) -> Any:
    """For a field that its handler checks, together with another."""
    return value


def error_text(value: Any) -> str:
    if type(value) is not str or len(value) > limits.PEER_ERROR_CHARS:
        raise BadRequest("expected an error's message")
    return printable(value)
