"""A pending `sync`, `advertise` or `participate`, on the host of its agent.

Once a call has been sent to its coordinator, only the coordinator's word or the end of the epoch ends it.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from peerd import limits
from peerd.errors import Cancelled, Disconnected, PeerdError, Timeout
from peerd.ports import Call, HostId, Stop, Timer
from peerd.sync.offers import EventOffer, JoinOffer
from peerd.sync.records import Side

if TYPE_CHECKING:
    from peerd.sync.agents import Agent
    from peerd.sync.hub import Hub

# A call's head start for joins. It doubles each time it was too short, up to the most.
HOLD_SECONDS = 0.1
HOLD_MOST_SECONDS = 2.0
# After a head start that brought no join, events have this many times as long to themselves.
HOLD_REST_TIMES = 8


class PendingCall:
    __slots__ = (
        "agent", "bids", "call", "events", "exposed", "held", "hub", "is_sync", "joins", "last", "losses",
        "number", "parked", "parties", "pings", "sent", "stop", "timer", "turn", "weight", "withdrawn",
    )  # fmt: skip

    def __init__(
        self,
        hub: Hub,
        call: Call,
        agent: Agent,
        offers: tuple[list[EventOffer], list[JoinOffer], int],
        parties: int,
        is_sync: bool,
    ) -> None:
        self.hub = hub
        self.call = call
        self.agent = agent
        self.events, self.joins, self.weight = offers
        self.parties = parties
        self.is_sync = is_sync
        hub.last_call += 1
        self.number = hub.last_call
        self.parked = True  # made while its agent was leaving, so meant for afterwards
        self.sent = False  # in this epoch
        self.exposed = False  # another host may have proposed a join with it, in this epoch
        self.held = False
        self.last = False  # to end unless an event is possible now
        self.withdrawn = False
        self.stop: Stop | None = None
        self.timer: Timer | None = None
        agent.calls[self.number] = hub.calls[self.number] = self
        hub.calls_weight += self.weight
        if self.joins:
            hub.advert_count += sum(offer.advertises for offer in self.joins)
            # The matchmaker's: the bids that name it, each with the partner; the answers that it awaits; how
            # many adverts it has lost to others; and the end of the turn that it is giving.
            self.bids: dict[object, tuple[HostId, str]] = {}
            self.pings: dict[tuple[HostId, int], None] = {}
            self.losses = 0
            self.turn: Timer | None = None
        call.on_stop = self._on_stop

    def begin(self) -> None:
        self.parked = False
        agent = self.agent
        if self.joins and self.events and agent.missed_join and self.stop is None:
            self._hold()
        agent.member.submit(self)
        if self.joins:
            self.hub.matchmaker.add(self)
            if self.stop is not None:
                self.hub.matchmaker.sound_out(self)

    def _hold(self) -> None:
        """A join takes more messages than an event, so in a busy group it would always lose the race.
        After it lost one, the agent's next call keeps its events back for a moment."""
        clock, agent = self.hub.clock, self.agent
        if clock.now() < agent.next_hold:
            return
        seconds = min(HOLD_SECONDS * 2 ** min(agent.failed_holds, 16), HOLD_MOST_SECONDS)

        def give_up() -> None:
            agent.failed_holds += 1
            agent.next_hold = clock.now() + HOLD_REST_TIMES * seconds
            self.release()

        self.held, agent.missed_join = True, False
        self.timer = clock.call_later(seconds, give_up)

    def release(self) -> None:
        if self.timer is not None:
            self.timer.cancel()
            self.timer = None
        if self.held:
            self.held = False
            if self.sent:
                self.agent.member.tell("release", self.number)

    def _on_stop(self, reason: Stop) -> None:
        if self.number not in self.agent.calls or self.withdrawn:
            return
        first = self.stop is None
        self.stop = self.stop or reason
        if reason == "cancelled" or (reason == "timeout" and not self.call.once):
            self.stop = reason
            self._withdraw()
        elif first:
            self.release()
            self.timer = self.hub.clock.call_later(limits.SYNC_TRY_SECONDS, self._withdraw)
            if not self.joins:
                self.conclude()
            elif not self.parked:
                self.hub.matchmaker.sound_out(self)

    def conclude(self) -> None:
        """No join is in sight, so a single try ends unless an event is possible."""
        self.last = True
        self.hub.matchmaker.remove(self)
        if self.sent:
            self.agent.member.tell("last", self.number)

    def _withdraw(self) -> None:
        self.withdrawn = True
        self.hub.matchmaker.remove(self)
        if self.sent:
            self.agent.member.tell("withdraw", self.number)
        else:
            self.stopped()

    def side(self, offer: JoinOffer) -> Side:
        """Its half of a join, to tell another host."""
        self.exposed = True
        epoch, coordinator, _ = self.agent.member.view
        return Side(epoch, coordinator, self.hub.me, self.agent.name, self.number, offer.place, offer.gates)

    def event_offer(self, place: int) -> EventOffer | None:
        for offer in self.events:
            if offer.place == place:
                return offer
        return None

    def reply(self, place: int, fields: dict[str, Any]) -> None:
        if self.is_sync:
            fields = {"offer": place, **fields}
        if self.hub.notices.behind:
            self.hub.notices.then(self.agent, partial(self.call.reply, fields))
        else:
            self.call.reply(fields)
        self._end()

    def fail(self, error: PeerdError) -> None:
        self.hub.notices.then(self.agent, partial(self.call.fail, error))
        self._end()

    def stopped(self) -> None:
        """It is certain that the call took part in nothing."""
        if self.stop == "timeout":
            self.fail(Timeout("no partner was ready in time" if self.events else self._why_no_join()))
        else:
            self.fail(Cancelled("the call was cancelled before it took part in anything"))

    def _why_no_join(self) -> str:
        message = "no agent joined in time"
        farthest = max((host.hops for host in self.hub.streams.hosts.values()), default=0)
        if farthest > 1:
            message += f"; some hosts are {farthest} hops away, and to join there both sides must raise hops"
        if self.hub.matchmaker.bidding.shelved:
            message += "; this host had no room for some adverts, so raise the limit on bytes"
        return message

    def disconnected(self, sid: str, in_doubt: bool) -> None:
        if in_doubt:
            message = "a coordinator was lost, and agents out of reach may have seen this call happen"
        else:
            message = "the agent group split before this call happened; offer again to go on"
        self.fail(Disconnected(message, sid=sid, in_doubt=in_doubt))

    def _end(self) -> None:
        hub, agent = self.hub, self.agent
        del agent.calls[self.number], hub.calls[self.number]
        hub.calls_weight -= self.weight
        if self.timer is not None:
            self.timer.cancel()
        if self.joins:
            hub.advert_count -= sum(offer.advertises for offer in self.joins)
            hub.matchmaker.remove(self)
        if not agent.clients:
            hub.clock.call_soon(lambda: hub.agents.review(agent))
