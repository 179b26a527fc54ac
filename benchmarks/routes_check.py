"""`peerctl routes check` on 100 agents with 50 steps each and 200 hand-overs. The target is under 2 s.

The plan is drawn from a seed. A true schedule comes first, and the bounds are laid round it, so the plan
is feasible. The hand-overs tie all agents into one team, and the bounds are tight enough that they narrow
each other. Times have decimals, and a map with every edge that is used is part of the file.

A run is the whole process, from Python's start to the last byte of JSON, which has every window. Each
answer is checked: every hand-over's window must hold its true time. The verdict uses the median wall
time; CPU time, which a busy machine changes less, is printed beside it. The exit status is 1 if the
target is missed.

    python benchmarks/routes_check.py [--runs 7] [--seed 1]
"""

from __future__ import annotations

import argparse
import itertools
import json
import random
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

AGENTS, STEPS, HANDOVERS, PLACES = 100, 50, 200, 400
TARGET_SECONDS = 2.0
# In the true schedule every agent reaches stop n within a second of n * PERIOD, and stays about STAY.
PERIOD, STAY = 20, 4


def make_plan(seed: int) -> tuple[str, dict[str, float]]:
    """The file's text, and the true time of each object's hand-over."""
    draw = random.Random(seed)
    places = [[f"p{draw.randrange(PLACES)}" for _ in range(STEPS + 1)] for _ in range(AGENTS)]
    deeds: dict[tuple[int, int], str] = {}
    truth = {}
    for number in range(HANDOVERS):
        giver, taker = (number, number + 1) if number + 1 < AGENTS else draw.sample(range(AGENTS), 2)
        step = draw.choice(
            [n for n in range(1, STEPS + 1) if (giver, n) not in deeds and (taker, n) not in deeds]
        )
        places[taker][step] = places[giver][step]
        deeds[giver, step], deeds[taker, step] = f"(!x{number})", f"(?x{number})"
        truth[f"x{number}"] = step * PERIOD + STAY / 2

    def around(tenths: int) -> str:
        return f"[{(tenths - draw.randrange(10)) / 10},{(tenths + draw.randrange(10)) / 10}]"

    lines = [f"edge {' -> '.join(own)}" for own in places]
    for agent, own in enumerate(places):
        arrivals = [0] + [step * PERIOD * 10 + draw.randrange(10) for step in range(1, STEPS + 1)]
        moves = [
            f" -{around(after - before - STAY * 10)}-> " for before, after in itertools.pairwise(arrivals)
        ]
        stops = [place + around(STAY * 10) + deeds.get((agent, step), "") for step, place in enumerate(own)]
        lines.append(f"agent m{agent} = " + "".join(map(str.__add__, stops, [*moves, ""])))
    return "\n".join(lines) + "\n", truth


def run_once(path: Path, truth: dict[str, float]) -> tuple[float, float]:
    """Wall and CPU seconds."""
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    output = subprocess.check_output([sys.executable, "-m", "peerd.cli", "routes", "check", path, "--json"])
    wall, after = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
    result = json.loads(output)
    windows = {handover["object"]: handover["window"] for handover in result["handovers"]}
    if result["incomplete"] or not all(
        windows[name][0] <= at <= windows[name][1] for name, at in truth.items()
    ):
        sys.exit("the answer is wrong")
    return wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    text, truth = make_plan(args.seed)
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "large.routes")
        path.write_text(text)
        walls, cpus = zip(*(run_once(path, truth) for _ in range(args.runs)), strict=True)
    wall = statistics.median(walls)
    print(f"{AGENTS} agents, {STEPS} steps each, {HANDOVERS} hand-overs; median of {args.runs} runs")
    print(f"wall {wall:.2f} s ({min(walls):.2f} to {max(walls):.2f}), CPU {statistics.median(cpus):.2f} s")
    print(f"target: under {TARGET_SECONDS:g} s: {'met' if wall < TARGET_SECONDS else 'MISSED'}")
    return int(wall >= TARGET_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
