"""The state that rendezvous shares on one host, and the table that takes each peer message to its handler.

Most messages name an epoch. One for an epoch that is over here is dropped: that is how a stale offer or
request is kept from acting twice.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from random import Random
from typing import TYPE_CHECKING, Any

from peerd import limits
from peerd.data import checks
from peerd.data.checks import count, flag, list_of, one_of, optional, record
from peerd.data.names import read_name
from peerd.data.values import Value
from peerd.errors import BadRequest
from peerd.limits import Quotas
from peerd.ports import Clock, HostId, Message, Streams
from peerd.send_queue import SendQueue
from peerd.sync.agents import Agents
from peerd.sync.epoch.coordinator import Coordinator, Proposal, refuse
from peerd.sync.epoch.member import Member
from peerd.sync.epoch.recovery import History, Recovery, send_commits
from peerd.sync.events.committer import Committer
from peerd.sync.groups import Surveys
from peerd.sync.joins.adverts import Matchmaker
from peerd.sync.joins.bids import Heard
from peerd.sync.notices import Notices
from peerd.sync.offers import Fields, OfferReader, read_topic, read_values, unpack_events
from peerd.sync.records import (
    Change,
    Commit,
    Join,
    Tally,
    read_change,
    read_epoch,
    read_join,
    read_parents,
    read_parties,
    read_seq,
    read_side,
    read_tally,
)
from peerd.sync.tree import Tree, read_tree

if TYPE_CHECKING:
    from peerd.sync.calls import PendingCall

SERVICE = "sync"


_Handler = Callable[..., None]


class Hub:
    def __init__(self, streams: Streams, clock: Clock, random: Random, quotas: Quotas) -> None:
        self.streams = streams
        self.clock = clock
        self.random = random
        self.quotas = quotas
        self.me = streams.me.id
        self.members: dict[str, Member] = {}
        self.calls: dict[int, PendingCall] = {}
        self.calls_weight = 0
        # Other hosts' calls that this one holds as their coordinator.
        self.indexed_weight = 0
        self.advert_count = 0
        self.last_call = 0
        self.event_count = 0
        self.send_queue = SendQueue(streams, SERVICE)
        self.notices = Notices(clock)
        self.agents = Agents(self)
        self.matchmaker = Matchmaker(self)
        self.history = History(clock)
        self.surveys = Surveys(self)
        self._table = self._make_table()

    def send(self, host: HostId, message: Message, key: Hashable = None) -> None:
        """`key` is the send queue's, for a message that may be out of date before it is sent."""
        if host == self.me:
            self.clock.call_soon(lambda: self.receive(host, message))
        else:
            self.send_queue.send(host, message, None, key)

    def reaches(self, host: HostId) -> bool:
        return host == self.me or host in self.streams.hosts

    def hops(self, host: HostId) -> float:
        known = self.streams.hosts.get(host)
        return 0 if host == self.me else float("inf") if known is None else known.hops

    def up(self, host: HostId) -> None:
        self.matchmaker.changed(host)

    def changed(self, host: HostId) -> None:
        self.matchmaker.changed(host)

    def drained(self, host: HostId) -> None:
        self.send_queue.drained(host)

    def down(self, host: HostId) -> None:
        self.send_queue.down(host)
        self.matchmaker.down(host)
        members = [member for member in self.members.values() if member.started]
        for member in self.members.values():
            member.deferred = {key: answer for key, answer in member.deferred.items() if key[0] != host}
        for member in members:
            if self.members.get(member.epoch) is not member:
                continue
            if member.coordinator is not None:
                member.coordinator.down(host)
            elif member.recovery is not None:
                member.recovery.drop(host)
            elif member.coordinator_id == host:
                member.lose()

    def receive(self, host: HostId, message: Message) -> None:
        checks.dispatch(self._table, host, message)

    def _make_table(self) -> checks.Table:
        matchmaker, epoch, leaves = self.matchmaker, read_epoch, list_of(count)
        to_committer, to_coordinator = self._to_committer, self._to_coordinator
        to_member, to_recovery = self._to_member, self._to_recovery
        endings = one_of("stopped", "doubt", "hard", "crowded", "full")
        offered = optional(list_of(record(count, read_name)))
        holes = list_of(record(count, count, count))
        waiting = list_of(record(read_name, leaves, leaves))
        return {
            # Entering an epoch
            "probe": (self._probe, (epoch, read_parents)),
            "here": (self._here, (epoch, read_parents, read_seq, leaves)),
            "gone": (self._gone, (epoch,)),
            "open": (to_member(Member.open), (epoch,)),
            # Events
            "offer": (
                to_committer(Committer.offer),
                (epoch, count, count, count, count, flag, unpack_events),
            ),
            "release": (to_committer(Committer.release), (epoch, count)),
            "last": (to_committer(Committer.last), (epoch, count)),
            "withdraw": (to_coordinator(Coordinator.withdraw), (epoch, count)),
            "poll": (to_member(lambda member, n: member.tell("polled", n, member.seen)), (epoch, count)),
            "polled": (to_committer(Committer.polled), (epoch, count, count)),
            "commit": (to_member(Member.commit), (epoch, count, count, read_parties, _later, holes)),
            "ended": (to_member(Member.ended), (epoch, count, endings, optional(read_name))),
            # Splits
            "leave": (to_coordinator(Coordinator.leave), (epoch, count)),
            "disc": (to_coordinator(Coordinator.disc), (epoch, count, read_name)),
            "change": (self._change, (epoch, read_change)),
            # Joins
            "advert": (self._advert, (count, count, read_name, read_topic, count, _later, _later)),
            "unadvert": (matchmaker.bidding.unadvert, (count, count)),
            "readvert": (matchmaker.readvert, (count, count)),
            "bid": (matchmaker.bid, (count, count, read_name, read_side, read_values)),
            "unbid": (matchmaker.unbid, (count, count)),
            "claim": (matchmaker.turn_asked, (read_topic, count, count)),
            "ping": (matchmaker.ping, (count,)),
            "pong": (matchmaker.pong, (count,)),
            "pair": (self._pair, (read_join,)),
            "propose": (self._propose, (read_join, read_tree, read_seq, read_tally)),
            "joined": (self._answer(Coordinator.joined), (epoch, read_change)),
            "refused": (
                self._answer(Coordinator.refused),
                (epoch, read_name, one_of("missed", "closed", "full")),
            ),
            # Recovery
            "ask": (self._ask, (epoch, read_parents, count)),
            "saw": (to_recovery(_saw), (epoch, read_seq, read_parties, read_values)),
            "tell": (to_recovery(Recovery.tell), (epoch, offered, optional(read_change))),
            "follow": (to_recovery(Recovery.follow), (epoch, count, leaves)),
            # The `groups` op
            "survey": (self._survey, (epoch, count)),
            "waiting": (to_member(self.surveys.answered), (epoch, count, waiting)),
        }

    def _coordinator(self, epoch: str) -> Coordinator | None:
        member = self.members.get(epoch)
        return member.coordinator if member else None

    def _serving(self, host: HostId, epoch: str) -> Coordinator | None:
        """The coordinator of an open epoch in which `host` still counts."""
        member = self.members.get(epoch)
        if member is None or member.coordinator is None or not member.is_open:
            return None
        return (
            member.coordinator if host in member.tree.hosts and host not in member.coordinator.lost else None
        )

    def _to_coordinator(self, method: _Handler) -> _Handler:
        def handle(host: HostId, epoch: str, *fields: Any) -> None:
            if coordinator := self._serving(host, epoch):
                method(coordinator, host, *fields)

        return handle

    def _to_committer(self, method: _Handler) -> _Handler:
        def handle(host: HostId, epoch: str, *fields: Any) -> None:
            if coordinator := self._serving(host, epoch):
                method(coordinator.committer, host, *fields)

        return handle

    def _to_member(self, method: _Handler) -> _Handler:
        def handle(host: HostId, epoch: str, *fields: Any) -> None:
            member = self.members.get(epoch)
            if (
                member is not None
                and member.coordinator_id == host
                and member.started
                and not member.recovery
            ):
                method(member, *fields)

        return handle

    def _to_recovery(self, method: _Handler) -> _Handler:
        def handle(host: HostId, epoch: str, *fields: Any) -> None:
            member = self.members.get(epoch)
            if member is not None and member.recovery is not None:
                method(member.recovery, host, *fields)

        return handle

    def _answer(self, method: _Handler) -> _Handler:
        def handle(host: HostId, epoch: str, *fields: Any) -> None:
            if coordinator := self._coordinator(epoch):
                method(coordinator, host, *fields)

        return handle

    def _defer(self, epochs: list[str], key: tuple[HostId, str, str], answer: Callable[[], None]) -> bool:
        """Puts off a question while this host is still in one of `epochs`."""
        for epoch in epochs:
            if member := self.members.get(epoch):
                if len(member.deferred) >= limits.EPOCH_QUESTIONS:
                    raise BadRequest("too many questions about one epoch")
                member.deferred[key] = answer
                return True
        return False

    def _probe(self, host: HostId, epoch: str, parents: list[str]) -> None:
        if not self._defer(parents, (host, "probe", epoch), lambda: self._probe(host, epoch, parents)):
            member = self.members.get(epoch)
            if member is None or member.recovery is not None:
                self.send(host, ["gone", epoch])

    def _here(self, host: HostId, epoch: str, parents: list[str], seq: int, absent: list[int]) -> None:
        if not self._defer(
            parents, (host, "here", epoch), lambda: self._here(host, epoch, parents, seq, absent)
        ):
            coordinator = self._coordinator(epoch)
            if coordinator is None or host in coordinator.lost:
                self.send(host, ["gone", epoch])
            else:
                coordinator.here(host, seq, absent)

    def _gone(self, host: HostId, epoch: str) -> None:
        member = self.members.get(epoch)
        if member is not None and member.coordinator is not None:
            member.coordinator.gone(host)
        elif member is not None and member.coordinator_id == host:
            member.lose()

    def _change(self, host: HostId, epoch: str, change: Change) -> None:
        member = self.members.get(epoch)
        if member is not None and member.recovery is not None:
            member.recovery.change(host, change)
        elif member is not None and member.started and member.coordinator_id == host:
            if not member.is_covered(change):
                raise BadRequest("a change leaves out an agent")
            member.close(change)

    def _ask(self, host: HostId, epoch: str, parents: list[str], seen: int) -> None:
        member = self.members.get(epoch)
        if member is not None and member.recovery is not None:
            member.recovery.ask(host, seen)
        elif not self._defer(
            [*parents, epoch], (host, "ask", epoch), lambda: self._ask(host, epoch, parents, seen)
        ):
            ended = self.history.epochs.get(epoch)
            if ended is not None:
                send_commits(self, host, ended.view, ended.commits, seen)
            self.send(host, ["tell", epoch, None, ended and ended.change and ended.change.write()])

    def _advert(
        self,
        host: HostId,
        number: int,
        place: int,
        agent: str,
        topic: str,
        gates: int,
        wire: Value,
        where: Value,
    ) -> None:
        reader = OfferReader()
        fields = Fields(wire, where, reader)
        # This host's own adverts are charged as calls.
        kind, weight = (topic, gates, fields.arity), 0 if host == self.me else reader.charge(1)
        self.matchmaker.bidding.advert(Heard(host, (number, place), agent, kind, fields, weight))

    def _pair(self, host: HostId, join: Join) -> None:
        if join.advertiser.host != host:
            raise BadRequest("only an advertiser's host suggests a join")
        if coordinator := self._coordinator(join.by_rank()[0].epoch):
            coordinator.pair(join)

    def _propose(self, host: HostId, join: Join, tree: Tree, seq: int, tally: Tally) -> None:
        other, own = join.by_rank()
        if (
            other.coordinator != host
            or host not in tree.hosts
            or (other.host, other.agent) not in tree.places
        ):
            raise BadRequest("a proposal comes from the coordinator of one of its agents")
        if coordinator := self._coordinator(own.epoch):
            coordinator.propose(Proposal(join, tree, seq, tally))
        else:
            refuse(self, join, "closed")

    def _survey(self, host: HostId, epoch: str, number: int) -> None:
        if self._serving(host, epoch):
            self.surveys.asked(self.members[epoch], host, number)


def _saw(
    recovery: Recovery, host: HostId, seq: int, parties: list[int], values: tuple[list[Value], int]
) -> None:
    recovery.saw(host, Commit(seq, parties, *values))


def _later(wire: Value) -> Value:
    """The handler checks this field, together with another."""
    return wire
