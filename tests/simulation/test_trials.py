"""Each checker of progress and waste fires on what release 0.1.0 did. test_system.py shows that they pass."""

import pytest

from tests.simulation import store, trials
from tests.simulation.rendezvous_checker import Violation


def _found(kind, **settings):
    """What the checkers find in the first few seeds of a trial."""
    findings = []
    for seed in range(3):
        try:
            trials.run_trial(seed, kind, **settings)
        except Violation as violation:
            findings += str(violation).splitlines()
    return findings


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
    assert finding in _found(kind, protocol=1)


def test_ids_that_repeat_after_a_roll_back_are_caught(monkeypatch):
    assert not _found(trials.copying_after_roll_backs)
    monkeypatch.setattr(store, "first_id_after", lambda generation, random: generation + 1 << 40)
    assert "a copying lookup missed or repeated a tuple" in _found(trials.copying_after_roll_backs)


def test_a_loop_that_is_held_for_seconds_is_caught():
    assert "a link that worked was dropped" in _found(trials.many_waiters)
