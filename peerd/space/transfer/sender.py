"""The sending half of the exactly-once move. `receiver` is the other half.

A lane carries transfers one way, numbered in order. The receiver keeps one number for it, its mark: the
last transfer it stored. Each side syncs before it speaks:

    sender                                      receiver
    open                    ------------>
                            <------------       sync; opened(mark)
    drop those up to the mark; the rest never arrived
    number transfers; sync; move  -------->       store them and the mark; sync
    drop them               <------------       moved(mark)
    when idle: sync; forget  ----------->       drop the mark

Every opening has its own token, and the receiver takes transfers only with the latest. So once `opened`
has come, no earlier transfer can still arrive, and numbers can go on from the mark. The sender keeps no
counter, so a store restored from a backup cannot have its new tuples mistaken for repeats.
"""

from __future__ import annotations

from collections import OrderedDict
from enum import StrEnum, auto
from functools import partial

from peerd import limits
from peerd.errors import AmbiguousHost
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId, Timer
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.hosts import Hosts
from peerd.space.messages import (
    LANES,
    TAKEN,
)
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.transfer import Transfer
from peerd.states import Transitions


class _Phase(StrEnum):
    CLOSED = auto()  # there is no token
    OPENING = auto()  # `open` is sent, and the mark is awaited
    # The mark is known. The store may still give the next numbers to other transfers, so the first batch
    # needs a sync even if none of it is on disk.
    OPENED = auto()
    SENDING = auto()
    REFUSED = auto()  # the receiver has no room, and the lane is opened again after a pause


_PHASES = Transitions(
    {
        _Phase.CLOSED: (_Phase.OPENING, _Phase.CLOSED),
        _Phase.OPENING: (_Phase.OPENED, _Phase.CLOSED),
        _Phase.OPENED: (_Phase.SENDING, _Phase.CLOSED),
        _Phase.SENDING: (_Phase.SENDING, _Phase.REFUSED, _Phase.CLOSED),
        _Phase.REFUSED: (_Phase.CLOSED,),
    }
)


class _Lane:
    """This host's end of one lane to one host."""

    def __init__(self, host: HostId, name: str) -> None:
        self.host = host
        self.name = name
        self.phase = _Phase.CLOSED
        self.token: int | None = None
        self.last = 0  # the last number used in this opening
        # The transfers that have a number and no acknowledgement, their weight, and how many there may be.
        self.numbered: OrderedDict[Transfer, None] = OrderedDict()
        self.bytes = 0
        self.window = limits.TRANSFER_WINDOW_TUPLES
        self.pump_due = False  # `_pump` is scheduled, or follows a sync that is under way
        self.timer: Timer | None = None
        self.refusal: str | None = None

    @property
    def is_open(self) -> bool:
        return self.phase in (_Phase.SENDING, _Phase.OPENED)

    def enter(self, phase: _Phase) -> None:
        self.phase = _PHASES.step(self.phase, phase)

    def shut(self) -> None:
        self.enter(_Phase.CLOSED)
        self.token = None
        self.set_timer(None)

    def set_timer(self, timer: Timer | None) -> None:
        if self.timer is not None:
            self.timer.cancel()
        self.timer = timer


class Sender:
    def __init__(self, hosts: Hosts, outbox: Outbox, accounting: Accounting, clock: Clock) -> None:
        self._hosts = hosts
        self._outbox = outbox
        self._accounting = accounting
        self._clock = clock
        self._lanes: dict[tuple[HostId, str], _Lane] = {}
        outbox.on_queued = self._queued
        outbox.on_removed = self._unnumber
        self.handlers: Handlers = {
            messages.OPENED: self._opened,
            messages.MOVED: self._moved,
            messages.MARKED: self._marked,
        }

    def restore(self, transfers: list[Transfer]) -> None:
        """Takes over the transfers found in the store."""
        for transfer in sorted(transfers, key=lambda transfer: (transfer.number or 0, transfer.entry.row)):
            self._outbox.adopt(transfer)
            if transfer.host is not None:
                self._track(self._lane(transfer.host, LANES[transfer.kind]), transfer)
            elif transfer.kind == TAKEN:
                self._outbox.not_delivered(transfer)
            else:
                self._outbox.post(transfer)

    def up(self, host: HostId) -> None:
        for name in ("out", "take"):
            if (host, name) in self._lanes or self._outbox.queues_for(host, name):
                self._wake(self._lane(host, name))

    def down(self, host: HostId) -> None:
        self._outbox.recall_taken(host)
        for name in ("out", "take"):
            lane = self._lanes.get((host, name))
            if lane is not None:
                lane.shut()
                self._give_up([transfer for transfer in lane.numbered if not transfer.sent])
                if not lane.numbered:
                    del self._lanes[host, name]
        # A name that two hosts shared may now mean one.
        for address, name in self._outbox.addresses():
            self._queued(address, name)

    def warnings(self) -> list[str]:
        found = [
            f"tuples for {self._hosts.name_of(lane.host)} wait in the outbox, because there {lane.refusal}"
            for lane in self._lanes.values()
            if lane.refusal is not None and self._outbox.queues_for(lane.host, lane.name)
        ]
        for address, _ in self._outbox.addresses():
            try:
                self._hosts.resolve(address)
            except AmbiguousHost as error:
                found.append(f"tuples wait in the outbox until one host is renamed: {error.message}")
        return found

    def _lane(self, host: HostId, name: str) -> _Lane:
        if (host, name) not in self._lanes:
            self._lanes[host, name] = _Lane(host, name)
        return self._lanes[host, name]

    def _queued(self, address: str, name: str) -> None:
        try:
            host = self._hosts.resolve(address)
        except AmbiguousHost:
            return
        if host is not None and host != self._hosts.me:
            self._wake(self._lane(host, name))

    def _marked(self, host: HostId, name: str) -> None:
        # Opening the lane settles it, and then it is forgotten like any idle one.
        self._wake(self._lane(host, name))

    def _wake(self, lane: _Lane) -> None:
        if not lane.pump_due:
            lane.pump_due = True
            self._clock.call_soon(partial(self._pump, lane))

    def _pump(self, lane: _Lane) -> None:
        """Opens the lane, or numbers a batch. It waits for one sync at a time, so batches grow with load."""
        lane.pump_due = False
        if self._lanes.get((lane.host, lane.name)) is not lane or not self._hosts.is_up(lane.host):
            return
        if lane.phase is _Phase.CLOSED:
            lane.enter(_Phase.OPENING)
            lane.token = self._accounting.new_id()
            self._hosts.send(lane.host, messages.OPEN(lane.name, lane.token))
        elif lane.is_open and not self._hosts.congested(lane.host):
            batch = self._number(lane)
            if batch:
                lane.pump_due = True
                lane.set_timer(None)
                send = partial(self._send, lane, lane.token, batch)
                if lane.phase is _Phase.SENDING and all(
                    transfer.entry.traits.keep != "disk" for transfer in batch
                ):
                    self._clock.call_soon(send)
                else:
                    lane.enter(_Phase.SENDING)
                    self._accounting.store.sync(send)
            elif not lane.numbered and lane.timer is None:
                lane.set_timer(
                    self._clock.call_later(limits.TRANSFER_IDLE_SECONDS, partial(self._rest, lane))
                )

    def _number(self, lane: _Lane) -> list[Transfer]:
        batch = []
        queues = self._outbox.queues_for(lane.host, lane.name)
        while len(lane.numbered) < lane.window and lane.bytes < limits.TRANSFER_WINDOW_BYTES:
            heads = [next(iter(queue)) for queue in queues if queue]
            if not heads:
                break
            transfer = min(heads, key=lambda head: head.entry.row)
            self._outbox.unqueue(transfer)
            lane.last += 1
            transfer.host, transfer.number = lane.host, lane.last
            self._accounting.save(transfer.entry, transfer.state())
            self._track(lane, transfer)
            batch.append(transfer)
        return batch

    def _track(self, lane: _Lane, transfer: Transfer) -> None:
        lane.numbered[transfer] = None
        lane.bytes += transfer.entry.weight

    def _unnumber(self, transfer: Transfer) -> None:
        if transfer.host is not None:
            lane = self._lanes[transfer.host, LANES[transfer.kind]]
            del lane.numbered[transfer]
            lane.bytes -= transfer.entry.weight
            if not lane.numbered and not self._hosts.is_up(lane.host):
                self._clock.call_soon(partial(self._drop_if_unused, lane))

    def _drop_if_unused(self, lane: _Lane) -> None:
        key = (lane.host, lane.name)
        if self._lanes.get(key) is lane and not lane.numbered and not self._hosts.is_up(lane.host):
            del self._lanes[key]

    def _send(self, lane: _Lane, token: int | None, batch: list[Transfer]) -> None:
        if lane.token == token and lane.is_open:
            now = self._clock.now()
            wire: list[object] = []
            weight = 0
            for transfer in batch:
                if transfer not in lane.numbered:
                    continue
                if wire and (
                    weight + transfer.entry.weight > limits.BATCH_BYTES or len(wire) == limits.BATCH_TUPLES
                ):
                    self._hosts.send(lane.host, messages.MOVE(lane.name, token, wire))
                    wire, weight = [], 0
                transfer.sent = True
                wire.append(transfer.wire(now))
                weight += transfer.entry.weight
            if wire:
                self._hosts.send(lane.host, messages.MOVE(lane.name, token, wire))
        self._pump(lane)

    def _opened(self, host: HostId, name: str, token: int, mark: int) -> None:
        lane = self._lanes.get((host, name))
        if lane is not None and lane.token == token and lane.phase is _Phase.OPENING:
            self._settle(lane, mark)
            self._give_up(list(lane.numbered))
            lane.enter(_Phase.OPENED)
            lane.last = mark
            self._wake(lane)

    def _moved(self, host: HostId, name: str, token: int, mark: int, refused: list[str] | None) -> None:
        lane = self._lanes.get((host, name))
        if lane is None or lane.token != token or lane.phase is not _Phase.SENDING:
            return
        self._settle(lane, mark)
        if refused is None:
            lane.window = min(2 * lane.window, limits.TRANSFER_WINDOW_TUPLES)
            lane.refusal = None
            self._wake(lane)
            return
        # The receiver ignores the rest of this opening, so nothing past the mark is in doubt.
        lane.enter(_Phase.REFUSED)
        lane.window, lane.refusal = 1, refused[1]
        self._give_up(list(lane.numbered))
        lane.set_timer(self._clock.call_later(limits.TRANSFER_RETRY_SECONDS, partial(self._retry, lane)))

    def _retry(self, lane: _Lane) -> None:
        lane.shut()
        self._wake(lane)

    def _settle(self, lane: _Lane, mark: int) -> None:
        while lane.numbered:
            transfer = next(iter(lane.numbered))
            if transfer.number is None or transfer.number > mark or not transfer.sent:
                break
            self._outbox.remove(transfer)

    def _give_up(self, transfers: list[Transfer]) -> None:
        for transfer in reversed(transfers):
            self._outbox.not_delivered(transfer)

    def _rest(self, lane: _Lane) -> None:
        # The receiver may forget only what a power cut here cannot bring back.
        self._accounting.store.sync(partial(self._forget, lane, lane.token, lane.last))

    def _forget(self, lane: _Lane, token: int | None, last: int) -> None:
        if not lane.is_open or lane.token != token or lane.last != last:
            return
        lane.set_timer(None)
        if self._outbox.queues_for(lane.host, lane.name):
            self._wake(lane)
            return
        self._hosts.send(lane.host, messages.FORGET(lane.name, token))
        lane.shut()
        del self._lanes[lane.host, lane.name]
