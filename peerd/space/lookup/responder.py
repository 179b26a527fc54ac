"""Answers lookups, from this host or another, with this host's tuples.

Results go in batches, and the next goes when the asker sends `more`, so a slow client slows only its own
lookup.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.data.names import group_holds
from peerd.data.patterns import Pattern
from peerd.limits import Quotas
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId, Message, Timer
from peerd.space import messages
from peerd.space.entry import Entry
from peerd.space.hosts import Hosts
from peerd.space.local.index import START
from peerd.space.local.space import LocalSpace
from peerd.space.messages import (
    CURRENT,
    OUTSIDE,
    SEARCHING,
)

_GONE_WEIGHT = 64


class _Answer:
    def __init__(self, host: HostId, key: int, group: str, pattern: Pattern, owner: LookupResponder) -> None:
        self.host = host
        self.key = key
        self.group = group
        self.pattern = pattern
        self._owner = owner
        self.timer: Timer | None = None  # set if it is continuous
        self.member = False
        self.cursor: int | None = None
        self.newest = 0  # a search ends here, however fast tuples come
        self.reported: dict[Entry, None] = {}
        # Not yet sent, each with its weight: [order, tuple, ttl, on disk], or [order] for one that went.
        self.results: deque[tuple[list[Any], int]] = deque()
        self.bytes = 0
        self.told: str | None = None
        self.left = False  # it has left the group, and the asker must hear so even if it has come back
        self.credit = True
        self.scheduled = False

    def appeared(self, entry: Entry) -> None:
        if self.timer is not None:
            if entry in self.reported:
                return
            self.reported[entry] = None
            if entry.followers is None:
                entry.followers = {}
            entry.followers[self] = None
        traits = entry.traits
        result = [entry.order, entry.fields, traits.ttl(self._owner.clock.now()), traits.keep == "disk"]
        self._queue(result, entry.weight)

    def gone(self, entry: Entry) -> None:
        del self.reported[entry]
        self._queue([entry.order], _GONE_WEIGHT)

    def _queue(self, result: list[Any], weight: int) -> None:
        self.results.append((result, weight))
        self.bytes += weight
        self._owner.schedule(self)

    def clear(self) -> None:
        for entry in self.reported:
            if entry.followers is not None:
                del entry.followers[self]
        self.reported.clear()
        self.results.clear()
        self.bytes = 0
        self.cursor = None


class LookupResponder:
    """`send` reaches this host too. `newest` gives an order that no stored tuple is past."""

    def __init__(
        self,
        hosts: Hosts,
        local: LocalSpace,
        clock: Clock,
        quotas: Quotas,
        send: Callable[[HostId, Message], None],
        newest: Callable[[], int],
    ) -> None:
        self._hosts = hosts
        self._local = local
        self.clock = clock
        self._quotas = quotas
        self._send = send
        self._newest = newest
        self._answers: dict[tuple[HostId, int], _Answer] = {}
        self._bytes = 0
        self.handlers: Handlers = {
            messages.FIND: self.find,
            messages.MORE: self._more,
            messages.ENOUGH: self.drop,
        }

    def __len__(self) -> int:
        return len(self._answers)

    def find(self, host: HostId, key: int, group: str, pattern: Pattern, lifetime: float | None) -> None:
        if (host, key) in self._answers:
            return
        if (
            len(self._answers) >= self._quotas.lookups
            or self._bytes + pattern.weight > self._quotas.bytes // 2
        ):
            self._send(
                host, messages.UNANSWERED(key, ["full", "too many lookups are open; raise --max-lookups"])
            )
            return
        answer = self._answers[host, key] = _Answer(host, key, group, pattern, self)
        self._bytes += pattern.weight
        if lifetime is not None:
            answer.timer = self.clock.call_later(lifetime, partial(self.drop, host, key))
        self._check_membership(answer)
        self._pump(answer)

    def drop(self, host: HostId, key: int) -> None:
        answer = self._answers.pop((host, key), None)
        if answer is not None:
            self._bytes -= answer.pattern.weight
            self._local.followers.discard(answer)
            answer.clear()
            if answer.timer is not None:
                answer.timer.cancel()

    def down(self, host: HostId) -> None:
        for key in [key for key in self._answers if key[0] == host]:
            self.drop(*key)

    def regroup(self) -> None:
        for answer in self._answers.values():
            if answer.timer is not None:
                self._check_membership(answer)
                self.schedule(answer)

    def _check_membership(self, answer: _Answer) -> None:
        member = group_holds(answer.group, self._hosts.streams.me.group)
        if member and not answer.member:
            answer.cursor, answer.newest = START, self._newest()
            if answer.timer is not None:
                self._local.followers.add(answer, answer.pattern)
        elif answer.member and not member:
            self._local.followers.discard(answer)
            answer.clear()
            answer.left = True
        answer.member = member

    def _more(self, host: HostId, key: int) -> None:
        answer = self._answers.get((host, key))
        if answer is not None:
            answer.credit = True
            self._pump(answer)

    def schedule(self, answer: _Answer) -> None:
        if not answer.scheduled:
            answer.scheduled = True
            self.clock.call_soon(partial(self._run, answer))

    def _run(self, answer: _Answer) -> None:
        answer.scheduled = False
        if self._answers.get((answer.host, answer.key)) is answer:
            self._pump(answer)

    def _pump(self, answer: _Answer) -> None:
        if answer.bytes > limits.LOOKUP_BEHIND_BYTES and len(answer.results) > 1:
            self.drop(answer.host, answer.key)
            self._send(
                answer.host,
                messages.UNANSWERED(answer.key, ["full", "the lookup's reader fell too far behind"]),
            )
            return
        if not answer.credit:
            return
        if answer.left:
            answer.left = False
            self._tell(answer, [], OUTSIDE)
            return
        if answer.cursor is not None and answer.bytes < limits.BATCH_BYTES:
            self._search(answer, answer.cursor)
        batch = self._batch(answer)
        unfinished = answer.cursor is not None or (bool(answer.results) and answer.told != CURRENT)
        progress = OUTSIDE if not answer.member else SEARCHING if unfinished else CURRENT
        if batch or (progress != answer.told and progress != SEARCHING):
            self._tell(answer, batch, progress)
        elif answer.cursor is not None:
            self.schedule(answer)
        if answer.timer is None and progress != SEARCHING:
            self.drop(answer.host, answer.key)

    def _search(self, answer: _Answer, after: int) -> None:
        found, answer.cursor = self._local.index.search(
            answer.pattern, after, limits.BATCH_TUPLES, self.clock.now()
        )
        for entry in found:
            if not entry.traits.copy:
                answer.appeared(entry)
        if answer.cursor is not None and answer.cursor >= answer.newest:
            answer.cursor = None

    def _batch(self, answer: _Answer) -> list[list[Any]]:
        batch: list[list[Any]] = []
        size = 0
        while answer.results and len(batch) < limits.BATCH_TUPLES:
            result, weight = answer.results[0]
            if batch and size + weight > limits.BATCH_BYTES:
                break
            answer.results.popleft()
            batch.append(result)
            size += weight
        answer.bytes -= size
        return batch

    def _tell(self, answer: _Answer, batch: list[list[Any]], progress: str) -> None:
        answer.credit = False
        answer.told = progress
        self._send(answer.host, messages.FOUND(answer.key, batch, progress))
