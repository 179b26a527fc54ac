"""Copying lookups: PeerSpaces' own `find`, which puts what it finds in the local space.

One with a lifetime is stored, with notes of the tuples it has copied, so it goes on after a restart and
copies each tuple once. The members of its group also hold it (`held`), and keep results while this host is
away. Those are still taken for a while after the lifetime is over.
"""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from peerd import limits
from peerd.data import cbor
from peerd.data.names import group_holds, is_host_id
from peerd.data.patterns import Pattern
from peerd.errors import Full, PeerdError, StorageError
from peerd.peer_messages import Handlers
from peerd.ports import Action, Clock, Host, HostId, Timer
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.entry import Fields, Traits
from peerd.space.hosts import Hosts
from peerd.space.local.space import LocalSpace
from peerd.space.lookup.held import bounds
from peerd.space.lookup.held.kept import SeriesId
from peerd.space.lookup.memory import HOST_NOTES_BYTES, NOTE_BYTES, results_bytes
from peerd.space.lookup.notes import COPIED, Notes
from peerd.space.lookup.requester import Batch, Lookup, LookupRequester, Sink
from peerd.space.lookup.table import StoredTable, restore_tables
from peerd.space.messages import Result
from peerd.work import SEND_STEPS, Steps

_log = logging.getLogger(__name__)

_LOOKUPS, _MARKS = "lookup", "lookup.marks"


class CopyingLookups:
    def __init__(
        self, hosts: Hosts, lookups: LookupRequester, local: LocalSpace, accounting: Accounting, clock: Clock
    ) -> None:
        self.hosts = hosts
        self.lookups = lookups
        self.local = local
        self.accounting = accounting
        self.clock = clock
        self.copiers: dict[int, _Copier] = {}
        self.late: dict[_Copier, Timer] = {}  # those whose lifetime is over, oldest first
        # Those of them that never lost a holder, with the size of their notes.
        self.undisturbed: dict[_Copier, int] = {}
        self.handlers: Handlers = {messages.HOLDING: self._holding}

    def start(self, group: str, pattern: Pattern, until: float | None) -> None:
        key = self.accounting.new_id()
        if until is not None:
            stored = [group, pattern.wire, pattern.where, self.accounting.to_stored(until)]
            self.accounting.store.set_record(_LOOKUPS, str(key), cbor.encode(stored))
        self.lookups.start(_Copier(self, key, group, pattern, until).lookup)

    def restore(self) -> None:
        store = self.accounting.store
        for key, value in list(store.records(_LOOKUPS)):
            group, wire, where, until = cbor.decode_trusted(value)
            _Copier(self, int(key), group, Pattern(wire, where), self.accounting.from_stored(until))
        for note, _ in list(store.records(COPIED)):
            key, host, order = note.split("/")
            copier = self.copiers.get(int(key))
            if copier is None:
                store.set_record(COPIED, note, None)
            else:
                copier.notes_of(host).restore(int(order))
        restore_tables(store, _MARKS, {str(key): copier.marks for key, copier in self.copiers.items()})
        for copier in list(self.copiers.values()):
            copier.is_held = copier.lost_holder = True
            if copier.left > 0:
                self.lookups.start(copier.lookup)
            else:
                copier.await_late_results()

    def trim_late(self) -> None:
        most = self.accounting.budget.quotas.bytes // bounds.LATE_NOTES_QUOTA_PARTS
        undisturbed = self.undisturbed
        # The newest stays, for the results that were on their way when it ended.
        while len(undisturbed) > 1 and (
            len(self.late) > bounds.LATE_LOOKUPS or sum(undisturbed.values()) > most
        ):
            next(iter(undisturbed)).expire()
        if len(self.late) > bounds.LATE_LOOKUPS:
            next(iter(self.late)).expire()

    def warnings(self) -> list[str]:
        copiers = self.copiers.values()
        found = [f"a copying lookup is held up: {why}" for it in copiers for why in it.held_up.values()]
        found += [f"a copying lookup may miss tuples: {it.missed}" for it in copiers if it.missed]
        return list(dict.fromkeys(found))

    # From the hosts that hold a lookup

    def _known(self, host: HostId, key: int) -> _Copier | None:
        copier = self.copiers.get(key)
        if copier is None or copier.lookup.until is None:
            self.hosts.send(host, messages.STOP(self.hosts.me, key))
            return None
        return copier

    def _holding(self, host: HostId, key: int, refusal: list[str] | None) -> None:
        copier = self._known(host, key)
        if copier is None:
            return
        if refusal is not None:
            copier.missed = self.hosts.error_from(host, refusal).message
            _log.warning("a copying lookup may miss tuples: %s", copier.missed)
        if copier in self.late:
            copier.send_hold(host)

    def hold_up(self, host: HostId, key: int, reason: str) -> None:
        if (copier := self._known(host, key)) is not None:
            copier.held_up[host, True] = reason

    def copy_kept(self, host: HostId, request: int, key: int, id: SeriesId, results: list[Result]) -> None:
        if (copier := self._known(host, key)) is not None:
            steps = copier.kept_results(host, request, id, results)
            self.lookups.in_turn(copier.lookup, steps, results_bytes(results))


# A host, and whether results come from what it has kept and not from its answer.
_Source = tuple[HostId, bool]


class _Job(NamedTuple):
    """One batch to copy. Its source sends no more until `finish` has run."""

    source: _Source
    results: deque[Result]
    copy: Callable[[Result], None]
    finish: Callable[[], Steps]


class _Copier(Sink):
    """One copying lookup: the `Sink` of its answers, and the receiver of the results that holders kept."""

    def __init__(
        self, owner: CopyingLookups, key: int, group: str, pattern: Pattern, until: float | None
    ) -> None:
        self._owner = owner
        self._account = owner.lookups.account
        self._work = owner.lookups.work
        self._notes: dict[HostId, Notes] = {}
        # For each series of kept results, the last that was copied.
        self.marks = StoredTable(owner.accounting, _MARKS, str(key), bounds.LOOKUP_MARKS)
        self.is_held = False  # some host may hold it
        self.lost_holder = False  # and one of those has been out of reach
        self._holders: dict[HostId, None] = {}  # the hosts that were sent `hold` since they last came up
        self.missed: str | None = None
        self.held_up: dict[_Source, str] = {}
        # What could not be copied yet, with its size.
        self._waiting: dict[_Source, tuple[_Job, int, Timer]] = {}
        self.lookup = Lookup(key, group, pattern, until, self)
        owner.copiers[key] = self

    @property
    def copies(self) -> bool:
        return True

    @property
    def left(self) -> float:
        return 0.0 if self.lookup.until is None else self.lookup.until - self._owner.clock.now()

    @property
    def _is_over(self) -> bool:
        return self.lookup.key not in self._owner.copiers

    def notes_of(self, host: HostId) -> Notes:
        if host not in self._notes:
            prefix = f"{self.lookup.key}/{host}"
            self._notes[host] = Notes(prefix, self._owner.accounting.store, self._account, self._work)
            self._account.charge(HOST_NOTES_BYTES)
        return self._notes[host]

    # Holders

    def asking(self, host: Host) -> None:
        self._holders.pop(host.id, None)
        if group_holds(self.lookup.group, host.group):
            self._ensure_held(host.id)

    def _ensure_held(self, host: HostId) -> None:
        if host not in self._holders and self.left > 0 and self._owner.hosts.speaks(host, 2):
            self._holders[host] = None
            self.is_held = True
            self.send_hold(host)

    def send_hold(self, host: HostId) -> None:
        hosts, lookup = self._owner.hosts, self.lookup
        pattern = messages.write_pattern(lookup.pattern)
        hosts.send(
            host, messages.HOLD_LOOKUP(hosts.me, lookup.key, lookup.group, pattern, max(self.left, 0.0))
        )

    # Results of a host's answer

    def results(self, batch: Batch) -> Steps:
        host = batch.host.id
        if batch.inside and not self._is_over:
            self._ensure_held(host)
        on_disk = any(result.on_disk for result in batch.results)
        # The results themselves must not outlive their job.
        finish = partial(self._ask_for_more, batch._replace(results=[]), on_disk)
        yield from self._run(_Job((host, False), deque(batch.results), partial(self._copy, host), finish))

    def _copy(self, host: HostId, result: Result) -> None:
        notes = None if self.lookup.until is None else self.notes_of(host)
        if result.fields is None:
            if notes is not None:
                notes.went(result.order)
        elif notes is None:
            self._put(result, result.fields, lambda: None)
        elif not notes.confirm(result.order):
            notes.check_room()
            self._put(result, result.fields, partial(notes.add, result.order, result.on_disk))

    def _ask_for_more(self, batch: Batch, on_disk: bool) -> Steps:
        lookups, host = self._owner.lookups, batch.host.id
        notes = self._notes.get(host)
        if batch.current and notes is not None and notes.unseen:
            if batch.shared:
                yield from notes.forget_unseen()
            elif lookups.can_follow(host):
                lookups.follow(self.lookup, host, notes.take_unseen(limits.BATCH_TUPLES // 2))
            elif lookups.is_asked(self.lookup, host):
                yield from notes.forget_unseen()
        if on_disk and host in self._holders:
            # `more` lets the holder drop what it has kept of the batch.
            self._owner.accounting.store.sync(batch.more)
        else:
            batch.more()

    # Results that a host has kept

    def kept_results(self, host: HostId, request: int, id: SeriesId, results: list[Result]) -> Steps:
        copy, finish = partial(self._copy_kept, host, id), partial(self._confirm_kept, host, request, id)
        return self._run(_Job((host, True), deque(results), copy, finish))

    def _copy_kept(self, host: HostId, id: SeriesId, result: Result) -> None:
        if result.number <= self.marks.get(str(id)):
            return
        notes = self._notes.get(id.host)
        if result.fields is None:
            if notes is not None:
                notes.went(result.order)
        elif notes is None or not notes.knows(result.order):
            if notes is None:
                self._account.check(HOST_NOTES_BYTES)
                notes = self.notes_of(id.host)
            # If the host's own answer comes next, that says which tuples have gone.
            will_answer = host == id.host and self._owner.lookups.is_asked(self.lookup, host)
            if will_answer:
                notes.check_room()
            else:
                self._account.check(NOTE_BYTES)
            self._put(result, result.fields, partial(notes.add, result.order, result.on_disk, seen=False))
            if result.ttl is not None and not will_answer:
                now = self._owner.clock.now()
                notes.expire(result.order, now + result.ttl, now)
        self.marks.set(str(id), result.number)

    def _confirm_kept(self, host: HostId, request: int, id: SeriesId) -> Steps:
        hosts, mark = self._owner.hosts, self.marks.get(str(id))

        def synced() -> None:
            if hosts.speaks(host, 2):
                hosts.send(host, messages.RESULTS_HAVE(request, hosts.me, self.lookup.key, mark, mark, None))

        self._owner.accounting.store.sync(synced)
        yield from ()

    # Copying

    def _run(self, job: _Job) -> Steps:
        self.held_up.pop(job.source, None)
        self._end_wait(job.source)
        while job.results and not self._is_over:
            try:
                job.copy(job.results[0])
            except (Full, StorageError) as error:
                self.held_up[job.source] = error.message
                self._wait(job)
                return
            if self._work.spend(2 * SEND_STEPS + (job.results.popleft().weight >> 6)):
                yield None
        if not self._is_over:
            yield from job.finish()

    def _put(self, result: Result, fields: Fields, note: Action) -> None:
        owner = self._owner
        keep = "disk" if result.on_disk else "memory"
        expires = None if result.ttl is None else owner.clock.now() + result.ttl
        owner.accounting.check_room(result.weight, keep)
        note()
        owner.local.put(fields, result.weight, Traits(keep, expires, copy=True))

    def _wait(self, job: _Job) -> None:
        owner, size = self._owner, results_bytes(job.results)
        retry = partial(owner.lookups.in_turn, self.lookup, self._try_again(job.source))
        self._waiting[job.source] = (job, size, owner.clock.call_later(limits.TRANSFER_RETRY_SECONDS, retry))
        self._account.charge(size)

    def _try_again(self, source: _Source) -> Steps:
        if source in self._waiting:
            yield from self._run(self._waiting[source][0])

    def _end_wait(self, source: _Source) -> None:
        if source in self._waiting:
            _, size, timer = self._waiting.pop(source)
            timer.cancel()
            self._account.release(size)

    # Hosts that go

    def lost(self, host: Host) -> Steps:
        """Copies outlive their originals."""
        if host.id in self._holders:
            del self._holders[host.id]
            self.lost_holder = True
        self._end_wait((host.id, False))
        if self.lookup.until is not None:
            self.held_up.pop((host.id, False), None)
        if host.id in self._notes:
            yield from self._notes[host.id].doubt_all()

    def refused(self, host: Host, error: PeerdError) -> Steps:
        yield from self.lost(host)
        self.held_up[host.id, False] = error.message
        again = partial(self._owner.lookups.ask_again, self.lookup, host.id)
        self._owner.clock.call_later(limits.TRANSFER_RETRY_SECONDS, again)

    # Its end

    def stop(self) -> None:
        hosts = self._owner.hosts
        for host in hosts.streams.hosts if self.is_held else ():
            if hosts.speaks(host, 2):
                hosts.send(host, messages.STOP(hosts.me, self.lookup.key))
        self._delete()
        self._owner.lookups.end(self.lookup)

    def ended(self, answered: list[str], missed: list[str]) -> Steps:
        if self.held_up:
            reason = next(iter(self.held_up.values()))
            _log.warning("a copying lookup ended with tuples that it could not copy: %s", reason)
        if self.is_held and not self._is_over:
            # No results come late from this host, or from a group's shared tuples.
            for host in [it for it in self._notes if it == self._owner.hosts.me or not is_host_id(it)]:
                self._account.release(HOST_NOTES_BYTES)
                yield from self._notes.pop(host).forget_all()
            self.await_late_results()
        else:
            yield from self._free()

    def await_late_results(self) -> None:
        owner = self._owner
        for source in [source for source in self.held_up if not source[1]]:
            del self.held_up[source]
            self._end_wait(source)
        self._account.charge(self.lookup.size)
        owner.late[self] = owner.clock.call_later(self.left + bounds.LOOKUP_LATE_SECONDS, self.expire)
        if not self.lost_holder:
            owner.undisturbed[self] = sum(HOST_NOTES_BYTES + notes.size for notes in self._notes.values())
        owner.trim_late()

    def expire(self) -> None:
        self._owner.late.pop(self).cancel()
        self._owner.undisturbed.pop(self, None)
        self._account.release(self.lookup.size)
        self._delete()
        self._owner.lookups.in_turn(self.lookup, self._free())

    def _delete(self) -> None:
        """Its notes and marks can follow later: a start deletes those that have no lookup."""
        owner = self._owner
        if owner.copiers.pop(self.lookup.key, None) is not None and self.lookup.until is not None:
            owner.accounting.store.set_record(_LOOKUPS, str(self.lookup.key), None)

    def _free(self) -> Steps:
        self._delete()
        for source in list(self._waiting):
            self._end_wait(source)
        for notes in self._notes.values():
            yield from notes.forget_all()
        self._account.release(HOST_NOTES_BYTES * len(self._notes))
        yield from self.marks.clear(self._work)
