"""When a lease is renewed, counts as lost, and is retried. Workers and the Python clients share it."""

from __future__ import annotations

from math import inf

from peerd.errors import LeaseExpired, PeerdError

# A lease is renewed this many times in its span, so most of it is left when a link fails.
LEASE_RENEWALS = 5
# Between tries, while the daemon or the tuple's home is out of reach.
LEASE_RETRY_SECONDS = 0.2
# How long a failed job stays hidden, so that it cannot keep a worker busy. It doubles with each delivery.
RETRY_DELAY_SECONDS = 0.25
RETRY_DELAY_MOST_SECONDS = 60.0


class Term:
    """The times of one lease. The holder can rely on it up to `until`, and renews it at `renew_at`."""

    def __init__(self, seconds: float, now: float, longest_pause: float = inf) -> None:
        self._longest_pause = longest_pause
        self.renewed(seconds, now)

    def renewed(self, seconds: float, asked: float) -> None:
        """The time counts from the request, so that the holder gives up before the home does."""
        self.seconds = seconds
        self.until = asked + seconds
        self.renew_at = asked + min(seconds / LEASE_RENEWALS, self._longest_pause)

    def survives(self, error: PeerdError, now: float) -> bool:
        """Takes note of a renewal that failed. False if the lease is lost."""
        self.renew_at = min(now + LEASE_RETRY_SECONDS, self.until)
        return not isinstance(error, LeaseExpired) and now < self.until


def doubled(seconds: float, times: int, most: float) -> float:
    return min(seconds * (1 << min(times, 32)), most)


def retry_delay(failures: int) -> float:
    """How long a tuple stays hidden after it has failed that often."""
    return doubled(RETRY_DELAY_SECONDS, failures - 1, RETRY_DELAY_MOST_SECONDS) if failures > 0 else 0.0
