"""A fixed set of seeds for copying lookups, and proof that their checker can fail."""

from collections import Counter

import pytest

from peerd.space.lookup.held.holder import LookupHolder
from peerd.space.lookup.held.keeper import Keeper
from peerd.space.lookup.held.lookup import HeldLookup
from peerd.space.lookup.notes import Notes
from tests.simulation.copying_run import run_copying
from tests.simulation.rendezvous_checker import Violation

pytestmark = pytest.mark.slow


def test_each_reading_is_copied_once_through_faults():
    counts = sum(map(run_copying, range(15)), Counter())
    assert counts["readings promised"] > counts["readings carried"] > 0, counts


def _carries_nothing(self, id, results):
    return results[-1].number if results else 0, None


def _holds_too_long(self, held, until, set_end=LookupHolder._set_end):
    set_end(self, held, until + 1000)


@pytest.mark.parametrize(
    ("owner", "name", "fault", "finding"),
    [
        (Keeper, "appeared", lambda self, entry: None, "a reading was not copied"),
        (HeldLookup, "carry", _carries_nothing, "a reading was not copied"),
        (Notes, "knows", lambda self, order: False, "a reading was copied twice"),
        (LookupHolder, "_set_end", _holds_too_long, "a lookup went on after its end"),
    ],
)
def test_a_planted_fault_is_caught(owner, name, fault, finding, monkeypatch):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(Violation, match=finding):
        for seed in range(40):
            run_copying(seed)
