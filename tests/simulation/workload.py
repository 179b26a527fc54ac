"""Random clients of every kind, and what is demanded of the hosts once the faults are over.

It runs on any world with `names`, `random`, `now`, `after`, `run`, `connect`, the two histories, `outages`
and `unread`: the simulator's, or real daemons.
"""

import itertools
import math
from collections import Counter

from tests.simulation import rendezvous_checker, space_checker
from tests.simulation.rendezvous import ROOM, random_request, talk_request
from tests.simulation.rendezvous_checker import require

ANY = {"$any": True}
GROUPS = ["/", "lab", "lab/east", "yard"]
# For the slowest recovery: a retransmission that has backed off, then a dial that has.
PATIENCE_SECONDS = 120


def _holds(outer, inner):
    return outer == "/" or (inner + "/").startswith(outer + "/")


class Actor:
    """One program. It does one thing after another, and connects again when its connection ends."""

    impatience = 0.1
    deaths = 0.25

    def __init__(self, load, host, pause):
        self.load = load
        self.world = load.world
        self.random = load.world.random
        self.host = host
        self.pause = pause
        self.client = None
        self.rest()

    def rest(self, reply=None):
        self.world.after(self.random.expovariate(1 / self.pause), self._step)

    def _step(self):
        if self.load.calm:
            return
        if self.client is None or not self.client.alive:
            self.client = self.world.connect(self.host)
            if self.client is None:
                self.world.after(0.2, self._step)
                return
            self.connected()
        self.act()

    def connected(self):
        pass

    def ask(self, op, then=None, **fields):
        """Sometimes the program changes its mind, or dies, while it waits."""
        client, roll = self.client, self.random.random()
        record = client.ask(op, then or self.rest, **fields)
        if roll < self.impatience:
            interrupt = (
                client.close if roll < self.impatience * self.deaths else lambda: client.cancel(record)
            )
            self.world.after(self.random.choice([0, 0.001, 0.01, 0.1]) * self.random.random(), interrupt)
        return record

    def other(self):
        return self.random.choice(self.world.names)


class Producer(Actor):
    unsure = None

    def act(self):
        random = self.random
        fields, self.unsure = self.unsure or self._new_out(), None

        def answered(reply):
            if "key" in fields and (reply is None or reply.get("in_doubt")):
                self.unsure = fields
            self.rest()

        if random.random() < 0.05:
            self.ask("reclaim", lambda reply: None, host=self.other(), pattern=["job", ANY, ANY])
        self.ask("out", answered, **fields) if random.random() < 0.7 else self._burst(fields, answered)

    def _burst(self, fields, answered):
        for _ in range(self.load.burst):
            self.client.ask("out", **self._new_out())
        self.ask("out", answered, **fields)

    def _new_out(self):
        random, serial = self.random, next(self.load.serials)
        tag = "log" if random.random() < 0.15 else "job"
        large = self.load.large_value()
        fields = {"tuple": [tag, serial, serial % 3 if large is None else large]}
        for chance, name, value in (
            (0.6, "host", self.other()),
            (0.1, "ttl", random.choice([0.01, 0.5, 3])),
            (0.1, "keep", "memory"),
        ):
            if random.random() < chance:
                fields[name] = value
        if "host" in fields and random.random() < 0.15:
            fields |= {"wait": True, "timeout": random.choice([0, 0.005, 0.3])}
        elif "keep" not in fields and random.random() < 0.4:
            fields["key"] = str(serial)
        return fields


class Consumer(Actor):
    def act(self):
        random = self.random
        fields = {"pattern": ["job", ANY, ANY], "timeout": random.choice([0, 0.002, 0.02, 0.3, 1.5])}
        fields |= random.choice(
            [{}, {"host": self.other()}, {"host": self.other()}, {"group": random.choice(GROUPS)}]
        )
        roll = random.random()
        if roll < 0.1:
            self.ask("rd", **fields)
        elif roll < 0.6:
            self.ask("in", **fields)
        else:
            self.ask("in", self._leased, lease=random.choice([0.05, 2, 4]), tethered=roll < 0.7, **fields)

    def _leased(self, reply):
        if reply is None or not reply["ok"] or self.random.random() < 0.1:
            self.rest()
        else:
            self.world.after(self.random.expovariate(1 / self.pause), lambda: self._settle(reply))

    def _settle(self, reply):
        if self.load.calm:
            return
        if self.random.random() < 0.2:
            self.client.ask("release", self.rest, lease=reply["lease"])
        else:
            result = ["result", next(self.load.serials), reply["tuple"][1], self.load.large_value()]
            self.client.ask("ack", self.rest, lease=reply["lease"], out=[result])


class Seeker(Actor):
    """Keeps one continuous lookup open to the end, and makes others."""

    following = None

    def connected(self):
        group, pattern = self.random.choice(GROUPS), ["job", ANY, self.random.choice([0, 0, ANY])]
        self.following = self.client.ask("find", group=group, pattern=pattern, lifetime=86400)

    def act(self):
        group, roll = self.random.choice(GROUPS), self.random.random()
        if roll < 0.15:
            self.client.ask("chgrp", self.rest, group=group)
        elif roll < 0.3:
            self.client.ask("find", self.rest, group=group, pattern=["job", ANY, 1], lifetime=0.5)
        else:
            self.client.ask("find", self.rest, group=group, pattern=["beacon", ANY])


class Agent(Actor):
    """Each connection is a new agent, which follows its notices as the checker needs."""

    deaths = 0.05

    def connected(self):
        self.name = f"a{next(self.load.serials)}"
        self.notices = self.client.ask("notices", agent=self.name)

    def act(self):
        if self.random.random() < self.load.talk:
            op, fields = talk_request(self.random)
            if self.random.random() < 0.2 and (large := self.load.large_value()):
                fields["offers"][1]["fields"] = [large]
        else:
            op, fields = random_request(self.random, [event["sid"] for _, event in self.notices.events])
        self.ask(op, agent=self.name, **fields)

    def keep_merging(self, reply=None):
        if self.client.alive:
            room = ROOM | {"hops": 99}
            self.client.ask(
                "sync",
                self.keep_merging,
                agent=self.name,
                offers=[{"advertise": room}, {"participate": room}],
            )


class Workload:
    def __init__(self, world, *, talk=0.8, burst=3, tidy_step=2):
        self.world = world
        self.talk = talk
        self.burst = burst
        self.tidy_step = tidy_step  # seconds between looks at hosts that still hold something at the end
        self.large_share = 0.01  # of the values in tuples, results and channels, and fewer in offers
        self.large_sizes = [70_000]
        self.large_bytes_left = math.inf
        self.serials = itertools.count()
        self.calm = False
        self.actors = []
        self._own = {}

    def large_value(self):
        """Now and then a long text, no part of which could stand in for another. Otherwise None."""
        random = self.world.random
        if self.large_bytes_left <= 0 or random.random() >= self.large_share:
            return None
        size = random.choice(self.large_sizes)
        self.large_bytes_left -= size
        return random.randbytes(size // 2).hex()

    def call(self, host, op, /, **fields):
        """A request outside the random ones, which must succeed."""
        if host not in self._own or not self._own[host].alive:
            self._own[host] = self.world.connect(host)
        record = self._own[host].ask(op, **fields)
        self.world.run(PATIENCE_SECONDS, lambda: record.reply)
        require(record.reply and record.reply["ok"], "a request failed with no fault", record)
        return record

    def wait(self, what, condition, step=0.5):
        deadline = self.world.now + PATIENCE_SECONDS
        while not condition():
            require(self.world.now < deadline, f"no progress: {what}")
            self.world.run(step)

    def prepare(self):
        """Each host has a beacon for lookups to find, and the first copies every host's relic."""
        for host in self.world.names:
            self.call(host, "out", tuple=["beacon", next(self.serials)])
            self.call(host, "out", tuple=["relic", next(self.serials)])
        self.world.run(space_checker.POWER_CUT_SECONDS)
        self._copying = self.call(
            self.world.names[0], "find", group="/", pattern=["relic", ANY], copy=True, lifetime=86400
        )

    def add(self, kind, host, pause):
        self.actors.append(kind(self, host, pause))

    def calm_down(self):
        self.calm, peers = True, len(self.world.names) - 1
        self.wait("the mesh is not whole", lambda: self._all("status", lambda s: s["peers"] == peers))
        self.wait("calls are still open", lambda: not self._open_calls())

    def finish(self):
        """Call it once the faults are healed. Returns counts, or raises `Violation`."""
        world = self.world
        self.calm_down()
        self._meet()
        self.wait(
            "the outboxes are not empty", lambda: self._all("status", lambda s: not s["outbox"] + s["leases"])
        )
        longest_ttl = 3
        world.run(longest_ttl)
        contents = {
            host: [event["tuple"] for _, event in self.call(host, "scan").events] for host in world.names
        }
        self._check_lookups(contents)
        counts = space_checker.check(
            world.space_history, self._without_copies(contents), world.outages, world.unread
        )
        for actor in self.actors:
            if actor.client is not None:
                actor.client.close()
        self.wait("state is left behind", lambda: self._all("inspect", _is_tidy), self.tidy_step)
        return counts + rendezvous_checker.check(world.sync_history)

    def _all(self, op, holds):
        return all(holds(self.call(host, op).reply) for host in self.world.names)

    def _open_calls(self):
        records = [
            record for actor in self.actors if actor.client for record, _ in actor.client.open.values()
        ]
        endless = ("notices", "watch")
        return [r for r in records if r.request["op"] not in endless and r.request.get("lifetime") != 86400]

    def _meet(self):
        """Every agent that is left can still leave, join all the others, and meet them."""
        agents = [a for a in self.actors if isinstance(a, Agent) and a.client is not None and a.client.alive]
        if len(agents) < 2:
            return

        def everyone(op, **fields):
            records = [agent.client.ask(op, agent=agent.name, **fields) for agent in agents]
            self.world.run(PATIENCE_SECONDS, lambda: all(record.reply for record in records))
            require(
                all(record.reply and record.reply["ok"] for record in records), f"no progress: {op}", *records
            )
            return records

        everyone("leave")
        for agent in agents:
            agent.keep_merging()
        self.wait(
            "the agents do not merge",
            lambda: all(
                a.notices.events and len(a.notices.events[-1][1]["members"]) == len(agents) for a in agents
            ),
        )
        everyone("sync", offers=[{"gate": "room"}], parties=len(agents))

    def _check_lookups(self, contents):
        """A lookup, new or as old as the faults, shows exactly what the members have."""
        groups = {host: self.call(host, "status").reply["group"] for host in self.world.names}
        asker, group = self.world.random.choice(self.world.names), self.world.random.choice(GROUPS)
        fresh = self.call(asker, "find", group=group, pattern=["job", ANY, 0])
        members = sorted(host for host in groups if _holds(group, groups[host]))
        require(
            (fresh.reply["answered"], fresh.reply["missed"]) == (members, []), "a member was missed", fresh
        )
        seekers = [a for a in self.actors if isinstance(a, Seeker) and a.client and a.client.alive]
        spare = space_checker.RollBacks(self.world.space_history, self.world.outages).spare_copies
        for record in [fresh, *(seeker.following for seeker in seekers)]:
            expected = {
                (host, fields[1])
                for host, tuples in contents.items()
                for fields in tuples
                if _holds(record.request["group"], groups[host])
                and fields[0] == "job"
                and record.request["pattern"][2] in (ANY, fields[2])
            }
            # One that is still open may have large tuples on their way.
            deadline = self.world.now + PATIENCE_SECONDS
            while (wrong := space_checker.reported(record, spare) ^ expected) and self.world.now < deadline:
                self.world.run(1)
            require(not wrong, "a lookup does not show what the members have", record, wrong)

    def _without_copies(self, contents):
        first, start = self.world.names[0], self._copying.start
        relics = Counter(fields[1] for fields in contents[first] if fields[0] == "relic")
        own, *others = [next(f[1] for f in tuples if f[0] == "relic") for tuples in contents.values()]
        expected = Counter([own, own, *others])
        lost = any(o.host == first and o.undone_from <= start + 0.1 for o in self.world.outages)
        require(relics == expected or (lost and relics <= expected), "copies are missing or repeated", relics)
        return contents | {
            first: [["relic", own], *(fields for fields in contents[first] if fields[0] != "relic")]
        }


def _is_tidy(facts):
    """Nothing is held but tuples, keys and the copying lookup."""
    space, sync = facts["space"], facts["sync"]
    held = [space[name] for name in ("outbox", "leases", "waiters", "marks")]
    held += [count for name, count in sync.items() if name != "events"]
    held += facts["channels"].values()
    held += [facts["shared"][name] for name in ("watches", "catching_up")]
    return (
        not any(held)
        and space["lookups"] <= 1
        and space["answers"] <= 1
        and not facts["clients"]["open_requests"]
    )
