"""When a lease is renewed, and when it counts as lost. `peerctl work` and the Python clients both use it."""

from __future__ import annotations

from math import inf

from peerd.errors import LeaseExpired, PeerdError

# A lease is renewed this many times in its span, so most of it is left when a link fails.
LEASE_RENEWALS = 5
# Between tries, while the daemon or the tuple's home is out of reach.
LEASE_RETRY_SECONDS = 0.2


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
