"""The receiving half of the exactly-once move. `sender` describes the protocol.

A tuple may be shown only when it can no longer be sent again: once the mark is durable, or once the sender
has dropped it. For tuples that are kept in memory the second is cheaper, and spares the disk.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable
from functools import partial

from peerd.data import cbor
from peerd.errors import BadRequest, Full, StorageError
from peerd.peer_messages import Handlers
from peerd.ports import Action, Clock, HostId, Message
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.entry import PLAIN
from peerd.space.hosts import Hosts
from peerd.space.large.receiver import LargeReceiver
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
        large: LargeReceiver,
        accounting: Accounting,
        clock: Clock,
        give_taken: Callable[[HostId, int | None, Transfer], bool],
    ) -> None:
        self._hosts = hosts
        self._local = local
        self._outbox = outbox
        self._internal = internal
        self._large = large
        self._accounting = accounting
        self._clock = clock
        self._give_taken = give_taken
        # All by "host/lane".
        self.marks: dict[str, int] = {
            key: cbor.decode_trusted(mark) for key, mark in accounting.store.records(_KIND)
        }
        self._stored_marks = dict.fromkeys(self.marks)
        self._tokens: dict[str, int] = {}
        # What shows the tuples whose mark is not stored, each with its number.
        self._hidden: dict[str, deque[tuple[int, Action]]] = {}
        # The syncs that are under way. An answer must not overtake them, since its mark covers their tuples.
        self._syncing: Counter[str] = Counter()
        self.handlers: Handlers = {
            messages.OPEN: self._open,
            messages.MOVE: self._move,
            messages.MOVE_UNSYNCED: partial(self._move, unsynced=True),
            messages.SHOW: self._show,
            messages.FORGET: self._forget,
        }

    def up(self, host: HostId) -> None:
        for name in ("out", "take"):
            if f"{host}/{name}" in self.marks:
                self._hosts.send(host, messages.MARKED(name))

    def down(self, host: HostId) -> None:
        for name in ("out", "take"):
            lane = f"{host}/{name}"
            self._tokens.pop(lane, None)
            if lane in self._hidden:
                self._sync(host, lane, None)

    def _open(self, host: HostId, name: str, token: int) -> None:
        lane = f"{host}/{name}"
        self._tokens[lane] = token
        self._sync(host, lane, messages.OPENED(name, token, self.marks.get(lane, 0)))

    def _forget(self, host: HostId, name: str, token: int) -> None:
        lane = f"{host}/{name}"
        if self._tokens.get(lane) == token:
            self._show(host, name, token, self.marks.pop(lane, 0))
            del self._tokens[lane]
            if lane in self._stored_marks:
                del self._stored_marks[lane]
                self._accounting.store.set_record(_KIND, lane, None)

    def _move(
        self, host: HostId, name: str, token: int, arrivals: list[Arrival], unsynced: bool = False
    ) -> None:
        lane = f"{host}/{name}"
        for arrival in arrivals:
            if LANES[arrival.kind] != name:
                raise BadRequest("a transfer is in the wrong lane")
            if unsynced and arrival.traits.keep != "memory":
                raise BadRequest("only a tuple that is kept in memory needs no sync")
            if arrival.kind in INTERNAL_KINDS:
                self._internal.owner.check(arrival.fields, arrival.weight)
        if self._tokens.get(lane) != token:
            self._large.expect_again()
            return
        refused = None
        for arrival in arrivals:
            if arrival.number <= self.marks.get(lane, 0):
                continue
            try:
                show = self._store(host, arrival)
            except (Full, StorageError) as error:
                refused = [error.code, error.message]
                del self._tokens[lane]
                self._large.expect_again()
                break
            self._hidden.setdefault(lane, deque()).append((arrival.number, show))
            self.marks[lane] = arrival.number
        answer = messages.MOVED(name, token, self.marks.get(lane, 0), refused)
        if unsynced and refused is None and lane not in self._syncing:
            self._hosts.send(host, answer)
        else:
            self._sync(host, lane, answer)

    def refuse(self, host: HostId, name: str, token: int, refusal: list[str]) -> None:
        """For a `move` that there was no room to decode."""
        lane = f"{host}/{name}"
        if self._tokens.get(lane) == token:
            del self._tokens[lane]
            self._sync(host, lane, messages.MOVED(name, token, self.marks.get(lane, 0), refusal))

    def _show(self, host: HostId, name: str, token: int, mark: int) -> None:
        lane = f"{host}/{name}"
        hidden = self._hidden.get(lane)
        if hidden is not None and self._tokens.get(lane) == token:
            while hidden and hidden[0][0] <= mark:
                hidden.popleft()[1]()
            if not hidden:
                del self._hidden[lane]

    def _sync(self, host: HostId, lane: str, answer: Message | None) -> None:
        """Makes the lane's mark durable if any tuple waits for that, then shows those tuples, and answers."""
        hidden = self._hidden.pop(lane, ())
        if hidden:
            self._set_mark(lane, self.marks[lane])
        self._syncing[lane] += 1

        def synced() -> None:
            self._syncing[lane] -= 1
            if not self._syncing[lane]:
                del self._syncing[lane]
            for _, show in hidden:
                show()
            if answer is not None:
                self._hosts.send(host, answer)

        self._accounting.store.sync(synced)

    def _set_mark(self, lane: str, mark: int) -> None:
        self._stored_marks[lane] = None
        self._accounting.store.set_record(_KIND, lane, cbor.encode(mark))

    def _store(self, host: HostId, arrival: Arrival) -> Callable[[], None]:
        """Stores a tuple where nobody can see it yet, and returns what lets it go once that is durable."""
        fields, weight, traits = arrival.fields, arrival.weight, arrival.traits
        if arrival.kind in INTERNAL_KINDS:
            owner = self._internal.owner
            if arrival.kind == INTERNAL and not owner.needs(fields):
                self._accounting.check_room(weight, "disk")
            return partial(owner.arrived, self._internal.keep(fields, weight))
        if traits.job is not None:
            if arrival.kind == OUT and traits.job.group is not None and traits.job.died_at is None:
                self._accounting.check_room_for_job(weight, traits.keep)
            traits = traits._replace(job=traits.job.shifted(self._clock.now()))
        elif arrival.kind == BACK:
            traits = traits._replace(job=self._outbox.old_takers.recall(arrival.order))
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
        # After this host was restored from a backup, its old ages can lie in the future.
        is_back = arrival.kind == BACK and arrival.order <= self._accounting.last_id
        order = arrival.order if is_back else None
        return partial(self._local.enter, self._accounting.create(fields, weight, traits, order))

    def _hand_over(self, host: HostId, request: int | None, transfer: Transfer) -> None:
        if self._give_taken(host, request, transfer):
            self._accounting.destroy(transfer.entry)
        else:
            self._outbox.adopt(transfer)
            self._outbox.post(transfer)
