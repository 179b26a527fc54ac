"""A simulated TCP connection, and the wire that it shares with others between the same two hosts.

On a wire with a rate, written bytes wait in three places, as they do on a real host:

    the driver's backlog  ->  the kernel's unsent bytes  ->  the network's queue  ->  packets, at the rate
    (congested while any)     (TCP_UNSENT_BYTES)             (Network.hidden_bytes)

On a wire without one, a write leaves whole and at once, which is much cheaper to simulate.
"""

import math
from collections import deque

from peerd import limits

# A lost packet is sent again after this long, and twice as long each time it is lost again.
RETRANSMIT_SECONDS = 0.2
# A fast wire carries this much time's worth in one piece, so that it costs no more than a slow one.
PIECE_SECONDS = 0.01


class Wire:
    """One direction between two hosts. Their tunnels take turns on it, a packet each."""

    def __init__(self, network):
        self.network = network
        self.own_rate = None
        self.stalled_until = 0.0
        self.bytes = 0
        self._turns = {}
        self._free_at = 0.0
        self._planned = False

    @property
    def rate(self):
        return self.own_rate or self.network.bandwidth

    def queue(self, tunnel):
        self._turns[tunnel] = None
        if not self._planned:
            self._next()

    def _next(self):
        timeline = self.network.timeline
        self._planned = True
        while self._turns:
            wait = max(self._free_at, self.stalled_until) - timeline.now
            if wait > 1e-9:
                timeline.after(wait, self._next)
                return
            tunnel = next(iter(self._turns))
            del self._turns[tunnel]
            rate = self.rate
            size = tunnel.transmit(max(self.network.packet_bytes, rate * PIECE_SECONDS), rate)
            self._free_at = timeline.now + size / rate
        self._planned = False


class Tunnel:
    """One end of a connection. It holds what it wrote until the other end has read it."""

    def __init__(self, node, target, address):
        self.node, self.peer, self.address = node, target.id, address
        self.credential = target.credential
        self.network, self.clock = node.network, node.clock
        self.wire = self.network.wire(node, target)
        self.other = self.reader = None
        self.open = True
        self.congested = False
        self.reading = True  # set it false for a peer that stops reading
        self.unread = 0
        self.writes = 0
        self._unsent = bytearray()  # what waits for a wire with a rate
        self._taken = 0  # how much of that has left the driver's backlog
        self._refilling = False
        self._queue = deque()  # (when it arrives, bytes), and None for bytes at the end
        self._last = 0.0
        self._pause = RETRANSMIT_SECONDS
        self._vanished = False
        node.tunnels[self] = self.network.tunnels[self] = None

    def write(self, data):
        if not self.open:
            return
        self.writes += 1
        self.unread += len(data)
        if self._unsent or self.wire.rate < math.inf:
            self._unsent += data
            if not self.congested:
                self._take()
                self.congested = self._taken < len(self._unsent)
            return
        self.congested = self.congested or self.unread > self.network.buffer_bytes
        chance = self.network.random.random()
        if chance < self.network.splitting:
            at = int(chance / self.network.splitting * len(data))
            if at:
                self._send(data[:at])
            data = data[at:]
        self._send(data)

    # Waiting for a wire with a rate

    def _take(self):
        room = self.network.hidden_bytes + limits.TCP_UNSENT_BYTES
        self._taken = max(self._taken, min(len(self._unsent), room))
        self.wire.queue(self)

    def transmit(self, most, rate):
        """The wire's call for the next packet. Returns its size, which is 0 while TCP would hold it back."""
        window = self.network.buffer_bytes - (self.unread - len(self._unsent))
        size = int(min(most, self._taken, window))
        if size <= 0 or self._pause > RETRANSMIT_SECONDS:
            return 0
        self._send(bytes(self._unsent[:size]), size / rate)
        del self._unsent[:size]
        self._taken -= size
        if self._taken:
            self.wire.queue(self)
        elif not self.open:
            self._send(None)
        self._offer_room()
        return size

    def _offer_room(self):
        """Linux wakes a writer once half of the unsent bytes have left."""
        low = self._taken <= self.network.hidden_bytes + limits.TCP_UNSENT_BYTES // 2
        if low and self.congested and not self._refilling:
            self._refilling = True
            self.clock.call_soon(self._refill)

    def _refill(self):
        self._refilling = False
        if self.open and self.congested:
            self._take()
            if self._taken == len(self._unsent):
                self.congested = False
                self.reader.drained()

    # On the way

    def _send(self, data, sending_seconds=0.0):
        network = self.network
        now = network.timeline.now
        arrival = now + sending_seconds + network.latency()
        pause = RETRANSMIT_SECONDS
        while network.loss and network.random.random() < network.loss and pause < 60:
            arrival += pause
            pause *= 2
        self.wire.bytes += len(data or b"")
        self._last = max(arrival, self._last)
        self._queue.append((self._last, data))
        if len(self._queue) == 1:
            network.timeline.after(self._last - now, self._arrive)

    def _arrive(self):
        if not self._queue:
            return
        other, network = self.other, self.network
        if (stall := self.wire.stalled_until - network.timeline.now) > 1e-9:
            network.timeline.after(stall, self._arrive)
        # An end that vanished answers with a reset once its device is back.
        elif not network.carries(self.node, other.node) or not other.node.powered or not other.reading:
            if self.open or self._pause < 10:
                network.timeline.after(self._pause, self._arrive)
                self._pause = min(2 * self._pause, 60)
        elif other.open:
            self._pause = RETRANSMIT_SECONDS
            other.clock.run(self._deliver)
        else:
            self._drop()
            if network.carries(other.node, self.node) and other._vanished:
                network.timeline.after(network.latency(), self.abort)

    def _deliver(self):
        if not self._queue:
            return
        _, data = self._queue.popleft()
        other = self.other
        if data is not None and other.clock.slowness:
            data = self._with_what_has_arrived(data)
            other.clock.read(len(data))
        if self._queue:
            self.network.timeline.after(max(0.0, self._queue[0][0] - self.network.now), self._arrive)
        if data is None:
            other.abort()
        elif other.open:
            self.unread -= len(data)
            if self._unsent:
                self.wire.queue(self)
                self._offer_room()
            elif self.congested and self.unread <= self.network.buffer_bytes // 2:
                self.congested = False
                self.clock.call_soon(lambda: self.open and self.reader.drained())
            other.reader.received(data)

    def _with_what_has_arrived(self, data):
        """A host that was busy finds several packets, and reads them together."""
        queue, network, pieces, size = self._queue, self.network, [data], len(data)
        if network.carries(self.node, self.other.node) and self.wire.stalled_until <= network.now:
            while queue and queue[0][0] < network.now and queue[0][1] and size < limits.TCP_READ_BYTES:
                pieces.append(queue.popleft()[1])
                size += len(pieces[-1])
        return b"".join(pieces)

    # Ending

    def _drop(self):
        self._queue.clear()
        self._unsent.clear()
        self._taken = 0

    def _forget(self):
        self.open = False
        del self.node.tunnels[self], self.network.tunnels[self]

    def close(self):
        """What the kernel had not taken is lost, which cuts the bytes anywhere. The rest still leaves."""
        if not self.open:
            return
        if self._unsent:
            self.unread -= len(self._unsent) - self._taken
            del self._unsent[self._taken :]
        elif self.congested:
            while len(self._queue) > 1:
                self._queue.pop()
        if not self._unsent:
            self._send(None)
        self._forget()

    def vanish(self):
        self._vanished = True
        self._drop()
        self._forget()

    def abort(self):
        if self.open:
            self.vanish()
            self.clock.run(self.reader.closed)
