"""The simulator's clients and checkers on real daemons, with slow and lossy links, partitions and kills."""

import itertools
from collections import Counter

from tests.chaos.files import FileLoad
from tests.chaos.world import World
from tests.simulation import lock_checker
from tests.simulation.copying_workload import CopyingLoad
from tests.simulation.job_workload import JobLoad
from tests.simulation.lock_workload import LockLoad
from tests.simulation.rendezvous_checker import require
from tests.simulation.shared_workload import SharedLoad
from tests.simulation.workload import GROUPS, PATIENCE_SECONDS, Agent, Consumer, Producer, Seeker, Workload
from tests.support import sites

FAULTS = ("partition", "kill -9", "one link", "SIGSTOP", "one way", "stall")
# Packets are lost from start to end, and more of them during every other fault.
LOSS_PERCENT = 2
HEAVY_LOSS_PERCENT = 10
# During each fault one host has a link of 1 or 4 Mbit/s, and a large tuple is sent over it.
SLOW_BYTES_PER_SECOND = (125_000, 500_000)
LARGE_BYTES = (100_000, 300_000, 1_000_000)
# Some faults are over before a link is declared dead, and some after.
FAULT_SECONDS = (0.3, 1.5, 4)
# After a fault. A daemon that is killed must have run for a second.
REST_SECONDS = (1.1, 2.5)


class Run:
    def __init__(self, site, seed, hosts):
        self.lan = site.lan
        made = [site.make(f"h{n}", "--group", GROUPS[n % len(GROUPS)]) for n in range(hosts)]
        self.daemons = sites.start(*made)
        sites.meet(*self.daemons, seconds=30)
        self.world = World(seed, self.daemons)
        self.load = Workload(self.world, talk=0.97, burst=6)
        self.load.large_share, self.load.large_sizes = 0.005, [6_000, 20_000, 70_000]
        self.locks = LockLoad(self.world, self.world.names[:3], timely=False)

    def fault_on_a_slow_link(self, kind, seconds, rest):
        random = self.world.random
        slow, rate = random.choice(self.daemons), random.choice(SLOW_BYTES_PER_SECOND)
        slow.host.limit_rate(rate)
        self.send_large(slow)
        self.fault(kind, seconds, slow, rate)
        self.world.run(rest)
        slow.host.limit_rate(None)

    def send_large(self, slow):
        """From the slow host, or to it. The workload's takers may then fetch it from anywhere."""
        random = self.world.random
        other = random.choice([daemon for daemon in self.daemons if daemon is not slow])
        source, target = random.sample([slow.name, other.name], 2)
        fields = ["job", next(self.load.serials), random.randbytes(random.choice(LARGE_BYTES) // 2).hex()]
        client = self.world.connect(source)
        sent = client.ask("out", lambda reply: client.close(), tuple=fields, host=target)
        self.world.run(PATIENCE_SECONDS, lambda: sent.reply)

    def fault(self, kind, seconds, slow, rate):
        world, random = self.world, self.world.random
        a, b = random.sample(self.daemons, 2)
        if kind == "stall":
            slow.host.stall()
            world.run(seconds)
            slow.host.limit_rate(rate)
        elif kind == "kill -9":
            world.kill(a.name)
            world.run(seconds / 2)
            a.launch()
            self.load.wait("a daemon does not start", lambda: self._answers(a), step=0.1)
        elif kind == "SIGSTOP":
            a.freeze()
            world.run(seconds)
            a.thaw()
        else:
            if kind == "partition":
                self.lan.partition([a.host, b.host][: random.randint(1, 2)])
            else:
                a.host.ignore([b.host])
                b.host.ignore([a.host] if kind == "one link" else [])
            world.run(seconds)
            self.lan.heal()

    def _answers(self, daemon):
        client = self.world.connect(daemon.name)
        if client is not None:
            client.close()
        return client

    def progress(self):
        records = self.world.sync_history.records
        events = {(r.reply["epoch"], r.reply["seq"]) for r in records if r.reply and "seq" in r.reply}
        outs = (
            r.request["tuple"][1]
            for r in self.world.space_history.records
            if r.request["op"] == "out" and r.reply and r.reply["ok"]
        )
        return len(set(outs)), len(events)

    def play(self, tuples, events, faults, seconds, lengths):
        """Goes on until it has had that many of each."""
        self.lan.lose(LOSS_PERCENT)
        self.load.prepare()
        copying = CopyingLoad(self.load, other_lookups=1)
        copying.begin()
        copying.populate(0.3)
        shared = SharedLoad(self.load)
        shared.populate(0.3, self.world.names)
        jobs = JobLoad(self.load)
        jobs.populate(0.4, self.world.names)
        files = FileLoad(self.load)
        files.populate(2)
        for host in self.world.names:
            self.locks.contend(host, "pump", works=(0.01, 0.3, 2))
            for kind, pause in (
                (Producer, 0.15),
                (Consumer, 0.02),
                (Consumer, 0.02),
                (Seeker, 0.5),
                (Agent, 0.01),
            ):
                self.load.add(kind, host, pause)
        done, random = Counter(), self.world.random
        for number, kind in enumerate(itertools.cycle(FAULTS)):
            so_far = self.progress()
            if number >= faults and so_far[0] >= tuples and so_far[1] >= events:
                break
            require(self.world.now < seconds, "too little progress: tuples and events so far", so_far)
            # Each kind of fault gets both, in turn.
            heavy = (number + number // len(FAULTS)) % 2 == 0
            self.lan.lose(HEAVY_LOSS_PERCENT if heavy else LOSS_PERCENT)
            if lengths is None:
                self.fault_on_a_slow_link(kind, random.choice(FAULT_SECONDS), random.uniform(*REST_SECONDS))
            else:
                self.fault_on_a_slow_link(kind, lengths[kind], min(REST_SECONDS))
            done.update([kind, "faults", *["faults with heavy loss"] * heavy])
        self.lan.lose(LOSS_PERCENT)
        self.locks.drain(2 * PATIENCE_SECONDS)
        done += files.finish() + jobs.finish() + copying.finish() + shared.finish(right_dates=True)
        return self.load.finish() + lock_checker.check(self.locks.attempts) + done


def run(*, seed, hosts, tuples, events, faults, seconds, lengths=None):
    """`lengths` makes a short run: each kind of fault lasts that long, and the rests are the shortest."""
    with sites.open_site() as site:
        return Run(site, seed, hosts).play(tuples, events, faults, seconds, lengths)
