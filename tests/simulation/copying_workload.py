"""A copying lookup on sensors whose readings come and go, and its checker, which reads only what clients saw.

Like `Workload` it runs on the simulator or on real daemons. It keeps its own history, and leaves no tuple.
"""

import math
from collections import Counter

from tests.simulation.rendezvous_checker import require
from tests.simulation.workload import ANY, Actor

READINGS = ["reading", ANY, ANY]
LONGEST_TTL_SECONDS = 3
# A lifetime or a ttl stands still on its way between two hosts, which a freeze or a stall makes long.
SLACK_SECONDS = 15


class Reading:
    def __init__(self, out, held):
        self.out = out
        self.held = held  # its host held the lookup just before
        self.may_be_taken = False


class Sensor(Actor):
    """Puts out readings, and takes most of them again."""

    def __init__(self, copying, host, pause):
        self.copying = copying
        super().__init__(copying.load, host, pause)

    def act(self):
        self.copying.ask(self.client, "inspect", self._out)

    def _out(self, facts):
        if facts is None or self.load.calm:
            self.rest()
            return
        random, copying, client = self.random, self.copying, self.client
        fields = ["reading", next(self.load.serials), self.load.large_value()]
        kept = random.choice([{}] * 6 + [{"keep": "memory"}, {"ttl": random.uniform(0, LONGEST_TTL_SECONDS)}])
        fate = random.choice(["stays", "taken", "taken", "awaited", "leased"])
        take = {"pattern": [*fields[:2], ANY], "timeout": 1} | ({"lease": 0.3} if fate == "leased" else {})
        if fate == "awaited":
            copying.ask(client, "in", **take)
        held = facts["space"]["held_lookups"] > copying.other_lookups
        reading = Reading(copying.ask(client, "out", self.rest, tuple=fields, **kept), held)
        reading.may_be_taken = fate in ("taken", "awaited")
        copying.readings[fields[1]] = reading
        if fate in ("taken", "leased"):
            pause = random.choice([0, 0.01, 1]) * random.random()
            self.world.after(pause, lambda: self.load.calm or copying.ask(client, "in", **take))


class CopyingLoad:
    """The first host asks. `other_lookups` is how many others the hosts may hold."""

    def __init__(self, load, other_lookups=0):
        self.load = load
        self.world = load.world
        self.other_lookups = other_lookups
        self.asker, *self.sensors = load.world.names
        self.members = self.sensors
        self.readings = {}

    def ask(self, client, op, then=None, **fields):
        record = client.ask(op, then, **fields)
        self.world.space_history.records.pop()
        return record

    def call(self, host, op, **fields):
        record = self.load.call(host, op, **fields)
        self.world.space_history.records.remove(record)
        return record

    def begin(self, group="/", lifetime=86400):
        self.find = self.call(self.asker, "find", group=group, pattern=READINGS, copy=True, lifetime=lifetime)
        self.end = self.find.start + lifetime
        (self.id,) = (it["lookup"] for it in self._listed() if it["pattern"] == READINGS)
        self.world.run(1.1)

    def _listed(self):
        return self.call(self.asker, "lookups").reply["lookups"]

    def populate(self, pause):
        self.load.actors += [Sensor(self, host, pause) for host in self.sensors]

    def _copies(self):
        return [event["tuple"] for _, event in self.call(self.asker, "scan", pattern=READINGS).events]

    def _count(self, name):
        return [self.call(host, "inspect").reply["space"][name] for host in self.sensors]

    # The checker

    def _is_promised(self, reading, whole):
        """`whole`: the lookup has lasted until all hosts met."""
        out = reading.out
        host, request = out.who[0], out.request
        if not (out.reply and out.reply["ok"] and host in self.members and out.end < self.end):
            return False
        if "ttl" in request or not (reading.held or (whole and not reading.may_be_taken)):
            return False
        for outage in self.world.outages:
            is_undone = outage.host == host and not outage.only_takes and outage.undone_from <= out.end
            is_rolled_back = outage.backed_up is not None and outage.host in (host, self.asker)
            if outage.time >= out.start and (is_undone or is_rolled_back or "keep" in request):
                return False
        return True

    def demand_copies(self, whole, only=lambda reading: True):
        promised = {n for n, it in self.readings.items() if self._is_promised(it, whole) and only(it)}
        deadline = self.world.now + 60
        while (missed := promised - {fields[1] for fields in self._copies()}) and self.world.now < deadline:
            self.world.run(1)
        require(not missed, "a reading was not copied", *(self.readings[serial].out for serial in missed))
        return len(promised)

    def finish(self):
        """Call it once the faults are healed."""
        load, world = self.load, self.world
        load.calm_down()
        promised = self.demand_copies(whole=self.end > world.now + 3600)
        load.wait("results are kept for an asker in reach", lambda: not any(self._count("kept_results")))
        if self.end > world.now + 3600:
            self.call(self.asker, "lookups", stop=self.id)
            most = self.other_lookups
            load.wait("a stopped lookup is still held", lambda: max(self._count("held_lookups")) <= most)
        else:
            world.run(max(self.end + SLACK_SECONDS - world.now, 0))
        for host in self.sensors:
            self.call(host, "out", tuple=["reading", -1, None])
        world.run(LONGEST_TTL_SECONDS + 1)
        copies = self._copies()
        self._check(copies)
        for host in world.names:
            self.call(host, "drop", pattern=READINGS)
        return Counter({"readings promised": promised, "readings copied": len(copies)})

    def _check(self, copies):
        for fields in copies:
            require(fields[1] in self.readings, "a lookup went on after its end", fields)
            out = self.readings[fields[1]].out
            require(fields == out.request["tuple"], "a copy differs from its original", out)
            require(out.who[0] in self.members, "a host outside the group answered", out)
            require(out.start < self.end + SLACK_SECONDS, "a lookup went on after its end", out)
            expires = out.start + out.request.get("ttl", math.inf)
            require(self.world.now < expires + SLACK_SECONDS, "a copy outlived its ttl", out)
        twice = [serial for serial, count in Counter(fields[1] for fields in copies).items() if count > 1]
        require(not twice, "a reading was copied twice", *(self.readings[serial].out for serial in twice))
