"""Serves other hosts' requests for this host's tuples: reads, takes, and what follows a lease."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from peerd.data.patterns import Pattern
from peerd.errors import Full, LeaseExpired, PeerdError, StorageError
from peerd.limits import Quotas
from peerd.peer_messages import Handlers
from peerd.ports import HostId
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry, Fields
from peerd.space.hosts import Hosts
from peerd.space.local.leases import Leases
from peerd.space.local.space import LocalSpace, Waiter
from peerd.space.messages import (
    HOLD,
    PROBE,
    READ,
    TAKE,
    TAKEN,
)
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.transfer import Transfer
from peerd.store.commits import cannot_write


def cannot_move() -> StorageError:
    return StorageError(
        "a tuple cannot move between hosts while the disk is full; take it with a lease, or free some room"
    )


class RemoteResponder:
    def __init__(
        self,
        hosts: Hosts,
        local: LocalSpace,
        leases: Leases,
        outbox: Outbox,
        accounting: Accounting,
        quotas: Quotas,
    ) -> None:
        self._hosts = hosts
        self._local = local
        self._leases = leases
        self._outbox = outbox
        self._accounting = accounting
        self._quotas = quotas
        self._waiters: dict[tuple[HostId, int], Waiter] = {}
        self._bytes = 0
        self.handlers: Handlers = {
            messages.WANT: self._want,
            messages.HURRY: self._hurry,
            messages.WITHDRAW: self._withdraw,
            messages.ACK: self._ack,
            messages.RELEASE: self._release,
            messages.RENEW: self._renew,
            messages.REVOKE: lambda host, token: leases.revoke(token),
            messages.UNTETHER: leases.untether,
        }

    def down(self, host: HostId) -> None:
        for key in [key for key in self._waiters if key[0] == host]:
            self._forget(*key)

    def _want(
        self,
        host: HostId,
        request: int,
        mode: str,
        pattern: Pattern,
        once: bool,
        lease: float | None,
        client: int | None,
    ) -> None:
        self._forget(host, request)
        found = partial(self._found, host, request, mode, lease, client)
        waiter = Waiter(pattern, mode in (HOLD, TAKE), once, found, partial(self._missed, host, request))
        waiter.hold_key, waiter.only_holds = (host, request), mode == HOLD
        self._waiters[host, request] = waiter
        self._bytes += pattern.weight
        self._local.seek(waiter)
        crowded = len(self._waiters) > self._quotas.waiters or self._bytes > self._quotas.bytes // 2
        if crowded and self._forget(host, request):
            self._refuse(
                host, request, Full("too many requests from other hosts are waiting; raise --max-waiters")
            )

    def _forget(self, host: HostId, request: int) -> bool:
        waiter = self._waiters.pop((host, request), None)
        if waiter is not None:
            self._bytes -= waiter.pattern.weight
            self._local.drop(waiter)
        return waiter is not None

    def _hurry(self, host: HostId, request: int) -> None:
        if (host, request) in self._waiters:
            self._local.hurry(self._waiters[host, request])

    def _withdraw(self, host: HostId, request: int) -> None:
        if not self._forget(host, request):
            self._local.let_go((host, request))
            self._outbox.recall_taken(host, request)

    def _missed(self, host: HostId, request: int) -> None:
        self._forget(host, request)
        self._hosts.send(host, messages.MISS(request))

    def _found(
        self, host: HostId, request: int, mode: str, lease: float | None, client: int | None, entry: Entry
    ) -> None:
        self._forget(host, request)
        fields = entry.fields
        if mode in (PROBE, HOLD):
            self._hosts.send(host, messages.HAVE(request))
        elif mode == READ and self._accounting.is_provisional(entry):
            self._accounting.when_committed(entry, partial(self._send_read, host, request, fields))
        elif mode == READ:
            self._send_read(host, request, fields, True)
        elif lease is not None:
            token = self._leases.grant(entry, lease, None if client is None else (host, client))
            message = messages.LEASED(request, fields, token, entry.traits.deliveries)
            self._accounting.commits.after(lambda written: self._send_lease(host, token, message))
        elif entry.traits.keep == "disk" and not self._accounting.store.writable:
            self._refuse(host, request, cannot_move())
            self._local.hold((host, request), entry, 0)
        else:
            self._local.remove(entry)
            transfer = Transfer(TAKEN, host, request)
            self._outbox.hold(transfer, fields, entry.weight, entry.traits, entry.order)
            self._outbox.post(transfer)

    def _send_read(self, host: HostId, request: int, fields: Fields, stored: bool) -> None:
        if stored:
            self._hosts.send(host, messages.TUPLE(request, fields))
        else:
            self._refuse(host, request, cannot_write())

    def _send_lease(self, host: HostId, token: str, message: list[object]) -> None:
        if self._hosts.is_up(host):
            self._hosts.send(host, message, partial(self._leases.revoke, token))
        else:
            self._leases.revoke(token)

    def _ack(self, host: HostId, request: int, token: str, results: list[tuple[Fields, int]]) -> None:
        self._settle(host, request, partial(self._leases.ack, token, results), needs_disk=bool(results))

    def _release(self, host: HostId, request: int, token: str, unused: bool) -> None:
        self._settle(host, request, partial(self._leases.release, token, unused))

    def _renew(self, host: HostId, request: int, token: str, seconds: float) -> None:
        self._settle(host, request, partial(self._leases.renew, token, seconds))

    def _settle(
        self, host: HostId, request: int, action: Callable[[], None], needs_disk: bool = False
    ) -> None:
        try:
            action()
        except (LeaseExpired, Full, StorageError) as error:
            self._refuse(host, request, error)
            return

        def answer(written: bool) -> None:
            if written or not needs_disk:
                self._hosts.send(host, messages.DONE(request))
            else:
                self._refuse(host, request, cannot_write(in_doubt=True))

        self._accounting.commits.after(answer)

    def _refuse(self, host: HostId, request: int, error: PeerdError) -> None:
        self._hosts.send(host, messages.REFUSED(request, [error.code, error.message], error.in_doubt))
