"""What peerd costs when it does little: one `peerctl` command, and an idle daemon."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.harness import compare, verdict
from tests.support.daemons import Daemon, Daemons

IDLE_SECONDS = 20


def resident_bytes(daemon: Daemon) -> int:
    return int(Path(f"/proc/{daemon.process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def _cpu_seconds(daemon: Daemon) -> float:
    tasks = Path(f"/proc/{daemon.process.pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def _milliseconds(*command: object) -> float:
    times = []
    for _ in range(20):
        start = time.perf_counter()
        subprocess.run(list(map(str, command)), check=True)
        times.append(time.perf_counter() - start)
    return statistics.median(times) * 1000


def main() -> None:
    with Daemons() as daemons:
        hub = daemons.start("hub")
        peerctl = Path(sys.executable).with_name("peerctl")
        contenders = {
            "peerctl out": lambda: _milliseconds(
                peerctl, "--socket", hub.socket, "out", "temp", "hall", 21.5
            ),
            "python -c pass": lambda: _milliseconds(sys.executable, "-c", "pass"),
        }
        ours, python = compare("a whole process", "milliseconds", contenders).values()
        verdict("peerctl / python", ours / python, at_most=3)

        hub.sees(*[daemons.start(f"h{number}", peers=[hub]).name for number in range(8)])
        before = _cpu_seconds(hub)
        time.sleep(IDLE_SECONDS)
        print(f"\nan idle daemon with 8 peers, over {IDLE_SECONDS} s")
        verdict("per cent of a core", (_cpu_seconds(hub) - before) / IDLE_SECONDS * 100, at_most=1)
        verdict("resident MB", resident_bytes(hub) / 1e6, at_most=60)
