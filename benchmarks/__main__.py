"""Runs the benchmarks. Each is a module with a `main`, in a process of its own."""

from __future__ import annotations

import argparse
import os
import platform
import subprocess
import sys
from pathlib import Path

CORE = ["queues", "growth", "neighbours", "rendezvous", "footprint"]
_SUPPORT = {"__init__", "__main__", "harness", "rivals"}


def _ticks() -> list[int]:
    """The machine's CPU time by kind. The last is what a hypervisor took."""
    return [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]


def main() -> int:
    others = sorted({path.stem for path in Path(__file__).parent.glob("*.py")} - _SUPPORT - set(CORE))
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(CORE + others)}")
    suites = parser.parse_args().suites or CORE + others
    if unknown := set(suites) - {*CORE, *others}:
        parser.error(f"no suite is called {unknown.pop()}")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")
    failed = []
    for suite in suites:
        print(f"\n== {suite}", flush=True)
        script = f"import sys, benchmarks.{suite} as suite; sys.exit(suite.main())"
        before = _ticks()
        if subprocess.run([sys.executable, "-c", script]).returncode:
            failed.append(suite)
        spent = [after - start for after, start in zip(_ticks(), before, strict=True)]
        if spent[-1] > 0.02 * sum(spent):
            print(f"\nnoisy: a hypervisor withheld {spent[-1] / sum(spent):.0%} of the CPU time")
    if failed:
        print(f"\nended with an error or a missed target: {', '.join(failed)}")
    return bool(failed)


sys.exit(main())
