"""Leases. A leased tuple keeps its place at its home, hidden, until it is acknowledged or shown again.

A lease's time stands still while the lease is on its way to another host, and while its results are on their
way back. So a slow link does not use it up.

A token names its home, the lease, and the tuple by its length and order. So a `late` op, from a worker that
was cut off, finds the tuple even after the lease has run out.
"""

from __future__ import annotations

from collections import OrderedDict
from functools import partial
from itertools import islice
from random import Random
from typing import Any, NamedTuple, Protocol

from peerd import limits
from peerd.data.long.runs import write_later
from peerd.data.weights import Weight
from peerd.errors import LeaseExpired
from peerd.ports import Call, Clock, HostId, Timer
from peerd.space import job_bounds
from peerd.space.accounting import Accounting, State
from peerd.space.entry import PLAIN, Entry, Fields, Traits
from peerd.space.hosts import Hosts
from peerd.space.job import DISCONNECTED, EXPIRED, NO_JOB, RELEASED, Failure
from peerd.space.local.dead import dead_form
from peerd.space.local.space import LocalSpace
from peerd.work import RECORD_STEPS, Steps, Task

_UNSTORED_SECONDS = 0.25

# The client that a lease ends with: its host, and its number there.
Tether = tuple[HostId, int]


def home_of(token: str) -> str:
    return token.partition(".")[0]


def no_such_lease() -> LeaseExpired:
    return LeaseExpired("no such lease: it has expired, or was already acknowledged or released")


class Holder(NamedTuple):
    """The host that took a lease. Its name is noted, since it may be gone when the lease runs out."""

    id: HostId
    name: str


class Release(NamedTuple):
    """The fields of a `release`. The error is in CBOR."""

    unused: bool = False
    delay: float | None = None
    error: bytes | None = None
    dead: bool = False


_UNUSED, _FAILED = Release(unused=True), Release()


class Outcomes(Protocol):
    """Each removes the tuple, and stores what takes its place."""

    def finish(self, entry: Entry, results: list[tuple[Fields, Weight]], traits: Traits) -> Task | None: ...

    def bury(self, entry: Entry) -> None: ...


class Lease:
    __slots__ = (
        "began",
        "entry",
        "goes_on",
        "holder",
        "left",
        "stored_until",
        "tether",
        "timer",
        "token",
        "until",
    )

    def __init__(self, token: str, entry: Entry, tether: Tether | None, holder: Holder, now: float) -> None:
        self.holder = holder
        self.began = now
        self.goes_on = False  # it was renewed with `offline`, so its holder works on without this host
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
        self,
        hosts: Hosts,
        local: LocalSpace,
        outcomes: Outcomes,
        accounting: Accounting,
        clock: Clock,
        random: Random,
    ) -> None:
        self._hosts = hosts
        self._me = hosts.me
        self._outcomes = outcomes
        self._local = local
        self._accounting = accounting
        self._clock = clock
        self._random = random
        self.by_token: dict[str, Lease] = {}
        self._by_entry: dict[Entry, Lease] = {}
        # By token: the leases that may not have reached their host, with that host and its request.
        self.unconfirmed: dict[str, tuple[HostId, int]] = {}
        self._tethered: dict[Tether, dict[Lease, None]] = {}
        # By token: the latest leases of other hosts that ran out since a host last came up. Each has its
        # holder, who may have the tuple again at once, or None if its worker is known to go on.
        self._lapsed: OrderedDict[str, HostId | None] = OrderedDict()
        # Those of the first host that this one met again, and until when a second host hides their tuples.
        self._first_met: tuple[list[str], float] = ([], 0.0)
        self._listing: Task | None = None
        local.on_leased_removal = lambda entry: self._close(self._by_entry[entry])

    def grant(self, entry: Entry, seconds: float, tether: Tether | None, host: HostId) -> str:
        lease = self._new(entry, tether, host)
        self._schedule(lease, self._clock.now() + seconds)
        self._save(lease, lease.until)
        return lease.token

    def reserve(self, entry: Entry, seconds: float, tether: Tether | None, host: HostId, request: int) -> str:
        """A lease for another host. Its time starts, and it counts as a delivery, only with `confirm`."""
        lease = self._new(entry, tether, host)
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

    def _new(self, entry: Entry, tether: Tether | None, host: HostId) -> Lease:
        entry.traits = entry.traits._replace(deliveries=entry.traits.deliveries + 1)
        token = f"{self._me}.{self._random.getrandbits(64):016x}.{len(entry.fields):x}.{entry.order:x}"
        return self._open(token, entry, tether, Holder(host, self._hosts.name_of(host)))

    def restore(self, entry: Entry, state: State) -> None:
        """Enters a stored tuple that has been leased. A tethered lease, stored with no token, is over."""
        holder = Holder(*state.get("holder", (self._me, self._hosts.my_name)))
        if "lease" in state:
            token, until = state["lease"]
            self._schedule(self._open(token, entry, None, holder), self._accounting.from_stored(until))
        elif "holder" in state:
            self._note_failure(entry, DISCONNECTED, holder, _FAILED)
        self._local.enter(entry)
        if "lease" not in state and entry.fields and _is_spent(entry.traits):
            self._outcomes.bury(entry)

    def up(self, host: HostId) -> None:
        """If this host was cut off, the workers that went on without it get a moment to say so."""
        lapsed, self._lapsed = self._lapsed, OrderedDict()
        (tokens, until), now = self._first_met, self._clock.now()
        if len(self._hosts.streams.hosts) == 1:
            self._first_met = (
                [it for it in lapsed if lapsed[it] == host],
                now + job_bounds.LEASE_RETURN_SECONDS,
            )
            self._local.work.for_each([it for it in lapsed if lapsed[it] != host], self._keep_for_holder)
        elif now < until:
            self._local.work.for_each(tokens, self._keep_for_holder)

    def _keep_for_holder(self, token: str) -> None:
        entry = self._named_by(token)
        if entry is not None and not entry.leased:
            self._local.hold(token, entry, job_bounds.LEASE_RETURN_SECONDS)

    def _named_by(self, token: str) -> Entry | None:
        try:
            home, _, length, order = token.split(".")
            return self._local.index.tuples.get(int(length, 16), int(order, 16)) if home == self._me else None
        except ValueError:
            return None

    def _take_up(self, token: str, host: HostId) -> None:
        """Makes a lease that ran out good again, unless its tuple has gone or is another's."""
        self.confirm(token)
        if (lease := self.by_token.get(token)) is None:
            entry = self._named_by(token)
            if entry is not None and entry in self._local.held:
                self._local.unhold(self._local.held[entry])
            if entry is None or entry.leased:
                return
            entry.traits = entry.traits._replace(deliveries=max(entry.traits.deliveries, 1))
            lease = self._open(token, entry, None, Holder(host, self._hosts.name_of(host)))
        if lease.left is None and lease.until <= self._clock.now():
            self._schedule(lease, self._clock.now() + job_bounds.LEASE_RETURN_SECONDS)
            self._save(lease, lease.until)

    def renew(self, token: str, seconds: float | None, late_from: HostId | None = None) -> None:
        """Without `seconds` it only raises if the lease is over."""
        if late_from is not None:
            self._take_up(token, late_from)
        lease, now = self._current(token), self._clock.now()
        if seconds is None:
            return
        lease.goes_on = late_from is not None
        is_shorter = seconds < lease.seconds(now)
        if lease.left is None:
            self._schedule(lease, now + seconds)
        else:
            lease.left = seconds
        if lease.tether is None and (is_shorter or now + seconds > lease.stored_until):
            ahead = 0 if is_shorter else min((now - lease.began) / 2, limits.LEASE_STORED_AHEAD_SECONDS)
            self._save(lease, now + seconds + ahead)

    def ack(
        self, token: str, results: list[tuple[Fields, Weight]], ttl: float | None = None, late: bool = False
    ) -> Task | None:
        """Removes the tuple and stores the results, or does neither. It may return a task that shows them."""
        entry = (self._named_by(token) if late else None) or self._current(token).entry
        if results:
            total = sum(weight for _, weight in results)
            self._accounting.check_room(total - entry.weight, "disk", len(results) - 1)
        traits = PLAIN["disk"] if ttl is None else Traits(expires=self._clock.now() + ttl)
        return self._outcomes.finish(entry, results, traits)

    def release(self, token: str, how: Release) -> None:
        lease = self._current(token)
        if how.dead:
            dead_form(lease.entry.fields, lease.entry.weight)
        self._give_back(lease, RELEASED, how)

    def revoke(self, token: str) -> None:
        """Takes back a lease that its client never saw."""
        if token in self.by_token:
            self._give_back(self.by_token[token], RELEASED, _UNUSED)

    def untether(self, host: HostId, client: int | None = None) -> None:
        """Releases the leases tethered to one client, or to all the clients of a host."""
        tethers = [key for key in self._tethered if key[0] == host] if client is None else [(host, client)]
        leases: list[Lease] = []
        for tether in tethers:
            leases += self._tethered.get(tether, ())
        self._local.work.for_each(leases, self._untether)

    def _untether(self, lease: Lease) -> None:
        token = lease.token
        if self.by_token.get(token) is not lease:
            return
        if lease.left is None or token in self.unconfirmed:
            self._expire(lease, DISCONNECTED)
        else:
            # The client sent its `ack` before it went. If that is lost, the lease ends at once.
            lease.left = 0.0

    def start_listing(self, call: Call) -> None:
        """The op `leases`. One at a time, since each holds what it has listed."""
        call.on_stop = lambda reason: None
        self._listing = self._local.work.start(self._list(call), (self._listing,))

    def _list(self, call: Call) -> Steps:
        listed: list[dict[str, Any]] = []
        each, size, more = 2 * limits.TUPLE_OVERHEAD_BYTES, 0, len(self.by_token)
        most = 0 if call.client.closed else limits.LISTING_BYTES // each + 1
        for lease in list(islice(self.by_token.values(), most)):
            entry = lease.entry
            if self.by_token.get(lease.token) is lease:
                size += entry.weight + each
                if listed and size > limits.LISTING_BYTES:
                    break
                listed.append(
                    {
                        "lease": lease.token,
                        "tuple": write_later(entry.fields, entry.weight),
                        "seconds": lease.seconds(self._clock.now()),
                        "deliveries": entry.traits.deliveries,
                    }
                )
            more -= 1
            if self._local.work.spend(RECORD_STEPS + (entry.weight >> 6)):
                yield None
        call.reply({"leases": listed, "more": more} if more else {"leases": listed})

    def _current(self, token: str) -> Lease:
        self.confirm(token)
        lease = self.by_token.get(token)
        if lease is None or (lease.left is None and lease.until <= self._clock.now()):
            raise no_such_lease()
        return lease

    def _open(self, token: str, entry: Entry, tether: Tether | None, holder: Holder) -> Lease:
        lease = Lease(token, entry, tether, holder, self._clock.now())
        self.by_token[token] = self._by_entry[entry] = lease
        self._accounting.budget.leases.charge(limits.LEASE_BYTES)
        entry.leased = True
        if tether is not None:
            self._tethered.setdefault(tether, {})[lease] = None
        return lease

    def _save(self, lease: Lease, until: float) -> None:
        lease.stored_until = until
        stored = None if lease.tether else [lease.token, self._accounting.to_stored(until)]
        if lease.tether is None and lease.holder.id == self._me:
            self._accounting.save(lease.entry, {"lease": stored})
        else:
            self._accounting.save(lease.entry, {"lease": stored, "holder": lease.holder})

    def _schedule(self, lease: Lease, until: float) -> None:
        if lease.timer is not None:
            lease.timer.cancel()
        lease.until = until
        lease.timer = self._clock.call_later(until - self._clock.now(), partial(self._expire, lease))

    def _expire(self, lease: Lease, cause: str = EXPIRED) -> None:
        # Any other tuple may be that of a program written for 0.1.0, which counts on its return.
        job = lease.entry.traits.job or NO_JOB
        is_awaited = lease.goes_on or job.reply is not None or job.group is not None
        if is_awaited and lease.tether is None and lease.holder.id != self._me:
            self._lapsed[lease.token] = None if lease.goes_on else lease.holder.id
            if len(self._lapsed) > limits.REMEMBERED_LEASES:
                self._lapsed.popitem(last=False)
        self._give_back(lease, cause, _UNUSED if lease.token in self.unconfirmed else _FAILED)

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

    def _give_back(self, lease: Lease, cause: str, how: Release) -> None:
        self._close(lease)
        entry, local = lease.entry, self._local
        local.unhide(entry)
        if how.unused:
            entry.traits = entry.traits._replace(deliveries=entry.traits.deliveries - 1)
        else:
            self._note_failure(entry, cause, lease.holder, how)
        traits = entry.traits
        if how.dead or _is_spent(traits):
            self._outcomes.bury(entry)
        elif how.delay is None:
            self._accounting.save(entry)
            local.show(entry)
        else:
            # As a new tuple, which puts it behind its equals.
            if how.delay:
                traits = traits._replace(
                    job=(traits.job or NO_JOB)._replace(due=self._clock.now() + how.delay)
                )
            again = self._accounting.create(entry.fields, entry.weight, traits)
            local.remove(entry)
            local.enter(again)

    def _note_failure(self, entry: Entry, cause: str, holder: Holder, how: Release) -> None:
        """A plain tuple that cannot die stays plain. A full host does without the error."""
        traits, error = entry.traits, how.error
        if traits.job is None and traits.max_deliveries is None and error is None and not how.dead:
            return
        job = traits.job or NO_JOB
        if error is None or not self._accounting.budget.tuples.fits(len(error)):
            error = None if job.failure is None else job.failure.error
        self._accounting.set_job(entry, job._replace(failure=Failure(cause, holder.name, error)))


def _is_spent(traits: Traits) -> bool:
    return traits.max_deliveries is not None and traits.deliveries >= traits.max_deliveries
