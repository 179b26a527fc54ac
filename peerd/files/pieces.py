"""A file on disk: its pieces in order, each followed by its check and a CRC-32. This runs in the disk's jobs.

A piece's check is the SHA-256 of all the content up to the piece's end. So the last check is the file's own
hash, and a receiver checks each piece and the whole in one pass. Two hosts whose checks agree at some piece
agree on all before it, so a transfer can go on from any source. The CRC covers the piece, its check and its
place, and lets one piece be read alone.
"""

from __future__ import annotations

import errno
import hashlib
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from peerd.data.files import amount, size_of
from peerd.files import bounds
from peerd.files.port import Buffer, Folder

PIECE = bounds.FILE_PIECE_BYTES
CHECK_BYTES = 32
_TRAILER_BYTES = CHECK_BYTES + 4
_STRIDE = PIECE + _TRAILER_BYTES
# What stands for the check before the first piece.
FIRST_CHECK = hashlib.sha256().digest()


class Damaged(OSError):
    """What is on the disk is not what was written."""

    def __init__(self, reason: str) -> None:
        super().__init__(errno.EIO, reason)


class Piece(NamedTuple):
    offset: int
    data: memoryview
    check: bytes


class Chunk(NamedTuple):
    """Part of a piece, from another host. The last part has the check that the piece must pass."""

    offset: int
    data: bytes
    check: bytes | None


def stored_length(size: int) -> int:
    return size + -(-size // PIECE) * _TRAILER_BYTES


def footprint(size: int) -> int:
    """What a file counts for against the quota."""
    return max(-(-size // bounds.FILE_BLOCK_BYTES), 1) * bounds.FILE_BLOCK_BYTES


def _seed(offset: int) -> int:
    return (offset // PIECE + 1) & 0xFFFFFFFF


def read_pieces(
    folder: Folder, key: str, start: int, end: int, check: bool = True
) -> tuple[bytes, list[Piece]]:
    """The check before the piece that holds `start`, and the pieces from there to `end`.

    They stop before one that is damaged. If that is the first, it raises `Damaged`. Without `check`, only a
    piece that is cut short counts as damaged.
    """
    first, size = start // PIECE, size_of(key)
    lead = _TRAILER_BYTES if first else 0
    length = stored_length(min(-(-end // PIECE) * PIECE, size)) - first * _STRIDE
    try:
        stored = memoryview(folder.read(key, first * _STRIDE - lead, lead + length))
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.EIO):
            raise Damaged(f"cannot be read ({error.strerror})") from None
        raise
    pieces = []
    for at, offset in enumerate(range(first * PIECE, end, PIECE)):
        length = min(PIECE, size - offset)
        whole = stored[lead + at * _STRIDE :][: length + _TRAILER_BYTES]
        if len(whole) < length + _TRAILER_BYTES:
            break
        if check and zlib.crc32(whole[:-4], _seed(offset)) != int.from_bytes(whole[-4:]):
            break
        pieces.append(Piece(offset, whole[:length], bytes(whole[length:-4])))
    if not pieces:
        raise Damaged(f"is damaged in the piece at byte {first * PIECE}")
    return bytes(stored[:CHECK_BYTES]) if first else FIRST_CHECK, pieces


def require_room(folder: Folder, more: int) -> None:
    if (free := folder.free_bytes()) < more + bounds.FILE_DISK_SPARE_BYTES:
        spare = amount(bounds.FILE_DISK_SPARE_BYTES)
        raise OSError(errno.ENOSPC, f"the disk has {amount(free)} free, and {spare} is kept for tuples")


class Writer:
    """Writes one file from its start. Its jobs must run one at a time.

    After a failed write or a bad piece it stands at the start of a piece, and can go on from there.
    """

    def __init__(self, name: str, *, has_start: bool = False) -> None:
        self.name = name
        self.has_start = has_start  # an earlier run left one on the disk, which `recover` has yet to read
        self.start_over()

    def start_over(self) -> None:
        self._whole = 0  # the bytes in whole pieces
        self._whole_hash = hashlib.sha256()
        self._go_back()

    def _go_back(self) -> None:
        self.size, self._hash, self._crc = self._whole, self._whole_hash.copy(), _seed(self._whole)

    @property
    def check(self) -> bytes:
        """That of the last whole piece."""
        return self._whole_hash.digest()

    def _add(self, data: Buffer) -> None:
        self._hash.update(data)
        self._crc = zlib.crc32(data, self._crc)
        self.size += len(data)

    def _trailer(self) -> bytes:
        check = self._hash.digest()
        return check + zlib.crc32(check, self._crc).to_bytes(4)

    def _end_piece(self) -> bytes:
        trailer = self._trailer()
        self._whole, self._whole_hash = self.size, self._hash
        self._go_back()
        return trailer

    def _write(self, folder: Folder, parts: Iterable[Buffer]) -> None:
        """Making the parts moves this writer on."""
        position = stored_length(self._whole) + self.size - self._whole
        before = self._whole, self._whole_hash
        try:
            made = list(parts)
            require_room(folder, sum(map(len, made)))
            folder.write(self.name, position, made)
        except FileNotFoundError:
            self.start_over()
            raise
        except OSError:
            self._whole, self._whole_hash = before
            self._go_back()
            raise

    def append(self, folder: Folder, data: bytes) -> None:
        """A client's bytes, of any length."""

        def parts() -> Iterable[Buffer]:
            rest = memoryview(data)
            while part := rest[: PIECE - self.size % PIECE]:
                self._add(part)
                yield part
                rest = rest[len(part) :]
                if self.size % PIECE == 0:
                    yield self._end_piece()

        self._write(folder, parts())

    def receive(self, folder: Folder, chunks: list[Chunk]) -> bool:
        """Another host's bytes. False if they did not all pass their checks."""

        def parts() -> Iterable[Buffer]:
            for chunk in chunks:
                if chunk.offset != self.size:
                    return
                self._add(chunk.data)
                if chunk.check is not None and chunk.check != self._hash.digest():
                    self._go_back()
                    return
                yield chunk.data
                if chunk.check is not None:
                    yield self._end_piece()

        self._write(folder, parts())
        return self.size == chunks[-1].offset + len(chunks[-1].data)

    def recover(self, folder: Folder, size: int) -> None:
        """Goes on through what an earlier run left, for as long as its pieces are sound."""
        for _ in range(bounds.FILE_SCAN_BYTES // PIECE):
            length = min(PIECE, size - self.size)
            try:
                stored = folder.read(self.name, stored_length(self.size), length + _TRAILER_BYTES)
            except OSError:
                stored = b""
            self._add(memoryview(stored)[:length])
            if not length or stored[length:] != self._trailer():
                self._go_back()
                self.has_start = False
                return
            self._end_piece()

    def finish(self, folder: Folder) -> str:
        """Syncs the file, and returns its key."""
        try:
            if self.size > self._whole or not self.size:
                self._write(folder, (self._end_piece() for _ in range(self.size > 0)))
            folder.sync(self.name, stored_length(self.size))
        except OSError:
            # After a failed sync nothing that was written can be trusted.
            self.start_over()
            raise
        return f"{self.check.hex()}-{self.size}"
