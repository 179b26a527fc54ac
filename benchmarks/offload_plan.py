"""How good and how fast the offload planner is: python -m benchmarks.offload_plan [PROBLEMS]

Method. The problems are those of `tests/offload/problems.py`, from seeds 0 up. Each figure is for the
planner alone, in this process, with its default settings; Python's start and reading the profile are left
out.

- Up to 18 modules: the default plan against a brute force over every subset.
- 30 and 50 modules, the thesis's kind of problem, sparse and denser: annealing against the optimum that the
  exact solver proves. It prints the worst excess and the slowest run, by the clock and in CPU time, for each
  starting point alone and for both. "moved" counts optima that put an unpinned module on the device.
- 500 modules: the default plan, which is annealing and then the solver until its time limit.
"""

import sys
import time

from peerd_offload import profiles
from peerd_offload.planning import planner

from tests.offload.problems import brute_force, random_problem, thesis_problem


def timed(profile, flags, **options):
    parsed = profiles.parse(profile)
    clock, cpu = time.perf_counter(), time.process_time()
    plan = planner.plan(parsed, planner.Request(**flags, **options))
    return plan, time.perf_counter() - clock, time.process_time() - cpu


def small(problems):
    cases = [random_problem(seed, 18 - seed % 6) for seed in range(3 * problems)]
    solvable = [(case, least) for case in cases if (least := brute_force(*case)) is not None]
    runs = [(*timed(*case), least) for case, least in solvable]
    equal = sum(plan["cost"] == least for plan, *_, least in runs)
    print(
        f"13 to 18 modules: {equal} of {len(runs)} equal brute force; slowest {max(r[1] for r in runs):.2f} s"
    )


def medium(count, partners, problems):
    cases = [thesis_problem(seed, count, partners) for seed in range(problems)]
    exact = [timed(*case, method="exact", loops=1, time_limit=300) for case in cases]
    assert not any(plan["gap"] for plan, *_ in exact), "the solver proved no optimum"
    moved = sum(len(plan["device"]) > len(plan["pinned"]["device"]) for plan, *_ in exact)
    print(f"{count} modules, {partners} partners each, {problems} problems, {moved} moved")
    print(f"  exact          slowest {max(run[1] for run in exact):.2f} s")
    for starts in (["order"], ["traffic"], ["order", "traffic"]):
        runs = [timed(*case, method="anneal", starts=starts) for case in cases]
        excess = [run[0]["cost"] / best[0]["cost"] - 1 for run, best in zip(runs, exact, strict=True)]
        print(
            f"  {'+'.join(starts):14} slowest {max(run[1] for run in runs):.2f} s "
            f"({max(run[2] for run in runs):.2f} s CPU), worst excess {max(excess):.2%}, "
            f"{excess.count(0)} optimal"
        )


def large(partners):
    plan, clock, cpu = timed(*thesis_problem(0, 500, partners))
    print(f"500 modules, {partners} partners each: {clock:.1f} s ({cpu:.1f} s CPU), gap {plan['gap']:.1%}")


def main(problems=10):
    small(problems)
    for count in (30, 50):
        for partners in (2, 4, 8):
            medium(count, partners, problems)
    for partners in (4, 100, 500):
        large(partners)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
