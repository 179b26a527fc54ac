"""From the start of the process to its first answer, beside release 0.1.0, on copies of one store.

The release writes the store. It needs a full clone.
"""

from __future__ import annotations

import shutil
import time
from collections.abc import Callable
from functools import partial

import peerd
from benchmarks.growth import MILLION, fill
from benchmarks.harness import compare, verdict
from benchmarks.release import released
from tests.compat.release import CURRENT, Version
from tests.support.daemons import Daemon, Daemons

ROOM = ("--max-tuples", 2 * MILLION, "--max-bytes", "4G")


def _fill_with_readings(space: peerd.Client, count: int) -> None:
    for start in range(0, count, 1000):
        with space.pipeline() as pipe:
            for number in range(start, start + 1000):
                pipe.out("reading", number, {"room": f"room {number % 50}", "value": number / 7}, ttl=86400)


def _seconds(version: Version, daemon: Daemon, count: int) -> float:
    start = time.perf_counter()
    version.restart(daemon)
    seconds = time.perf_counter() - start
    assert daemon.status()["tuples"] == count
    daemon.stop()
    return seconds


def _measure(what: str, store: Callable[[peerd.Client, int], None], count: int, target: float | None) -> None:
    with Daemons() as daemons:
        old, new = released().start(daemons, "old", *ROOM), daemons.make("new", *ROOM)
        with peerd.connect(old.socket) as space:
            store(space, count)
        old.stop()
        shutil.copytree(old.state_dir, new.state_dir)
        contenders = {
            "0.1.0": partial(_seconds, released(), old, count),
            "now": partial(_seconds, CURRENT, new, count),
        }
        then, now = compare(f"start-up with {count:,} {what}", "seconds", contenders, rounds=3).values()
        verdict("times as fast as 0.1.0", then / now, at_least=target)


def main() -> None:
    _measure("tuples", fill, MILLION, 2.5)
    _measure("tuples that hold a map and have a TTL", _fill_with_readings, 100_000, None)
