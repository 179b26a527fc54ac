"""Random users of shared tuples, and what is demanded of the replicas once the faults are over."""

from collections import Counter

from tests.simulation import shared_checker
from tests.simulation.shared_checker import TAG, Write
from tests.simulation.workload import ANY, PATIENCE_SECONDS, Actor

EVERYTHING = [TAG, ANY, ANY]
LONGEST_TTL = 3


class Setter(Actor):
    """Sets and unsets a few names. A watch on the same connection shows what its host has seen."""

    def __init__(self, load, host, pause, shared):
        self.shared = shared
        super().__init__(load, host, pause)

    def connected(self):
        self.watch = self.client.ask("watch", pattern=EVERYTHING)
        self.shared.watches.append(self.watch)

    def act(self):
        random, name = self.random, self.random.randrange(self.shared.names)
        if random.random() < 0.25:
            record = self.ask("unset", pattern=[TAG, name, ANY])
        else:
            fields = {"tuple": [TAG, name, [next(self.load.serials), self.load.large_value()]]}
            for chance, key, value in (
                (0.3, "group", random.choice(["lab", "lab", "lab/east", "yard"])),
                (0.15, "ttl", random.choice([0.01, 0.5, LONGEST_TTL])),
                (0.15, "keep", "memory"),
            ):
                if random.random() < chance:
                    fields[key] = value
            record = self.ask("set", **fields)
        self.shared.writes.append(Write(record, self.watch, len(self.watch.events)))


class SharedLoad:
    def __init__(self, load):
        self.load = load
        self.world = load.world
        self.hosts = []  # those that are new enough
        self.names = 0
        self.writes = []
        self.watches = []
        self.setters = []

    def populate(self, pause, hosts):
        # With few names writes collide, and with many the last write of each is checked.
        self.hosts, self.names = hosts, self.world.random.choice([2, 8, 30])
        self.setters = [Setter(self.load, host, pause, self) for host in hosts]
        self.load.actors += self.setters

    def finish(self, right_dates):
        """The replicas converge on what the writes allow, and can then be emptied."""
        if not self.setters:
            return Counter()
        load, world = self.load, self.world
        load.calm_down()
        world.run(LONGEST_TTL)
        groups = {host: load.call(host, "status").reply["group"] for host in self.hosts}
        live = [it.watch for it in self.setters if it.client is not None and it.client.alive]
        deadline, before = world.now + PATIENCE_SECONDS, None
        # A host that has left a group may still be handing over, so they must also stay the same for a while.
        while world.now < deadline:
            replicas = self._replicas()
            if (
                replicas == before
                and not shared_checker.differences(replicas, groups, live)
                and self._rests()
            ):
                break
            before = replicas
            world.run(1.5)
        history = shared_checker.History(self.writes, world.space_history, world.outages, right_dates)
        counts = shared_checker.check(history, self.watches, self._replicas(), groups, live)
        for host in self.hosts:
            load.call(host, "unset", pattern=EVERYTHING)
        load.wait("shared tuples are left", lambda: not any(self._replicas().values()))
        return counts

    def _rests(self):
        return not any(self.load.call(host, "inspect").reply["shared"]["catching_up"] for host in self.hosts)

    def _replicas(self):
        scans = {host: self.load.call(host, "scan", pattern=EVERYTHING) for host in self.world.names}
        return {host: [event["tuple"] for _, event in scan.events] for host, scan in scans.items()}
