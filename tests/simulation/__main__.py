"""Runs the whole-system simulator on many seeds."""

import argparse
import gc
import logging
import multiprocessing
import os
import sys
import traceback
from collections import Counter

from tests.simulation.copying_run import COPYING_EVERY_SEEDS, run_copying
from tests.simulation.files import FILES_EVERY_SEEDS, run_files
from tests.simulation.job_run import JOBS_EVERY_SEEDS, run_jobs
from tests.simulation.locks import run_locks
from tests.simulation.members import MEMBERS_EVERY_SEEDS, run_members
from tests.simulation.shared_expiry import EXPIRY_EVERY_SEEDS, run_expiry
from tests.simulation.system import run_seed

# One seed in so many is also a run of locks.
LOCKS_EVERY_SEEDS = 5


def _prepare():
    """A run's garbage is nearly all of it, so one collection after each is cheapest."""
    logging.disable()
    gc.disable()
    gc.freeze()


def _attempt(seed):
    """The counts of a run, or its traceback and each thing that it found wrong."""
    gc.collect()
    try:
        locks = Counter() if seed % LOCKS_EVERY_SEEDS else run_locks(seed)
        copying = Counter() if seed % COPYING_EVERY_SEEDS else run_copying(seed)
        jobs = Counter() if seed % JOBS_EVERY_SEEDS else run_jobs(seed)
        files = Counter() if seed % FILES_EVERY_SEEDS else run_files(seed)
        members = Counter() if seed % MEMBERS_EVERY_SEEDS else run_members(seed)
        expiry = Counter() if seed % EXPIRY_EVERY_SEEDS else run_expiry(seed)
        return run_seed(seed) + expiry + members + files + locks + copying + jobs, None, []
    except Exception as error:
        findings = [line for line in str(error).splitlines() if not line.startswith(" ")]
        return Counter(failed=1), traceback.format_exc(limit=-4), findings or [type(error).__name__]


def _listed(counts):
    return ", ".join(f"{name}: {count}" for name, count in sorted(counts.items()))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--step", type=int, default=1, help="from one seed to the next")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    totals, found = Counter(), Counter()
    with multiprocessing.Pool(options.jobs, _prepare) as pool:
        seeds = range(options.first, options.first + options.seeds * options.step, options.step)
        for done, (counts, failure, findings) in enumerate(pool.imap(_attempt, seeds, 4), 1):
            totals += counts
            found.update(findings)
            if failure is not None:
                print(failure, flush=True)
            if done % 500 == 0:
                print(f"{done} seeds", file=sys.stderr, flush=True)
    failed = totals.pop("failed", 0)
    print(_listed(totals))
    for finding, count in found.most_common():
        print(f"{count:6} seeds: {finding}")
    print(f"{options.seeds - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
