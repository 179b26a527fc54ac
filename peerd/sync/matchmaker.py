"""Finds advertisers and participants that suit each other. It only suggests: coordinators decide.

An advertiser's host sends the advert to the hosts within its hops, itself included. Each answers with a
bid for its longest-waiting participant that suits. The advertiser's host then suggests the pair to a
coordinator, again and again until one of the calls ends. Adverts and bids stand until they are taken back
or their stream goes down.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from peerd.data.values import Value
from peerd.errors import BadRequest
from peerd.ports import HostId, Timer
from peerd.sync.epochs import Join, Side, unique
from peerd.sync.offers import Fields, JoinOffer, agree

if TYPE_CHECKING:
    from peerd.sync.agents import Agent
    from peerd.sync.calls import Pending
    from peerd.sync.hub import Hub

# Pending adverts of one host. Every host in range keeps a copy.
HOST_ADVERTS = 4096
# A suggestion can be lost to a race or to a host out of reach. The pause before the next one doubles.
RETRY_FIRST_SECONDS = 0.02
RETRY_MOST_SECONDS = 1.0

# Only offers with the same topic, number of gates and number of fields can join.
Kind = tuple[str, int, int]
Participant = tuple["Pending", JoinOffer]


class Advert:
    """One of this host's."""

    def __init__(self, pending: Pending, offer: JoinOffer) -> None:
        self.pending = pending
        self.offer = offer
        self.told: dict[HostId, None] = {}
        self.bids: dict[HostId, tuple[Side, list[Value]]] = {}
        self.timer: Timer | None = None


class Heard:
    """An advert as a possible participant's host knows it."""

    def __init__(self, host: HostId, number: int, place: int, agent: str, kind: Kind, fields: Fields) -> None:
        self.host = host
        self.key = number, place
        self.agent = agent
        self.kind = kind
        self.fields = fields
        self.bidder: Pending | None = None


class Matchmaker:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self.adverts: dict[tuple[int, int], Advert] = {}
        self.heard: dict[HostId, dict[tuple[int, int], Heard]] = {}
        self._heard_by_kind: dict[Kind, dict[Heard, None]] = {}
        self._participants: dict[Kind, dict[tuple[int, int], Participant]] = {}
        self._listed: dict[Pending, None] = {}
        self._sounding: dict[int, Pending] = {}
        # Offers to participate that an event took away, and that their agents are likely to make again.
        self.lapsed: dict[Agent, list[JoinOffer]] = {}

    # This host's calls

    def add(self, pending: Pending) -> None:
        self._listed[pending] = None
        for offer in pending.joins:
            key = pending.number, offer.place
            if offer.advertises:
                advert = self.adverts[key] = Advert(pending, offer)
                for host in (self._hub.me, *self._hub.streams.hosts):
                    self._update(advert, host)
            else:
                self._participants.setdefault(_kind(offer), {})[key] = pending, offer
        self._look_for_adverts(pending)

    def remove(self, pending: Pending) -> None:
        if pending not in self._listed:
            return
        del self._listed[pending]
        self._sounding.pop(pending.number, None)
        for offer in pending.joins:
            key = pending.number, offer.place
            if offer.advertises:
                advert = self.adverts.pop(key)
                if advert.timer is not None:
                    advert.timer.cancel()
                for host in advert.told:
                    self._hub.send(host, ["unadvert", *key])
            else:
                del self._participants[_kind(offer)][key]
                if not self._participants[_kind(offer)]:
                    del self._participants[_kind(offer)]
        for heard in list(pending.bids):
            if isinstance(heard, Heard):
                self._match(heard)
        pending.bids.clear()

    def passed_over(self, pending: Pending) -> None:
        """An event took a call that also offered to join."""
        pending.agent.missed_join |= bool(pending.bids)
        if offers := [offer for offer in pending.joins if not offer.advertises]:
            self.lapsed[pending.agent] = offers

    def refresh(self, calls: list[Pending]) -> None:
        """Their group has a new epoch, so other partners suit, and what was said about them is stale."""
        for pending in calls:
            if pending in self._listed:
                for heard in list(pending.bids):
                    if isinstance(heard, Heard):
                        self._match(heard)
                self._look_for_adverts(pending)
                for offer in pending.joins:
                    if offer.advertises:
                        self._suggest_all(self.adverts[pending.number, offer.place], RETRY_FIRST_SECONDS)

    def _hops(self, host: HostId) -> float:
        known = self._hub.streams.hosts.get(host)
        return 0 if host == self._hub.me else float("inf") if known is None else known.hops

    # The advertiser's host

    def _update(self, advert: Advert, host: HostId) -> None:
        pending, offer = advert.pending, advert.offer
        if self._hops(host) > offer.hops:
            if host in advert.told:
                del advert.told[host]
                self._hub.send(host, ["unadvert", pending.number, offer.place])
                self.unbid(host, pending.number, offer.place)
        elif host not in advert.told:
            advert.told[host] = None
            terms = offer.topic, len(offer.gates), offer.fields.wire, offer.fields.where
            self._hub.send(host, ["advert", pending.number, offer.place, pending.agent.name, *terms])

    def bid(self, host: HostId, number: int, place: int, agent: str, side: Side, values: list[Value]) -> None:
        advert = self.adverts.get((number, place))
        if advert is None:
            if agent in self._hub.agents.by_name:
                self._hub.agents.by_name[agent].missed_join = True
            return
        offer = advert.offer
        suits = side.host == host and (len(side.gates), len(values)) == _kind(offer)[1:]
        if not suits or offer.fields.supplies(values) is None:
            raise BadRequest("a bid does not suit its advert")
        if host in advert.told:
            advert.bids[host] = side, values
            advert.pending.bids[host, place] = None
            self._suggest(advert, side, values)
            self._retry(advert, RETRY_FIRST_SECONDS)

    def unbid(self, host: HostId, number: int, place: int) -> None:
        advert = self.adverts.get((number, place))
        if advert is not None and advert.bids.pop(host, None) is not None:
            del advert.pending.bids[host, place]
            self._review_soon(advert.pending)

    def _suggest(self, advert: Advert, side: Side, values: list[Value]) -> None:
        member = advert.pending.agent.member
        if (
            member.is_open
            and side.epoch != member.epoch
            and (side.host, side.agent) not in member.tree.places
        ):
            join = Join(
                "s" + unique(self._hub.random), self._side(advert.pending, advert.offer), side, values
            )
            self._hub.send(join.by_rank()[0].coordinator, ["pair", join.write()])

    def _suggest_all(self, advert: Advert, pause: float) -> None:
        for side, values in advert.bids.values():
            self._suggest(advert, side, values)
        self._retry(advert, pause)

    def _retry(self, advert: Advert, pause: float) -> None:
        if advert.timer is not None:
            advert.timer.cancel()
        if advert.bids:
            longer = min(2 * pause, RETRY_MOST_SECONDS)
            advert.timer = self._hub.clock.call_later(pause, lambda: self._suggest_all(advert, longer))

    def _side(self, pending: Pending, offer: JoinOffer) -> Side:
        pending.exposed = True
        agent = pending.agent
        epoch, coordinator, _ = agent.member.view
        return Side(epoch, coordinator, self._hub.me, agent.name, pending.number, offer.place, offer.gates)

    # The participant's host

    def advert(self, heard: Heard) -> None:
        if len(self.heard.get(heard.host, ())) >= HOST_ADVERTS:
            raise BadRequest("too many adverts")
        self.unadvert(heard.host, *heard.key)
        self.heard.setdefault(heard.host, {})[heard.key] = heard
        self._heard_by_kind.setdefault(heard.kind, {})[heard] = None
        self._match(heard)
        for agent, offers in list(self.lapsed.items()) if heard.bidder is None else ():
            if any(_kind(o) == heard.kind and self._values(heard, agent, o) is not None for o in offers):
                agent.missed_join = True
                del self.lapsed[agent]

    def unadvert(self, host: HostId, number: int, place: int) -> None:
        heard = self.heard.get(host, {}).pop((number, place), None)
        if heard is not None:
            del self._heard_by_kind[heard.kind][heard]
            if not self._heard_by_kind[heard.kind]:
                del self._heard_by_kind[heard.kind]
            if not self.heard[host]:
                del self.heard[host]
            self._set_bidder(heard, None)

    def _look_for_adverts(self, pending: Pending) -> None:
        for offer in pending.joins:
            if not offer.advertises:
                for heard in self._heard_by_kind.get(_kind(offer), ()):
                    if heard.bidder is None:
                        self._try_bid(heard, pending, offer)

    def _match(self, heard: Heard) -> None:
        for pending, offer in self._participants.get(heard.kind, {}).values():
            if self._try_bid(heard, pending, offer):
                return
        if heard.bidder is not None:
            self._set_bidder(heard, None)
            self._hub.send(heard.host, ["unbid", *heard.key])

    def _values(self, heard: Heard, agent: Agent, offer: JoinOffer) -> list[Value] | None:
        """The values of the join, if the offer suits the advert."""
        if (heard.host, heard.agent) in agent.member.tree.places or self._hops(heard.host) > offer.hops:
            return None
        return agree(heard.fields, offer.fields)

    def _try_bid(self, heard: Heard, pending: Pending, offer: JoinOffer) -> bool:
        values = self._values(heard, pending.agent, offer)
        if values is not None:
            self._set_bidder(heard, pending)
            self._hub.send(
                heard.host, ["bid", *heard.key, heard.agent, list(self._side(pending, offer)), values]
            )
        return values is not None

    def _set_bidder(self, heard: Heard, pending: Pending | None) -> None:
        if heard.bidder is not None:
            del heard.bidder.bids[heard]
            self._review_soon(heard.bidder)
        heard.bidder = pending
        if pending is not None:
            pending.bids[heard] = None

    # A single try lasts until every host in range has had its say, and then while a bid stands.

    def sound_out(self, pending: Pending) -> None:
        hops = max(offer.hops for offer in pending.joins)
        hosts = [host for host in (self._hub.me, *self._hub.streams.hosts) if self._hops(host) <= hops]
        pending.sounding = dict.fromkeys(hosts)
        self._sounding[pending.number] = pending
        for host in hosts:
            self._hub.send(host, ["ping", pending.number])

    def pong(self, host: HostId, number: int) -> None:
        if number in self._sounding:
            self._sounding[number].sounding.pop(host, None)
            self._review_soon(self._sounding[number])

    def _review_soon(self, pending: Pending) -> None:
        def review() -> None:
            if pending.number in self._sounding and not pending.sounding and not pending.bids:
                pending.conclude()

        if pending.number in self._sounding:
            self._hub.clock.call_soon(review)

    # The mesh

    def changed(self, host: HostId) -> None:
        for advert in self.adverts.values():
            self._update(advert, host)
        for heard in self.heard.get(host, {}).values():
            self._match(heard)

    def down(self, host: HostId) -> None:
        for key, advert in self.adverts.items():
            advert.told.pop(host, None)
            self.unbid(host, *key)
        for key in list(self.heard.get(host, ())):
            self.unadvert(host, *key)
        for number in self._sounding:
            self.pong(host, number)


def _kind(offer: JoinOffer) -> Kind:
    return offer.topic, len(offer.gates), offer.fields.arity
