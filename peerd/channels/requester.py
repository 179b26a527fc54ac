"""Takes each client's ops to the host that holds the end, which may be this one. `relay` is the other half.

A line is one client's ops on one end. Only the first is under way, so they happen in order however the end
moves. An op that may have had an effect ends only with the holder's word, or in doubt if that is lost.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.channels import letters
from peerd.channels.end_op import (
    CONNECT,
    DESTROY,
    DISCONNECT,
    ROOM,
    TAKE,
    WRITE,
    Ask,
    Done,
    InnerCall,
    Outcome,
    Place,
    Visit,
)
from peerd.channels.end_queue import Desk
from peerd.channels.naming import Ref, no_such_channel, read_end
from peerd.channels.registry import End, Registry
from peerd.channels.responder import is_stored
from peerd.data import messages
from peerd.data.names import printable
from peerd.data.values import Value, check_value, write_value
from peerd.errors import BadRequest, Busy, NotFound, PeerdError, Timeout, Unreachable, from_code
from peerd.ports import Call, Client, Clock, HostId, Stop, Timer, stop_error
from peerd.space.accounting import Ledger, cannot_write
from peerd.space.hosts import Hosts
from peerd.space.remote.responder import cannot_move

# The client number of the daemon's own requests.
DAEMON = 0

# Becomes a disconnect, unless the client is connected when its turn comes.
_CONFIRM = "confirm"

_CODES = ("timeout", "busy", "not_found", "full", "storage", "too_large", "unreachable")


class _Request:
    __slots__ = ("aborted", "argument", "call", "reason", "timer", "verb")

    def __init__(self, call: Call, verb: str, argument: Value) -> None:
        self.call = call
        self.verb = verb
        self.argument = argument
        self.reason: Stop | None = "timeout" if call.once else None  # once set, this try is the last
        self.aborted = False
        self.timer: Timer | None = None


class _Line:
    def __init__(self, client: int, ref: Ref) -> None:
        self.client = client
        self.ref = ref
        self.requests: deque[_Request] = deque()
        self.connected = False
        self.running = self.resting = False
        self.served = 0  # ops that succeeded
        self.rested = 0  # how many had, when it last let other work go first
        # The attempt under way, where it went, and its visit if that is here.
        self.ask: Ask | None = None
        self.place = Place("", 0)
        self.visit: Visit | None = None

    def is_harmless(self, request: _Request) -> bool:
        """True if it can be dropped without a word: a FIFO's value that finds no taker goes back."""
        return request.verb == ROOM or (request.verb == TAKE and self.ref.type == "fifo")


class Lines:
    learn: Callable[[Ref, Place], None]

    def __init__(self, hosts: Hosts, registry: Registry, desk: Desk, ledger: Ledger, clock: Clock) -> None:
        self._hosts = hosts
        self._registry = registry
        self._desk = desk
        self._ledger = ledger
        self._clock = clock
        self._numbers: dict[Client, int] = {}
        self.by_end: dict[Ref, dict[int, _Line]] = {}
        self._attempts: dict[int, _Line] = {}
        self.last_taken: dict[tuple[int, Ref], int] = {}
        id = messages.count
        self.messages: messages.Table = {
            "done": (self._done, (id, letters.anything)),
            "elsewhere": (self._answered, (id, letters.read_place)),
            "failed": (self._failed, (id, messages.one_of(*_CODES), _sentence, messages.flag)),
            "connected?": (self.confirm, (read_end, messages.count)),
        }

    def number(self, client: Client) -> int:
        if client not in self._numbers:
            self._numbers[client] = self._ledger.new_id()
            client.on_close(partial(self._client_closed, client))
        return self._numbers[client]

    def _client_closed(self, client: Client) -> None:
        number = self._numbers.pop(client)
        for ref in [ref for ref, lines in self.by_end.items() if number in lines]:
            self.start(InnerCall(), number, ref, DISCONNECT)

    def confirm(self, host: HostId, ref: Ref, client: int) -> None:
        """An end has arrived at `host` with this client connected, which may have gone meanwhile."""
        self.start(InnerCall(), client, ref, _CONFIRM)

    def start(self, call: Call, client: int, ref: Ref, verb: str, argument: Value = None) -> None:
        lines = self.by_end.setdefault(ref, {})
        line = lines.get(client) or lines.setdefault(client, _Line(client, ref))
        request = _Request(call, verb, argument)
        line.requests.append(request)
        call.on_stop = partial(self._stop, line, request)
        self._run(line)

    def at_hand(self, client: int, ref: Ref) -> End | None:
        """The end, if it is here and an op of this client would be served at once."""
        end = self._registry.end(ref)
        if end is None or end.leaving or end.serving or end.current or end.waiting:
            return None
        line = self.by_end[ref].get(client) if ref in self.by_end else None
        if line is None:
            return end if end.connected is None else None
        return end if not line.requests and end.connected == (self._hosts.me, client) else None

    def note_taken(self, client: int, ref: Ref, number: int) -> None:
        if len(self.last_taken) >= limits.CHANNEL_TAKERS:
            self.last_taken.clear()
        self.last_taken[client, ref] = number

    def claim(self, id: int, ref: Ref, number: int, give: Callable[[Call], None]) -> bool:
        """Ends the take that made this attempt with a FIFO's value, if it still waits."""
        line = self._attempts.get(id)
        if line is None or line.ref != ref or line.requests[0].verb != TAKE:
            return False
        self.note_taken(line.client, ref, number)
        self._end_attempt(line)
        line.served += 1
        give(self._pop(line).call)
        self._run(line)
        return True

    # Changes in the mesh

    def wake(self, ref: Ref | None = None) -> None:
        """Tries again the ops, on one end or on all, whose holder was out of reach."""
        ends = self.by_end.values() if ref is None else [self.by_end.get(ref, {})]
        for line in [line for lines in ends for line in lines.values()]:
            self._run(line)

    def down(self, host: HostId) -> None:
        for line in [line for line in self._attempts.values() if line.place.host == host]:
            request = line.requests[0]
            self._end_attempt(line)
            if not (line.is_harmless(request) or request.verb in (CONNECT, DISCONNECT)):
                lost = "the host that holds the end went out of reach before it answered"
                self._pop(line).call.fail(Unreachable(lost, in_doubt=True))
        self.wake()

    def destroyed(self, channel: str) -> None:
        for side in (0, 1):
            for line in list(self.by_end.get(Ref(channel, side), {}).values()):
                line.connected = False
                while line.ask is None and line.requests and not line.running:
                    self._pop(line).call.fail(no_such_channel())
                self._run(line)

    # Attempts

    def _run(self, line: _Line) -> None:
        if line.running:
            return
        line.running = True
        try:
            while line.requests and line.ask is None:
                if self._must_rest(line) or not self._attempt(line, line.requests[0]):
                    break
        finally:
            line.running = False
        lines = self.by_end.get(line.ref, {})
        if not (line.requests or line.connected) and lines.get(line.client) is line:
            del lines[line.client]
            if not lines:
                del self.by_end[line.ref]

    def _must_rest(self, line: _Line) -> bool:
        """A long queue goes on in slices."""
        if len(line.requests) == 1 or line.served - line.rested < limits.CLIENT_SLICE_REQUESTS:
            return False
        if not line.resting:
            line.resting = True
            self._clock.call_soon(partial(self._resume, line))
        return True

    def _resume(self, line: _Line) -> None:
        line.resting, line.rested = False, line.served
        self._run(line)

    def _attempt(self, line: _Line, request: _Request) -> bool:
        """False if the request has to wait for a host."""
        if request.verb == _CONFIRM:
            if line.connected:
                self._conclude(line, Done())
                return True
            request.verb = DISCONNECT
        me, verb = self._hosts.me, request.verb
        line.place = self._registry.place(line.ref)
        if verb == DESTROY and line.ref.channel in self._registry.channels:
            line.place = Place(me, 0)
        host = line.place.host
        line.connected &= verb != DISCONNECT
        if request.aborted:
            self._conclude(line, Timeout("the end moved, or its host went out of reach"))
        elif host != me and not self._hosts.is_up(host):
            return self._out_of_reach(line, request)
        elif host != me and verb == TAKE and line.ref.type == "fifo" and not self._ledger.store.writable:
            self._conclude(line, cannot_move())
        else:
            argument = self.last_taken.get((line.client, line.ref)) if verb == TAKE else request.argument
            keep = line.connected or verb == CONNECT
            ask = Ask(self._ledger.new_id(), (me, line.client), line.ref, verb, argument, keep)
            self._send(line, ask, request.reason is not None)
        return True

    def _out_of_reach(self, line: _Line, request: _Request) -> bool:
        if request.verb == DISCONNECT:
            # The holder frees the ends of the clients that it cannot reach.
            self._conclude(line, Done())
        elif request.reason is not None:
            self._conclude(line, Timeout(_absence(line)))
        else:
            return False
        return True

    def _send(self, line: _Line, ask: Ask, once: bool) -> None:
        line.ask, self._attempts[ask.id] = ask, line
        if line.place.host == self._hosts.me:
            line.visit = Visit(ask, once, self._clock, partial(self._answered_here, line.requests[0], ask))
            self._desk.submit(line.visit)
        else:
            argument = ask.argument[0] if ask.verb == WRITE else ask.argument
            message = ["ask", ask.id, line.client, ask.ref.text, ask.verb, argument, ask.keep, once]
            self._hosts.send(line.place.host, message)

    def _end_attempt(self, line: _Line) -> None:
        if line.ask is not None:
            del self._attempts[line.ask.id]
        line.ask = line.visit = None

    def _pop(self, line: _Line) -> _Request:
        request = line.requests.popleft()
        if request.timer is not None:
            request.timer.cancel()
        return request

    # Answers

    def _answered_here(self, request: _Request, ask: Ask, outcome: Outcome | None) -> None:
        if isinstance(outcome, Done) and is_stored(ask):
            self._ledger.if_unwritten.append(partial(request.call.retract, cannot_write(in_doubt=True)))
        if outcome is not None:
            self._answered(self._hosts.me, ask.id, outcome)

    def _done(self, host: HostId, id: int, value: Value) -> None:
        is_room = id in self._attempts and self._attempts[id].requests[0].verb == ROOM
        letters.number(value) if is_room else check_value(value)
        self._answered(host, id, Done(value))

    def _failed(self, host: HostId, id: int, code: str, message: str, in_doubt: bool) -> None:
        where = f"on {self._hosts.name_of(host)}: " if code in ("full", "storage") else ""
        error = from_code(code, where + message, **({"in_doubt": True} if in_doubt else {}))
        self._answered(host, id, error)

    def _answered(self, host: HostId, id: int, outcome: Outcome) -> None:
        line = self._attempts.get(id)
        if line is None or line.place.host != host:
            return
        if isinstance(outcome, Place):
            self.learn(line.ref, outcome)
            # A place that leads nowhere new comes only from a store that was lost or restored.
            if self._registry.place(line.ref).moves <= line.place.moves:
                outcome = no_such_channel()
        if self._attempts.get(id) is line:
            self._end_attempt(line)
            if not isinstance(outcome, Place):
                self._conclude(line, outcome)
            self._run(line)

    def _conclude(self, line: _Line, outcome: Done | PeerdError) -> None:
        request = self._pop(line)
        if isinstance(outcome, Done):
            line.served += 1
            line.connected |= request.verb == CONNECT
            request.call.reply({"value": write_value(outcome.value)} if request.verb in (TAKE, ROOM) else {})
            return
        if isinstance(outcome, NotFound):
            line.connected = False
        elif isinstance(outcome, Timeout) or (isinstance(outcome, Busy) and not request.call.once):
            outcome = stop_error(request.reason or "timeout", outcome.message)
        request.call.fail(outcome)

    # Stopping

    def _stop(self, line: _Line, request: _Request, reason: Stop) -> None:
        if request.call.done or request.aborted or request.verb == DISCONNECT:
            return
        if reason == "cancelled" or (reason == "timeout" and not request.call.once):
            request.reason = reason
            self._abort(line, request)
            return
        head, is_news = line.requests[0], request.reason is None
        request.reason = request.reason or reason
        if request.timer is None:
            # Behind an op that may wait for ever, a single try does not wait long for its turn.
            seconds = limits.CHANNEL_TRY_SECONDS if head.reason is None else limits.ROUND_TRIP_SECONDS
            self._limit(line, request, seconds)
        if request is head and is_news:
            self._tell(line, abort=False)
            self._run(line)

    def _limit(self, line: _Line, request: _Request, seconds: float) -> None:
        """Gives up a single try once its line has stood still for this long."""
        served = line.served

        def check() -> None:
            if line.served == served:
                self._abort(line, request)
            else:
                self._limit(line, request, seconds)

        request.timer = self._clock.call_later(seconds, check)

    def _abort(self, line: _Line, request: _Request) -> None:
        request.aborted = True
        if request is not line.requests[0]:
            line.requests.remove(request)
            if request.timer is not None:
                request.timer.cancel()
            behind = "this client's earlier op on the end is still waiting"
            request.call.fail(stop_error(request.reason or "timeout", behind))
        elif line.ask is None:
            self._conclude(line, Timeout(_absence(line)))
        elif line.visit is None and line.is_harmless(request):
            self._tell(line, abort=True)
            self._end_attempt(line)
            self._conclude(line, Timeout("no value came in time"))
        else:
            self._tell(line, abort=True)
        self._run(line)

    def _tell(self, line: _Line, abort: bool) -> None:
        if line.visit is not None:
            line.visit.stop(abort)
        elif line.ask is not None:
            self._hosts.send(line.place.host, ["stop", line.ask.id, abort])


def _absence(line: _Line) -> str:
    return f"the end was last on host {line.place.host}, which is not reachable"


def _sentence(value: Any) -> str:
    if type(value) is not str or len(value) > 1024:
        raise BadRequest("expected an error's message")
    return printable(value)
