"""Leases. A leased tuple keeps its place at its home, hidden, until it is acknowledged or shown again."""

from __future__ import annotations

from functools import partial
from random import Random

from peerd.data.values import read_tuple
from peerd.errors import LeaseExpired
from peerd.ports import Clock, HostId, Timer
from peerd.space.accounting import Accounting
from peerd.space.entry import PLAIN, Entry, Fields, Traits
from peerd.space.local.space import LocalSpace

DEAD_TAG = "peerd.dead"

# The client that a lease ends with: its host, and its number there.
Tether = tuple[HostId, int]


def home_of(token: str) -> str:
    return token.partition(".")[0]


def no_such_lease() -> LeaseExpired:
    return LeaseExpired("no such lease: it has expired, or was already acknowledged or released")


class Lease:
    __slots__ = ("entry", "tether", "timer", "token", "until")

    def __init__(self, token: str, entry: Entry, tether: Tether | None) -> None:
        self.token = token
        self.entry = entry
        self.tether = tether
        self.until = 0.0
        self.timer: Timer | None = None


class Leases:
    def __init__(
        self, me: HostId, local: LocalSpace, accounting: Accounting, clock: Clock, random: Random
    ) -> None:
        self._me = me
        self._local = local
        self._accounting = accounting
        self._clock = clock
        self._random = random
        self.by_token: dict[str, Lease] = {}
        self._by_entry: dict[Entry, Lease] = {}
        self._tethered: dict[Tether, dict[Lease, None]] = {}
        local.on_leased_removal = lambda entry: self._close(self._by_entry[entry])

    def grant(self, entry: Entry, seconds: float, tether: Tether | None) -> str:
        entry.traits = entry.traits._replace(deliveries=entry.traits.deliveries + 1)
        lease = self._open(f"{self._me}.{self._random.getrandbits(64):016x}", entry, tether)
        self._extend(lease, seconds)
        return lease.token

    def restore(self, entry: Entry, token: str | None, until: float) -> None:
        """Enters a stored tuple that has been leased. A tethered lease, stored with no token, is over."""
        if token is not None:
            self._schedule(self._open(token, entry, None), until)
        self._local.enter(entry)
        if token is None and entry.fields:
            self._bury_if_spent(entry)

    def renew(self, token: str, seconds: float) -> None:
        self._extend(self._current(token), seconds)

    def ack(self, token: str, results: list[tuple[Fields, int]]) -> None:
        """Removes the tuple and stores the results, or does neither."""
        entry = self._current(token).entry
        if results:
            weight = sum(weight for _, weight in results) - entry.weight
            self._accounting.check_room(weight, "disk", len(results) - 1)
        self._local.remove(entry)
        for fields, weight in results:
            self._local.put(fields, weight, PLAIN["disk"])

    def release(self, token: str, unused: bool) -> None:
        self._give_back(self._current(token), unused)

    def revoke(self, token: str) -> None:
        """Takes back a lease that its client never saw."""
        if token in self.by_token:
            self._give_back(self.by_token[token], True)

    def untether(self, host: HostId, client: int | None = None) -> None:
        """Releases the leases tethered to one client, or to all the clients of a host."""
        tethers = [key for key in self._tethered if key[0] == host] if client is None else [(host, client)]
        for lease in [lease for tether in tethers for lease in self._tethered.get(tether, ())]:
            self._give_back(lease, False)

    def _current(self, token: str) -> Lease:
        lease = self.by_token.get(token)
        if lease is None or lease.until <= self._clock.now():
            raise no_such_lease()
        return lease

    def _open(self, token: str, entry: Entry, tether: Tether | None) -> Lease:
        lease = self.by_token[token] = self._by_entry[entry] = Lease(token, entry, tether)
        entry.leased = True
        if tether is not None:
            self._tethered.setdefault(tether, {})[lease] = None
        return lease

    def _extend(self, lease: Lease, seconds: float) -> None:
        self._schedule(lease, self._clock.now() + seconds)
        stored = None if lease.tether else [lease.token, self._accounting.to_stored(lease.until)]
        self._accounting.save(lease.entry, {"lease": stored})

    def _schedule(self, lease: Lease, until: float) -> None:
        if lease.timer is not None:
            lease.timer.cancel()
        lease.until = until
        lease.timer = self._clock.call_later(
            until - self._clock.now(), partial(self._give_back, lease, False)
        )

    def _close(self, lease: Lease) -> None:
        del self.by_token[lease.token], self._by_entry[lease.entry]
        if lease.timer is not None:
            lease.timer.cancel()
        if lease.tether is not None:
            del self._tethered[lease.tether][lease]
            if not self._tethered[lease.tether]:
                del self._tethered[lease.tether]

    def _give_back(self, lease: Lease, unused: bool) -> None:
        self._close(lease)
        entry = lease.entry
        self._local.index.unhide(entry)
        if unused:
            entry.traits = entry.traits._replace(deliveries=entry.traits.deliveries - 1)
        if not self._bury_if_spent(entry):
            self._accounting.save(entry)
            self._local.show(entry)

    def _bury_if_spent(self, entry: Entry) -> bool:
        traits = entry.traits
        if traits.max_deliveries is None or traits.deliveries < traits.max_deliveries:
            return False
        fields, weight = dead_form(entry.fields)
        self._local.remove(entry)
        # It has no TTL: it is there for someone to look at.
        self._local.put(fields, weight, Traits(traits.keep, owner=traits.owner))
        return True


def dead_form(fields: Fields) -> tuple[Fields, int]:
    """Raises `TooLarge` for a tuple so near the limits that it has no dead form."""
    return read_tuple([DEAD_TAG, fields], False)
