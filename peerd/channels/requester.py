"""Takes each client's ops to the host that holds the end, perhaps this one. `responder` is the other half.

A queue is one client's ops on one end. Only the first is under way, so they happen in order however the end
moves. An op that may have had an effect ends only with the holder's answer, or else in doubt.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial

from peerd import limits
from peerd.channels import messages
from peerd.channels.end_op import (
    CONNECT,
    DESTROY,
    DISCONNECT,
    ROOM,
    TAKE,
    WRITE,
    Ask,
    Done,
    EndOp,
    InnerCall,
    Outcome,
    Place,
)
from peerd.channels.end_queue import EndQueues
from peerd.channels.naming import Ref, no_such_channel
from peerd.channels.registry import End, Registry
from peerd.channels.responder import is_stored
from peerd.data.long.runs import write_later
from peerd.data.values import Value
from peerd.errors import Busy, NotFound, PeerdError, Timeout, Unreachable, from_code
from peerd.peer_messages import Handlers
from peerd.ports import Call, Client, Clock, HostId, Stop, Timer, gets_last_try, stop_error
from peerd.space.accounting import Accounting
from peerd.space.hosts import Hosts
from peerd.space.remote.responder import cannot_move
from peerd.work import Work

# The client number of the daemon's own requests.
DAEMON = 0

# A verb that never leaves this host. When its turn comes it does nothing if the client still wants to be
# connected, and otherwise becomes a disconnect.
_CONFIRM = "confirm"


class _Request:
    """One op of a client. It may take several attempts, if the end moves."""

    __slots__ = ("aborted", "argument", "call", "reason", "timer", "verb")

    def __init__(self, call: Call, verb: str, argument: Value) -> None:
        self.call = call
        self.verb = verb
        self.argument = argument
        self.reason: Stop | None = "timeout" if call.once else None  # once set, this try is the last
        self.aborted = False
        self.timer: Timer | None = None


class _Queue:
    """One client's ops on one end."""

    def __init__(self, client: int, ref: Ref) -> None:
        self.client = client
        self.ref = ref
        self.requests: deque[_Request] = deque()
        self.connected = False
        self.is_destroyed = False  # its channel is, so there is no host left to ask
        self.running = self.paused = False
        self.served = 0  # ops that succeeded
        self.ended = 0  # ops since the last pause for other work
        # The attempt under way, where it went, and its op if that is here.
        self.ask: Ask | None = None
        self.place = Place("", 0)
        self.op: EndOp | None = None

    def is_harmless(self, request: _Request) -> bool:
        """True if it can be given up with no answer: a FIFO's value that finds no taker goes back."""
        return request.verb == ROOM or (request.verb == TAKE and self.ref.type == "fifo")


class Requester:
    """The queues of this host's clients. `service` sets `learn`, which is told of an end's new place."""

    learn: Callable[[Ref, Place], None]

    def __init__(
        self,
        hosts: Hosts,
        registry: Registry,
        end_queues: EndQueues,
        accounting: Accounting,
        clock: Clock,
        work: Work,
    ) -> None:
        self._hosts = hosts
        self._registry = registry
        self._end_queues = end_queues
        self._accounting = accounting
        self._clock = clock
        self._work = work
        self._numbers: dict[Client, int] = {}
        self.by_end: dict[Ref, dict[int, _Queue]] = {}
        self._attempts: dict[int, _Queue] = {}
        self.last_taken: dict[tuple[int, Ref], int] = {}
        self.handlers: Handlers = {
            messages.DONE: self._done,
            messages.ELSEWHERE: self._answered,
            messages.FAILED: self._failed,
            messages.IS_CONNECTED: self.confirm,
        }

    def number(self, client: Client) -> int:
        """The number by which other hosts know this client."""
        if client not in self._numbers:
            self._numbers[client] = self._accounting.new_id()
            client.on_close(partial(self._client_closed, client))
        return self._numbers[client]

    def _client_closed(self, client: Client) -> None:
        number = self._numbers.pop(client)
        refs = [ref for ref, by_client in self.by_end.items() if number in by_client]
        self._work.for_each(refs, lambda ref: self.start(InnerCall(), number, ref, DISCONNECT))

    def confirm(self, host: HostId, ref: Ref, client: int) -> None:
        """An end has arrived at `host` with this client connected, which may have gone meanwhile."""
        self.start(InnerCall(), client, ref, _CONFIRM)

    def start(self, call: Call, client: int, ref: Ref, verb: str, argument: Value = None) -> None:
        by_client = self.by_end.setdefault(ref, {})
        queue = by_client.get(client) or by_client.setdefault(client, _Queue(client, ref))
        request = _Request(call, verb, argument)
        queue.requests.append(request)
        call.on_stop = partial(self._stop, queue, request)
        self._run(queue)

    def free_end(self, client: int, ref: Ref) -> End | None:
        """The end, if it is here and an op of this client would be served at once."""
        end = self._registry.end(ref)
        if end is None or end.leaving or end.serving or end.current or end.waiting:
            return None
        queue = self.by_end[ref].get(client) if ref in self.by_end else None
        if queue is None:
            return end if end.connected is None else None
        return end if not queue.requests and end.connected == (self._hosts.me, client) else None

    def note_taken(self, client: int, ref: Ref, number: int) -> None:
        if len(self.last_taken) >= limits.CHANNEL_TAKERS:
            self.last_taken.clear()
        self.last_taken[client, ref] = number

    def finish_take(self, id: int, ref: Ref, number: int, give: Callable[[Call], None]) -> bool:
        """Ends the take that made this attempt with a FIFO's value, if it still waits."""
        queue = self._attempts.get(id)
        if queue is None or queue.ref != ref or queue.requests[0].verb != TAKE:
            return False
        self.note_taken(queue.client, ref, number)
        self._end_attempt(queue)
        queue.served += 1
        give(self._pop(queue).call)
        self._run(queue)
        return True

    # Changes in the mesh

    def wake(self, ref: Ref | None = None) -> None:
        """Tries again the ops, on one end or on all, whose holder was out of reach."""
        ends = self.by_end.values() if ref is None else [self.by_end.get(ref, {})]
        idle = [queue for by_client in ends for queue in by_client.values() if queue.ask is None]
        self._work.for_each(idle, self._run)

    def down(self, host: HostId) -> None:
        in_doubt = []
        for queue in [queue for queue in self._attempts.values() if queue.place.host == host]:
            request = queue.requests[0]
            self._end_attempt(queue)
            if not (queue.is_harmless(request) or request.verb in (CONNECT, DISCONNECT)):
                in_doubt.append(self._pop(queue))
        lost = "the host that holds the end went out of reach before it answered"
        self._fail_all(in_doubt, Unreachable(lost, in_doubt=True))
        self.wake()

    def destroyed(self, channel: str) -> None:
        for side in (0, 1):
            unsent = []
            for queue in self.by_end.get(Ref(channel, side), {}).values():
                queue.connected, queue.is_destroyed = False, True
                while queue.ask is None and queue.requests and not queue.running:
                    unsent.append(self._pop(queue))
            self._fail_all(unsent, no_such_channel())
            self.wake(Ref(channel, side))

    def _fail_all(self, requests: list[_Request], error: PeerdError) -> None:
        """They have left their queues, so nothing may stop them meanwhile."""
        for request in requests:
            request.aborted = True
        self._work.for_each(requests, lambda request: request.call.fail(error))

    # Attempts

    def _run(self, queue: _Queue) -> None:
        if queue.running:
            return
        queue.running = True
        try:
            while queue.requests and queue.ask is None:
                if self._must_pause(queue) or not self._attempt(queue, queue.requests[0]):
                    break
        finally:
            queue.running = False
        by_client = self.by_end.get(queue.ref, {})
        if not (queue.requests or queue.connected) and by_client.get(queue.client) is queue:
            del by_client[queue.client]
            if not by_client:
                del self.by_end[queue.ref]

    def _must_pause(self, queue: _Queue) -> bool:
        """True if a long queue has had its slice, and must let other work go first."""
        if len(queue.requests) == 1 or queue.ended < limits.CLIENT_SLICE_REQUESTS:
            return False
        if not queue.paused:
            queue.paused = True
            self._clock.call_soon(partial(self._resume, queue))
        return True

    def _resume(self, queue: _Queue) -> None:
        queue.paused, queue.ended = False, 0
        self._run(queue)

    def _attempt(self, queue: _Queue, request: _Request) -> bool:
        """False if the request has to wait for a host."""
        if request.verb == _CONFIRM:
            if queue.connected:
                self._conclude(queue, Done())
                return True
            request.verb = DISCONNECT
        me, verb = self._hosts.me, request.verb
        queue.place = self._registry.place(queue.ref)
        if verb == DESTROY and queue.ref.channel in self._registry.channels:
            queue.place = Place(me, 0)
        host = queue.place.host
        queue.connected &= verb != DISCONNECT
        if request.aborted:
            self._conclude(queue, Timeout("the end moved, or its host went out of reach"))
        elif queue.is_destroyed:
            self._conclude(queue, no_such_channel())
        elif host != me and not self._hosts.is_up(host):
            return self._out_of_reach(queue, request)
        elif host != me and verb == TAKE and queue.ref.type == "fifo" and not self._accounting.store.writable:
            self._conclude(queue, cannot_move())
        else:
            argument = self.last_taken.get((queue.client, queue.ref)) if verb == TAKE else request.argument
            keep = queue.connected or verb == CONNECT
            ask = Ask(self._accounting.new_id(), (me, queue.client), queue.ref, verb, argument, keep)
            self._send(queue, ask, request.reason is not None)
        return True

    def _out_of_reach(self, queue: _Queue, request: _Request) -> bool:
        if request.verb == DISCONNECT:
            # Nothing is left to do: the holder disconnects the clients of a host that it cannot reach.
            self._conclude(queue, Done())
        elif request.reason is not None:
            self._conclude(queue, Timeout(_absence(queue)))
        else:
            return False
        return True

    def _send(self, queue: _Queue, ask: Ask, once: bool) -> None:
        queue.ask, self._attempts[ask.id] = ask, queue
        if queue.place.host == self._hosts.me:
            queue.op = EndOp(
                ask,
                once,
                self._clock,
                self._hosts.streams,
                partial(self._answered_here, queue.requests[0], ask),
            )
            self._end_queues.submit(queue.op)
        else:
            argument = ask.argument[0] if ask.verb == WRITE else ask.argument
            message = messages.ASK(ask.id, queue.client, ask.ref.text, ask.verb, argument, ask.keep, once)
            self._hosts.send(queue.place.host, message)

    def _end_attempt(self, queue: _Queue) -> None:
        if queue.ask is not None:
            del self._attempts[queue.ask.id]
        queue.ask = queue.op = None

    def _pop(self, queue: _Queue) -> _Request:
        request = queue.requests.popleft()
        queue.ended += 1
        if request.timer is not None:
            request.timer.cancel()
        return request

    # Answers

    def _answered_here(self, request: _Request, ask: Ask, outcome: Outcome | None) -> None:
        if isinstance(outcome, Done) and is_stored(ask):
            self._accounting.commits.promise(request.call)
        if outcome is not None:
            self._answered(self._hosts.me, ask.id, outcome)

    def _done(self, host: HostId, id: int, done: Done) -> None:
        if id in self._attempts and self._attempts[id].requests[0].verb == ROOM:
            messages.number(done.value)
        self._answered(host, id, done)

    def _failed(self, host: HostId, id: int, code: str, message: str, in_doubt: bool) -> None:
        where = f"on {self._hosts.name_of(host)}: " if code in ("full", "storage") else ""
        error = from_code(code, where + message, **({"in_doubt": True} if in_doubt else {}))
        self._answered(host, id, error)

    def _answered(self, host: HostId, id: int, outcome: Outcome) -> None:
        queue = self._attempts.get(id)
        if queue is None or queue.place.host != host:
            return
        if isinstance(outcome, Place):
            self.learn(queue.ref, outcome)
            # A place that leads nowhere new comes only from a store that was lost or restored.
            if self._registry.place(queue.ref).moves <= queue.place.moves:
                outcome = no_such_channel()
        if self._attempts.get(id) is queue:
            self._end_attempt(queue)
            if not isinstance(outcome, Place):
                self._conclude(queue, outcome)
            self._run(queue)

    def _conclude(self, queue: _Queue, outcome: Done | PeerdError) -> None:
        request = self._pop(queue)
        if isinstance(outcome, Done):
            queue.served += 1
            queue.connected |= request.verb == CONNECT
            request.call.reply({"value": write_later(*outcome)} if request.verb in (TAKE, ROOM) else {})
            return
        if isinstance(outcome, NotFound):
            queue.connected = False
        elif isinstance(outcome, Timeout) or (isinstance(outcome, Busy) and not request.call.once):
            outcome = stop_error(request.reason or "timeout", outcome.message)
        request.call.fail(outcome)

    # Stopping

    def _stop(self, queue: _Queue, request: _Request, reason: Stop) -> None:
        if request.call.done or request.aborted or request.verb == DISCONNECT:
            return
        if not gets_last_try(request.call, reason):
            request.reason = reason
            self._abort(queue, request)
            return
        head, is_news = queue.requests[0], request.reason is None
        request.reason = request.reason or reason
        if request.timer is None:
            # Behind an op that may wait for ever, a single try does not wait long for its turn.
            seconds = limits.CHANNEL_TRY_SECONDS if head.reason is None else limits.ROUND_TRIP_SECONDS
            self._limit(queue, request, self._hosts.streams.patience(seconds))
        if request is head and is_news:
            self._tell(queue, abort=False)
            self._run(queue)

    def _limit(self, queue: _Queue, request: _Request, seconds: float) -> None:
        """Gives up a single try once its queue has stood still for this long."""
        served = queue.served

        def check() -> None:
            if queue.served == served:
                self._abort(queue, request)
            else:
                self._limit(queue, request, seconds)

        request.timer = self._clock.call_later(seconds, check)

    def _abort(self, queue: _Queue, request: _Request) -> None:
        request.aborted = True
        if request is not queue.requests[0]:
            queue.requests.remove(request)
            if request.timer is not None:
                request.timer.cancel()
            behind = "this client's earlier op on the end is still waiting"
            request.call.fail(stop_error(request.reason or "timeout", behind))
        elif queue.ask is None:
            self._conclude(queue, Timeout(_absence(queue)))
        elif queue.op is None and queue.is_harmless(request):
            self._tell(queue, abort=True)
            self._end_attempt(queue)
            self._conclude(queue, Timeout("no value came in time"))
        else:
            self._tell(queue, abort=True)
        self._run(queue)

    def _tell(self, queue: _Queue, abort: bool) -> None:
        """Tells the holder to stop the attempt under way."""
        if queue.op is not None:
            queue.op.stop(abort)
        elif queue.ask is not None:
            self._hosts.send(queue.place.host, messages.STOP(queue.ask.id, abort))


def _absence(queue: _Queue) -> str:
    return f"the end was last on host {queue.place.host}, which is not reachable"
