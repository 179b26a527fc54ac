"""Leases. A leased tuple keeps its place at its home, hidden, until it is acknowledged or shown again.

A lease's time stands still while the lease is on its way to another host, and while its results are on their
way back. So a slow link does not use it up.
"""

from __future__ import annotations

from functools import partial
from random import Random

from peerd import limits
from peerd.data.values import LongWeight, read_tuple
from peerd.errors import LeaseExpired
from peerd.ports import Clock, HostId, Timer
from peerd.space.accounting import Accounting
from peerd.space.entry import PLAIN, Entry, Fields, Traits
from peerd.space.local.space import LocalSpace
from peerd.work import SEND_STEPS, Steps, Task

DEAD_TAG = "peerd.dead"
_UNSTORED_SECONDS = 0.25

# The client that a lease ends with: its host, and its number there.
Tether = tuple[HostId, int]


def home_of(token: str) -> str:
    return token.partition(".")[0]


def no_such_lease() -> LeaseExpired:
    return LeaseExpired("no such lease: it has expired, or was already acknowledged or released")


class Lease:
    __slots__ = ("began", "entry", "left", "stored_until", "tether", "timer", "token", "until")

    def __init__(self, token: str, entry: Entry, tether: Tether | None, now: float) -> None:
        self.began = now
        self.token = token
        self.entry = entry
        self.tether = tether
        self.until = 0.0
        self.left: float | None = None  # the seconds that are left, while its time stands still
        self.stored_until = 0.0
        self.timer: Timer | None = None

    def seconds(self, now: float) -> float:
        return max(self.until - now, 0.0) if self.left is None else self.left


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
        # By token: the leases that may not have reached their host, with that host and its request.
        self.unconfirmed: dict[str, tuple[HostId, int]] = {}
        self._tethered: dict[Tether, dict[Lease, None]] = {}
        local.on_leased_removal = lambda entry: self._close(self._by_entry[entry])

    def grant(self, entry: Entry, seconds: float, tether: Tether | None) -> str:
        lease = self._new(entry, tether)
        self._schedule(lease, self._clock.now() + seconds)
        self._save(lease, lease.until)
        return lease.token

    def reserve(self, entry: Entry, seconds: float, tether: Tether | None, host: HostId, request: int) -> str:
        """A lease for another host. Its time starts, and it counts as a delivery, only with `confirm`."""
        lease = self._new(entry, tether)
        lease.left = seconds
        self.unconfirmed[lease.token] = host, request
        return lease.token

    def store(self, token: str) -> None:
        """A reserved lease is about to be sent, and must hold through a restart from now on."""
        lease, now = self.by_token[token], self._clock.now()
        self._save(lease, now + lease.seconds(now))

    def confirm(self, token: str) -> None:
        if self.unconfirmed.pop(token, None) is not None:
            self.resume(token)

    def pause(self, token: str) -> None:
        self.confirm(token)
        lease, now = self.by_token.get(token), self._clock.now()
        if lease is not None and lease.timer is not None and lease.seconds(now):
            lease.left = lease.seconds(now)
            lease.timer.cancel()

    def resume(self, token: str) -> None:
        lease = self.by_token.get(token)
        if lease is not None and lease.left is not None:
            seconds, lease.left = lease.left, None
            self._schedule(lease, self._clock.now() + seconds)
            # The holder of a new lease has counted from half a round trip ago, which is worth no write.
            if lease.until > lease.stored_until + _UNSTORED_SECONDS and lease.tether is None:
                self._save(lease, lease.until)

    def _new(self, entry: Entry, tether: Tether | None) -> Lease:
        entry.traits = entry.traits._replace(deliveries=entry.traits.deliveries + 1)
        return self._open(f"{self._me}.{self._random.getrandbits(64):016x}", entry, tether)

    def restore(self, entry: Entry, token: str | None, until: float) -> None:
        """Enters a stored tuple that has been leased. A tethered lease, stored with no token, is over."""
        if token is not None:
            self._schedule(self._open(token, entry, None), until)
        self._local.enter(entry)
        if token is None and entry.fields:
            self._bury_if_spent(entry)

    def renew(self, token: str, seconds: float) -> None:
        lease, now = self._current(token), self._clock.now()
        is_shorter = seconds < lease.seconds(now)
        if lease.left is None:
            self._schedule(lease, now + seconds)
        else:
            lease.left = seconds
        if lease.tether is None and (is_shorter or now + seconds > lease.stored_until):
            ahead = 0 if is_shorter else min((now - lease.began) / 2, limits.LEASE_STORED_AHEAD_SECONDS)
            self._save(lease, now + seconds + ahead)

    def ack(self, token: str, results: list[tuple[Fields, int]]) -> Task | None:
        """Removes the tuple and stores the results, or does neither.

        Many results come into view in slices. It then returns the task that does that.
        """
        entry, accounting = self._current(token).entry, self._accounting
        total = sum(weight for _, weight in results) if results else 0
        if results:
            accounting.check_room(total - entry.weight, "disk", len(results) - 1)
        self._local.remove(entry)
        if total > limits.BATCH_BYTES and len(results) > 1:
            entries = [accounting.create(*result, PLAIN["disk"], long=True) for result in results]
            return self._local.work.start(self._enter(entries))
        for fields, weight in results:
            self._local.put(fields, weight, PLAIN["disk"])
        return None

    def _enter(self, entries: list[Entry]) -> Steps:
        for entry in entries:
            self._local.enter(entry)
            if self._local.work.spend(SEND_STEPS + (entry.weight >> 5)):
                yield None

    def release(self, token: str, unused: bool) -> None:
        self._give_back(self._current(token), unused)

    def revoke(self, token: str) -> None:
        """Takes back a lease that its client never saw."""
        if token in self.by_token:
            self._give_back(self.by_token[token], True)

    def untether(self, host: HostId, client: int | None = None) -> None:
        """Releases the leases tethered to one client, or to all the clients of a host."""
        tethers = [key for key in self._tethered if key[0] == host] if client is None else [(host, client)]
        tokens = [lease.token for tether in tethers for lease in self._tethered.get(tether, ())]
        self._local.work.for_each(tokens, self._untether)

    def _untether(self, token: str) -> None:
        lease = self.by_token.get(token)
        if lease is None:
            return
        if lease.left is None or token in self.unconfirmed:
            self._expire(lease)
        else:
            # The client sent its `ack` before it went. If that is lost, the lease ends at once.
            lease.left = 0.0

    def _current(self, token: str) -> Lease:
        self.confirm(token)
        lease = self.by_token.get(token)
        if lease is None or (lease.left is None and lease.until <= self._clock.now()):
            raise no_such_lease()
        return lease

    def _open(self, token: str, entry: Entry, tether: Tether | None) -> Lease:
        lease = self.by_token[token] = self._by_entry[entry] = Lease(token, entry, tether, self._clock.now())
        self._accounting.budget.leases.charge(limits.LEASE_BYTES)
        entry.leased = True
        if tether is not None:
            self._tethered.setdefault(tether, {})[lease] = None
        return lease

    def _save(self, lease: Lease, until: float) -> None:
        lease.stored_until = until
        stored = None if lease.tether else [lease.token, self._accounting.to_stored(until)]
        self._accounting.save(lease.entry, {"lease": stored})

    def _schedule(self, lease: Lease, until: float) -> None:
        if lease.timer is not None:
            lease.timer.cancel()
        lease.until = until
        lease.timer = self._clock.call_later(until - self._clock.now(), partial(self._expire, lease))

    def _expire(self, lease: Lease) -> None:
        self._give_back(lease, unused=lease.token in self.unconfirmed)

    def _close(self, lease: Lease) -> None:
        self._accounting.budget.leases.release(limits.LEASE_BYTES)
        self.unconfirmed.pop(lease.token, None)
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
        self._local.index.tuples.unhide(entry)
        if unused:
            entry.traits = entry.traits._replace(deliveries=entry.traits.deliveries - 1)
        if not self._bury_if_spent(entry):
            self._accounting.save(entry)
            self._local.show(entry)

    def _bury_if_spent(self, entry: Entry) -> bool:
        traits = entry.traits
        if traits.max_deliveries is None or traits.deliveries < traits.max_deliveries:
            return False
        fields, weight = dead_form(entry.fields, entry.weight)
        self._local.remove(entry)
        # It has no TTL: it is there for someone to look at.
        self._local.put(fields, weight, Traits(traits.keep, owner=traits.owner))
        return True


def dead_form(fields: Fields, weight: int) -> tuple[Fields, int]:
    """Raises `TooLarge` for a tuple so near the limits that it has no dead form."""
    if type(weight) is LongWeight:
        return [DEAD_TAG, fields], weight.grown(bytes=len(DEAD_TAG), values=2, levels=1)
    return read_tuple([DEAD_TAG, fields], False)
