"""Finds advertisers and participants that suit each other. It only suggests: coordinators decide.

An advertiser's host sends the advert to the hosts within its hops, itself included. Each answers with a
bid for its longest-waiting participant that suits (`bids`). The advertiser's host then suggests the
pair to a coordinator, again and again until one of the calls ends. Adverts and bids stand until they are
taken back or their stream goes down.

A near host answers sooner than a far one, and would win every join. So once an offer has lost a few times,
a new call gives it a turn: for a moment the call is shown to nobody else.
"""

from __future__ import annotations

from collections.abc import Callable

from peerd import limits
from peerd.data.values import Value
from peerd.data.weights import Weight
from peerd.errors import BadRequest
from peerd.peer_messages import Handlers
from peerd.ports import HostId, Timer
from peerd.sync import messages
from peerd.sync.joins.bids import Bids, Key, drop
from peerd.sync.offers import JoinOffer, Kind
from peerd.sync.records import Join, Side, unique
from peerd.sync.state import PendingCall, SyncState
from peerd.work import SEND_STEPS, Steps, Task

# A suggestion can be lost to a race or to a host out of reach. The pause before the next one doubles.
RETRY_FIRST_SECONDS = 0.02
RETRY_MOST_SECONDS = 1.0
# Large values are sent several times in a join, so the pause grows by a second for each this many bytes.
RETRY_SECOND_BYTES = 512 * limits.KIB
# The longest turn. It is shorter than a call with `timeout: 0` may take, so such a call still reaches others.
TURN_SECONDS = 2.0
# For how many kinds of advert requests for a turn are kept. A host whose request is dropped asks again.
TURN_KINDS = 1024


class Advert:
    """An offer to advertise that was made on this host, the hosts that were told of it, and their bids."""

    def __init__(self, pending: PendingCall, offer: JoinOffer) -> None:
        self.pending = pending
        self.offer = offer
        self.key = pending.number, offer.place
        self.told: dict[HostId, None] = {}
        self.bids: dict[HostId, tuple[Side, list[Value], int]] = {}
        # For each bidding host, the coordinator that its bid was last suggested to.
        self.suggested: dict[HostId, HostId] = {}
        self.timer: Timer | None = None
        # The hosts whose bids there was no room to decode, with the room that each needs.
        self.put_off: dict[HostId, int] = {}


class Matchmaker:
    """The advertiser's half of matchmaking. It holds the participant's half as `bidding`.

    `on_no_join` is called for a call on its last try, once every host in range has answered with no bid.
    """

    def __init__(self, state: SyncState, on_no_join: Callable[[PendingCall], None]) -> None:
        self._on_no_join = on_no_join
        self._state = state
        self.bidding = Bids(state, self._review_soon)
        self.adverts: dict[Key, Advert] = {}
        self._listed: dict[PendingCall, None] = {}
        self._trying: dict[PendingCall, None] = {}
        self._turns_owed: dict[Kind, dict[HostId, None]] = {}
        self._pings: dict[tuple[HostId, int], PendingCall] = {}
        self._last_ping = 0
        self._telling: dict[HostId, Task] = {}  # for the hosts that may not have had all adverts yet
        self.handlers: Handlers = {
            messages.ADVERT: self.bidding.advert,
            messages.UNADVERT: self.bidding.unadvert,
            messages.READVERT: self.readvert,
            messages.BID: self.bid,
            messages.UNBID: self.unbid,
            messages.ASK_TURN: self.turn_asked,
            messages.PING: self.ping,
            messages.PONG: self.pong,
        }

    # This host's calls

    def add(self, pending: PendingCall) -> None:
        self._listed[pending] = None
        for offer in pending.joins:
            if offer.advertises:
                self.adverts[pending.number, offer.place] = Advert(pending, offer)
        if self._give_turn(pending):
            pending.turn = self._state.clock.call_later(TURN_SECONDS, lambda: self._end_turn(pending))
        else:
            self._show(pending)

    def _adverts(self, pending: PendingCall) -> list[Advert]:
        return [self.adverts[pending.number, offer.place] for offer in pending.joins if offer.advertises]

    def _show(self, pending: PendingCall) -> None:
        """Sends the call's adverts to every host in range, and bids for its offers to participate."""
        for advert in self._adverts(pending):
            for host in (self._state.me, *self._state.streams.hosts):
                self._update(advert, host)
        self._look_for_adverts(pending)

    def _look_for_adverts(self, pending: PendingCall) -> None:
        for offer in pending.joins:
            if not offer.advertises:
                self.bidding.add(pending, offer)

    def remove(self, pending: PendingCall) -> None:
        if pending not in self._listed:
            return
        del self._listed[pending]
        self._trying.pop(pending, None)
        if pending.turn is not None:
            pending.turn.cancel()
            pending.turn = None
        for host, number in pending.pings:
            del self._pings[host, number]
        for advert in self._adverts(pending):
            if advert.timer is not None:
                advert.timer.cancel()
            for host in list(advert.told):
                self._untell(advert, host)
            del self.adverts[advert.key]
        self.bidding.remove(pending)

    def passed_over(self, pending: PendingCall) -> None:
        """A call that also offered to join has ended in an event. Notes whether that cost it a join."""
        agent = pending.agent
        agent.missed_join |= not all(agent.is_with(*partner) for partner in pending.bids.values())
        if offers := [offer for offer in pending.joins if not offer.advertises]:
            self.bidding.lapsed[agent] = offers

    def refresh(self, pending: PendingCall) -> None:
        """The call's group has a new epoch. Its bids name the old one, so matchmaking starts again."""
        if pending in self._listed:
            self.bidding.refresh(pending)
            if pending.turn is None:
                self._look_for_adverts(pending)
            for advert in self._adverts(pending):
                for host in advert.bids:
                    self._suggest(advert, host)
                self._retry(advert, RETRY_FIRST_SECONDS)

    # The advertiser's host

    def _update(self, advert: Advert, host: HostId) -> None:
        if self._state.hops(host) > advert.offer.hops:
            if host in advert.told:
                self._untell(advert, host)
        elif host not in advert.told and advert.pending.turn is None:
            self._tell(advert, host)

    def _tell(self, advert: Advert, host: HostId) -> None:
        advert.told[host] = None
        offer = advert.offer
        terms = offer.topic, len(offer.gates), offer.fields.wire, offer.fields.where
        # Only a large advert is taken out of the send queue when it ends. A small one still goes, so that a
        # slow host sees that it is losing adverts, and asks for a turn.
        key = advert if offer.fields.weight > limits.JOIN_SMALL_BYTES else None
        self._state.send(host, messages.ADVERT(*advert.key, advert.pending.agent.name, *terms), key)

    def _untell(self, advert: Advert, host: HostId) -> None:
        del advert.told[host]
        self._state.send_queue.discard(host, advert)
        self._state.send(host, messages.UNADVERT(*advert.key))
        self.unbid(host, *advert.key)

    def readvert(self, host: HostId, number: int, place: int) -> None:
        advert = self.adverts.get((number, place))
        if advert is not None and host in advert.told:
            self.unbid(host, number, place)
            self._tell(advert, host)

    def bid(
        self,
        host: HostId,
        number: int,
        place: int,
        agent: str,
        side: Side,
        values: tuple[list[Value], Weight],
    ) -> None:
        advert = self.adverts.get((number, place))
        if advert is None:
            known = self._state.agents.get(agent)
            if known is not None and not known.is_with(host, side.agent):
                known.missed_join = True
            return
        offer = advert.offer
        suits = side.host == host and (len(side.gates), len(values[0])) == offer.kind[1:]
        # The bidder has compared the values. Long ones would hold the loop if that were checked here.
        if not suits or not (
            offer.fields.takes_long(values[0]) or offer.fields.supplies(values[0]) is not None
        ):
            raise BadRequest("a bid does not suit its advert")
        if host in advert.told:
            advert.bids[host] = side, *values
            advert.pending.bids[host, place] = host, side.agent
            self._suggest(advert, host)
            self._retry(advert, RETRY_FIRST_SECONDS)

    def put_off_bid(self, host: HostId, key: Key, needed: int) -> None:
        """Once there is that much room, the host is told of the advert again, and so bids again."""
        advert = self.adverts.get(key)
        if advert is None or host not in advert.told:
            return

        def look() -> None:
            if host in advert.told and not self._state.account.fits(advert.put_off[host]):
                self._state.clock.call_later(limits.TRANSFER_RETRY_SECONDS, look)
            else:
                del advert.put_off[host]
                self.readvert(host, *key)

        self.unbid(host, *key)
        if host not in advert.put_off:
            self._state.clock.call_later(limits.TRANSFER_RETRY_SECONDS, look)
        advert.put_off[host] = needed

    def unbid(self, host: HostId, number: int, place: int) -> None:
        advert = self.adverts.get((number, place))
        if advert is not None and advert.bids.pop(host, None) is not None:
            del advert.pending.bids[host, place]
            self._unsuggest(advert, host)
            self._review_soon(advert.pending)

    def _suggest(self, advert: Advert, host: HostId, again: bool = False) -> None:
        state, agent = self._state, advert.pending.agent
        side, values, weight = advert.bids[host]
        if not agent.member.is_open or side.epoch == agent.member.epoch or agent.is_with(host, side.agent):
            return
        join = Join(
            "s" + unique(state.random), advert.pending.side(state.me, advert.offer), side, values, weight
        )
        coordinator = join.by_rank()[0].coordinator
        if again and weight > limits.JOIN_SMALL_BYTES and state.send_queue.congested(coordinator):
            return
        if advert.suggested.get(host) != coordinator:
            self._unsuggest(advert, host)
        advert.suggested[host] = coordinator
        state.send(coordinator, messages.PAIR(join.write()), (advert, host))

    def _unsuggest(self, advert: Advert, host: HostId) -> None:
        if host in advert.suggested:
            self._state.send_queue.discard(advert.suggested.pop(host), (advert, host))

    def _retry(self, advert: Advert, pause: float) -> None:
        def retry() -> None:
            for host in advert.bids:
                self._suggest(advert, host, again=True)
            self._retry(advert, min(2 * pause, RETRY_MOST_SECONDS))

        if advert.timer is not None:
            advert.timer.cancel()
        if advert.bids:
            weight = max(weight for _, _, weight in advert.bids.values())
            advert.timer = self._state.clock.call_later(pause + weight / RETRY_SECOND_BYTES, retry)

    # Turns

    def turn_asked(self, host: HostId, topic: str, gates: int, arity: int) -> None:
        """A participant on `host` keeps losing adverts of this kind to others."""
        self._turns_owed.setdefault((topic, gates, arity), {})[host] = None
        if len(self._turns_owed) > TURN_KINDS:
            del self._turns_owed[next(iter(self._turns_owed))]

    def _give_turn(self, pending: PendingCall) -> bool:
        """Shows a new call only to a partner that keeps losing, if there is one. True if it did."""
        # Only half the time, or calls that alternate could give every turn to one that does not suit.
        random = self._state.random
        due = [offer for offer in pending.joins if self._is_due(offer)]
        if not due or random.random() < 0.5:
            return False
        offer = random.choice(due)
        if not offer.advertises:
            return self.bidding.bid_overdue(pending, offer)
        host = next(iter(self._turns_owed[offer.kind]))
        drop(self._turns_owed, offer.kind, host)
        if self._state.hops(host) > offer.hops:
            return False
        self._tell(self.adverts[pending.number, offer.place], host)
        self._ping(pending, host)
        return True

    def _is_due(self, offer: JoinOffer) -> bool:
        return offer.kind in (self._turns_owed if offer.advertises else self.bidding.overdue)

    def _end_turn(self, pending: PendingCall) -> None:
        if pending.turn is not None:
            pending.turn.cancel()
            pending.turn = None
            self._show(pending)
            if pending.stop is not None:
                self.begin_last_try(pending)

    # Pings. A `pong` follows every bid for the adverts sent before the `ping`, so it shows that no more will
    # come. A turn or a last try ends when every ping is answered and no bid stands.

    def begin_last_try(self, pending: PendingCall) -> None:
        """Begins a call's last try, by pinging every host in range."""
        if pending.turn is None:
            self._trying[pending] = None
            hops = max(offer.hops for offer in pending.joins)
            for host in (self._state.me, *self._state.streams.hosts):
                if self._state.hops(host) <= hops:
                    self._ping(pending, host)

    def _ping(self, pending: PendingCall, host: HostId) -> None:
        self._last_ping += 1
        self._pings[host, self._last_ping] = pending
        pending.pings[host, self._last_ping] = None
        self._state.send(host, messages.PING(self._last_ping))

    def ping(self, host: HostId, number: int) -> None:
        def pong() -> None:
            self.bidding.work.after(lambda: self._state.send(host, messages.PONG(number)))

        self._state.work.after(self._telling.get(host), pong)

    def pong(self, host: HostId, number: int) -> None:
        if pending := self._pings.pop((host, number), None):
            del pending.pings[host, number]
            self._review_soon(pending)

    def _review_soon(self, pending: PendingCall) -> None:
        def review() -> None:
            if pending.pings or pending.bids:
                return
            if pending.turn is not None:
                self._end_turn(pending)
            elif pending in self._trying:
                self._on_no_join(pending)

        if (pending.turn is not None or pending in self._trying) and not (pending.pings or pending.bids):
            # This host's own search for bids may still find one. `review` runs after it, and outside it.
            kinds = [offer.kind for offer in pending.joins]
            self.bidding.work.after(lambda: self._state.clock.call_soon(review), *kinds)

    # The mesh

    def changed(self, host: HostId) -> None:
        earlier = self._telling.pop(host, None)
        if task := self._state.work.start(self._update_all(host), (earlier,)):
            self._telling[host] = task
        self.bidding.changed(host)

    def _update_all(self, host: HostId) -> Steps:
        for key in list(self.adverts):
            if key in self.adverts:
                self._update(self.adverts[key], host)
            if self._state.work.spend(SEND_STEPS):
                yield None

    def down(self, host: HostId) -> None:
        self._telling.pop(host, None)
        for key, advert in self.adverts.items():
            advert.told.pop(host, None)
            self.unbid(host, *key)
        self.bidding.down(host)
        for kind in list(self._turns_owed):
            drop(self._turns_owed, kind, host)
        for ping in [ping for ping in self._pings if ping[0] == host]:
            self.pong(*ping)
