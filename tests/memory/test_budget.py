"""The accounts of one host share one limit, and keep their reserves."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerd.budget import Budget
from peerd.errors import Full
from peerd.limits import MIB, Quotas
from tests.simulation.clock import Timeline, VirtualClock


def make(size):
    timeline = Timeline()
    return Budget.of(Quotas(bytes=size), VirtualClock(timeline)), timeline


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 20 * MIB), st.booleans()), max_size=60))
def test_what_fits_never_adds_up_to_more_than_the_limit_and_the_reserves(steps):
    budget, _ = make(32 * MIB)
    held = []
    for number, size, frees in steps:
        account = budget.accounts[number]
        if frees and held:
            account, size = held.pop(size % len(held))
            account.release(size)
        elif account.fits(size):
            account.charge(size)
            held.append((account, size))
        assert budget.shared == sum(max(each.used - each.reserve, 0) for each in budget.accounts) <= 32 * MIB
    assert sum(budget.report().values()) == sum(size for _, size in held)


def test_a_full_space_leaves_the_others_their_reserves():
    budget, _ = make(16 * MIB)
    budget.tuples.charge(40 * MIB)
    assert not budget.tuples.fits(1)
    assert budget.waiters.room() == budget.waiters.reserve > 0


def test_waiters_cannot_take_more_than_half_from_the_tuples():
    budget, _ = make(16 * MIB)
    budget.waiters.charge(budget.waiters.room())
    assert budget.tuples.room() == 8 * MIB
    assert "end some waiting requests" in budget.waiters.full(1).message


def test_a_refusal_names_what_holds_the_memory():
    budget, _ = make(16 * MIB)
    budget.keys.charge(12 * MIB)
    budget.tuples.charge(5 * MIB)
    with pytest.raises(Full, match=r"12\.0 MiB in keys, 5\.0 MiB in tuples; wait, .*--max-bytes"):
        budget.tuples.check(100)
    with pytest.raises(Full, match=r"needs 17\.0 MiB"):
        budget.tuples.check(17 * MIB)


def test_those_who_wait_for_room_are_served_in_order_even_on_a_full_host():
    budget, timeline = make(MIB)
    budget.tuples.charge(MIB)
    account, served = budget.clients, []

    def ask(name):
        return account.when_room(30 * MIB, lambda: (served.append(name), account.charge(30 * MIB)))

    requests = [ask(name) for name in "abc"]
    timeline.run(1)
    assert served == ["a"]
    requests[1].cancel()
    account.release(30 * MIB)
    timeline.run(1)
    assert served == ["a", "c"]


def test_each_start_of_a_host_has_a_budget_of_its_own():
    quotas, clock = Quotas(), VirtualClock(Timeline())
    first = Budget.of(quotas, clock)
    assert Budget.of(quotas, clock) is first
    assert Budget.of(quotas, VirtualClock(Timeline())) is not first
    assert "budget" not in vars(quotas)
