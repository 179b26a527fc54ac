"""Many leases of this host's tuples in one request: `in` with `more`, and `ack` with `also`.

For a short job, the requests and the result's way back cost several times as much as its lease.
"""

from __future__ import annotations

from functools import partial
from typing import Any

from peerd import limits
from peerd.data.values import write_value
from peerd.data.weights import Weight
from peerd.errors import BadRequest
from peerd.ports import Call, Clock
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry, Fields, Traits
from peerd.space.hosts import Hosts
from peerd.space.local.leases import Leases
from peerd.space.local.space import LocalSpace
from peerd.space.ops.in_and_rd import InAndRd, Want
from peerd.work import SEND_STEPS, Task


class TakeMore(InAndRd):
    """One `in` with `more`. The further matches are those next in line that have the first one's traits."""

    def __init__(
        self, hosts: Hosts, local: LocalSpace, leases: Leases, accounting: Accounting, clock: Clock, more: int
    ) -> None:
        super().__init__(hosts, local, leases, accounting, clock)
        self._more = more

    def deliver(self, call: Call, want: Want, entry: Entry) -> None:
        traits = entry.traits
        # One that comes again may have killed its last worker. A client's own would go with its client.
        if traits.deliveries or traits.owner is not None or 2 * entry.weight > limits.VALUE_SHORT_BYTES:
            super().deliver(call, want, entry)
            return
        reply: dict[str, Any] = {"tuple": write_value(entry.fields), "host": self._hosts.my_name}
        reply |= {"lease": self._grant(want, entry), "deliveries": 1, **traits.extras(self._clock.now())}
        # A moment later, since it may be the first of many that arrive together.
        call.on_stop = lambda reason: None
        room = limits.VALUE_SHORT_BYTES - entry.weight
        self._clock.call_soon(partial(self._add_more, call, want, traits, reply, room))

    def _add_more(self, call: Call, want: Want, traits: Traits, reply: dict[str, Any], room: int) -> None:
        more: list[list[Any]] = []
        while len(more) < self._more and self._accounting.budget.leases.fits(limits.LEASE_BYTES):
            entry = self._local.find_now(want.pattern, True)[0]
            if entry is None or entry.traits != traits or (room := room - entry.weight) < 0:
                break
            more.append([self._grant(want, entry), write_value(entry.fields)])
            self._local.work.spend(SEND_STEPS)
        if more:
            reply["more"] = more
        call.reply(reply, partial(self._revoke, [reply["lease"], *[lease for lease, _ in more]]))

    def _grant(self, want: Want, entry: Entry) -> str:
        assert want.lease is not None
        me = self._hosts.me
        return self._leases.grant(entry, want.lease, None if want.client is None else (me, want.client), me)

    def _revoke(self, tokens: list[str]) -> None:
        self._local.work.for_each(tokens, self._leases.revoke)


def ack_together(
    leases: Leases,
    local: LocalSpace,
    tokens: list[str],
    results: list[tuple[Fields, Weight]],
    ttl: float | None,
) -> Task | None:
    """As `Leases.ack`, for all of the leases or for none."""
    if len(set(tokens)) < len(tokens):
        raise BadRequest("also: a lease is named twice")
    for token in tokens:
        leases.renew(token, None)
    entries = [leases.by_token[token].entry for token in tokens]
    if len({entry.traits.job and entry.traits.job.reply for entry in entries}) > 1:
        raise BadRequest("also: these tuples differ in `reply`, so their results cannot be stored together")
    entering = leases.ack(tokens[0], results, ttl)
    for entry in entries[1:]:
        local.remove(entry)
    return entering
