"""What one start leaves for the next: the generation, the time, and how far the journal has been applied."""

from __future__ import annotations

import struct
import time
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

from peerd import limits
from peerd.store.journal import NOWHERE, Position

# Each part is followed by its checksum. Every version must be able to read the first, which has the format.
_FIRST_PART = struct.Struct(">IQddd40s")
_POSITION = struct.Struct(">8sQ")
_FIRST_PART_BYTES = _FIRST_PART.size + 4
BOOKMARK_BYTES = _FIRST_PART_BYTES + _POSITION.size + 4


class Moment(NamedTuple):
    date: float
    uptime: float
    boot: bytes  # empty where the system does not name its boots


class Bookmark(NamedTuple):
    """Later bookmarks compare greater."""

    format: int
    generation: int
    time: float
    moment: Moment
    position: Position

    def encode(self) -> bytes:
        parts = [_FIRST_PART.pack(self.format, self.generation, self.time, *self.moment)]
        if self.position != NOWHERE:
            parts.append(_POSITION.pack(*self.position))
        return b"".join(part + crc32(part).to_bytes(4) for part in parts)


def _is_sound(part: bytes, layout: struct.Struct) -> bool:
    return len(part) == layout.size + 4 and crc32(part[:-4]).to_bytes(4) == part[-4:]


def decode_bookmark(data: object) -> Bookmark | None:
    if not isinstance(data, bytes):
        return None
    first, rest = data[:_FIRST_PART_BYTES], data[_FIRST_PART_BYTES:]
    if not _is_sound(first, _FIRST_PART):
        return None
    format, generation, store_time, date, uptime, boot = _FIRST_PART.unpack_from(first)
    position = Position(*_POSITION.unpack_from(rest)) if _is_sound(rest, _POSITION) else NOWHERE
    return Bookmark(format, generation, store_time, Moment(date, uptime, boot.rstrip(b"\0")), position)


def read_boot() -> bytes:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_bytes().strip()
    except OSError:
        return b""


def read_moment(boot: bytes) -> Moment:
    uptime = time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
    return Moment(time.time(), uptime, boot)


def date_jumped(before: Moment, now: Moment) -> bool:
    return abs((now.date - before.date) - (now.uptime - before.uptime)) > limits.STORE_DATE_JUMP_SECONDS


def resume(last: Bookmark | None, now: Moment) -> tuple[float, str | None]:
    """The store's time at `now`, and a warning if the time since `last` could not be counted."""
    if last is None:
        return 0.0, None
    then = last.moment
    if now.boot and now.boot == then.boot and now.uptime >= then.uptime:
        return last.time + now.uptime - then.uptime, None
    gap = now.date - then.date
    if 0 <= gap <= limits.STORE_DOWNTIME_SECONDS:
        return last.time + gap, None
    span = f"{abs(gap) / 86400:.0f} days" if abs(gap) >= 2 * 86400 else f"{abs(gap):.0f} s"
    return last.time, (
        f"the date went {'back' if gap < 0 else 'forward'} by {span} while peerd was stopped, so that time "
        "was not counted against TTLs and leases; check the system's date"
    )
