"""Runs in which little goes on but shared tuples, and proof that their checker can fail."""

import re
from collections import Counter

import pytest

from peerd.space.shared import audit, catch_up, receiver, replica, service
from peerd.space.shared.spans import END
from tests.simulation.rendezvous_checker import Violation
from tests.simulation.shared_expiry import run_expiry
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


def test_replicas_converge_on_the_later_writes_through_faults():
    counts = sum((SharingRun(seed).play() for seed in range(12)), Counter())
    assert all(counts[name] for name in ("sets", "unsets", "shared_left", "roll-back", "wrong dates")), counts


def test_wrong_dates_end_no_ttl_of_a_host_that_keeps_running():
    assert sum(map(run_expiry, range(4)), Counter())["expiries_taken_back"]


def _caught(violation, run=lambda seed: SharingRun(seed).play()):
    for seed in range(200):
        try:
            run(seed)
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


def test_hosts_that_take_back_no_expiry_are_caught(monkeypatch):
    monkeypatch.setattr(replica.Replica, "take_back_expiry", lambda *_: False)
    _caught("do not converge", run_expiry)
