"""A client's `in` or `rd`, and how it is answered from this host's own space."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from peerd import limits
from peerd.data.long.runs import write_later
from peerd.data.patterns import Pattern
from peerd.errors import BadRequest, Timeout
from peerd.ports import Call, Clock, Stop, gets_last_try, stop_error
from peerd.space.accounting import Accounting
from peerd.space.entry import PLAIN, Entry
from peerd.space.hosts import Hosts
from peerd.space.local.leases import Leases
from peerd.space.local.space import LocalSpace, Waiter
from peerd.store.commits import cannot_write

NO_MATCH = "no tuple matched"

_ON_DISK, _IN_MEMORY = PLAIN["disk"], PLAIN["memory"]


class Want(NamedTuple):
    pattern: Pattern
    takes: bool
    lease: float | None = None
    client: int | None = None  # set if the lease is tethered


def prepare(takes: bool, fields: dict[str, Any]) -> None:
    """Compiles the fields of an `in` or `rd`, in place. The result can be run any number of times."""
    if "host" in fields and "group" in fields:
        raise BadRequest("give a host or a group, not both")
    if fields.get("tethered") and "lease" not in fields:
        raise BadRequest("tethered needs a lease: give lease a number of seconds")
    pattern = Pattern(fields.pop("pattern"), fields.pop("where", None))
    fields["want"] = Want(pattern, takes, fields.pop("lease", None))


class InAndRd:
    def __init__(
        self, hosts: Hosts, local: LocalSpace, leases: Leases, accounting: Accounting, clock: Clock
    ) -> None:
        self._accounting = accounting
        self._hosts = hosts
        self._local = local
        self._leases = leases
        self._clock = clock

    def start(self, call: Call, want: Want) -> None:
        if want.lease is not None:
            self._accounting.budget.leases.check(limits.LEASE_BYTES)
        found, cursor = self._local.find_now(want.pattern, want.takes)
        if found is not None:
            self.deliver(call, want, found)
        elif cursor is None and call.once:
            raise Timeout(NO_MATCH)
        else:
            missed = partial(self._end, call, "timeout")
            waiter = Waiter(want.pattern, want.takes, call.once, partial(self.deliver, call, want), missed)
            call.on_stop = partial(self._stop, call, waiter)
            self._local.seek(waiter, cursor)

    def _stop(self, call: Call, waiter: Waiter, reason: Stop) -> None:
        if not gets_last_try(call, reason):
            self._local.drop(waiter)
            self._end(call, reason)
        elif not waiter.once:
            waiter.missed = partial(self._end, call, reason)
            self._local.hurry(waiter)

    def _end(self, call: Call, reason: Stop) -> None:
        call.fail(stop_error(reason, NO_MATCH))

    def deliver(self, call: Call, want: Want, entry: Entry) -> None:
        fields, traits = entry.fields, entry.traits
        reply: dict[str, Any] = {"tuple": write_later(fields, entry.weight), "host": self._hosts.my_name}
        if not want.takes:
            if traits.shared is not None:
                reply["shared"] = True
            elif traits.job is not None and traits.job.failure is not None:
                reply["failure"] = traits.job.failure.describe()
            call.reply(reply)
            if self._accounting.is_provisional(entry):
                self._accounting.commits.hold_replies()
                self._accounting.when_committed(entry, partial(_retract_unless, call))
        elif want.lease is None:
            self._local.remove(entry)
            if traits is _IN_MEMORY:
                reply["keep"] = "memory"
            elif traits is not _ON_DISK:
                reply.update(traits.extras(self._clock.now()))
            call.reply(reply, partial(self._local.put, fields, entry.weight, traits, entry.order))
        else:
            tether = None if want.client is None else (self._hosts.me, want.client)
            token = reply["lease"] = self._leases.grant(entry, want.lease, tether, self._hosts.me)
            reply["deliveries"] = entry.traits.deliveries
            if traits is not _ON_DISK:
                reply.update(traits.extras(self._clock.now()))
            call.reply(reply, partial(self._leases.revoke, token))


def _retract_unless(call: Call, stored: bool) -> None:
    if not stored:
        call.retract(cannot_write())
