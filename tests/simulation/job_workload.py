"""Submitters and workers that use every trait of a job, on the simulator or on real daemons.

A job is `["task", serial, kind, value]`, and its result `["done", serial, the ack's own serial]`. Only jobs
of kind 0 are taken without a lease. The calls are kept out of the space's history, and leave nothing behind.
"""

from tests.simulation import job_checker
from tests.simulation.workload import ANY, Actor

LONGEST_DELAY_SECONDS = 1.5
DELAYS = [0, 0.05, LONGEST_DELAY_SECONDS]


class _JobActor(Actor):
    def __init__(self, jobs, host, pause):
        self.jobs = jobs
        super().__init__(jobs.load, host, pause)

    def ask(self, op, then=None, **fields):
        return self.jobs.adopt(super().ask(op, then, **fields))


class Submitter(_JobActor):
    def act(self):
        random, outs = self.random, self.jobs.outs
        roll = random.random()
        if outs and roll < 0.3:
            op = "jobs" if roll < 0.05 else "jobs.cancel" if roll < 0.15 else "jobs.retry"
            serial = random.choice(list(outs)[-8:] if op == "jobs.cancel" else list(outs))
            self.ask(op, pattern=["task", serial, ANY, ANY], group="/", timeout=1)
            return
        fields, are_alike = self._traits(), random.random() < 0.5
        for _ in range(random.choice([0, 0, 3])):
            self._submit(lambda reply: None, fields if are_alike else self._traits())
        self._submit(self.rest, fields)

    def _traits(self):
        random = self.random
        fields = random.choice([{"group": "/"}] * 3 + [{"host": random.choice(self.jobs.hosts)}, {}]).copy()
        for chance, name, value in (
            (0.7, "reply", True),
            (0.6, "priority", random.randint(-2, 2)),
            (0.3, "delay", random.choice(DELAYS)),
            (0.4, "max_deliveries", random.randint(1, 2)),
        ):
            if random.random() < chance:
                fields[name] = value
        return fields

    def _submit(self, then, fields):
        serial = next(self.load.serials)
        job = ["task", serial, self.random.randrange(3), self.load.large_value()]
        self.jobs.outs[serial] = self.ask("out", then, tuple=job, **fields)


class Worker(_JobActor):
    def act(self):
        random = self.random
        fields = {"group": "/", "timeout": random.choice([0, 0.02, 0.3])}
        if random.random() < 0.25:
            # It mostly changes its mind, so that the job has to go back.
            take, client = self.ask("in", pattern=["task", ANY, 0, ANY], **fields), self.client
            self.world.after(random.choice([0.002, 0.01, 0.1]) * random.random(), lambda: client.cancel(take))
        else:
            lease = {"lease": random.choice([0.05, 2]), "tethered": random.random() < 0.2}
            if self.host in self.jobs.hosts and random.random() < 0.3:
                fields = {"timeout": fields["timeout"], "more": random.choice([1, 5])}
            self.ask("in", self._leased, pattern=["task", ANY, ANY, ANY], **fields, **lease)

    def _leased(self, reply):
        if reply is None or not reply["ok"] or self.random.random() < 0.1:
            self.rest()
        elif self.random.random() < 0.4:
            # A long job, beside the next ones. By its end its home may be known to be away.
            self.world.after(8 * self.pause, lambda: self._settle(reply, lambda reply: None))
            self.rest()
        else:
            self.world.after(self.random.expovariate(1 / self.pause), lambda: self._settle(reply))

    def _settle(self, reply, then=None):
        if self.load.calm or self.client is None:
            return
        random, serial, lease = self.random, reply["tuple"][1], reply["lease"]
        is_new, roll = self.host in self.jobs.hosts, random.random()
        if "more" in reply and roll < 0.8:
            out = [["done", it[1], next(self.load.serials)] for _, it in job_checker.leased(reply)]
            self.ask("ack", then, lease=lease, also=[token for token, _ in reply["more"]], out=out)
        elif roll < 0.6:
            offline = is_new and roll < 0.4
            if offline and roll < 0.1:
                self.ask("renew", lambda reply: None, lease=lease, seconds=0.5, offline=True)
            self.ask(
                "ack", then, lease=lease, out=[["done", serial, next(self.load.serials)]], offline=offline
            )
        elif not is_new:
            self.ask("release", then, lease=lease)
        elif "max_deliveries" in self.jobs.outs[serial].request:
            self.ask("release", then, lease=lease, error=next(self.load.serials), dead=roll < 0.8)
        else:
            self.ask("release", then, lease=lease, delay=random.choice([None, *DELAYS]))


class JobLoad:
    def __init__(self, load):
        self.load = load
        self.world = load.world
        self.hosts = []
        self.outs = {}
        self.records = []

    def adopt(self, record):
        assert self.world.space_history.records.pop() is record
        self.records.append(record)
        return record

    def populate(self, pause, hosts):
        """`hosts` are those that know jobs. The others only work."""
        self.hosts = hosts
        self.load.actors += [Submitter(self, host, pause) for host in hosts[:2]]
        self.load.actors += [Worker(self, host, pause / 2) for host in self.world.names]

    def _call(self, host, op, **fields):
        record = self.load.call(host, op, **fields)
        self.world.space_history.records.remove(record)
        return record

    def _is_at_rest(self):
        replies = (self._call(host, "status").reply for host in self.world.names)
        return not any(reply["outbox"] + reply["leases"] + reply["acks"] for reply in replies)

    def finish(self):
        """Call it once the faults are healed. Returns counts, or raises `Violation`."""
        self.load.calm_down()
        for _ in range(2):
            self.load.wait("jobs are still on their way", self._is_at_rest)
            self.world.run(LONGEST_DELAY_SECONDS)
        found, drained = {}, {}
        counted = self._call(self.hosts[0], "jobs", pattern=["task", ANY, ANY, ANY], group="/", limit=0).reply
        for host in self.world.names:
            events = [event for _, event in self._call(host, "scan").events]
            found[host] = [event for event in events if event["tuple"][0] in ("task", "done", "peerd.dead")]
            waiting = [event for event in found[host] if event["tuple"][0] == "task"]
            drained[host] = [self._call(host, "in", pattern=["task", ANY, ANY, ANY]).reply for _ in waiting]
            self._call(host, "drop", pattern=["done", ANY, ANY])
            self._call(host, "drop", pattern=["peerd.dead", ANY])
        return job_checker.check(self.records, found, drained, counted, self.hosts, self.world)
