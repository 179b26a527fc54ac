"""The one host that decides for an epoch. It opens the epoch, has events committed, and ends it by a change.

A join ends two epochs at once. The coordinator of lower rank proposes it and decides nothing until it has
the answer; the other decides it. Waits only go up in rank, so they never form a ring.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from peerd import limits
from peerd.errors import BadRequest
from peerd.ports import HostId, Message
from peerd.sync import messages
from peerd.sync.epoch.member import Member
from peerd.sync.events.committer import Committer
from peerd.sync.events.offer_index import IndexedCall
from peerd.sync.records import (
    Change,
    Join,
    Side,
    Tally,
    View,
    first_seq,
    next_epoch,
    renewed_epoch,
    write_tally,
)
from peerd.sync.state import SyncState
from peerd.sync.tree import Tree


class Proposal(NamedTuple):
    """A join that another coordinator asks this one to decide, with the state of the other group."""

    join: Join
    tree: Tree
    seq: int
    tally: Tally


class Coordinator:
    """Decides everything in one epoch. Messages only note what is wanted, and `_step` then acts on it.

    `close` ends the epoch for this host's own member. `coordinators` are all of this host's, by epoch.
    """

    def __init__(
        self,
        state: SyncState,
        member: Member,
        close: Callable[[Change], None],
        coordinators: Mapping[str, Coordinator],
    ) -> None:
        self._close_member = close
        self._coordinators = coordinators
        self._state = state
        self._member = member
        self._tree = member.tree
        self.committer = member.committer = Committer(
            state, member, partial(_wake, coordinators, member.epoch)
        )
        self._woken = False
        self._closed = False
        # The hosts that have yet to say `here`, and those that never will or have gone since.
        self._awaited = {host: None for host in member.tree.hosts if host in state.streams.hosts}
        self.lost = {
            host: None for host in member.tree.hosts if host != state.me and host not in self._awaited
        }
        self._absent = dict.fromkeys(member.absent())
        # Requests that will end the epoch: agents that leave, one side of a `disc`, and joins.
        self._leaving: dict[int, None] = {}
        self._disc: range | None = None
        self._pairs: dict[tuple[HostId, int, HostId, int], Join] = {}
        self._proposals: dict[str, Proposal] = {}
        # The join that awaits the other coordinator, and whether its call was withdrawn meanwhile.
        self._proposed: Join | None = None
        self._withdraw_proposed = False
        self._proposed_in_doubt = False  # the other coordinator has gone
        for host in self._awaited:
            state.send(host, messages.PROBE(member.epoch, member.parents))
        self._wake()

    def _wake(self) -> None:
        if not self._woken:
            self._woken = True
            self._state.clock.call_soon(self._step)

    def _step(self) -> None:
        """Once every host has answered: prunes those that are lost, or else runs events, splits and joins."""
        self._woken = False
        if self._proposed_in_doubt and self._proposed is not None and not self._closed:
            self._give_up(self._proposed)
        if self._closed or self._awaited or self._proposed is not None:
            return
        if self.lost or self._absent:
            leaves = self._tree.leaves
            self._split(lambda leaf: leaf not in self._absent and leaves[leaf].host not in self.lost)
            return
        if not self._member.is_open:
            self._broadcast(messages.OPEN(self._member.epoch))
            self._member.open()
        self.committer.work()
        if self._leaving:
            alone = [Tree([self._tree.leaves[leaf]._replace(renames={})]) for leaf in self._leaving]
            self._split(lambda leaf: leaf not in self._leaving, alone=alone)
        elif (side := self._disc) is not None:
            self._split(lambda leaf: leaf in side, lambda leaf: leaf not in side)
        while self._proposals and not self._closed:
            self._decide(self._proposals.pop(next(iter(self._proposals))))
        self._propose_next()

    def _propose_next(self) -> None:
        while self._pairs and not self._closed and self._proposed is None:
            self._propose(self._pairs.pop(next(iter(self._pairs))))

    # From members

    def here(self, host: HostId, seq: int, absent: list[int]) -> None:
        if host in self._awaited:
            del self._awaited[host]
            self._absent |= {leaf: None for leaf in absent if self._owns(host, leaf)}
            self.committer.seq = max(self.committer.seq, first_seq(seq))
            self._wake()

    def withdraw(self, host: HostId, number: int) -> None:
        call = self.committer.calls.get((host, number))
        if call is None:
            return
        if self._proposed is not None and call is self._call_of(self._proposed.by_rank()[0]):
            self._withdraw_proposed = True
        else:
            self.committer.end(call, "stopped")

    def leave(self, host: HostId, leaf: int) -> None:
        self._check_own(host, leaf)
        self._leaving[leaf] = None
        self._wake()

    def disc(self, host: HostId, leaf: int, sid: str) -> None:
        self._check_own(host, leaf)
        self._disc = self._disc or self._tree.side_of(sid, leaf)
        self._wake()

    def _owns(self, host: HostId, leaf: int) -> bool:
        return leaf in self._tree.leaves and self._tree.leaves[leaf].host == host

    def _check_own(self, host: HostId, leaf: int) -> None:
        if not self._owns(host, leaf):
            raise BadRequest("a host speaks only for its own agents")

    def gone(self, host: HostId) -> None:
        if host in self._tree.hosts and host != self._state.me:
            self._awaited.pop(host, None)
            self.lost[host] = None
            self._wake()

    def down(self, host: HostId) -> None:
        self.gone(host)
        self._proposals = {
            epoch: proposal
            for epoch, proposal in self._proposals.items()
            if proposal.join.by_rank()[0].coordinator != host
        }
        if self._proposed is not None and self._proposed.by_rank()[1].coordinator == host:
            self._proposed_in_doubt = True
            self._wake()

    def _give_up(self, join: Join) -> None:
        """The join may have been decided. A new epoch makes sure that this group never follows it."""
        call = self._call_of(join.by_rank()[0])
        if call is not None:
            self.committer.end(call, "doubt", join.sid)
        self._change(
            [View(renewed_epoch(self._state.random, self._member.epoch), self._state.me, self._tree)]
        )

    # Changes

    def _split(self, *parts: Callable[[int], bool], alone: list[Tree] | None = None) -> None:
        """Ends the epoch. Each of `parts` picks the leaves of a new group. `alone` are groups of one."""
        views = [view for keep in parts if (view := part_view(self._state, self._member.view, keep))]
        for tree in alone or ():
            views.append(
                View(next_epoch(self._state.random, self._member.epoch), next(iter(tree.hosts)), tree)
            )
        self._change(views)

    def _change(self, views: list[View]) -> None:
        self._close(Change({self._member.epoch: self.committer.tally}, self.committer.seq, views))

    def _close(self, change: Change) -> None:
        self.shut()
        if len(self._tree.hosts) > 1:
            self._broadcast(messages.CHANGE(self._member.epoch, change.write()))
        self._close_member(change)

    def shut(self) -> None:
        """Stops deciding, and refuses the proposals that still wait."""
        self._closed = True
        self.committer.shut()
        for proposal in self._proposals.values():
            refuse(self._state, proposal.join, "closed")
        self._proposals = {}

    def _broadcast(self, message: Message) -> None:
        for host in self._tree.hosts:
            if host != self._state.me and host not in self.lost:
                self._state.send(host, message)

    # Joins

    def _call_of(self, side: Side) -> IndexedCall | None:
        call = self.committer.calls.get((side.host, side.call))
        return call if call and self._tree.leaves[call.leaf].agent == side.agent else None

    def pair(self, join: Join) -> None:
        """Notes a suggested join, to be proposed to the other side's coordinator."""
        own, other = join.by_rank()
        if len(self._pairs) < limits.JOIN_QUEUE_JOINS:
            self._pairs[own.host, own.call, other.host, other.call] = join
            self._wake()

    def _propose(self, join: Join) -> None:
        own, other = join.by_rank()
        if self._call_of(own) is not None and self._state.reaches(other.coordinator):
            self._proposed, self._withdraw_proposed = join, False
            group = self._tree.write(), self.committer.seq, write_tally(self.committer.tally)
            self._state.send(other.coordinator, messages.PROPOSE(join.write(), *group))

    def propose(self, proposal: Proposal) -> None:
        """Notes a join that the other side's coordinator proposes, to be decided here."""
        if len(self._proposals) >= limits.JOIN_QUEUE_JOINS:
            refuse(self._state, proposal.join, "missed")
        else:
            self._proposals[proposal.join.by_rank()[0].epoch] = proposal
            self._wake()

    def _decide(self, proposal: Proposal) -> None:
        join, state, mine = proposal.join, self._state, self._tree
        other, own = join.by_rank()
        call = self._call_of(own)
        # An agent is in both trees if one of the groups has yet to notice that it went.
        overlap = any(agent in mine.places for agent in proposal.tree.places) or any(
            sid in mine.sids for sid in proposal.tree.sids
        )
        if call is None or overlap or join.sid in mine.sids or join.sid in proposal.tree.sids:
            refuse(state, join, "missed")
            return
        left, right = (mine, proposal.tree) if own is join.advertiser else (proposal.tree, mine)
        gates, their_gates = _gates(left, join.advertiser), _gates(right, join.participant)
        if len(dict.fromkeys(gates)) + len(dict.fromkeys(their_gates)) < 2 * len(gates):
            # A client copied a name that the tree made up, and so listed one gate twice.
            refuse(state, join, "missed")
            return
        tree = left.join(join.sid, gates, right, their_gates)
        if len(tree.leaves) > state.quotas.agents or tree.weight > limits.TREE_CHARS:
            if own is join.participant:
                self.committer.end(call, "full")
            refuse(state, join, "full")
            return
        coordinator = state.me if own is join.advertiser else other.coordinator
        view = View(next_epoch(state.random, own.epoch, other.epoch), coordinator, tree)
        tallies = {own.epoch: self.committer.tally, other.epoch: proposal.tally}
        change = Change(tallies, max(self.committer.seq, proposal.seq), [view], join)
        proposer = self._coordinators.get(other.epoch) if other.coordinator == state.me else None
        if other.coordinator != state.me:
            state.send(other.coordinator, messages.JOINED(other.epoch, change.write()))
        self._close(change)
        if proposer is not None:
            proposer.joined(state.me, change)

    def _awaits(self, host: HostId, sid: str) -> Join | None:
        join = None if self._proposed_in_doubt else self._proposed
        return join if join and join.sid == sid and join.by_rank()[1].coordinator == host else None

    def joined(self, host: HostId, change: Change) -> None:
        if not (change.join and self._awaits(host, change.join.sid) and self._member.is_covered(change)):
            raise BadRequest("that join was not proposed")
        self._close(change)

    def refused(self, host: HostId, sid: str, reason: str) -> None:
        join = self._awaits(host, sid)
        if join is None:
            raise BadRequest("that join was not proposed")
        self._proposed = None
        own, other = join.by_rank()
        call = self._call_of(own)
        if call is not None and self._withdraw_proposed:
            self.committer.end(call, "stopped")
        elif call is not None and reason == "full" and own is join.participant:
            self.committer.end(call, "full")
        if reason == "closed":
            self._pairs = {
                key: pair for key, pair in self._pairs.items() if pair.by_rank()[1].epoch != other.epoch
            }
        self._wake()


def _wake(coordinators: Mapping[str, Coordinator], epoch: str) -> None:
    """By its name, so that a coordinator and its committer are no cycle."""
    if epoch in coordinators:
        coordinators[epoch]._wake()


def part_view(state: SyncState, view: View, keep: Callable[[int], bool]) -> View | None:
    """The next epoch of some leaves. This host coordinates it if it has an agent there."""
    epoch = next_epoch(state.random, view.epoch)
    tree = view.tree.only(keep, epoch)
    if tree is None:
        return None
    return View(epoch, state.me if state.me in tree.hosts else next(iter(tree.hosts)), tree)


def refuse(state: SyncState, join: Join, reason: str) -> None:
    proposer = join.by_rank()[0]
    state.send(proposer.coordinator, messages.REFUSED(proposer.epoch, join.sid, reason))


def _gates(tree: Tree, side: Side) -> list[str]:
    leaf = tree.leaves[tree.places[side.host, side.agent]]
    return [leaf.gate(gate) for gate in side.gates]
