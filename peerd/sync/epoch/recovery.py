"""Ending an epoch whose coordinator is out of reach.

First the host asks every other host of the group what it saw. A host answers only once it can see no more:
when it has lost the coordinator too, or has the change that ended the epoch. If that change has a place for
this host, and its tally shows that nothing is missing, this host follows it like the rest.

Otherwise the hosts that lost the coordinator regroup. Each follows the lowest id among those it still
reaches and hands it every commit it knows. The leader hands them all round, then the pruned tree. So hosts
that go on together have delivered the same commits.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from peerd import limits
from peerd.data.values import Value
from peerd.data.weights import Weight
from peerd.errors import BadRequest
from peerd.ports import HostId
from peerd.sync import messages
from peerd.sync.epoch.coordinator import part_view
from peerd.sync.epoch.member import Member, Phase
from peerd.sync.records import Change, Commit, View
from peerd.sync.state import PendingCall, Stage, SyncState
from peerd.sync.tree import Leaf
from peerd.work import TRY_STEPS

# The offers that the coordinator had not answered: each a leaf, and a gate by its name in the group.
Offered = dict[tuple[int, str], None]

_CallTest = Callable[[PendingCall], bool]

# A subtree cannot have taken part in an event; it may have, but only with hosts that have said what they saw;
# or it may have with a host that has not.
_IDLE, _HEARD, _UNHEARD = range(3)

_SENT = Stage.SENT


class Recovery:
    """This host's part in ending one epoch without its coordinator.

    It ends by calling `close(change, whether a call is in doubt, whether the change is the coordinator's)`.
    """

    def __init__(
        self, state: SyncState, member: Member, close: Callable[[Change, _CallTest, bool], None]
    ) -> None:
        self._close = close
        self._state = state
        self._member = member
        self._tree = member.tree
        others = [host for host in member.tree.hosts if host != member.coordinator_id]
        # The hosts that may end up in one group with this one, each with the commits that it has sent. These
        # are kept apart until `_take_commits` adds them to `_commits`, which this host will deliver.
        self._peers: dict[HostId, list[Commit]] = {host: [] for host in others if host in state.streams.hosts}
        self._unanswered = dict.fromkeys(self._peers)
        self._commits = {commit.seq: commit for commit in member.log}
        # The coordinator's own end of the epoch, if another host has it.
        self._original: Change | None = None
        self._own_offers: Offered = {}
        for agent in member.agents.values():
            leaf = member.leaf(agent)
            sent = [pending.events for pending in agent.calls.values() if pending.stage is _SENT]
            for gate in {offer.gate: None for events in sent for offer in events}:
                self._own_offers[leaf, self._tree.leaves[leaf].gate(gate)] = None
        self._offered = dict(self._own_offers)
        self._heard = {state.me: None}
        self._leader: HostId | None = None
        self._followers: dict[HostId, tuple[int, list[int]]] = {}
        for host in self._peers:
            state.send(host, messages.ASK(member.epoch, member.parents, member.seen))

    def ask(self, host: HostId, seen: int) -> None:
        send_commits(self._state, host, self._member.view, self._commits.values(), seen)
        offered = [list(pair) for pair in self._own_offers] if host in self._peers else None
        self._state.send(host, messages.TELL(self._member.epoch, offered, None))

    def saw(self, host: HostId, seq: int, parties: list[int], values: tuple[list[Value], Weight]) -> None:
        commit = Commit(seq, parties, *values)
        if host not in self._peers:
            return
        if len(self._peers[host]) > 2 * limits.EVENT_LOG_COMMITS * len(self._tree.hosts):
            raise BadRequest("too many commits")
        if any(leaf not in self._tree.leaves for leaf in commit.parties[::3]):
            raise BadRequest("a commit names an agent outside its group")
        if commit.seq > self._member.seen:
            self._member.own_parties(commit)
        self._peers[host].append(commit)

    def tell(self, host: HostId, offered: list[Any] | None, change: Change | None) -> None:
        """With `offered`, the host has lost the coordinator too. Without, it goes on without this one."""
        if host not in self._peers:
            return
        if change is not None and self._member.epoch in change.tallies:
            self._original = change
        if offered is None:
            self.forget(host)
            self.advance()
        elif host in self._unanswered:
            del self._unanswered[host]
            self._take_commits(host)
            self._heard[host] = None
            self._offered |= dict.fromkeys(map(tuple, offered))
            self.advance()

    def forget(self, host: HostId) -> None:
        """`advance` must follow."""
        if host in self._peers:
            # After `follow`, only the leader's commits count. It could not pass on any that it never got.
            if self._leader in (None, host):
                self._take_commits(host)
            del self._peers[host]
            self._unanswered.pop(host, None)
            self._followers.pop(host, None)

    def follow(self, host: HostId, seen: int, absent: list[int]) -> None:
        if host in self._peers:
            self._followers[host] = seen, absent
            self.advance()

    def change(self, host: HostId, change: Change) -> None:
        if host == self._leader and host in self._peers:
            if not self._member.is_covered(change):
                raise BadRequest("a change leaves out an agent")
            self._take_commits(host)
            self._finish(change)

    def _take_commits(self, host: HostId) -> None:
        self._commits |= {commit.seq: commit for commit in self._peers[host]}
        self._peers[host] = []

    def advance(self) -> None:
        """Takes the next step if it can: adopts the coordinator's change, leads, or follows a leader."""
        state, member = self._state, self._member
        if member.phase is Phase.ENDED:
            return
        if self._original is not None and self._complete() and member.is_covered(self._original):
            self._finish(self._original)
        elif self._unanswered:
            return
        elif (leader := min([state.me, *self._peers])) == state.me:
            if len(self._followers) == len(self._peers):
                self._lead()
        elif leader != self._leader:
            self._leader = leader
            for commit in self._commits.values():
                state.send(leader, messages.SAW(member.epoch, *commit[:3]))
            state.send(leader, messages.FOLLOW(member.epoch, member.seen, member.absent()))

    def _lead(self) -> None:
        state, member, leaves = self._state, self._member, self._tree.leaves
        going = {state.me: member.absent()} | {host: absent for host, (_, absent) in self._followers.items()}
        view = part_view(state, member.view, lambda leaf: leaf not in going.get(leaves[leaf].host, [leaf]))
        assert view is not None
        for host in self._followers:
            self._take_commits(host)
        change = Change({member.epoch: {}}, max([member.seq, *self._commits]), [view])
        wire = change.write()
        for host, (seen, _) in self._followers.items():
            send_commits(state, host, member.view, self._commits.values(), seen)
            state.send(host, messages.CHANGE(member.epoch, wire))
        self._finish(change)

    def _missed(self) -> list[Commit]:
        seen, me = self._member.seen, self._state.me
        return [c for seq, c in sorted(self._commits.items()) if seq > seen and me in c.hosts(self._tree)]

    def _complete(self) -> bool:
        """True if this host knows all that the coordinator decided about its calls."""
        if self._original is None:
            return False
        sent = self._original.tallies[self._member.epoch].get(self._state.me, 0)
        return sent == self._member.verdicts + len(self._missed())

    def _finish(self, change: Change) -> None:
        state, member = self._state, self._member
        complete = self._complete()
        for commit in self._missed():
            try:
                member.deliver(commit)
            except BadRequest:
                # Two commits for one call: a host is faulty, and the first stands.
                continue
        in_doubt = (lambda pending: False) if complete else self._doubt_test()
        relay = change is self._original
        member.log = deque(self._commits.values())
        for host in self._peers:
            state.send(host, messages.TELL(member.epoch, None, change.write() if relay else None))
        self._close(change, in_doubt, relay)

    def _doubt_test(self) -> _CallTest:
        """Tells the calls that may have met an agent on a host that has not said what it saw."""
        member, tree, work = self._member, self._tree, self._state.work
        # A call may be exposed in its next epoch before it is asked about.
        exposed = {pending for pending in member.calls() if pending.exposed_in == member.epoch}
        known: dict[str, list[int]] = {}

        def may_have_met(leaf: int, gate: str) -> bool:
            if gate not in tree.shared_gates:
                return False
            if gate not in known:
                known[gate] = self._involvement(gate)
                work.spend(TRY_STEPS * len(tree.items))
            ancestors = list(tree.ancestors(leaf))
            work.spend(TRY_STEPS * len(ancestors))
            sides = [known[gate][side] for node, side in ancestors if gate in node.gates]
            return _IDLE not in sides and _UNHEARD in sides

        def in_doubt(pending: PendingCall) -> bool:
            leaf = member.leaf(pending.agent)
            return pending.stage is _SENT and (
                pending in exposed
                or any(may_have_met(leaf, tree.leaves[leaf].gate(offer.gate)) for offer in pending.events)
            )

        return in_doubt

    def _involvement(self, gate: str) -> list[int]:
        """For each subtree, by place: `_IDLE`, `_HEARD` or `_UNHEARD`, as to an event on `gate`."""
        involved: list[int] = []
        for place, item in enumerate(self._tree.items):
            if isinstance(item, Leaf):
                offered = _HEARD if (place, gate) in self._offered else _IDLE
                involved.append(offered if item.host in self._heard else _UNHEARD)
            else:
                sides = [involved[side] for side in self._tree.sides(place)]
                involved.append(_IDLE if gate in item.gates and _IDLE in sides else max(sides))
        return involved


def send_commits(state: SyncState, host: HostId, view: View, commits: Iterable[Commit], seen: int) -> None:
    """Sends `host` those of the commits after `seen` in which it has a party."""
    for commit in commits:
        if commit.seq > seen and host in commit.hosts(view.tree):
            state.send(host, messages.SAW(view.epoch, *commit[:3]))
