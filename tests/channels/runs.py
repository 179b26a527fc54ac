"""The whole-system simulator with one busy channel and little else. Its arguments: first seed, count."""

import logging
import sys
import traceback
from collections import Counter

from tests.simulation.system import Run


class ChannelRun(Run):
    def __init__(self, seed, type, faults):
        super().__init__(seed)
        self.type = type
        if not faults:
            self.fault = self.last_words = lambda *_: None

    def populate(self):
        self.channels.populate(self.seconds / 100, self.type)
        if self.random.random() < 0.2:
            self.random.choice(self.machines).device.quotas.tuples = len(self.machines) + 6


def run_seed(seed, type=None, faults=True):
    try:
        return ChannelRun(seed, type, faults).play()
    except Exception as error:
        error.add_note(f"seed {seed}; replay it with: python -m tests.channels.runs {seed} 1")
        raise


def main(first, count):
    logging.disable()
    totals = Counter()
    for seed in range(first, first + count):
        try:
            totals += run_seed(seed)
        except Exception:
            totals["failed"] += 1
            print(traceback.format_exc(limit=-4), flush=True)
    print(dict(sorted(totals.items())))
    return bool(totals["failed"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
