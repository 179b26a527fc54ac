"""Uses every feature of real daemons on loopback, over and over. Fails unless what they hold stays flat."""

import argparse
import signal
import sys

from peerd import limits
from tests.soak.run import ROUND_SECONDS, run
from tests.soak.verdict import FEWEST_SAMPLES, WARM_UP_SHARE, judge, table

parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
parser.add_argument("--minutes", type=float, default=30, help="how long to run (default: 30)")
parser.add_argument("--samples", type=argparse.FileType("w"), help="write every sample to this CSV file")
args = parser.parse_args()
seconds = args.minutes * 60
if not FEWEST_SAMPLES * ROUND_SECONDS <= seconds <= 7 * 86400:
    parser.error(f"--minutes must be from {FEWEST_SAMPLES * ROUND_SECONDS / 60:g} to a week")
if seconds * WARM_UP_SHARE < limits.OUT_KEY_SECONDS:
    print("in so short a run, remembered keys and caches still grow after the warm-up", flush=True)

# `kill` and a closed terminal clean up as Ctrl-C does, also in a background job, which ignores that signal.
signal.signal(signal.SIGINT, signal.default_int_handler)
for number in (signal.SIGTERM, signal.SIGHUP):
    signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))
try:
    outcome = run(seconds)
except KeyboardInterrupt:
    sys.exit(130)

if args.samples:
    for (host, measure), values in outcome.series.items():
        print(host, measure, *values, sep=",", file=args.samples, flush=True)
print(f"{outcome.rounds} rounds, {outcome.requests.total()} requests, {outcome.cores:.2f} of one core")
faults = outcome.failures
if outcome.rounds < FEWEST_SAMPLES:
    faults.append("too few rounds to judge")
else:
    trends = judge(outcome.series)
    print(table(trends))
    faults += [f"{trend.measure} of {trend.host} grew" for trend in trends if not trend.flat]
print("\n".join(faults) or "all flat")
sys.exit(bool(faults))
