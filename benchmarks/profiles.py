"""Where the CPU time of everyday work goes, from `perf`'s samples of the client and both daemons.

The work is that of the suite `release`. What is not Python is the floor, which tuning cannot remove.
It needs `perf`, and the right to sample the kernel.
"""

from __future__ import annotations

import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable

from benchmarks.release import WORK, contender
from tests.compat.release import CURRENT

TURNS = 60
# By the name of the library that a sample fell in. The rest is Python, compiled or not.
PARTS = {"kernel": r"^\[", "TLS": "ssl|crypto", "CBOR": "cbor", "uvloop": "^loop", "SQLite": "sqlite"}
PYTHON = ("Python, client", "Python, daemons")


def _shares(processes: list[int], work: Callable[[], float]) -> tuple[float, Counter[str]]:
    """What `work` returns, and each part's share of the samples meanwhile."""
    with tempfile.TemporaryDirectory() as folder:
        record = ["perf", "record", "-q", "-e", "cpu-clock", "-p", ",".join(map(str, processes))]
        with subprocess.Popen([*record, "-o", f"{folder}/samples"]) as perf:
            try:
                result = work()
            finally:
                perf.send_signal(signal.SIGINT)
        script = ["perf", "script", "-i", f"{folder}/samples", "-F", "pid,ip,dso"]
        samples = subprocess.run(script, capture_output=True, text=True, check=True).stdout.splitlines()
    shares: Counter[str] = Counter()
    for sample in samples:
        process, *_, path = sample.split()
        library = path.strip("()").rpartition("/")[2]
        python = PYTHON[int(process) != processes[0]]
        part = next((part for part, name in PARTS.items() if re.search(name, library)), python)
        shares[part] += 1 / len(samples)
    return result, shares


def main(*names: str) -> None:
    if shutil.which("perf") is None:
        sys.exit("perf is missing: apt-get install linux-perf")
    columns = [*PARTS, *PYTHON]
    print(f"\nCPU microseconds for each\n  {'':48} {'all':>6} " + " ".join(f"{it:>7}" for it in columns))
    with contender(CURRENT) as (microseconds, processes):
        for name in names or WORK:
            title, count = WORK[name]
            microseconds(name, count)
            total, shares = _shares(processes, lambda: microseconds(name, TURNS * count))  # noqa: B023
            cells = " ".join(f"{total * shares[it]:{max(len(it), 7)}.1f}" for it in columns)
            print(f"  {title:48} {total:6.1f} {cells}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
