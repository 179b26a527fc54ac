"""What a command's output stands for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from peerd.data import jsontext
from peerd.data.values import Value, read_value
from peerd.errors import PeerdError


class Result(NamedTuple):
    wire: list[Value]
    is_wrapped: bool


def result_of(
    job: list[Value], printed: bytes, tag: str | None, files: Sequence[Value] = ()
) -> Result | None:
    """`files` are references, which become its last fields."""
    if tag is None and not files and not printed.strip():
        return None
    field = _field(printed)
    if tag is None and type(field) is list and field:
        return Result([*field, *files], False)
    return Result(["result" if tag is None else tag, job, field, *files], True)


def _field(printed: bytes) -> Value:
    """JSON if it is a value, as for an argument. Otherwise text without its last newline, or else bytes."""
    try:
        text = printed.decode()
    except UnicodeDecodeError:
        return printed
    try:
        wire = jsontext.decode(text)
        read_value(wire)
    except PeerdError:
        return text.removesuffix("\n")
    return wire
