"""Many moving hosts in one simulated mesh: `python -m tests.simulation.scale`. Times are virtual."""

import argparse
import functools
import gc
import logging
import math
import statistics

from peerd.mesh.protocol import frames
from tests.simulation.network import Network
from tests.simulation.world import World

RANGE_METRES = 100.0
WALK_METRES_PER_SECOND = 1.4


class Field:
    """Hosts that walk from one random place to the next, on a square that gives each `density` in range."""

    def __init__(self, hosts, seed, density=14, older=0.0):
        self.network = Network(seed, discovery=True, delay=0.002, jitter=0.002)
        self.side = RANGE_METRES * math.sqrt(math.pi * hosts / density)
        self.world = World(seed, self.network)
        self.nodes = [self.world.add(f"h{n}").device for n in range(hosts)]
        for node in self.nodes[: round(older * hosts)]:
            node.protocol = 1
        self.places = {node: self._somewhere() for node in self.nodes}
        self.goals = {node: self._somewhere() for node in self.nodes}
        self.network.arrange(self._in_range)
        for node in self.nodes:
            node.start()
            self.world.connect(node.name).ask("out", tuple=["beacon", node.name])

    def _somewhere(self):
        return self.side * complex(self.network.random.random(), self.network.random.random())

    def _in_range(self, a, b):
        return abs(self.places[a] - self.places[b]) < RANGE_METRES

    def walk(self, seconds):
        for _ in range(seconds):
            for node, place in self.places.items():
                ahead = self.goals[node] - place
                if abs(ahead) < WALK_METRES_PER_SECOND:
                    self.goals[node] = self._somewhere()
                else:
                    self.places[node] += ahead / abs(ahead) * WALK_METRES_PER_SECOND
            self.network.arrange(self._in_range)
            self.network.run(1)

    def parts(self):
        """The sets of hosts that radio range connects."""
        left, parts = list(self.nodes), []
        while left:
            part = [left.pop()]
            for node in part:
                part += [other for other in left if self._in_range(node, other)]
                left = [other for other in left if not self._in_range(node, other)]
            parts.append(part)
        return parts

    def converge(self):
        """Seconds until each host has exactly its part up, over links that are all in range."""
        began, parts = self.network.now, self.parts()
        while not (
            all(self.network.connected(part) for part in parts)
            and all(self._in_range(tunnel.node, tunnel.other.node) for tunnel in self.network.tunnels)
        ):
            assert self.network.now - began < 60, "the mesh did not converge"
            self.network.run(0.1)
        return self.network.now - began

    def look_up(self, wait, count=5):
        """Lookups from random hosts, begun together: their seconds, and how many tuples each found."""
        askers = [self.world.connect(name) for name in self.world.random.sample(self.world.names, count)]
        lookups = [asker.ask("find", group="/", pattern=["beacon", {"$any": True}]) for asker in askers]
        while not all(lookup.reply for lookup in lookups):
            wait(1)
        return [(lookup.end - lookup.start, len(lookup.events)) for lookup in lookups]

    def traffic(self, seconds, action):
        """The bytes that each host writes in a second while `action(seconds)` runs."""
        before = [node.mesh.counters()["bytes_out"] for node in self.nodes]
        action(seconds)
        after = [node.mesh.counters()["bytes_out"] for node in self.nodes]
        return [(end - start) / seconds for start, end in zip(before, after, strict=True)]


def _spread(values):
    return (
        f"median {statistics.median(values):.0f}, mean {statistics.mean(values):.0f}, most {max(values):.0f}"
    )


def _lookups(when, results):
    milliseconds, found = [seconds * 1000 for seconds, _ in results], [count for _, count in results]
    print(f"milliseconds for a lookup {when}: {_spread(milliseconds)}; hosts found: {found}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hosts", type=int, default=250)
    parser.add_argument("--seconds", type=int, default=10, help="how long the hosts walk")
    parser.add_argument("--density", type=int, default=14, help="about how many hosts are in range of each")
    parser.add_argument("--older", type=float, default=0, help="the share of hosts that speak protocol 1")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    logging.disable()
    # One process holds every host's copy of every record. Sharing them changes only how long the run takes.
    frames.read_record = functools.lru_cache(4096)(frames.read_record)
    gc.set_threshold(100_000)
    field = Field(options.hosts, options.seed, options.density, options.older)
    print(f"{options.hosts} hosts, started together, converge in {field.converge():.1f} s", flush=True)
    moving = field.traffic(options.seconds, field.walk)
    print(f"bytes a second from each host while all walk: {_spread(moving)}", flush=True)
    _lookups("while all walk", field.look_up(field.walk))
    print(f"after they stop, they converge in {field.converge():.1f} s")
    field.network.run(5)
    print(f"bytes a second from each idle host: {_spread(field.traffic(10, field.network.run))}")
    _lookups("at rest", field.look_up(field.network.run))
    print(f"links of each host: {_spread([len(node.mesh.links()) for node in field.nodes])}")
    print(f"hops: {_spread([host.hops for node in field.nodes for host in node.mesh.hosts.values()])}")
    print(f"hosts in the largest connected part: {max(map(len, field.parts()))}")


if __name__ == "__main__":
    main()
