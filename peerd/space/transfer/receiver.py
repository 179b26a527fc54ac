"""The receiving half of the exactly-once move. `sender` describes the protocol."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from peerd.data import cbor
from peerd.errors import BadRequest, Full, StorageError
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.entry import PLAIN
from peerd.space.hosts import Hosts
from peerd.space.local.space import LocalSpace
from peerd.space.messages import (
    BACK,
    INTERNAL,
    INTERNAL_KINDS,
    LANES,
    OUT,
    TAKEN,
    Arrival,
)
from peerd.space.transfer.internal import InternalTuples
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.transfer import Transfer

_KIND = "mark"


class Receiver:
    """`give_taken(host, request, transfer)` hands a taken tuple to its call, if that still waits."""

    def __init__(
        self,
        hosts: Hosts,
        local: LocalSpace,
        outbox: Outbox,
        internal: InternalTuples,
        accounting: Accounting,
        clock: Clock,
        give_taken: Callable[[HostId, int | None, Transfer], bool],
    ) -> None:
        self._hosts = hosts
        self._local = local
        self._outbox = outbox
        self._internal = internal
        self._accounting = accounting
        self._clock = clock
        self._give_taken = give_taken
        # Both by "host/lane".
        self.marks: dict[str, int] = {
            key: cbor.decode_trusted(mark) for key, mark in accounting.store.records(_KIND)
        }
        self._tokens: dict[str, int] = {}
        self.handlers: Handlers = {
            messages.OPEN: self._open,
            messages.MOVE: self._move,
            messages.FORGET: self._forget,
        }

    def up(self, host: HostId) -> None:
        for name in ("out", "take"):
            if f"{host}/{name}" in self.marks:
                self._hosts.send(host, messages.MARKED(name))

    def down(self, host: HostId) -> None:
        for name in ("out", "take"):
            self._tokens.pop(f"{host}/{name}", None)

    def _open(self, host: HostId, name: str, token: int) -> None:
        lane = f"{host}/{name}"
        self._tokens[lane] = token
        self._accounting.store.sync(
            partial(self._hosts.send, host, messages.OPENED(name, token, self.marks.get(lane, 0)))
        )

    def _forget(self, host: HostId, name: str, token: int) -> None:
        lane = f"{host}/{name}"
        if self._tokens.get(lane) == token:
            del self._tokens[lane]
            if self.marks.pop(lane, None) is not None:
                self._accounting.store.set_record(_KIND, lane, None)

    def _move(self, host: HostId, name: str, token: int, arrivals: list[Arrival]) -> None:
        lane = f"{host}/{name}"
        for arrival in arrivals:
            if LANES[arrival.kind] != name:
                raise BadRequest("a parcel is in the wrong lane")
            if arrival.kind in INTERNAL_KINDS:
                self._internal.owner.check(arrival.fields)
        if self._tokens.get(lane) != token:
            return
        mark = self.marks.get(lane, 0)
        releases, refused = [], None
        for arrival in arrivals:
            if arrival.number <= mark:
                continue
            try:
                releases.append(self._store(host, arrival))
            except (Full, StorageError) as error:
                refused = [error.code, error.message]
                del self._tokens[lane]
                break
            mark = arrival.number
        if releases:
            self._set_mark(lane, mark)
        self._accounting.store.sync(
            partial(self._synced, host, messages.MOVED(name, token, mark, refused), releases)
        )

    def _set_mark(self, lane: str, mark: int) -> None:
        self.marks[lane] = mark
        self._accounting.store.set_record(_KIND, lane, cbor.encode(mark))

    def _store(self, host: HostId, arrival: Arrival) -> Callable[[], None]:
        """Stores a tuple where nobody can see it yet, and returns what lets it go once that is durable."""
        fields, weight, traits = arrival.fields, arrival.weight, arrival.traits
        if arrival.kind in INTERNAL_KINDS:
            owner = self._internal.owner
            if arrival.kind == INTERNAL and not owner.needs(fields):
                self._accounting.check_room(weight, "disk")
            return partial(owner.arrived, self._internal.keep(fields, weight))
        if traits.expires is not None:
            traits = traits._replace(expires=self._clock.now() + traits.expires)
        elif traits == PLAIN.get(traits.keep):
            traits = PLAIN[traits.keep]
        if arrival.kind == TAKEN:
            # Stored as going back, which is right if this host crashes before the taker has it.
            transfer = Transfer(BACK, host)
            transfer.entry = self._accounting.create(fields, weight, traits, arrival.order, transfer.state())
            return partial(self._hand_over, host, arrival.request, transfer)
        if arrival.kind == OUT:
            self._accounting.check_room(weight, traits.keep)
        order = arrival.order if arrival.kind == BACK else None
        return partial(self._local.enter, self._accounting.create(fields, weight, traits, order))

    def _synced(self, host: HostId, answer: list[object], releases: list[Callable[[], None]]) -> None:
        for release in releases:
            release()
        self._hosts.send(host, answer)

    def _hand_over(self, host: HostId, request: int | None, transfer: Transfer) -> None:
        if self._give_taken(host, request, transfer):
            self._accounting.destroy(transfer.entry)
        else:
            self._outbox.adopt(transfer)
            self._outbox.post(transfer)
