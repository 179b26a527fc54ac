"""Serves other hosts' requests for this host's tuples. `lease_responder` does what concerns leases."""

from __future__ import annotations

from functools import partial

from peerd import limits
from peerd.data.patterns import Pattern
from peerd.data.weights import Weight
from peerd.errors import Full, StorageError
from peerd.limits import Quotas
from peerd.peer_messages import Handlers
from peerd.ports import HostId, Message
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry
from peerd.space.hosts import VALUES, Hosts
from peerd.space.large.sender import LargeSender
from peerd.space.local.space import LocalSpace, Waiter
from peerd.space.messages import (
    HOLD,
    LANES,
    PROBE,
    READ,
    TAKE,
    TAKEN,
)
from peerd.space.remote.lease_responder import LeaseResponder, refuse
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
        leases: LeaseResponder,
        large: LargeSender,
        outbox: Outbox,
        accounting: Accounting,
        quotas: Quotas,
    ) -> None:
        self._hosts = hosts
        self._local = local
        self._leases = leases
        self._large = large
        self._memory = accounting.budget.waiters
        self._outbox = outbox
        self._accounting = accounting
        self._quotas = quotas
        # By host and request. Those of a host that has gone are no longer here, but wait a little longer.
        self._waiters: dict[HostId, dict[int, Waiter]] = {}
        self._count = 0
        self.handlers: Handlers = {
            messages.WANT: self._want,
            messages.HURRY: self._hurry,
            messages.WITHDRAW: self._withdraw,
        }

    def down(self, host: HostId) -> None:
        waiting = self._waiters.pop(host, {})
        self._count -= len(waiting)
        self._local.work.for_each(list(waiting), partial(self._drop, waiting))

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
        if mode == READ and request not in self._waiters.get(host, ()):
            # A read that can be answered at once needs no waiter.
            match, _ = self._local.find_now(pattern, False)
            if match is not None:
                self._read(host, request, match)
                return
        self._forget(host, request)
        self._leases.withdraw(host, request)
        leases = self._accounting.budget.leases
        if lease is not None and not leases.fits(limits.LEASE_BYTES):
            refuse(self._hosts, host, request, leases.full(limits.LEASE_BYTES))
            return
        waiting = self._waiters.setdefault(host, {})
        found = partial(self._found, waiting, host, request, mode, lease, client)
        missed = partial(self._missed, waiting, host, request)
        waiter = waiting[request] = Waiter(pattern, mode in (HOLD, TAKE), once, found, missed)
        waiter.hold_key, waiter.only_holds = (host, request), mode == HOLD
        self._count += 1
        if mode == HOLD:
            waiter.hold_seconds = self._hold_seconds(host)
        fits = self._memory.fits(_cost(pattern))
        self._memory.charge(_cost(pattern))
        self._local.seek(waiter)
        if request not in waiting:
            return
        if self._count > self._quotas.waiters:
            self._forget(host, request)
            refuse(
                self._hosts,
                host,
                request,
                Full("too many requests from other hosts are waiting; raise --max-waiters"),
            )
        elif not fits:
            self._forget(host, request)
            refuse(self._hosts, host, request, self._memory.full(_cost(pattern)))

    def _hold_seconds(self, host: HostId) -> float:
        """Long enough for `have` to reach the host, and its next request to come back."""
        streams = self._hosts.streams
        seconds = limits.GROUP_HOLD_SECONDS + 2 * streams.conditions(host).round_trip
        return min(seconds, streams.patience(limits.ROUND_TRIP_SECONDS))

    def _forget(self, host: HostId, request: int) -> bool:
        if request not in self._waiters.get(host, ()):
            return False
        self._count -= 1
        self._drop(self._waiters[host], request)
        return True

    def _drop(self, waiting: dict[int, Waiter], request: int) -> None:
        waiter = waiting.pop(request)
        self._memory.release(_cost(waiter.pattern))
        self._local.drop(waiter)

    def _hurry(self, host: HostId, request: int) -> None:
        if request in self._waiters.get(host, ()):
            self._local.hurry(self._waiters[host][request])

    def _withdraw(self, host: HostId, request: int) -> None:
        if not self._forget(host, request):
            self._local.let_go((host, request))
            self._outbox.recall_taken(host, request)
            self._leases.withdraw(host, request)
            self._large.take_back(host, (READ, request))

    def _missed(self, waiting: dict[int, Waiter], host: HostId, request: int) -> None:
        if self._waiters.get(host) is waiting:
            self._forget(host, request)
            self._hosts.send(host, messages.MISS(request))

    def _found(
        self,
        waiting: dict[int, Waiter],
        host: HostId,
        request: int,
        mode: str,
        lease: float | None,
        client: int | None,
        entry: Entry,
    ) -> None:
        if self._waiters.get(host) is not waiting:
            # Its host has gone. The tuple is offered again in the next turn.
            if mode in (HOLD, TAKE):
                self._local.hold((host, request), entry, 0)
            return
        self._forget(host, request)
        fields, weight = entry.fields, entry.weight
        if mode in (PROBE, HOLD):
            self._hosts.send(host, messages.HAVE(request))
        elif mode == READ:
            self._read(host, request, entry)
        elif lease is not None:
            self._leases.grant(host, request, entry, lease, client)
        elif entry.traits.keep == "disk" and not self._accounting.store.writable:
            refuse(self._hosts, host, request, cannot_move())
            self._local.hold((host, request), entry, 0)
        else:
            self._local.remove(entry)
            if self._hosts.is_slow(host, weight, LANES[TAKEN]):
                self._hosts.send(host, messages.COMING(request))
            transfer = Transfer(TAKEN, host, request)
            self._outbox.hold(transfer, fields, entry.weight, entry.traits, entry.order)
            self._outbox.post(transfer)

    def _read(self, host: HostId, request: int, entry: Entry) -> None:
        is_shared = entry.traits.shared is not None and self._hosts.speaks(host, 2)
        answer = (messages.SHARED_TUPLE if is_shared else messages.TUPLE)(request, entry.fields)
        if self._accounting.is_provisional(entry):
            send = partial(self._send_read, host, request, answer, entry.weight)
            self._accounting.when_committed(entry, send)
        else:
            self._send_read(host, request, answer, entry.weight, True)

    def _send_read(self, host: HostId, request: int, answer: Message, weight: Weight, stored: bool) -> None:
        if not stored:
            refuse(self._hosts, host, request, cannot_write())
        elif weight <= limits.FLOW_SMALL_BYTES:
            self._hosts.send(host, answer)
        elif not self._hosts.is_slow(host, weight, VALUES):
            self._hosts.send_in(VALUES, host, answer, key=(READ, request))
        elif len(self._large) >= self._quotas.waiters:
            refuse(
                self._hosts, host, request, Full("too many large tuples wait to be sent; raise --max-waiters")
            )
        else:
            self._hosts.send(host, messages.COMING(request))
            self._large.answer(host, (READ, request), answer, [2], weight, VALUES)


def _cost(pattern: Pattern) -> int:
    return pattern.weight + limits.REMOTE_WAITER_BYTES
