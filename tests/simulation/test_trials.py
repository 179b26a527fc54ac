"""Each trial passes, and its checker fires on what release 0.1.0 did. test_system.py runs more seeds."""

import sys

import pytest

from peerd import work
from tests.simulation import store, trials
from tests.simulation.rendezvous_checker import Violation
from tests.support.compiled import replaces_code


def _findings(kind, **settings):
    """What the checkers find in the first few seeds of a trial."""
    for seed in range(5):
        try:
            trials.run_trial(seed, kind, **settings)
        except Violation as violation:
            yield from str(violation).splitlines()


@pytest.mark.parametrize("kind", dict.fromkeys(trials.TRIALS))
def test_hosts_make_progress_and_waste_little(kind):
    assert trials.run_trial(1, kind)


@pytest.mark.parametrize(
    ("kind", "finding"),
    [
        (trials.beside_bulk, "a small request waited behind bulk"),
        (trials.interrupted_transfer, "an interrupted transfer did not end"),
        (trials.interrupted_transfer, "bytes were wasted"),
        (trials.full_receiver, "bytes were wasted"),
        (trials.abandoned_replies, "bytes were wasted"),
        (trials.large_job, "a job that did not fail is dead, or runs again"),
        (trials.stall_at_the_grant, "a job that did not fail is dead, or runs again"),
    ],
)
def test_hosts_on_the_first_protocol_are_caught(kind, finding):
    assert finding in _findings(kind, protocol=1)


def test_ids_that_repeat_after_a_roll_back_are_caught(monkeypatch):
    monkeypatch.setattr(store, "first_id_after", lambda generation, random: generation + 1 << 40)
    assert "a copying lookup missed or repeated a tuple" in _findings(trials.copying_after_roll_backs)


@replaces_code
def test_a_host_that_does_not_work_in_slices_is_caught(monkeypatch):
    for name in ("WORK_SLICE_STEPS", "WORK_ROUND_STEPS"):
        monkeypatch.setattr(work, name, sys.maxsize // 4)
    assert "a link that worked was dropped" in _findings(trials.many_waiters)
