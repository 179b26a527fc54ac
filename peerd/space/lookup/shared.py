"""The shared tuples that a lookup finds. Many members have a replica of each, and one of them reports it.

An ordinary answer leaves replicas out, and only names the groups in which it met one. For each such group the
asker then reads one replica: its own if it is in that group, so that nothing crosses a link, or else that of
the first host that named it. If that host goes, the next takes over. Every replica gives a value the same
number, so to the lookup's sink a group looks like one host, which is there as long as any of them is.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import partial

from peerd import limits
from peerd.data.names import group_holds
from peerd.peer_messages import Handlers
from peerd.ports import Clock, Host, HostId, Message, Timer
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.hosts import Hosts
from peerd.space.lookup.memory import LOOKUP_BYTES, LOOKUP_HOST_BYTES
from peerd.space.lookup.requester import Batch, Lookup, LookupRequester
from peerd.space.messages import CURRENT, OUTSIDE, Result

# A single answer reads a replica once the members have answered, since what one of them has just set has then
# arrived. It waits no longer than this for a silent one.
_ANSWERS_SECONDS = 0.25


class SharedLookups:
    """`send` reaches this host too."""

    def __init__(
        self,
        hosts: Hosts,
        lookups: LookupRequester,
        accounting: Accounting,
        clock: Clock,
        send: Callable[[HostId, Message], None],
    ) -> None:
        self.hosts = hosts
        self.lookups = lookups
        self.accounting = accounting
        self.clock = clock
        self.send = send
        self.handlers: Handlers = {messages.FOUND_SHARED: self._found_shared}

    def _found_shared(self, host: HostId, key: int, group: str) -> None:
        lookup = self.lookups.asked_of(host, key)
        if lookup is None:
            return
        if group not in lookup.shared:
            if not self.lookups.account.fits(LOOKUP_BYTES):
                self.lookups.give_up_on(lookup, host, self.lookups.account.full())
                return
            lookup.shared[group] = _Group(self, lookup, group)
        lookup.shared[group].add(lookup.asked[host].host)


class _Group:
    """One lookup's reading of one group's shared tuples. It reads the replica of its *reporter*."""

    def __init__(self, owner: SharedLookups, lookup: Lookup, group: str) -> None:
        self._owner = owner
        self._lookups = owner.lookups
        self._lookup = lookup
        self._group = group
        # What stands for it as a host. It is part of the keys of a copying lookup's notes.
        self._id = "shared-" + hashlib.sha256(group.encode()).hexdigest()[:16]
        self._members: dict[HostId, tuple[str, int | None]] = {}  # those with a match: name and visit
        self._reporter: tuple[HostId, int] | None = None  # with the key of its answer
        self._is_back = False  # the reporter has named the group again, so it has left and come back
        self._timer: Timer | None = None
        self._is_done = False  # all that was there has been reported, or cannot be
        self._size = LOOKUP_BYTES
        self._lookups.account.charge(self._size)

    # Members

    def add(self, host: Host) -> None:
        if host.id not in self._members:
            self._size += LOOKUP_HOST_BYTES
            self._lookups.account.charge(LOOKUP_HOST_BYTES)
        self._members[host.id] = (host.name, self._lookups.visit_of(host.id))
        if self._reporter is not None:
            self._is_back = self._is_back or self._reporter[0] == host.id
        elif self._timer is None:
            if self._lookup.until is not None:
                self._read()
            elif not self._is_done:
                self._timer = self._owner.clock.call_later(_ANSWERS_SECONDS, self._try_again)

    def check(self, host: HostId) -> None:
        if host in self._members and self._members[host][1] != self._lookups.visit_of(host):
            self.remove(host)

    def remove(self, host: HostId) -> None:
        if self._members.pop(host, None) is None:
            return
        self._size -= LOOKUP_HOST_BYTES
        self._lookups.account.release(LOOKUP_HOST_BYTES)
        if not (self._members or self._reporter or self._is_done):
            self._note_missed(host)
        # This host's replica counts even if this host is outside the lookup's group.
        is_reporter = self._reporter is not None and self._reporter[0] == host != self._owner.hosts.me
        if is_reporter or not self._members:
            self._replace_reporter()

    # Reading

    def _host(self, reporter: HostId | None = None) -> Host:
        """It has the name of a member with a replica."""
        member = self._members.get(reporter or "") or next(iter(self._members.values()), ("", None))
        return Host(self._id, member[0], self._group, 0)

    def _read(self) -> None:
        owner, lookup, me = self._owner, self._lookup, self._owner.hosts.streams.me
        self._stop_timer()
        present = [
            host for host, (_, visit) in self._members.items() if visit == owner.lookups.visit_of(host)
        ]
        others = [host for host in present if host != me.id]
        reporters = [me.id] if present and group_holds(self._group, me.group) else others
        self._is_done = not reporters
        if not reporters:
            self._lookups.in_turn(lookup, lookup.sink.lost(self._host()))
            return
        key = owner.accounting.new_id()
        self._reporter, self._is_back = (reporters[0], key), False
        self._lookups.readers[key] = self
        left = None if lookup.until is None else max(lookup.until - owner.clock.now(), 0.0)
        pattern = messages.write_pattern(lookup.pattern)
        owner.send(reporters[0], messages.FIND_SHARED(key, self._group, pattern, left))

    def _try_again(self) -> None:
        self._read()
        self._lookups.end_if_answered(self._lookup)

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _stop_reading(self) -> None:
        self._stop_timer()
        if self._reporter is None:
            return
        (host, key), self._reporter = self._reporter, None
        del self._lookups.readers[key]
        if host == self._owner.hosts.me or self._owner.hosts.speaks(host, 2):
            self._owner.send(host, messages.ENOUGH(key))
        self._note_missed(host)

    def _note_missed(self, host: HostId) -> None:
        """This host's replica has not been read to its end. In a continuous lookup another takes over."""
        if not self._is_done and not self._lookup.continuous:
            name = self._lookup.members.get(host, (self._owner.hosts.name_of(host),))[0]
            self._lookup.members[host] = (name, False)
            self._is_done = True

    def _replace_reporter(self) -> None:
        self._stop_reading()
        lookup = self._lookup
        if lookup.continuous:
            self._lookups.in_turn(lookup, lookup.sink.doubt(self._host()))
            self._read()

    def found(self, host: HostId, results: list[Result], progress: str) -> None:
        reporter = self._reporter
        if reporter is None or reporter[0] != host:
            return
        if progress == OUTSIDE:
            if not self._is_back:
                self.remove(host)
            if self._reporter is reporter:
                self._replace_reporter()
        else:
            self._is_done = self._is_done or progress == CURRENT
            more = partial(self._more, reporter)
            batch = Batch(self._host(host), results, progress == CURRENT, False, more, shared=True)
            self._lookups.deliver(self._lookup, batch)
        self._lookups.end_if_answered(self._lookup)

    def _more(self, reporter: tuple[HostId, int]) -> None:
        if self._reporter is reporter and not (self._is_done and self._lookup.until is None):
            self._owner.send(reporter[0], messages.MORE(reporter[1]))

    def unanswered(self, host: HostId, refusal: list[str]) -> None:
        if self._reporter is None or self._reporter[0] != host:
            return
        lookup, error = self._lookup, self._owner.hosts.error_from(host, refusal)
        self._stop_reading()
        if lookup.continuous:
            if host in self._members:
                self._members[host] = self._members.pop(host)
            self._timer = self._owner.clock.call_later(limits.TRANSFER_RETRY_SECONDS, self._try_again)
        self._lookups.in_turn(lookup, lookup.sink.refused(self._host(), error))
        self._lookups.end_if_answered(lookup)

    # The lookup's end

    def finish(self) -> bool:
        if self._reporter is None and not self._is_done:
            self._read()
        return self._is_done

    def close(self) -> None:
        self._stop_reading()
        self._members.clear()
        self._lookups.account.release(self._size)
