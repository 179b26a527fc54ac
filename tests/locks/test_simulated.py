"""A fixed set of the simulator's seeds for locks, and proof that its checker can fail."""

import re
from collections import Counter

import pytest

from peerd.locks import bounds, grantor, request, requester, stored
from tests.simulation import lock_workload
from tests.simulation.locks import CONDITIONS, FAULTS, run_locks
from tests.simulation.rendezvous_checker import Violation
from tests.simulation.store import MemoryStore

pytestmark = pytest.mark.slow


def test_the_guarantees_hold_through_every_kind_of_fault():
    counts = sum(map(run_locks, range(15)), Counter())
    expected = (
        "locks released",
        "locks lost",
        "locks abandoned",
        "locks in turn",
        "take-overs",
        "grantors lost",
    )
    assert all(counts[name] for name in (*FAULTS, *CONDITIONS, *expected)), counts


def _no_time_to_stop(patch):
    """It would be just enough if all clocks ran at one rate."""
    patch(bounds, "LOCK_HOLD_SECONDS", bounds.LOCK_GRANT_SECONDS - lock_workload.STOP_SECONDS)


def _a_restart_forgets_grants(patch):
    patch(stored.StoredGrants, "read", lambda self: [])


def _grants_are_not_synced(patch):
    patch(MemoryStore, "sync", lambda self, done: self._clock.call_soon(done))


def _a_lost_link_ends_grants(patch):
    def down(self, host):
        for place in [place for place in self.places.values() if place.asker.host == host]:
            self._remove(place)

    patch(grantor.Grantor, "down", down)


def _a_closed_connection_releases(patch):
    patch(request.Request, "_let_stop", request.Request._release)


def _a_deadline_counts_from_the_answer(patch):
    answered = lock_workload.Caller._answered
    patch(lock_workload.Caller, "_answered", lambda self, _, reply: answered(self, self.world.now, reply))


def _only_the_last_vote_sets_the_fence(patch):
    def voted(self, seat, fence):
        seat.step = request.Step.VOTED
        for each in self.seats:
            each.fence = fence

    patch(request.Request, "voted", voted)


def _tickets_ignore_other_hosts(patch):
    patch(
        requester.Requester,
        "_drawn",
        lambda self, host, id, _: self._pass_on(request.Request.drawn, host, id),
    )


def _votes_are_never_given_back(patch):
    patch(request.Request, "recalled", lambda self, seat: None)


def _grants_last_too_long(patch):
    patch(bounds, "LOCK_GRANT_SECONDS", 11.0)


# Each with a seed that shows it soon. If the simulator changes, the seeds after that get their turn.
PLANTED = [
    (_no_time_to_stop, "at once", 96),
    (_a_restart_forgets_grants, "at once", 8),
    (_grants_are_not_synced, "at once|did not rise", 59),
    (_a_lost_link_ends_grants, "at once", 4),
    (_a_closed_connection_releases, "at once", 1),
    (_a_deadline_counts_from_the_answer, "at once", 20),
    (_only_the_last_vote_sets_the_fence, "did not rise", 0),
    (_tickets_ignore_other_hosts, "out of turn", 0),
    (_votes_are_never_given_back, "no progress", 0),
    (_grants_last_too_long, "no take-over", 4),
]


@pytest.mark.parametrize(("plant", "violation", "first"), PLANTED, ids=[it[0].__name__[1:] for it in PLANTED])
def test_a_planted_bug_is_caught(monkeypatch, plant, violation, first):
    plant(monkeypatch.setattr)
    for seed in range(first, first + 150):
        try:
            run_locks(seed)
        except Violation as failure:
            if re.search(violation, str(failure)):
                return
    pytest.fail(f"no seed showed {violation!r}")
