"""A fixed set of the simulator's seeds, and proof that its checkers can fail."""

import os
import re
import subprocess
import sys
from collections import Counter

import pytest

from peerd.space.lookup import requester
from peerd.space.transfer import receiver, sender
from peerd.sync.epoch import recovery
from tests.simulation.rendezvous_checker import Violation
from tests.simulation.store import MemoryStore
from tests.simulation.system import CONDITIONS, FAULTS, Run, run_seed
from tests.simulation.workload import Agent

pytestmark = pytest.mark.slow

SEEDS = 70


def test_the_guarantees_hold_through_every_kind_of_fault():
    counts = sum(map(run_seed, range(SEEDS)), Counter())
    expected = (*FAULTS, *CONDITIONS, "taken", "results", "lookups", "events", "joins", "sets", "unsets")
    assert all(counts[name] for name in expected), counts


def test_a_seed_replays_exactly_in_another_process():
    script = "from tests.simulation.system import Run\n"
    script += "for run in map(Run, range(4)): run.play(); print(run.fingerprint())"
    env = os.environ | {"PYTHONHASHSEED": "random"}
    elsewhere = subprocess.run(
        [sys.executable, "-c", script], env=env, capture_output=True, text=True, check=True
    )
    runs = [Run(seed) for seed in range(4)]
    for run in runs:
        run.play()
    assert elsewhere.stdout.split() == [run.fingerprint() for run in runs]
    assert len(set(elsewhere.stdout.split())) == 4


def _caught(violation):
    """A planted fault may first show in some other way, so later seeds get their turn."""
    for seed in range(600):
        try:
            run_seed(seed)
        except Violation as failure:
            if re.search(violation, str(failure)):
                assert "replay it with" in failure.__notes__[0]
                return
    pytest.fail(f"no seed showed {violation!r}")


def test_a_sender_that_sends_again_what_has_arrived_is_caught(monkeypatch):
    opened = sender.Sender._opened

    def ignore_the_mark(self, host, name, token, mark):
        if (host, name) in self._lanes and self._lanes[host, name].token == token:
            self._give_up(list(self._lanes[host, name].numbered))
        opened(self, host, name, token, mark)

    monkeypatch.setattr(sender.Sender, "_opened", ignore_the_mark)
    _caught("doubled|repeated itself")


def test_a_receiver_that_does_not_store_its_mark_is_caught(monkeypatch):
    monkeypatch.setattr(
        receiver.Receiver, "_set_mark", lambda self, lane, mark: self.marks.update({lane: mark})
    )
    _caught("doubled|repeated itself")


def test_hosts_that_act_before_they_have_synced_are_caught(monkeypatch):
    def only_commit(self, done):
        self._clock.call_soon(lambda: self.commit(lambda written: done()))

    monkeypatch.setattr(MemoryStore, "sync", only_commit)
    _caught("lost|doubled|repeated itself")


def test_a_taken_tuple_that_does_not_move_back_is_caught(monkeypatch):
    def drop_if_the_taker_has_gone(self, host, request, transfer):
        self._give_taken(host, request, transfer)
        self._accounting.destroy(transfer.entry)

    monkeypatch.setattr(receiver.Receiver, "_hand_over", drop_if_the_taker_has_gone)
    _caught("lost")


def test_a_lookup_that_misses_later_hosts_is_caught(monkeypatch):
    monkeypatch.setattr(requester.LookupRequester, "up", lambda self, host: None)
    _caught("does not show|copies are missing")


def test_a_lookup_that_reports_a_tuple_twice_is_caught(monkeypatch):
    report = requester.LookupRequester._found

    def twice(self, host, key, results, progress):
        report(self, host, key, results * 2, progress)

    monkeypatch.setattr(requester.LookupRequester, "_found", twice)
    _caught("repeated itself")


def test_survivors_that_do_not_exchange_their_commits_are_caught(monkeypatch):
    def only_agents(run):
        for host in run.world.names:
            run.load.add(Agent, host, 0.02)

    monkeypatch.setattr(recovery, "send_commits", lambda *_: None)
    # It takes a rare kind of crash, which comes much sooner if nothing else goes on.
    monkeypatch.setattr(Run, "populate", only_agents)
    _caught("guarantee")
