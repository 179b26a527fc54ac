"""The clock by which the daemon counts leases and keys. Unlike `monotonic`, it runs while a device sleeps."""

import time
from collections.abc import Callable
from functools import partial

now: Callable[[], float] = partial(time.clock_gettime, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
