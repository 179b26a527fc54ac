"""All the lookups that this host holds for others, and their messages."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.data.patterns import Pattern, pattern_bytes
from peerd.errors import BadRequest, Full
from peerd.limits import Quotas
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry
from peerd.space.hosts import Hosts
from peerd.space.large.sender import LargeSender
from peerd.space.local.space import LocalSpace
from peerd.space.lookup.held import bounds
from peerd.space.lookup.held.keeper import SEARCHED, TRACKED
from peerd.space.lookup.held.kept import Kept, SeriesId, Usage
from peerd.space.lookup.held.lookup import DELIVERED, HELD, HeldLookup, Parts, name_of
from peerd.space.lookup.held.passing import Passing
from peerd.space.lookup.memory import HELD_BYTES
from peerd.space.lookup.responder import Answer, LookupResponder
from peerd.space.lookup.table import StoredTable, restore_tables
from peerd.space.messages import Result
from peerd.work import SEND_STEPS

_STOPPED = "held.stopped"
# The asker's word on the lifetime replaces this host's own count if they are further apart.
_DRIFT_SECONDS = 1.0


class LookupHolder:
    """`copy(host, request, lookup, series, results)` takes the results that have reached their asker."""

    def __init__(
        self,
        hosts: Hosts,
        local: LocalSpace,
        large: LargeSender,
        answers: LookupResponder,
        accounting: Accounting,
        clock: Clock,
        quotas: Quotas,
        copy: Callable[[HostId, int, int, SeriesId, list[Result]], None],
    ) -> None:
        self._hosts = hosts
        self._work = local.work
        self._answers = answers
        self._accounting = accounting
        self._clock = clock
        self._quotas = quotas
        self._copy = copy
        self._parts = Parts(hosts, local, large, accounting, clock, Usage(), self._closed)
        self._visit_numbers = itertools.count(1)
        self._lookups: dict[str, HeldLookup] = {}
        self._passing = Passing(self._parts, self._lookups)
        self._stopped = StoredTable(accounting, _STOPPED, "", bounds.STOPPED_LOOKUPS)
        self._refused = ("", 0.0)  # why it last refused a lookup, and when that one ends
        answers.on_opened = self._answer_opened
        self.handlers: Handlers = {
            messages.HOLD_LOOKUP: self._hold,
            messages.STOP: self._stop,
            messages.RESULTS: self._results,
            messages.RESULTS_HAVE: self._have,
        }

    def restore(self, rows: list[tuple[Entry, list[Any]]]) -> None:
        """`rows` are the kept results, oldest first, each with its state."""
        store, lookups = self._accounting.store, self._lookups
        for name, value in list(store.records(HELD)):
            lookups[name] = HeldLookup.stored(self._parts, name, value)
        for name, value in list(store.records(SEARCHED)):
            if name in lookups:
                lookups[name].keeper.restore(value)
            else:
                store.set_record(SEARCHED, name, None)
        restore_tables(store, _STOPPED, {"": self._stopped})
        restore_tables(store, DELIVERED, {name: held.delivered for name, held in lookups.items()})
        restore_tables(store, TRACKED, {name: held.keeper.tracked for name, held in lookups.items()})
        for entry, (name, host, life, number, gone) in rows:
            id = SeriesId(host, life)
            # A lookup that was closed and held again may have left rows behind.
            if name in lookups and number > lookups[name].results.newest(id):
                lookups[name].results.adopt(Kept(id, number, entry, gone))
            else:
                self._accounting.destroy(entry)
        for held in lookups.values():
            held.update()
        self._passing.plan()

    def stats(self) -> dict[str, int]:
        return {"held_lookups": len(self._lookups), "kept_results": self._parts.usage.count}

    def warnings(self) -> list[str]:
        found: dict[str, None] = {}
        for held in self._lookups.values():
            if reason := held.keeper.short or held.keeper.missed or held.refusal:
                asker = self._hosts.name_of(held.asker)
                found[f"not all results of a copying lookup from {asker} could be kept: {reason}"] = None
        if self._clock.now() < self._refused[1]:
            found[f"another host's copying lookup could not be held: {self._refused[0]}"] = None
        return list(found)

    # The `lookups` op

    def of_absent_askers(self) -> list[HeldLookup]:
        return [held for held in self._lookups.values() if held.asker not in self._parts.visits]

    def stop(self, id: str) -> dict[str, Any] | None:
        """For an asker that may never return. If it does, it asks again. None if no such lookup is held."""
        for held in self.of_absent_askers():
            if f"{held.key:x}" == id:
                stopped = held.describe(self._clock.now())
                self._stop(self._hosts.me, held.asker, held.key)
                return {"lookups": [stopped]}
        return None

    # Hosts

    def up(self, host: HostId) -> None:
        if self._hosts.speaks(host, 2):
            self._parts.visits[host] = next(self._visit_numbers)
            self._tell_lookups(host)

    def down(self, host: HostId) -> None:
        if self._parts.visits.pop(host, None) is not None:
            self._tell_lookups(host)
            self._passing.plan()

    def changed(self, host: HostId) -> None:
        self._passing.met(host)

    def _tell_lookups(self, host: HostId) -> None:
        concerned = [held for held in self._lookups.values() if host in (held.asker, held.parent)]
        self._work.for_each(concerned, partial(self._tell_lookup, host))

    def _tell_lookup(self, host: HostId, held: HeldLookup) -> None:
        held.wake()
        if host == held.asker and host in self._parts.visits and not held.closed:
            held.report()

    def regroup(self) -> None:
        self._work.for_each(list(self._lookups.values()), HeldLookup.update)

    # Lookups

    def _hold(
        self, host: HostId, asker: HostId, key: int, group: str, pattern: Pattern, lifetime: float
    ) -> None:
        if host not in self._parts.visits or asker == self._hosts.me:
            raise BadRequest("a lookup is not held on protocol 1, nor for oneself")
        name, until = name_of(asker, key), self._clock.now() + lifetime
        self._work.spend(SEND_STEPS)
        if host == asker:
            # It may have crashed before it had stored the stop.
            self._stopped.discard(name)
        held = self._lookups.get(name)
        if name in self._stopped.items:
            self._hosts.send(host, messages.STOP(asker, key))
        elif held is None and lifetime > 0:
            held = self._open(host, asker, key, group, pattern, until)
        elif held and host == asker and abs(until - max(held.until, self._clock.now())) > _DRIFT_SECONDS:
            self._set_end(held, until)
        if held is not None and host != asker:
            self._passing.offered(held, host)

    def _open(
        self, host: HostId, asker: HostId, key: int, group: str, pattern: Pattern, until: float
    ) -> HeldLookup | None:
        try:
            if len(self._lookups) >= self._quotas.lookups:
                raise Full("too many lookups are held; raise --max-lookups")
            self._accounting.budget.lookups.check(HELD_BYTES + pattern_bytes(pattern))
        except Full as error:
            self._refused = (error.message, until)
            if host == asker:
                self._hosts.send(host, messages.HOLDING(key, [error.code, error.message]))
            return None
        held = self._lookups[name_of(asker, key)] = HeldLookup(self._parts, asker, key, group, pattern, host)
        self._set_end(held, until)
        if (answer := self._answers.get(asker, key)) is not None:
            self._answer_opened(answer)
        if host != asker and asker in self._parts.visits:
            held.report()
        return held

    def _set_end(self, held: HeldLookup, until: float) -> None:
        held.until = until
        held.save()
        held.update()
        if held.asker not in self._parts.visits:
            self._passing.plan()

    def _answer_opened(self, answer: Answer) -> None:
        if self._lookups and (held := self._lookups.get(name_of(answer.host, answer.key))) is not None:
            held.keeper.attach(answer)

    def _closed(self, held: HeldLookup) -> None:
        del self._lookups[held.name]

    def _stop(self, host: HostId, asker: HostId, key: int) -> None:
        held = self._lookups.get(name_of(asker, key))
        if held is None:
            return
        if held.lasts:
            self._stopped.set(held.name, 1)
        for other in self._passing.relying_on(held):
            if other not in (host, asker):
                self._hosts.send(other, messages.STOP(asker, key))
        held.close()

    # Results

    def _results(
        self,
        host: HostId,
        request: int,
        asker: HostId,
        key: int,
        origin: HostId,
        life: int,
        results: list[Result],
    ) -> None:
        if len(results) > limits.BATCH_TUPLES:
            raise BadRequest(f"a batch has at most {limits.BATCH_TUPLES} results")
        id, name = SeriesId(origin, life), name_of(asker, key)
        held = self._lookups.get(name)
        if asker == self._hosts.me:
            self._copy(host, request, key, id, results)
        elif name in self._stopped.items:
            self._hosts.send(host, messages.STOP(asker, key))
        elif held is None or origin == self._hosts.me:
            refusal = ["full", "it does not carry these results"]
            self._hosts.send(host, messages.RESULTS_HAVE(request, asker, key, 0, 0, refusal))
        else:
            mark, stopped_by = held.carry(id, results)
            delivered = held.delivered.get(str(id))
            self._hosts.send(host, messages.RESULTS_HAVE(request, asker, key, mark, delivered, stopped_by))

    def _have(
        self,
        host: HostId,
        request: int,
        asker: HostId,
        key: int,
        mark: int,
        delivered: int,
        refusal: list[str] | None,
    ) -> None:
        if request and (held := self._lookups.get(name_of(asker, key))) is not None:
            held.answered(host, request, mark, delivered, refusal is not None)
