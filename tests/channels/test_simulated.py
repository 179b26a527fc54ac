"""One busy channel under random faults, and proof that its checker can fail."""

import re
from collections import Counter

import pytest

from peerd.channels import end_queue, fifo, unbuffered
from peerd.channels.end_op import Done
from tests.channels.runs import run_seed
from tests.simulation.rendezvous_checker import Violation


@pytest.mark.slow
def test_the_guarantees_hold_through_faults():
    counts = sum(map(run_seed, range(15)), Counter())
    assert all(counts[name] for name in ("fifo values", "meetings", "moved ends", "crash", "partition")), (
        counts
    )


def _caught(violation, type="fifo", faults=True):
    """In some runs the same bug shows first in another way."""
    for seed in range(200):
        try:
            run_seed(seed, type, faults)
        except Violation as found:
            if re.search(violation, str(found)):
                return
    pytest.fail(f"no run found that {violation}")


def test_a_value_that_does_not_go_back_to_its_sink_is_caught(monkeypatch):
    monkeypatch.setattr(fifo.Fifo, "_restore", lambda *_: None)
    _caught("a value was lost")


def test_a_value_that_goes_back_though_it_was_taken_is_caught(monkeypatch):
    settled, seen = fifo.Fifo._settled_here, set()

    def once_too_often(self, end, entry, written):
        key = (end.ref, entry.fields[2])
        settled(self, end, entry, written and key in seen)
        seen.add(key)

    monkeypatch.setattr(fifo.Fifo, "_settled_here", once_too_often)
    _caught("a value was doubled")


def test_a_sink_that_goes_on_while_a_value_may_come_back_is_caught(monkeypatch):
    monkeypatch.setattr(fifo, "_is_in_turn", lambda *_: True)
    _caught("values changed order")


def test_a_source_that_ignores_the_capacity_is_caught(monkeypatch):
    monkeypatch.setattr(fifo.Fifo, "_has_room", lambda *_: True)
    _caught("more than its capacity")


def test_a_synchronous_op_that_does_not_wait_is_caught(monkeypatch):
    monkeypatch.setattr(unbuffered.Unbuffered, "step", lambda self, end, op: op.finish(Done()))
    _caught("nobody at the other end", "sync")


def test_an_end_that_serves_others_while_one_is_connected_is_caught(monkeypatch):
    admit = end_queue.EndQueues._admit

    def anyone(self, end):
        end.connected = None
        return admit(self, end)

    monkeypatch.setattr(end_queue.EndQueues, "_admit", anyone)
    _caught("two clients had one end", faults=False)
