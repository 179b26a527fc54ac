"""Reads SQLite's files without SQLite, which gives up at the first bad page and writes when it closes.

The layout is that of SQLite's "Database File Format". Nothing here writes.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from peerd.store.sqlite.files import log_of, read_or_zeros
from peerd.store.sqlite.schema import PAGE_BYTES

_PAGE_SIZES = [1 << n for n in range(9, 17)]
_LOG_HEADER = struct.Struct(">I4xI4x8s2I")
_FRAME_HEADER = struct.Struct(">2I8s2I")
_LOG_MAGIC = 0x377F0682  # plus one if the checksums read words big-endian
_INDEX_INNER, _INDEX_LEAF, _TABLE_LEAF = 2, 10, 13
_INTEGER_BYTES = (0, 1, 2, 3, 4, 6, 8)


class Header(NamedTuple):
    application: int
    format: int


class Frame(NamedTuple):
    """One page in the log."""

    number: int
    offset: int
    pages_after: int  # the length of the database if this frame ends a commit, or else zero


class Image:
    """The database as of the last commit that its log leads to without a gap."""

    def __init__(self, path: Path) -> None:
        self._file = os.open(path, os.O_RDONLY)
        self._log = os.open(log_of(path) if log_of(path).exists() else os.devnull, os.O_RDONLY)
        self._frames: dict[int, Frame] = {}
        self.pages = -(-os.fstat(self._file).st_size // PAGE_BYTES)
        self.log_headless = False
        self.stranded: list[Frame] = []  # commits past a gap in the log, which SQLite would drop in silence
        self._read_log()

    def close(self) -> None:
        os.close(self._file)
        os.close(self._log)

    def _read_log(self) -> None:
        size = os.fstat(self._log).st_size
        if size <= _LOG_HEADER.size:
            return
        head = read_or_zeros(self._log, _LOG_HEADER.size, 0)
        magic, page_bytes, salt, *sums = _LOG_HEADER.unpack(head)
        order = ">" if magic == _LOG_MAGIC + 1 else "<"
        if magic & ~1 != _LOG_MAGIC or _checksum(order, head[:24], [0, 0]) != sums:
            self.log_headless, page_bytes, salt = True, PAGE_BYTES, None
        if page_bytes not in _PAGE_SIZES:
            return
        sound: list[Frame] = []
        frames = self.stranded if self.log_headless else sound
        step = _FRAME_HEADER.size + page_bytes
        for offset in range(_LOG_HEADER.size, size - step + 1, step):
            data = read_or_zeros(self._log, step, offset)
            number, pages_after, frame_salt, *frame_sums = _FRAME_HEADER.unpack_from(data)
            ours = number and salt in (None, frame_salt)
            if ours and _checksum(order, data[:8] + data[_FRAME_HEADER.size :], sums) == frame_sums:
                salt = frame_salt
                frames.append(Frame(number, offset + _FRAME_HEADER.size, pages_after))
            else:
                frames = self.stranded
            sums = frame_sums
        for frames in (sound, self.stranded):
            while frames and not frames[-1].pages_after:
                frames.pop()
        self.apply(sound)

    def apply(self, frames: list[Frame]) -> None:
        for frame in frames:
            self._frames[frame.number] = frame
            self.pages = frame.pages_after or self.pages

    def frame(self, frame: Frame) -> bytes:
        return read_or_zeros(self._log, PAGE_BYTES, frame.offset)

    def page(self, number: int) -> bytes:
        if number in self._frames:
            return self.frame(self._frames[number])
        return read_or_zeros(self._file, PAGE_BYTES, (number - 1) * PAGE_BYTES)

    def header(self) -> Header | None:
        """None unless both the file and its latest first page begin as a database does."""
        page = self.page(1)
        for start in (read_or_zeros(self._file, 24, 0), page):
            size = int.from_bytes(start[16:18])
            if start[:16] != b"SQLite format 3\0" or (size not in _PAGE_SIZES and size != 1):
                return None
            if start[18:20] not in (b"\1\1", b"\2\2") or start[21:24] != b"\x40\x20\x20":
                return None
        return Header(int.from_bytes(page[68:72]), int.from_bytes(page[60:64]))

    def cells(self, page: bytes) -> Iterator[tuple[int, list[object]]]:
        """The row id and columns of whatever in this page reads as a row. Some may be nonsense."""
        kind = page[0]
        if kind not in (_INDEX_INNER, _INDEX_LEAF, _TABLE_LEAF):
            return
        first = 12 if kind == _INDEX_INNER else 8
        count = min(int.from_bytes(page[3:5]), (PAGE_BYTES - first) // 2)
        for start in struct.unpack_from(f">{count}H", page, first):
            with suppress(IndexError, ValueError):
                size, at = _varint(page, start + 4 if kind == _INDEX_INNER else start)
                id, at = _varint(page, at) if kind == _TABLE_LEAF else (0, at)
                yield id, _columns(self._payload(page, at, size))

    def _payload(self, page: bytes, at: int, size: int) -> bytes:
        most = PAGE_BYTES - 35 if page[0] == _TABLE_LEAF else (PAGE_BYTES - 12) * 64 // 255 - 23
        if size <= most:
            return page[at : at + size]
        least = (PAGE_BYTES - 12) * 32 // 255 - 23
        local = least + (size - least) % (PAGE_BYTES - 4)
        end = at + (local if local <= most else least)
        payload, link = bytearray(page[at:end]), page[end : end + 4]
        while len(payload) < size:
            number = int.from_bytes(link)
            if not 0 < number <= self.pages or size > self.pages * PAGE_BYTES:
                raise ValueError("a broken chain of overflow pages")
            overflow = self.page(number)
            link = overflow[:4]
            payload += overflow[4 : 4 + size - len(payload)]
        return bytes(payload)


def _checksum(order: str, data: bytes, sums: list[int]) -> list[int]:
    a, b = sums
    for x, y in struct.iter_unpack(order + "2I", data):
        a = (a + x + b) & 0xFFFFFFFF
        b = (b + y + a) & 0xFFFFFFFF
    return [a, b]


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for end in range(at, at + 8):
        value = value << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return value, end + 1
    return value << 8 | data[at + 8], at + 9


def _columns(payload: bytes) -> list[object]:
    header_end, at = _varint(payload, 0)
    if header_end > 64:
        raise ValueError("more columns than any table has")
    columns: list[object] = []
    start = header_end
    while at < header_end:
        code, at = _varint(payload, at)
        if code in (8, 9):
            columns.append(code - 8)
            continue
        end = start + ((code - 12) // 2 if code >= 12 else _INTEGER_BYTES[code])
        data, start = payload[start:end], end
        columns.append(data if code >= 12 else int.from_bytes(data, signed=True) if code else None)
    return columns
