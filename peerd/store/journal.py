"""The journal's format, and how it is read after a crash.

An entry holds one batch, or a stamp: the store's time, written just before a sync. Its head has the salt of
the start that wrote it, a number that rises by one, its length and a checksum. The database holds the salt
and the number of the last entry that it has, so the files are never erased: whatever else is in them, from
earlier in this start or from another, is passed over.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from zlib import crc32

from peerd.store.batch import Batch, decode_name, encode_name

SALT_BYTES = 8

_HEAD = struct.Struct("<8sQII")
HEAD_BYTES = _HEAD.size
# Its kind, a row's id, and the lengths of the two strings that follow. The second is -1 for None.
_CHANGE = struct.Struct("<Bqii")
_DELETE, _INSERT, _UPDATE, _RECORD, _STAMP = range(5)
# The checksum starts from the entry's number, modulo this prime. It covers the salt too: each start numbers
# from 1, so a torn write can put the new salt in front of an earlier start's entry of the same number.
_SEEDS = 2**32 - 5

_pack_head, _pack = _HEAD.pack, _CHANGE.pack


class Position(NamedTuple):
    salt: bytes
    number: int


# That of a database which has never had a journal.
NOWHERE = Position(b"", 0)


class Replay(NamedTuple):
    batch: Batch  # all that the database lacks
    stamp: bytes | None  # the latest
    has_gap: bool


def entry(salt: bytes, number: int, content: bytes) -> bytes:
    return _pack_head(salt, number, len(content), crc32(content, crc32(salt, number % _SEEDS))) + content


def encode_stamp(stamp: bytes) -> bytes:
    return _pack(_STAMP, 0, len(stamp), -1) + stamp


def encode(batch: Batch) -> bytes:
    parts: list[bytes] = []
    if batch.deletes:
        for id in batch.deletes:
            parts.append(_pack(_DELETE, id, 0, -1))
    if batch.inserts:
        for id, (body, state) in batch.inserts.items():
            if state is None:
                parts += (_pack(_INSERT, id, len(body), -1), body)
            else:
                parts += (_pack(_INSERT, id, len(body), len(state)), body, state)
    if batch.updates:
        for id, state in batch.updates.items():
            parts += (_pack(_UPDATE, id, 0, -1 if state is None else len(state)), state or b"")
    if batch.records:
        for (kind, key), value in batch.records.items():
            # The length of the kind, in characters, takes the place of the id.
            name = encode_name(kind + key)
            parts += (_pack(_RECORD, len(kind), len(name), -1 if value is None else len(value)), name)
            parts.append(value or b"")
    return b"".join(parts)


def decode(content: memoryview, batch: Batch) -> bytes | None:
    """Adds an entry's changes to `batch`, or returns its stamp."""
    at = 0
    while at < len(content):
        kind, id, first_bytes, second_bytes = _CHANGE.unpack_from(content, at)
        middle = at + _CHANGE.size + first_bytes
        first = bytes(content[at + _CHANGE.size : middle])
        at = middle + max(second_bytes, 0)
        second = None if second_bytes < 0 else bytes(content[middle:at])
        if kind == _DELETE:
            batch.delete(id)
        elif kind == _INSERT:
            batch.insert(id, first, second)
        elif kind == _UPDATE:
            batch.update(id, second)
        elif kind == _RECORD:
            name = decode_name(first)
            batch.set_record(name[:id], name[id:], second)
        else:
            return first
    return None


def entries(file: bytes, after: Position) -> Iterator[tuple[int, memoryview]]:
    """The number and content of each sound entry that is later than `after`, wherever in the file it is."""
    view, at = memoryview(file), 0
    while after.salt and 0 <= (at := file.find(after.salt, at)) <= len(file) - HEAD_BYTES:
        salt, number, length, checksum = _HEAD.unpack_from(file, at)
        content, seed = view[at + HEAD_BYTES : at + HEAD_BYTES + length], crc32(salt, number % _SEEDS)
        if number > after.number and len(content) == length and crc32(content, seed) == checksum:
            yield number, content
            at += HEAD_BYTES + length
        else:
            at += 1


def replay(files: Iterable[bytes], after: Position) -> Replay:
    """What was written after `after`. It does no harm if the database has some of that already.

    A power cut can leave a gap among unsynced entries, and then only those before it are whole. But a sync
    lies between any two stamps. So a gap before two stamps is damage, and what follows it was promised.
    """
    found = {number: content for file in files for number, content in entries(file, after)}
    stamps = sorted(number for number, content in found.items() if content[0] == _STAMP)
    last_synced = stamps[-2] if len(stamps) > 1 else 0
    batch, stamp, last = Batch(), None, after.number
    batch.in_doubt = True
    for number in sorted(found):
        if number > max(last + 1, last_synced):
            break
        stamp, last = decode(found[number], batch) or stamp, number
    return Replay(batch, stamp, has_gap=len(found) < max(found, default=last) - after.number)
