"""Runs in which little goes on but shared tuples, and proof that their checker can fail."""

import re
from collections import Counter
from functools import partial
from unittest import mock

import pytest

from peerd.space.shared import audit, bounds, catch_up, receiver, replica, service
from peerd.space.shared.spans import END
from tests.simulation.rendezvous_checker import Violation
from tests.simulation.system import Run
from tests.simulation.workload import Seeker

pytestmark = pytest.mark.slow


class SharingRun(Run):
    def populate(self):
        self.share(self.seconds / 40)
        self.load.add(Seeker, self.random.choice(self.world.names), self.seconds / 16)
        for _ in range(3):
            self.world.after(self.random.uniform(0, self.seconds), self.fault)
        if self.random.random() < 0.2:
            self.random.choice(self.machines).device.quotas.tuples = len(self.machines) + 6


class RestartingRun(SharingRun):
    """Hosts restart far more often than a group keeps past writers, and one is away meanwhile."""

    def populate(self):
        self.seconds = 20
        self.share(self.seconds / 80)
        absent, *others = self.random.sample(self.machines, len(self.machines))
        self.world.after(self.random.uniform(1, 5), self.random.choice([absent.die, absent.freeze]))
        for _ in range(20):
            self.world.after(self.random.uniform(0, self.seconds), partial(self.restart, others))
        for machine in self.machines:
            machine.back_up = partial(self.back_up, machine, machine.back_up)

    def back_up(self, machine, back_up):
        """An image with runs that no member has heard of would bring their values back."""
        if not any(it.is_place_in_doubt for it in _writers(machine)):
            back_up()

    def restart(self, machines):
        machine = self.random.choice(machines)
        if not self.load.calm and machine.device.running:
            machine.die(power_cut=self.random.random() < 0.2)
            machine.start()

    def play(self):
        with mock.patch.dict(vars(bounds), SHARED_GROUP_RECENT_WRITERS=2):
            counts = super().play()
        summaries = [it for machine in self.machines for it in _writers(machine) if it.origin.is_summary]
        return counts + Counter(summaries=len(summaries))


def _writers(machine):
    return [it for group in machine.node.shared._groups.values() for it in group.replica.writers.values()]


def test_retiring_past_writers_loses_nothing_and_brings_nothing_back():
    assert sum((RestartingRun(seed).play() for seed in range(3)), Counter())["summaries"]


def test_replicas_converge_on_the_later_writes_through_faults():
    counts = sum((SharingRun(seed).play() for seed in range(12)), Counter())
    assert all(counts[name] for name in ("sets", "unsets", "shared_left", "roll-back", "wrong dates")), counts


def _caught(violation):
    for seed in range(200):
        try:
            SharingRun(seed).play()
        except Violation as failure:
            if re.search(violation, str(failure)):
                return
    pytest.fail(f"no seed showed {violation!r}")


def test_hosts_that_never_audit_are_caught(monkeypatch):
    monkeypatch.setattr(audit.Audit, "run", lambda *_: iter(()))
    _caught("do not converge")


def test_a_host_that_takes_a_write_again_is_caught(monkeypatch):
    merge = receiver.Merge._merge

    def forget_what_was_seen(self, writer, arrival):
        seen, writer.seen = writer.seen, ()
        merged, writer.seen = merge(self, writer, arrival), seen
        return merged

    monkeypatch.setattr(receiver.Merge, "_merge", forget_what_was_seen)
    monkeypatch.setattr(catch_up.CatchUp, "_unseen", lambda self, id, start: [start, END])
    _caught("came back")


def test_a_short_way_that_takes_a_lower_rank_is_caught(monkeypatch):
    def without_ranks(replica, write):
        rank, write.rank = write.rank, (END,)
        is_plain, write.rank = receiver.is_plain_update(replica, write), rank
        return is_plain

    monkeypatch.setattr(service, "is_plain_update", without_ranks)
    _caught("do not converge|was lost|came back")


def test_ranks_that_are_only_dates_are_caught(monkeypatch):
    monkeypatch.setattr(replica, "rank_after", lambda seen, date: (date,))
    _caught("a later write was lost")
