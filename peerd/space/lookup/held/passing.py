"""Rule Q1: while its asker is out of reach, a lookup is passed on to the members of its group.

One holder is enough for that, since every host has a stream to every reachable one. The holder with the
lowest id does it, and is the others' *leader*. There is no election. Each holder waits before it begins, the
longer the more hosts with a lower id it sees. If one of those offers it the lookup, it keeps quiet for as
long as that host is in reach.

A host that has the lookup does not take it again, so it cannot loop.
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
        self._turn: Timer | None = None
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

    def plan(self) -> None:
        """A host has gone, or a lookup has come or been restored. So this host may have to begin passing."""
        if self._lookups and self._turn is None:
            before = sum(host < self._parts.hosts.me for host in self._parts.visits)
            self._turn = self._parts.clock.call_later(_TURN_SECONDS * (before + 1), self._take_turn)

    def met(self, host: HostId) -> None:
        """A host has come or changed its group. Those that come together are dealt with together."""
        if self._lookups:
            if not self._fresh:
                self._parts.clock.call_later(_TURN_SECONDS, self._greet)
            self._fresh[host] = None

    def _take_turn(self) -> None:
        self._turn = None
        self._greet()
        self._round = self._work.start(self._pass_all(None), (self._round,))

    def _greet(self) -> None:
        fresh, self._fresh = list(self._fresh), {}
        if fresh:
            self._round = self._work.start(self._pass_all(fresh), (self._round,))

    def _pass_all(self, fresh: list[HostId] | None) -> Steps:
        """Offers the lookups that it passes to the `fresh` hosts, or else begins to pass others."""
        for held in list(self._lookups.values()):
            if not self._should_pass(held):
                held.passing = False
            elif fresh is not None and held.passing:
                yield from self._pass(held, fresh)
            elif fresh is None and not held.passing:
                held.passing = True
                yield from self._pass(held, list(self._parts.visits))
            if self._work.spend(TRY_STEPS):
                yield None

    def _should_pass(self, held: HeldLookup) -> bool:
        is_open = held.lasts and not held.closed
        return is_open and held.asker not in self._parts.visits and not self._has_leader(held)

    def _pass(self, held: HeldLookup, hosts: list[HostId]) -> Steps:
        parts = self._parts
        for host in hosts:
            left = held.until - parts.clock.now()
            if left <= 0 or not self._should_pass(held):
                held.passing = False
                return
            if self._is_member(held, host):
                if not held.may_pass:
                    self._prepare(held)
                    return
                pattern = messages.write_pattern(held.pattern)
                parts.hosts.send(host, messages.HOLD_LOOKUP(held.asker, held.key, held.group, pattern, left))
                self._work.spend(SEND_STEPS + (held.pattern.weight >> 6))
            if self._work.spend(TRY_STEPS):
                yield None

    def _is_member(self, held: HeldLookup, host: HostId) -> bool:
        known = self._parts.hosts.streams.hosts.get(host)
        return host in self._parts.visits and known is not None and group_holds(held.group, known.group)

    def _prepare(self, held: HeldLookup) -> None:
        """Others will bring their results here, so not even a power cut may make this host forget."""

        def synced() -> None:
            held.may_pass = True
            self._work.start(self._pass(held, list(self._parts.visits)))

        if not held.passed_on:
            held.passed_on = True
            held.save()
            self._parts.accounting.store.sync(synced)
