"""Names, group paths and durations, as clients and other hosts send them."""

from __future__ import annotations

from peerd import limits
from peerd.data.values import brief
from peerd.errors import BadRequest, TooLarge

ROOT_GROUP = "/"


def read_name(value: object, what: str = "a name") -> str:
    """Non-empty text of bounded length, with no control characters."""
    if type(value) is not str or not value:
        raise BadRequest(f"{what} must be non-empty text, not {brief(value)}")
    if len(value) > limits.NAME_CHARS:
        raise TooLarge(f"{what} has at most {limits.NAME_CHARS} characters")
    if not value.isprintable() and any(map(_is_control, value)):
        raise BadRequest(f"{what} cannot hold control characters: {brief(value)}")
    return value


def _is_control(char: str) -> bool:
    # Not `isprintable`: that depends on Python's Unicode version, and all hosts must agree.
    return char < " " or "\x7f" <= char <= "\x9f" or "\ud800" <= char <= "\udfff"


def printable(text: str) -> str:
    """`text` with everything that a terminal might act on written as an escape."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def read_host_id(value: object) -> str:
    if not is_host_id(value):
        raise BadRequest(f"a host id is 16 hex digits, not {brief(value)}")
    return str(value)


def is_host_id(value: object) -> bool:
    return type(value) is str and len(value) == 16 and not value.strip("0123456789abcdef")


def read_group(value: object) -> str:
    """A group path in its one spelling: "/" for the root, otherwise with no slash at either end."""
    path = "" if value == "" else read_name(value, "a group").strip("/")
    if not path:
        return ROOT_GROUP
    if "//" in path:
        raise BadRequest(f"group {brief(value)} has an empty part; write it like campus/cs/lab")
    return path


def group_holds(outer: str, inner: str) -> bool:
    """True if a lookup in `outer` reaches a host in `inner`."""
    return outer in (ROOT_GROUP, inner) or inner.startswith(outer + "/")


def groups_holding(group: str) -> list[str]:
    """The group and those above it, from the root down."""
    parts = [] if group == ROOT_GROUP else group.split("/")
    return [ROOT_GROUP, *["/".join(parts[: end + 1]) for end in range(len(parts))]]


def read_seconds(value: object, what: str = "a time") -> float:
    if (type(value) is not int and type(value) is not float) or not value >= 0:
        raise BadRequest(f"{what} must be a number of seconds, zero or more, not {brief(value)}")
    if value > limits.DURATION_SECONDS:
        raise BadRequest(f"{what} must be at most {limits.DURATION_SECONDS} seconds (100 years)")
    return float(value)
