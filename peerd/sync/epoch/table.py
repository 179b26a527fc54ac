"""This host's epochs, from start to end. Each has a member, and may have a coordinator or a recovery."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial

from peerd import limits
from peerd.data.long.runs import write_later
from peerd.ports import HostId
from peerd.sync import messages
from peerd.sync.calls import Calls
from peerd.sync.epoch.coordinator import Coordinator
from peerd.sync.epoch.history import History
from peerd.sync.epoch.member import Member, Phase
from peerd.sync.epoch.recovery import Recovery
from peerd.sync.records import Change, Join, View, first_seq, public_epoch
from peerd.sync.state import PendingCall, Stage, SyncState
from peerd.work import RECORD_STEPS, SEND_STEPS, Steps, emptying

_log = logging.getLogger(__name__)


class Epochs:
    def __init__(self, state: SyncState, calls: Calls) -> None:
        self._state = state
        self._calls = calls
        # All three by epoch.
        self.members: dict[str, Member] = {}
        self.coordinators: dict[str, Coordinator] = {}
        self.recoveries: dict[str, Recovery] = {}
        self.history = History(state.clock)

    def add(self, view: View, parents: list[str], seq: int) -> Member:
        member = self.members[view.epoch] = Member(self._state, self._calls, self.members, view, parents, seq)
        for parent in parents:
            if parent in self.members:
                self.members[parent].successors.append(member)
        return member

    def start(self, member: Member) -> None:
        """Enters the epoch, unless this host is still in one that it follows."""
        state = self._state
        if member.phase is not Phase.WAITING or any(parent in self.members for parent in member.parents):
            return
        member.enter(Phase.ENTERING)
        host = state.streams.hosts.get(member.coordinator_id)
        if member.coordinator_id == state.me:
            close = partial(self.close, member)
            self.coordinators[member.epoch] = Coordinator(state, member, close, self.coordinators)
        elif host is None:
            self.recover(member)
        else:
            state.send(host.id, messages.HERE(member.epoch, member.parents, member.seq, member.absent()))
            if host.hops > 1:
                state.streams.want_link(host.id)

    def down(self, host: HostId) -> None:
        """Every epoch stops listening to the host at once, since it may be back before the slices end."""
        affected = []
        for member in self.members.values():
            member.deferred = {key: answer for key, answer in member.deferred.items() if key[0] != host}
            if member.epoch in self.coordinators:
                self.coordinators[member.epoch].down(host)
            elif member.epoch in self.recoveries:
                self.recoveries[member.epoch].forget(host)
                affected.append(member)
            elif member.follows(host):
                member.enter(Phase.RECOVERING)
                affected.append(member)
        self._state.work.for_each(affected, self._go_on_recovering)

    def _go_on_recovering(self, member: Member) -> None:
        self._state.work.spend(SEND_STEPS * len(member.tree.items))
        if member.epoch in self.recoveries:
            self.recoveries[member.epoch].advance()
        elif member.phase is Phase.RECOVERING:
            self._begin_recovery(member)

    def recover(self, member: Member) -> None:
        """The coordinator is out of reach, or has gone on without this host."""
        member.enter(Phase.RECOVERING)
        self._begin_recovery(member)

    def _begin_recovery(self, member: Member) -> None:
        name = member.tree.host_name(member.coordinator_id)
        _log.info("epoch %s lost its coordinator %s, and recovers", member.epoch, name)
        recovery = self.recoveries[member.epoch] = Recovery(self._state, member, partial(self.close, member))
        _answer_deferred(member)
        recovery.advance()

    def close(
        self,
        member: Member,
        change: Change,
        in_doubt: Callable[[PendingCall], bool] = lambda pending: False,
        relay: bool = True,
    ) -> None:
        """Moves the agents to their next epochs. With `relay`, other hosts may learn `change` from here."""
        state = self._state
        _log_change(member, change)
        self._end(member)
        if member.committer is None and len(member.tree.hosts) > 2:
            seconds = state.streams.patience(limits.EPOCH_HISTORY_SECONDS)
            self.history.keep(member.view, list(member.log), change if relay else None, seconds)
        calls = member.calls()
        for pending in calls if member.coordinator_id in state.send_queue.waiting else ():
            # The coordinator would drop it.
            state.send_queue.discard(member.coordinator_id, pending)
        removed = member.tree.removed_sids([view.tree for view in change.views])
        successors = self._move_agents(member, change, removed)

        def carry_over(pending: PendingCall) -> None:
            if change.join is None or not self._joined(member, pending, change.join, change.views[0]):
                self._calls.carry_over(pending, removed, in_doubt(pending))
                if change.join is not None:
                    self._calls.release(pending)

        state.work.start(self._hand_over(member, calls, carry_over, successors))

    def _hand_over(
        self,
        member: Member,
        calls: list[PendingCall],
        carry_over: Callable[[PendingCall], None],
        successors: dict[Member, None],
    ) -> Steps:
        """The ended epoch stays among the members meanwhile. So the next ones wait, as do questions."""
        work = self._state.work
        calls.reverse()
        while calls:
            if (pending := calls.pop()).stage is not Stage.ENDED:
                carry_over(pending)
            if work.spend(SEND_STEPS):
                yield None
        for agent in member.agents.values():
            agent.review(agent)
            if work.spend(SEND_STEPS):
                yield None
        del self.members[member.epoch]
        for successor in successors | dict.fromkeys(member.successors):
            self.start(successor)
        _answer_deferred(member)
        if (committer := member.committer) is not None:
            # In their cycles, thousands of calls would wait for one long garbage collection.
            for key in emptying(committer.calls):
                committer.index.remove(committer.calls[key])
                if work.spend(RECORD_STEPS):
                    yield None

    def retire(self, epoch: str) -> None:
        """Ends an epoch whose only agent is gone."""
        member = self.members[epoch]
        if epoch in self.coordinators:
            self.coordinators[epoch].shut()
        self._end(member)
        del self.members[epoch]
        # In their cycles, a thousand agents would wait for one long garbage collection.
        member.agents, member.committer = {}, None
        for successor in member.successors:
            self.start(successor)
        _answer_deferred(member)

    def _end(self, member: Member) -> None:
        member.enter(Phase.ENDED)
        self.coordinators.pop(member.epoch, None)
        self.recoveries.pop(member.epoch, None)

    def _move_agents(self, member: Member, change: Change, removed: list[str]) -> dict[Member, None]:
        """Returns the members that may now be able to start."""
        notices, successors = self._state.notices, dict.fromkeys(member.successors)
        for name, view in member.next_views(change).items():
            agent = member.agents[name]
            successor = self.members.get(view.epoch) or self.add(view, list(change.tallies), change.seq)
            agent.member, successor.agents[name] = successor, agent
            successor.seq = max(successor.seq, first_seq(member.seq))
            successors[successor] = None
            notices.tell(name, agent.notices, "pdisc", removed, successor.view)
            if change.join is not None:
                # The partner that it missed may just have come in by another agent.
                agent.missed_join = False
                notices.tell(name, agent.notices, "join", [change.join.sid], successor.view)
        return successors

    def _joined(self, member: Member, pending: PendingCall, join: Join, view: View) -> bool:
        """Answers the call if it is one of the join's two."""
        for side, other in ((join.advertiser, join.participant), (join.participant, join.advertiser)):
            if side.call == pending.number and side.epoch == member.epoch and side.host == self._state.me:
                peer = view.tree.leaves[view.tree.places[other.host, other.agent]].describe()
                values, epoch = write_later(join.values, join.weight), public_epoch(view.epoch)
                pending.agent.failed_holds = 0
                self._calls.reply(
                    pending, side.place, {"sid": join.sid, "values": values, "peer": peer, "epoch": epoch}
                )
                return True
        return False


def _answer_deferred(member: Member) -> None:
    deferred, member.deferred = member.deferred, {}
    for answer in deferred.values():
        answer()


def _log_change(member: Member, change: Change) -> None:
    """Barriers and channels join and split thousands of times a second, so only a loss is news."""
    lost = [host for host in member.tree.hosts if all(host not in view.tree.hosts for view in change.views)]
    level = logging.INFO if lost else logging.DEBUG
    if _log.isEnabledFor(level):
        if lost:
            cause = "without " + ", ".join(map(member.tree.host_name, lost))
        else:
            cause = "in a join" if change.join else "in a split"
        following = ", ".join(view.epoch for view in change.views)
        _log.log(level, "epoch %s ended %s; next: %s", member.epoch, cause, following)
