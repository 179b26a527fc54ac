"""Leases that this host's clients hold of other hosts' tuples: `ack`, `release` and `renew` go there."""

from __future__ import annotations

from collections import OrderedDict
from functools import partial

from peerd import limits
from peerd.data.values import Value
from peerd.errors import PeerdError, Unreachable
from peerd.peer_messages import Handlers, Kind
from peerd.ports import Call, HostId
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.hosts import Hosts, flow_for
from peerd.space.large.sender import LargeSender, Upload


class LeaseRequester:
    def __init__(self, hosts: Hosts, large: LargeSender, accounting: Accounting) -> None:
        self._hosts = hosts
        self._large = large
        self._accounting = accounting
        # Both by request. An `ack` whose results are still being uploaded has certainly not happened.
        self._calls: dict[int, tuple[HostId, Call]] = {}
        self._uploads: dict[int, Upload] = {}
        # The latest leases that came, each with its request. Requests up to `_forgotten` are unknown.
        self._received: OrderedDict[str, int] = OrderedDict()
        self._forgotten = accounting.last_id
        self.handlers: Handlers = {messages.DONE: self._done, messages.RECEIVED_QUERY: self._was_received}

    def settle(self, call: Call, home: HostId, kind: Kind, token: str, argument: Value, weight: int) -> None:
        """`weight` is that of the argument. Once sent, the op cannot be stopped."""
        hosts = self._hosts
        if not hosts.is_up(home):
            raise Unreachable(
                f"the lease's home ({home}) is not reachable; try again before the lease expires"
            )
        id = self._accounting.new_id()
        self._calls[id] = (home, call)
        call.on_stop = lambda reason: None
        if flow_for(weight) and hosts.speaks(home, 2):
            hosts.send(home, messages.SETTLING(token))
        if self._large.is_large(home, weight):
            self._uploads[id] = self._large.start(home, argument, partial(self._uploaded, id, kind, token))
        else:
            hosts.send_in(flow_for(weight), home, kind(id, token, argument))

    def _uploaded(self, id: int, kind: Kind, token: str) -> None:
        self._large.use(self._uploads.pop(id), kind(id, token, None), [3])

    def _done(self, host: HostId, id: int) -> None:
        if call := self._answered(host, id):
            call.reply({})

    def refused(self, host: HostId, id: int, error: PeerdError) -> None:
        if call := self._answered(host, id):
            call.fail(error)

    def _answered(self, host: HostId, id: int) -> Call | None:
        if id in self._calls and self._calls[id][0] == host and id not in self._uploads:
            return self._calls.pop(id)[1]
        return None

    def down(self, host: HostId) -> None:
        for id, (home, call) in list(self._calls.items()):
            if home != host:
                continue
            del self._calls[id]
            if self._uploads.pop(id, None) is None:
                call.fail(Unreachable("the lease's home went out of reach before it answered", in_doubt=True))
            else:
                call.fail(
                    Unreachable(
                        "the lease's home went out of reach; try again, and the results go on from there"
                    )
                )

    # Telling the home which leases arrived

    def received(self, home: HostId, request: int, token: str) -> None:
        if self._hosts.speaks(home, 2):
            self._hosts.send(home, messages.RECEIVED(token))
            self._received[token] = request
            if len(self._received) > limits.REMEMBERED_LEASES:
                self._forgotten = max(self._forgotten, self._received.popitem(last=False)[1])

    def revoke(self, home: HostId, token: str) -> None:
        """No client has seen this lease, and none will."""
        self._received.pop(token, None)
        self._hosts.send(home, messages.REVOKE(token))

    def _was_received(self, home: HostId, request: int, token: str) -> None:
        if token in self._received:
            self._hosts.send(home, messages.RECEIVED(token))
        elif self._forgotten < request <= self._accounting.last_id:
            self.revoke(home, token)
