"""A seeded run of a job farm under the faults of `system`, but for restored backups, which double jobs."""

from tests.simulation.job_workload import JobLoad
from tests.simulation.system import Run

# One seed in so many of `make simulate` also gets such a run.
JOBS_EVERY_SEEDS = 4


class JobRun(Run):
    def _close_a_lid(self):
        device = self.random.choice(self.machines).device
        self.network.partition([device])
        self.network.reset(device)

    def _play(self):
        random, world, jobs = self.random, self.world, JobLoad(self.load)
        for machine in self.machines[:2]:
            machine.device.protocol = max(machine.device.protocol, 2)
        self.move()
        for machine in self.machines:
            machine.roll_back = machine.die
            self.lie_in_wait(machine)
            machine.start()
        jobs.populate(self.seconds / 16, [it.name for it in self.machines if it.device.protocol > 1])
        if random.random() < 0.3:
            random.choice(self.machines).device.quotas.tuples = 4
        self.begun = True
        for _ in range(random.randint(0, 5)):
            world.after(random.uniform(0, self.seconds), self.fault)
        if random.random() < 0.5:
            world.after(random.uniform(0.3, 0.6) * self.seconds, self._close_a_lid)
        world.run(self.seconds)
        self.heal()
        counts = jobs.finish()
        self.demand_silence()
        return counts


def run_jobs(seed):
    try:
        return JobRun(seed).play()
    except Exception as error:
        error.add_note(f"seed {seed}; replay it with: python -m tests.simulation --first {seed} --seeds 1")
        raise
