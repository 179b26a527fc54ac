"""A seeded run of a copying lookup on hosts that are mostly apart, under the faults of `system`."""

import itertools

from tests.simulation.copying_workload import CopyingLoad
from tests.simulation.system import Run

# Long enough for hosts to notice who has gone and who has come.
MEETING_SECONDS = 7
# One seed in so many of `make simulate` also gets such a run.
COPYING_EVERY_SEEDS = 4


class CopyingRun(Run):
    """In a `line`, a host meets only the one before it or the one after it, until the faults are over."""

    def __init__(self, seed):
        super().__init__(seed)
        random = self.random
        self.copying = CopyingLoad(self.load)
        self.line = random.random() < 0.4
        self.seconds = random.choice([8, 20, 30])
        self.parts = []
        pairs = list(itertools.pairwise(self.world.names))
        self._pairs = itertools.cycle(pairs + pairs[-2:0:-1])
        for machine in self.machines:
            machine.device.group = "lab" if self.line or random.random() < 0.8 else "yard"
        self.copying.members = [it.name for it in self.machines[1:] if it.device.group == "lab"]
        mend = self.network.mend
        self.network.mend = lambda a, b: self._together(a, b) and mend(a, b)

    def _together(self, a, b):
        return any(a.name in part and b.name in part for part in self.parts)

    def meet(self, *parts):
        self.parts = parts
        self.network.arrange(self._together)
        # A link that outlived a short parting would let a host meet the one beyond its neighbour.
        for a, b in itertools.pairwise(machine.device for machine in self.machines) if self.line else ():
            if not self._together(a, b):
                self.network.reset(a, b)

    def move(self):
        random, names = self.random, self.world.names
        if self.load.calm and not self.line:
            self.meet(names)
        elif self.line:
            self.meet(next(self._pairs))
        else:
            names, cut = random.sample(names, len(names)), random.randint(1, len(names))
            self.meet(names[:cut], names[cut:])

    def _play(self):
        random, world, copying = self.random, self.world, self.copying
        self.meet(next(self._pairs))
        for machine in self.machines:
            self.lie_in_wait(machine)
            machine.start()
        self.network.settle(nodes=[machine.device for machine in self.machines[:2]])
        copying.begin("lab", random.choice([86400, 86400, self.seconds / 2]))
        copying.populate(self.seconds / 16)
        self.begun = True
        for machine in self.machines:
            machine.back_up()
            world.after(random.uniform(0, self.seconds), machine.back_up)
        for action in [self.move] * (self.seconds // 3) + [self.fault] * random.randint(0, 6):
            world.after(random.uniform(0, self.seconds), action)
        world.run(self.seconds)
        self.heal()
        carried = self._demand_carrying() if self.line else 0
        self.meet(world.names)
        counts = copying.finish()
        self.demand_silence()
        counts.update({"copying runs": 1, "readings carried": carried})
        return counts

    def _demand_carrying(self):
        """Each host meets the one before it, the farthest first. That brings all that the holders kept."""
        world, copying = self.world, self.copying
        for pair in reversed(list(itertools.pairwise(world.names))):
            self.meet(pair)
            self.network.settle(60, [world.machines[name].device for name in pair])
            world.run(MEETING_SECONDS + 10 * ("slow links" in self.conditions))
        # A host that forgets the lookup may get it back from the wrong side.
        if any(outage.backed_up is not None for outage in world.outages):
            return 0
        return copying.demand_copies(False, lambda reading: reading.out.who[0] != world.names[1])


def run_copying(seed):
    try:
        return CopyingRun(seed).play()
    except Exception as error:
        error.add_note(f"seed {seed}; replay it with: python -m tests.simulation --first {seed} --seeds 1")
        raise
