"""This version beside release 0.1.0: the CPU time of the client and both daemons for everyday work.

The two take many short turns, and the ratio is the median over pairs of turns. So it is steady even on a
machine whose speed is not. It needs a full clone.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.harness import verdict
from tests.compat.release import CURRENT, Version, install
from tests.support.daemons import Daemons

PAIRS = 41
# Each with the count for one turn.
WORK = {
    "memory": ("out then in, keep=memory", 300),
    "disk": ("out then in, on disk", 200),
    "pipelined": ("on disk, 200 at a time", 600),
    "rd": ("rd on a neighbour", 200),
    "rd-64k": ("the same, of 64 KiB", 60),
    "move": ("out to a neighbour and in there, 200 at a time", 200),
    "move-64k": ("the same, of 64 KiB in memory", 40),
    "move-64k-disk": ("the same, on disk", 40),
    "event": ("a rendezvous of two hosts", 100),
}


@functools.cache
def released() -> Version:
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    return install(Path(folder))


@contextlib.contextmanager
def contender(version: Version) -> Iterator[tuple[Callable[[str, int], float], list[int]]]:
    """What does some `WORK` and gives its microseconds, and the ids of the client and the daemons."""
    with Daemons() as daemons:
        a = version.start(daemons, "a")
        b = version.start(daemons, "b", peers=[a])
        a.sees("b")
        probe = Path(__file__).parent / "probes" / "everyday.py"
        command = [version.commands / "python", "-I", probe, a.socket, b.socket]

        def daemons_seconds() -> float:
            threads = (path for it in (a, b) for path in Path(f"/proc/{it.process.pid}/task").iterdir())
            return sum(int((path / "schedstat").read_text().split()[0]) for path in threads) / 1e9

        def microseconds(name: str, count: int) -> float:
            before = daemons_seconds()
            print(name, count, file=client.stdin, flush=True)
            return 1e6 * (float(client.stdout.readline()) + daemons_seconds() - before) / count

        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as client:
            yield microseconds, [client.pid, a.process.pid, b.process.pid]


def main(*names: str) -> None:
    print(f"\nCPU microseconds for each, and their ratio (medians of {PAIRS})")
    print(f"  {'':48} {'0.1.0':>7} {'now':>7}")
    ratios = []
    with contender(released()) as (old, _), contender(CURRENT) as (new, _):
        for name in names or WORK:
            title, count = WORK[name]
            pairs = [(old(name, count), new(name, count)) for _ in range(PAIRS + 1)][1:]
            ratios.append(statistics.median(now / then for then, now in pairs))
            then, now = map(statistics.median, zip(*pairs, strict=True))
            print(f"  {title:48} {then:7.1f} {now:7.1f} {ratios[-1]:6.2f}", flush=True)
    verdict("the greatest ratio", round(max(ratios), 2), at_most=1)


if __name__ == "__main__":
    main(*sys.argv[1:])
