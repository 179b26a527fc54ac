"""The clock by which the daemon counts leases, locks and keys.

It is the same in every process, and unlike `monotonic` it runs while a device sleeps.
"""

import time
from collections.abc import Callable
from functools import partial

now: Callable[[], float] = partial(time.clock_gettime, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
