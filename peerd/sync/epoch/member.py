"""One host's part in one epoch of a group: it sends its agents' calls in, and hands the outcomes out."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Container
from typing import TYPE_CHECKING, Any

from peerd import limits
from peerd.data.values import Value, write_value
from peerd.errors import BadRequest, Full, TooLarge
from peerd.ports import HostId
from peerd.sync.epoch.coordinator import Coordinator
from peerd.sync.epoch.recovery import Recovery
from peerd.sync.offers import EventOffer, pack_events, read_values
from peerd.sync.records import Change, Commit, Join, View, public_epoch

if TYPE_CHECKING:
    from peerd.sync.agents import Agent
    from peerd.sync.calls import PendingCall
    from peerd.sync.hub import Hub


class Member:
    def __init__(self, hub: Hub, view: View, parents: list[str], seq: int) -> None:
        self.hub = hub
        self.view = view
        self.epoch, self.coordinator_id, self.tree = view
        self._public_epoch = public_epoch(view.epoch)
        self.parents = parents
        self.seq = seq
        self.agents: dict[str, Agent] = {}
        self.started = False
        self.is_open = False
        self.coordinator: Coordinator | None = None
        self.recovery: Recovery | None = None
        # The last commit that came from the coordinator, and the number of verdicts that did.
        self.seen = 0
        self.verdicts = 0
        # Commits that a third host may not have yet.
        self.log: deque[Commit] = deque()
        # Questions that have no answer until this epoch is over, by who asked what.
        self.deferred: dict[tuple[HostId, str, str], Callable[[], None]] = {}
        # A joined group that has agents of this one, and cannot start before this one ends.
        self.heirs: list[Member] = []
        # The small offers last sent, which the next call often repeats.
        self._packed: tuple[list[EventOffer] | None, Value] = None, None
        hub.members[self.epoch] = self

    # Entering the epoch

    def start(self) -> None:
        hub = self.hub
        if self.started or any(parent in hub.members for parent in self.parents):
            return
        self.started = True
        host = hub.streams.hosts.get(self.coordinator_id)
        if self.coordinator_id == hub.me:
            self.coordinator = Coordinator(hub, self)
        elif host is None:
            self.lose()
        else:
            hub.send(host.id, ["here", self.epoch, self.parents, self.seq, self.absent()])
            if host.hops > 1:
                hub.streams.want_link(host.id)

    def absent(self) -> list[int]:
        """This host's leaves whose agents never got here, because their half of a join failed."""
        leaves = self.tree.leaves
        return [place for place in self.tree.hosts[self.hub.me] if leaves[place].agent not in self.agents]

    def open(self) -> None:
        if self.is_open:
            return
        self.is_open = True
        for agent in self.agents.values():
            for pending in agent.calls.values():
                if not pending.parked:
                    self.submit(pending)
            if agent.leaving:
                self.request_leave(agent)
            for sid in agent.discs:
                self.request_disc(agent, sid)
        self.hub.matchmaker.refresh([pending for pending in self.calls() if pending.joins])

    def calls(self) -> list[PendingCall]:
        return [p for agent in self.agents.values() for p in agent.calls.values() if not p.parked]

    # To the coordinator. What it has not answered when the epoch ends is sent again in the next.

    def submit(self, pending: PendingCall) -> None:
        if not self.is_open:
            return
        pending.sent = True
        call = pending.number, self.leaf(pending.agent), pending.parties, pending.held
        if self.coordinator is not None:
            self.coordinator.committer.offer(self.hub.me, 0, *call, (pending.events, 0))
        else:
            events, packed = self._packed
            if pending.events is not events:
                packed = pack_events(pending.events)
                if type(packed) is bytes:
                    self._packed = pending.events, packed
            self.hub.send(self.coordinator_id, ["offer", self.epoch, self.seen, *call, packed], pending)
        if pending.last:
            self.tell("last", pending.number)

    def request_leave(self, agent: Agent) -> None:
        if self.is_open:
            self.tell("leave", self.leaf(agent))

    def request_disc(self, agent: Agent, sid: str) -> None:
        if self.is_open:
            self.tell("disc", self.leaf(agent), sid)

    def tell(self, kind: str, *fields: Value) -> None:
        if self.is_open:
            self.hub.send(self.coordinator_id, [kind, self.epoch, *fields])

    def leaf(self, agent: Agent) -> int:
        return self.tree.places[self.hub.me, agent.name]

    # From the coordinator

    def commit(
        self, seq: int, stable: int, parties: list[int], values: Value, holes: list[list[int]]
    ) -> None:
        if holes:
            values = self._filled(values, holes)
        commit = Commit(seq, parties, *read_values(values))
        own = self.own_parties(commit)
        log = self.log
        if seq <= self.seen or not own or (len(log) > limits.EVENT_LOG_COMMITS and log[0].seq > stable):
            raise BadRequest("a commit is out of turn")
        while log and log[0].seq <= stable:
            log.popleft()
        if stable < seq:
            log.append(commit)
        self.seen = seq
        self.verdicts += 1
        self.deliver(commit, own)

    def _filled(self, values: Value, holes: list[list[int]]) -> list[Value]:
        """Large values are not sent back to the host that offered them."""
        if type(values) is not list:
            raise BadRequest("expected a list of values")
        filled = list(values)
        for position, number, place in holes:
            pending = self.hub.calls.get(number)
            offer = pending.event_offer(place) if pending else None
            if not offer or position not in offer.fields.outputs or position >= len(values):
                raise BadRequest("a commit names an output that was not offered")
            filled[position] = offer.fields.outputs[position]
        return filled

    def own_parties(self, commit: Commit) -> dict[PendingCall, EventOffer]:
        """Raises unless each party on this host is a call that awaits its coordinator's word."""
        own, parties, me = {}, commit.parties, self.hub.me
        for index in range(0, len(parties), 3):
            leaf = self.tree.leaves.get(parties[index])
            if leaf is None:
                raise BadRequest("a commit names an agent outside its group")
            if leaf.host == me:
                pending = self.sent_call(parties[index + 1])
                offer = pending.event_offer(parties[index + 2]) if pending else None
                if pending is None or offer is None or pending.agent.name != leaf.agent:
                    raise BadRequest("a commit names an offer that was not made")
                own[pending] = offer
        return own

    def sent_call(self, number: int) -> PendingCall | None:
        pending = self.hub.calls.get(number)
        return pending if pending is not None and pending.sent and pending.agent.member is self else None

    def deliver(self, commit: Commit, own: dict[PendingCall, EventOffer]) -> None:
        self.seq = max(self.seq, commit.seq)
        self.hub.event_count += 1
        outcome = {
            "values": write_value(commit.values),
            "parties": len(commit.parties) // 3,
            "seq": commit.seq,
            "epoch": self._public_epoch,
        }
        for pending, offer in own.items():
            if pending.joins:
                self.hub.matchmaker.passed_over(pending)
            pending.reply(offer.place, {"gate": offer.gate, **outcome})

    def ended(self, number: int, reason: str, sid: str | None) -> None:
        pending = self.sent_call(number)
        if pending is None or (reason == "stopped" and pending.stop is None):
            raise BadRequest("the coordinator ended a call that was not pending")
        if reason == "stopped":
            pending.stopped()
        elif reason == "doubt":
            self.verdicts += 1
            pending.disconnected(sid or "", True)
        elif reason == "hard":
            pending.fail(TooLarge("the offers on this gate have too many combinations; offer fewer values"))
        elif reason == "crowded":
            pending.fail(Full("the agent group's coordinator has no room for this call; try again later"))
        else:
            pending.fail(Full("the joined agent group would be too large; raise the limit on agents"))

    # Ending the epoch

    def lose(self) -> None:
        """The coordinator is out of reach. Nothing more is taken from it."""
        if self.started and self.recovery is None and self.coordinator is None:
            self.is_open = False
            self.recovery = Recovery(self.hub, self)
            self._answer_deferred()
            self.recovery.advance()

    def is_covered(self, change: Change) -> bool:
        """True if `change` ends this epoch, and has a place in a new one for each agent here."""
        for view in change.views:
            known = self.hub.members.get(view.epoch)
            if known is not None and (known not in self.heirs or known.tree.items != view.tree.items):
                return False
        return self.epoch in change.tallies and len(self._homes(change)) == len(self.agents)

    def _homes(self, change: Change) -> dict[str, View]:
        homes = {}
        for view in change.views:
            for place in view.tree.hosts.get(self.hub.me, ()):
                if view.tree.leaves[place].agent in self.agents:
                    homes[view.tree.leaves[place].agent] = view
        return homes

    def close(self, change: Change, doubted: Container[PendingCall] = (), relay: bool = True) -> None:
        """Moves the agents to their next epochs. With `relay`, other hosts may learn `change` from here."""
        hub = self.hub
        del hub.members[self.epoch]
        self.is_open = False
        if self.coordinator is None and len(self.tree.hosts) > 2:
            hub.history.keep(self.view, list(self.log), change if relay else None)
        calls = self.calls()
        for pending in calls:
            # The coordinator would drop it.
            hub.send_queue.discard(self.coordinator_id, pending)
        removed = self.tree.removed_sids([view.tree for view in change.views])
        heirs = dict.fromkeys(self.heirs)
        for name, view in self._homes(change).items():
            agent = self.agents[name]
            heir = agent.member = hub.members.get(view.epoch) or self._make_heir(view, change)
            heir.agents[name] = agent
            heir.seq = max(heir.seq, self.seq)
            heirs[heir] = None
            hub.notices.tell(agent, "pdisc", removed)
            if change.join is not None:
                # The partner that it missed may just have come in by another agent.
                agent.missed_join = False
                hub.notices.tell(agent, "join", [change.join.sid])
        for pending in calls:
            if change.join is None or not self._joined(pending, change.join, change.views[0]):
                _carry_over(pending, removed, pending in doubted)
                if change.join is not None and pending.held:
                    pending.release()
        for agent in self.agents.values():
            hub.agents.review(agent)
        for heir in heirs:
            heir.start()
        self._answer_deferred()

    def _make_heir(self, view: View, change: Change) -> Member:
        heir = Member(self.hub, view, list(change.tallies), change.seq)
        for parent in heir.parents:
            if parent in self.hub.members:
                self.hub.members[parent].heirs.append(heir)
        return heir

    def describe(self) -> dict[str, Any]:
        return {"members": self.tree.members, "epoch": self._public_epoch, "tree": self.tree.description}

    def _joined(self, pending: PendingCall, join: Join, view: View) -> bool:
        for side, other in ((join.advertiser, join.participant), (join.participant, join.advertiser)):
            if side.call == pending.number and side.epoch == self.epoch and side.host == self.hub.me:
                peer = view.tree.leaves[view.tree.places[other.host, other.agent]].describe()
                values, epoch = write_value(join.values), public_epoch(view.epoch)
                pending.agent.failed_holds = 0
                pending.reply(side.place, {"sid": join.sid, "values": values, "peer": peer, "epoch": epoch})
                return True
        return False

    def _answer_deferred(self) -> None:
        deferred, self.deferred = self.deferred, {}
        for answer in deferred.values():
            answer()

    def retire(self) -> None:
        """Its only agent is gone."""
        del self.hub.members[self.epoch]
        self.started, self.is_open = True, False
        if self.coordinator is not None:
            self.coordinator.shut()
        for heir in self.heirs:
            heir.start()
        self._answer_deferred()


def _carry_over(pending: PendingCall, removed: list[str], in_doubt: bool) -> None:
    pending.sent = pending.exposed = False
    if in_doubt:
        pending.disconnected(removed[0] if removed else "", True)
    elif pending.withdrawn:
        pending.stopped()
    elif removed and pending.events:
        pending.disconnected(removed[0], False)
