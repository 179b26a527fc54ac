"""Leases that this host's clients hold of other hosts' tuples: `ack`, `release` and `renew` go there."""

from __future__ import annotations

from collections import OrderedDict
from functools import partial

from peerd import limits
from peerd.data.values import Value
from peerd.errors import LeaseExpired, PeerdError, Unreachable
from peerd.peer_messages import Handlers, Kind
from peerd.ports import Action, Call, HostId
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.hosts import VALUES, Hosts
from peerd.space.large.sender import LargeSender, Upload
from peerd.work import Work


class _LongAck:
    """An `ack` whose results are long, so that small messages can overtake it."""

    def __init__(self, request: int) -> None:
        self.request = request
        # While this goes on, the `ack` has certainly not happened.
        self.upload: Upload | None = None
        # What sends each later `ack` or `release` of the same lease.
        self.behind: list[Action] = []


class LeaseRequester:
    def __init__(self, hosts: Hosts, large: LargeSender, accounting: Accounting, work: Work) -> None:
        self._work = work
        self._hosts = hosts
        self._large = large
        self._accounting = accounting
        # By request: the lease's home, the call, and the lease.
        self._calls: dict[int, tuple[HostId, Call, str]] = {}
        self._long_acks: dict[str, _LongAck] = {}
        # The homes that had no room for their latest long `ack`. They keep an upload for the next try.
        self._full: set[HostId] = set()
        # The latest leases that came, each with its request. Requests up to `_forgotten` are unknown.
        self._received: OrderedDict[str, int] = OrderedDict()
        self._forgotten = accounting.last_id
        self.handlers: Handlers = {messages.DONE: self._answered, messages.RECEIVED_QUERY: self._was_received}

    def settle(self, call: Call, home: HostId, kind: Kind, token: str, argument: Value, weight: int) -> None:
        """`weight` is that of the argument. Once sent, the op cannot be stopped."""
        if not self._hosts.is_up(home):
            raise Unreachable(
                f"the lease's home ({home}) is not reachable; try again before the lease expires"
            )
        id = self._accounting.new_id()
        self._calls[id] = (home, call, token)
        call.on_stop = lambda reason: None
        self._send(id, kind, argument, weight)

    def _send(self, id: int, kind: Kind, argument: Value, weight: int) -> None:
        if id not in self._calls:
            return
        hosts, (home, _, token) = self._hosts, self._calls[id]
        if token in self._long_acks and kind is not messages.RENEW:
            self._long_acks[token].behind.append(partial(self._send, id, kind, argument, weight))
        elif weight <= limits.FLOW_SMALL_BYTES or not hosts.speaks(home, 2):
            hosts.send(home, kind(id, token, argument))
        else:
            ack = self._long_acks[token] = _LongAck(id)
            hosts.send(home, messages.SETTLING(token))
            if home in self._full or self._large.is_large(home, weight):
                ack.upload = self._large.start(home, argument, partial(self._uploaded, ack, token))
            else:
                hosts.send_in(VALUES, home, kind(id, token, argument))

    def _uploaded(self, ack: _LongAck, token: str) -> None:
        upload, ack.upload = ack.upload, None
        assert upload is not None
        self._large.use(upload, messages.ACK(ack.request, token, None), [3])

    def refused(self, host: HostId, id: int, error: PeerdError) -> None:
        self._answered(host, id, error)

    def _answered(self, host: HostId, id: int, error: PeerdError | None = None) -> None:
        if id not in self._calls or self._calls[id][0] != host:
            return
        _, call, token = self._calls[id]
        ack = self._long_acks.get(token)
        is_long = ack is not None and ack.request == id
        if ack is not None and is_long and ack.upload is not None:
            return
        del self._calls[id]
        if is_long:
            self._end_long_ack(host, token, error)
        call.reply({}) if error is None else call.fail(error)

    def _end_long_ack(self, home: HostId, token: str, error: PeerdError | None) -> None:
        if error is None:
            self._full.discard(home)
        elif not isinstance(error, LeaseExpired):
            self._full.add(home)
            self._hosts.send(home, messages.RESUME(token))
        for send in self._long_acks.pop(token).behind:
            send()

    def down(self, host: HostId) -> None:
        self._full.discard(host)
        undone: list[Call] = []
        in_doubt: list[Call] = []
        for id, (home, call, token) in list(self._calls.items()):
            if home != host:
                continue
            del self._calls[id]
            ack = self._long_acks.get(token)
            if ack is not None and ack.request == id and self._long_acks.pop(token).upload is not None:
                undone.append(call)
            else:
                in_doubt.append(call)
        gone = "the lease's home went out of reach"
        again = Unreachable(f"{gone}; try again, and the results go on from there")
        unknown = Unreachable(f"{gone} before it answered", in_doubt=True)
        self._work.for_each(undone, lambda call: call.fail(again))
        self._work.for_each(in_doubt, lambda call: call.fail(unknown))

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
