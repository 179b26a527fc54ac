"""The simulator's clients and checkers on real daemons, under partitions, loss, kill -9 and SIGSTOP."""

import itertools
from collections import Counter

from tests.chaos.world import World
from tests.simulation.rendezvous_checker import require
from tests.simulation.workload import GROUPS, Agent, Consumer, Producer, Seeker, Workload
from tests.support import sites

FAULTS = ("partition", "kill -9", "one link", "SIGSTOP", "one way")
LOSS_PERCENT = 10


class Run:
    def __init__(self, site, seed, hosts):
        self.lan = site.lan
        made = [site.make(f"h{n}", "--group", GROUPS[n % len(GROUPS)]) for n in range(hosts)]
        self.daemons = sites.start(*made)
        sites.meet(*self.daemons, seconds=30)
        self.world = World(seed, self.daemons)
        self.load = Workload(self.world, talk=0.97, burst=6)

    def fault(self, kind):
        """Some faults are over before a link is declared dead, and some after."""
        world, random = self.world, self.world.random
        a, b = random.sample(self.daemons, 2)
        seconds = random.choice([0.3, 1.5, 4])
        if kind == "kill -9":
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
        world.run(random.uniform(1.1, 2.5))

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

    def play(self, tuples, events, faults, seconds):
        """Goes on until it has had that many of each. Every other fault comes with packet loss too."""
        self.load.prepare()
        for host in self.world.names:
            for kind, pause in (
                (Producer, 0.15),
                (Consumer, 0.02),
                (Consumer, 0.02),
                (Seeker, 0.5),
                (Agent, 0.01),
            ):
                self.load.add(kind, host, pause)
        done = Counter()
        for number, kind in enumerate(itertools.cycle(FAULTS)):
            so_far = self.progress()
            if number >= faults and so_far[0] >= tuples and so_far[1] >= events:
                break
            require(self.world.now < seconds, "too little progress: tuples and events so far", so_far)
            lossy = number % 2 == 0
            self.lan.lose(LOSS_PERCENT if lossy else 0)
            self.fault(kind)
            done.update([kind, "faults", *["faults with packet loss"] * lossy])
        self.lan.lose(0)
        return self.load.finish() + done


def run(*, seed, hosts, tuples, events, faults, seconds):
    with sites.open_site() as site:
        return Run(site, seed, hosts).play(tuples, events, faults, seconds)
