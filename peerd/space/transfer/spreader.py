"""Spreads the tuples that were handed to a group over its members.

Such a tuple waits in its group's queue. When a member's lane is open, a few are dealt into that member's own
queue, and move from there like any tuple. Whatever certainly did not arrive goes back to the group's queue.

A member is dealt no more than an even share. One that is full or slow is passed over until it next answers,
and the others divide its share.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from peerd import limits
from peerd.data.names import ROOT_GROUP, groups_holding
from peerd.ports import Clock, HostId, Timer
from peerd.space import job_bounds
from peerd.space.hosts import Hosts
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.transfer import Transfer


class _Hand:
    """What one member was dealt, and has not yet acknowledged."""

    def __init__(self) -> None:
        self.transfers: dict[Transfer, None] = {}
        self.bytes = 0
        # It grows as they arrive, so that a member that vanishes leaves few in doubt.
        self.window = job_bounds.SPREAD_FIRST_TUPLES
        self.has_advanced = True
        self.timer: Timer | None = None


class Spreader:
    """`wake(host)` has the sender open that host's lane, and then call `deal`."""

    def __init__(self, hosts: Hosts, outbox: Outbox, clock: Clock, wake: Callable[[HostId], None]) -> None:
        self._hosts = hosts
        self._outbox = outbox
        self._clock = clock
        self._wake = wake
        # By group: how many more each member has had than the one with the fewest.
        self.leads: dict[str, dict[HostId, int]] = {}
        self.passed_over: dict[HostId, None] = {}
        self._hands: dict[HostId, _Hand] = {}
        self._waking: dict[str, bool] = {}  # by group: whether its tuples are being gathered
        self._timers: dict[str, Timer] = {}

    def queued(self, group: str) -> None:
        if group not in self._waking:
            # While earlier ones are on their way, more are gathered: each batch costs both ends a sync.
            gathers = self._waking[group] = bool(self._hands)
            if gathers:
                self._gather(group, job_bounds.SPREAD_GATHER_TIMES)
            else:
                self._clock.call_soon(partial(self._wake_members, group))

    def _gather(self, group: str, times: int) -> None:
        def gathered() -> None:
            waiting = len(self._outbox.for_group(group))
            if times > 1 and before + job_bounds.SPREAD_BURST_TUPLES <= waiting < limits.BATCH_TUPLES:
                self._gather(group, times - 1)
            else:
                self._wake_members(group)

        before = len(self._outbox.for_group(group))
        self._clock.call_later(job_bounds.SPREAD_GATHER_SECONDS, gathered)

    def up(self, host: HostId) -> None:
        """Also for one that has changed its group."""
        self.recall(host)
        self.passed_over.pop(host, None)
        for group in self.groups_waiting_for(host):
            self.queued(group)

    def down(self, host: HostId) -> None:
        self.recall(host)
        self.passed_over.pop(host, None)
        self.leads = {group: leads for group, leads in self.leads.items() if self._members(group)}
        for group in self._timers:
            self.queued(group)

    def refused(self, host: HostId) -> None:
        self.passed_over[host] = None
        self.recall(host)

    def groups_waiting_for(self, host: HostId) -> list[str]:
        known = self._hosts.streams.hosts.get(host)
        if known is None:
            return []
        return [group for group in reversed(groups_holding(known.group)) if self._outbox.for_group(group)]

    def _members(self, group: str) -> list[HostId]:
        return [host.id for host in self._hosts.members(group) if host.protocol >= 2]

    def _shares(self, group: str) -> dict[HostId, int]:
        """How many of the waiting tuples each member may still have."""
        members, waiting = self._members(group), len(self._outbox.for_group(group))
        ready = [host for host in members if host not in self.passed_over] or members
        if not ready or not waiting:
            return {}
        old = self.leads.get(group, {})
        least = min((old[host] for host in ready if host in old), default=0)
        leads = self.leads[group] = {host: old.get(host, least) - least for host in ready}
        even = -(-(sum(leads.values()) + waiting) // len(ready))
        return {host: even - lead for host, lead in leads.items()}

    def _wake_members(self, group: str) -> None:
        del self._waking[group]
        shares = self._shares(group)
        for host in self._members(group) if shares else ():
            if shares.get(host, 1) > 0:
                self._wake(host)
        if shares and group not in self._timers:
            self._timers[group] = self._clock.call_later(
                job_bounds.SPREAD_SECONDS, partial(self._hurry, group)
            )

    def _hurry(self, group: str) -> None:
        """Tuples have waited for a while. If some members have had their share, the others are too slow."""
        del self._timers[group]
        shares = self._shares(group)
        if any(share <= 0 for share in shares.values()):
            self.passed_over |= {host: None for host, share in shares.items() if share > 0}
        self.queued(group)

    def deal(self, host: HostId) -> None:
        if not self._hosts.speaks(host, 2):
            return
        hand = self._hands.get(host) or _Hand()
        for group in self.groups_waiting_for(host):
            if self._waking.get(group) and len(self._outbox.for_group(group)) < limits.BATCH_TUPLES:
                continue
            share, waiting = self._shares(group).get(host, 0), self._outbox.for_group(group)
            while share > 0 and waiting and len(hand.transfers) < hand.window:
                if hand.bytes >= self._hosts.soon_bytes(host):
                    break
                transfer = next(iter(waiting))
                self._outbox.deal(transfer, host)
                hand.transfers[transfer] = None
                hand.bytes += transfer.length
                self.leads[group][host] += 1
                share -= 1
            if not waiting and group in self._timers:
                self._timers.pop(group).cancel()
        if hand.transfers:
            self._hands[host] = hand
            if hand.timer is None:
                self._watch(host, hand)
        elif hand.timer is not None and not any(self._waking.values()):
            # Otherwise more are about to come, and its window is kept for them.
            self._hands.pop(host)
            hand.timer.cancel()

    def _watch(self, host: HostId, hand: _Hand) -> None:
        """Takes back what cannot leave, such as a large tuple that this member has no room for."""
        stuck = [] if hand.has_advanced else [it for it in hand.transfers if not it.is_moving]
        declined = [it for it in stuck if it.upload is not None]
        if not (declined and self._others_wait_for(host)):
            stuck = [it for it in stuck if len(self._members(it.group or ROOT_GROUP)) > 1]
        if stuck:
            self.passed_over[host] = None
            self._take_back(stuck)
            self.let_others_pass(declined)
        is_in_use, hand.has_advanced = hand.has_advanced, False
        if hand.transfers or is_in_use:
            hand.timer = self._clock.call_later(job_bounds.SPREAD_SECONDS, partial(self._watch, host, hand))
        else:
            del self._hands[host]

    def _others_wait_for(self, host: HostId) -> bool:
        return bool(self.groups_waiting_for(host)) or sum(map(len, self._outbox.queues_for(host, "out"))) > 1

    def let_others_pass(self, refused: list[Transfer]) -> None:
        """A large tuple that was refused may fit nowhere, so it goes to the end of its group's queue."""
        for transfer in refused:
            if not transfer.has_host and transfer.entry.weight > limits.FLOW_SMALL_BYTES:
                self._outbox.unqueue(transfer)
                self._outbox.post(transfer)

    def recall(self, host: HostId) -> None:
        """Takes back all that has no number."""
        if host in self._hands:
            self._take_back([it for it in self._hands[host].transfers if it.host is None])

    def _take_back(self, transfers: list[Transfer]) -> None:
        for transfer in reversed(transfers):
            self._outbox.unqueue(transfer)
            self._outbox.not_delivered(transfer)

    def left(self, transfer: Transfer) -> None:
        """It has left the outbox, or goes back to its group's queue."""
        hand = self._hands.get(transfer.address)
        if hand is not None and transfer in hand.transfers:
            del hand.transfers[transfer]
            hand.bytes -= transfer.length
            hand.window = min(hand.window + 1, limits.BATCH_TUPLES)
            hand.has_advanced = True
