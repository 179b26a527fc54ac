"""Takes the files that other hosts send ahead of their tuples, and holds each until its tuple can."""

from __future__ import annotations

from functools import partial

from peerd import limits
from peerd.budget import Account
from peerd.errors import BadRequest, Full, PeerdError
from peerd.files import bounds, messages
from peerd.files.fetch import Want
from peerd.files.fetcher import Fetcher
from peerd.files.library import Library
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId
from peerd.work import Work


class _Offer:
    __slots__ = ("host", "key", "request", "want")

    def __init__(self, host: HostId, request: int, key: str) -> None:
        self.host = host
        self.request = request
        self.key = key
        self.want: Want | None = None


class Offers:
    def __init__(self, library: Library, fetcher: Fetcher, clock: Clock, work: Work, memory: Account) -> None:
        self._library = library
        self._fetcher = fetcher
        self._clock = clock
        self._work = work
        self._memory = memory
        self._offers: dict[HostId, dict[int, _Offer]] = {}
        self.handlers: Handlers = {messages.OFFER: self._offered, messages.WITHDRAW: self._withdrawn}

    def __len__(self) -> int:
        return sum(map(len, self._offers.values()))

    def _offered(self, host: HostId, request: int, key: str) -> None:
        if request in self._offers.get(host, ()):
            raise BadRequest("the offer of a file was repeated")
        library, offer = self._library, _Offer(host, request, key)
        try:
            self._memory.check(bounds.FILE_TRANSFER_BYTES)
        except Full as error:
            self._refuse(offer, error)
            return
        self._offers.setdefault(host, {})[request] = offer
        self._memory.charge(bounds.FILE_HOLD_BYTES)
        library.references.hold(key)
        if library.has(key) and library.checked[key] < self._clock.now() - bounds.FILE_TRUST_SECONDS:
            library.verify(key, partial(self._get, offer))
        else:
            self._get(offer)

    def _get(self, offer: _Offer) -> None:
        if self._library.has(offer.key):
            self._answer(offer, None)
        elif self._is_open(offer):
            offer.want = Want(offer.key, partial(self._answer, offer))
            self._fetcher.want(offer.want, offer.host)

    def _is_open(self, offer: _Offer) -> bool:
        return self._offers.get(offer.host, {}).get(offer.request) is offer

    def _answer(self, offer: _Offer, error: PeerdError | None) -> None:
        offer.want = None
        if not self._is_open(offer):
            return
        if error is None:
            self._fetcher.send(offer.host, messages.STORED(offer.request))
        else:
            self._refuse(offer, error)
            self._withdrawn(offer.host, offer.request)

    def _refuse(self, offer: _Offer, error: PeerdError) -> None:
        is_own = error.code in ("full", "storage") and not error.details.get("damaged")
        text = error.message[: limits.PEER_ERROR_CHARS]
        self._fetcher.send(
            offer.host, messages.REFUSED(offer.request, error.code if is_own else "not_found", text)
        )

    def _withdrawn(self, host: HostId, request: int) -> None:
        if request in self._offers.get(host, ()):
            self._release(self._offers[host].pop(request))
            if not self._offers[host]:
                del self._offers[host]

    def down(self, host: HostId) -> None:
        self._work.for_each(list(self._offers.pop(host, {}).values()), self._release)

    def _release(self, offer: _Offer) -> None:
        if offer.want is not None:
            self._fetcher.cancel(offer.want)
        self._memory.release(bounds.FILE_HOLD_BYTES)
        self._library.references.release(offer.key)
