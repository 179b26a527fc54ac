"""A fixed set of seeds for pairing and expelling, and proof that their checker can fail."""

from collections import Counter

import pytest

from peerd.mesh.members.membership import Membership
from peerd.mesh.members.revocations import Revocations
from peerd.mesh.protocol.mesh import Mesh
from tests.simulation.members import run_members
from tests.simulation.rendezvous_checker import Violation

pytestmark = pytest.mark.slow


def test_the_thief_is_shut_out_and_the_others_stay_together_through_faults():
    counts = sum(map(run_members, range(1, 5)), Counter())
    assert counts["tokens replaced"] and counts["hosts paired"] and counts["forgeries"], counts


def _misses_a_second_token(self, accepted=(), real=Membership.__init__):
    real(self, accepted)
    self.is_settled = True


def _checks_only_the_signature(self, revocation):
    return bool(
        (yield self.compute("verify", revocation.signer.key, revocation.signature, revocation.signed))
    )


@pytest.mark.parametrize(
    ("owner", "name", "fault", "finding"),
    [
        (Membership, "__init__", _misses_a_second_token, "came back under a new id|the thief has the token"),
        (Revocations, "_is_valid", _checks_only_the_signature, "an honest host was expelled"),
        (Mesh, "review_links", lambda self, keeps: None, "kept one that it knows to be expelled"),
    ],
)
def test_a_planted_fault_is_caught(owner, name, fault, finding, monkeypatch):
    monkeypatch.setattr(owner, name, fault)
    with pytest.raises(Violation, match=finding):
        for seed in range(0, 120, 3):
            run_members(seed)
