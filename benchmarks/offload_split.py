"""What a split saves the device: python -m benchmarks.offload_split [WIDTH]

Method. Each program is profiled, planned, run whole, and run split over two daemons on loopback. Memory is
the peak resident size and CPU is user plus system time, both from wait4 on the device's process, Python's
start included. The device's daemon, which runs either way, is measured apart, from /proc, over the split
run and its own start. Traffic is counted twice: by `run --stats`, and by a relay on the TCP link between
the daemons, which also sees TLS, acknowledgements and polls.
"""

import os
import sys
import tempfile
from pathlib import Path

from tests.offload.harness import EXAMPLE, PROGRAMS, compare, execute
from tests.support.daemons import Daemons


def daemon_use(daemon):
    process = Path(f"/proc/{daemon.process.pid}")
    ticks = sum(map(int, (process / "stat").read_text().rpartition(")")[2].split()[11:13]))
    peak = int((process / "status").read_text().partition("VmHWM:")[2].split()[0]) * 1024
    return peak, ticks / os.sysconf("SC_CLK_TCK")


def report(title, folder, *arguments):
    folder.mkdir()
    with Daemons() as daemons:
        result = compare(daemons, folder, *arguments)
        daemon_memory, daemon_cpu = daemon_use(daemons.all[-1])
    whole, split = (
        {path.name: path.read_bytes() for path in (folder / run).rglob("*.*")} for run in ("whole", "split")
    )
    plan, stats = result.plan, result.stats
    print(f"{title}: {len(plan['device'])} modules on the device and {len(plan['server'])} on the server")
    print(f"  identical output  {result.whole.output == result.split.output and whole == split}")
    before, after = result.whole.memory / 1e6, result.split.memory / 1e6
    print(f"  peak memory       {before:.1f} MB whole, {after:.1f} MB split")
    print(f"  CPU time          {result.whole.cpu:.2f} s whole, {result.split.cpu:.2f} s split")
    print(f"  device's daemon   {daemon_memory / 1e6:.1f} MB, {daemon_cpu:.2f} s")
    print(f"  calls             {plan['predicted']['calls']} predicted, {stats['calls']} measured")
    predicted = plan["predicted"]["bytes"]
    for where, size in (("in messages", stats["bytes"]), ("on the link", result.link_bytes)):
        print(f"  bytes {where} {predicted} predicted, {size} measured ({size / predicted - 1:+.1%})")


def main(width=3200):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        photo, text = folder / "photo.jpg", EXAMPLE.parents[1] / "docs" / "offload.md"
        execute(sys.executable, EXAMPLE / "make_photo.py", photo, width, check=True)
        report("pictures", folder / "pictures", EXAMPLE / "main.py", [photo, "out"], [], ["--memory", "16M"])
        pins = ["--device", "mistune.util", "--server", "mistune.block_parser"]
        report("mistune", folder / "mistune", PROGRAMS / "render.py", [text], ["--package", "mistune"], pins)


if __name__ == "__main__":
    main(*sys.argv[1:])
