"""What the parts of rendezvous share on one host: its agents, its pending calls, and the way to other hosts.

These are records. `agents`, `calls`, `joins` and `epoch` act on them.
"""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Hashable
from enum import StrEnum, auto
from functools import partial
from random import Random
from typing import Protocol

from peerd.budget import Budget
from peerd.data.long.runs import has_many_values
from peerd.data.slicing import in_slices
from peerd.data.values import Value
from peerd.errors import PeerdError
from peerd.limits import Quotas
from peerd.peer_messages import Kind
from peerd.ports import Call, Client, Clock, HostId, Message, Stop, Streams, Timer
from peerd.send_queue import SendQueue
from peerd.states import Transitions
from peerd.sync.messages import MESSAGES
from peerd.sync.notices import Notices
from peerd.sync.offers import EventOffer, JoinOffer
from peerd.sync.records import Side, View
from peerd.sync.tree import Tree
from peerd.work import SEND_STEPS, Steps, Task, Work, unfinished

_log = logging.getLogger(__name__)


class Membership(Protocol):
    """An agent's present epoch, as the agent and its calls use it. `epoch.member` is the real one."""

    view: View
    epoch: str
    tree: Tree
    seq: int

    @property
    def is_open(self) -> bool: ...

    def submit(self, pending: PendingCall) -> None:
        """Sends a call to the coordinator, if the epoch is open."""

    def tell(self, kind: Kind, *fields: Value) -> None:
        """Sends the coordinator a message about this epoch, if it is open."""

    def leaf(self, agent: Agent) -> int: ...


class Agent:
    """A named participant on this host. It is in one agent group, if only by itself."""

    def __init__(self, name: str, member: Membership, review: Callable[[Agent], None]) -> None:
        self.name = name
        self.member = member
        # To be called when its group has changed, or a call has ended with no client left.
        self.review = review
        self.calls: dict[int, PendingCall] = {}
        # Its open calls of `notices`, `disc` (by sid) and `leave`.
        self.notices: dict[Call, None] = {}
        self.discs: dict[str, list[Call]] = {}
        self.leaves: list[Call] = []
        self.leaving = False
        # It lasts while a client uses it, and then for `linger` seconds.
        self.clients: dict[Client, None] = {}
        self.linger = 0.0
        self.timer: Timer | None = None
        # A join was within reach when an event took the call. See `Calls._hold`.
        self.missed_join = False
        self.failed_holds = 0
        self.next_hold = float("-inf")

    @property
    def alone(self) -> bool:
        return not self.member.tree.nodes

    def is_with(self, host: HostId, name: str) -> bool:
        """True if that agent is in this one's group."""
        return (host, name) in self.member.tree.places


class Stage(StrEnum):
    """How far a call has come on its way to a coordinator."""

    PARKED = auto()  # made while its agent was leaving, so it is meant for the agent's next group
    UNSENT = auto()  # it waits for its epoch to open
    SENT = auto()  # only the coordinator's word, or the end of the epoch, can end it
    ENDED = auto()


STAGES = Transitions(
    {
        Stage.PARKED: (Stage.UNSENT, Stage.ENDED),
        Stage.UNSENT: (Stage.SENT, Stage.ENDED),
        Stage.SENT: (Stage.UNSENT, Stage.ENDED),
        Stage.ENDED: (),
    }
)


class Intent(StrEnum):
    """What a call still waits for. It lasts from one epoch to the next."""

    WAITING = auto()  # any event or join that it offers
    HELD = auto()  # only a join: its events are kept back for a moment
    TRYING = auto()  # one last try, in which other hosts may still offer a join
    LAST = auto()  # one last try with no join in sight: it ends unless an event is possible now
    WITHDRAWN = auto()  # nothing: it ends as soon as its coordinator lets go of it


INTENTS = Transitions(
    {
        Intent.WAITING: (Intent.HELD, Intent.TRYING, Intent.WITHDRAWN),
        Intent.HELD: (Intent.WAITING, Intent.WITHDRAWN),
        Intent.TRYING: (Intent.LAST, Intent.WITHDRAWN),
        Intent.LAST: (Intent.WITHDRAWN,),
        Intent.WITHDRAWN: (),
    }
)

# A call's event offers, its join offers, and the memory that they take.
Offers = tuple[list[EventOffer], list[JoinOffer], int]


class PendingCall:
    """A `sync`, `advertise` or `participate` that has not ended, on the host of its agent."""

    __slots__ = (
        "agent", "bids", "call", "events", "exposed_in", "intent", "is_sync", "joins", "losses", "number",
        "parties", "pings", "stage", "stop", "timer", "turn", "weight",
    )  # fmt: skip

    def __init__(
        self, number: int, call: Call, agent: Agent, offers: Offers, parties: int, is_sync: bool
    ) -> None:
        self.number = number
        self.call = call
        self.agent = agent
        self.events, self.joins, self.weight = offers
        self.parties = parties
        self.is_sync = is_sync
        self.stage = Stage.PARKED
        self.intent = Intent.WAITING
        self.stop: Stop | None = None
        self.timer: Timer | None = None
        # The epoch in which another host heard of it, and so may have proposed a join with it.
        self.exposed_in: str | None = None
        if self.joins:
            # The bids that name it, each with the partner's host and agent.
            self.bids: dict[object, tuple[HostId, str]] = {}
            # The `pong`s that it awaits.
            self.pings: dict[tuple[HostId, int], None] = {}
            # How many adverts it has lost to others, and the end of the turn that it is giving.
            self.losses = 0
            self.turn: Timer | None = None

    def enter(self, stage: Stage) -> None:
        assert stage in STAGES.after[self.stage], (self.stage, stage)
        self.stage = stage

    def intend(self, intent: Intent) -> None:
        self.intent = INTENTS.step(self.intent, intent)

    def side(self, me: HostId, offer: JoinOffer) -> Side:
        """Its half of a join, to tell another host."""
        epoch, coordinator, _ = self.agent.member.view
        self.exposed_in = epoch
        return Side(epoch, coordinator, me, self.agent.name, self.number, offer.place, offer.gates)

    def event_offer(self, place: int) -> EventOffer | None:
        for offer in self.events:
            if offer.place == place:
                return offer
        return None


class SyncState:
    """The ports, the tables and the counters of one host. `receive` takes a message that it sends itself."""

    def __init__(
        self,
        streams: Streams,
        clock: Clock,
        random: Random,
        quotas: Quotas,
        receive: Callable[[HostId, Message], None],
    ) -> None:
        self.streams = streams
        self.clock = clock
        self.random = random
        self.quotas = quotas
        self._receive = receive
        self.me = streams.me.id
        self.send_queue = SendQueue(streams, MESSAGES.service)
        self.notices = Notices(clock)
        self.agents: dict[str, Agent] = {}
        self.calls: dict[int, PendingCall] = {}
        # This host's calls, and the calls and adverts that it holds for others.
        self.account = Budget.of(quotas, clock).rendezvous
        self.event_count = 0
        self.work = Work(clock)
        self._last_own: Task | None = None

    def send(self, host: HostId, message: Message, key: Hashable = None) -> None:
        """`key` is the send queue's, for a message that may be out of date before it is sent."""
        if host != self.me:
            self.send_queue.send(host, message, None, key)
        elif unfinished(self._last_own) or has_many_values(message):
            self._last_own = self.work.start(self._check_own(message), (self._last_own,))
        else:
            self.clock.call_soon(partial(self._take_own, message))

    def _check_own(self, message: Message) -> Steps:
        """A long message is checked in slices, and later ones wait for it."""
        yield None
        if has_many_values(message):
            with contextlib.suppress(PeerdError):
                message = yield from self.work.drive(in_slices(partial(MESSAGES.check, message)))
        self.work.spend(SEND_STEPS)
        self.clock.call_soon(partial(self._take_own, message))

    def _take_own(self, message: Message) -> None:
        """It can hold what another host said, so it can be refused like that host's."""
        try:
            self._receive(self.me, message)
        except PeerdError as error:
            _log.warning("dropped this host's own `%s`: %s", message[0], error.message)

    def reaches(self, host: HostId) -> bool:
        return host == self.me or host in self.streams.hosts

    def hops(self, host: HostId) -> float:
        known = self.streams.hosts.get(host)
        return 0 if host == self.me else float("inf") if known is None else known.hops
