"""A few bytes for a tuple that is no longer held, which tell most patterns that cannot have matched it.

An outline is the number of fields, and then a checksum of each of the name's first fields.
"""

from __future__ import annotations

from collections.abc import Callable
from zlib import crc32

from peerd.data import cbor
from peerd.data.patterns import Pattern
from peerd.data.values import Value
from peerd.space.entry import Fields
from peerd.space.shared.writes import canonical

_FIELDS = 8
_MOST_COUNTED = 255
_CHECKED_CHARS = 1024
_CHECKSUM_BYTES = 4


def _checksum(field: Value) -> bytes:
    if type(field) is list or type(field) is dict:
        return bytes(_CHECKSUM_BYTES)
    short = field[:_CHECKED_CHARS] if type(field) is str or type(field) is bytes else canonical(field)
    return crc32(cbor.encode(short)).to_bytes(_CHECKSUM_BYTES)


def outline_of(fields: Fields) -> bytes:
    checksums = map(_checksum, fields[: min(len(fields) - 1, _FIELDS)])
    return min(len(fields), _MOST_COUNTED).to_bytes(1) + b"".join(checksums)


def fits(pattern: Pattern) -> Callable[[bytes], bool]:
    """A test of outlines, which is true for that of every match."""
    arity = min(pattern.arity, _MOST_COUNTED)
    wanted = [
        (1 + path * _CHECKSUM_BYTES, _checksum(value))
        for path, value in pattern.keys
        if type(path) is int and path < _FIELDS
    ]

    def test(outline: bytes) -> bool:
        has_arity = outline[0] == arity or (pattern.open and outline[0] > arity)
        return has_arity and all(at >= len(outline) or outline.startswith(it, at) for at, it in wanted)

    return test
