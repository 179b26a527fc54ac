"""Whether a series of samples is flat.

What follows the warm-up is cut into thirds, and each third gets one level. A series grows if its level rises
twice, as with a leak, or once by more than the daemon needs for settling.
"""

from collections.abc import Callable
from statistics import median
from typing import NamedTuple

# Of 30 minutes that is 12, by when keys are forgotten as fast as they are made.
WARM_UP_SHARE = 0.4
FEWEST_SAMPLES = 6


class Rule(NamedTuple):
    level: Callable
    noise: int  # a rise of this much is none
    settling: int  # the most that it may gain in all


RULES = {
    # The heap keeps what it frees, so it may at any time gain room for one or two more large tuples.
    "RSS KiB": Rule(median, noise=256, settling=4096),
    # Counts are exact, but a sample may catch something that is about to end. What leaks raises the least.
    "descriptors": Rule(min, noise=0, settling=0),
    "threads": Rule(min, noise=0, settling=1),
    "objects": Rule(min, noise=0, settling=0),
}


class Trend(NamedTuple):
    host: str
    measure: str
    first: float
    middle: float
    last: float

    @property
    def flat(self):
        rule = RULES[self.measure]
        rose_twice = min(self.middle - self.first, self.last - self.middle) > rule.noise
        return not rose_twice and self.last - min(self.first, self.middle) <= rule.settling


def judge(series):
    """`series` has the samples, evenly spaced in time, by host and measure."""
    trends = []
    for (host, measure), values in series.items():
        warm = values[int(len(values) * WARM_UP_SHARE) :]
        thirds = (warm[len(warm) * n // 3 : len(warm) * (n + 1) // 3] for n in range(3))
        trends.append(Trend(host, measure, *map(RULES[measure].level, thirds)))
    return trends


def table(trends):
    row = "{:5}{:12}{:>9}{:>9}{:>9}  {}".format
    lines = [row("host", "measure", "first", "middle", "last", "third after the warm-up")]
    for it in trends:
        levels = (f"{value:.0f}" for value in (it.first, it.middle, it.last))
        lines.append(row(it.host, it.measure, *levels, "flat" if it.flat else "GROWS"))
    return "\n".join(lines)
