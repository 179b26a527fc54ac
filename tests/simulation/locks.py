"""One seeded run of locks: contenders under faults, then healing, turns, a take-over, and silence.

python -m tests.simulation.locks FIRST COUNT
"""

import itertools
import logging
import sys
from collections import Counter

from tests.simulation import lock_checker
from tests.simulation.clock import VirtualClock
from tests.simulation.lock_checker import TAKE_OVER_SECONDS
from tests.simulation.lock_workload import LockLoad
from tests.simulation.rendezvous_checker import require
from tests.simulation.world import World

FAULTS = (
    "cut",
    "one-way",
    "partition",
    "reset",
    "loss",
    "stall",
    "crash",
    "power cut",
    "freeze",
    "full disk",
)
CONDITIONS = {"slow links": 0.2, "slow clients": 0.2, "mixed protocols": 0.2, "mixed link timeouts": 0.3}
# Shorter or longer than it takes to notice a dead link, to give up a lock, and to grant it again.
PAUSES = (0.01, 0.5, 2, 4.5, 7, 12)
# The fastest and the slowest are 2% apart, which is twice what is promised.
RATES = (0.99, 1.01)


class DriftingClock(VirtualClock):
    def __init__(self, timeline, offset, rate):
        super().__init__(timeline, offset)
        self._rate = rate

    def now(self):
        return self._timeline.now * self._rate + self._offset

    def call_later(self, seconds, action):
        return super().call_later(seconds / self._rate, action)


class LockRun:
    def __init__(self, seed):
        world = self.world = World(seed)
        random = self.random = world.random
        network = self.network = world.network
        network.discovery = True
        network.delay = random.choice([0.0003, 0.002, 0.02])
        network.jitter = network.delay * random.choice([0, 1, 2])
        listed = random.choice([1, 2, 3, 3, 3, 3, 3, 4, 5])
        for index in range(max(listed + random.choice([0, 0, 1]), 2)):
            world.add(f"h{index}", fsync=random.choice(["second", "second", "always"]))
        self.machines = list(world.machines.values())
        self.load = LockLoad(world, world.names[:listed])
        self.conditions = [name for name, share in CONDITIONS.items() if random.random() < share]
        self.faults = []
        self.faulty = False
        self.impose_conditions()

    def impose_conditions(self):
        random, timeline = self.random, self.network.timeline
        for machine in self.machines:
            rate = self.load.rates[machine.name] = random.choice(RATES)
            machine.device._new_clock = lambda offset, rate=rate: DriftingClock(timeline, offset, rate)
            if "mixed link timeouts" in self.conditions:
                machine.device.link_timeout = random.choice([2, 3, 6, 15])
            self.lie_in_wait(machine)
        if "slow links" in self.conditions:
            for a, b in itertools.combinations(self.machines, 2):
                self.network.set_rate(a.device, b.device, random.choice([None, 12_000, 125_000]))
        if "slow clients" in self.conditions:
            self.world.slow_clients = 0.5
        # A host of 0.1.0 grants nothing, so it takes the place of the one that may fail.
        self.old = None
        if "mixed protocols" in self.conditions and len(self.machines) > 2 and len(self.load.among) > 2:
            self.old = self.machines[-1]
            self.old.device.protocol, self.old.device.link_timeout = 1, 3
        self.able = [machine for machine in self.machines if machine is not self.old]

    def lie_in_wait(self, machine):
        """Some faults fall just as a host says something that another will rely on."""
        boot, chance = machine.device.boot, self.random.choice([0, 0.02, 0.1])

        def boot_watched(device):
            boot(device)
            send = device.mesh.send

            def watched(host, service, message, *rest, **named):
                send(host, service, message, *rest, **named)
                if message[0] in ("vote", "store", "granted", "yield") and self.random.random() < chance:
                    self.world.after(
                        self.network.delay * self.random.choice([0, 2, 5]), lambda: self.fault(machine)
                    )

            device.mesh.send = watched

        machine.device.boot = boot_watched

    def holder(self):
        hosts = [caller.attempt.host for caller in self.load.callers if caller.working]
        return self.world.machines[self.random.choice(hosts)] if hosts else None

    def fault(self, victim=None):
        if not self.faulty:
            return
        random, network = self.random, self.network
        a = victim or (random.random() < 0.5 and self.holder()) or random.choice(self.machines)
        b = random.choice([machine for machine in self.machines if machine is not a])
        # A power cut often hits a whole house, and a laptop that sleeps takes its clients with it.
        hit = random.choice([[a], [a], [a, b], [it for it in self.machines if it is not a]])
        pause, kind = random.choice(PAUSES), random.choice(FAULTS)
        self.faults.append(kind)
        begin, end = {
            "cut": (lambda: network.cut(a.device, b.device), lambda: network.mend(a.device, b.device)),
            "one-way": (lambda: network.block(a.device, b.device), lambda: network.mend(a.device, b.device)),
            "partition": (lambda: network.partition([it.device for it in hit]), network.heal),
            "reset": (lambda: network.reset(a.device), None),
            "loss": (lambda: setattr(network, "loss", 0.2), lambda: setattr(network, "loss", 0)),
            "stall": (
                lambda: [network.stall(a.device, it.device, pause) for it in (b, *hit) if it is not a],
                None,
            ),
            "crash": (lambda: [it.die() for it in hit], lambda: [it.start() for it in hit]),
            "power cut": (lambda: [it.die(power_cut=True) for it in hit], lambda: [it.start() for it in hit]),
            "freeze": (a.freeze, lambda: self.thaw(a)),
            "full disk": (lambda: a.fill_disk(True), lambda: a.fill_disk(False)),
        }[kind]
        if kind in ("crash", "power cut"):
            for machine in hit:
                self.note_if_frozen(machine)
        begin()
        if end is not None:
            self.world.after(pause, lambda: self.faulty and end())

    def note_if_frozen(self, machine):
        if machine.device.frozen:
            self.load.disturb(machine.name)

    def thaw(self, machine):
        self.note_if_frozen(machine)
        machine.thaw()

    def heal(self):
        self.faulty = False
        self.network.loss = 0
        self.network.heal()
        for machine in self.machines:
            machine.fill_disk(False)
            self.thaw(machine)
            machine.start()
        # Long enough for a stall to end, and for a link that is dead to be found out.
        self.load.calm = True
        self.world.run(max(*PAUSES, *(machine.device.link_timeout + 2 for machine in self.machines)))
        self.network.settle(60)

    def play(self):
        random, world, load = self.random, self.world, self.load
        for machine in self.machines:
            machine.start()
        names = ["pump", "valve"][: random.choice([1, 1, 2])]
        for _ in range(random.randint(2, 5)):
            load.contend(random.choice(self.able).name, random.choice(names), pause=random.choice([0.05, 1]))
        self.faulty, seconds = True, random.choice([8, 20, 30])
        for _ in range(random.randint(1, 7)):
            world.after(random.uniform(0, seconds), self.fault)
        world.run(seconds)
        self.heal()
        load.drain(60)
        self.await_tidiness()
        counts = self.take_turns() + self.take_over()
        self.await_tidiness()
        self.demand_silence()
        return counts + lock_checker.check(load.attempts) + Counter(self.faults + self.conditions)

    def take_turns(self):
        """Some come one after another, and some all at once, which splits the votes."""
        random, world, began = self.random, self.world, self.world.now
        apart = (
            0.5 if "slow links" in self.conditions else 6 * (self.network.delay + self.network.jitter) + 0.01
        )
        world.slow_clients = 0
        first = self.load.call(random.choice(self.able).name, "pump")
        for _ in range(6):
            world.run(random.choice([1e-6, 1.1 * apart]))
            self.load.call(random.choice(self.able).name, "pump", seconds=0.01)
        first.stop()
        self.load.drain(TAKE_OVER_SECONDS)
        return lock_checker.check_turns(self.load.attempts, began, apart)

    def take_over(self):
        """One of three hosts goes. If it held the lock, a waiter gets it. If not, the holder keeps it."""
        random, world = self.random, self.world
        if len(self.load.among) < 3 or self.old is not None:
            return Counter()
        home, other = random.sample(self.machines, 2)
        holder = self.load.call(home.name, "pump")
        require(
            world.run(TAKE_OVER_SECONDS, lambda: holder.working), "no progress: a free lock", holder.attempt
        )
        victim = random.choice([home, home, *(it for it in self.machines if it not in (home, other))])
        # Those that wait on the host that goes must not hold up the one behind them.
        for host in (victim, victim, other):
            waiter = self.load.call(host.name, "pump")
            world.run(random.uniform(0.3, 0.8))
        cut_off = [victim.device]
        random.choice(
            [victim.die, lambda: victim.die(True), victim.freeze, lambda: self.network.partition(cut_off)]
        )()
        if victim is not home:
            world.run(TAKE_OVER_SECONDS)
            require(holder.working, "a holder lost its lock with a minority gone", holder.attempt)
            holder.stop()
        require(world.run(TAKE_OVER_SECONDS, lambda: waiter.working), "no take-over in time", waiter.attempt)
        self.heal()
        self.load.drain(60)
        return Counter(["take-overs" if victim is home else "grantors lost"])

    def await_tidiness(self):
        def is_tidy():
            return not any(any(machine.node.locks.stats().values()) for machine in self.machines)

        # A list is remembered for longer with a long link timeout.
        for _ in range(40):
            if is_tidy():
                return
            self.world.run(1)
        require(False, "state of locks is left behind", *(it.node.locks.stats() for it in self.machines))

    def demand_silence(self):
        def sent():
            return [machine.device.mesh.counters()["messages_out"] for machine in self.machines]

        self.world.run(1)
        before = sent()
        self.world.run(2.5)
        require(sent() == before, "the hosts never fall silent")
        for machine in self.machines:
            kept = [key for key in machine.disk.contents()[1] if key[0].startswith("lock")]
            require(not kept and not machine.node.budget.waiters.used, "a lock still takes room", kept)


def run_locks(seed):
    try:
        return LockRun(seed).play()
    except Exception as error:
        error.add_note(f"seed {seed}; replay it with: python -m tests.simulation.locks {seed} 1")
        raise


if __name__ == "__main__":
    logging.disable()
    first, count = map(int, sys.argv[1:])
    print(dict(sorted(sum(map(run_locks, range(first, first + count)), Counter()).items())))
