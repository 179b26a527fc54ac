"""Lookups asked on this host.

The asker sends its lookup straight to each reachable host, and to each that comes later, with the lifetime
that is left. Hosts in between only relay it and nobody passes it on, so it cannot loop. Each host decides
for itself whether it is in the group.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Protocol

from peerd.data.names import group_holds
from peerd.data.patterns import Pattern
from peerd.errors import Full, PeerdError
from peerd.limits import Quotas
from peerd.peer_messages import Handlers
from peerd.ports import Clock, Host, HostId, Message, Timer
from peerd.space import messages
from peerd.space.hosts import Hosts
from peerd.space.lookup.responder import LookupResponder
from peerd.space.messages import (
    CURRENT,
    OUTSIDE,
    SEARCHING,
    Result,
    write_pattern,
)


class Sink(Protocol):
    """Where a lookup's results go."""

    def results(self, host: Host, results: list[Result], more: Callable[[], None]) -> None:
        """Calls `more` when it is ready for that host's next batch."""

    def lost(self, host: Host) -> None:
        """The host went down or left the group."""

    def refused(self, host: Host, error: PeerdError) -> None: ...

    def ended(self, answered: list[str], missed: list[str]) -> None: ...


class Lookup:
    def __init__(self, key: int, group: str, pattern: Pattern, until: float | None, sink: Sink) -> None:
        self.key = key
        self.group = group
        self.pattern = pattern
        self.until = until
        self.sink = sink
        self.continuous = until is not None
        self.timer: Timer | None = None
        self.asked: dict[HostId, Host] = {}
        self.searching: dict[HostId, None] = {}
        # The members that were asked: their names, and whether they have answered in full.
        self.members: dict[HostId, tuple[str, bool]] = {}


class LookupRequester:
    def __init__(
        self,
        hosts: Hosts,
        answers: LookupResponder,
        clock: Clock,
        quotas: Quotas,
        send: Callable[[HostId, Message], None],
    ) -> None:
        self._hosts = hosts
        self._answers = answers
        self._clock = clock
        self._quotas = quotas
        self._send = send
        self._lookups: dict[int, Lookup] = {}
        self.handlers: Handlers = {
            messages.FOUND: self._found,
            messages.UNANSWERED: self._unanswered,
        }

    def __len__(self) -> int:
        return len(self._lookups)

    def check_room(self) -> None:
        if len(self._lookups) >= self._quotas.lookups:
            raise Full(f"{self._quotas.lookups} lookups are open; end some, or raise --max-lookups")

    def start(self, lookup: Lookup) -> None:
        self._lookups[lookup.key] = lookup
        if lookup.until is not None:
            lookup.timer = self._clock.call_later(lookup.until - self._clock.now(), partial(self.end, lookup))
        for host in self._hosts.everyone():
            self._ask(lookup, host)

    def hurry(self, lookup: Lookup) -> None:
        """Ends a continuous lookup once the hosts that it has asked have answered."""
        lookup.continuous = False
        self._end_if_answered(lookup)

    def end(self, lookup: Lookup) -> None:
        if self._lookups.pop(lookup.key, None) is None:
            return
        if lookup.timer is not None:
            lookup.timer.cancel()
        for host in lookup.asked:
            self._send(host, messages.ENOUGH(lookup.key))
        answered = sorted(name for name, complete in lookup.members.values() if complete)
        lookup.sink.ended(
            answered, sorted(name for name, complete in lookup.members.values() if not complete)
        )

    def up(self, host: HostId) -> None:
        for lookup in self._lookups.values():
            if lookup.continuous:
                self._ask(lookup, self._hosts.streams.hosts[host])

    def down(self, host: HostId) -> None:
        for lookup in list(self._lookups.values()):
            if host in lookup.asked:
                lookup.searching.pop(host, None)
                lookup.sink.lost(lookup.asked.pop(host))
                self._end_if_answered(lookup)

    def ask_again(self, lookup: Lookup, host: HostId) -> None:
        """For a host that refused, unless the lookup is over, or the host is away or was asked since."""
        known = next((known for known in self._hosts.everyone() if known.id == host), None)
        if lookup.key in self._lookups and known is not None and host not in lookup.asked:
            self._ask(lookup, known)

    def _ask(self, lookup: Lookup, host: Host) -> None:
        lookup.asked[host.id] = host
        lookup.searching[host.id] = None
        if group_holds(lookup.group, host.group):
            lookup.members.setdefault(host.id, (host.name, False))
        left = None if lookup.until is None else max(lookup.until - self._clock.now(), 0.0)
        pattern = lookup.pattern
        if host.id == self._hosts.me:
            # At once, so that it sees what the client's next request does.
            self._answers.find(host.id, lookup.key, lookup.group, pattern, left)
        else:
            self._send(host.id, messages.FIND(lookup.key, lookup.group, write_pattern(pattern), left))

    def _found(self, host_id: HostId, key: int, results: list[Result], progress: str) -> None:
        lookup = self._lookups.get(key)
        if lookup is None or host_id not in lookup.asked:
            return
        host = lookup.asked[host_id]
        complete = lookup.members.get(host_id, ("", False))[1]
        if progress != OUTSIDE:
            lookup.members[host_id] = (host.name, complete or progress == CURRENT)
        elif not complete:
            lookup.members.pop(host_id, None)
        if progress != SEARCHING:
            lookup.searching.pop(host_id, None)
            if lookup.until is None:
                del lookup.asked[host_id]
        if progress == OUTSIDE:
            lookup.sink.lost(host)
        lookup.sink.results(host, results, partial(self._more, lookup, host))
        self._end_if_answered(lookup)

    def _more(self, lookup: Lookup, host: Host) -> None:
        if lookup.key in self._lookups and lookup.asked.get(host.id) is host:
            self._send(host.id, messages.MORE(lookup.key))

    def _unanswered(self, host: HostId, key: int, refusal: list[str]) -> None:
        lookup = self._lookups.get(key)
        if lookup is not None and host in lookup.asked:
            lookup.searching.pop(host, None)
            lookup.sink.refused(lookup.asked.pop(host), self._hosts.error_from(host, refusal))
            self._end_if_answered(lookup)

    def _end_if_answered(self, lookup: Lookup) -> None:
        if not lookup.continuous and not lookup.searching:
            self.end(lookup)
