"""Keeps a tuple in the outbox until its files have reached the host that it is for.

Tuples behind it wait too, so that their order holds, but only for a moment. Then it is set aside, and joins
the end of its queue once its files have arrived.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

from peerd import limits
from peerd.errors import PeerdError
from peerd.files.push import Pusher
from peerd.ports import Clock, HostId, Timer
from peerd.space import messages
from peerd.space.hosts import Hosts
from peerd.space.messages import INTERNAL_KINDS, LANES, OUT, TAKEN
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.transfer import Transfer
from peerd.work import Work

# How long a tuple's files may hold up the tuples behind it.
_ORDER_SECONDS = 2.0
# Tuples behind one that waits whose files are sent meanwhile.
_AHEAD_TUPLES = 32
# A tuple for a group whose files were refused is dealt again after this long, and longer for each other such.
_REST_SECONDS, _REST_EACH_SECONDS = 1.0, 0.01


class FilesFirst:
    """`wake(host, lane)` has the sender look at that lane's queues again."""

    def __init__(
        self, hosts: Hosts, outbox: Outbox, files: Pusher, clock: Clock, wake: Callable[[HostId, str], None]
    ) -> None:
        self._hosts = hosts
        self._outbox = outbox
        self._files = files
        self._rows = files.references.rows
        self._clock = clock
        self._wake = wake
        # By host: the transfers that have a push, each with the timer that sets it aside, and those aside.
        self._pushed: dict[HostId, dict[Transfer, Timer | None]] = {}
        self._aside: dict[HostId, dict[Transfer, None]] = {}
        self._stale: dict[Transfer, None] = {}  # their push is of no more use, and has yet to be ended
        self._work = Work(clock)
        self._resting: dict[Transfer, tuple[Timer, PeerdError]] = {}

    def ready(self, host: HostId, transfers: Iterator[Transfer]) -> Iterator[Transfer]:
        """Those that may go now. It starts sending the files of the others."""
        return self._filter(host, transfers) if self._rows and self._files.may_push(host) else transfers

    def _filter(self, host: HostId, transfers: Iterator[Transfer]) -> Iterator[Transfer]:
        for transfer in transfers:
            if not self._waits(host, transfer):
                yield transfer
            elif transfer.kind != TAKEN:
                for later in islice(transfers, _AHEAD_TUPLES):
                    self._waits(host, later)
                return

    def _waits(self, host: HostId, transfer: Transfer) -> bool:
        if transfer.push is not None and (transfer.push.host != host or transfer in self._stale):
            # Its name now means another host, or the host has been away.
            self._end(transfer)
        if transfer.push is None:
            if transfer.entry.row not in self._rows or transfer.kind in INTERNAL_KINDS:
                return False
            changed = partial(self._changed, host, transfer)
            transfer.push = self._files.start(host, self._rows[transfer.entry.row], changed)
            if transfer.push is None:
                return False
            self._pushed.setdefault(host, {})[transfer] = None
            if transfer.request is not None:
                self._hosts.send(host, messages.COMING(transfer.request))
            elif transfer.kind != TAKEN:
                self._watch(
                    host, transfer, _ORDER_SECONDS * (transfer.kind == OUT and host not in self._aside)
                )
        return not transfer.push.has_arrived

    def _watch(self, host: HostId, transfer: Transfer, seconds: float) -> None:
        self._pushed[host][transfer] = self._clock.call_later(
            seconds, partial(self._set_aside, host, transfer)
        )

    def _set_aside(self, host: HostId, transfer: Transfer) -> None:
        push = transfer.push
        assert push is not None
        if push.missing:
            self._outbox.unqueue(transfer)
            self._aside.setdefault(host, {})[transfer] = None
            self._wake(host, LANES[transfer.kind])
        elif not push.has_arrived:
            # A long tuple is still being searched, and may have no files.
            self._watch(host, transfer, _ORDER_SECONDS)

    def _changed(self, host: HostId, transfer: Transfer) -> None:
        assert transfer.push is not None
        refusal = transfer.push.refusal
        if refusal is None:
            self._bring_back(host, transfer)
        elif transfer.kind == TAKEN:
            if transfer.request is not None:
                refuse_take(self._hosts, host, transfer.request, refusal)
            self._outbox.not_delivered(transfer)
        elif transfer.group is not None:
            self._rest(transfer, refusal)
        else:
            self._set_aside(host, transfer)
        self._wake(host, LANES[transfer.kind])

    def _rest(self, transfer: Transfer, refusal: PeerdError) -> None:
        """Another member may have room. It must not stay at the front of the group's queue meanwhile."""

        def deal_again() -> None:
            del self._resting[transfer]
            self._outbox.post(transfer)

        self._outbox.unqueue(transfer)
        self._outbox.not_delivered(transfer)
        self._outbox.unqueue(transfer)
        seconds = _REST_SECONDS + _REST_EACH_SECONDS * len(self._resting)
        self._resting[transfer] = self._clock.call_later(seconds, deal_again), refusal

    def _bring_back(self, host: HostId, transfer: Transfer) -> None:
        if _pop(self._aside, host, transfer):
            self._outbox.post(transfer)

    def _end(self, transfer: Transfer) -> None:
        push, transfer.push = transfer.push, None
        assert push is not None
        if (timer := self._pushed[push.host][transfer]) is not None:
            timer.cancel()
        self._stale.pop(transfer, None)
        _pop(self._pushed, push.host, transfer)
        _pop(self._aside, push.host, transfer)
        self._files.end(push)

    def removed(self, transfer: Transfer) -> None:
        """It has left the outbox, or goes back to its queue."""
        if (push := transfer.push) is not None:
            if transfer.host is None and self._hosts.is_up(push.host):
                # Others may wait behind it.
                self._wake(push.host, LANES[transfer.kind])
            self._end(transfer)
        elif transfer in self._resting:
            self._resting.pop(transfer)[0].cancel()

    def changed(self, host: HostId) -> None:
        """It has gone, or may have another name."""
        is_up = self._hosts.is_up(host)
        stale = [
            transfer
            for transfer in self._pushed.get(host, ())
            if not is_up or (transfer.host is None and not self._hosts.answers_to(host, transfer.address))
        ]
        self._stale.update(dict.fromkeys(stale))
        self._work.for_each(stale, self._end_stale)

    def _end_stale(self, transfer: Transfer) -> None:
        if transfer in self._stale and transfer.push is not None:
            self._bring_back(transfer.push.host, transfer)
            self._end(transfer)

    def warnings(self) -> list[str]:
        return [
            f"files, and with them tuples for the group {transfer.group}, wait: {refusal.message}"
            for transfer, (_, refusal) in islice(self._resting.items(), 1)
        ]


def refuse_take(hosts: Hosts, host: HostId, request: int, refusal: PeerdError) -> None:
    text = f"the tuple stays, since its file cannot be moved; {refusal.message}"
    hosts.send(host, messages.REFUSED(request, [refusal.code, text[: limits.PEER_ERROR_CHARS]], False))


def _pop(table: dict[HostId, dict[Transfer, Any]], host: HostId, transfer: Transfer) -> bool:
    if transfer not in table.get(host, ()):
        return False
    del table[host][transfer]
    if not table[host]:
        del table[host]
    return True
