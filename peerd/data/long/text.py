"""Joins long text in steps.

With one emoji, 16 MiB of text take 64 MiB, and `str.join` writes all those new pages in one call. Python has
no other way to make a string, but its C API can make an empty one and fill it.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache

from peerd import limits
from peerd.data.long.runs import Steps

# Text that takes no more memory than this is joined at once.
TEXT_JOIN_BYTES = 2 * limits.MIB

# The highest character of each of Python's forms of text, and what finds a higher one.
_ASCII, _LATIN, _BASIC, _ANY = 0x7F, 0xFF, 0xFFFF, 0x10FFFF
_PAST_LATIN = re.compile("[^\0-\xff]")
_PAST_BASIC = re.compile("[\U00010000-\U0010ffff]")


def widest(parts: list[str]) -> Steps[int]:
    """The highest character of the narrowest form that holds all the parts."""
    highest = _ASCII
    for part in parts:
        if highest < _ANY and not part.isascii():
            form = _ANY if _PAST_BASIC.search(part) else _BASIC if _PAST_LATIN.search(part) else _LATIN
            highest = max(highest, form)
            yield
    return highest


def joined_bytes(parts: list[str], highest: int) -> int:
    return (4 if highest == _ANY else 2 if highest == _BASIC else 1) * sum(map(len, parts))


def join(parts: list[str], highest: int) -> Steps[str]:
    """It empties `parts`. `highest` must be what `widest` gave, or the text would equal no other."""
    if joined_bytes(parts, highest) <= TEXT_JOIN_BYTES or (functions := _load()) is None:
        text = "".join(parts)
        parts.clear()
        return text
    new, copy = functions
    # A string can be filled only while there is one reference to it, and a debugger adds one to a variable.
    made: list[str] = [new(sum(map(len, parts)), highest)]
    position = 0
    parts.reverse()
    while parts:
        part, address = parts.pop(), id(made[0])
        position += copy(address, position, part, 0, len(part))
        yield
    return made[0]


@cache
def _load() -> tuple[Callable[..., str], Callable[..., int]] | None:
    try:
        from ctypes import PYFUNCTYPE, c_ssize_t, c_uint32, c_void_p, py_object, pythonapi

        new = PYFUNCTYPE(py_object, c_ssize_t, c_uint32)
        copy = PYFUNCTYPE(c_ssize_t, c_void_p, c_ssize_t, py_object, c_ssize_t, c_ssize_t)
        return new(("PyUnicode_New", pythonapi)), copy(("PyUnicode_CopyCharacters", pythonapi))
    except (AttributeError, ImportError):
        return None
