"""What a quiet daemon writes to its disk in a day, which is what wears an SD card out.

The bytes are those that each daemon makes the kernel send to the disk (`write_bytes` in /proc/PID/io). The
file system's own journal comes on top. The temporary directory must be on a disk, not in memory.
"""

from __future__ import annotations

import re
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.harness import verdict
from tests.support.daemons import ANY, Daemon, Daemons, wait_for

# Long enough for what happens once, such as opening a transfer, to be over.
SETTLE_SECONDS = 10
MEASURE_SECONDS = 60
DAY_SECONDS = 86400
# About one block in 35 s.
NEXT_TO_NOTHING_MB = 10


def _written_bytes(daemon: Daemon) -> int:
    found = re.search(r"^write_bytes: (\d+)", Path(f"/proc/{daemon.process.pid}/io").read_text(), re.M)
    assert found
    return int(found[1])


def main() -> None:
    with Daemons() as daemons:
        receiver, sender = daemons.chain("receiver", "sender")
        idle, jobs, keeper = (daemons.start(name) for name in ("idle", "jobs", "keeper"))
        jobs.call("out", tuple=["job"])
        work = ["--socket", str(jobs.socket), "work", "job", "--", "sleep", str(10 * MEASURE_SECONDS)]
        worker = subprocess.Popen([sys.executable, "-m", "peerd.cli", *work])

        def run(seconds: int) -> None:
            start = time.monotonic()
            for second in range(seconds):
                sender.call("out", tuple=["temp", second], keep="memory", host="receiver")
                receiver.call("in", pattern=["temp", ANY])
                keeper.call("out", tuple=["temp", second])
                time.sleep(max(start + second + 1 - time.monotonic(), 0))

        cases = [
            ("idle", idle, 0),
            ("receiving a keep=memory tuple a second", receiver, NEXT_TO_NOTHING_MB),
            ("sending them", sender, NEXT_TO_NOTHING_MB),
            # Renewals are stored ever more seldom, down to one in five minutes, so this is an upper bound.
            ("a long job of `peerctl work`, at the pace of its first minute", jobs, None),
            ("storing a tuple a second on disk", keeper, None),
        ]
        try:
            wait_for(lambda: jobs.status()["leases"])
            run(SETTLE_SECONDS)
            before, start = [_written_bytes(daemon) for _, daemon, _ in cases], time.monotonic()
            run(MEASURE_SECONDS)
            written = [_written_bytes(case[1]) - was for case, was in zip(cases, before, strict=True)]
            days = (time.monotonic() - start) / DAY_SECONDS
            assert jobs.status()["leases"] == 1
        finally:
            worker.terminate()
            worker.wait()
        if not written[-1]:
            sys.exit(f"writes to {daemons.directory} are not counted; set TMPDIR to a directory on a disk")
        print(f"\nMB written in a day, scaled from {MEASURE_SECONDS} s")
        for (what, _, most), size in zip(cases, written, strict=True):
            verdict(what, size / days / 1e6, at_most=most)
