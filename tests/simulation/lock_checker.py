"""Checks what the callers of locks saw, on one true clock. It shares nothing with peerd.locks."""

import itertools
import math
from collections import Counter, defaultdict
from dataclasses import dataclass

from tests.simulation.rendezvous_checker import require

# What docs/locks.md promises a holder between its deadline and the next holder.
STOP_SECONDS = 1.0
TAKE_OVER_SECONDS = 10.0


@dataclass
class Attempt:
    """One `lock` request."""

    host: str
    name: str
    asked: float
    fence: int | None = None
    held: float | None = None  # when the `held` event was read
    told: float | None = None  # when the request ended, or its connection did
    began: float | None = None  # when the caller first had a deadline ahead of it, and began its work
    stopped: float = math.inf  # when the last of its work ended
    outcome: str | None = None
    timely: bool = True  # nothing held up its daemon or its connection


def _by_lock(attempts):
    locks = defaultdict(list)
    for attempt in attempts:
        locks[attempt.name].append(attempt)
    return locks.values()


def check(attempts, fences=True):
    """Raises `Violation`, or returns counts. `fences` is false if hosts were restored from old images."""
    for of_lock in _by_lock(attempts):
        holders = sorted((it for it in of_lock if it.began is not None), key=lambda it: it.began)
        for earlier, later in itertools.pairwise(holders):
            require(earlier.stopped <= later.began, "two callers held a lock at once", earlier, later)
            require(not fences or earlier.fence < later.fence, "a fence did not rise", earlier, later)
        # A `held` event may cross the caller's `cancel`.
        granted = (it for it in of_lock if it.timely and it.held is not None and it.held <= it.stopped)
        timely = sorted(granted, key=lambda it: it.held)
        for earlier, later in itertools.pairwise(timely):
            told = min(math.inf if earlier.told is None else earlier.told, earlier.stopped)
            require(told <= later.held, "a holder was told only after the next was granted", earlier, later)
    return Counter(f"locks {attempt.outcome}" for attempt in attempts)


def check_turns(attempts, since, apart):
    """Of two callers who asked after `since`, the later is not served while the earlier waits.

    On different hosts they must have asked `apart` seconds apart: time for the first to join the queue.
    """
    pairs = 0
    for of_lock in _by_lock(attempt for attempt in attempts if attempt.asked >= since):
        for earlier, later in itertools.combinations(of_lock, 2):
            if later.held is not None and later.asked > earlier.asked + apart * (earlier.host != later.host):
                served = min(
                    time for time in (earlier.held, earlier.told, earlier.stopped) if time is not None
                )
                require(served <= later.held, "a caller was served out of turn", earlier, later)
                pairs += served > later.asked
    return Counter({"locks in turn": pairs})
