"""`peerctl check` beside Spin on the dining philosophers. The target is at most twice Spin's time.

Both get the same place/transition net, the Model Checking Contest's form of the problem, which has
3**N states. For Spin each place is a bit and each transition is one `d_step`. Partial-order reduction
is off and it goes on past a deadlock, so that both visit every state; their counts must agree.

A run is everything a user waits for: the whole `peerctl check` process, or `spin -a`, the C compiler
and the verifier. Spin is measured with and without the compiler's optimiser, and the ratio is against
the faster. Runs alternate. The verdict uses CPU time (user and system, children included), which a busy
machine changes least; wall time is printed beside it. The exit status is 1 if the target is missed.

    apt-get install spin gcc
    python benchmarks/check_spin.py [--runs 7] [--philosophers 10]
"""

from __future__ import annotations

import argparse
import json
import re
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from peerd.check.petri.nets import Net, Place, Transition
from peerd.check.petri.pnml_export import pnml_lines

TARGET_RATIO = 2.0


def philosophers(count: int) -> Net:
    places: dict[str, Place] = {}
    transitions = {}
    for seat in range(count):
        think, has_left, has_right, eat = (f"{p}{seat}" for p in ("think", "has_left", "has_right", "eat"))
        left, right = f"fork{seat}", f"fork{(seat + 1) % count}"
        places |= {think: Place(1), left: Place(1), has_left: Place(), has_right: Place(), eat: Place()}
        for name, takes, puts in (
            ("left_first", [think, left], [has_left]),
            ("right_first", [think, right], [has_right]),
            ("then_right", [has_left, right], [eat]),
            ("then_left", [has_right, left], [eat]),
            ("finish", [eat], [think, left, right]),
        ):
            transitions[f"{name}{seat}"] = Transition(dict.fromkeys(takes, 1), dict.fromkeys(puts, 1))
    return Net(places, transitions)


def promela(net: Net) -> str:
    lines = [f"bit {name} = {place.tokens};" for name, place in net.places.items()]
    lines.append("active proctype net() { do")
    for arcs in net.transitions.values():
        effects = [f"{place} = 0" for place in arcs.takes] + [f"{place} = 1" for place in arcs.puts]
        lines.append(f":: d_step {{ {' && '.join(arcs.takes)} -> {'; '.join(effects)} }}")
    return "\n".join([*lines, "od }\n"])


def run(folder: Path, *command: str, status: int = 0) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    if done.returncode != status:
        sys.exit(f"{' '.join(command)} ended with status {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def with_peerctl(folder: Path) -> tuple[int, int]:
    report = json.loads(
        run(folder, sys.executable, "-m", "peerd.cli", "check", "net.pnml", "--json", status=1)
    )
    return report["states"], report["edges"]


def with_spin(folder: Path, optimiser: str, depth: int) -> tuple[int, int]:
    run(folder, "spin", "-a", "net.pml")
    run(folder, "gcc", optimiser, "-DSAFETY", "-DNOREDUCE", "-o", "pan", "pan.c")
    # The hash table is sized to the problem: clearing the default one would count against Spin.
    text = run(folder, "./pan", "-c0", "-n", f"-m{depth}", f"-w{depth.bit_length() + 1}")
    states, visits = re.search(r"(\d+) states, stored", text), re.search(r"(\d+) transitions \(=", text)
    if not (states and visits) or "errors: 0" in text:
        sys.exit(f"Spin found no deadlock, or gave no counts:\n{text}")
    # Spin counts its arrival at the initial state as a transition.
    return int(states[1]), int(visits[1]) - 1


def timed(work: Callable[[], tuple[int, int]]) -> tuple[tuple[int, int], float, float]:
    def cpu() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    cpu_before, wall_before = cpu(), time.perf_counter()
    counts = work()
    return counts, cpu() - cpu_before, time.perf_counter() - wall_before


def spread(seconds: list[float]) -> str:
    return f"{statistics.median(seconds):.3f} s ({min(seconds):.3f} to {max(seconds):.3f})"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=7, choices=range(1, 101), metavar="N")
    parser.add_argument("--philosophers", type=int, default=10, choices=range(2, 13), metavar="N")
    args = parser.parse_args()
    if not (shutil.which("spin") and shutil.which("gcc")):
        sys.exit("this needs Spin and a C compiler: apt-get install spin gcc")
    net, states = philosophers(args.philosophers), 3**args.philosophers
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "net.pnml").write_text("".join(pnml_lines(net)))
        (folder / "net.pml").write_text(promela(net))
        tools = {
            "peerctl check": lambda: with_peerctl(folder),
            "Spin, gcc -O0": lambda: with_spin(folder, "-O0", states + 1),
            "Spin, gcc -O2": lambda: with_spin(folder, "-O2", states + 1),
        }
        # This first run also warms the caches.
        expected = states, with_peerctl(folder)[1]
        cpu: dict[str, list[float]] = {tool: [] for tool in tools}
        wall: dict[str, list[float]] = {tool: [] for tool in tools}
        for _ in range(args.runs):
            for tool, work in tools.items():
                counts, cpu_seconds, wall_seconds = timed(work)
                if counts != expected:
                    sys.exit(f"{tool} found {counts} states and edges, not {expected}")
                cpu[tool].append(cpu_seconds)
                wall[tool].append(wall_seconds)
    print(f"{expected[0]} states, {expected[1]} edges; median (least to most) of {args.runs} runs")
    for tool in tools:
        print(f"{tool}   CPU {spread(cpu[tool])}   wall {spread(wall[tool])}")
    ratios = []
    for seconds in (cpu, wall):
        ours, *theirs = map(statistics.median, seconds.values())
        ratios.append(ours / min(theirs))
    print(
        f"peerctl / faster Spin: CPU {ratios[0]:.2f}, wall {ratios[1]:.2f} (target: at most {TARGET_RATIO})"
    )
    return int(ratios[0] > TARGET_RATIO)


if __name__ == "__main__":
    sys.exit(main())
