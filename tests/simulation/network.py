"""A seeded virtual network that runs real `Mesh` objects over tunnels that behave like TCP.

    network = Network(seed)
    a, b = network.add("a", boot), network.add("b", boot)  # boot(node) registers services on node.mesh
    a.peer(b)                                              # as --peer; or Network(seed, discovery=True)
    network.settle()

Faults of the network are methods of `Network`, and faults of one host are methods of `Node`. Links are
infinitely fast until `Network.bandwidth` or `Network.set_rate` says otherwise; tunnel.py has that model.
"""

import math
import random
from itertools import permutations

from peerd.limits import LINK_SILENCE_SECONDS, Quotas
from peerd.mesh.identity.credentials import ADMIN, GUEST, Credential
from peerd.mesh.protocol.mesh import Mesh
from peerd.version import PEER_PROTOCOL
from tests.simulation.clock import Timeline, VirtualClock
from tests.simulation.cpu import BusyClock
from tests.simulation.tunnel import Tunnel, Wire

# When a dial sends its first packet and repeats it, and when it gives up.
SYN_SECONDS = (0.0, 1.0, 3.0)
DIAL_SECONDS = 5.0
# What a TLS handshake sends each way.
HANDSHAKE_BYTES = 1200
DISCOVERY_SECONDS = 0.2


class Network:
    """Every pair of hosts is in range until a fault says otherwise. The attributes may change at any time."""

    def __init__(self, seed=0, *, timeline=None, discovery=False, delay=0.001, jitter=0.0, loss=0.0):
        self.timeline = timeline or Timeline()
        self.random = random.Random(seed)
        self.discovery = discovery
        self.delay = delay  # one way, in seconds
        self.jitter = jitter  # added to the delay, at most
        self.loss = loss  # the chance that a write must be sent again
        self.splitting = 0.1  # the chance that a write arrives in two pieces
        self.bandwidth = math.inf  # bytes a second, each way between each pair that has no rate of its own
        self.packet_bytes = 1400  # the smallest piece in which a link with a rate carries a long write
        self.hidden_bytes = 0  # what such a link queues out of the sender's sight: bufferbloat, or a proxy
        self.buffer_bytes = 256 * 1024  # bytes on their way or unread, at which a tunnel takes no more
        self.nodes = {}
        self.addresses = {}
        self.tunnels = {}
        self.dialled = 0
        self._wires = {}
        self._blocked = set()  # only ever asked about, never iterated

    def add(self, name, boot=None, *, start=True, **settings):
        node = self.nodes[name] = Node(self, name, boot, **settings)
        self.addresses[node.address] = node
        if start:
            node.start()
        return node

    @property
    def now(self):
        return self.timeline.now

    def run(self, seconds, until=None):
        return self.timeline.run(seconds, until)

    def settle(self, seconds=30.0, nodes=None):
        """Runs until the running hosts, or `nodes`, all have each other up. Returns how long that took."""
        began = self.now
        while not self.connected(nodes):
            assert self.now - began < seconds, f"the mesh is not whole after {seconds} s"
            self.run(0.05)
        return self.now - began

    def connected(self, nodes=None):
        nodes = nodes or [node for node in self.nodes.values() if node.running]
        ids = {node.id for node in nodes}
        return all(ids - node.mesh.hosts.keys() == {node.id} for node in nodes)

    # How fast

    def wire(self, source, target):
        """One direction between two hosts. It outlives their tunnels, and their restarts."""
        if (source, target) not in self._wires:
            self._wires[source, target] = Wire(self)
        return self._wires[source, target]

    def set_rate(self, a, b, bytes_per_second, *, back=None):
        """Sets both directions, that from `b` to `a` to `back` if it is given. None means `bandwidth`."""
        self.wire(a, b).own_rate = bytes_per_second
        self.wire(b, a).own_rate = back or bytes_per_second

    def stall(self, a, b, seconds):
        """Nothing passes either way, dials included, and no byte is lost."""
        for wire in (self.wire(a, b), self.wire(b, a)):
            wire.stalled_until = max(wire.stalled_until, self.now + seconds)

    def stalled(self, a, b):
        return self.wire(a, b).stalled_until > self.now

    def wire_bytes(self, a, b):
        """All that ever left either host for the other. `wire(a, b).bytes` is one direction."""
        return self.wire(a, b).bytes + self.wire(b, a).bytes

    # Who hears whom

    def carries(self, source, target):
        return (source.name, target.name) not in self._blocked

    def in_range(self, a, b):
        return self.carries(a, b) and self.carries(b, a)

    def block(self, source, target):
        """One-way loss: nothing from `source` reaches `target`, and neither is told."""
        self._blocked.add((source.name, target.name))

    def cut(self, a, b):
        self.block(a, b)
        self.block(b, a)

    def mend(self, a, b):
        if not self.in_range(a, b):
            self._blocked -= {(a.name, b.name), (b.name, a.name)}
            self.introduce(a, b)

    def arrange(self, in_range):
        """Moves the hosts: `in_range(a, b)` says which pairs hear each other from now on."""
        nodes = list(self.nodes.values())
        for index, a in enumerate(nodes):
            for b in nodes[:index]:
                (self.mend if in_range(a, b) else self.cut)(a, b)

    def partition(self, side):
        """Silently cuts the hosts of `side` off from all others."""
        for a in side:
            for b in self.nodes.values():
                if b not in side:
                    self.cut(a, b)

    def heal(self):
        self.arrange(lambda a, b: True)

    def reset(self, a, b=None):
        """Resets the connections of `a`, or only those with `b`. Bytes on their way are lost."""
        for tunnel in list(a.tunnels):
            if b is None or tunnel.other.node is b:
                tunnel.abort()
                tunnel.other.abort()

    def introduce(self, a, b):
        if self.discovery:
            self.timeline.after(self.random.random() * DISCOVERY_SECONDS, lambda: self._announce(a, b))

    def _announce(self, a, b):
        for hearer, heard in ((a, b), (b, a)):
            if hearer.running and heard.running and self.carries(heard, hearer):
                hearer.hear(heard)

    def latency(self):
        return self.delay + self.jitter * self.random.random() if self.jitter else self.delay


class Node:
    """A device. Each start gives it a new `clock` and `mesh`, and calls `boot(node)` before the mesh runs."""

    def __init__(
        self,
        network,
        name,
        boot,
        *,
        id=None,
        group="/",
        quotas=None,
        key="key",
        role=ADMIN,
        direct_links=True,
        protocol=PEER_PROTOCOL,
    ):
        self.network = network
        self.name = name
        self.boot = boot
        self.id = id or network.random.randbytes(8).hex()
        self.group = group
        self.quotas = quotas or Quotas()
        self.key = key  # hosts link only if their keys are equal
        self.on_tunnel = lambda tunnel: None  # sees each before the mesh does
        self.credential = Credential(self.id, b"", role, key, b"")
        self.direct_links = direct_links
        self.link_timeout = LINK_SILENCE_SECONDS
        self.protocol = protocol  # the newest that it speaks, from its next start
        self.address = f"{name}:7337"
        self.addresses = [self.address]  # as announced; only those in `network.addresses` answer
        self.slowness = 0  # from its next start: 0 if work takes no time, 1 for a laptop, 10 for a small Pi
        self.date_error = 0.0  # from its next start: the seconds by which its date is ahead
        self.peers = []
        self.tunnels = {}
        self.running = False
        self.powered = True  # whether its kernel answers
        self.frozen = False
        self.clock = self.mesh = self.random = None

    def __repr__(self):
        return self.name

    def start(self):
        network = self.network
        self.running = self.powered = True
        self.random = random.Random(network.random.getrandbits(64))
        self.clock = self._new_clock(offset=network.random.uniform(0, 1e6))
        self.clock.date_error = self.date_error
        self.mesh = Mesh(
            self.id,
            self.name,
            self.group,
            self.clock,
            self.random,
            self,
            self.quotas,
            self.protocol,
            self.link_timeout,
            self.credential.role == GUEST,
        )
        self.mesh.direct_links = self.direct_links
        self.mesh.set_addresses(self.addresses)
        if self.boot:
            self.boot(self)
        self.mesh.start()
        for address in self.peers:
            self.mesh.add_peer(address)
        for other in network.nodes.values():
            if other is not self and network.carries(other, self):
                network.introduce(self, other)

    def _new_clock(self, offset):
        timeline = self.network.timeline
        return BusyClock(timeline, offset, self.slowness) if self.slowness else VirtualClock(timeline, offset)

    def peer(self, other):
        """As `--peer`, for this start and later ones."""
        self.peers.append(other.address)
        if self.running:
            self.mesh.add_peer(other.address)

    def hear(self, other):
        mesh = self.mesh
        self.clock.run(lambda: mesh.discovered(other.id, other.addresses))

    def stop(self):
        """A clean stop, with a goodbye."""
        self.mesh.stop()
        self.crash()

    def crash(self, silent=False):
        """As `kill -9`, whose connections are closed; or, if `silent`, as a power cut."""
        self.running = self.frozen = False
        self.powered = not silent
        self.clock.stop()
        for tunnel in list(self.tunnels):
            tunnel.vanish() if silent else tunnel.close()

    def restart(self, silent=False):
        self.crash(silent)
        self.start()

    def freeze(self):
        """As SIGSTOP: the kernel still takes connections and bytes. With `partition`, it is a suspend."""
        self.frozen = self.running
        self.clock.freeze()

    def thaw(self):
        self.frozen = False
        self.clock.thaw()

    def dial(self, address):
        self.network.dialled += 1
        _Dial(self, address).knock(0)


class _Dial:
    def __init__(self, node, address):
        self.node, self.address = node, address
        self.network, self.mesh, self.clock = node.network, node.mesh, node.clock
        self.deadline = self.network.now + DIAL_SECONDS

    def knock(self, attempt):
        network, target = self.network, self.network.addresses.get(self.address)
        if self.clock.stopped:
            return
        lost = network.loss and network.random.random() < network.loss
        if target and target.powered and network.in_range(self.node, target) and not lost:
            wires = network.wire(self.node, target), network.wire(target, self.node)
            sending = sum(HANDSHAKE_BYTES / wire.rate for wire in wires)
            network.timeline.after(3 * network.latency() + sending, lambda: self.shake(target))
        elif attempt + 1 < len(SYN_SECONDS):
            pause = SYN_SECONDS[attempt + 1] - SYN_SECONDS[attempt]
            network.timeline.after(pause, lambda: self.knock(attempt + 1))
        else:
            self.fail("it does not answer", self.deadline - network.now)

    def shake(self, target):
        if self.clock.stopped:
            return
        stalled = self.network.stalled(self.node, target)
        if not target.running and not stalled:
            self.fail("the connection was refused")
        elif stalled or target.frozen or self.node.frozen or not self.network.in_range(self.node, target):
            if self.network.now < self.deadline:
                self.network.timeline.after(0.25, lambda: self.shake(target))
            else:
                self.fail("the handshake timed out")
        elif target.key != self.node.key:
            self.fail("it has another mesh key")
        elif any(a.credential.role == GUEST and b.protocol < 2 for a, b in permutations((self.node, target))):
            self.fail("one of the two is a guest, and the other too old for that")
        else:
            near, far = Tunnel(self.node, target, self.address), Tunnel(target, self.node, None)
            near.other, far.other = far, near
            self.node.on_tunnel(near)
            target.on_tunnel(far)
            near.reader = self.mesh.attach(near)
            far.reader = target.mesh.attach(far)

    def fail(self, reason, after=0.0):
        self.clock.call_later(after, lambda: self.mesh.dial_failed(self.address, reason))
