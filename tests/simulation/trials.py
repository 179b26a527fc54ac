"""The trials: situations in which hosts on protocol 2 must make progress, and must not waste the link."""

import math
from collections import defaultdict

from peerd.version import PEER_PROTOCOL
from tests.simulation.cpu import charging_for_patterns
from tests.simulation.trial import AHEAD_BYTES, Trial
from tests.simulation.workload import ANY, PATIENCE_SECONDS

LARGE = ["large", ANY]
# Generous for the bytes of a small request and its answer, with their heads and acknowledgements.
SMALL_REQUEST_BYTES = 600


class _SmallRequests:
    """A remote `rd`, a renewal and a rendezvous across the slow link, each repeated and timed."""

    def __init__(self, trial):
        self.trial, self.world = trial, trial.world
        self.waits = defaultdict(list)
        self.going = True
        self._since = {}
        asker, home = trial.random.sample([trial.random.choice(side) for side in trial.sides], 2)
        for tag in ("small", "job"):
            trial.call(home, "out", tuple=[tag])
        lease = trial.call(asker, "in", host=home, pattern=["job"], lease=3600).reply["lease"]
        here, there = self.world.connect(asker), self.world.connect(home)
        join = {"agent": "a", "gates": ["g"], "hops": 9}
        joins = [there.ask("advertise", **join), here.ask("participate", **join)]
        assert all(trial.answered(record, PATIENCE_SECONDS) for record in joins), joins
        meet = {"op": "sync", "agent": "a", "offers": [{"gate": "g"}], "parties": 2}
        self._kinds = {
            "rd": [(here, {"op": "rd", "host": home, "pattern": ["small"]})],
            "renew": [(here, {"op": "renew", "lease": lease, "seconds": 3600})],
            "rendezvous": [(here, meet), (there, meet)],
        }
        for kind in self._kinds:
            self._rest(kind)

    def _rest(self, kind):
        pause = self.trial.random.uniform(0.1, 1) * self.trial.answer_seconds
        self.world.after(pause, lambda: self._ask(kind))

    def _ask(self, kind):
        replies = []

        def answered(reply):
            replies.append(reply)
            self.trial.demand(reply and reply["ok"], "a small request failed beside bulk", kind, reply)
            if len(replies) == len(self._kinds[kind]):
                self.waits[kind].append(self.world.now - self._since.pop(kind))
                if reply and reply["ok"]:
                    self._rest(kind)

        if self.going:
            self._since[kind] = self.world.now
            for client, request in self._kinds[kind]:
                client.ask(then=answered, **request)

    def finish(self):
        self.going = False
        self.world.run(PATIENCE_SECONDS, lambda: not self._since)
        for kind in self._since:
            self.waits[kind].append(math.inf)
        return self.waits


class _Bulk:
    """One large tuple that goes from `near` to `far`, by any of the ways that a tuple can."""

    def __init__(self, trial, size):
        self.trial = trial
        self.fields = ["large", trial.value(size)]
        near, far = trial.near, trial.far
        self.op, request = trial.random.choice(
            [
                *[("out", {"host": far, "tuple": self.fields, "wait": True})] * 3,
                ("rd", {"host": near, "pattern": LARGE}),
                ("in", {"host": near, "pattern": LARGE}),
                ("in", {"host": near, "pattern": LARGE, "lease": 3600}),
                ("find", {"group": "/", "pattern": LARGE, "lifetime": 3600}),
            ]
        )
        if self.op != "out":
            trial.call(near, "out", tuple=self.fields)
        self._before = trial.wire_bytes
        self.record = trial.ask(near if self.op == "out" else far, self.op, **request)

    @property
    def wire_bytes(self):
        return self.trial.wire_bytes - self._before

    def arrives(self, seconds):
        """Waits for it. True if it has come, and is whole."""
        record = self.record
        if not self.trial.world.run(seconds, lambda: record.reply or record.events):
            return False
        if self.op == "out":
            return record.reply["ok"] and self.trial.tuples(self.trial.far).count(self.fields) == 1
        return (record.reply or record.events[0][1]).get("tuple") == self.fields


def beside_bulk(trial):
    """Small requests overtake a large tuple, and it still gets most of the link."""
    trial.start([12_500, 125_000, 125_000, 500_000])
    size = max(4 * AHEAD_BYTES, 3 * trial.rate)
    small = _SmallRequests(trial)
    bulk = _Bulk(trial, size)
    in_time = bulk.arrives(size / trial.rate / 0.85 + 2 * trial.answer_seconds)
    trial.demand(in_time, "a transfer got too little of the link", bulk.record)
    waits = small.finish()
    trial.check_answers(waits, bulk.record)
    trial.check_waste(bulk.wire_bytes - SMALL_REQUEST_BYTES * sum(map(len, waits.values())), size)
    trial.check_links_held()


def interrupted_transfer(trial):
    """A tuple that needs longer than the link ever lasts arrives, and little of it crosses twice."""
    trial.start([12_500, 25_000])
    period, away = trial.random.choice([(20, 5), (20, 5), (14, 4), (10, 0)])
    size = int(1.7 * (period - away) * trial.rate)

    def interrupt():
        trial.network.stall(*trial.slow_pair, away) if away else trial.network.reset(*trial.slow_pair)
        trial.world.after(period, interrupt)

    bulk = _Bulk(trial, size)
    trial.world.after(trial.random.uniform(0, period - away), interrupt)
    trial.demand(bulk.arrives(4 * period), "an interrupted transfer did not end", bulk.record)
    trial.check_waste(bulk.wire_bytes, size)


def full_receiver(trial):
    """A tuple that waits for room crosses once."""
    quotas = trial.world.machines[trial.far].device.quotas
    quotas.tuples = 1
    trial.start([500_000, 2_000_000])
    trial.call(trial.far, "out", tuple=["blocker"])
    size = trial.random.choice([300_000, 600_000])
    before = trial.wire_bytes
    sent = trial.ask(trial.near, "out", host=trial.far, tuple=["large", trial.value(size)], wait=True)
    trial.world.run(trial.random.uniform(5, 12))
    trial.call(trial.far, "in", pattern=["blocker"])
    trial.demand(trial.answered(sent, PATIENCE_SECONDS), "a tuple did not go once there was room", sent)
    trial.check_waste(trial.wire_bytes - before, size)


def abandoned_replies(trial):
    """A client polls for a tuple that takes longer than its timeout. Once it leaves, the link is free."""
    trial.start([50_000, 125_000])
    trial.call(trial.near, "out", tuple=["large", trial.value(4 * trial.rate)])
    client = trial.world.connect(trial.far)
    for _ in range(trial.random.randint(2, 4)):
        trial.answered(client.ask("rd", host=trial.near, pattern=LARGE, timeout=1), PATIENCE_SECONDS)
    client.close()
    trial.world.run(trial.answer_seconds)
    before = trial.wire_bytes
    trial.world.run(3)
    trial.check_waste(trial.wire_bytes - before, 0)


def _work(trial, job, result, lease):
    """A worker on `far` does the job on `near` in a third of its lease, at its first delivery."""
    worker = trial.world.connect(trial.far)
    taken = worker.ask("in", host=trial.near, pattern=["job", ANY], lease=lease)
    acked = None
    if trial.answered(taken, PATIENCE_SECONDS / 4):
        trial.world.run(lease / 3)
        acked = worker.ask("ack", lease=taken.reply["lease"], out=[result])
    done = acked is not None and trial.answered(acked, PATIENCE_SECONDS)
    left = trial.tuples(trial.near)
    once = done and (taken.reply["tuple"], taken.reply["deliveries"], left) == (job, 1, [result])
    trial.demand(once, "a job that did not fail is dead, or runs again", taken, acked, left)


def large_job(trial):
    """The job, or its result, takes longer to cross than the lease lasts."""
    trial.start([50_000, 125_000])
    lease = trial.random.choice([2, 3])
    large = trial.value(1.5 * lease * trial.rate)
    given, made = trial.random.choice([(large, 0), (0, large), (large, large)])
    trial.call(trial.near, "out", tuple=["job", given], max_deliveries=trial.random.choice([1, 3]))
    _work(trial, ["job", given], ["result", made], lease)


def stall_at_the_grant(trial):
    """A lease that never reached its taker is no delivery."""
    trial.start([125_000])
    first = trial.ask(trial.far, "in", host=trial.near, pattern=["job", ANY], lease=2, timeout=2)
    trial.world.run(1)
    away = trial.random.choice([2.5, 5, 8])
    trial.network.stall(*trial.slow_pair, away)
    trial.call(trial.near, "out", tuple=["job", 0], max_deliveries=1)
    assert not trial.answered(first, away)
    _work(trial, ["job", 0], ["result", 0], lease=2)


def copying_after_roll_backs(trial):
    """A sensor starts from the same state at every boot. Each of its readings is copied once."""
    trial.start([125_000])
    sensor, readings = trial.world.machines[trial.far], []
    trial.call(trial.near, "find", group="/", pattern=["reading", ANY], copy=True, lifetime=86400)
    for boot in range(3):
        if boot == 0 or trial.random.random() < 0.2:
            sensor.back_up()
        sensor.roll_back()
        sensor.start()
        for _ in range(5):
            readings.append(["reading", len(readings)])
            trial.call(trial.far, "out", tuple=readings[-1])
        trial.network.settle()
        trial.world.run(2 * trial.answer_seconds)
    copies = trial.tuples(trial.near)
    trial.demand(sorted(copies) == readings, "a copying lookup missed or repeated a tuple", copies)


def many_waiters(trial):
    """A starved host has over four seconds of patterns to try, and keeps its links meanwhile."""
    trial.world.machines[trial.far].device.slowness = 100
    trial.start([1_000_000])
    op, extra = trial.random.choice([("rd", {}), ("in", {}), ("find", {"group": "/", "lifetime": 3600})])
    waiting = trial.world.connect(trial.far)
    for number in range(220):
        waiting.ask(
            op, pattern=["n", {"$any": "int", "$as": "x"}], where=f"x % 1000 > {500 + number}", **extra
        )
    trial.world.run(2)
    # So that the tuples gather in the outbox, and arrive together.
    trial.network.stall(*trial.slow_pair, 0.5)
    sender = trial.world.connect(trial.near)
    for number in range(100):
        last = sender.ask("out", host=trial.far, tuple=["n", number], wait=number == 99)
    trial.demand(trial.answered(last, PATIENCE_SECONDS), "a busy host did not take its tuples", last)
    trial.world.run(8)
    trial.check_links_held()


TRIALS = (
    *[beside_bulk] * 4,
    *[interrupted_transfer, large_job] * 2,
    *(full_receiver, abandoned_replies, stall_at_the_grant, copying_after_roll_backs, many_waiters),
)


def run_trial(seed, kind=None, protocol=PEER_PROTOCOL):
    """Returns counts, or raises `Violation` with all that the checkers found."""
    trial = Trial(seed, protocol)
    kind = kind or trial.random.choice(TRIALS)
    with charging_for_patterns(trial.network.timeline):
        kind(trial)
    trial.counts[f"trials of {kind.__name__.replace('_', ' ')}"] += 1
    return trial.verdict()
