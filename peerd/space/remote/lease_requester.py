"""Leases that this host's clients hold of other hosts' tuples: `ack`, `release` and `renew` go there."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from functools import partial

from peerd import limits
from peerd.data.values import Value
from peerd.data.weights import Weight
from peerd.errors import LeaseExpired, PeerdError, Unreachable
from peerd.files.push import Push, Pusher
from peerd.peer_messages import Handlers, Kind
from peerd.ports import Action, HostId, Message
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.entry import Fields
from peerd.space.hosts import VALUES, Hosts
from peerd.space.large.sender import LargeSender, Upload
from peerd.space.local.leases import Release, home_of
from peerd.work import Work

# Hears how an op ended: with None, or with its error. Never from inside the call that starts the op.
Done = Callable[[PeerdError | None], None]


class _LongAck:
    """An `ack` whose results are long or have files, so that small messages can overtake it."""

    def __init__(self, request: int) -> None:
        self.request = request
        # While this is true, the `ack` has certainly not happened.
        self.is_unsent = True
        self.push: Push | None = None
        self.upload: Upload | None = None
        # What sends each later `ack` or `release` of the same lease.
        self.behind: list[Action] = []


class LeaseRequester:
    def __init__(
        self, hosts: Hosts, large: LargeSender, files: Pusher, accounting: Accounting, work: Work
    ) -> None:
        self._work = work
        self._hosts = hosts
        self._large = large
        self._files = files
        self._accounting = accounting
        # By request: the lease's home, who waits, and the lease.
        self._calls: dict[int, tuple[HostId, Done, str]] = {}
        self._long_acks: dict[str, _LongAck] = {}
        # The homes that had no room for their latest long `ack`. They keep an upload for the next try.
        self._full: set[HostId] = set()
        # The latest leases that came, each with its request. Requests up to `_forgotten` are unknown.
        self._received: OrderedDict[str, int] = OrderedDict()
        self._forgotten = accounting.last_id
        self.handlers: Handlers = {messages.DONE: self._answered, messages.RECEIVED_QUERY: self._was_received}

    def ack(
        self,
        done: Done,
        token: str,
        results: list[tuple[Fields, Weight]],
        ttl: float | None,
        late: bool = False,
    ) -> None:
        tuples, weight = [fields for fields, _ in results], sum(weight for _, weight in results)
        if not self._has_more_fields(token, "the `ttl` of an `ack`" if ttl is not None else None, late):
            self.settle(done, messages.ACK, token, [tuples], weight)
            return
        if late and (weight > limits.FLOW_SMALL_BYTES or self._files.may_push(home_of(token), weight)):
            # Nobody else is to get the job while the results cross.
            self.renew(lambda error: None, token, None, late)
        self.settle(done, messages.ACK_WITH, token, [tuples, ttl, late], weight)

    def release(self, done: Done, token: str, how: Release) -> None:
        is_plain = how == Release(how.unused)
        if self._has_more_fields(token, None if is_plain else "`release` with `delay`, `error` or `dead`"):
            self.settle(done, messages.RELEASE_WITH, token, list(how))
        else:
            self.settle(done, messages.RELEASE, token, [how.unused])

    def renew(self, done: Done, token: str, seconds: float | None, late: bool) -> None:
        if self._has_more_fields(token, "`renew` without `seconds`" if seconds is None else None, late):
            self.settle(done, messages.RENEW_WITH, token, [seconds, late])
        else:
            self.settle(done, messages.RENEW, token, [seconds])

    def _has_more_fields(self, token: str, needed: str | None, wanted: bool = False) -> bool:
        """Whether to send protocol 2's form of an op. A home that lacks a `needed` feature is an error."""
        if needed is None and not wanted:
            return False
        home = home_of(token)
        if needed is not None and self._hosts.is_up(home) and not self._hosts.speaks(home, 2):
            raise self._hosts.too_old(home, needed)
        return self._hosts.speaks(home, 2)

    def settle(self, done: Done, kind: Kind, token: str, arguments: list[Value], weight: Weight = 0) -> None:
        """`weight` is that of the first argument. Once sent, the op cannot be stopped."""
        home = home_of(token)
        if not self._hosts.is_up(home):
            raise Unreachable(
                f"the lease's home ({home}) is not reachable; try again before the lease expires"
            )
        id = self._accounting.new_id()
        self._calls[id] = (home, done, token)
        self._send(id, kind, arguments, weight)

    def _send(self, id: int, kind: Kind, arguments: list[Value], weight: Weight) -> None:
        if id not in self._calls:
            return
        hosts, (home, _, token) = self._hosts, self._calls[id]
        if token in self._long_acks and kind not in (messages.RENEW, messages.RENEW_WITH):
            self._long_acks[token].behind.append(partial(self._send, id, kind, arguments, weight))
            return
        push = None
        if weight and self._files.may_push(home, weight):
            pushed = partial(self._pushed, id, kind, arguments, weight)
            push = self._files.start_for(home, arguments[0], weight, pushed)
        if push is None and (weight <= limits.FLOW_SMALL_BYTES or not hosts.speaks(home, 2)):
            hosts.send(home, kind(id, token, *arguments))
            return
        self._long_acks[token] = _LongAck(id)
        self._long_acks[token].push = push
        hosts.send(home, messages.SETTLING(token))
        if push is None:
            self._pushed(id, kind, arguments, weight)

    def _pushed(self, id: int, kind: Kind, arguments: list[Value], weight: Weight) -> None:
        """The home has the results' files, if there are any, or has refused one."""
        home, _, token = self._calls[id]
        ack = self._long_acks[token]
        if ack.push is not None and ack.push.refusal is not None:
            ack.is_unsent = False
            self._answered(home, id, ack.push.refusal)
        elif home in self._full or self._large.is_large(home, weight):
            uploaded = partial(self._uploaded, ack, kind(id, token, None, *arguments[1:]))
            ack.upload = self._large.start(home, arguments[0], uploaded)
        else:
            ack.is_unsent = False
            self._hosts.send_in(VALUES, home, kind(id, token, *arguments))

    def _uploaded(self, ack: _LongAck, message: Message) -> None:
        upload, ack.upload, ack.is_unsent = ack.upload, None, False
        assert upload is not None
        self._large.use(upload, message, [3])

    def _pop_long_ack(self, token: str) -> _LongAck:
        ack = self._long_acks.pop(token)
        if ack.push is not None:
            self._files.end(ack.push)
        return ack

    def refused(self, host: HostId, id: int, error: PeerdError) -> None:
        self._answered(host, id, error)

    def _answered(self, host: HostId, id: int, error: PeerdError | None = None) -> None:
        if id not in self._calls or self._calls[id][0] != host:
            return
        _, done, token = self._calls[id]
        ack = self._long_acks.get(token)
        is_long = ack is not None and ack.request == id
        if ack is not None and is_long and ack.is_unsent:
            return
        del self._calls[id]
        if is_long:
            self._end_long_ack(host, token, error)
        done(error)

    def _end_long_ack(self, home: HostId, token: str, error: PeerdError | None) -> None:
        if error is None:
            self._full.discard(home)
        elif not isinstance(error, LeaseExpired):
            self._full.add(home)
            self._hosts.send(home, messages.RESUME(token))
        for send in self._pop_long_ack(token).behind:
            send()

    def down(self, host: HostId) -> None:
        self._full.discard(host)
        undone: list[Done] = []
        in_doubt: list[Done] = []
        for id, (home, done, token) in list(self._calls.items()):
            if home != host:
                continue
            del self._calls[id]
            ack = self._long_acks.get(token)
            if ack is not None and ack.request == id and self._pop_long_ack(token).is_unsent:
                undone.append(done)
            else:
                in_doubt.append(done)
        gone = "the lease's home went out of reach"
        again = Unreachable(f"{gone}; try again, and the results go on from there")
        unknown = Unreachable(f"{gone} before it answered", in_doubt=True)
        self._work.for_each(undone, lambda done: done(again))
        self._work.for_each(in_doubt, lambda done: done(unknown))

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
