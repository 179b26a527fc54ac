"""A seeded run of rendezvous: random agents and faults, then healing, a demand for progress, and the checker.

python -m tests.simulation.rendezvous FIRST_SEED COUNT
"""

import sys
from collections import Counter
from math import inf

from tests.simulation.rendezvous_checker import check, require
from tests.simulation.rendezvous_hosts import Connection, World

ANY = {"$any": True}
GATES = ["g", "h", "k"]
ROOM = {"gates": ["room"], "topic": "room"}


def random_event(random, gates):
    number = random.randrange(3)
    named = {"$any": "int", "$as": "x"}
    terms = random.choice(
        [
            {"fields": [ANY]},
            {"fields": [ANY]},
            {"fields": [ANY]},
            {"fields": [number]},
            {"fields": [named], "where": f"x != {number}"},
            {"fields": [number, ANY]},
            {"fields": [ANY, "big" * 400]},
            {},
        ]
    )
    return {"gate": random.choice(gates), **terms}


def random_join(random):
    gates = random.choice([["g"], ["g"], ["g"], ["h"], ["g", "h"], random.sample(GATES, 2)])
    return {"gates": gates, "fields": [random.choice([1, 1, 2, ANY])], "hops": random.choice([1, 1, 2, 2, 0])}


def talk_request(random):
    """A request that suits most others, so that groups grow large and events are many."""
    offers = [{"gate": "g", "fields": [ANY]}, {"gate": "g", "fields": [random.randrange(99)]}]
    if random.random() < 0.4:
        offers += [{role: {"gates": ["g"], "fields": [1]}} for role in ("advertise", "participate")]
    return "sync", {"offers": offers, "timeout": random.choice([0.05, 0.5, 0.5])}


def random_request(random, sids):
    """The op and fields of an agent's next request. `sids` are those it has heard of."""
    timeout = {"timeout": random.choice([0, 0.003, 0.02, 0.1, 0.3, 0.3])}
    roll = random.random()
    if roll < 0.02:
        return "leave", {}
    if roll < 0.05 and sids:
        return "disc", {"sid": random.choice(sids[-4:])}
    if roll < 0.15:
        return random.choice(["advertise", "participate"]), random_join(random) | timeout
    offers = [random_event(random, GATES) for _ in range(random.randrange(3))]
    if roll < 0.9:
        offers += [{"gate": "g", "fields": [ANY]}, {"gate": "g", "fields": [random.randrange(99)]}]
    if roll > 0.7:
        join = random_join(random)
        offers += [{role: join} for role in random.sample(["advertise", "participate"], random.randint(1, 2))]
    return "sync", {"offers": offers, "parties": random.choice([2] * 6 + [1, 3])} | timeout


class Agent:
    """Keeps one or two random requests going until the run calms down."""

    def __init__(self, run, host, name):
        self.run = run
        self.host = host
        self.name = name
        self.connection = Connection(host)
        self.notices = self.ask("notices")
        for _ in range(run.random.choice([1, 1, 2])):
            self._pause()

    def ask(self, op, then=None, **fields):
        return self.connection.ask(op, then, agent=self.name, **fields)

    @property
    def alive(self):
        return not self.host.clock.stopped and not self.connection.closed

    def _pause(self, reply=None):
        self.host.clock.call_later(self.run.random.expovariate(1 / self.run.pause), self._next)

    def _next(self):
        random = self.run.random
        if self.run.calm or not self.alive:
            return
        if random.random() < self.run.talk:
            op, fields = talk_request(random)
        else:
            op, fields = random_request(random, [event["sid"] for event in self.notices.events])
        call = self.ask(op, self._pause, **fields)
        if random.random() < 0.1:
            reason = random.choice(["cancelled", "closed"])
            self.host.clock.call_later(self.run.world.delay() * 2, lambda: call.stop(reason))

    def keep_merging(self, reply=None):
        if self.alive:
            self.ask("sync", self.keep_merging, offers=[{"advertise": ROOM}, {"participate": ROOM}])


class Run:
    def __init__(self, seed):
        names = [f"h{index}" for index in range(2 + seed % 5)]
        room, slice_steps = (inf, 2000, 500)[seed % 3], (None, 2)[seed % 2]
        self.world = world = World(names, seed, room=room, slice_steps=slice_steps)
        self.random = random = world.random
        mean = random.choice([0.0005, 0.004, 0.004, 0.03])
        world.delay = lambda: random.expovariate(1 / mean) * (8 if random.random() < 0.05 else 1)
        world.notice = lambda: random.choice([0, mean, 0.05, 0.3]) * random.random()
        self.pause = 0.015 + mean
        self.seconds = 0.6 + 60 * mean
        self.has_faults = seed % 7 != 0
        self.talk = random.choice([0, 0.6, 0.95])
        self.calm = False
        self.agents = []
        for name in names:
            self.populate(name, random.choice([1, 1, 2]))

    def populate(self, host, count):
        for _ in range(count):
            self.agents.append(Agent(self, self.world[host], f"a{len(self.agents)}"))

    def fault(self, victim=None):
        world, random = self.world, self.random
        a, b = random.sample(list(world.hosts), 2)
        a, b = (victim, a if b == victim else b) if victim else (a, b)
        kind = random.choice(["cut", "reset", "isolate", "partition", "restart", "freeze", "close", "hops"])
        if kind in ("cut", "reset"):
            world.cut(a, b)
        elif kind == "isolate":
            world.isolate(a)
        elif kind == "partition":
            world.partition([a, b])
        elif kind == "restart":
            world.restart(a)
            self.populate(a, 1)
        elif kind == "freeze":
            world[a].clock.freeze()
            world.timeline.after(self.seconds / 8, world[a].clock.thaw)
        elif kind == "close":
            agent = random.choice(self.agents)
            agent.host.clock.run(lambda: agent.alive and agent.connection.close())
            self.populate(agent.host.name, 1)
        else:
            world.set_hops(a, b, random.randint(1, 3))
        world.timeline.after(0 if kind == "reset" else random.uniform(0, self.seconds / 4), world.heal)

    def ambush(self, sender, receiver, message):
        """Faults fall where they hurt: just as a decision goes out."""
        chance = {"commit": 0.03, "change": 0.02, "joined": 0.03, "propose": 0.01, "saw": 0.1, "follow": 0.1}
        if not self.calm and self.random.random() < chance.get(message[0], 0):
            self.world.timeline.after(0, lambda: self.calm or self.fault(sender.name))

    def play(self):
        world = self.world
        if self.has_faults:
            world.on_send = self.ambush
            for _ in range(self.random.randint(1, 4)):
                world.timeline.after(self.random.uniform(0, self.seconds), self.fault)
        world.run(self.seconds)
        self.calm = True
        world.run(self.seconds + 10)
        self.demand_progress()
        counts = check(world.history)
        require(self.has_faults or not counts["in_doubt"], "a call was in doubt with no fault")
        return counts

    def demand_progress(self):
        world = self.world
        agents = [agent for agent in self.agents if agent.alive]
        for agent in self.agents:
            stuck = [call.record for call in agent.connection.calls if call is not agent.notices]
            require(agent.host.clock.stopped or not stuck, "a call never ended", *stuck)
        # Every group that the faults left must still answer. Then everyone meets in one room.
        world.finish(*[agent.ask("leave") for agent in agents])
        for a in world.hosts:
            for b in world.hosts:
                world.set_hops(a, b, 1)
        for agent in agents:
            agent.keep_merging()

        def merged():
            return all(
                a.notices.events and len(a.notices.events[-1]["members"]) == len(agents) for a in agents
            )

        if len(agents) > 1:
            for _ in range(120):
                if not merged():
                    world.run(0.5)
            require(merged(), "the room did not merge")
            replies = world.finish(*[a.ask("sync", offers=[{"gate": "room"}]) for a in agents])
            require(all(reply.get("parties") == len(agents) for reply in replies), "no barrier", *replies)
        for agent in agents:
            agent.connection.close()
        world.run(60)
        for host in world.hosts.values():
            held = {name: count for name, count in host.service.stats().items() if name != "events" and count}
            require(not held, "state is left behind", host.name, held)
            charged = host.service._state.account.used
            require(not charged, "bytes are still charged", host.name)


def run_seed(seed):
    try:
        return Run(seed).play()
    except Exception as error:
        error.add_note(f"replay with: python -m tests.simulation.rendezvous {seed} 1")
        raise


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    print(dict(sum(map(run_seed, range(first, first + count)), Counter())))
