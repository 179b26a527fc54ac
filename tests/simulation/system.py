"""One seeded run of the whole system: clients and faults, healing, a demand for progress, the checkers."""

import hashlib
import itertools
from unittest import mock

from peerd.limits import Quotas
from peerd.space.shared import bounds
from tests.simulation.channel_workload import ChannelLoad
from tests.simulation.cpu import charging_for_patterns
from tests.simulation.rendezvous_checker import require
from tests.simulation.shared_workload import SharedLoad
from tests.simulation.trials import run_trial
from tests.simulation.workload import GROUPS, Agent, Consumer, Producer, Seeker, Workload
from tests.simulation.world import World

FAULTS = (
    *("cut", "one-way", "partition", "reset", "loss", "move", "stall"),
    *("crash", "power cut", "freeze", "full disk", "failing disk", "roll-back"),
)
# What makes a run harder from start to end, and the share of runs that have it.
CONDITIONS = {
    "slow links": 0.2,
    "large values": 0.2,
    "slow processors": 0.2,
    "slow clients": 0.2,
    "relays only": 0.2,
    "mixed protocols": 0.2,
    "mixed link timeouts": 0.1,
    "wrong dates": 0.3,
    "small bounds": 0.5,
}
YEAR_SECONDS = 365 * 86400
# Those of shared tuples, so that a short run forgets removals, audits, and fetches in several batches.
SMALL_BOUNDS = {"SHARED_GROUP_REMOVALS": 1, "SHARED_AUDIT_VALUES": 2, "SHARED_BATCH_WRITES": 4}
# One seed in so many is a trial of progress and waste, not a random run.
TRIAL_EVERY_SEEDS = 5
# The kinds of message that announce something irrevocable.
DECISIONS = ("commit", "change", "joined", "moved")


def random_pause(random):
    """Shorter or longer than it takes to notice that a host is gone."""
    return random.choice([0.01, 0.5, 2, 4.5])


class Run:
    def __init__(self, seed):
        world = self.world = World(seed)
        random = self.random = world.random
        network = self.network = world.network
        network.discovery = True
        network.delay = random.choice([0.0003, 0.002, 0.02])
        network.jitter = network.delay * random.choice([0, 1, 5])
        for index in range(random.choice([2, 3, 3, 4, 5])):
            fsync = random.choice(["second", "second", "always"])
            world.add(f"h{index}", fsync=fsync, group=random.choice(GROUPS), quotas=Quotas())
        self.machines = list(world.machines.values())
        self.seconds = random.choice([2, 6, 9])
        self.load = Workload(world, talk=random.choice([0.3, 0.95]), tidy_step=8)
        self.channels = ChannelLoad(self.load)
        self.shared = SharedLoad(self.load)
        self.faults = []
        self.begun = False
        self.conditions = [name for name, share in CONDITIONS.items() if random.random() < share]
        self.impose_conditions()

    def impose_conditions(self):
        random, network, conditions = self.random, self.network, self.conditions
        devices = [machine.device for machine in self.machines]
        if "slow links" in conditions:
            network.packet_bytes = random.choice([1400, 8192])
            network.hidden_bytes = random.choice([0, 0, 64_000])
            for a, b in itertools.combinations(devices, 2):
                network.set_rate(a, b, random.choice([None, 60_000, 125_000, 1_000_000]))
        # Slow links matter little to small values.
        if "large values" in conditions or "slow links" in conditions:
            self.load.large_share = random.choice([0.05, 0.3])
            self.load.large_sizes = [6_000, 20_000, 70_000, random.randrange(100_000, 400_000)]
            self.load.large_bytes_left = 600_000
        if "slow clients" in conditions:
            self.world.slow_clients = 0.5
        for device in devices:
            if "slow processors" in conditions:
                device.slowness = random.choice([0, 1, 10, 30])
            if "mixed protocols" in conditions and random.random() < 0.5:
                device.protocol = 1
            if "mixed link timeouts" in conditions and device.protocol > 1:
                device.link_timeout = random.choice([2, 3, 6])
            if "wrong dates" in conditions:
                self.set_date(device)
                self.world.after(random.uniform(0, self.seconds), lambda it=device: self.set_date(it))

    def set_date(self, device):
        error = self.random.choice([0, 0.05, 2, 3600, 57 * YEAR_SECONDS]) * self.random.choice([1, -1])
        device.date_error = error
        if device.running:
            device.clock.date_error = error

    def move(self):
        """A new random topology, which is connected."""
        devices = [machine.device for machine in self.machines]
        self.random.shuffle(devices)
        extra = self.random.choice([0, 0.3, 1])
        pairs = {(a, self.random.choice(devices[:at])) for at, a in enumerate(devices) if at}
        pairs |= {pair for pair in itertools.combinations(devices, 2) if self.random.random() < extra}
        if "relays only" in self.conditions:
            pairs = set(itertools.pairwise(devices))
        self.network.arrange(lambda a, b: (a, b) in pairs or (b, a) in pairs)

    def fault(self, victim=None):
        if self.load.calm:
            return
        random, network = self.random, self.network
        a, b = random.sample(self.machines, 2)
        a, b = (victim, a if b is victim else b) if victim else (a, b)
        kind = random.choice(FAULTS)
        # Nothing is promised of a channel whose hosts are rolled back.
        if kind == "roll-back" and self.channels.channel is not None:
            kind = "crash"
        self.faults.append(kind)
        begin, end = {
            "cut": (lambda: network.cut(a.device, b.device), lambda: network.mend(a.device, b.device)),
            "one-way": (lambda: network.block(a.device, b.device), lambda: network.mend(a.device, b.device)),
            "partition": (lambda: network.partition([a.device, b.device][: random.randint(1, 2)]), self.move),
            "reset": (lambda: network.reset(a.device), None),
            "loss": (lambda: setattr(network, "loss", 0.2), lambda: setattr(network, "loss", 0)),
            "move": (self.move, None),
            "stall": (lambda: network.stall(a.device, b.device, random_pause(random)), None),
            "roll-back": (a.roll_back, a.start),
            "crash": (a.die, a.start),
            "power cut": (lambda: a.die(power_cut=True), a.start),
            "freeze": (a.freeze, a.thaw),
            "full disk": (lambda: a.fill_disk(True), lambda: a.fill_disk(False)),
            "failing disk": (lambda: a.disk.failures.update(append=0.2, sync=0.2), a.disk.failures.clear),
        }[kind]
        begin()
        if end is not None:
            self.world.after(random_pause(random), lambda: self.load.calm or end())

    def lie_in_wait(self, machine):
        """Some faults fall just as a host sends something, which is where they hurt."""
        boot, chance = machine.device.boot, self.random.choice([0, 0.004, 0.012])

        def boot_watched(device):
            boot(device)
            send = device.mesh.send

            def watched(host, service, message, *rest, **named):
                if message[0] in DECISIONS and self.random.random() < 4 * chance:
                    self.last_words(machine, host)
                send(host, service, message, *rest, **named)
                if self.begun and self.random.random() < chance:
                    self.world.after(
                        self.network.delay * self.random.choice([0, 0.5, 1.5]), lambda: self.fault(machine)
                    )

            device.mesh.send = watched

        machine.device.boot = boot_watched

    def last_words(self, machine, host):
        """The host loses power in the middle of telling others: some hear it, and `host` does not."""
        if self.begun and not self.load.calm:
            deaf = next(other.device for other in self.machines if other.device.id == host)
            self.faults.append("last words")
            self.network.block(machine.device, deaf)
            pause = 2 * (self.network.delay + self.network.jitter)
            self.world.after(pause, lambda: self.load.calm or machine.die(power_cut=True))
            self.world.after(4.5, lambda: self.load.calm or self.network.mend(machine.device, deaf))
            self.world.after(pause + random_pause(self.random), machine.start)

    def populate(self):
        random, names = self.random, self.world.names
        pause = self.seconds / 16
        # Each run leans one way, since a run with everything at full pace would be slow.
        talkers = random.choice([0, 2, len(names) + 1])
        for host in itertools.islice(itertools.cycle(names), talkers):
            self.load.add(Agent, host, pause / 12)
        if talkers <= 2 and random.random() < 0.4:
            self.channels.populate(pause / 2)
        if talkers <= 2 and random.random() < 0.5:
            self.share(pause / 2)
        for kind, count in ((Producer, 2), (Consumer, 4), (Seeker, 1)):
            for _ in range(count if talkers > 2 else count + 1):
                self.load.add(kind, random.choice(names), pause * (2 if talkers > 2 else 1))
        if random.random() < 0.15:
            random.choice(self.machines).device.quotas.tuples = len(names) + 8

    def share(self, pause):
        self.shared.populate(pause, [it.name for it in self.machines if it.device.protocol > 1])

    def heal(self):
        self.load.calm = True
        self.network.loss = 0
        self.move()
        for machine in self.machines:
            machine.device.quotas.tuples = Quotas().tuples
            machine.fill_disk(False)
            machine.disk.failures.clear()
            machine.thaw()
            machine.start()
        # Long enough for a link that is dead, but not yet known to be, to be found out.
        self.world.run(2 + max(machine.device.link_timeout for machine in self.machines))

    def play(self):
        small = SMALL_BOUNDS if "small bounds" in self.conditions else {}
        with charging_for_patterns(self.network.timeline), mock.patch.dict(vars(bounds), small):
            return self._play()

    def _play(self):
        self.move()
        for machine in self.machines:
            self.lie_in_wait(machine)
            machine.start()
        self.load.prepare()
        self.populate()
        self.begun = True
        for machine in self.machines:
            machine.back_up()
            self.world.after(self.random.uniform(0, self.seconds / 2), machine.back_up)
        for _ in range(self.random.randint(0, 4)):
            self.world.after(self.random.uniform(0, self.seconds), self.fault)
        self.world.run(self.seconds)
        self.heal()
        counts = self.channels.finish(faultless=not self.faults)
        counts += self.shared.finish(right_dates="wrong dates" not in self.conditions)
        counts += self.load.finish()
        self.demand_silence()
        counts.update(self.faults + self.conditions)
        return counts

    def demand_silence(self):
        """A lookup or a tuple that went round in circles would keep the hosts talking."""

        def sent():
            return [machine.device.mesh.counters()["messages_out"] for machine in self.machines]

        for _ in range(10):
            before = sent()
            self.world.run(2)
            if sent() == before:
                return
        require(False, "the hosts never fall silent")

    def fingerprint(self):
        records = self.world.space_history.records + self.world.sync_history.records
        return hashlib.sha256(repr([(record, record.events) for record in records]).encode()).hexdigest()[:16]


def run_seed(seed):
    try:
        return Run(seed).play() if seed % TRIAL_EVERY_SEEDS else run_trial(seed)
    except Exception as error:
        error.add_note(f"seed {seed}; replay it with: python -m tests.simulation --first {seed} --seeds 1")
        raise
