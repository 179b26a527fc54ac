"""Sends a value's files to a host ahead of the value itself.

    sender                                  receiver
    offer(file)                 ------>     hold the file, and fetch it unless it is there
                                <------     stored
    move the tuple, as any other
    withdraw                    ------>     let go; the tuple holds it now

Until the files are stored nothing has happened to the tuple, so its own protocol needs no new states. A lost
stream ends all offers at both ends, and they are made again. Only files that this host has are offered: any
other reference is plain data, as is every reference for a host on protocol 1.
"""

from __future__ import annotations

from collections import OrderedDict
from functools import partial

from peerd.budget import Account
from peerd.data.files import size_of
from peerd.data.values import Value
from peerd.data.weights import Weight
from peerd.errors import PeerdError, from_code
from peerd.files import bounds, messages
from peerd.files.library import Library
from peerd.files.references import Found
from peerd.peer_messages import Handlers
from peerd.ports import Action, Clock, HostId, Message, Streams, Timer
from peerd.work import RECORD_STEPS, Steps, Task, Work, unfinished


class Push:
    """The files of one value, for one host. It is tried again after a refusal, until it is ended."""

    __slots__ = ("changed", "host", "is_told", "missing", "offers", "refusal", "task")

    def __init__(self, host: HostId, changed: Action) -> None:
        self.host = host
        self.changed: Action | None = changed
        self.offers: list[_Offer] = []
        self.missing = 0
        self.is_told = False  # of the arrival
        self.refusal: PeerdError | None = None  # the latest
        self.task: Task | None = None  # makes the offers

    @property
    def has_arrived(self) -> bool:
        return not self.missing and not unfinished(self.task) and self.changed is not None

    def progress(self) -> dict[str, int]:
        return {"sent": sum(it.sent for it in self.offers), "size": sum(it.size for it in self.offers)}


class _Offer:
    """Shared by all the pushes of one file to one host."""

    __slots__ = ("is_stored", "key", "pushes", "refusal", "request", "sent", "size")

    def __init__(self, key: str) -> None:
        self.key = key
        self.sent, self.size = 0, size_of(key)
        self.request = 0  # while the other host has the offer
        self.is_stored = False
        self.refusal: PeerdError | None = None
        self.pushes: dict[Push, None] = {}


class _Receiver:
    """The offers to one host."""

    def __init__(self, host: HostId) -> None:
        self.host = host
        self.offers: dict[str, _Offer] = {}
        self.unsent: OrderedDict[_Offer, None] = OrderedDict()
        self.open: dict[int, _Offer] = {}
        self.refused: OrderedDict[_Offer, None] = OrderedDict()
        self.timer: Timer | None = None
        self.pause = bounds.FILE_RETRY_SECONDS


class Pusher:
    def __init__(self, streams: Streams, library: Library, clock: Clock, work: Work, memory: Account) -> None:
        self._streams = streams
        self._library = library
        self._clock = clock
        self._work = work
        self._memory = memory
        self._receivers: dict[HostId, _Receiver] = {}
        self._last_request = 0
        self.references = library.references
        self.handlers: Handlers = {messages.STORED: self._stored, messages.REFUSED: self._refused}

    def __len__(self) -> int:
        return sum(len(receiver.offers) for receiver in self._receivers.values())

    def may_push(self, host: HostId, weight: Weight = bounds.FILE_REFERENCE_WEIGHT_BYTES) -> bool:
        """False if a value of this weight surely has no file for that host."""
        if weight < bounds.FILE_REFERENCE_WEIGHT_BYTES or not self._library.checked:
            return False
        known = self._streams.hosts.get(host)
        return known is not None and known.protocol >= messages.PROTOCOL

    def start(self, host: HostId, found: Found | None, changed: Action) -> Push | None:
        """None if there is nothing to wait for. Otherwise the caller must `end` it, also at `down`.

        `changed` runs, in a later turn, once when the files have arrived, and whenever one is refused.
        """
        if found is None or not self.may_push(host):
            return None
        push = Push(host, changed)
        receiver = self._receivers.get(host) or self._receivers.setdefault(host, _Receiver(host))
        push.task = self._work.start(self._offer_all(receiver, push, found), (found.task,))
        if push.task is not None:
            self._work.after(push.task, partial(self._tell_if_settled, push))
        elif not push.offers:
            return None
        else:
            self._tell_if_settled(push)
        self._memory.charge(bounds.FILE_HOLD_BYTES)
        return push

    def start_for(self, host: HostId, value: list[Value], weight: Weight, changed: Action) -> Push | None:
        """As `start`, for a value that is no stored tuple."""
        found = self.references.find(value, weight) if self.may_push(host, weight) else None
        push = self.start(host, found, changed)
        if found is not None:
            self.references.let_go(found)
        return push

    def _offer_all(self, receiver: _Receiver, push: Push, found: Found) -> Steps:
        for key in found.keys:
            if push.changed is None or self._receivers.get(push.host) is not receiver:
                return
            if key in self._library.checked:
                self._add(receiver, push, key)
            if self._work.spend(RECORD_STEPS):
                yield None

    def _add(self, receiver: _Receiver, push: Push, key: str) -> None:
        if key not in receiver.offers:
            receiver.offers[key] = _Offer(key)
            receiver.unsent[receiver.offers[key]] = None
            self._memory.charge(bounds.FILE_HOLD_BYTES)
        offer = receiver.offers[key]
        if offer in receiver.refused:
            # There may be room by now.
            del receiver.refused[offer]
            receiver.unsent[offer] = None
        self._send_offers(receiver)
        self.references.hold(key)
        offer.pushes[push] = None
        push.offers.append(offer)
        push.missing += not offer.is_stored

    def end(self, push: Push) -> None:
        """The value has arrived, or stays here."""
        push.changed = None
        self._memory.release(bounds.FILE_HOLD_BYTES)
        self._work.for_each(push.offers[:], partial(self._leave, push))

    def _leave(self, push: Push, offer: _Offer) -> None:
        del offer.pushes[push]
        self.references.release(offer.key)
        if offer.pushes:
            return
        self._memory.release(bounds.FILE_HOLD_BYTES)
        receiver = self._receivers.get(push.host)
        if receiver is not None and receiver.offers.get(offer.key) is offer:
            del receiver.offers[offer.key]
            receiver.unsent.pop(offer, None)
            receiver.refused.pop(offer, None)
            receiver.open.pop(offer.request, None)
            if offer.request:
                self._send(push.host, messages.WITHDRAW(offer.request))
            self._send_offers(receiver)

    def note_sent(self, host: HostId, key: str, offset: int) -> None:
        if host in self._receivers and key in self._receivers[host].offers:
            self._receivers[host].offers[key].sent = offset

    def down(self, host: HostId) -> None:
        receiver = self._receivers.pop(host, None)
        if receiver is not None and receiver.timer is not None:
            receiver.timer.cancel()

    def _send(self, host: HostId, message: Message) -> None:
        self._streams.send(host, messages.MESSAGES.service, message)

    def _send_offers(self, receiver: _Receiver) -> None:
        while receiver.unsent and len(receiver.open) < bounds.FILE_OPEN_OFFERS:
            offer, _ = receiver.unsent.popitem(last=False)
            offer.request = self._last_request = self._last_request + 1
            receiver.open[offer.request] = offer
            self._send(receiver.host, messages.OFFER(offer.request, offer.key))

    def _stored(self, host: HostId, request: int) -> None:
        receiver = self._receivers.get(host)
        if receiver is None or (offer := receiver.open.pop(request, None)) is None:
            return
        if offer.refusal is not None:
            # What was in its way may have gone for the others too.
            receiver.pause = bounds.FILE_RETRY_SECONDS
            self._try_again(receiver, 2)
        offer.is_stored, offer.refusal, offer.sent = True, None, offer.size
        for push in offer.pushes:
            push.missing -= 1
            if not push.missing:
                push.refusal = None
        self._work.for_each([push for push in offer.pushes if not push.missing], self._tell_if_settled)
        self._send_offers(receiver)

    def _refused(self, host: HostId, request: int, code: str, message: str) -> None:
        receiver = self._receivers.get(host)
        if receiver is None or (offer := receiver.open.pop(request, None)) is None:
            return
        text = f"on {self._streams.hosts[host].name}: {message}"
        offer.refusal = (
            from_code("storage", text, damaged=True) if code == "not_found" else from_code(code, text)
        )
        offer.request = 0
        receiver.refused[offer] = None
        for push in offer.pushes:
            push.refusal = offer.refusal
        self._work.for_each(list(offer.pushes), self._tell_if_settled)
        self._send_offers(receiver)
        self._plan_retry(receiver)

    def _plan_retry(self, receiver: _Receiver) -> None:
        def retry() -> None:
            receiver.timer = None
            receiver.pause = min(2 * receiver.pause, bounds.FILE_RETRY_MOST_SECONDS)
            self._try_again(receiver, bounds.FILE_OPEN_OFFERS)
            self._plan_retry(receiver)

        if receiver.refused and receiver.timer is None:
            receiver.timer = self._clock.call_later(receiver.pause, retry)

    def _try_again(self, receiver: _Receiver, most: int) -> None:
        for _ in range(min(len(receiver.refused), most)):
            receiver.unsent[receiver.refused.popitem(last=False)[0]] = None
        self._send_offers(receiver)

    def _tell_if_settled(self, push: Push) -> None:
        def tell() -> None:
            if (
                push.changed is not None
                and not push.is_told
                and (push.has_arrived or push.refusal is not None)
            ):
                push.is_told = push.has_arrived
                push.changed()

        if push.has_arrived or push.refusal is not None:
            self._clock.call_soon(tell)

    def warnings(self) -> list[str]:
        firsts = [
            next(iter(it.refused), None) or next(iter(it.open.values()), None)
            for it in self._receivers.values()
        ]
        return [
            f"files, and with them their tuples, wait for a host: {offer.refusal.message}"
            for offer in firsts
            if offer is not None and offer.refusal is not None
        ]
