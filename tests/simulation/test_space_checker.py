"""A roll-back excuses only what restoring that backup can do."""

import contextlib

import pytest

from tests.simulation import space_checker
from tests.simulation.rendezvous_checker import History, Violation

# Host b is backed up at 10, and rolled back at 20.
ROLL_BACK = space_checker.Outage("b", 20, 10, backed_up=10)


@pytest.mark.parametrize(
    ("source", "target", "time", "copies", "violation"),
    [
        ("b", "a", 5, 2, None),  # it was in the backup's outbox
        ("b", "a", 5, 3, "doubled"),
        ("b", "a", 15, 2, "doubled"),
        ("b", "a", 5, 0, "lost"),
        ("b", "b", 5, 0, "lost"),
        ("b", "b", 15, 0, None),
        ("a", "b", 15, 0, None),
        ("a", "b", 25, 0, "lost"),
        ("a", "c", 15, 0, "lost"),
        ("a", "c", 5, 2, "doubled"),
    ],
)
def test_a_tuple_that_is_lost_or_doubled_around_a_roll_back(source, target, time, copies, violation):
    history, fields = History(), ["log", 1, 0]
    history.request(source, {"op": "out", "tuple": fields, "host": target}, time).receive({"ok": True}, time)
    with pytest.raises(Violation, match=violation) if violation else contextlib.nullcontext():
        counts = space_checker.check(history, {target: [fields] * copies}, [ROLL_BACK], set())
        assert counts["tuples"] == 1
