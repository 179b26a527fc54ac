"""Services that check the `Streams` contract, and a seeded run of every fault against them.

`python -m tests.simulation.talkers FIRST LAST` runs a range of seeds.
"""

import itertools
import logging
import random
import sys
from collections import Counter
from types import SimpleNamespace

from peerd.errors import BadRequest
from peerd.limits import Quotas
from tests.simulation.network import Network


class Talker:
    """Numbers what it sends in each flow, and checks what it hears. Use `Talker` itself as `boot`."""

    def __init__(self, node):
        node.talker = self
        self.node, self.mesh = node, node.mesh
        self.periods = {}
        self.events = []
        self.heard = []
        self.tokens = {}
        self._names = (f"{node.name} {node.network.now} {n}" for n in itertools.count())
        self._calling = False
        self.mesh.register("talk", self)
        quiet = dict.fromkeys(("up", "down", "drained", "changed"), lambda host: None)
        self.mesh.register("aside", SimpleNamespace(receive=self.receive, **quiet))

    def say(self, host, payload=b"", kind="say", service="talk"):
        period = self.periods.get(host)
        if period:
            self._calling = True
            self.mesh.send(
                host, service, [kind, period.mine, period.theirs, service, period.sent[service], payload]
            )
            self._calling = False
            period.sent[service] += 1
            if self.mesh.congested(host, service):
                period.waiting[service] = None

    def history(self, other):
        return [kind for kind, host in self.events if host == other.id]

    def up(self, host):
        assert host not in self.periods and host in self.mesh.hosts and not self._calling
        self.periods[host] = SimpleNamespace(
            mine=next(self._names), theirs=None, sent=Counter(), got=Counter(), waiting={}
        )
        self.events.append(("up", host))

    def down(self, host):
        assert host not in self.mesh.hosts and not self._calling
        del self.periods[host]
        self.events.append(("down", host))

    def receive(self, host, message):
        kind, theirs, mine, flow, number, payload = message
        period = self.periods[host]
        assert not self._calling
        assert number == period.got[flow], "a gap or a duplicate"
        assert period.theirs in (None, theirs), "two of the sender's periods arrived in one"
        assert self.tokens.setdefault(theirs, period.mine) == period.mine, "a period went on after down"
        assert mine in (None, period.mine), "the sender kept state that this end dropped"
        if kind == "bad":
            raise BadRequest("a bad message")
        period.theirs = theirs
        period.got[flow] += 1
        self.heard.append(payload if len(payload) < 100 else len(payload))
        if kind == "ask":
            self.say(host, payload, service=flow)

    def drained(self, host):
        assert not self._calling
        period = self.periods[host]
        period.waiting = {flow: None for flow in period.waiting if self.mesh.congested(host, flow)}

    def changed(self, host):
        assert host in self.periods and not self._calling


def chain(length, seed=0, **settings):
    """A settled network of talkers, each with the next as its `--peer`."""
    network = Network(seed)
    nodes = [network.add(f"h{n}", Talker, **settings) for n in range(length)]
    for node, following in itertools.pairwise(nodes):
        node.peer(following)
    network.settle()
    return network, nodes


def lan(size, seed=0, **settings):
    """A settled network of talkers that find each other by discovery."""
    network = Network(seed, discovery=True)
    nodes = [network.add(f"h{n}", Talker, **settings) for n in range(size)]
    network.settle()
    return network, nodes


def all_arrived(nodes):
    for a, b in itertools.permutations(nodes, 2):
        sender, receiver = a.talker.periods.get(b.id), b.talker.periods.get(a.id)
        if not sender or not receiver or sender.waiting or sender.sent != receiver.got:
            return False
    return True


def _fault(network, chance):
    a, b = chance.sample(list(network.nodes.values()), 2)

    def for_a_while(begin, end):
        begin()
        network.timeline.after(chance.choice((0.05, 0.5, 2, 3.2, 5, 12)), end)

    def revive():
        if not a.running:
            a.start()

    faults = [
        lambda: for_a_while(lambda: network.cut(a, b), lambda: network.mend(a, b)),
        lambda: for_a_while(lambda: network.block(a, b), lambda: network.mend(a, b)),
        lambda: for_a_while(lambda: network.partition([a, b]), network.heal),
        lambda: network.arrange(lambda a, b: chance.random() < 0.6),
        lambda: network.reset(a, b),
        lambda: network.reset(a),
        lambda: for_a_while(lambda: a.crash(silent=chance.random() < 0.5), revive),
        lambda: for_a_while(a.stop, revive),
        lambda: for_a_while(a.freeze, a.thaw),
        lambda: a.talker.say(b.id, kind="bad"),
        lambda: a.mesh.want_link(b.id),
        lambda: a.mesh.set_group(f"g{chance.randrange(3)}"),
        lambda: a.mesh.reset(),
    ]
    if a.running and not a.frozen:
        chance.choice(faults)()


def run_seed(seed):
    """Talks through random faults, heals the network, and demands that everything arrives."""
    chance = random.Random(seed)
    network = Network(
        seed,
        discovery=chance.random() < 0.5,
        delay=chance.choice((0.0002, 0.005, 0.04)),
        jitter=chance.choice((0, 0.03)),
        loss=chance.choice((0, 0, 0.1)),
    )
    network.splitting = chance.choice((0.1, 0.9))
    network.bandwidth = chance.choice((1e6, 1e9))
    quotas = Quotas(links=chance.choice((2, 3, 32)))
    nodes = [network.add(f"h{n}", Talker, quotas=quotas) for n in range(chance.randint(2, 6))]
    if not network.discovery:
        for index, node in enumerate(nodes[1:], 1):
            node.peer(nodes[chance.randrange(index)])
            chance.choice(nodes).peer(chance.choice(nodes))
    for _ in range(150):
        a, b = chance.sample(nodes, 2)
        for _ in range(chance.randint(1, 3) if a.running and not a.frozen else 0):
            size = 400_000 if chance.random() < 0.02 else chance.randrange(50)
            a.talker.say(b.id, bytes(size), chance.choice(("say", "ask")), chance.choice(("talk", "aside")))
        if chance.random() < 0.08:
            _fault(network, chance)
        network.run(chance.choice((0, 0.002, 0.05, 0.4)))
    network.loss = 0
    network.heal()
    network.run(20)
    assert network.connected() and all_arrived(nodes), "no progress after healing"
    histories = [len(node.talker.events) for node in nodes]
    for a, b in itertools.permutations(nodes, 2):
        a.talker.say(b.id, b"last", "ask")
    network.run(4)
    assert all_arrived(nodes), "a message was lost on a healthy network"
    assert histories == [len(node.talker.events) for node in nodes], "a stream flapped on a healthy network"
    assert not any(node.mesh.warnings() for node in nodes)
    return [(node.talker.events, node.talker.heard, node.mesh.counters()) for node in nodes]


if __name__ == "__main__":
    logging.disable()
    failed = 0
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        try:
            run_seed(seed)
        except Exception as error:
            failed += 1
            print(f"seed {seed}: {error!r}")
    print(f"{failed} seeds failed")
    sys.exit(bool(failed))
