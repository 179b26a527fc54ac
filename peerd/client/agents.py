"""Rendezvous: offers, and the ops of an agent, written once for both clients."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from peerd.client.connection.undo import Unclaimed
from peerd.client.results import Event, Join, Notice, nothing, record, refusal
from peerd.client.signatures import Both, either, op
from peerd.client.wire import Message, Repeated, listed, with_options, write_pattern
from peerd.data.values import brief
from peerd.errors import BadRequest, PeerdError

if TYPE_CHECKING:
    from peerd.client.asynchronous import AsyncStream
    from peerd.client.blocking import Stream
    from peerd.client.ops import ClientOps

_event, _join, _notice = record(Event), record(Join), record(Notice)


def _joining(gates: tuple[str, ...], fields: Iterable[object], **options: object) -> Message:
    request = with_options({}, gates=gates, **options)
    if wire := write_pattern(listed("fields", fields)):
        request["fields"] = wire
    return request


class Offer:
    """One choice of a `sync`: an event on `gate`. A value is an output, and a wildcard an input."""

    __slots__ = ("_wire",)

    def __init__(self, gate: str, /, *fields: object, where: str | None = None) -> None:
        self._wire = with_options({"fields": write_pattern(fields)}, gate=gate, where=where)

    @classmethod
    def advertise(
        cls,
        *gates: str,
        topic: str | None = None,
        fields: Iterable[object] = (),
        where: str | None = None,
        hops: int | None = None,
    ) -> Offer:
        """The choice of joining a participant, as `Agent.advertise` does."""
        return cls._of({"advertise": _joining(gates, fields, topic=topic, where=where, hops=hops)})

    @classmethod
    def participate(
        cls,
        *gates: str,
        topic: str | None = None,
        fields: Iterable[object] = (),
        where: str | None = None,
        hops: int | None = None,
    ) -> Offer:
        """The choice of joining an advertiser, as `Agent.participate` does."""
        return cls._of({"participate": _joining(gates, fields, topic=topic, where=where, hops=hops)})

    @classmethod
    def _of(cls, wire: Message) -> Offer:
        offer = cls.__new__(cls)
        offer._wire = wire
        return offer

    def __repr__(self) -> str:
        return f"<peerd.Offer {self._wire}>"


def sync_request(
    agent: str, offers: tuple[Offer, ...], parties: int | None, timeout: float | None
) -> Message:
    for offer in offers:
        if not isinstance(offer, Offer):
            raise BadRequest(f'sync takes offers such as peerd.Offer("g", 1), not {brief(offer)}')
    request = with_options({"op": "sync"}, agent=agent, parties=parties, timeout=timeout)
    request["offers"] = [offer._wire for offer in offers]
    return request


class AgentOps:
    def __init__(self, client: ClientOps, unclaimed: Unclaimed, name: str) -> None:
        self.name = name
        self._client = client
        self._unclaimed = unclaimed
        # An `Offer` never changes, so a loop that makes the same ones need not encode them again.
        self._last_sync: tuple[object, Message] = None, {}

    def _request(self, name: str, **options: Any) -> Message:
        return with_options({"op": name}, agent=self.name, **options)

    @op
    def advertise(
        self,
        *gates: str,
        topic: str | None = None,
        fields: Iterable[object] = (),
        where: str | None = None,
        hops: int | None = None,
        timeout: float | None = None,
    ) -> Join:
        """Waits for a participant at most `hops` away, and joins its agent group on `gates`."""
        joining = _joining(gates, fields, topic=topic, where=where, hops=hops)
        return self._client._call(self._request("advertise", timeout=timeout) | joining, _join)

    @op
    def participate(
        self,
        *gates: str,
        topic: str | None = None,
        fields: Iterable[object] = (),
        where: str | None = None,
        hops: int | None = None,
        timeout: float | None = None,
    ) -> Join:
        """Waits for an advertiser. `gates` are this agent's names for the advertiser's, by position."""
        joining = _joining(gates, fields, topic=topic, where=where, hops=hops)
        return self._client._call(self._request("participate", timeout=timeout) | joining, _join)

    @op
    def sync(self, *offers: Offer, parties: int | None = None, timeout: float | None = None) -> Event:
        """Waits until exactly one of the offers happens. An event needs at least `parties` agents.

        If the call is interrupted and the event happens all the same, repeating the call returns it.
        """
        key, (last_key, request) = (offers, parties, timeout, self.name), self._last_sync
        if key != last_key:
            request = sync_request(self.name, offers, parties, timeout)
        elif type(request) is not Repeated:
            request = Repeated(request)
        self._last_sync = key, request
        return self._client._call(request, _event)

    @op
    def disc(self, sid: str) -> None:
        """Undoes the join `sid`: this agent's side becomes an agent group of its own."""
        return self._client._call(self._request("disc", sid=sid), nothing)

    @op
    def leave(self) -> None:
        """Leaves the agent group. The others go on together."""
        return self._client._call(self._request("leave"), nothing)

    @op
    def linger(self, seconds: float) -> None:
        """Keeps the agent in its group for `seconds` after this client closes."""
        return self._client._call(self._request("agent", linger=seconds), nothing)

    @either
    def notices(self, *, timeout: float | None = None) -> Both[Stream[Notice], AsyncStream[Notice]]:
        """Yields a notice whenever the agent's group grows or splits."""
        return self._client._stream(self._request("notices", timeout=timeout), _notice)

    def unclaimed(self) -> list[Event | Join | PeerdError]:
        """Hands over, once, what came of this agent's interrupted calls that were not repeated.

        An error in the list is `in_doubt`: nobody can tell whether that call's event happened.
        """
        return [
            refusal(reply) if not reply["ok"] else _event(reply) if "offer" in reply else _join(reply)
            for reply in self._unclaimed.take(self.name)
        ]
