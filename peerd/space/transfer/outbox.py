"""The tuples that this host holds for others, until they have safely arrived."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator
from functools import partial

from peerd.data.weights import Weight
from peerd.errors import PeerdError, Timeout, Unreachable
from peerd.ports import Clock, Host, HostId
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.entry import REMOVED, Fields, Traits
from peerd.space.hosts import Hosts
from peerd.space.idempotency import IdempotencyKeys
from peerd.space.job import Job
from peerd.space.local.space import LocalSpace
from peerd.space.messages import (
    INTERNAL_KINDS,
    LANES,
    OUT,
    TAKEN,
)
from peerd.space.transfer.old_takers import OldTakers
from peerd.space.transfer.transfer import GROUP, JOBS, Transfer


class Outbox:
    """Holds transfers in order. `Sender` takes them from their queues and moves them."""

    def __init__(
        self, hosts: Hosts, local: LocalSpace, accounting: Accounting, keys: IdempotencyKeys, clock: Clock
    ) -> None:
        self._hosts = hosts
        self._local = local
        self._accounting = accounting
        self._keys = keys
        self._clock = clock
        # Both by row: the users' tuples, and the daemon's own.
        self.transfers: dict[int, Transfer] = {}
        self.internal: dict[int, Transfer] = {}
        self.has_had_jobs = False  # until then, moves skip what only jobs need
        self.old_takers = OldTakers(accounting)
        # By address and `Transfer.queue`: those that have no number.
        self._queues: dict[tuple[str, str], OrderedDict[Transfer, None]] = {}
        # Of those, the ones that answer a remote `in`, by host and request.
        self._answers: dict[tuple[str, int], Transfer] = {}
        self.on_queued: Callable[[str, str], None] = lambda address, queue: None
        self.on_removed: Callable[[Transfer], None] = lambda transfer: None
        self.on_internal_left: Callable[[Transfer, Fields], None] = lambda transfer, fields: None

    def hold(
        self, transfer: Transfer, fields: Fields, weight: Weight, traits: Traits, order: int | None = None
    ) -> None:
        """Stores a new transfer. It goes nowhere until `post`."""
        transfer.entry = self._accounting.create(fields, weight, traits, order, transfer.state())
        self.adopt(transfer)

    def adopt(self, transfer: Transfer) -> None:
        entry = transfer.entry
        (self.internal if transfer.kind in INTERNAL_KINDS else self.transfers)[entry.row] = transfer
        if entry.traits.job is not None:
            self._adopt_job(transfer, entry.traits.job)
        if entry.traits.expires is not None:
            ttl = entry.traits.expires - self._clock.now()
            entry.timer = self._clock.call_later(ttl, partial(self._expire, transfer))

    def _adopt_job(self, transfer: Transfer, job: Job) -> None:
        self.has_had_jobs = True
        # A dead form goes as results do, even to a host that cannot keep its traits.
        if transfer.kind == OUT and job.died_at is None:
            transfer.queue, transfer.group = JOBS, job.group
            if transfer.group is not None and transfer.host is None:
                transfer.address, transfer.queue = transfer.group, GROUP

    def post(self, transfer: Transfer, *, first: bool = False) -> None:
        key = (transfer.address, transfer.queue)
        queue = self._queues.get(key) or self._queues.setdefault(key, OrderedDict())
        queue[transfer] = None
        if transfer.request is not None:
            self._answers[transfer.address, transfer.request] = transfer
        if first:
            queue.move_to_end(transfer, last=False)
        if len(queue) == 1 or first or transfer.queue == GROUP:
            self.on_queued(*key)

    def queues_for(self, host: HostId, lane: str) -> list[OrderedDict[Transfer, None]]:
        queues = []
        for address in {host: None, self._hosts.name_of(host): None} if self._queues else ():
            if (address, lane) in self._queues and self._hosts.answers_to(host, address):
                queues.append(self._queues[address, lane])
        if self.has_had_jobs and lane == LANES[OUT] and self._hosts.speaks(host, 2):
            for address in {host: None, self._hosts.name_of(host): None}:
                if (address, JOBS) in self._queues and self._hosts.answers_to(host, address):
                    queues.append(self._queues[address, JOBS])
        return queues

    def has_jobs_for(self, host: Host) -> bool:
        return (host.id, JOBS) in self._queues or (host.name, JOBS) in self._queues

    def for_group(self, group: str) -> Collection[Transfer]:
        return self._queues.get((group, GROUP), ())

    def deal(self, transfer: Transfer, host: HostId) -> None:
        """Moves a transfer from its group's queue to that of a member."""
        self.unqueue(transfer)
        transfer.address, transfer.queue = host, JOBS
        self._queues.setdefault((host, JOBS), OrderedDict())[transfer] = None

    def recall_taken(self, host: HostId, request: int | None = None) -> None:
        """Brings home what was taken for a host, or for one of its requests, and is still in its queue."""
        if request is None:
            self._local.work.for_each(list(self._queues.get((host, LANES[TAKEN]), ())), self._recall)
        elif (host, request) in self._answers:
            self.not_delivered(self._answers[host, request])

    def _recall(self, transfer: Transfer) -> None:
        # Its host may be back by now.
        if transfer.kind == TAKEN and transfer.entry.fields and transfer.host is None:
            self.not_delivered(transfer)

    def awaited_names(self) -> list[tuple[str, str]]:
        """Each name of a present host, and each of its queues that has transfers."""
        names = {host.name: None for host in self._hosts.everyone()} if self._queues else ()
        return [(name, it) for name in names for it in ("out", "take", JOBS) if (name, it) in self._queues]

    def awaited_addresses(self) -> Iterator[str]:
        """The names and ids for which tuples of users may wait."""
        for address, queue in self._queues:
            if queue in (LANES[OUT], JOBS):
                yield address

    def unqueue(self, transfer: Transfer) -> None:
        key = (transfer.address, transfer.queue)
        if (
            transfer.request is not None
            and self._answers.get((transfer.address, transfer.request)) is transfer
        ):
            del self._answers[transfer.address, transfer.request]
        queue = self._queues.get(key)
        if queue is not None:
            queue.pop(transfer, None)
            if not queue:
                del self._queues[key]

    def remove(self, transfer: Transfer, error: PeerdError | None = None) -> None:
        """Drops a transfer. Whoever waits for it hears of its arrival, or of `error`."""
        entry, hidden = transfer.entry, transfer.kind in INTERNAL_KINDS
        del (self.internal if hidden else self.transfers)[entry.row]
        self.unqueue(transfer)
        self.on_removed(transfer)
        self._accounting.destroy(entry)
        fields, entry.fields = entry.fields, REMOVED
        if entry.timer is not None:
            entry.timer.cancel()
        for call in transfer.waiting:
            call.reply({}) if error is None else call.fail(error)
        if hidden:
            self.on_internal_left(transfer, fields)

    def withdraw(self, transfer: Transfer, error: PeerdError, *, reclaimed: bool = False) -> None:
        """Drops a transfer that may not have arrived. Unless sent or reclaimed, its `out` is undone."""
        if transfer.sent:
            error = Unreachable(f"{error.message}; it had been sent, and may have arrived", in_doubt=True)
        elif not reclaimed:
            self._keys.forget(transfer.key, transfer.entry.row)
        self.remove(transfer, error)
        if transfer.request is not None and not transfer.sent:
            self._hosts.send(transfer.address, messages.MISS(transfer.request))

    def not_delivered(self, transfer: Transfer) -> None:
        """For a transfer that certainly did not arrive. A taken tuple is better at home than waiting."""
        entry = transfer.entry
        if transfer.kind == TAKEN:
            fields = entry.fields
            self.remove(transfer)
            self._local.put(fields, entry.weight, entry.traits, entry.order)
            return
        self.on_removed(transfer)
        transfer.host, transfer.number, transfer.sent = None, None, False
        if transfer.group is not None:
            transfer.address, transfer.queue = transfer.group, GROUP
        self._accounting.save(entry, transfer.state())
        self.post(transfer, first=True)

    def _expire(self, transfer: Transfer) -> None:
        self.withdraw(transfer, Timeout("the tuple's ttl ran out before it arrived"))

    def bound_for(self, address: str | None, group: str | None = None) -> Iterator[Transfer]:
        """The transfers that are now for a host, whichever of its name and id they were given, or a group."""
        # Emptied on the way, so that those that have left meanwhile are not all freed at its end.
        left = list(reversed(self.transfers.values()))
        known = set() if address is None else {address, *self._hosts.streams.directory.aliases(address)}
        for host in self._hosts.everyone():
            if address in (host.id, host.name):
                known |= {host.id, host.name}
        while left:
            it = left.pop()
            if address is None:
                if group in (None, it.group):
                    yield it
            elif it.has_host and (it.address in known or it.host in known):
                yield it
