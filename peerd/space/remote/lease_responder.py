"""Leases of this host's tuples to other hosts: sending them, and what follows.

A host on protocol 2 says when a lease has arrived. If the link is lost before that, nobody here knows
whether it did. The lease then runs for its full time, in case it has a holder, but counts as a delivery only
if that host later says that it came.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from peerd.data.weights import Weight
from peerd.errors import Full, LeaseExpired, PeerdError, StorageError, TooLarge
from peerd.files.push import Push, Pusher
from peerd.peer_messages import Handlers
from peerd.ports import HostId
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry, Fields
from peerd.space.hosts import VALUES, Hosts, flow_for
from peerd.space.large.receiver import LargeReceiver
from peerd.space.large.sender import LargeSender, Upload
from peerd.space.local.leases import Leases, Release
from peerd.space.transfer.files import refuse_take
from peerd.store.commits import cannot_write
from peerd.work import Task, Work


class _Unsent:
    """A lease that waits for its files, for its tuple to be uploaded, or for its commit."""

    def __init__(self, token: str, entry: Entry) -> None:
        self.token = token
        self.entry = entry
        self.upload: Upload | None = None
        self.push: Push | None = None


class LeaseResponder:
    def __init__(
        self,
        hosts: Hosts,
        leases: Leases,
        large: LargeSender,
        files: Pusher,
        arrivals: LargeReceiver,
        accounting: Accounting,
        work: Work,
    ) -> None:
        self._hosts = hosts
        self._leases = leases
        self._large = large
        self._files = files
        self._arrivals = arrivals
        self._commits = accounting.commits
        self._work = work
        # By host and request.
        self._unsent: dict[tuple[HostId, int], _Unsent] = {}
        # The tokens of the leases whose `ack` is on its way from each host.
        self._settling: dict[HostId, dict[str, None]] = {}
        self.handlers: Handlers = {
            messages.RECEIVED: lambda host, token: leases.confirm(token),
            messages.SETTLING: self._pause,
            messages.RESUME: self._resume,
            messages.ACK: self._ack,
            messages.RELEASE: self._release,
            messages.RENEW: self._renew,
            messages.ACK_WITH: self._ack,
            messages.RELEASE_WITH: self._release,
            messages.RENEW_WITH: self._renew,
            messages.REVOKE: lambda host, token: leases.revoke(token),
            messages.UNTETHER: leases.untether,
        }

    def up(self, host: HostId) -> None:
        self._work.for_each(self._in_doubt(host), self._ask_if_received)

    def _in_doubt(self, host: HostId) -> list[str]:
        return [token for token, (holder, _) in self._leases.unconfirmed.items() if holder == host]

    def _ask_if_received(self, token: str) -> None:
        if token in self._leases.unconfirmed:
            host, request = self._leases.unconfirmed[token]
            if self._hosts.speaks(host, 2):
                self._hosts.send(host, messages.RECEIVED_QUERY(request, token))

    def down(self, host: HostId) -> None:
        unsent = [self._pop(*key).token for key in list(self._unsent) if key[0] == host]
        self._work.for_each(unsent, self._leases.revoke)
        self._work.for_each([*self._in_doubt(host), *self._settling.pop(host, ())], self._leases.resume)

    # Sending

    def grant(self, host: HostId, request: int, entry: Entry, seconds: float, client: int | None) -> None:
        tether = None if client is None else (host, client)
        if self._hosts.speaks(host, 2):
            token = self._leases.reserve(entry, seconds, tether, host, request)
        else:
            token = self._leases.grant(entry, seconds, tether, host)
        unsent = self._unsent[host, request] = _Unsent(token, entry)
        if (found := self._files.references.rows.get(entry.row)) is not None:
            unsent.push = self._files.start(host, found, partial(self._pushed, host, request, unsent))
        if unsent.push is not None or self._hosts.is_slow(host, entry.weight, VALUES):
            self._hosts.send(host, messages.COMING(request))
        if unsent.push is None:
            self._upload(host, request, unsent)

    def _pushed(self, host: HostId, request: int, unsent: _Unsent) -> None:
        assert unsent.push is not None
        refusal = unsent.push.refusal
        if unsent.token not in self._leases.by_token:
            self._send(host, request, unsent)
        elif refusal is None:
            self._upload(host, request, unsent)
        elif refusal.details.get("damaged"):
            # No host can have that file. So the holder must find that out, and fail the job.
            self._files.end(unsent.push)
            unsent.push = None
            self._upload(host, request, unsent)
        else:
            # Behind its equals, so that this host's next take can get one that fits.
            self._leases.release(self._pop(host, request).token, Release(unused=True, delay=0))
            refuse_take(self._hosts, host, request, refusal)

    def _pop(self, host: HostId, request: int) -> _Unsent:
        unsent = self._unsent.pop((host, request))
        if unsent.push is not None:
            self._files.end(unsent.push)
        return unsent

    def _upload(self, host: HostId, request: int, unsent: _Unsent) -> None:
        entry = unsent.entry
        if self._large.is_large(host, entry.weight):
            unsent.upload = self._large.start(host, entry.fields, partial(self._store, host, request, unsent))
        else:
            self._store(host, request, unsent)

    def withdraw(self, host: HostId, request: int) -> None:
        """Takes back a lease that has not left. One that has is sent back by the other host."""
        if (host, request) in self._unsent:
            unsent = self._pop(host, request)
            if unsent.upload is not None:
                self._large.drop(unsent.upload)
            self._leases.revoke(unsent.token)
        elif self._leases.unconfirmed:
            self._hosts.discard(host, (messages.LEASED, request))

    def _store(self, host: HostId, request: int, unsent: _Unsent) -> None:
        if unsent.token in self._leases.unconfirmed:
            self._leases.store(unsent.token)
        self._commits.after(lambda written: self._send(host, request, unsent))

    def _send(self, host: HostId, request: int, unsent: _Unsent) -> None:
        if self._unsent.get((host, request)) is not unsent:
            return
        token, entry = unsent.token, unsent.entry
        if token not in self._leases.by_token:
            # It ran out, or its tuple went with the client that owned it.
            self.withdraw(host, request)
            self._hosts.send(host, messages.MISS(request))
            return
        self._pop(host, request)
        if unsent.upload is None:
            message = messages.LEASED(request, entry.fields, token, entry.traits.deliveries)
            revoke = partial(self._leases.revoke, token)
            key = (messages.LEASED, request) if token in self._leases.unconfirmed else None
            self._hosts.send_in(flow_for(entry.weight), host, message, revoke, key)
        else:
            self._large.use(
                unsent.upload, messages.LEASED(request, None, token, entry.traits.deliveries), [2]
            )

    # What follows

    def _pause(self, host: HostId, token: str) -> None:
        if token in self._leases.by_token:
            self._settling.setdefault(host, {})[token] = None
            self._leases.pause(token)

    def _ack(
        self,
        host: HostId,
        request: int,
        token: str,
        results: list[tuple[Fields, Weight]],
        ttl: float | None = None,
        late: bool = False,
    ) -> None:
        ack = partial(self._leases.ack, token, results, ttl, late)
        self._settle(host, request, ack, needs_disk=bool(results))
        self._resume(host, token)

    def _resume(self, host: HostId, token: str) -> None:
        if token in self._settling.get(host, ()):
            del self._settling[host][token]
            self._leases.resume(token)

    def _release(self, host: HostId, request: int, token: str, *how: Any) -> None:
        self._settle(host, request, partial(self._leases.release, token, Release(*how)))

    def _renew(
        self, host: HostId, request: int, token: str, seconds: float | None, late: bool = False
    ) -> None:
        self._settle(host, request, partial(self._leases.renew, token, seconds, host if late else None))

    def _settle(
        self, host: HostId, request: int, action: Callable[[], Task | None], needs_disk: bool = False
    ) -> None:
        try:
            rest = action()
        except (LeaseExpired, Full, StorageError, TooLarge) as error:
            if not isinstance(error, LeaseExpired):
                self._arrivals.expect_again()
            refuse(self._hosts, host, request, error)
            return

        def answer(written: bool) -> None:
            if written or not needs_disk:
                self._hosts.send(host, messages.DONE(request))
            else:
                refuse(self._hosts, host, request, cannot_write(in_doubt=True))

        self._work.after(rest, partial(self._commits.after, answer))


def refuse(hosts: Hosts, host: HostId, request: int, error: PeerdError) -> None:
    hosts.send(host, messages.REFUSED(request, [error.code, error.message], error.in_doubt))
