"""How long the largest requests and replies hold the daemon's loop: the CPU time of its longest callback."""

from __future__ import annotations

import json
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from peerd.data import jsontext
from peerd.limits import MIB
from tests.support.daemons import ANY, Daemon, Daemons, wait_for

SIZE = 16 * MIB - 64
VALUES: dict[str, Callable[[], Any]] = {
    "16 MiB of bytes": lambda: bytes(SIZE),
    "16 MiB of ASCII": lambda: "x" * SIZE,
    "16 MiB with an emoji": lambda: "😀" + "x" * (SIZE - 4),
    "a million floats": lambda: [n + 0.5 for n in range(1_048_000)],
    "a map of half a million": lambda: {f"k{n}": n for n in range(524_000)},
    "200,000 small maps": lambda: [{"x": n, "y": 1.5} for n in range(209_000)],
}

# The daemon runs on plain asyncio, whose callbacks can be timed. Garbage collection is timed apart.
_TIMER = """
import asyncio, gc, json, os, signal, sys, time
sys.modules["uvloop"] = None
run, longest, collecting = asyncio.Handle._run, [0, 0], [0, 0]
def timed(handle):
    start, collected = time.thread_time(), collecting[1]
    run(handle)
    if (took := time.thread_time() - start - (collecting[1] - collected)) > longest[0]:
        longest[0] = took
def collection(phase, info):
    if phase == "start":
        collecting[0] = time.thread_time()
    else:
        collecting[1] += (took := time.thread_time() - collecting[0])
        longest[1] = max(longest[1], took)
def report(*_):
    with open(os.environ["LONGEST_FILE"], "a") as file:
        print(json.dumps(longest), file=file)
    longest[:] = 0, 0
asyncio.Handle._run = timed
gc.callbacks.append(collection)
signal.signal(signal.SIGUSR2, report)
"""


def _longest(daemon: Daemon, path: Path) -> list[float]:
    """Since the last call: the longest callback and the longest collection, in milliseconds."""
    daemon.status()
    path.write_text("")
    daemon.process.send_signal(signal.SIGUSR2)
    return [seconds * 1000 for seconds in json.loads(wait_for(lambda: daemon.status() and path.read_text()))]


def main(only: str = "", tree: str = str(Path(__file__).parents[1])) -> None:
    """`tree` holds the daemon's source."""
    print(f"{'longest callback (ms; target 50)':34} {'out':>6} {'rd':>6} {'in':>6} {'collection':>11}")
    with Daemons() as daemons:
        (daemons.directory / "sitecustomize.py").write_text(_TIMER)
        path = daemons.directory / "longest"
        env = {"PYTHONPATH": f"{daemons.directory}:{tree}", "PYTHONSAFEPATH": "1", "LONGEST_FILE": str(path)}
        daemon = daemons.start("a", "--max-bytes", "1G", env=env)
        for name, make in VALUES.items():
            for framing in ("cbor", "json") if only in name else ():
                with daemon.connect(framing) as wire:
                    wire.sock.settimeout(300)
                    if framing == "json":
                        wire.encode = lambda message: (jsontext.encode(message) + "\n").encode()
                    _longest(daemon, path)
                    figures = []
                    for op in ("out", "rd", "in"):
                        wire.call(
                            op, **{"tuple": ["long", make()]} if op == "out" else {"pattern": ["long", ANY]}
                        )
                        figures.append(_longest(daemon, path))
                callbacks = " ".join(f"{callback:6.0f}" for callback, _ in figures)
                print(f"  {name:26} {framing:5} {callbacks} {max(f[1] for f in figures):11.0f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
