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
has come, no earlier transfer can still arrive. Numbers go on above the mark, so a sender that is restored
from a backup is not taken to repeat itself. They are also at least the sender's next id, so the old mark of a
restored receiver does not cover them.

A large tuple is uploaded before it gets its number (`large`), so until then it is not in doubt.
"""

from __future__ import annotations

import heapq
from collections import OrderedDict
from collections.abc import Iterator
from enum import StrEnum, auto
from functools import partial
from itertools import chain, islice

from peerd import limits
from peerd.data.values import Value, brief
from peerd.errors import AmbiguousHost
from peerd.files.push import Pusher
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId, Timer
from peerd.space import job_bounds, messages
from peerd.space.accounting import Accounting
from peerd.space.hosts import Hosts
from peerd.space.large.sender import LargeSender, Step
from peerd.space.messages import (
    EXPRESS,
    LANES,
    OUT,
    TAKEN,
)
from peerd.space.transfer.files import FilesFirst
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.spreader import Spreader
from peerd.space.transfer.transfer import GROUP, JOBS, Progress, Transfer
from peerd.states import Transitions

_LONGEST_PAUSE_SECONDS = 30.0
# A message is handled in one turn of the loop, and each taken tuple also ends a request there.
_TAKEN_BATCH_TUPLES = 128
# A batch is numbered in one turn and encoded in another, at a cost that follows its values and not its
# length. So it has at most this weight, to which a large tuple adds no more than a small one can.
_BATCH_WEIGHT_BYTES = 2 * limits.MIB
# Addresses that are looked at for a warning. Each may be compared with every host's name.
_WARNED_ADDRESSES = 32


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
        # The transfers that have a number and no acknowledgement, their length, and how many there may be.
        self.numbered: OrderedDict[Transfer, None] = OrderedDict()
        self.bytes = 0
        self.window = limits.TRANSFER_WINDOW_TUPLES
        self.uploading: Transfer | None = None  # the latest whose upload began
        self.pump_due = False  # `_pump` is scheduled, or follows a sync that is under way
        self.timer: Timer | None = None
        self.idle_since = 0.0  # if it is open and has a timer
        self.refusal: str | None = None
        self.pause = limits.TRANSFER_RETRY_SECONDS  # before the next try, after a refusal
        self.unsynced = 0  # the last number sent in a `move.unsynced`, until `show` has covered it

    @property
    def is_open(self) -> bool:
        return self.phase in (_Phase.SENDING, _Phase.OPENED)

    def enter(self, phase: _Phase) -> None:
        self.phase = _PHASES.step(self.phase, phase)

    def shut(self) -> None:
        self.enter(_Phase.CLOSED)
        self.token, self.unsynced = None, 0
        self.set_timer(None)

    def set_timer(self, timer: Timer | None) -> None:
        if self.timer is not None:
            self.timer.cancel()
        self.timer = timer


class Sender:
    def __init__(
        self,
        hosts: Hosts,
        outbox: Outbox,
        large: LargeSender,
        files: Pusher,
        accounting: Accounting,
        clock: Clock,
    ) -> None:
        self._hosts = hosts
        self._outbox = outbox
        self._large = large
        self._accounting = accounting
        self._clock = clock
        self._lanes: dict[tuple[HostId, str], _Lane] = {}
        self._spreader = Spreader(hosts, outbox, clock, lambda host: self._wake(self._lane(host, "out")))
        self._files = FilesFirst(hosts, outbox, files, clock, lambda *lane: self._wake(self._lane(*lane)))
        outbox.on_queued = self._queued
        outbox.on_removed = self._removed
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

    def changed(self, host: HostId) -> None:
        self._spreader.up(host)
        self._files.changed(host)
        self.up(host)

    def down(self, host: HostId) -> None:
        self._outbox.recall_taken(host)
        self._spreader.down(host)
        self._files.changed(host)
        for name in ("out", "take"):
            lane = self._lanes.get((host, name))
            if lane is not None:
                self._note_interruption(lane)
                lane.shut()
                self._give_up([transfer for transfer in lane.numbered if not transfer.sent])
                if not lane.numbered:
                    del self._lanes[host, name]
        # A name that two hosts shared may now mean one.
        for address, name in self._outbox.awaited_names():
            self._queued(address, name)

    def warnings(self) -> list[str]:
        found = self._files.warnings()
        since = self._clock.now() - self._hosts.streams.patience(limits.TRANSFER_STUCK_SECONDS)
        for lane in self._lanes.values():
            first, name = self._first(lane), self._hosts.name_of(lane.host)
            if first is None:
                for group in self._spreader.groups_waiting_for(lane.host) if lane.refusal else ():
                    found.append(f"tuples for the group {group} wait in the outbox; on {name} {lane.refusal}")
                continue
            if refusal := (first.upload and first.upload.refusal) or lane.refusal:
                found.append(f"tuples for {name} wait in the outbox, because there {refusal}")
            elif first.progress is not None and first.progress.is_stuck(since):
                is_old = self._hosts.is_up(lane.host) and not self._hosts.speaks(lane.host, 2)
                advice = "upgrade peerd there, so that it can resume" if is_old else "check the link"
                found.append(f"a tuple for {name} makes no progress; {advice}, or raise --link-timeout")
        for host in self._hosts.streams.hosts.values():
            if host.protocol < 2 and (
                self._outbox.has_jobs_for(host) or self._spreader.groups_waiting_for(host.id)
            ):
                found.append(f"jobs wait in the outbox, and {self._hosts.too_old(host.id, 'them').message}")
        for address, _ in self._outbox.awaited_names():
            try:
                self._hosts.resolve(address)
            except AmbiguousHost as error:
                found.append(f"tuples wait in the outbox until one host is renamed: {error.message}")
        absent = chain([host for host, _ in self._lanes], self._outbox.awaited_addresses())
        for address in dict.fromkeys(islice(absent, _WARNED_ADDRESSES)):
            if not self._hosts.is_up(address) and (doubt := self._hosts.streams.directory.doubt(address)):
                found.append(f"tuples wait in the outbox for {brief(address)}, but {doubt}")
        return found

    def _first(self, lane: _Lane) -> Transfer | None:
        return next(iter(lane.numbered), None) or next(
            _oldest_first(self._outbox.queues_for(lane.host, lane.name)), None
        )

    def _note_interruption(self, lane: _Lane) -> None:
        first = next(iter(lane.numbered), lane.uploading)
        if first is not None and first.entry.fields and lane.refusal is None:
            first.progress = first.progress or Progress()
            if not (first.progress.upload and first.progress.upload.refusal):
                first.progress.interrupted()
        lane.uploading = None

    def _lane(self, host: HostId, name: str) -> _Lane:
        if (host, name) not in self._lanes:
            self._lanes[host, name] = _Lane(host, name)
        return self._lanes[host, name]

    def _queued(self, address: str, queue: str) -> None:
        if queue == GROUP:
            self._spreader.queued(address)
            return
        try:
            host = self._hosts.resolve(address)
        except AmbiguousHost:
            return
        if host is not None and host != self._hosts.me:
            self._wake(self._lane(host, "out" if queue == JOBS else queue))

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
            self._hosts.send_in(lane.name, lane.host, messages.OPEN(lane.name, lane.token))
        elif lane.is_open and not self._hosts.congested(lane.host, lane.name):
            if self._spreader.leads and lane.name == "out" and not self._is_catching_up(lane):
                is_idle = lane.timer and self._clock.now() > lane.idle_since + job_bounds.SPREAD_IDLE_SECONDS
                if is_idle and self._spreader.groups_waiting_for(lane.host):
                    self._retry(lane)
                    return
                self._spreader.deal(lane.host)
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
                lane.idle_since = self._clock.now()
                lane.set_timer(
                    self._clock.call_later(limits.TRANSFER_IDLE_SECONDS, partial(self._rest, lane))
                )

    def _is_catching_up(self, lane: _Lane) -> bool:
        """After a refusal the host's own tuples go first, since a group's may be refused again."""
        is_narrowed = lane.window < limits.TRANSFER_WINDOW_TUPLES
        return is_narrowed and bool(self._outbox.queues_for(lane.host, lane.name))

    def _number(self, lane: _Lane) -> list[Transfer]:
        batch = self._choose(lane)
        for transfer in batch:
            self._outbox.unqueue(transfer)
            lane.last = max(lane.last + 1, self._accounting.new_id())
            transfer.host, transfer.number = lane.host, lane.last
            self._accounting.save(transfer.entry, transfer.state())
            if (
                (job := transfer.entry.traits.job)
                and transfer.kind == TAKEN
                and not self._hosts.speaks(lane.host, 2)
            ):
                self._outbox.old_takers.remember(transfer.entry, job)
            self._track(lane, transfer)
        return batch

    def _choose(self, lane: _Lane) -> list[Transfer]:
        """The transfers that can go now. It starts the uploads of large ones."""
        batch: list[Transfer] = []
        queues = self._outbox.queues_for(lane.host, lane.name)
        if not queues:
            return batch
        soon = self._hosts.soon_bytes(lane.host)
        room, places = (
            min(2 * soon, limits.TRANSFER_WINDOW_BYTES) - lane.bytes,
            lane.window - len(lane.numbered),
        )
        # After a refusal, ask for room before sending anything long again.
        longest = soon if lane.refusal is None else limits.FLOW_SMALL_BYTES
        # Tuples put out keep their order. Those that were taken need not.
        may_pass = limits.TRANSFER_PASSED_TUPLES if lane.name == LANES[TAKEN] else 0
        passed: list[Value] = []  # the subjects of the internal tuples that stay behind
        weighed = 0
        for transfer in self._files.ready(lane.host, _oldest_first(queues)):
            if room <= 0 or len(batch) >= places or weighed >= _BATCH_WEIGHT_BYTES:
                break
            weight = transfer.entry.weight
            subject = transfer.entry.fields[1:2] if transfer.kind == EXPRESS else None
            if subject not in passed and (
                (weight <= longest and transfer.progress is None) or self._is_ready(lane, transfer, longest)
            ):
                batch.append(transfer)
                room -= transfer.length
                weighed += min(int(weight), limits.FLOW_SMALL_BYTES)
            elif (may_pass := may_pass - 1) < 0:
                break
            elif subject is not None:
                passed.append(subject)
        return batch

    def _is_ready(self, lane: _Lane, transfer: Transfer, longest: int) -> bool:
        entry, upload = transfer.entry, transfer.upload
        if upload is not None and upload.host == lane.host:
            return upload.step is Step.WHOLE
        if upload is not None:
            # Its name now means another host.
            self._large.drop(upload)
        if transfer.progress is not None:
            # It was interrupted before, so the receiver may have its start, or it may be again.
            longest = limits.FLOW_SMALL_BYTES
        if entry.weight <= longest or not self._hosts.speaks(lane.host, 2):
            return True
        # A `LongWeight` would make the message look long.
        needs = [int(entry.weight), entry.traits.keep] if transfer.kind == OUT else None
        transfer.progress = transfer.progress or Progress()
        transfer.progress.upload = self._large.start(
            lane.host, entry.fields, partial(self._wake, lane), needs
        )
        lane.uploading = transfer
        return False

    def _track(self, lane: _Lane, transfer: Transfer) -> None:
        lane.numbered[transfer] = None
        lane.bytes += transfer.length

    def _removed(self, transfer: Transfer) -> None:
        """It has left the outbox, or goes back to its queue."""
        self._files.removed(transfer)
        if transfer.group is not None:
            self._spreader.left(transfer)
        if transfer.progress is not None and (upload := transfer.upload) is not None:
            if transfer.group is not None and upload.refusal is not None:
                self._lane(upload.host, LANES[OUT]).window = 1
            self._large.drop(upload)
            # Others may wait behind it.
            self._queued(upload.host, LANES[transfer.kind])
        if transfer.host is not None:
            lane = self._lanes[transfer.host, LANES[transfer.kind]]
            del lane.numbered[transfer]
            lane.bytes -= transfer.length
            if not lane.numbered and not self._hosts.is_up(lane.host):
                self._clock.call_soon(partial(self._drop_if_unused, lane))

    def _drop_if_unused(self, lane: _Lane) -> None:
        key = (lane.host, lane.name)
        if self._lanes.get(key) is lane and not lane.numbered and not self._hosts.is_up(lane.host):
            del self._lanes[key]

    def _send(self, lane: _Lane, token: int | None, batch: list[Transfer]) -> None:
        if lane.token == token and lane.is_open:
            # A message that a lost link cuts short starts again, so none takes the route long.
            most = min(self._hosts.soon_bytes(lane.host), limits.BATCH_BYTES)
            most_tuples = _TAKEN_BATCH_TUPLES if lane.name == LANES[TAKEN] else limits.BATCH_TUPLES
            group: list[Transfer] = []
            length = 0
            for transfer in batch:
                if transfer not in lane.numbered:
                    continue
                # One that was uploaded goes alone.
                more = most + 1 if transfer.upload else transfer.length
                if group and (length + more > most or len(group) == most_tuples):
                    self._move(lane, group)
                    group, length = [], 0
                group.append(transfer)
                length += more
            if group:
                self._move(lane, group)
        self._pump(lane)

    def _move(self, lane: _Lane, group: list[Transfer]) -> None:
        now, kind = self._clock.now(), messages.MOVE
        for transfer in group:
            transfer.sent = True
        # A caller that waits is told that its tuple is there, so that one must be shown at once.
        if all(
            it.entry.traits.keep == "memory" and it.kind == OUT and not it.waiting for it in group
        ) and self._hosts.speaks(lane.host, 2):
            kind, lane.unsynced = messages.MOVE_UNSYNCED, group[-1].number or 0
        with_jobs = self._outbox.has_had_jobs and self._hosts.speaks(lane.host, 2)
        message = kind(lane.name, lane.token, [transfer.wire(now, with_jobs) for transfer in group])
        if (upload := group[0].upload) is None:
            self._hosts.send_in(lane.name, lane.host, message)
        else:
            self._large.use(upload, message, [3, 0, 4], lane.name)

    def _opened(self, host: HostId, name: str, token: int, mark: int) -> None:
        lane = self._lanes.get((host, name))
        if lane is not None and lane.token == token and lane.phase is _Phase.OPENING:
            self._settle(lane, mark)
            self._give_up(list(lane.numbered))
            lane.enter(_Phase.OPENED)
            lane.last = mark
            self._spreader.passed_over.pop(host, None)
            self._wake(lane)

    def _moved(self, host: HostId, name: str, token: int, mark: int, refused: list[str] | None) -> None:
        lane = self._lanes.get((host, name))
        if lane is None or lane.token != token or lane.phase is not _Phase.SENDING:
            return
        self._settle(lane, mark)
        if lane.unsynced:
            self._hosts.send(host, messages.SHOW(name, token, mark))
            lane.unsynced = lane.unsynced if lane.unsynced > mark else 0
        if refused is None:
            self._spreader.passed_over.pop(host, None)
            lane.window = min(2 * lane.window, limits.TRANSFER_WINDOW_TUPLES)
            lane.refusal, lane.pause = None, limits.TRANSFER_RETRY_SECONDS
            self._wake(lane)
            return
        # The receiver ignores the rest of this opening, so nothing past the mark is in doubt.
        lane.enter(_Phase.REFUSED)
        lane.window, lane.refusal = 1, refused[1]
        pause, lane.pause = lane.pause, min(2 * lane.pause, limits.TRANSFER_RETRY_MOST_SECONDS)
        if lane.numbered and not self._hosts.speaks(host, 2):
            pause += next(iter(lane.numbered)).entry.weight // limits.TRANSFER_RETRY_SECOND_BYTES
        self._spreader.refused(host)
        undelivered = list(lane.numbered)
        self._give_up(undelivered)
        self._spreader.let_others_pass(undelivered[:1])
        # A later tuple cannot pass those, and must not wait in the memory of a host that is full.
        if lane.uploading is not None and (upload := lane.uploading.upload) is not None:
            self._large.drop(upload)
        lane.set_timer(self._clock.call_later(min(pause, _LONGEST_PAUSE_SECONDS), partial(self._retry, lane)))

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
        self._hosts.send_in(lane.name, lane.host, messages.FORGET(lane.name, token))
        lane.shut()
        del self._lanes[lane.host, lane.name]


def _oldest_first(queues: list[OrderedDict[Transfer, None]]) -> Iterator[Transfer]:
    """A host has queues under its name and under its id, and jobs have their own."""
    return iter(queues[0]) if len(queues) == 1 else heapq.merge(*queues, key=lambda it: it.entry.row)
