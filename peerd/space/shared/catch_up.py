"""Gets what other hosts have and this one lacks, for one group. `responder` is the other half.

    this host                           the other
                        <-----------    digest              it differs from this host's
    compare             ----------->
                        <-----------    writers             what it has seen of those that differ
    fetch, ...          ----------->
                        <-----------    fetched             the writes that this host has not seen
    audit, ...          ----------->
                        <-----------    audited             which of this host's values are dead

This host asks for one batch at a time, so it is never sent more than it can take. Large values are fetched
apart, and nothing waits for them.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from peerd.peer_messages import Kind
from peerd.ports import Clock, HostId, Timer
from peerd.space.accounting import Accounting
from peerd.space.hosts import Hosts
from peerd.space.shared import bounds, messages
from peerd.space.shared.audit import Audit
from peerd.space.shared.messages import ANSWER, FIRST, JOINED, LEAVING, Part
from peerd.space.shared.receiver import Merge
from peerd.space.shared.replica import Replica
from peerd.space.shared.requests import Lost, Requests, Waiting
from peerd.space.shared.room import Room, Shortage
from peerd.space.shared.sender import Sender
from peerd.space.shared.spans import Spans
from peerd.space.shared.writes import Rank
from peerd.work import RECORD_STEPS, Steps, Task, Work, unfinished

# One fetch at a time, so that nothing comes twice. After this long the next host is asked all the same.
FETCH_TURN_SECONDS = 2.0
# Dead values go once nothing is being fetched, since what replaces them may be on its way, or after this.
SWEEP_SECONDS = 30.0
# How often a full host looks for room, which takes no message.
ROOM_POLL_SECONDS = 1.0
# What a full host asks for at a time.
FULL_BATCH_WRITES = 16
_BUCKET_WRITERS = 16


class _Reason(NamedTuple):
    """Why a host is to be compared with."""

    digest: bytes | None = None  # no need, if this host's is the same by then
    answers: bool = False  # it is owed this host's digest, if they still differ afterwards
    audits: bool = True


class CatchUp:
    def __init__(
        self, replica: Replica, sender: Sender, hosts: Hosts, accounting: Accounting, work: Work, clock: Clock
    ) -> None:
        self._replica = replica
        self._sender = sender
        self._hosts = hosts
        self._accounting = accounting
        self._work = work
        self._clock = clock
        self._requests = Requests(replica.group, hosts, accounting, work)
        self._ask = self._requests.ask
        self._audit = Audit(replica, self._requests, work, clock)
        self.room = Room(replica, accounting)
        self._due: dict[HostId, _Reason] = {}
        self._running: dict[HostId, Task] = {}
        self._turn: Task | None = None  # ends when the last fetch that was planned is over
        # By writer: the hosts that have large values of it, and the task that is fetching from one.
        self._large_due: dict[bytes, dict[HostId, None]] = {}
        self._loading: dict[bytes, Task] = {}
        self._incomplete: dict[HostId, None] = {}  # they have more than this host could get
        self._leaving: dict[HostId, bytes] = {}  # they wait for `kept`
        self._has_news = False  # something came that other members may lack
        self._has_loaded = False  # large values came, so the incomplete hosts are worth another look
        self._sweeping: Task | None = None
        self._sweep_timer: Timer | None = None
        self._room_timer: Timer | None = None
        self._heard_removal = False
        self._has_taken_back = False  # an expiry, since this host was last at rest

    @property
    def is_busy(self) -> bool:
        return bool(self._running or self._loading)

    def down(self, host: HostId) -> None:
        tables: list[dict[HostId, Any]] = [self._due, self._incomplete, self._leaving]
        for table in (*tables, *self._large_due.values()):
            table.pop(host, None)
        self._requests.down(host)

    def stop(self) -> None:
        """For good: this host has left the group."""
        for task in (*self._running.values(), *self._loading.values(), self._sweeping):
            self._work.end(task)
        for timer in (self._sweep_timer, self._room_timer):
            if timer is not None:
                timer.cancel()

    # Messages

    def pushed(self, host: HostId, floor: Rank, parts: list[Part]) -> None:
        # One turn's input can hold many hundreds of writes. Fetching them goes at this host's own pace.
        if self._work.exhausted and sum(len(part.writes) for part in parts) > 1:
            self._compare_with(host, _Reason())
            return
        member = self._sender.members.get(host)
        if member is not None:
            member.writes_as.update((part.origin.keep, part.origin.id) for part in parts)
        merge = self._merge(host, floor, parts, False)
        if merge.is_contested or member is None:
            self._sender.announce()
        if merge.removals:
            self._heard_removal = True

    def told(self, host: HostId, digest: bytes, why: str) -> None:
        if why == LEAVING:
            self._leaving[host] = digest
        else:
            self._leaving.pop(host, None)
        if why == JOINED and self._replica.writers:
            self._sender.tell(host)
        self._compare_with(host, _Reason(digest, why == FIRST))

    def unexpired(self, host: HostId, id: bytes, counters: list[int]) -> None:
        replica, writer = self._replica, self._replica.writers.get(id)
        if writer is not None and sum(replica.take_back_expiry(writer, counter) for counter in counters):
            replica.save()
            self._has_taken_back = True
            self._work.spend(RECORD_STEPS * len(counters))
            # The answer makes the host look again, in case there was no room to take back all.
            self._compare_with(host, _Reason(answers=True))

    def answered(self, kind: Kind, host: HostId, id: int, *answer: Any) -> None:
        request = self._requests.close(kind, host, id)
        if request is None:
            return
        if kind is messages.FETCHED:
            floor, parts, *more = answer
            merge = self._merge(host, floor, parts, request.is_large)
            answer = (merge, *more)
            origins = [part.origin for part in parts if part.origin.id in self._replica.writers]
            is_second_hand = not all(map(self._sender.is_direct, origins))
            self._has_news |= is_second_hand or merge.is_contested
            # A large value that its writer has just announced is as fresh as one that is pushed.
            if merge.stored and (is_second_hand or not request.is_large):
                self._replica.may_be_held_away()
        request.answer = answer

    def _merge(self, host: HostId, floor: Rank, parts: list[Part], is_large: bool) -> Merge:
        merge = Merge(self._replica, self._work, self._clock, is_large)
        merge.run(floor, parts)
        if merge.has_lapsed:
            # It may just have been taken back, and then the digest is one that the others have had.
            self._sender.announce_again()
        if merge.shortage is not None:
            self._lacks_room(host, merge.shortage)
        for part in parts:
            if part.has_large and not is_large:
                self._large_due.setdefault(part.origin.id, {})[host] = None
                self._advance()
        return merge

    # Taking turns

    def _compare_with(self, host: HostId, reason: _Reason) -> None:
        before = self._due.get(host, reason)
        self._due[host] = _Reason(
            reason.digest, reason.answers or before.answers, reason.audits or before.audits
        )
        self._advance()

    def _advance(self) -> None:
        """Starts the comparisons and large fetches that are due, or if there are none, the sweep."""
        if self._has_loaded and not self.is_busy:
            self._has_loaded = False
            self._due = dict.fromkeys(self._incomplete, _Reason()) | self._due
        while len(self._running) < bounds.SHARED_CATCH_UP_HOSTS and (
            host := next((host for host in self._due if host not in self._running), None)
        ):
            self._running[host] = self._work.start_later(self._catch_up(host))
        for id in [id for id in self._large_due if id not in self._loading]:
            if not self._large_due[id]:
                del self._large_due[id]
            elif len(self._loading) < bounds.SHARED_LARGE_FETCHES:
                self._loading[id] = self._work.start_later(self._load(id))
        if self._has_news:
            self._has_news = False
            self._sender.announce()
        if self._has_taken_back and not self.is_busy:
            # The others may lack what came back, or know it to be dead. Their digests are no news, so ask.
            self._has_taken_back = False
            but_guests = [it for it in self._sender.partners() if it in self._hosts.streams.hosts]
            self._due |= dict.fromkeys(but_guests, _Reason())
            self._advance()
        elif not self.is_busy:
            if self.room.shortage is not None and not self._incomplete and self._sender.members:
                self.room.shortage = None
            self._sweep_soon()
        elif self._audit.has_findings and self._sweep_timer is None:
            self._sweep_timer = self._clock.call_later(SWEEP_SECONDS, self._sweep_soon)

    def _catch_up(self, host: HostId) -> Steps:
        reason, refusals = self._due.pop(host, None), self.room.refusals
        try:
            if reason is not None:
                is_equal = reason.digest == self._replica.digest()
                is_complete = is_equal or (yield from self._compare(host, reason.audits))
                if not self._hosts.is_up(host):
                    raise Lost
                if not is_complete:
                    self._incomplete[host] = None
                elif self.room.refusals == refusals:
                    self._incomplete.pop(host, None)
                digest = self._replica.digest()
                if reason.answers and reason.digest != digest and not self._sender.was_told(host, digest):
                    self._sender.tell(host, ANSWER)
        except Lost:
            pass
        del self._running[host]
        self._advance()

    # Catching up with one host

    def _compare(self, host: HostId, audits: bool) -> Waiting:
        """Returns whether this host has now seen all that the other had."""
        replica, after, is_complete = self._replica, None, True
        while True:
            buckets = min(len(replica.writers) // _BUCKET_WRITERS + 1, bounds.SHARED_WRITER_BUCKETS)
            question = replica.table.digests(buckets), after
            listed, more = yield from self._ask(host, messages.COMPARE, messages.WRITERS, *question)
            yield from self._fetch(
                host, [it[0] for it in listed if not replica.table.seen_of(it[0]).covers(it[1])]
            )
            is_complete &= all(self._has_merged(id, offered) for id, offered, _ in listed)
            if audits and (yield from self._audit.run(host, {id: digest for id, _, digest in listed})):
                # A dead value may have been replaced since the fetch, so fetch again before it goes.
                self._due.setdefault(host, _Reason(audits=False))
            if not more or not listed:
                return is_complete
            after = listed[-1][0]

    def _has_merged(self, id: bytes, offered: Spans) -> bool:
        """After a fetch. An old writer of which nothing is left may have been forgotten again already."""
        if (writer := self._replica.writers.get(id)) is not None:
            return writer.seen.covers(offered)
        return id not in self._large_due and id not in self._loading

    def _fetch(self, host: HostId, ids: list[bytes]) -> Waiting:
        start = 0
        while ids:
            before, turn = self._turn, Task(iter(()))
            self._turn = turn
            yield before
            timer = self._clock.call_later(FETCH_TURN_SECONDS, partial(self._work.end, turn))
            wanted = [[id, self._unseen(id, start if id == ids[0] else 0)] for id in ids]
            most = bounds.SHARED_BATCH_WRITES if self.room.is_enough else FULL_BATCH_WRITES
            try:
                merge, rest, _ = yield from self._ask(
                    host, messages.FETCH, messages.FETCHED, wanted, most, None
                )
            except Lost:
                self._end_turn(turn, timer)
                raise
            self._end_turn(turn, timer)
            if rest is None or rest[0] not in ids or merge.shortage is not None:
                return
            ids, start = ids[ids.index(rest[0]) :], rest[1]

    def _end_turn(self, turn: Task, timer: Timer) -> None:
        timer.cancel()
        self._work.end(turn)

    def _unseen(self, id: bytes, start: int) -> list[int]:
        """It has no upper end, so a name that is set again meanwhile is not missed."""
        return self._replica.table.seen_of(id).gaps(start).bounds

    def _load(self, id: bytes) -> Steps:
        """Fetches one writer's large values from one host."""
        hosts, start, stored = self._large_due.pop(id, {}), 0, 0
        unseen = self._unseen(id, 0)
        host = max(hosts, key=self._hosts.streams.window, default=None)
        try:
            while host is not None:
                question = (
                    [[id, self._unseen(id, start)]],
                    bounds.SHARED_BATCH_WRITES,
                    self.room.for_writer(id),
                )
                merge, rest, needs = yield from self._ask(
                    host, messages.FETCH, messages.FETCHED, *question, large=True
                )
                stored += merge.stored
                if needs is not None:
                    self._lacks_room(host, self.room.shortage_of(id, needs))
                if rest is None or merge.shortage is not None:
                    break
                start = rest[1]
        except Lost:
            pass
        others = {other: None for other in hosts if other != host and self._hosts.is_up(other)}
        self._large_due[id] = others | self._large_due.get(id, {})
        del self._loading[id]
        self._has_loaded |= stored > 0 or self._unseen(id, 0) != unseen
        self._advance()

    # Values that are dead

    def _sweep_soon(self) -> None:
        if self._sweep_timer is not None:
            self._sweep_timer.cancel()
            self._sweep_timer = None
        if (self._audit.has_findings or self._leaving) and not unfinished(self._sweeping):
            self._sweeping = self._work.start_later(self._sweep())

    def _sweep(self) -> Steps:
        while self._audit.has_findings:
            yield from self._audit.sweep()
            self._sender.announce()
        for host in list(self._leaving):
            if not (host in self._incomplete or host in self._due or host in self._running):
                self._accounting.store.sync(partial(self._send_kept, host, self._leaving.pop(host)))

    def _send_kept(self, host: HostId, digest: bytes) -> None:
        if self._replica.is_member and self._hosts.speaks(host, 2):
            self._hosts.send(host, messages.KEPT(self._replica.group, digest), key=self._replica.group)

    # Being full

    def _lacks_room(self, host: HostId, shortage: Shortage) -> None:
        self.room.note(shortage)
        if self._hosts.is_up(host):
            self._incomplete[host] = None
        if self._room_timer is None:
            self._room_timer = self._clock.call_later(ROOM_POLL_SECONDS, self._look_for_room)

    def _look_for_room(self) -> None:
        self._room_timer = None
        if self.room.shortage is None or not self._incomplete:
            return
        self._room_timer = self._clock.call_later(ROOM_POLL_SECONDS, self._look_for_room)
        # After a removal, the value that did not fit may be needed no more.
        if not self.is_busy and (self.room.is_enough or self._heard_removal):
            self._heard_removal = False
            for host in list(self._incomplete):
                self._compare_with(host, _Reason())
