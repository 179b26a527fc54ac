"""What waits for a stalled disk stays within the memory bound."""

import pytest

from peerd import limits
from peerd.data.values import read_tuple
from peerd.errors import Full
from peerd.limits import KIB, MIB, Quotas
from peerd.space.entry import PLAIN
from tests.simulation.world import World

MOST_BYTES = 40 * MIB


def test_copies_beyond_the_stores_own_share_count_against_the_limit_until_the_disk_goes_on():
    world = World(0)
    machine = world.add("a", quotas=Quotas(bytes=MOST_BYTES))
    machine.start()
    node = machine.node
    fields, weight = read_tuple([bytes(256 * KIB)])

    def arrive():
        """As a tuple from another host does, for which no client waits."""
        node.space.accounting.check_room(weight, "disk")
        node.space.local.put(fields, weight, PLAIN["disk"])
        world.run(0.1)

    machine.disk.stall()
    with pytest.raises(Full, match="in unwritten"):
        for _ in range(MOST_BYTES // weight + 1):
            arrive()
    held = node.budget.tuples.used + node.store.buffered_bytes
    assert abs(held - MOST_BYTES - limits.STORE_BACKLOG_BYTES) < MIB
    status = world.connect("a").ask("status")
    assert world.run(1, lambda: status.reply) and status.reply["ok"]

    machine.disk.resume()
    world.run(1)
    assert node.budget.report()["unwritten"] == 0
    arrive()
    assert len(machine.disk.contents()[0]) == node.space.accounting.tuples
