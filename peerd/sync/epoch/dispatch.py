"""Takes each message about an epoch to that epoch's member, coordinator or recovery.

One for an epoch that is over here is dropped: that is how a stale offer or request is kept from acting twice.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.data.checks import count
from peerd.data.long.source import NoRoom, first_items
from peerd.errors import BadRequest
from peerd.peer_messages import Handlers, Kind
from peerd.ports import HostId
from peerd.sync import messages
from peerd.sync.epoch.coordinator import Coordinator, Proposal, refuse
from peerd.sync.epoch.member import Member, Phase
from peerd.sync.epoch.recovery import Recovery, send_commits
from peerd.sync.epoch.table import Epochs
from peerd.sync.events.committer import Committer
from peerd.sync.records import Change, Join, Tally, read_epoch, read_join
from peerd.sync.state import SyncState
from peerd.sync.tree import Tree

_Handler = Callable[..., None]


class Dispatch:
    def __init__(self, state: SyncState, epochs: Epochs) -> None:
        self._state = state
        self._epochs = epochs
        self._members, self._coordinators, self._recoveries = (
            epochs.members,
            epochs.coordinators,
            epochs.recoveries,
        )
        self.handlers: Handlers = {
            messages.PROBE: self._probe,
            messages.HERE: self._here,
            messages.GONE: self._gone,
            messages.OPEN: self.to_member(Member.open),
            messages.OFFER: self._to_committer(Committer.offer),
            messages.RELEASE: self._to_committer(Committer.release),
            messages.LAST: self._to_committer(Committer.last),
            messages.WITHDRAW: self._to_coordinator(Coordinator.withdraw),
            messages.POLL: self.to_member(Member.poll),
            messages.POLLED: self._to_committer(Committer.polled),
            messages.COMMIT: self.to_member(Member.commit),
            messages.ENDED: self.to_member(Member.ended),
            messages.LEAVE: self._to_coordinator(Coordinator.leave),
            messages.DISC: self._to_coordinator(Coordinator.disc),
            messages.CHANGE: self._change,
            messages.PAIR: self._pair,
            messages.PROPOSE: self._propose,
            messages.JOINED: self._to_proposer(Coordinator.joined),
            messages.REFUSED: self._to_proposer(Coordinator.refused),
            messages.ASK: self._ask,
            messages.SAW: self._to_recovery(Recovery.saw),
            messages.TELL: self._to_recovery(Recovery.tell),
            messages.FOLLOW: self._to_recovery(Recovery.follow),
        }

    def serving(self, host: HostId, epoch: str) -> Coordinator | None:
        """The coordinator of an open epoch in which `host` still counts."""
        coordinator = self._coordinators.get(epoch)
        if coordinator is None:
            return None
        member = self._members[epoch]
        return (
            coordinator
            if member.is_open and host in member.tree.hosts and host not in coordinator.lost
            else None
        )

    def no_room(self, host: HostId, error: NoRoom) -> None:
        """Raises the error for an event or join that is decided already. The reset then ends its calls."""
        name, first, _, third = first_items(error.start, 4)
        if name == messages.OFFER.name:
            if self.serving(host, read_epoch(first)):
                self._state.send(host, messages.ENDED(first, count(third), "crowded", None))
        elif name == messages.PROPOSE.name:
            join = read_join([*first_items(first, 3), []])
            if join.by_rank()[0].coordinator != host:
                raise error
            refuse(self._state, join, "missed")
        elif name != messages.PAIR.name:  # which is suggested again after a pause
            raise error

    def _to_coordinator(self, method: _Handler) -> _Handler:
        def handle(host: HostId, epoch: str, *fields: Any) -> None:
            if coordinator := self.serving(host, epoch):
                method(coordinator, host, *fields)

        return handle

    def _to_committer(self, method: _Handler) -> _Handler:
        def handle(host: HostId, epoch: str, *fields: Any) -> None:
            if coordinator := self.serving(host, epoch):
                method(coordinator.committer, host, *fields)

        return handle

    def _to_proposer(self, method: _Handler) -> _Handler:
        def handle(host: HostId, epoch: str, *fields: Any) -> None:
            if epoch in self._coordinators:
                method(self._coordinators[epoch], host, *fields)

        return handle

    def to_member(self, method: _Handler) -> _Handler:
        def handle(host: HostId, epoch: str, *fields: Any) -> None:
            member = self._members.get(epoch)
            if member is not None and member.follows(host):
                method(member, *fields)

        return handle

    def _to_recovery(self, method: _Handler) -> _Handler:
        def handle(host: HostId, epoch: str, *fields: Any) -> None:
            if epoch in self._recoveries:
                method(self._recoveries[epoch], host, *fields)

        return handle

    def _defer(self, epochs: list[str], key: tuple[HostId, Kind, str], again: _Handler, waited: bool) -> bool:
        """Puts off a question while this host is still in one of `epochs`.

        One that has `waited` is asked again as an epoch ends, where there is nobody to refuse it to.
        """
        for epoch in epochs:
            if member := self._members.get(epoch):
                if len(member.deferred) >= limits.EPOCH_QUESTIONS and not waited:
                    raise BadRequest("too many questions about one epoch")
                member.deferred[key] = partial(again, waited=True)
                return True
        return False

    def _probe(self, host: HostId, epoch: str, parents: list[str], waited: bool = False) -> None:
        again = partial(self._probe, host, epoch, parents)
        if not self._defer(parents, (host, messages.PROBE, epoch), again, waited):
            member = self._members.get(epoch)
            if member is None or member.phase in (Phase.RECOVERING, Phase.ENDED):
                self._state.send(host, messages.GONE(epoch))

    def _here(
        self, host: HostId, epoch: str, parents: list[str], seq: int, absent: list[int], waited: bool = False
    ) -> None:
        again = partial(self._here, host, epoch, parents, seq, absent)
        if not self._defer(parents, (host, messages.HERE, epoch), again, waited):
            coordinator = self._coordinators.get(epoch)
            if coordinator is None or host in coordinator.lost:
                self._state.send(host, messages.GONE(epoch))
            else:
                coordinator.here(host, seq, absent)

    def _gone(self, host: HostId, epoch: str) -> None:
        if epoch in self._coordinators:
            self._coordinators[epoch].gone(host)
        elif epoch in self._members and self._members[epoch].follows(host):
            self._epochs.recover(self._members[epoch])

    def _change(self, host: HostId, epoch: str, change: Change) -> None:
        member = self._members.get(epoch)
        if epoch in self._recoveries:
            self._recoveries[epoch].change(host, change)
        elif member is not None and member.follows(host):
            if not member.is_covered(change):
                raise BadRequest("a change leaves out an agent")
            self._epochs.close(member, change)

    def _ask(self, host: HostId, epoch: str, parents: list[str], seen: int, waited: bool = False) -> None:
        again = partial(self._ask, host, epoch, parents, seen)
        if epoch in self._recoveries:
            self._recoveries[epoch].ask(host, seen)
        elif not self._defer([*parents, epoch], (host, messages.ASK, epoch), again, waited):
            ended = self._epochs.history.epochs.get(epoch)
            if ended is not None:
                send_commits(self._state, host, ended.view, ended.commits, seen)
            self._state.send(
                host, messages.TELL(epoch, None, ended and ended.change and ended.change.write())
            )

    def _pair(self, host: HostId, join: Join) -> None:
        if join.advertiser.host != host:
            raise BadRequest("only an advertiser's host suggests a join")
        own = join.by_rank()[0]
        # Otherwise this host would propose in another's name, perhaps to itself.
        if own.coordinator != self._state.me:
            raise BadRequest("a join is suggested to the coordinator that it names")
        if coordinator := self._coordinators.get(own.epoch):
            coordinator.pair(join)

    def _propose(self, host: HostId, join: Join, tree: Tree, seq: int, tally: Tally) -> None:
        other, own = join.by_rank()
        if (
            other.coordinator != host
            or host not in tree.hosts
            or (other.host, other.agent) not in tree.places
        ):
            raise BadRequest("a proposal comes from the coordinator of one of its agents")
        if coordinator := self._coordinators.get(own.epoch):
            coordinator.propose(Proposal(join, tree, seq, tally))
        else:
            refuse(self._state, join, "closed")
