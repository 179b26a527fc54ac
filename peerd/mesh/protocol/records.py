"""The short forms in which protocol 2 speaks of records: versions, and deltas from one version to the next.

Any host can work out the delta between two records that it has seen, and any can rebuild the whole record
from it. So the records of protocol 1 hosts travel as deltas too, and those hosts are sent whole ones.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator, Mapping

from peerd import limits
from peerd.errors import BadRequest
from peerd.mesh.protocol import frames
from peerd.mesh.protocol.frames import LIFE_BYTES, Life, Record

# A record's key and serial. Serial 0 stands for no record at all.
_VERSION = struct.Struct(">QI")
_LAST_SERIAL = 2**32 - 1
# Key, new serial, checksum of the new neighbours, room, and how many neighbours go and come. Then a byte for
# the place of each that goes, and the lives of those that come.
_DELTA_HEAD = struct.Struct(">QIHhBB")


def key_of(life: Life) -> int:
    """A short name for a life. Its incarnation is random, so no two in a mesh are equal."""
    return int.from_bytes(life[:8]) ^ int.from_bytes(life[8:])


def write_versions(kind: int, serials: Mapping[int, int]) -> bytes:
    body = b"".join(_VERSION.pack(key, min(serial, _LAST_SERIAL)) for key, serial in serials.items())
    return frames.frame(kind, body)


def read_versions(body: bytes) -> dict[int, int]:
    if len(body) % _VERSION.size:
        raise BadRequest(f"a record's version takes {_VERSION.size} bytes")
    return dict(_VERSION.iter_unpack(body))


def _checksum(neighbours: list[Life]) -> int:
    return zlib.crc32(b"".join(neighbours)) & 0xFFFF


def _description(record: Record) -> tuple[object, ...]:
    return record.name, record.group, record.addresses, record.gone, record.protocol


def write_delta(old: Record, new: Record) -> bytes | None:
    """None unless `new` is the very next version, and differs only in its room and a few links."""
    if new.serial != old.serial + 1 or _description(new) != _description(old):
        return None
    listed, kept, gone = list(new.neighbours), 0, []
    for place, life in enumerate(old.neighbours):
        if kept < len(listed) and listed[kept] == life:
            kept += 1
        else:
            gone.append(place)
    try:
        counts = len(gone), len(listed) - kept
        head = _DELTA_HEAD.pack(key_of(new.life), new.serial, _checksum(listed), new.room, *counts)
        return head + bytes(gone) + b"".join(listed[kept:])
    except (struct.error, ValueError):  # a number is too large for its field
        return None


def read_deltas(body: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Each delta, after its key and the serial that it leads to."""
    start = 0
    while start + _DELTA_HEAD.size <= len(body):
        key, serial, _, _, going, coming = _DELTA_HEAD.unpack_from(body, start)
        end = start + _DELTA_HEAD.size + going + coming * LIFE_BYTES
        if end > len(body):
            break
        yield key, serial, body[start:end]
        start = end
    if start != len(body):
        raise BadRequest("a record's delta is cut short")


def apply_delta(old: Record, delta: bytes) -> Record | None:
    """None if the delta was made from some other record than `old`."""
    _, serial, checksum, room, going, _ = _DELTA_HEAD.unpack_from(delta)
    first = _DELTA_HEAD.size + going
    gone = delta[_DELTA_HEAD.size : first]
    listed = [life for place, life in enumerate(old.neighbours) if place > 255 or place not in gone]
    listed += [delta[at : at + LIFE_BYTES] for at in range(first, len(delta), LIFE_BYTES)]
    if serial != old.serial + 1 or checksum != _checksum(listed):
        return None
    whole = frames.write_record(
        old.life,
        serial,
        name=old.name,
        group=old.group,
        addresses=old.addresses,
        room=room,
        neighbours=listed,
        protocol=old.protocol,
        gone=old.gone,
    )
    if len(whole) > limits.LINK_FRAME_BYTES:
        raise BadRequest("a delta makes a record too long for a frame")
    return frames.read_record(whole)
