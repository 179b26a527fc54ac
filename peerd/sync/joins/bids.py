"""Matchmaking on a participant's host: it keeps the adverts that it has heard, and bids for them.

Every advert may have to be tried against every participant, so that work is done in slices.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from peerd import limits
from peerd.data.slicing import in_slices
from peerd.data.values import Value
from peerd.errors import BadRequest
from peerd.ports import HostId
from peerd.sync import messages
from peerd.sync.offers import Fields, JoinOffer, Kind, agree, take_long_to_agree
from peerd.sync.slices import SlicedWork, Steps
from peerd.sync.state import Agent, PendingCall, SyncState

# How often an offer may lose to others before it is given a turn.
TURN_AFTER_LOSSES = 4

_Outer = TypeVar("_Outer")
_Inner = TypeVar("_Inner")
_Item = TypeVar("_Item")

# A call's number, and the place of one of its offers.
Key = tuple[int, int]
Participant = tuple[PendingCall, JoinOffer]


class Heard:
    """An advert as a possible participant's host knows it."""

    def __init__(self, host: HostId, key: Key, agent: str, kind: Kind, fields: Fields, weight: int) -> None:
        self.host = host
        self.key = key
        self.agent = agent
        self.kind = kind
        self.fields = fields
        self.charge = weight
        # What must fit. A small advert is always heard.
        self.weight = 0 if weight <= limits.JOIN_SMALL_BYTES else weight
        self.bidder: Participant | None = None
        # The charge for the bid that its host holds, if it holds one. That may outlast the bidder a little.
        self.standing: int | None = None
        self.losses = 0
        # An offer that is about to be tried, and what `agree` gave for it in slices.
        self.agreed: tuple[Fields, list[Value] | None] | None = None


class Bids:
    """`on_outbid` hears of each call that is no longer the one bid for some advert."""

    def __init__(self, state: SyncState, on_outbid: Callable[[PendingCall], None]) -> None:
        self._state = state
        self._on_outbid = on_outbid
        self.work = SlicedWork(state.clock, limits.MATCH_SLICE_STEPS)
        self.heard: dict[HostId, dict[Key, Heard]] = {}
        self._heard_by_kind: dict[Kind, dict[Heard, None]] = {}
        self._unshelving = False
        # Adverts that there was no room for, with their weights. They are asked for again when there is.
        self.shelved: dict[HostId, dict[Key, int]] = {}
        self._asked: dict[HostId, dict[Key, int]] = {}
        self._participants: dict[Kind, dict[Key, Participant]] = {}
        self._bids_weight: dict[HostId, int] = {}
        # Adverts whose bids wait for room.
        self._parked: dict[HostId, dict[Heard, None]] = {}
        # Adverts that are owed a turn.
        self.overdue: dict[Kind, dict[Heard, None]] = {}
        # Offers to participate that an event took away, and that their agents are likely to make again.
        self.lapsed: dict[Agent, list[JoinOffer]] = {}

    # This host's participants

    def add(self, pending: PendingCall, offer: JoinOffer) -> None:
        """Also for one that is listed already, when other adverts may suit it."""
        key = pending.number, offer.place
        self._participants.setdefault(offer.kind, {})[key] = pending, offer
        self.work.add(offer.kind, self._find_adverts(pending, offer), key)

    def remove(self, pending: PendingCall) -> None:
        for offer in pending.joins:
            key = pending.number, offer.place
            drop(self._participants, offer.kind, key)
            self.work.cancel(offer.kind, key)
        for heard in self._bids(pending):
            heard.losses += 1
            if heard.losses >= TURN_AFTER_LOSSES:
                self.overdue.setdefault(heard.kind, {})[heard] = None
            self._set_bidder(heard, None)
            self._match(heard)

    def refresh(self, pending: PendingCall) -> None:
        for heard in self._bids(pending):
            self._match(heard)

    def _bids(self, pending: PendingCall) -> list[Heard]:
        return [heard for heard in pending.bids if isinstance(heard, Heard)]

    def bid_overdue(self, pending: PendingCall, offer: JoinOffer) -> bool:
        """Tries one of the adverts that keep losing participants to others. True if a bid was made."""
        heard = self._state.random.choice(list(self.overdue[offer.kind]))
        if heard.bidder is not None or take_long_to_agree(heard.fields, offer.fields):
            return False
        if not self._try_bid(heard, pending, offer) or heard.bidder is None:
            return False
        heard.losses = 0
        drop(self.overdue, heard.kind, heard)
        return True

    # Adverts

    def advert(
        self,
        host: HostId,
        number: int,
        place: int,
        agent: str,
        topic: str,
        gates: int,
        fields: Fields,
        charge: int,
    ) -> None:
        key = number, place
        # This host's own adverts are charged as calls.
        weight = 0 if host == self._state.me else charge
        heard = Heard(host, key, agent, (topic, gates, fields.arity), fields, weight)
        self._make_way(host, key)
        if heard.weight and not self._state.account.fits(heard.weight):
            self.shelve(host, key, heard.weight)
            return
        self._state.account.charge(heard.charge)
        self.heard.setdefault(host, {})[key] = heard
        self._heard_by_kind.setdefault(heard.kind, {})[heard] = None
        self._match(heard)
        if self.lapsed and heard.bidder is None:
            self.work.add(heard.kind, self._find_lapsed(heard), (heard, "lapsed"))

    def shelve(self, host: HostId, key: Key, weight: int) -> None:
        """The advert is asked for again once there is that much room."""
        self._make_way(host, key)
        self.shelved.setdefault(host, {})[key] = weight
        self._unshelve_later()

    def _make_way(self, host: HostId, key: Key) -> None:
        known, shelved = self.heard.get(host, {}), self.shelved.get(host, {})
        if len(known) + len(shelved) >= limits.HOST_ADVERTS and key not in known and key not in shelved:
            raise BadRequest("too many adverts")
        self._forget(host, key)

    def unadvert(self, host: HostId, number: int, place: int) -> None:
        heard = self.heard.get(host, {}).get((number, place))
        was_asked = (number, place) in self._asked.get(host, ())
        if heard is not None and heard.bidder is not None:
            pending = heard.bidder[0]
            pending.losses += 1
            if pending.losses >= TURN_AFTER_LOSSES:
                self._state.send(host, messages.ASK_TURN(*heard.kind), ("turn", heard.kind))
        self._forget(host, (number, place))
        if heard.weight if heard else was_asked:
            self._unshelve()

    def _forget(self, host: HostId, key: Key) -> None:
        drop(self.shelved, host, key)
        drop(self._asked, host, key)
        heard = self.heard.get(host, {}).get(key)
        if heard is not None:
            self._state.account.release(heard.charge)
            drop(self.heard, host, key)
            drop(self._heard_by_kind, heard.kind, heard)
            drop(self.overdue, heard.kind, heard)
            drop(self._parked, host, heard)
            self.work.cancel(heard.kind, heard)
            self.work.cancel(heard.kind, (heard, "lapsed"))
            if heard.standing:
                self._state.send_queue.discard(host, ("bid", key))
            self._set_bidder(heard, None)
            self._set_standing(heard, None)

    def _unshelve_later(self) -> None:
        """Room also comes when tuples are taken and calls end."""

        def look() -> None:
            self._unshelving = False
            if self.shelved:
                self._unshelve()
                self._unshelve_later()

        if not self._unshelving:
            self._unshelving = True
            self._state.clock.call_later(limits.TRANSFER_RETRY_SECONDS, look)

    def _unshelve(self) -> None:
        room = self._state.account.room()
        room -= sum(weight for asked in self._asked.values() for weight in asked.values())
        for host, shelved in self.shelved.items():
            for key, weight in shelved.items():
                if weight <= room and key not in self._asked.get(host, ()):
                    room -= weight
                    self._asked.setdefault(host, {})[key] = weight
                    self._state.send(host, messages.READVERT(*key))

    def changed(self, host: HostId) -> None:
        for heard in list(self.heard.get(host, {}).values()):
            self._match(heard)

    def down(self, host: HostId) -> None:
        self.shelved.pop(host, None)
        self._asked.pop(host, None)
        self._parked.pop(host, None)
        for key in list(self.heard.get(host, ())):
            self._forget(host, key)
        self._unshelve()

    # Bids

    def _match(self, heard: Heard) -> None:
        self.work.add(heard.kind, self._find_participant(heard), heard)

    def _find_participant(self, heard: Heard) -> Steps:
        drop(self._parked, heard.host, heard)
        # A call that is giving this advert a turn is not listed.
        if heard.bidder and heard.bidder[0].turn and self._try_bid(heard, *heard.bidder):
            return
        for key, (pending, offer) in list(self._participants.get(heard.kind, {}).items()):
            yield from _prepare(heard, offer)
            if key in self._participants.get(heard.kind, ()) and self._try_bid(heard, pending, offer):
                return
        self._unbid(heard)

    def _find_adverts(self, pending: PendingCall, offer: JoinOffer) -> Steps:
        for heard in list(self._heard_by_kind.get(offer.kind, ())):
            yield from _prepare(heard, offer)
            is_free = heard.bidder is None and not self.work.has(heard.kind, heard)
            if is_free and heard in self._heard_by_kind.get(offer.kind, ()):
                self._try_bid(heard, pending, offer)

    def _find_lapsed(self, heard: Heard) -> Steps:
        for agent, offers in list(self.lapsed.items()):
            for offer in offers:
                yield from _prepare(heard, offer) if offer.kind == heard.kind else (1,)
                if heard.bidder is not None:
                    return
                if offer.kind == heard.kind and self._values(heard, agent, offer) is not None:
                    agent.missed_join = True
                    self.lapsed.pop(agent, None)

    def _values(self, heard: Heard, agent: Agent, offer: JoinOffer) -> list[Value] | None:
        """The values of the join, if the offer suits the advert."""
        agreed, heard.agreed = heard.agreed, None
        if agent.is_with(heard.host, heard.agent) or self._state.hops(heard.host) > offer.hops:
            return None
        return agreed[1] if agreed and agreed[0] is offer.fields else agree(heard.fields, offer.fields)

    def _try_bid(self, heard: Heard, pending: PendingCall, offer: JoinOffer) -> bool:
        """False if the offer does not suit. Otherwise the bid is made, or waits for room."""
        values = self._values(heard, pending.agent, offer)
        if values is None:
            return False
        host, weight = heard.host, heard.fields.weight + offer.fields.weight
        if weight <= limits.JOIN_SMALL_BYTES:
            weight = 0
        elif self._bids_weight.get(host, 0) - (heard.standing or 0) >= limits.HOST_BIDS_BYTES:
            self._unbid(heard)
            self._parked.setdefault(host, {})[heard] = None
            return True
        drop(self._parked, host, heard)
        bid = messages.BID(*heard.key, heard.agent, list(pending.side(self._state.me, offer)), values)
        self._state.send(host, bid, ("bid", heard.key))
        self._set_bidder(heard, (pending, offer))
        self._set_standing(heard, weight)
        return True

    def _unbid(self, heard: Heard) -> None:
        if heard.standing is not None:
            self._state.send(heard.host, messages.UNBID(*heard.key), ("bid", heard.key))
            self._set_bidder(heard, None)
            self._set_standing(heard, None)

    def _set_bidder(self, heard: Heard, bidder: Participant | None) -> None:
        before, heard.bidder = heard.bidder, bidder
        if before is not None:
            del before[0].bids[heard]
        if bidder is not None:
            bidder[0].bids[heard] = heard.host, heard.agent
        if before is not None:
            self._on_outbid(before[0])

    def _set_standing(self, heard: Heard, weight: int | None) -> None:
        more = (weight or 0) - (heard.standing or 0)
        heard.standing = weight
        if total := self._bids_weight.pop(heard.host, 0) + more:
            self._bids_weight[heard.host] = total
        if more < 0 and total < limits.HOST_BIDS_BYTES:
            for parked in self._parked.pop(heard.host, ()):
                self._match(parked)


def _prepare(heard: Heard, offer: JoinOffer) -> Steps:
    """Pays for trying the offer. Long values are compared here, in slices."""
    first, second = heard.fields, offer.fields
    yield 1 + (first.weight + second.weight) // 4096 + (first.guard_chars + second.guard_chars) // 32
    if take_long_to_agree(first, second):

        def compare() -> None:
            heard.agreed = second, agree(first, second)

        yield from (limits.MATCH_SLICE_STEPS for _ in in_slices(compare))


def drop(table: dict[_Outer, dict[_Inner, _Item]], outer: _Outer, inner: _Inner) -> None:
    """Removes an entry if it is there, and leaves no empty dict behind."""
    if inner in table.get(outer, ()):
        del table[outer][inner]
        if not table[outer]:
            del table[outer]
