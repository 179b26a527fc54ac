"""The rendezvous ops. docs/rendezvous.md describes them, and docs/rendezvous-protocol.md what lies below."""

from __future__ import annotations

from random import Random
from typing import Any

from peerd import limits
from peerd.data.values import brief
from peerd.errors import Cancelled, Full, NotFound, Timeout
from peerd.limits import Quotas
from peerd.ports import Call, Clock, Stop, Streams
from peerd.sync.calls import PendingCall
from peerd.sync.hub import SERVICE, Hub
from peerd.sync.offers import EventOffer, JoinOffer, OfferReader, read_join


class Rendezvous:
    def __init__(self, streams: Streams, clock: Clock, random: Random, quotas: Quotas) -> None:
        self._hub = Hub(streams, clock, random, quotas)
        self._agents = self._hub.agents
        streams.register(SERVICE, self._hub)

    def advertise(self, call: Call, agent: str, **terms: Any) -> None:
        self._join(call, agent, True, terms)

    def participate(self, call: Call, agent: str, **terms: Any) -> None:
        self._join(call, agent, False, terms)

    def _join(self, call: Call, agent: str, advertises: bool, terms: dict[str, Any]) -> None:
        reader = OfferReader()
        offer = read_join(0, advertises, terms, reader)
        self._offer(call, agent, ([], [offer], reader.charge(1)), 2, False)

    def sync(
        self, call: Call, agent: str, offers: tuple[list[EventOffer], list[JoinOffer], int], parties: int = 2
    ) -> None:
        """`offers` is as `offers.prepare` made it."""
        self._offer(call, agent, offers, parties, True)

    def _offer(
        self,
        call: Call,
        name: str,
        offers: tuple[list[EventOffer], list[JoinOffer], int],
        parties: int,
        is_sync: bool,
    ) -> None:
        hub, (_, joins, weight) = self._hub, offers
        self._check_room()
        if hub.calls_weight + weight > hub.quotas.bytes:
            raise Full("pending offers hold too many bytes; wait for some, or raise the limit on bytes")
        if joins and hub.advert_count + sum(offer.advertises for offer in joins) > limits.HOST_ADVERTS:
            raise Full(f"a host has at most {limits.HOST_ADVERTS} pending adverts; cancel some")
        agent = self._agents.use(name, call.client)
        pending = PendingCall(hub, call, agent, offers, parties, is_sync)
        if not agent.leaving:
            pending.begin()

    def _check_room(self) -> None:
        most = self._hub.quotas.waiters
        if len(self._hub.calls) + self._agents.open_calls >= most:
            raise Full(f"{most} rendezvous calls are pending; cancel some, or raise the limit on waiters")

    def disc(self, call: Call, agent: str, sid: str) -> None:
        self._check_room()
        known = self._agents.by_name.get(agent)
        if known is None or known.member.tree.side_of(sid, known.member.leaf(known)) is None:
            error = NotFound(
                f"agent {brief(agent)} is on neither side of a join {brief(sid)}; groups lists its joins"
            )
            if known is None:
                raise error
            # The notice of the split that took the join away comes first.
            call.on_stop = lambda reason: None
            self._hub.notices.then(known, lambda: call.fail(error))
            return
        self._agents.use(agent, call.client)
        self._await_change(call, known.discs.setdefault(sid, []))
        known.member.request_disc(known, sid)

    def leave(self, call: Call, agent: str) -> None:
        known = self._agents.by_name.get(agent)
        if known is None:
            call.reply({})
            return
        if known.leaves:
            self._check_room()
        self._agents.use(agent, call.client)
        self._await_change(call, known.leaves)
        if known.alone:
            self._agents.review(known)
        else:
            self._agents.leave(known)

    def _await_change(self, call: Call, waiting: list[Call]) -> None:
        # It cannot be taken back, and ends even if the coordinator does not answer.
        call.on_stop = lambda reason: None
        waiting.append(call)
        self._agents.open_calls += 1

    def agent(self, call: Call, agent: str, linger: float | None = None) -> None:
        created = agent not in self._agents.by_name
        known = self._agents.use(agent, call.client)
        if linger is not None:
            known.linger = linger
        call.reply({"linger": known.linger, "created": created})

    def notices(self, call: Call, agent: str) -> None:
        self._check_room()
        known = self._agents.use(agent, call.client)
        notices = known.notices

        def stop(reason: Stop) -> None:
            if call in notices:
                del notices[call]
                self._agents.open_calls -= 1
                error = Timeout("the time ran out") if reason == "timeout" else Cancelled("no more notices")
                self._hub.notices.then(known, lambda: call.fail(error))

        notices[call] = None
        self._agents.open_calls += 1
        call.on_stop = stop

    def groups(self, call: Call) -> None:
        self._hub.surveys.start(call)

    def stats(self) -> dict[str, int]:
        """`events` counts up from the start. The rest are what is held now, and fall to zero at rest."""
        hub = self._hub
        return {
            "agents": len(self._agents.by_name),
            "groups": sum(1 for member in hub.members.values() if member.tree.nodes),
            "events": hub.event_count,
            "calls": len(hub.calls) + self._agents.open_calls + len(hub.surveys.open),
            "adverts": sum(map(len, hub.matchmaker.bidding.heard.values())),
            "epochs": len(hub.members) + len(hub.history.epochs),
            "commits": sum(len(member.log) for member in hub.members.values()),
        }
