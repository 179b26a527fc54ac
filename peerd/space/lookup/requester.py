"""Lookups asked on this host.

The asker sends its lookup straight to each reachable host, and to each that comes later, with the lifetime
that is left. Each host decides for itself whether it is in the group. Only a copying lookup is passed on,
while its asker is away: see `held`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from peerd import limits
from peerd.budget import Account
from peerd.data.names import group_holds
from peerd.data.patterns import Pattern, pattern_bytes
from peerd.data.values import brief
from peerd.errors import Full, NotFound, PeerdError
from peerd.limits import Quotas
from peerd.peer_messages import Handlers
from peerd.ports import Clock, Host, HostId, Message, Timer
from peerd.space import messages
from peerd.space.hosts import NO_REST, Hosts
from peerd.space.lookup.memory import ANSWER_BYTES, LOOKUP_BYTES, LOOKUP_HOST_BYTES, results_bytes
from peerd.space.lookup.responder import LookupResponder
from peerd.space.messages import CURRENT, OUTSIDE, SEARCHING, Result, write_pattern
from peerd.work import SEND_STEPS, TRY_STEPS, Steps, Task, Work, unfinished

# Lookups that are sent together to a host that comes up, since it handles all that one read brings. The next
# go when it has answered as many, or after the wait, since some may search for long.
ASK_BURST_LOOKUPS = 256
ASK_BURST_SECONDS = 1.0


class Batch(NamedTuple):
    """Results from one host."""

    host: Host
    results: list[Result]
    current: bool  # with these, the host has reported all that it had when it was asked
    inside: bool  # it is in the group
    more: Callable[[], None]  # asks for the next batch
    shared: bool = False  # they are one group's shared tuples, and `host` stands for that group


class Sink:
    """Where a lookup's results go: here, nowhere. The steps that its methods return run in order."""

    @property
    def copies(self) -> bool:
        return False

    def asking(self, host: Host) -> None:
        """The lookup is about to be sent to this host."""

    def results(self, batch: Batch) -> Steps:
        yield from ()

    def lost(self, host: Host) -> Steps:
        """The host went down or left the group."""
        yield from ()

    def doubt(self, host: Host) -> Steps:
        """The host reports all that it has again. What it does not report by `current` has gone."""
        return self.lost(host)

    def refused(self, host: Host, error: PeerdError) -> Steps:
        yield from ()

    def ended(self, answered: list[str], missed: list[str]) -> Steps:
        yield from ()

    def stop(self) -> None:
        """Ends the lookup, because a client said so with `lookups`."""


class SharedGroup(Protocol):
    """Reads one group's shared tuples for a lookup: `lookup.shared`."""

    def add(self, host: Host) -> None:
        """This member has a match."""

    def check(self, host: HostId) -> None:
        """This host may have gone down."""

    def remove(self, host: HostId) -> None: ...

    def found(self, host: HostId, results: list[Result], progress: str) -> None: ...

    def unanswered(self, host: HostId, refusal: list[str]) -> None: ...

    def finish(self) -> bool:
        """All members have answered. Returns whether it is done too."""

    def close(self) -> None: ...


class Listed(Protocol):
    """A line of the `lookups` op."""

    pattern: Pattern

    def describe(self, now: float) -> dict[str, Any]: ...


class _Asked(NamedTuple):
    host: Host
    visit: int  # which of the host's times up


class _Update:
    """Tells each lookup that one host came or went."""

    def __init__(self) -> None:
        self.task: Task | None = None
        self.unanswered = 0  # of the present burst
        self.pause: Task | None = None  # ended when they are answered


class Lookup:
    def __init__(self, key: int, group: str, pattern: Pattern, until: float | None, sink: Sink) -> None:
        self.key = key
        self.group = group
        self.pattern = pattern
        self.until = until
        self.sink = sink
        self.continuous = until is not None
        self.timer: Timer | None = None
        self.asked: dict[HostId, _Asked] = {}
        self.searching: dict[HostId, None] = {}
        # The members that were asked: their names, and whether they have answered in full.
        self.members: dict[HostId, tuple[str, bool]] = {}
        self.shared: dict[str, SharedGroup] = {}
        self.task: Task | None = None  # the last that its sink was given
        self.size = LOOKUP_BYTES + pattern_bytes(pattern)
        self.hosts_size = 0  # the most that its records of hosts have taken

    def describe(self, now: float) -> dict[str, Any]:
        return {
            "lookup": f"{self.key:x}",  # as text, since JavaScript's numbers cannot hold every key
            "group": self.group,
            "pattern": self.pattern.wire,
            "where": self.pattern.where,
            "copy": self.sink.copies,
            "seconds": None if self.until is None else max(self.until - now, 0.0),
        }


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
        self.answers_to = hosts.answers_to
        self._answers = answers
        self._clock = clock
        self._quotas = quotas
        self._send = send
        self.work: Work = answers.work
        self.account: Account = answers.account
        self._lookups: dict[int, Lookup] = {}
        self.readers: dict[int, SharedGroup] = {}  # by the key of the answer that each is reading
        # The lookups learn in slices that a host came or went, so each time that it is up has a number.
        self._visits: dict[HostId, int] = {}
        self._visit_numbers = itertools.count()
        self._updates: dict[HostId, _Update] = {}
        self.handlers: Handlers = {
            messages.FOUND: self._found,
            messages.UNANSWERED: self._unanswered,
        }

    def __len__(self) -> int:
        return len(self._lookups)

    def check_room(self, pattern: Pattern) -> None:
        if len(self._lookups) >= self._quotas.lookups:
            raise Full(
                f"{self._quotas.lookups} lookups are open; end some with `peerctl lookups`, "
                "or raise --max-lookups"
            )
        self.account.check(LOOKUP_BYTES + ANSWER_BYTES + 2 * LOOKUP_HOST_BYTES + pattern_bytes(pattern))

    def start(self, lookup: Lookup) -> None:
        self._lookups[lookup.key] = lookup
        self.account.charge(lookup.size)
        if lookup.until is not None:
            lookup.timer = self._clock.call_later(lookup.until - self._clock.now(), partial(self.end, lookup))
        for host in self._hosts.everyone():
            self._ask(lookup, host)

    def hurry(self, lookup: Lookup) -> None:
        """Ends a continuous lookup once the hosts that it has asked have answered."""
        lookup.continuous = False
        self.end_if_answered(lookup)

    def end(self, lookup: Lookup) -> None:
        if self._lookups.pop(lookup.key, None) is None:
            return
        if lookup.timer is not None:
            lookup.timer.cancel()
        while lookup.shared:
            lookup.shared.popitem()[1].close()
        self.in_turn(lookup, self._finish(lookup))

    def _finish(self, lookup: Lookup) -> Steps:
        for host in lookup.asked:
            if self.is_asked(lookup, host):
                self._send(host, messages.ENOUGH(lookup.key))
                if self.work.spend(SEND_STEPS):
                    yield None
        self.account.release(lookup.size + lookup.hosts_size)
        answered = sorted(name for name, complete in lookup.members.values() if complete)
        missed = sorted(name for name, complete in lookup.members.values() if not complete)
        yield from lookup.sink.ended(answered, missed)
        # In a cycle, thousands of ended lookups would wait for one long garbage collection.
        lookup.sink = Sink()

    def in_turn(self, lookup: Lookup, steps: Steps, size: int = 0) -> None:
        """Runs steps of the lookup's sink after its earlier ones. They hold `size` bytes meanwhile."""
        before = lookup.task
        task = self.work.start(steps, (before,))
        if task is not None:
            task.charge(self.account, size)
            # The steps may have ended the lookup, which is then the last.
            if lookup.task is before:
                lookup.task = task

    # The `lookups` op

    def listing(self, held: Sequence[Listed]) -> dict[str, Any]:
        """Copying lookups come first, since no client holds them. Those `held` for other hosts come last."""
        now, size = self._clock.now(), 0
        listed: list[dict[str, Any]] = []
        own = sorted(self._lookups.values(), key=lambda lookup: not lookup.sink.copies)
        lookups: list[Listed] = [*own, *held]
        for lookup in lookups:
            size += lookup.pattern.weight
            if listed and (size > limits.LISTING_BYTES or len(listed) == limits.LISTING_LOOKUPS):
                break
            listed.append(lookup.describe(now))
        more = len(lookups) - len(listed)
        return {"lookups": listed, "more": more} if more else {"lookups": listed}

    def stop(self, id: str) -> dict[str, Any]:
        try:
            lookup = self._lookups[int(id, 16)]
        except (KeyError, ValueError):
            raise NotFound(f"no lookup has the id {brief(id)}; `peerctl lookups` lists them") from None
        stopped = lookup.describe(self._clock.now())
        lookup.sink.stop()
        return {"lookups": [stopped]}

    # Hosts

    def up(self, host: HostId) -> None:
        self._restart_update(host)

    def down(self, host: HostId) -> None:
        self._visits.pop(host, None)
        self._restart_update(host)

    def _restart_update(self, host: HostId) -> None:
        if host in self._updates:
            self.work.end(self._updates[host].task)
        update = self._updates[host] = _Update()
        update.task = self.work.start(self._update(host, update, list(self._lookups)))

    def _update(self, host: HostId, update: _Update, keys: list[int]) -> Steps:
        for key in keys:
            lookup = self._lookups.get(key)
            if lookup is not None:
                self._note_loss(lookup, host)
                if lookup.continuous and self.ask_again(lookup, host):
                    update.unanswered += 1
            if update.unanswered == ASK_BURST_LOOKUPS:
                update.pause = Task(iter(()))
                timer = self._clock.call_later(ASK_BURST_SECONDS, partial(self.work.end, update.pause))
                yield update.pause
                timer.cancel()
                update.unanswered = 0
            if self.work.spend(TRY_STEPS):
                yield None
        del self._updates[host]

    def _note_answer(self, host: HostId) -> None:
        update = self._updates.get(host)
        if update is not None and update.unanswered:
            update.unanswered -= 1
            if not update.unanswered:
                self.work.end(update.pause)

    def _note_loss(self, lookup: Lookup, host: HostId) -> None:
        if lookup.shared:
            for group in list(lookup.shared.values()):
                group.check(host)
            self.end_if_answered(lookup)
        if lookup.key in self._lookups and host in lookup.asked and not self.is_asked(lookup, host):
            self.work.spend(SEND_STEPS)
            lookup.searching.pop(host, None)
            self.in_turn(lookup, lookup.sink.lost(lookup.asked.pop(host).host))
            self.end_if_answered(lookup)

    def ask_again(self, lookup: Lookup, host: HostId) -> bool:
        """False if the lookup is over, or the host is away or is answering."""
        streams = self._hosts.streams
        known = streams.me if host == self._hosts.me else streams.hosts.get(host)
        if lookup.key not in self._lookups or known is None or host in lookup.asked:
            return False
        self._ask(lookup, known)
        return True

    def is_asked(self, lookup: Lookup, host: HostId) -> bool:
        """False if the host has gone down since."""
        return host in lookup.asked and lookup.asked[host].visit == self._visits.get(host)

    def asked_of(self, host: HostId, key: int) -> Lookup | None:
        """The lookup with this key, if the host is answering it."""
        lookup = self._lookups.get(key)
        return lookup if lookup is not None and self.is_asked(lookup, host) else None

    def visit_of(self, host: HostId) -> int | None:
        return self._visits.get(host)

    def _ask(self, lookup: Lookup, host: Host) -> None:
        lookup.asked[host.id] = _Asked(host, self._visits.setdefault(host.id, next(self._visit_numbers)))
        lookup.searching[host.id] = None
        if group_holds(lookup.group, host.group):
            lookup.members.setdefault(host.id, (host.name, False))
        growth = LOOKUP_HOST_BYTES * (len(lookup.asked) + len(lookup.members)) - lookup.hosts_size
        if growth > 0:
            lookup.hosts_size += growth
            self.account.charge(growth)
        left = None if lookup.until is None else max(lookup.until - self._clock.now(), 0.0)
        pattern = lookup.pattern
        self.work.spend(SEND_STEPS + (pattern.weight >> 6))
        lookup.sink.asking(host)
        if host.id == self._hosts.me:
            # At once, so that it sees what the client's next request does.
            self._answers.find(host.id, lookup.key, lookup.group, pattern, left)
        elif self._hosts.understands(host.id, pattern):
            self._send(host.id, messages.FIND(lookup.key, lookup.group, write_pattern(pattern), left))
        elif group_holds(lookup.group, host.group):
            self._clock.call_soon(partial(self._unanswered, host.id, lookup.key, NO_REST))
        else:
            self._clock.call_soon(partial(self._found, host.id, lookup.key, [], OUTSIDE))

    # Answers

    def _found(self, host_id: HostId, key: int, results: list[Result], progress: str) -> None:
        if key in self.readers:
            self.readers[key].found(host_id, results, progress)
            return
        self._note_answer(host_id)
        if (lookup := self.asked_of(host_id, key)) is None:
            return
        asked = lookup.asked[host_id]
        host = asked.host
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
            self.in_turn(lookup, lookup.sink.lost(host))
            for group in list(lookup.shared.values()):
                group.remove(host_id)
        batch = Batch(
            host, results, progress == CURRENT, progress != OUTSIDE, partial(self._more, lookup, asked)
        )
        if lookup.key in self._lookups:
            self.deliver(lookup, batch)
        self.end_if_answered(lookup)

    def deliver(self, lookup: Lookup, batch: Batch) -> None:
        steps, size = lookup.sink.results(batch), results_bytes(batch.results)
        if not self.account.fits(size) and not unfinished(lookup.task):
            # There is no memory for the results to wait in. A sink pauses at most once for each.
            for _ in itertools.islice(steps, len(batch.results)):
                pass
            size = 0
        self.in_turn(lookup, steps, size)

    def _more(self, lookup: Lookup, asked: _Asked) -> None:
        host = asked.host.id
        if lookup.key in self._lookups and lookup.asked.get(host) is asked and self.is_asked(lookup, host):
            self.work.spend(SEND_STEPS)
            self._send(host, messages.MORE(lookup.key))

    def can_follow(self, host: HostId) -> bool:
        return host == self._hosts.me or self._hosts.speaks(host, 2)

    def follow(self, lookup: Lookup, host: HostId, orders: list[int]) -> None:
        """Asks to hear when tuples go that the host has not reported, and so may be gone already."""
        if lookup.key in self._lookups and self.is_asked(lookup, host):
            self._send(host, messages.FOLLOW(lookup.key, orders))

    def _unanswered(self, host: HostId, key: int, refusal: list[str]) -> None:
        if key in self.readers:
            self.readers[key].unanswered(host, refusal)
            return
        self._note_answer(host)
        if (lookup := self.asked_of(host, key)) is not None:
            self._refused(lookup, host, self._hosts.error_from(host, refusal))

    def give_up_on(self, lookup: Lookup, host: HostId, error: PeerdError) -> None:
        """This host cannot take that one's answer. It counts as if that one had refused."""
        self._send(host, messages.ENOUGH(lookup.key))
        self._refused(lookup, host, error)

    def _refused(self, lookup: Lookup, host: HostId, error: PeerdError) -> None:
        lookup.searching.pop(host, None)
        self.in_turn(lookup, lookup.sink.refused(lookup.asked.pop(host).host, error))
        self.end_if_answered(lookup)

    def end_if_answered(self, lookup: Lookup) -> None:
        if not lookup.continuous and not lookup.searching:
            # A list, since each may have to begin.
            done = [group.finish() for group in list(lookup.shared.values())]
            if all(done):
                self.end(lookup)
