"""Events between two specifications, beside the same exchange written with the Python client.

The target is at least half the client's rate. Two daemons are linked on loopback, with one agent's process
on each. They join on one gate; one counts upwards on it, and the other takes each number.

A run is timed from the receiver's first event to its last, so start-up is left out. Runs of the two kinds
alternate. The verdict uses the CPU time of all four processes (read from /proc, so Linux only), which a busy
machine changes least; wall time is printed beside it. The exit status is 1 if the target is missed.

    python benchmarks/lotos_events.py [--runs 7] [--events 5000]
"""

from __future__ import annotations

import argparse
import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import peerd

TARGET = 0.5

SPECIFICATION = """
agent Sender[u](count) := sync !{g} in Send(0, count) endsync endagent
process Send[g, u](n, count) := [n <= count] -> g!n; Send(n + 1, count) [] [n > count] -> u?x; exit endproc

agent Receiver[u](count) := sync ?{g} in g?n:int; u!n; Take(count) endsync endagent
process Take[g, u](count) := g?n:int; ([n < count] -> Take(count) [] [n = count] -> u!n; u?x; exit) endproc
"""

CLIENT = """
import sys, peerd
socket, role, count = sys.argv[1], sys.argv[2], int(sys.argv[3])
agent = peerd.connect(socket).agent(role)
if role == "Sender":
    agent.advertise("g")
    for n in range(count + 1):
        agent.sync(peerd.Offer("g", n))
else:
    agent.participate("g")
    for _ in range(count + 1):
        (n,) = agent.sync(peerd.Offer("g", int)).values
        if n in (0, count):
            print(n, flush=True)
sys.stdin.read()
agent.leave()
"""


@contextlib.contextmanager
def started(*command: object) -> Iterator[subprocess.Popen[bytes]]:
    words = [sys.executable, *map(str, command)]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


def connected(socket: Path) -> peerd.Client:
    deadline = time.monotonic() + 60
    while True:
        try:
            return peerd.connect(socket)
        except peerd.NoDaemon:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def start_hosts(stack: contextlib.ExitStack, directory: Path) -> dict[Path, int]:
    """Each daemon's socket and process id."""
    hosts, token = {}, None
    link: list[str] = []
    for name in ("a", "b"):
        socket = directory / f"{name}.sock"
        own = ["--name", name, "--state-dir", directory / name, "--socket", socket, "--log-level", "error"]
        alone = ["--listen", "127.0.0.1:0", "--no-discovery"]
        hosts[socket] = stack.enter_context(started("-m", "peerd.daemon", *own, *alone, *link)).pid
        with connected(socket) as space:
            if token is None:
                link, token = ["--peer", space.status().listen[0]], space.invite()
            else:
                space.join(token)
                next(iter(space.follow_peers(timeout=60)))
    return hosts


def cpu_seconds(pids: list[int]) -> float:
    tasks = [task for pid in pids for task in Path(f"/proc/{pid}/task").iterdir()]
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def measure(kind: str, hosts: dict[Path, int], file: Path, events: int) -> tuple[float, float]:
    """Events for each second of CPU, and of the clock."""
    with contextlib.ExitStack() as stack:
        agents = []
        for socket, role in zip(hosts, ("Sender", "Receiver"), strict=True):
            lotos = ["-m", "peerd.cli", "run", file, "--socket", socket, "--agent", role, events]
            command = lotos if kind == "LOTOS/M" else ["-c", CLIENT, socket, role, events]
            agents.append(stack.enter_context(started(*command)))
        pids = [*hosts.values(), *(agent.pid for agent in agents)]
        marks = []
        for expected in (0, events):
            line = agents[1].stdout.readline() if agents[1].stdout else b""
            marks.append((cpu_seconds(pids), time.perf_counter()))
            if str(expected).encode() not in line:
                sys.exit(f"the receiver printed {line!r} in place of {expected}")
        for agent in agents:
            agent.communicate(timeout=60)
    (cpu_start, wall_start), (cpu_end, wall_end) = marks
    return events / (cpu_end - cpu_start), events / (wall_end - wall_start)


def main() -> int:
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--events", type=int, default=5000)
    args = parser.parse_args()
    rates: dict[str, list[tuple[float, float]]] = {"Python": [], "LOTOS/M": []}
    with tempfile.TemporaryDirectory() as directory, contextlib.ExitStack() as stack:
        file = Path(directory, "events.lotos")
        file.write_text(SPECIFICATION)
        hosts = start_hosts(stack, Path(directory))
        for _ in range(args.runs):
            for kind, found in rates.items():
                found.append(measure(kind, hosts, file, args.events))
    ratios = []
    for column, unit in enumerate(("CPU", "wall")):
        medians = []
        for kind, found in rates.items():
            figures = [run[column] for run in found]
            medians.append(statistics.median(figures))
            spread = f"{min(figures):,.0f} to {max(figures):,.0f}"
            print(f"{kind:8} {medians[-1]:7,.0f} events a {unit} second (median of {args.runs}; {spread})")
        ratios.append(medians[1] / medians[0])
    print(f"ratio {ratios[0]:.2f} by CPU, {ratios[1]:.2f} by wall; the target is {TARGET} or more")
    return int(ratios[0] < TARGET)


if __name__ == "__main__":
    sys.exit(main())
