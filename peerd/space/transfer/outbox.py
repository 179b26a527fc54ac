"""The tuples that this host holds for others, until they have safely arrived."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator
from functools import partial

from peerd.errors import PeerdError, Timeout, Unreachable
from peerd.ports import Clock, HostId
from peerd.space.accounting import Ledger
from peerd.space.entry import REMOVED, Fields, Traits
from peerd.space.hosts import Hosts
from peerd.space.local.space import LocalSpace
from peerd.space.ops.idempotency import Keys
from peerd.space.transfer.transfer import HIDDEN, LANES, TAKEN, Parcel


class Outbox:
    """Holds parcels in order. `Sender` takes them from their queues and moves them."""

    def __init__(self, hosts: Hosts, local: LocalSpace, ledger: Ledger, keys: Keys, clock: Clock) -> None:
        self._hosts = hosts
        self._local = local
        self._ledger = ledger
        self._keys = keys
        self._clock = clock
        # Both by row: the users' tuples, and the daemon's own.
        self.parcels: dict[int, Parcel] = {}
        self.mail: dict[int, Parcel] = {}
        # By address and lane: those that no host has been chosen for.
        self._queues: dict[tuple[str, str], OrderedDict[Parcel, None]] = {}
        self.on_queued: Callable[[str, str], None] = lambda address, lane: None
        self.on_removed: Callable[[Parcel], None] = lambda parcel: None
        self.on_mail_left: Callable[[Parcel, Fields], None] = lambda parcel, fields: None

    def hold(
        self, parcel: Parcel, fields: Fields, weight: int, traits: Traits, order: int | None = None
    ) -> None:
        """Stores a new parcel. It goes nowhere until `post`."""
        parcel.entry = self._ledger.create(fields, weight, traits, order, parcel.state())
        self.adopt(parcel)

    def adopt(self, parcel: Parcel) -> None:
        entry = parcel.entry
        (self.mail if parcel.kind in HIDDEN else self.parcels)[entry.row] = parcel
        ttl = entry.traits.ttl(self._clock.now())
        if ttl is not None:
            entry.timer = self._clock.call_later(ttl, partial(self._expire, parcel))

    def post(self, parcel: Parcel, *, first: bool = False) -> None:
        key = (parcel.address, LANES[parcel.kind])
        queue = self._queues.setdefault(key, OrderedDict())
        queue[parcel] = None
        if first:
            queue.move_to_end(parcel, last=False)
        if len(queue) == 1 or first:
            self.on_queued(*key)

    def queues_for(self, host: HostId, lane: str) -> list[OrderedDict[Parcel, None]]:
        addresses = dict.fromkeys((host, self._hosts.name_of(host)))
        return [
            self._queues[address, lane]
            for address in addresses
            if (address, lane) in self._queues and self._hosts.answers_to(host, address)
        ]

    def recall_taken(self, host: HostId, request: int | None = None) -> None:
        """Brings home what was taken for a host, or for one of its requests, and is still in its queue."""
        for parcel in list(self._queues.get((host, LANES[TAKEN]), ())):
            if parcel.kind == TAKEN and request in (None, parcel.request):
                self.not_delivered(parcel)

    def addresses(self) -> Iterator[tuple[str, str]]:
        """Each address and lane that has parcels in its queue."""
        return iter(list(self._queues))

    def unqueue(self, parcel: Parcel) -> None:
        key = (parcel.address, LANES[parcel.kind])
        queue = self._queues.get(key)
        if queue is not None:
            queue.pop(parcel, None)
            if not queue:
                del self._queues[key]

    def remove(self, parcel: Parcel, error: PeerdError | None = None) -> None:
        """Drops a parcel. Whoever waits for it hears of its arrival, or of `error`."""
        entry, hidden = parcel.entry, parcel.kind in HIDDEN
        del (self.mail if hidden else self.parcels)[entry.row]
        self.unqueue(parcel)
        self.on_removed(parcel)
        self._ledger.destroy(entry)
        fields, entry.fields = entry.fields, REMOVED
        if entry.timer is not None:
            entry.timer.cancel()
        for call in parcel.waiting:
            call.reply({}) if error is None else call.fail(error)
        if hidden:
            self.on_mail_left(parcel, fields)

    def withdraw(self, parcel: Parcel, error: PeerdError, *, reclaimed: bool = False) -> None:
        """Drops a parcel not known to have arrived. Unless it was sent or reclaimed, its `out` is undone."""
        if parcel.sent:
            error = Unreachable(f"{error.message}; it had been sent, and may have arrived", in_doubt=True)
        elif not reclaimed:
            self._keys.forget(parcel.key, parcel.entry.row)
        self.remove(parcel, error)
        if parcel.request is not None and not parcel.sent:
            self._hosts.send(parcel.address, ["miss", parcel.request])

    def not_delivered(self, parcel: Parcel) -> None:
        """For a parcel that certainly did not arrive. A taken tuple is better at home than waiting."""
        entry = parcel.entry
        if parcel.kind == TAKEN:
            fields = entry.fields
            self.remove(parcel)
            self._local.put(fields, entry.weight, entry.traits, entry.order)
            return
        self.on_removed(parcel)
        parcel.host, parcel.number, parcel.sent = None, None, False
        self._ledger.save(entry, parcel.state())
        self.post(parcel, first=True)

    def _expire(self, parcel: Parcel) -> None:
        self.withdraw(parcel, Timeout("the tuple's ttl ran out before it arrived"))

    def bound_for(self, address: str | None) -> Iterator[Parcel]:
        """The parcels for a host, whichever of its name and id they were given."""
        if address is None:
            return iter(self.parcels.values())
        known = {address}
        for host in self._hosts.everyone():
            if address in (host.id, host.name):
                known |= {host.id, host.name}
        return (parcel for parcel in self.parcels.values() if parcel.address in known or parcel.host in known)
