"""A line of hosts with one slow link, and the bounds on progress and waste that follow from that link.

A random run cannot say how soon anything should happen, since some fault may always explain a delay. A trial
knows its link, so it can. Like the other checkers it reads only what clients and the wire saw.
"""

import itertools
from collections import Counter

from peerd.limits import Quotas
from peerd.version import PEER_PROTOCOL
from tests.simulation.rendezvous_checker import Violation, require
from tests.simulation.workload import Workload
from tests.simulation.world import World

# A small request takes at most a second at 1 Mbit/s or more. On a slower link it may wait for as many bytes.
ANSWER_SECONDS = 1.0
AHEAD_BYTES = 125_000
# Bytes on the wire for each byte delivered, and beside those the polls, probes and greetings of one trial.
WASTE_RATIO = 1.3
CHATTER_BYTES = 16_000


class Trial:
    """`near` and `far` name the two ends of the line, and `sides` the hosts either side of the slow link."""

    def __init__(self, seed, protocol=PEER_PROTOCOL):
        world = self.world = World(seed)
        random = self.random = world.random
        network = self.network = world.network
        network.delay = random.choice([0.001, 0.005, 0.02])
        network.jitter = network.delay * random.choice([0, 1])
        for index in range(random.choice([2, 2, 3, 4])):
            machine = world.add(f"h{index}", quotas=Quotas(), direct_links=False, protocol=protocol)
            machine.device.slowness = random.choice([0, 0, 0, 10])
        names = world.names[:: random.choice([1, -1])]
        at = random.randrange(1, len(names))
        self.near, self.far, self.sides = names[0], names[-1], (names[:at], names[at:])
        self._devices = [world.machines[name].device for name in names]
        self.slow_pair = self._devices[at - 1 : at + 1]
        self.rate = None
        self.call = Workload(world).call
        self.counts = Counter()
        self._findings = []

    def start(self, rates):
        """Links the hosts, and gives the slow link one of `rates`. Some have four seconds of hidden queue."""
        random, network = self.random, self.network
        self.rate = random.choice(rates)
        network.packet_bytes = max(1400, self.rate // 40)
        network.hidden_bytes = random.choice([0, 0, 4 * self.rate])
        network.set_rate(*self.slow_pair, self.rate)
        for device, following in itertools.pairwise(self._devices):
            device.peer(following)
        for device in self._devices:
            device.start()
        network.settle()
        self._dialled = network.dialled

    def value(self, size):
        return self.random.randbytes(int(size) // 2).hex()

    def ask(self, host, op, /, **fields):
        """Starts a request, on a connection of its own."""
        return self.world.connect(host).ask(op, **fields)

    def answered(self, record, seconds):
        self.world.run(seconds, lambda: record.reply)
        return record.reply is not None and record.reply["ok"]

    def tuples(self, host):
        return [event["tuple"] for _, event in self.call(host, "scan").events]

    @property
    def wire_bytes(self):
        return self.network.wire_bytes(*self.slow_pair)

    @property
    def answer_seconds(self):
        round_trip = 2 * (len(self._devices) - 1) * (self.network.delay + self.network.jitter)
        return max(ANSWER_SECONDS, AHEAD_BYTES / self.rate) + round_trip

    # The checkers. One that fails does not hide the others.

    def demand(self, condition, what, *evidence):
        try:
            require(condition, what, *evidence)
        except Violation as violation:
            self._findings.append(str(violation))

    def check_answers(self, waits, bulk):
        """`waits` has, for each kind of small request, how long each took."""
        worst = {kind: round(max(seconds), 2) for kind, seconds in waits.items()}
        bound = self.answer_seconds
        self.demand(max(worst.values()) <= bound, "a small request waited behind bulk", worst, bound, bulk)
        self.counts["small requests beside bulk"] += sum(map(len, waits.values()))

    def check_waste(self, sent, delivered):
        most = WASTE_RATIO * delivered + CHATTER_BYTES
        self.demand(sent <= most, "bytes were wasted", {"on the wire": sent, "delivered": delivered})

    def check_links_held(self):
        self.demand(self.network.dialled == self._dialled, "a link that worked was dropped")

    def verdict(self):
        if self._findings:
            hosts = " - ".join(self.sides[0]) + " ~ " + " - ".join(self.sides[1])
            setting = f"  {hosts} at {self.rate} bytes a second, with {self.network.hidden_bytes} hidden"
            raise Violation("\n".join([*self._findings, setting]))
        return self.counts
