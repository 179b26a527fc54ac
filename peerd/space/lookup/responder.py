"""Answers lookups, from this host or another, with this host's tuples.

Results go in batches, and the next goes when the asker sends `more`, so a slow client slows only its own
lookup.
"""

from __future__ import annotations

import hashlib
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from peerd import limits
from peerd.budget import Account
from peerd.data.names import group_holds
from peerd.data.patterns import Pattern, pattern_bytes
from peerd.data.values import Checked
from peerd.data.weights import Weight
from peerd.errors import BadRequest
from peerd.limits import Quotas
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId, Message, Timer
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry
from peerd.space.hosts import RESULTS, Hosts
from peerd.space.large.sender import LargeSender
from peerd.space.local.index import START
from peerd.space.local.space import LocalSpace
from peerd.space.lookup.memory import ANSWER_BYTES, QUEUED_BYTES, REPORTED_BYTES
from peerd.space.messages import CURRENT, OUTSIDE, SEARCHING
from peerd.work import (
    RECORD_STEPS,
    SEND_STEPS,
    TRY_STEPS,
    Steps,
    Task,
    emptying,
)

# What the news that a tuple has gone adds to a batch.
_GONE_WEIGHT = 64

# A result as it is sent, [order, tuple, ttl, on disk], with its entry; or [order] for a tuple that went.
_Queued = tuple[list[Any], Entry | None]


class _Unsent:
    """Counts the results that wait. A tuple counts once, however many lookups it waits for."""

    def __init__(self, account: Account) -> None:
        self._account = account
        self._users: dict[Entry, int] = {}

    def add(self, entry: Entry | None) -> None:
        self._account.charge(QUEUED_BYTES)
        if entry is not None:
            users = self._users[entry] = self._users.get(entry, 0) + 1
            if users == 1:
                self._account.charge(entry.weight + QUEUED_BYTES)

    def remove(self, entry: Entry | None) -> None:
        self._account.release(QUEUED_BYTES)
        if entry is not None:
            self._users[entry] -= 1
            if not self._users[entry]:
                del self._users[entry]
                self._account.release(entry.weight + QUEUED_BYTES)


class Keeping(Protocol):
    """Keeps an answer's new results in case the asker goes before it has them: `held.keeper`."""

    @property
    def owes(self) -> bool:
        """True while results from before the answer must reach the asker first."""

    def appeared(self, entry: Entry) -> None: ...

    def confirm(self, orders: list[int], complete: bool) -> None: ...

    def take_over(self) -> None: ...

    def detach(self, answer: Answer) -> None: ...


class Answer:
    """This host's part in one lookup: its own tuples, or if `shared`, its replica of that very group."""

    def __init__(
        self, host: HostId, key: int, group: str, pattern: Pattern, shared: bool, owner: LookupResponder
    ) -> None:
        self.host = host
        self.key = key
        self.group = group
        self.pattern = pattern
        self.shared = shared
        self.named: tuple[str, ...] = ()  # the groups of the shared tuples that it has left out
        self._owner = owner
        self.size = 0  # charged for the answer itself
        self.timer: Timer | None = None  # set if it is continuous
        self.member = False
        self.cursor: int | None = None
        self.newest = 0  # a search ends here, however fast tuples come
        self.reported: dict[int, Entry] = {}  # by order
        self.results: deque[_Queued] = deque()
        self.bytes = 0  # the weight of `results`
        self.sent: list[_Queued] = []  # the last batch, if it has to wait for a congested stream
        self.told: str | None = None
        self.left = False  # it has left the group, and the asker must hear so even if it has come back
        self.refusal: str | None = None  # why it cannot go on
        self.credit = True
        self.owes_batch = False  # even an empty one
        self.task: Task | None = None  # its next turn
        self.keeper: Keeping | None = None
        self.unconfirmed: list[int] | None = None  # for the keeper: the orders of the last batch's tuples

    def wake(self) -> None:
        self._owner.schedule(self)

    def appeared(self, entry: Entry) -> None:
        if self.keeper is not None:
            self.keeper.appeared(entry)
        self.report(entry)

    def _is_its_kind(self, entry: Entry) -> bool:
        group = entry.traits.group
        if self.shared:
            return group == self.group
        if group is not None and group not in self.named:
            self.named += (group,)
            self._owner.name_group(self, group)
        return group is None

    def report(self, entry: Entry) -> None:
        if (self.shared or entry.traits.shared is not None) and not self._is_its_kind(entry):
            return
        owner, known = self._owner, self.reported.get(entry.order)
        if known is entry or self.refusal is not None:
            return
        if known is not None:
            # It was taken and put back, and a search came to it before the news did.
            self.gone(known)
        if not self._has_room():
            return
        if self.timer is not None:
            self.follow(entry)
        traits = entry.traits
        self._queue(
            [_order_of(entry), entry.fields, traits.ttl(owner.clock.now()), traits.keep == "disk"], entry
        )

    def _has_room(self) -> bool:
        """If not, the lookup is refused."""
        owner = self._owner
        if owner.account.admits(REPORTED_BYTES + QUEUED_BYTES):
            return True
        self.refusal = owner.account.full().message
        owner.schedule(self)
        return False

    def follow(self, entry: Entry) -> None:
        self._owner.account.charge(REPORTED_BYTES)
        self.reported[entry.order] = entry
        if entry.followers is None:
            entry.followers = {}
        entry.followers[self] = None

    def gone(self, entry: Entry) -> None:
        if self.reported.get(entry.order) is entry:
            del self.reported[entry.order]
            self._owner.account.release(REPORTED_BYTES)
            self._queue([_order_of(entry)], None)

    def follow_again(self, order: int, entry: Entry | None) -> None:
        """For a tuple that the asker knows already. `entry` is None if it has gone."""
        if order in self.reported or self.refusal is not None or not self._has_room():
            return
        if entry is None:
            self._queue([order], None)
        else:
            self.follow(entry)

    def _queue(self, result: list[Any], entry: Entry | None) -> None:
        owner = self._owner
        self.results.append((result, entry))
        self.bytes += _weight(entry)
        owner.unsent.add(entry)
        owner.work.spend(2 * RECORD_STEPS)
        if self.bytes > limits.LOOKUP_BEHIND_BYTES and len(self.results) > 1:
            self.refusal = "the lookup's reader fell too far behind"
        if self.credit or self.refusal is not None:
            owner.schedule(self)

    def next_batch(self, most_bytes: int) -> list[_Queued]:
        batch: list[_Queued] = []
        size = 0
        while self.results and len(batch) < limits.BATCH_TUPLES:
            weight = _weight(self.results[0][1])
            if batch and size + weight > most_bytes:
                break
            batch.append(self.results.popleft())
            size += weight
        self.bytes -= size
        self._owner.work.spend(SEND_STEPS * len(batch) + (size >> 6))
        return batch

    def clear(self) -> None:
        """Takes effect at once, and frees the memory in slices."""
        self.cursor = None
        if self.reported or self.results:
            reported, results = self.reported, self.results
            self.reported, self.results, self.bytes = {}, deque(), 0
            self._owner.work.start(self._free(reported, results))

    def _free(self, reported: dict[int, Entry], results: deque[_Queued]) -> Steps:
        owner = self._owner
        while results:
            owner.unsent.remove(results.pop()[1])
            if owner.work.spend(TRY_STEPS):
                yield None
        for order in emptying(reported):
            entry = reported[order]
            owner.account.release(REPORTED_BYTES)
            if entry.followers is not None and self.reported.get(order) is not entry:
                entry.followers.pop(self, None)
                entry.followers = entry.followers or None
            if owner.work.spend(TRY_STEPS):
                yield None


def _order_of(entry: Entry) -> int:
    """What tells the asker's results apart. All replicas of one value have the same."""
    write = entry.traits.shared
    return entry.order if write is None else int.from_bytes(hashlib.sha256(write).digest()[:8]) >> 1


def _weight(entry: Entry | None) -> int:
    return _GONE_WEIGHT if entry is None else entry.weight


class LookupResponder:
    """`send` reaches this host too."""

    def __init__(
        self,
        hosts: Hosts,
        local: LocalSpace,
        large: LargeSender,
        accounting: Accounting,
        clock: Clock,
        quotas: Quotas,
        send: Callable[[HostId, Message], None],
    ) -> None:
        self._hosts = hosts
        self._local = local
        self._large = large
        self._accounting = accounting
        self._quotas = quotas
        self._send = send
        self.clock = clock
        self.work = local.work
        self.account = accounting.budget.lookups
        self.unsent = _Unsent(self.account)
        self._answers: dict[HostId, dict[int, Answer]] = {}
        self._count = 0
        self.on_opened: Callable[[Answer], None] = lambda answer: None
        self.handlers: Handlers = {
            messages.FIND: self.find,
            messages.FIND_SHARED: partial(self.find, shared=True),
            messages.MORE: self._more,
            messages.FOLLOW: self._follow,
            messages.ENOUGH: self._enough,
        }

    def __len__(self) -> int:
        return self._count

    def find(
        self,
        host: HostId,
        key: int,
        group: str,
        pattern: Pattern,
        lifetime: float | None,
        shared: bool = False,
    ) -> None:
        if self.get(host, key) is not None:
            return
        # This host's own lookup has paid for its pattern.
        size = ANSWER_BYTES + (0 if host == self._hosts.me and not shared else pattern_bytes(pattern))
        if self._count >= self._quotas.lookups:
            self._refuse(host, key, "too many lookups are open; raise --max-lookups")
        elif not self.account.fits(size):
            self._refuse(host, key, self.account.full(size).message)
        else:
            answer = self._answers.setdefault(host, {})[key] = Answer(host, key, group, pattern, shared, self)
            self._count += 1
            answer.size = size
            self.account.charge(size)
            if lifetime is not None:
                answer.timer = self.clock.call_later(lifetime, partial(self._drop, answer))
                self.on_opened(answer)
            self._check_membership(answer)
            self._pump_soon(answer)

    def get(self, host: HostId, key: int) -> Answer | None:
        return self._answers[host].get(key) if host in self._answers else None

    def _is_open(self, answer: Answer) -> bool:
        return self.get(answer.host, answer.key) is answer

    def _refuse(self, host: HostId, key: int, reason: str) -> None:
        self._say(host, key, messages.UNANSWERED(key, ["full", reason]), 0)

    def _say(self, host: HostId, key: int, message: Message, weight: Weight) -> None:
        """A lookup has one batch on its way at a time, which only its end replaces."""
        if host == self._hosts.me:
            self._send(host, message)
        else:
            self._large.answer(host, (RESULTS, key), message, [2, 0, 1], weight, RESULTS)

    def name_group(self, answer: Answer, group: str) -> None:
        """A host on protocol 1 knows no shared tuples."""
        message = messages.FOUND_SHARED(answer.key, group)
        if answer.host == self._hosts.me:
            self._send(answer.host, message)
        elif self._hosts.speaks(answer.host, 2) and self._is_open(answer):
            self._hosts.send_in(RESULTS, answer.host, message)

    def _enough(self, host: HostId, key: int) -> None:
        self._large.take_back(host, (RESULTS, key))
        if (answer := self.get(host, key)) is not None:
            self._drop(answer)

    def _drop(self, answer: Answer) -> None:
        if self._is_open(answer):
            del self._answers[answer.host][answer.key]
            self._count -= 1
            self._close(answer)

    def _close(self, answer: Answer) -> None:
        self.work.spend(SEND_STEPS)
        if answer.keeper is not None:
            answer.keeper.detach(answer)
        self.work.end(answer.task)
        self._local.unfollow(answer)
        self.account.release(answer.size)
        self._forget_sent(answer)
        answer.clear()
        if answer.timer is not None:
            answer.timer.cancel()

    def down(self, host: HostId) -> None:
        answers = self._answers.pop(host, {})
        self._count -= len(answers)
        self.work.start(self._close_all(answers))

    def _close_all(self, answers: dict[int, Answer]) -> Steps:
        for key in emptying(answers):
            self._close(answers[key])
            if self.work.spend(TRY_STEPS):
                yield None

    def regroup(self) -> None:
        self.work.start(self._regroup([answer for of in self._answers.values() for answer in of.values()]))

    def _regroup(self, answers: list[Answer]) -> Steps:
        for answer in answers:
            if answer.timer is not None and self._is_open(answer):
                self._check_membership(answer)
                self.schedule(answer)
            if self.work.spend(SEND_STEPS):
                yield None

    def _check_membership(self, answer: Answer) -> None:
        mine = self._hosts.streams.me.group
        member = group_holds(answer.group, mine)
        answer.named = tuple(group for group in answer.named if group_holds(group, mine))
        if member and not answer.member:
            answer.cursor, answer.newest = START, self._accounting.last_id
            if answer.timer is not None:
                self._local.follow(answer, answer.pattern)
        elif answer.member and not member:
            self._local.unfollow(answer)
            answer.clear()
            answer.left = True
            if answer.keeper is not None:
                answer.keeper.take_over()
        answer.member = member

    def _more(self, host: HostId, key: int) -> None:
        if (answer := self.get(host, key)) is not None:
            answer.credit = True
            self._forget_sent(answer)
            if answer.keeper is not None:
                behind = answer.cursor is not None or answer.results or answer.refusal
                answer.keeper.confirm(answer.unconfirmed or [], answer.member and not behind)
                answer.unconfirmed = None
            self._pump_soon(answer)

    def _follow(self, host: HostId, key: int, orders: list[int]) -> None:
        if len(orders) > limits.BATCH_TUPLES:
            raise BadRequest(f"follow names at most {limits.BATCH_TUPLES} tuples")
        answer = self.get(host, key)
        if answer is not None and answer.member and answer.timer is not None:
            for order in orders:
                answer.follow_again(order, self._local.index.get_for(answer.pattern, order))
            answer.owes_batch = True
            self.schedule(answer)

    def _forget_sent(self, answer: Answer) -> None:
        while answer.sent:
            self.unsent.remove(answer.sent.pop()[1])

    def _pump_soon(self, answer: Answer) -> None:
        if self.work.exhausted:
            self.schedule(answer)
        else:
            self._pump(answer)

    def schedule(self, answer: Answer) -> None:
        if answer.task is None:
            answer.task = self.work.start_later(self._turn(answer))

    def _turn(self, answer: Answer) -> Steps:
        answer.task = None
        if self._is_open(answer):
            self._pump(answer)
        yield from ()

    def _pump(self, answer: Answer) -> None:
        """At most one slice of a search, and one batch."""
        self.work.spend(RECORD_STEPS)
        may_send = answer.credit and (answer.keeper is None or not answer.keeper.owes)
        if may_send and not answer.left and answer.cursor is not None and answer.bytes < limits.BATCH_BYTES:
            self._search(answer, answer.cursor)
        if answer.refusal is not None:
            self._drop(answer)
            self._refuse(answer.host, answer.key, answer.refusal)
        elif may_send and answer.left:
            answer.left, answer.named = False, ()
            self._tell(answer, [], OUTSIDE)
        elif may_send:
            self._report(answer)

    def _search(self, answer: Answer, after: int) -> None:
        index = self._local.replicas if answer.shared else self._local.index
        found, answer.cursor = index.search(answer.pattern, after, limits.BATCH_TUPLES, self.clock.now())
        for entry in found:
            if not entry.traits.copy:
                answer.report(entry)
        if answer.cursor is not None and answer.cursor >= answer.newest:
            answer.cursor = None

    def _report(self, answer: Answer) -> None:
        batch = answer.next_batch(min(self._hosts.soon_bytes(answer.host), limits.BATCH_BYTES))
        unfinished = answer.cursor is not None or (bool(answer.results) and answer.told != CURRENT)
        progress = OUTSIDE if not answer.member else SEARCHING if unfinished else CURRENT
        if batch or answer.owes_batch or (progress != answer.told and progress != SEARCHING):
            self._tell(answer, batch, progress)
        elif answer.cursor is not None:
            self.schedule(answer)
        if answer.timer is None and progress != SEARCHING:
            self._drop(answer)

    def _tell(self, answer: Answer, batch: list[_Queued], progress: str) -> None:
        answer.credit = answer.owes_batch = False
        answer.told = progress
        # A batch with a large tuple has no other.
        host, weight = answer.host, _weight(batch[0][1]) if len(batch) == 1 else 0
        waits = self._hosts.congested(host, RESULTS) or self._large.is_large(host, weight)
        self.work.spend(SEND_STEPS)
        for result, entry in batch if host == self._hosts.me else ():
            if entry is not None:
                result[1] = Checked(result[1], entry.weight)
        self._say(
            host, answer.key, messages.FOUND(answer.key, [result for result, _ in batch], progress), weight
        )
        answer.sent = batch
        if answer.keeper is not None:
            answer.unconfirmed = [result[0] for result, entry in batch if entry is not None]
        if not waits:
            self._forget_sent(answer)
