"""An `ack` with `offline`, which waits on the worker's host while the job's home is out of reach.

The home takes it as long as it still has the job, and removes the job as it does. So the `ack` can be sent
any number of times, and the job has one result.
"""

from __future__ import annotations

import logging
from functools import partial

from peerd import limits
from peerd.data import cbor
from peerd.data.values import read_tuple
from peerd.data.weights import Weight
from peerd.errors import LeaseExpired, PeerdError, Unreachable
from peerd.ports import Call, Clock, HostId
from peerd.space.accounting import Accounting
from peerd.space.entry import PLAIN, Entry, Fields
from peerd.space.hosts import Hosts
from peerd.space.local.leases import home_of
from peerd.space.remote.lease_requester import LeaseRequester
from peerd.work import Work

_log = logging.getLogger(__name__)

# The kind of an ack's record, and the key in the state of each of its results.
ACK_STATE = "ack"
ACK_TAG = "peerd.ack"


def as_tuple(token: str) -> Entry:
    """What `jobs` and `jobs.cancel` see of a waiting ack. It is in no space."""
    return Entry(0, 0, *read_tuple([ACK_TAG, home_of(token), token], False), PLAIN["disk"])


class _Ack:
    def __init__(self, token: str, ttl: float | None) -> None:
        self.token = token
        self.ttl = ttl
        self.results: list[Entry] = []
        self.is_sent = False


class OfflineAcks:
    def __init__(
        self, hosts: Hosts, leases: LeaseRequester, accounting: Accounting, clock: Clock, work: Work
    ) -> None:
        self._hosts = hosts
        self._leases = leases
        self._accounting = accounting
        self._clock = clock
        self._work = work
        self._acks: dict[str, _Ack] = {}
        for token, ttl in accounting.store.records(ACK_STATE):
            self._open(token, cbor.decode_trusted(ttl))

    def __len__(self) -> int:
        return len(self._acks)

    def tokens(self) -> list[str]:
        return list(self._acks)

    def withdraw(self, token: str) -> bool:
        """Gives up an ack and its results. False if it has gone, or its home is about to answer."""
        ack = self._acks.get(token)
        if ack is None or ack.is_sent:
            return False
        self._close(ack)
        return True

    def restore(self, entry: Entry, token: str) -> None:
        # A damaged store may have lost the record.
        (self._acks.get(token) or self._open(token, None)).results.append(entry)

    def _open(self, token: str, ttl: float | None) -> _Ack:
        self._accounting.budget.leases.charge(limits.LEASE_BYTES)
        ack = self._acks[token] = _Ack(token, ttl)
        return ack

    def start(self, call: Call, token: str, results: list[tuple[Fields, Weight]], ttl: float | None) -> None:
        """It is stored only if the home does not answer."""

        def answered(error: PeerdError | None) -> None:
            if isinstance(error, Unreachable):
                self._keep(call, token, results, ttl, error.in_doubt)
            else:
                call.reply({}) if error is None else call.fail(error)

        if token in self._acks or not self._hosts.is_up(home_of(token)):
            self._keep(call, token, results, ttl)
        else:
            call.on_stop = lambda reason: None
            self._leases.ack(answered, token, results, ttl, late=True)

    def _keep(
        self,
        call: Call,
        token: str,
        results: list[tuple[Fields, Weight]],
        ttl: float | None,
        sent: bool = False,
    ) -> None:
        accounting = self._accounting
        if token not in self._acks:
            total = sum(weight for _, weight in results)
            try:
                accounting.budget.leases.check(limits.LEASE_BYTES)
                accounting.check_room(total, "disk", len(results))
            except PeerdError as error:
                if sent:
                    # The home may have stored the results before it went.
                    error.details["in_doubt"] = True
                call.fail(error)
                return
            ack, state, long = self._open(token, ttl), {ACK_STATE: token}, total > limits.BATCH_BYTES
            ack.results = [accounting.create(*it, PLAIN["disk"], None, state, long) for it in results]
            accounting.store.set_record(ACK_STATE, token, cbor.encode(ttl))
            self._send(ack)
        call.reply({"queued": True})
        accounting.commits.promise(call)

    def up(self, host: HostId) -> None:
        self._work.for_each([ack for token, ack in self._acks.items() if home_of(token) == host], self._send)

    def _send(self, ack: _Ack) -> None:
        home = home_of(ack.token)
        if not ack.is_sent and self._acks.get(ack.token) is ack and self._hosts.is_up(home):
            ack.is_sent = True
            results = [(entry.fields, entry.weight) for entry in ack.results]
            ttl = ack.ttl if self._hosts.speaks(home, 2) else None
            self._leases.ack(partial(self._answered, ack), ack.token, results, ttl, late=True)

    def _answered(self, ack: _Ack, error: PeerdError | None) -> None:
        ack.is_sent = False
        if isinstance(error, Unreachable):
            self._send(ack)
        elif error is not None and not isinstance(error, LeaseExpired):
            self._clock.call_later(limits.TRANSFER_RETRY_MOST_SECONDS, partial(self._send, ack))
        else:
            if error is not None:
                _log.info("dropped an offline ack of %s: its job is finished, dead or gone", ack.token)
            self._close(ack)

    def _close(self, ack: _Ack) -> None:
        del self._acks[ack.token]
        self._accounting.budget.leases.release(limits.LEASE_BYTES)
        self._accounting.store.set_record(ACK_STATE, ack.token, None)
        for entry in ack.results:
            self._accounting.destroy(entry)
