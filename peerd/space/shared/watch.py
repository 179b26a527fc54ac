"""`watch`: the shared tuples that match a pattern, and then each change to them.

A watch notes which names match. For a slow client it also notes one event for each name, which the next
change of that name replaces. So it skips values, and its memory is bounded by the number of names.
"""

from __future__ import annotations

import itertools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

from peerd.budget import Account
from peerd.data.long.runs import write_later
from peerd.data.patterns import Pattern, pattern_bytes
from peerd.data.weights import LongWeight
from peerd.ports import Call, Clock, Stop, gets_last_try, stop_error
from peerd.space.entry import Entry, Fields
from peerd.space.local.index import START
from peerd.space.local.pattern_index import Line, PatternIndex, oldest_first
from peerd.space.local.space import LocalSpace
from peerd.space.lookup.memory import LOOKUP_BYTES
from peerd.space.shared.replica import Replica
from peerd.space.shared.writes import CHANGED, EXPIRED, Write
from peerd.work import RECORD_STEPS, SEND_STEPS, Steps, Task, takes_long, unfinished

# What a watch is charged for each name that matches, and for each event or change that waits.
MATCH_BYTES = 112
EVENT_BYTES = 512
# Trying this many watches is as quick as asking the index which of them a change concerns.
_FEW_WATCHES = 4
# Present matches that are sent in one slice.
_SLICE_EVENTS = 64


class _Event(NamedTuple):
    group: str
    write: Write
    reason: str | None  # why the tuple went, or None if it was set
    is_known: bool  # the client has an earlier value of the name

    @property
    def bytes(self) -> int:
        """Nothing else holds a value that has gone."""
        return EVENT_BYTES + (0 if self.reason is None else self.write.weight)


class Watch:
    __slots__ = (
        *("_call", "_charged", "_cursor", "_ending", "_is_sending", "_matches", "_newest", "_owner"),
        *("_pattern", "_unsent", "_work"),
    )

    def __init__(self, call: Call, pattern: Pattern, newest: int, owner: Watches) -> None:
        self._call = call
        self._pattern = pattern
        self._owner = owner
        self._work = owner.local.work
        # The search for the present matches goes from `cursor`, which is None once it is over, to `newest`.
        self._cursor: int | None = START
        self._newest = newest
        self._matches: dict[bytes, Write] = {}
        self._unsent: OrderedDict[bytes, _Event] = OrderedDict()
        self._charged = 0
        self._is_sending = False  # a task does that, or the client's reading will start one
        self._ending: Stop | None = None
        call.on_stop = self._stop

    def start(self) -> None:
        self._is_sending = True
        if self._charge(LOOKUP_BYTES + pattern_bytes(self._pattern)):
            self._resume()

    def _stop(self, reason: Stop) -> None:
        if self._cursor is not None and gets_last_try(self._call, reason):
            self._ending = reason
        else:
            self._call.fail(stop_error(reason, "the time for watching is over"))
            self._close()

    def _close(self) -> None:
        self._owner.watches.discard(self)
        self._owner.account.release(self._charged)
        self._charged, self._matches, self._unsent = 0, {}, OrderedDict()

    def _charge(self, size: int) -> bool:
        """False if that ended the watch."""
        account = self._owner.account
        if size > 0 and not account.admits(size):
            self._call.fail(account.full(size))
            self._close()
            return False
        self._charged += size
        if size > 0:
            account.charge(size)
        else:
            account.release(-size)
        return True

    def review(self, replica: Replica, name: bytes, reason: str) -> None:
        """Looks at a name that may have changed. A long value must have been through `Work.decide`."""
        write, known = replica.writes.get(name), self._matches.get(name)
        if write is not None and write.is_shown and write.fields is not None:
            # The search for the present matches has yet to come to it.
            cursor, order = self._cursor, write.order
            is_ahead = cursor is not None and order is not None and cursor < order <= self._newest
            if write is known or (known is None and is_ahead):
                return
            if write.expires is not None and write.expires <= self._owner.clock.now():
                reason = EXPIRED
            elif self._work.matches(self._pattern, write.fields, write.weight):
                if known is not None or self._charge(MATCH_BYTES):
                    self._matches[name] = write
                    self._tell(name, replica.group, write, None, known is not None)
                return
            else:
                reason = CHANGED
        if known is not None:
            del self._matches[name]
            self._charge(-MATCH_BYTES)
            self._tell(name, replica.group, known, reason, True)

    def _tell(self, name: bytes, group: str, write: Write, reason: str | None, is_known: bool) -> None:
        if not self._is_sending and not self._call.congested:
            self._send(group, write, reason)
            return
        before = self._unsent.get(name)
        if before is not None:
            self._charge(-before.bytes)
        event = _Event(group, write, reason, is_known if before is None else before.is_known)
        if event.reason is not None and not event.is_known:
            del self._unsent[name]
        elif self._charge(event.bytes):
            self._unsent[name] = event
            if not self._is_sending:
                self._is_sending = True
                self._call.when_drained(self._resume)

    def _send(self, group: str, write: Write, reason: str | None) -> None:
        fields: dict[str, Any] = {"tuple": write_later(write.fields, write.weight), "group": group}
        self._work.spend(SEND_STEPS + (write.weight >> 6))
        if reason is not None:
            self._call.event("unset", fields | {"reason": reason})
            return
        origin, now = write.writer.origin, self._owner.clock.now()
        fields["host"], fields["host_id"] = origin.host_name, origin.host
        # Rounding is slow, and most events are fresh.
        fields["age"] = 0.0 if now - write.born < 0.0005 else round(now - write.born, 3)
        if write.expires is not None:
            fields["ttl"] = round(max(write.expires - now, 0), 3)
        if origin.keep != "disk":
            fields["keep"] = origin.keep
        self._call.event("set", fields)

    def _resume(self) -> None:
        self._work.start(self._catch_up())

    def _catch_up(self) -> Steps:
        call = self._call
        while not call.done and (self._cursor is not None or self._unsent):
            if call.congested:
                call.when_drained(self._resume)
                return
            if self._cursor is not None:
                self._search(self._cursor)
            else:
                event = self._unsent.popitem(last=False)[1]
                self._charge(-event.bytes)
                self._send(event.group, event.write, event.reason)
            if self._work.spend(RECORD_STEPS):
                yield None
        self._is_sending = False

    def _search(self, after: int) -> None:
        owner, call = self._owner, self._call
        found, cursor = owner.local.replicas.search(self._pattern, after, _SLICE_EVENTS, owner.clock.now())
        for entry in found:
            replica, write = owner.write_of(entry)
            if entry.order <= self._newest and write.name not in self._matches:
                if call.done or not self._charge(MATCH_BYTES):
                    return
                self._matches[write.name] = write
                self._send(replica.group, write, None)
            if call.congested:
                cursor = entry.order
                break
        self._cursor = None if cursor is None or cursor >= self._newest else cursor
        if self._cursor is None:
            call.event("current", {})
            if self._ending is not None:
                self._stop(self._ending)


class _Change(NamedTuple):
    replica: Replica
    reason: str
    lines: dict[Line[Watch], None]


class Watches:
    """`write_of` gives the write that an entry of the space shows."""

    def __init__(
        self,
        local: LocalSpace,
        account: Account,
        clock: Clock,
        write_of: Callable[[Entry], tuple[Replica, Write]],
    ) -> None:
        self.local = local
        self.account = account
        self.clock = clock
        self.write_of = write_of
        self.watches: PatternIndex[Watch] = PatternIndex()
        self._ages = itertools.count()
        # By name. They wait only if there are too many watches to look at in one turn.
        self._changes: OrderedDict[bytes, _Change] = OrderedDict()
        self._task: Task | None = None

    def start(self, call: Call, pattern: Pattern, newest: int) -> None:
        watch = Watch(call, pattern, newest, self)
        self.watches.add(watch, pattern, next(self._ages))
        watch.start()

    def changed(
        self, replica: Replica, name: bytes, old: Fields | None, new: Fields | None, reason: str
    ) -> None:
        if not self.watches.places:
            return
        work, write = self.local.work, replica.writes.get(name)
        is_short = write is None or type(write.weight) is not LongWeight
        if len(self.watches) <= _FEW_WATCHES and is_short and not (work.exhausted or unfinished(self._task)):
            for watch in list(self.watches.places):
                watch.review(replica, name, reason)
            return
        lines = {line: None for fields in (old, new) if fields for line in self.watches.lines(fields)}
        if not lines:
            return
        if name in self._changes:
            lines |= self._changes[name].lines
        else:
            self.account.charge(EVENT_BYTES)
        self._changes[name] = _Change(replica, reason, lines)
        if not unfinished(self._task):
            self._task = work.start(self._review_all())

    def _review_all(self) -> Steps:
        while self._changes:
            name, change = self._changes.popitem(last=False)
            self.account.release(EVENT_BYTES)
            for place in oldest_first(list(change.lines), next(self._ages)):
                if place.item is not None:
                    yield from self._decide(place.pattern, change.replica, name)
                # The watch may have ended meanwhile.
                if place.item is not None:
                    place.item.review(change.replica, name, change.reason)
                if self.local.work.spend(RECORD_STEPS):
                    yield None

    def _decide(self, pattern: Pattern, replica: Replica, name: bytes) -> Steps:
        """Matches a long value in slices, and then any that has replaced it meanwhile."""
        decided = None
        while (write := replica.writes.get(name)) is not decided and write is not None and write.fields:
            if takes_long(pattern, write.weight):
                yield from self.local.work.decide(pattern, write.fields, write.weight)
            decided = write
