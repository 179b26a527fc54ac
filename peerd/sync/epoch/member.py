"""One host's part in one epoch of a group: it sends its agents' calls in, and hands the outcomes out."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from enum import StrEnum, auto

from peerd import limits
from peerd.data.long.runs import write_later
from peerd.data.values import Value
from peerd.data.weights import Weight
from peerd.errors import BadRequest, Full, TooLarge
from peerd.peer_messages import Kind
from peerd.ports import HostId
from peerd.states import Transitions
from peerd.sync import messages
from peerd.sync.calls import Calls
from peerd.sync.events.committer import Committer
from peerd.sync.offers import EventOffer, pack_events
from peerd.sync.records import Change, Commit, View, first_seq, public_epoch
from peerd.sync.state import Agent, Intent, PendingCall, Stage, SyncState
from peerd.work import SEND_STEPS, Steps

_REFUSALS = {
    "hard": (TooLarge, "the offers on this gate have too many combinations; offer fewer values"),
    "crowded": (Full, "the agent group's coordinator has no room for this call; try again later"),
    "full": (Full, "the joined agent group would be too large; raise the limit on agents"),
}


class Phase(StrEnum):
    WAITING = auto()  # this host is still in an epoch that this one follows
    ENTERING = auto()  # the coordinator has yet to hear from every host
    OPEN = auto()  # calls go to the coordinator, and outcomes come back
    RECOVERING = auto()  # the coordinator is lost, and nothing more is taken from it
    ENDED = auto()


PHASES = Transitions(
    {
        Phase.WAITING: (Phase.ENTERING, Phase.ENDED),
        Phase.ENTERING: (Phase.OPEN, Phase.RECOVERING, Phase.ENDED),
        Phase.OPEN: (Phase.RECOVERING, Phase.ENDED),
        Phase.RECOVERING: (Phase.ENDED,),
        Phase.ENDED: (),
    }
)


class Member:
    """This host's state in one epoch. The coordinator's host has one too.

    `members` holds all of this host's by epoch. `table.Epochs` starts and ends them.
    """

    def __init__(
        self,
        state: SyncState,
        calls: Calls,
        members: dict[str, Member],
        view: View,
        parents: list[str],
        seq: int,
    ) -> None:
        self._state = state
        self._calls = calls
        self._members = members
        self.view = view
        self.epoch, self.coordinator_id, self.tree = view
        self._public_epoch = public_epoch(view.epoch)
        self.parents = parents
        self.seq = first_seq(seq)
        self.phase = Phase.WAITING
        self.is_open = False  # follows `phase`, and is asked for at every call
        self.agents: dict[str, Agent] = {}
        self.committer: Committer | None = None  # if this host is the coordinator
        # The last commit that came from the coordinator.
        self.seen = 0
        # How many verdicts came from it, to compare with the tally in a change (see `records.Tally`).
        self.verdicts = 0
        # Commits that a third host may not have yet.
        self.log: deque[Commit] = deque()
        # Other hosts' `probe` and `ask` messages that can be answered only once this epoch is over or has
        # lost its coordinator. By host, kind of message and the epoch asked about.
        self.deferred: dict[tuple[HostId, Kind, str], Callable[[], None]] = {}
        # Later epochs that are already known here, and wait for agents that are still in this one.
        self.successors: list[Member] = []
        # The calls that are still to be sent as the epoch opens. New ones go behind them.
        self._unsent: deque[PendingCall] = deque()
        # The small offers last sent, which the next call often repeats.
        self._packed: tuple[list[EventOffer] | None, Value] = None, None

    def enter(self, phase: Phase) -> None:
        self.phase = PHASES.step(self.phase, phase)
        self.is_open = phase is Phase.OPEN

    def follows(self, host: HostId) -> bool:
        """True if `host` is the coordinator, and this member still accepts its messages."""
        return self.coordinator_id == host and (self.is_open or self.phase is Phase.ENTERING)

    # Entering the epoch

    def absent(self) -> list[int]:
        """This host's leaves whose agents never got here, because their half of a join failed."""
        leaves = self.tree.leaves
        return [place for place in self.tree.hosts[self._state.me] if leaves[place].agent not in self.agents]

    def open(self) -> None:
        if self.is_open:
            return
        self.enter(Phase.OPEN)
        self._unsent += [pending for pending in self.calls() if pending.stage is Stage.UNSENT]
        self._state.work.start(self._send_all([pending for pending in self._unsent if pending.joins]))

    def _send_all(self, joining: list[PendingCall]) -> Steps:
        work, unsent = self._state.work, self._unsent
        while unsent and self.is_open:
            if (pending := unsent.popleft()).stage is Stage.UNSENT:
                self._send(pending)
            if work.spend(SEND_STEPS * (1 + len(pending.events))):
                yield None
        unsent.clear()
        for agent in self.agents.values():
            if agent.leaving:
                self.tell(messages.LEAVE, self.leaf(agent))
            for sid in agent.discs:
                self.tell(messages.DISC, self.leaf(agent), sid)
        for pending in joining:
            if self.is_open:
                self._calls.matchmaker.refresh(pending)
            if work.spend(SEND_STEPS * len(pending.joins)):
                yield None

    def calls(self) -> list[PendingCall]:
        return [
            p for agent in self.agents.values() for p in agent.calls.values() if p.stage is not Stage.PARKED
        ]

    # To the coordinator. What it has not answered when the epoch ends is sent again in the next.

    def submit(self, pending: PendingCall) -> None:
        if self._unsent:
            self._unsent.append(pending)
        elif self.is_open:
            self._send(pending)

    def _send(self, pending: PendingCall) -> None:
        pending.enter(Stage.SENT)
        call = pending.number, self.leaf(pending.agent), pending.parties, pending.intent is Intent.HELD
        if self.committer is not None:
            self.committer.offer(self._state.me, 0, *call, (pending.events, 0))
        else:
            events, packed = self._packed
            if pending.events is not events:
                packed = pack_events(pending.events)
                if type(packed) is bytes:
                    self._packed = pending.events, packed
            self._state.send(
                self.coordinator_id, messages.OFFER(self.epoch, self.seen, *call, packed), pending
            )
        if pending.intent is Intent.LAST:
            self.tell(messages.LAST, pending.number)

    def tell(self, kind: Kind, *fields: Value) -> None:
        """Sends the coordinator a message about this epoch, if it is open."""
        if self.is_open:
            self._state.send(self.coordinator_id, kind(self.epoch, *fields))

    def leaf(self, agent: Agent) -> int:
        return self.tree.places[self._state.me, agent.name]

    # From the coordinator

    def commit(
        self,
        seq: int,
        stable: int,
        parties: list[int],
        values: tuple[list[Value], Weight],
        holes: list[list[int]],
    ) -> None:
        commit = Commit(seq, parties, *(self._filled(*values, holes) if holes else values))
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
        self._hand_out(commit, own)

    def poll(self, number: int) -> None:
        self.tell(messages.POLLED, number, self.seen)

    def _filled(
        self, values: list[Value], weight: Weight, holes: list[list[int]]
    ) -> tuple[list[Value], Weight]:
        """Puts back the large values that the coordinator left out because this host had offered them."""
        filled, offers = list(values), set()
        for position, number, place in holes:
            pending = self._state.calls.get(number)
            offer = pending.event_offer(place) if pending else None
            if not offer or position not in offer.fields.outputs or position >= len(values):
                raise BadRequest("a commit names an output that was not offered")
            filled[position] = offer.fields.outputs[position]
            offers.add(offer.fields)
        return filled, weight + sum(fields.weight for fields in offers)

    def own_parties(self, commit: Commit) -> dict[PendingCall, EventOffer]:
        """Raises unless each party on this host is a call that was sent and has no outcome yet."""
        own, numbers, leaves, me = {}, iter(commit.parties), self.tree.leaves, self._state.me
        for at, number, place in zip(numbers, numbers, numbers):  # noqa: B905
            leaf = leaves.get(at)
            if leaf is None:
                raise BadRequest("a commit names an agent outside its group")
            if leaf.host == me:
                pending = self._sent_call(number)
                offer = pending.event_offer(place) if pending else None
                if pending is None or offer is None or pending.agent.name != leaf.agent:
                    raise BadRequest("a commit names an offer that was not made")
                own[pending] = offer
        return own

    def _sent_call(self, number: int) -> PendingCall | None:
        pending = self._state.calls.get(number)
        return pending if pending and pending.stage is Stage.SENT and pending.agent.member is self else None

    def deliver(self, commit: Commit) -> None:
        """For a commit that this host decided, or learnt of in a recovery."""
        self._hand_out(commit, self.own_parties(commit))

    def _hand_out(self, commit: Commit, own: dict[PendingCall, EventOffer]) -> None:
        seq, parties, values, weight = commit
        if seq > self.seq:
            self.seq = seq
        self._state.event_count += 1
        outcome = {
            "values": values and write_later(values, weight),
            "parties": len(parties) // 3,
            "seq": seq,
            "epoch": self._public_epoch,
        }
        for pending, offer in own.items():
            if pending.joins:
                self._calls.matchmaker.passed_over(pending)
            self._calls.reply(pending, offer.place, {"gate": offer.gate, **outcome})

    def ended(self, number: int, reason: str, sid: str | None) -> None:
        pending, calls = self._sent_call(number), self._calls
        if pending is None or (reason == "stopped" and pending.stop is None):
            raise BadRequest("the coordinator ended a call that was not pending")
        if reason == "stopped":
            calls.stopped(pending)
        elif reason == "doubt":
            self.verdicts += 1
            calls.disconnected(pending, sid or "", True)
        else:
            kind, message = _REFUSALS[reason]
            calls.fail(pending, kind(message))

    # Ending the epoch

    def is_covered(self, change: Change) -> bool:
        """True if `change` ends this epoch, and has a place in a new one for each agent here."""
        for view in change.views:
            known = self._members.get(view.epoch)
            if known is not None and (known not in self.successors or known.tree.items != view.tree.items):
                return False
        return self.epoch in change.tallies and len(self.next_views(change)) == len(self.agents)

    def next_views(self, change: Change) -> dict[str, View]:
        """Where `change` puts each agent of this member."""
        views = {}
        for view in change.views:
            for place in view.tree.hosts.get(self._state.me, ()):
                if view.tree.leaves[place].agent in self.agents:
                    views[view.tree.leaves[place].agent] = view
        return views
