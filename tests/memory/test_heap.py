"""Resident memory that no account explains takes the place of tuples."""

import pytest

from peerd import limits
from peerd.daemon import heap
from peerd.errors import Full
from peerd.limits import MIB, Quotas
from tests.simulation.world import World


async def test_tuples_stop_short_of_the_bound_when_freed_pages_stay_and_go_on_when_they_go(monkeypatch):
    machine = World(0).add("a", quotas=Quotas(bytes=128 * MIB))
    machine.start()
    budget, accounting = machine.node.budget, machine.node.space.accounting
    stuck = 0
    monkeypatch.setattr(heap, "resident_bytes", lambda: 30 * MIB + stuck + budget.tuples.used)
    heap.Heap(budget).close()

    def fill():
        with pytest.raises(Full) as refusal:
            while True:
                accounting.check_room(MIB, "memory")
                budget.tuples.charge(MIB)
        return refusal.value.message

    stuck = 120 * MIB
    assert "in heap" in fill()
    assert budget.tuples.used + stuck == pytest.approx(160 * MIB + limits.HEAP_UNCOUNTED_BYTES, abs=2 * MIB)
    stuck = 0
    budget.on_growth(0)
    assert "in heap" not in fill()
    assert budget.tuples.used >= 127 * MIB
