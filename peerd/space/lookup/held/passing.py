"""Rule Q1: while its asker is out of reach, a lookup is passed on to the members of its group.

One holder is enough for that, since every host has a stream to every reachable one. So each waits a moment
for each host with a lower id, and keeps quiet while a holder with a lower id that offered it the lookup is in
reach. A host that has the lookup ignores an offer, so it cannot loop.
"""

from __future__ import annotations

from collections.abc import Mapping

from peerd.data.names import group_holds
from peerd.ports import HostId, Timer
from peerd.space import messages
from peerd.space.lookup.held.lookup import HeldLookup, Parts
from peerd.work import SEND_STEPS, TRY_STEPS, Steps, Task

# About the time for an offer to cross a few hops.
_TURN_SECONDS = 0.02


class Passing:
    def __init__(self, parts: Parts, lookups: Mapping[str, HeldLookup]) -> None:
        self._parts = parts
        self._work = parts.local.work
        self._lookups = lookups
        self._fresh: dict[HostId, None] = {}  # the hosts that came or changed since the last round
        self._timer: Timer | None = None
        self._round: Task | None = None

    def offered(self, held: HeldLookup, host: HostId) -> None:
        parts = self._parts
        if host < parts.hosts.me and (not self._has_leader(held) or (held.leader and host < held.leader[0])):
            held.leader = (host, parts.visits[host])

    def _has_leader(self, held: HeldLookup) -> bool:
        return held.leader is not None and self._parts.visits.get(held.leader[0]) == held.leader[1]

    def relying_on(self, held: HeldLookup) -> list[HostId]:
        """The hosts that must hear from this one that the lookup was stopped."""
        leader = [held.leader[0]] if held.leader and self._has_leader(held) else []
        return list(self._parts.visits) if held.passing else leader

    def plan(self, fresh: HostId | None = None) -> None:
        """The hosts or the lookups have changed."""
        if not self._lookups:
            return
        if fresh is not None:
            self._fresh[fresh] = None
        if self._timer is None:
            before = sum(host < self._parts.hosts.me for host in self._parts.visits)
            self._timer = self._parts.clock.call_later(_TURN_SECONDS * (before + 1), self._begin)

    def _begin(self) -> None:
        fresh, self._fresh, self._timer = list(self._fresh), {}, None
        self._round = self._work.start(self._pass_all(fresh), (self._round,))

    def _pass_all(self, fresh: list[HostId]) -> Steps:
        visits = self._parts.visits
        for held in list(self._lookups.values()):
            hosts = fresh if held.passing else visits
            held.passing = held.lasts and held.asker not in visits and not self._has_leader(held)
            members = [host for host in hosts if self._is_member(held, host)] if held.passing else []
            if members and not held.may_pass:
                held.passing = False
                self._prepare(held)
            for host in members if held.passing else ():
                self._offer(held, host)
                if self._work.spend(SEND_STEPS + (held.pattern.weight >> 6)):
                    yield None
            if self._work.spend(TRY_STEPS * (1 + len(hosts))):
                yield None

    def _is_member(self, held: HeldLookup, host: HostId) -> bool:
        known = self._parts.hosts.streams.hosts.get(host)
        return host in self._parts.visits and known is not None and group_holds(held.group, known.group)

    def _prepare(self, held: HeldLookup) -> None:
        """Others will bring their results here, so not even a power cut may make this host forget."""

        def synced() -> None:
            held.may_pass = True
            self.plan()

        if not held.passed_on and not held.closed:
            held.passed_on = True
            held.save()
            self._parts.accounting.store.sync(synced)

    def _offer(self, held: HeldLookup, host: HostId) -> None:
        parts, left = self._parts, held.until - self._parts.clock.now()
        if left > 0 and not held.closed and host in parts.visits and host != held.asker:
            pattern = messages.write_pattern(held.pattern)
            parts.hosts.send(host, messages.HOLD_LOOKUP(held.asker, held.key, held.group, pattern, left))
