"""A client's requests that other hosts answer: `in` and `rd` on a host or a group.

A call here ends when its client says so, without asking the other host. Whatever that host had already
given is then returned: a lease is revoked, and a taken tuple moves back.

For a group, every member is probed, and the tuple is fetched from one of those that have one. So tuples
are not taken from several hosts only to be sent back. A taker's probe waits in line like any taker, and a
tuple that comes for it is held for a moment, so that nearer takers cannot starve it. Members that are
known to have a match take turns (`turns`): the next of them is fetched from at once.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.data.long.runs import write_later
from peerd.data.names import group_holds
from peerd.data.values import brief
from peerd.data.weights import Weight
from peerd.errors import AmbiguousHost, PeerdError
from peerd.peer_messages import Handlers
from peerd.ports import Call, Clock, HostId, Stop, Timer, gets_last_try, stop_error
from peerd.space import job_bounds, messages
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry, Fields
from peerd.space.hosts import NO_REST, Hosts
from peerd.space.local.space import LocalSpace, Waiter
from peerd.space.messages import (
    BACK,
    HOLD,
    PROBE,
    READ,
    TAKE,
    write_pattern,
)
from peerd.space.ops.in_and_rd import NO_MATCH, InAndRd, Want
from peerd.space.remote.lease_requester import LeaseRequester
from peerd.space.remote.responder import cannot_move
from peerd.space.remote.turns import Turns
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.transfer import Transfer
from peerd.work import SEND_STEPS, TRY_STEPS, Steps, Task

# A member that answered a probe, and waits for its turn to be fetched from.
_HAS = "has"


class _Request:
    # The member whose turn it is, until it has answered, and what ends its time to do so.
    turn: HostId | None = None
    turn_timer: Timer | None = None

    def __init__(self, id: int, call: Call, want: Want, address: str | None, group: str | None) -> None:
        self.id = id
        self.call = call
        self.want = want
        self.address = address
        self.group = group
        self.probe, self.fetch = (HOLD, TAKE) if want.takes else (PROBE, READ)
        self.asked: dict[HostId, str] = {}
        self.waiter: Waiter | None = None  # if this host is among them
        # Set once the request no longer waits for later tuples or hosts.
        self.ending: Stop | None = "timeout" if call.once else None
        self.timer: Timer | None = None
        self.coming: HostId | None = None  # the host whose match is on its way
        self.lost: HostId | None = None  # one that went down while it had the request, and is not back


class RemoteRequester:
    def __init__(
        self,
        hosts: Hosts,
        local: LocalSpace,
        in_and_rd: InAndRd,
        leases: LeaseRequester,
        outbox: Outbox,
        accounting: Accounting,
        clock: Clock,
    ) -> None:
        self._hosts = hosts
        self._local = local
        self._in_and_rd = in_and_rd
        self._outbox = outbox
        self._accounting = accounting
        self._clock = clock
        self._requests: dict[int, _Request] = {}
        self._leases = leases
        self._turns = Turns()
        self._review: Task | None = None
        self.on_tethered: Callable[[int, HostId], None] = lambda client, host: None
        self.handlers: Handlers = {
            messages.HAVE: self._have,
            messages.MISS: self._miss,
            messages.TUPLE: self._tuple,
            messages.SHARED_TUPLE: self._shared_tuple,
            messages.LEASED: self._leased,
            messages.COMING: self._coming,
            messages.REFUSED: self._refused,
        }

    def start(self, call: Call, want: Want, address: str | None, group: str | None) -> None:
        request = _Request(self._accounting.new_id(), call, want, address, group)
        self._requests[request.id] = request
        call.on_stop = partial(self._stop, request)
        if group is None:
            self._recruit(request)
            if not request.asked:
                self._advance(request)
        elif not (want.takes and self._take_in_turn(request, group)):
            self._recruit(request)
            self._advance(request)

    def _take_in_turn(self, request: _Request, group: str) -> bool:
        """False if no member is known to have a match."""
        hosts, line = self._hosts, self._turns.line_for(request.id, group, request.want.pattern)
        members = [host for host in self._members(group) if self._understands(host, request)]
        for host in list(line):
            if host not in members or (host != hosts.me and hosts.streams.conditions(host).lagging):
                del line[host]
        if not line:
            return False
        turn = request.turn = next(iter(line))
        line[turn] = line.pop(turn)
        # The others in the line are asked only if this one has no match after all.
        for host in members:
            if host != turn and (host not in line or host == hosts.me or request.ending is not None):
                self._ask(request, host, request.probe)
        if turn != hosts.me:
            seconds = job_bounds.GROUP_TURN_SECONDS + 2 * hosts.streams.conditions(turn).round_trip
            request.turn_timer = self._clock.call_later(seconds, partial(self._end_turn, request))
        if request.id in self._requests:
            self._ask(request, turn, request.fetch)
        return True

    def _end_turn(self, request: _Request) -> None:
        request.turn_timer = None
        if request.id in self._requests:
            if request.ending is None:
                self._recruit(request)
            self._advance(request)

    def _pass_turn(self, request: _Request, turn: HostId) -> None:
        """A member that is late with its turn goes back to being probed, if another has a match."""
        is_late = request.turn_timer is None and request.coming is None and turn != self._hosts.me
        if is_late and request.asked.get(turn) == request.fetch and _HAS in request.asked.values():
            request.turn = None
            self._turns.has_none(request.id, turn)
            self._unask(request, turn)
            self._ask(request, turn, request.probe)

    def hosts_changed(self) -> None:
        work = self._local.work
        work.end(self._review)
        self._review = work.start(self._review_all(list(self._requests)))

    def _review_all(self, ids: list[int]) -> Steps:
        for id in ids:
            if (request := self._requests.get(id)) is not None:
                if request.ending is None:
                    self._recruit(request)
                self._advance(request)
            if self._local.work.spend(SEND_STEPS + TRY_STEPS * len(self._hosts.streams.hosts)):
                yield None

    def down(self, host: HostId) -> None:
        for request in self._requests.values():
            if request.asked.pop(host, None) is not None:
                request.lost = host
                if request.coming == host:
                    request.coming = None
        self.hosts_changed()

    def _recruit(self, request: _Request) -> None:
        """Asks the hosts that should be asked now, and no others."""
        if request.group is not None:
            members = self._members(request.group)
            if request.want.pattern.has_rest:
                members = {host: None for host in members if self._understands(host, request)}
            for host in [host for host in request.asked if host not in members]:
                self._unask(request, host)
            for host in members:
                if host not in request.asked:
                    self._ask(request, host, request.probe)
        elif request.address is not None and not request.asked:
            try:
                target = self._hosts.resolve(request.address)
            except AmbiguousHost as error:
                self._fail(request, error)
            else:
                if target is None:
                    return
                if request.want.pattern.has_rest and not self._understands(target, request):
                    self._fail(request, self._hosts.error_from(target, NO_REST))
                else:
                    self._ask(request, target, request.fetch)

    def _members(self, group: str) -> dict[HostId, None]:
        return {host.id: None for host in self._hosts.everyone() if group_holds(group, host.group)}

    def _understands(self, host: HostId, request: _Request) -> bool:
        return self._hosts.understands(host, request.want.pattern)

    def _ask(self, request: _Request, host: HostId, mode: str) -> None:
        want = request.want
        request.asked[host] = mode
        once = request.ending is not None or (request.group is not None and mode == request.fetch)
        if host == self._hosts.me:
            found = partial(self._found_here, request, mode)
            missed = partial(self._clock.call_soon, partial(self._miss, host, request.id))
            request.waiter = Waiter(want.pattern, want.takes, once, found, missed)
            request.waiter.hold_key, request.waiter.only_holds = (host, request.id), mode == HOLD
            self._local.seek(request.waiter)
            return
        if mode == TAKE and want.lease is None and not self._accounting.store.writable:
            self._fail(request, cannot_move())
            return
        if want.client is not None:
            self.on_tethered(want.client, host)
        pattern = write_pattern(want.pattern)
        self._hosts.send(host, messages.WANT(request.id, mode, pattern, once, want.lease, want.client))

    def _found_here(self, request: _Request, mode: str, entry: Entry) -> None:
        request.waiter = None
        if mode == request.probe:
            # Later, since the space may be in the middle of showing this tuple.
            self._clock.call_soon(partial(self._have, self._hosts.me, request.id))
        else:
            self._finish(request, self._hosts.me)
            self._in_and_rd.deliver(request.call, request.want, entry)

    def _unask(self, request: _Request, host: HostId) -> None:
        del request.asked[host]
        if request.coming == host:
            request.coming = None
        if host != self._hosts.me:
            self._hosts.send(host, messages.WITHDRAW(request.id))
            return
        if request.waiter is not None:
            self._local.drop(request.waiter)
            request.waiter = None
        self._clock.call_soon(partial(self._local.let_go, (host, request.id)))

    def _advance(self, request: _Request) -> None:
        """Fetches from one host at a time, and ends a request that has nobody left to hear from."""
        if request.turn is not None and request.id in self._requests:
            self._pass_turn(request, request.turn)
        if request.id not in self._requests or request.fetch in request.asked.values():
            return
        holder = next((host for host, mode in request.asked.items() if mode == _HAS), None)
        if holder is not None:
            self._ask(request, holder, request.fetch)
        elif request.ending is not None and not request.asked:
            self._end(request, request.ending)

    def _stop(self, request: _Request, reason: Stop) -> None:
        me = self._hosts.me
        if not gets_last_try(request.call, reason):
            if reason == "timeout" and request.turn is not None and request.asked.get(me) == _HAS:
                # It would have had this host's match long ago, but for another's turn.
                self._ask(request, me, request.fetch)
            if request.id in self._requests:
                self._end(request, reason)
            return
        if request.turn is not None and request.ending is None:
            self._recruit(request)
        if request.timer is None and request.coming is None:
            request.timer = self._clock.call_later(
                self._hosts.streams.patience(limits.ROUND_TRIP_SECONDS), partial(self._end, request, reason)
            )
        if request.ending is None:
            request.ending = reason
            for host in request.asked:
                if host != self._hosts.me:
                    self._hosts.send(host, messages.HURRY(request.id))
            if request.waiter is not None and not request.waiter.once:
                self._local.hurry(request.waiter)
            self._advance(request)

    def _end(self, request: _Request, reason: Stop) -> None:
        self._fail(request, stop_error(reason, self._why_not(request)))

    def _why_not(self, request: _Request) -> str:
        hosts = self._hosts
        if request.address is not None and not hosts.is_present(request.address):
            return hosts.absence(request.address)
        if request.coming is not None:
            name = brief(hosts.name_of(request.coming))
            return f"host {name} did not answer in time: its match is large, and still on its way"
        # A host always answers a last try, and a fetch from a group. Otherwise no answer means no match.
        silent = [
            host
            for host, mode in request.asked.items()
            if host != hosts.me
            and (
                request.ending
                or (request.group and mode != request.probe)
                or hosts.streams.conditions(host).lagging
            )
        ]
        if request.lost is not None and not hosts.is_up(request.lost):
            silent.append(request.lost)
        if silent:
            return hosts.silence_of(silent)
        for host in self._members(request.group) if request.group is not None else ():
            if not self._understands(host, request):
                return f"{NO_MATCH}, but {hosts.error_from(host, NO_REST).message}"
        return NO_MATCH

    def _fail(self, request: _Request, error: PeerdError) -> None:
        self._finish(request, None)
        request.call.fail(error)

    def _finish(self, request: _Request, answered: HostId | None) -> None:
        del self._requests[request.id]
        if request.timer is not None:
            request.timer.cancel()
        if request.turn_timer is not None:
            request.turn_timer.cancel()
        for host, mode in list(request.asked.items()):
            # After a reconnection an old answer can come first, while the host still holds the new request.
            # From protocol 2 on, that cannot happen to a lease.
            is_leased = mode == TAKE and request.want.lease is not None and self._hosts.speaks(host, 2)
            if host != answered or not (mode == READ or is_leased):
                self._unask(request, host)

    def _have(self, host: HostId, id: int) -> None:
        self._turns.has_match(id, host)
        request = self._requests.get(id)
        if request is not None and request.asked.get(host) == request.probe:
            request.asked[host] = _HAS
            self._advance(request)

    def _coming(self, host: HostId, id: int) -> None:
        request = self._requests.get(id)
        if request is not None and request.asked.get(host) == request.fetch:
            request.coming = host
            # That limit is for a host that does not answer a last try.
            if request.timer is not None:
                request.timer.cancel()
                request.timer = None

    def _miss(self, host: HostId, id: int) -> None:
        self._turns.has_none(id, host)
        request = self._requests.get(id)
        if request is not None and request.asked.pop(host, None) is not None:
            if request.turn == host:
                request.turn = None
            if request.coming == host:
                request.coming = None
            if host == self._hosts.me:
                request.waiter = None
            if request.ending is None:
                self._recruit(request)
            self._advance(request)

    def _answer(self, host: HostId, request: _Request, fields: Fields, weight: Weight) -> dict[str, Any]:
        self._finish(request, host)
        return {"tuple": write_later(fields, weight), "host": self._hosts.name_of(host), "host_id": host}

    def _tuple(self, host: HostId, id: int, found: tuple[Fields, Weight]) -> None:
        request = self._requests.get(id)
        if request is not None and not request.want.takes:
            request.call.reply(self._answer(host, request, *found))

    def _shared_tuple(self, host: HostId, id: int, found: tuple[Fields, Weight]) -> None:
        request = self._requests.get(id)
        if request is not None and not request.want.takes:
            request.call.reply(self._answer(host, request, *found) | {"shared": True})

    def _leased(
        self, host: HostId, id: int, found: tuple[Fields, Weight], token: str, deliveries: int
    ) -> None:
        revoke = partial(self._leases.revoke, host, token)
        request = self._requests.get(id)
        if request is None or request.want.lease is None:
            revoke()
            return
        self._leases.received(host, id, token)
        reply = self._answer(host, request, *found) | {"lease": token, "deliveries": deliveries}
        request.call.reply(reply, revoke)

    def give_taken(self, host: HostId, id: int | None, transfer: Transfer) -> bool:
        """Gives a tuple that has moved here to the `in` that took it."""
        request = None if id is None else self._requests.get(id)
        if request is None or not request.want.takes or request.want.lease is not None:
            return False
        entry = transfer.entry
        reply = self._answer(host, request, entry.fields, entry.weight) | entry.traits.extras(
            self._clock.now()
        )
        request.call.reply(reply, partial(self._send_back, host, entry))
        return True

    def _send_back(self, host: HostId, entry: Entry) -> None:
        transfer = Transfer(BACK, host)
        self._outbox.hold(transfer, entry.fields, entry.weight, entry.traits, entry.order)
        self._outbox.post(transfer)

    def _refused(self, host: HostId, id: int, refusal: list[str], in_doubt: bool) -> None:
        error = self._hosts.error_from(host, refusal)
        if in_doubt:
            error.details["in_doubt"] = True
        if id in self._requests:
            self._turns.has_none(id, host)
            self._fail(self._requests[id], error)
        else:
            self._leases.refused(host, id, error)
