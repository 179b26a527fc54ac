"""All of this host's fetches. Those who want the same file share one."""

from __future__ import annotations

from functools import partial

from peerd.budget import Account
from peerd.errors import PeerdError
from peerd.files import bounds, messages
from peerd.files.fetch import Fetch, Want
from peerd.files.library import Library
from peerd.files.turns import Places
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId, Message, Streams
from peerd.work import Work


class Fetcher:
    def __init__(
        self, streams: Streams, library: Library, clock: Clock, work: Work, memory: Account, buffers: Account
    ) -> None:
        self.streams = streams
        self.library = library
        self.clock = clock
        self.buffers = buffers
        self.large = Places(bounds.FILE_FETCHES, clock)
        self.small = Places(bounds.FILE_FETCHES, clock)
        self.fetches: dict[str, Fetch] = {}
        self.received_bytes = self.bad_pieces = 0
        self._work = work
        self._memory = memory
        self._requests: dict[int, Fetch] = {}
        self._last_request = 0
        self._ending: dict[Want, None] = {}  # their fetch is over, and they have yet to hear
        self.handlers: Handlers = {
            messages.HAVE: partial(self._answered, reason="have"),
            messages.LACK: self._answered,
            messages.DATA: self._data,
        }

    def want(self, want: Want, source: HostId | None = None) -> None:
        """For a file that this host lacks. `want.done` runs in a later turn, unless it is cancelled."""
        if want.key not in self.fetches:
            self.fetches[want.key] = Fetch(self, want.key)
            self._memory.charge(bounds.FILE_TRANSFER_BYTES)
        self.library.references.hold(want.key)
        self.fetches[want.key].add(want, source)

    def cancel(self, want: Want) -> None:
        if want in self._ending:
            del self._ending[want]
        elif want.key in self.fetches and want in self.fetches[want.key].wants:
            self.fetches[want.key].remove(want)
        else:
            return
        self.library.references.release(want.key)

    def stored(self, key: str) -> None:
        """A client has put it."""
        if key in self.fetches:
            self.fetches[key].end(None)

    def up(self, host: HostId) -> None:
        self._work.for_each(list(self.fetches.values()), Fetch.seek)

    def down(self, host: HostId) -> None:
        fetches = list(self.fetches.values())
        for fetch in fetches:
            fetch.down(host)
        self._work.for_each(fetches, Fetch.seek)

    def _answered(self, host: HostId, request: int, reason: str) -> None:
        if request in self._requests:
            self._requests[request].answered(host, request, reason)

    def _data(self, host: HostId, request: int, offset: int, data: bytes, check: bytes | None) -> None:
        if request in self._requests:
            self._requests[request].data(host, request, offset, data, check)
        self.received_bytes += len(data)

    # For a fetch

    def send(self, host: HostId, message: Message) -> None:
        self.streams.send(host, messages.MESSAGES.service, message)

    def new_request(self, fetch: Fetch) -> int:
        self._last_request += 1
        self._requests[self._last_request] = fetch
        return self._last_request

    def end_request(self, request: int) -> None:
        self._requests.pop(request, None)

    def forget(self, fetch: Fetch) -> None:
        del self.fetches[fetch.key]
        self._memory.release(bounds.FILE_TRANSFER_BYTES)

    def tell(self, wants: list[Want], error: PeerdError | None) -> None:
        def tell_one(want: Want) -> None:
            if want in self._ending:
                del self._ending[want]
                want.done(error)
                self.library.references.release(want.key)

        self._ending.update(dict.fromkeys(wants))
        self.clock.call_soon(partial(self._work.for_each, wants, tell_one))
