"""Whole hosts on virtual time, with a client on each."""

from peerd.limits import Quotas
from tests.simulation.world import World

ANY = {"$any": True}
YEAR = 365 * 86400


class Stage:
    def __init__(self, names="ab", seed=1, **settings):
        """`settings` are those of single hosts, by name."""
        self.world = World(seed)
        self.network = self.world.network
        self.network.discovery = True
        self.machines = self.world.machines
        self.run = self.world.run
        self._clients = {}
        for name in names:
            self.add(name, **settings.get(name, {}))
        self.network.settle()

    def add(self, name, **settings):
        self.world.add(name, **{"quotas": Quotas(), **settings}).start()

    def device(self, name):
        return self.machines[name].device

    def start(self, on, op, **fields):
        if on not in self._clients or not self._clients[on].alive:
            self._clients[on] = self.world.connect(on)
        return self._clients[on].ask(op, **fields)

    def finish(self, record):
        assert self.run(60, lambda: record.reply), record
        return record.reply

    def ask(self, on, op, **fields):
        return self.finish(self.start(on, op, **fields))

    def set(self, on, *fields, **options):
        reply = self.ask(on, "set", tuple=list(fields), **options)
        assert reply["ok"], reply

    def set_many(self, on, tuples, **options):
        records = [self.start(on, "set", tuple=fields, **options) for fields in tuples]
        assert all(self.finish(record)["ok"] for record in records)

    def unset(self, on, *pattern, **options):
        return self.ask(on, "unset", pattern=list(pattern), **options)["count"]

    def watch(self, on, *pattern, **options):
        record = self.start(on, "watch", pattern=list(pattern), **options)
        assert self.run(60, lambda: any(event["event"] == "current" for _, event in record.events))
        return record

    def tuples(self, on):
        record = self.start(on, "scan")
        self.finish(record)
        return sorted((event["tuple"] for _, event in record.events), key=repr)

    def shows(self, names, *tuples, seconds=20):
        """Waits until each of the hosts shows these tuples and no others, and sees that it stays so."""
        expected, deadline = sorted(tuples, key=repr), self.world.now + seconds
        while any(self.tuples(name) != expected for name in names) and self.world.now < deadline:
            self.run(0.5)
        self.run(2)
        for name in names:
            assert self.tuples(name) == expected, name

    def warnings(self, on):
        return "\n".join(self.ask(on, "status")["warnings"])

    def meet(self, *sides):
        """From now on, only hosts that are named together are in range of each other."""
        self.run(0.1)
        self.network.arrange(lambda a, b: any(a.name in side and b.name in side for side in sides))
        self.run(5)
        for side in sides:
            assert self.run(90, lambda side=side: self._is_whole(side))
        self.run(1)

    def _is_whole(self, side):
        ids = {self.device(name).id for name in side}
        return all(len(ids - self.device(name).mesh.hosts.keys()) == 1 for name in side)

    def restart(self, name, counted=0):
        """`counted` is how many seconds too many it takes to have passed while it was off."""
        self.machines[name].die()
        self.machines[name].disk.born -= counted
        self.machines[name].start()

    def sent(self, what="bytes"):
        """By all running hosts, about shared tuples."""
        services = [
            it.device.mesh.counters()["services"] for it in self.machines.values() if it.device.running
        ]
        return sum(counts["shared"][f"{what}_out"] for counts in services)


def events(record):
    """Each as its name, or an `unset`'s reason, and then its tuple."""
    return [(it.get("reason", it["event"]), *it.get("tuple", ())) for _, it in record.events]
