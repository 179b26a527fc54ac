"""How much memory this process uses, and how much it may."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from peerd import limits

# By the file system's type. Past `memory.high` a process is not killed, but slowed until it is of no use.
_LIMIT_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}


def resident_bytes() -> int:
    try:
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else peak * limits.KIB


def allowed_bytes(process: Path = Path("/proc/self")) -> int:
    """The machine's memory, or the least limit on the process's cgroup and those above it."""
    found = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    # Other systems have no cgroups.
    with suppress(OSError, ValueError):
        for file in _limit_files(process):
            # With no limit the file is missing, or says "max".
            with suppress(OSError, ValueError):
                found.append(int(file.read_bytes()))
    return min(found)


def _limit_files(process: Path) -> Iterator[Path]:
    groups = {}
    for line in _lines(process / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _lines(process / "mountinfo"):
        place, _, system = line.partition(" - ")
        kind, *_, options = system.split(" ")
        if kind not in groups or (kind == "cgroup" and "memory" not in options.split(",")):
            continue
        # A container's mount shows only a part of the tree, and its top is then the container's own group.
        top, mount = map(_unescape, place.split(" ")[3:5])
        inside = groups[kind].is_relative_to(top) and ".." not in groups[kind].parts
        steps = groups[kind].relative_to(top).parts if inside else ()
        for depth in range(len(steps) + 1):
            yield from (Path(mount, *steps[:depth], name) for name in _LIMIT_FILES[kind])


def _lines(file: Path) -> list[str]:
    return [os.fsdecode(line) for line in file.read_bytes().splitlines()]


def _unescape(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), path)
