"""Runs the whole-system simulator on many seeds."""

import argparse
import gc
import logging
import multiprocessing
import os
import sys
import traceback
from collections import Counter

from tests.simulation.system import run_seed


def _attempt(seed):
    logging.disable()
    gc.set_threshold(50_000)
    try:
        return run_seed(seed), None
    except Exception:
        return Counter(failed=1), traceback.format_exc(limit=-4)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    totals = Counter()
    with multiprocessing.Pool(options.jobs) as pool:
        seeds = range(options.first, options.first + options.seeds)
        for done, (counts, failure) in enumerate(pool.imap(_attempt, seeds, 4), 1):
            totals += counts
            if failure is not None:
                print(failure, flush=True)
            if done % 500 == 0:
                print(f"{done} seeds", file=sys.stderr, flush=True)
    failed = totals.pop("failed", 0)
    print(", ".join(f"{name}: {count}" for name, count in sorted(totals.items())))
    print(f"{options.seeds - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
