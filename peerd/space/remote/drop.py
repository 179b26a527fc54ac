"""`drop` on another host: one request and one answer. Once it is sent, it cannot be called back."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from peerd import limits
from peerd.data.patterns import Pattern
from peerd.data.values import brief
from peerd.errors import Full, PeerdError, Unreachable, from_code
from peerd.limits import Quotas
from peerd.peer_messages import Handlers
from peerd.ports import Call, HostId, Stop, gets_last_try, stop_error
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.hosts import Hosts
from peerd.space.local.space import LocalSpace
from peerd.space.ops.drop import Drop, Remove
from peerd.store.commits import cannot_write
from peerd.work import Work


class _Request(NamedTuple):
    call: Call
    address: str
    pattern: Pattern


class DropRequester:
    def __init__(self, hosts: Hosts, accounting: Accounting, work: Work) -> None:
        self._hosts = hosts
        self._accounting = accounting
        self._work = work
        # By number: those whose host is away, and those that were sent, with their hosts.
        self._waiting: dict[int, _Request] = {}
        self._sent: dict[int, tuple[HostId, Call]] = {}
        self.handlers: Handlers = {messages.DROPPED: self._dropped}

    def start(self, call: Call, address: str, pattern: Pattern) -> None:
        id = self._accounting.new_id()
        self._waiting[id] = _Request(call, address, pattern)
        call.on_stop = partial(self._stop, id, call, address)
        self._send(id)

    def hosts_changed(self) -> None:
        self._work.for_each(list(self._waiting), self._send)

    def _send(self, id: int) -> None:
        if id not in self._waiting:
            return
        call, address, pattern = self._waiting[id]
        try:
            host = self._hosts.resolve(address)
            if host is None:
                return
            if not self._hosts.speaks(host, 2):
                raise self._hosts.too_old(host, "`drop`")
        except PeerdError as error:
            call.fail(error)
        else:
            self._sent[id] = (host, call)
            self._hosts.send(host, messages.DROP(id, messages.write_pattern(pattern)))
        del self._waiting[id]

    def _stop(self, id: int, call: Call, address: str, reason: Stop) -> None:
        if self._waiting.pop(id, None) is not None:
            call.fail(stop_error(reason, self._hosts.absence(address)))
        elif not gets_last_try(call, reason) and self._sent.pop(id, None) is not None:
            call.fail(Unreachable(f"host {brief(address)} has not answered, and may go on", in_doubt=True))

    def _dropped(self, host: HostId, id: int, count: int, refusal: list[str] | None) -> None:
        if id not in self._sent or self._sent[id][0] != host:
            return
        _, call = self._sent.pop(id)
        if refusal is None:
            call.reply({"count": count})
        else:
            message = f"on {self._hosts.name_of(host)}: {refusal[1]}"
            call.fail(from_code(refusal[0], message, **({"in_doubt": True} if count else {})))

    def down(self, host: HostId) -> None:
        lost = [self._sent.pop(id)[1] for id, (asked, _) in list(self._sent.items()) if asked == host]
        error = Unreachable("the host went out of reach before it answered", in_doubt=True)
        self._work.for_each(lost, lambda call: call.fail(error))


class DropResponder:
    def __init__(
        self, hosts: Hosts, local: LocalSpace, accounting: Accounting, quotas: Quotas, remove: Remove
    ) -> None:
        self._remove = remove
        self._hosts = hosts
        self._local = local
        self._accounting = accounting
        self._memory = accounting.budget.waiters
        self._quotas = quotas
        self._running = 0
        self.handlers: Handlers = {messages.DROP: self._drop}

    def _drop(self, host: HostId, id: int, pattern: Pattern) -> None:
        """It runs to its end even if the asker goes."""
        size = pattern.weight + limits.REMOTE_WAITER_BYTES
        if self._running >= self._quotas.waiters:
            self._answer(host, id, 0, Full("too many drops are under way; raise --max-waiters"))
        elif not self._memory.fits(size):
            self._answer(host, id, 0, self._memory.full(size))
        else:
            self._running += 1
            self._memory.charge(size)
            Drop(
                self._local, self._accounting, pattern, partial(self._done, host, id, size), self._remove
            ).start()

    def _done(self, host: HostId, id: int, size: int, drop: Drop) -> None:
        self._running -= 1
        self._memory.release(size)
        if drop.needs_commit:
            self._accounting.commits.after(
                lambda written: self._answer(host, id, drop.count, None if written else cannot_write())
            )
        else:
            self._answer(host, id, drop.count, None)

    def _answer(self, host: HostId, id: int, count: int, error: PeerdError | None) -> None:
        if self._hosts.speaks(host, 2):
            self._hosts.send(host, messages.DROPPED(id, count, error and [error.code, error.message]))
