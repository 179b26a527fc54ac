"""A fixed set of seeds for jobs, and proof that each of their checks can fail."""

from collections import Counter

import pytest

from peerd.space.job import Job
from peerd.space.jobs.here import Report
from peerd.space.jobs.offline import OfflineAcks
from peerd.space.jobs.outcomes import Outcomes
from peerd.space.local.leases import Leases, no_such_lease
from peerd.space.local.space import LocalSpace
from peerd.space.ops.out import OutOps
from peerd.space.service import Space
from tests.simulation.job_run import run_jobs
from tests.simulation.rendezvous_checker import Violation

pytestmark = pytest.mark.slow


def test_each_job_has_one_outcome_through_faults():
    counts = sum(map(run_jobs, range(15)), Counter())
    assert all(counts[name] for name in ("jobs done", "jobs dead", "offline acks", "joint acks")), counts


def test_an_offline_ack_that_was_sent_and_then_finds_no_room_is_in_doubt():
    assert run_jobs(20040)["jobs done"]


def _twice(self, entry, results, traits, finish=Outcomes.finish):
    return finish(self, entry, results * 2, traits)


def _stays_home(self, host, *rest, store=Outcomes._store):
    return store(self, None, *rest)


def _never_leaves(self, call, address, fields, weight, traits, key, wait):
    self.here(call, fields, weight, traits, key)


def _without_priority(self, now, wire=Job.wire):
    return wire(self._replace(priority=0), now)


def _by_age(self):
    self._waiters.takeable = self.index.tuples


def _other_results(self, entry, results, traits, finish=Outcomes.finish):
    return finish(self, entry, [([*fields[:2], -1], weight) for fields, weight in results], traits)


def _refuses_after_all(self, call, has_results):
    call.fail(no_such_lease())


def _without_error(self, entry, cause, holder, how, note=Leases._note_failure):
    note(self, entry, cause, holder, how._replace(error=None))


def _forgets(self, call, *_):
    call.reply({"queued": True})


@pytest.mark.parametrize(
    ("owner", "name", "fault", "finding"),
    [
        (Outcomes, "finish", _twice, "a job was doubled"),
        (Outcomes, "bury", lambda self, entry: self._local.remove(entry), "a job was lost"),
        (Outcomes, "_store", _stays_home, "did not reach its submitter"),
        (OutOps, "away", _never_leaves, "not on another member|on the wrong host"),
        (Job, "wire", _without_priority, "lost its priority"),
        (LocalSpace, "_choose_indexes", _by_age, "a lower priority went first"),
        (Job, "delay", lambda self, now: None, "a job came early"),
        (Leases, "_note_failure", lambda *_: None, "died of no cause"),
        (Leases, "_note_failure", _without_error, "died of another cause"),
        (Outcomes, "finish", _other_results, "a result was lost"),
        (Space, "_acked", _refuses_after_all, "a refused ack stored its result"),
        (Report, "add", lambda *_, **__: 1, "jobs are miscounted"),
        (OfflineAcks, "_keep", _forgets, "an offline ack was lost"),
    ],
)
def test_a_planted_fault_is_caught(owner, name, fault, finding, monkeypatch):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(Violation, match=finding):
        for seed in range(100):
            run_jobs(seed)
