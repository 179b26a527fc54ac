"""Rendezvous alone on virtual time, over streams that are as hostile as their contract allows.

The two ends of a stream learn of a break at different times, either may lose any tail, one may never
see a short period at all, and who reaches whom need not be transitive.
"""

from collections import Counter, deque
from math import inf
from random import Random

from peerd.api.ops import OPS
from peerd.data import cbor
from peerd.data.long.runs import Unwritten
from peerd.data.values import write_value
from peerd.errors import PeerdError
from peerd.limits import Quotas
from peerd.ports import Host
from peerd.sync import offers
from peerd.sync.service import Rendezvous
from tests.simulation.clock import Timeline, VirtualClock
from tests.simulation.rendezvous_checker import History


class Connection:
    """The `Client` port, and what a session does for it."""

    def __init__(self, host):
        self.host = host
        self.calls = {}
        self.closed = False
        self._on_close = []

    def on_close(self, action):
        self._on_close.append(action)

    def ask(self, op, then=None, **fields):
        """Starts a request. `then` gets its reply in a later turn, as a client would."""
        call = FakeCall(self, {"op": op, **fields}, then)
        try:
            fields = OPS[op].read(op, fields)
            timeout = fields.pop("timeout", None)
            if op in ("sync", "advertise", "participate"):
                offers.prepare(op, fields)
            getattr(self.host.service, OPS[op].method)(call, **fields)
        except PeerdError as error:
            call.fail(error)
            return call
        if not call.done:
            assert call.on_stop is not None
            if timeout == 0:
                call.stop("timeout")
            elif timeout is not None:
                self.host.clock.call_later(timeout, lambda: call.stop("timeout"))
        return call

    def close(self):
        self.closed = True
        for call in list(self.calls):
            call.stop("cancelled")
        for action in self._on_close:
            action()


class FakeCall:
    """The `Call` port."""

    congested = False

    def __init__(self, client, request, then):
        self.client = client
        self.once = request.get("timeout") == 0
        self.on_stop = None
        self.done = False
        self._then = then
        self._stops = []
        self._world = client.host.world
        self.record = self._world.history.request(client.host.name, request, self._world.now)
        client.calls[self] = None

    @property
    def answer(self):
        return self.record.reply

    @property
    def events(self):
        return [event for _, event in self.record.events]

    def stop(self, reason):
        if not self.done and reason not in self._stops:
            self._stops.append(reason)
            self.on_stop(reason)

    def reply(self, fields, undo=None):
        if type(fields.get("values")) is Unwritten:
            fields = fields | {"values": write_value(fields["values"].value)}
        self._finish({"ok": True, **fields})

    def fail(self, error):
        self._finish({"ok": False, "error": error.code, "message": error.message, **error.details})

    def event(self, name, fields):
        self.record.receive({"event": name, **fields}, self._world.now)

    def _finish(self, message):
        assert not self.done, f"ended twice: {self.record}"
        self.done = True
        del self.client.calls[self]
        self.record.receive(message, self._world.now)
        if self._then is not None:
            self.client.host.clock.call_soon(lambda: self._then(message))


class _Period:
    """One stream, from its `up` to its `down`."""

    def __init__(self, a, b):
        self.ends = {a.id: a, b.id: b}
        self.queues = {a.id: deque(), b.id: deque()}  # by receiver
        self.due = {a.id: 0.0, b.id: 0.0}
        self.bytes = {a.id: 0, b.id: 0}  # in flight
        self.broken = False


class FakeHost:
    """One life of a host, and its `Streams` port."""

    def __init__(self, world, name, id, quotas):
        self.world = world
        self.name = name
        self.id = id
        self.me = Host(id, name, "/", 0)
        self.hosts = {}
        self.periods = {}
        self.wanted_links = []
        self._heard = {}
        self._congested = {}
        self.clock = VirtualClock(world.timeline, world.random.uniform(0, 1000))
        self.service = Rendezvous(self, self.clock, Random(world.random.random()), quotas)
        if world.slice_steps is not None:
            for work in (self.service._state.notices.work, self.service._matchmaker.bidding.work):
                work.slice_steps = world.slice_steps
        self.connection = Connection(self)
        self.ask = self.connection.ask

    def register(self, name, service):
        assert name == "sync"

    def patience(self, seconds):
        return seconds

    def congested(self, host, flow=None):
        return host in self._congested

    def _relieve(self, host, period):
        if self.periods.get(host) is period and self.congested(host) and not period.bytes[host]:
            del self._congested[host]
            self.service.drained(host)

    def silence(self, host):
        return self.world.now - self._heard.get(host, float("-inf"))

    def want_link(self, host):
        self.wanted_links.append(host)

    def send(self, host, service, message, flow=None):
        world, period = self.world, self.periods.get(host)
        if period is None:
            return
        data = cbor.encode(message)
        world.sent[message[0]] += 1
        world.sent_bytes[self.name, period.ends[host].name] += len(data)
        period.bytes[host] += len(data)
        world.most_in_flight = max(world.most_in_flight, period.bytes[host])
        if period.bytes[host] > world.room:
            self._congested[host] = None
        if not period.broken and world.on_send(self, period.ends[host], message) is not False:
            period.queues[host].append(data)
            period.due[host] = max(period.due[host] + 1e-9, world.now + world.delay())
            receiver = period.ends[host]
            world.timeline.after(
                period.due[host] - world.now,
                lambda: receiver.clock.run(lambda: receiver._arrive(self, period)),
            )

    def _arrive(self, sender, period):
        if not period.broken:
            self.see_up(sender, period)
        if self.periods.get(sender.id) is period and period.queues[self.id]:
            self._heard[sender.id] = self.world.now
            data = period.queues[self.id].popleft()
            period.bytes[self.id] -= len(data)
            self.service.receive(sender.id, cbor.decode(data))
            if sender.congested(self.id):
                sender.clock.call_soon(lambda: sender._relieve(self.id, period))

    def see_up(self, other, period):
        if period.broken or self.periods.get(other.id) is period:
            return
        self.see_down(other, self.periods.get(other.id))
        self.periods[other.id] = period
        self.hosts[other.id] = Host(other.id, other.name, "/", self.world.hops(self.name, other.name))
        self.service.up(other.id)

    def see_down(self, other, period):
        if period is not None and self.periods.get(other.id) is period:
            del self.periods[other.id], self.hosts[other.id]
            self._congested.pop(other.id, None)
            self.service.down(other.id)


class World:
    """Hosts by name. `delay` gives each message's time in flight, `notice` an end's time to see a change.

    A stream is congested from when more than `room` bytes are in flight until all have arrived.
    """

    def __init__(self, names, seed=0, delay=None, notice=None, quotas=None, room=inf, slice_steps=None):
        self.room = room
        self.most_in_flight = 0
        self.slice_steps = slice_steps
        self.random = Random(seed)
        self.timeline = Timeline()
        self.history = History()
        self.delay = delay or (lambda: 0.001)
        self.notice = notice or (lambda: 0.5)
        self.on_send = lambda sender, receiver, message: None  # False loses the message; cut its stream too
        self.sent = Counter()
        self.sent_bytes = Counter()
        self._quotas = quotas or Quotas()
        self._hops = {}
        self._periods = {}
        self.hosts = {name: self._new_host(name, f"{self.random.getrandbits(64):016x}") for name in names}
        self.heal(at_once=True)

    def _new_host(self, name, id):
        return FakeHost(self, name, id, self._quotas)

    def __getitem__(self, name):
        return self.hosts[name]

    @property
    def now(self):
        return self.timeline.now

    def run(self, seconds=1.0):
        self.timeline.run(seconds)

    def finish(self, *calls, seconds=30):
        """The replies of calls that must end."""
        ended = self.timeline.run(seconds, lambda: all(call.done for call in calls))
        assert ended, [call.record for call in calls if not call.done]
        return [call.answer for call in calls]

    def hops(self, a, b):
        return self._hops.get(tuple(sorted((a, b))), 1)

    def set_hops(self, a, b, hops):
        self._hops[tuple(sorted((a, b)))] = hops
        for host, other in ((self[a], self[b]), (self[b], self[a])):
            if other.id in host.hosts:
                host.hosts[other.id] = host.hosts[other.id]._replace(hops=hops)
                host.service.changed(other.id)

    def connect(self, a, b, at_once=False):
        key = tuple(sorted((a, b)))
        if key in self._periods or self[a].clock.stopped or self[b].clock.stopped:
            return
        period = self._periods[key] = _Period(self[a], self[b])
        for host, other in ((self[a], self[b]), (self[b], self[a])):
            if at_once:
                host.see_up(other, period)
            else:
                self._later(host, self.delay(), host.see_up, other, period)

    def cut(self, a, b, lose=True):
        """Breaks a stream. With `lose`, a random part of what is in flight never arrives."""
        period = self._periods.pop(tuple(sorted((a, b))), None)
        if period is None:
            return
        period.broken = True
        for host, other in (period.ends.values(), reversed(period.ends.values())):
            queue = period.queues[host.id]
            for _ in range(self.random.randint(0, len(queue)) if lose else 0):
                queue.pop()
            self._later(host, self.notice(), host.see_down, other, period)

    def _later(self, host, seconds, action, *arguments):
        self.timeline.after(seconds, lambda: host.clock.run(lambda: action(*arguments)))

    def isolate(self, name, lose=True):
        for other in self.hosts:
            self.cut(name, other, lose)

    def partition(self, names):
        for a in names:
            for b in self.hosts:
                if b not in names:
                    self.cut(a, b)

    def crash(self, name, lose=True):
        if not self[name].clock.stopped:
            self[name].clock.stop()
            self.history.crash(name)
            self.isolate(name, lose)

    def restart(self, name):
        self.crash(name)
        self.hosts[name] = self._new_host(name, self[name].id)
        for other in self.hosts:
            if other != name:
                self.connect(name, other)

    def heal(self, at_once=False):
        for a in self.hosts:
            for b in self.hosts:
                if a < b:
                    self.connect(a, b, at_once)
