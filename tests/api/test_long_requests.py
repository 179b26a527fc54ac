"""Requests that are checked in slices do what short ones do. On a simulated host."""

import pytest

from peerd.data.values import write_value
from tests.memory.test_sessions import Peer
from tests.simulation.world import World

LONG = write_value([{"$any": n} for n in range(5000)])


@pytest.fixture
def ask():
    world = World(0)
    machine = world.add("a")
    machine.start()
    peer = Peer(machine, 1 << 40)
    return lambda op, **fields: peer.ask(world, op, **fields)


def test_a_long_value_passes_through_a_channel_and_a_bad_one_is_refused(ask):
    source, sink = ask("channel.create", type="fifo", capacity=1)["ends"]
    assert ask("channel.connect", end=source)["ok"] and ask("channel.connect", end=sink)["ok"]
    assert "wildcard" in ask("channel.write", end=source, value=[*LONG, {"$any": True}])["message"]
    assert ask("channel.write", end=source, value=LONG)["ok"]
    assert ask("channel.write", end=source, value=LONG, timeout=0.1)["error"] == "timeout"
    assert ask("channel.take", end=sink)["value"] == LONG


def test_a_long_ack_stores_all_its_results_or_none(ask):
    ask("out", tuple=["job"])
    lease = ask("in", pattern=["job"], lease=600)["lease"]
    for bad, words in [([{"$any": True}], "wildcard"), ([], "non-empty"), (5, "list of tuples")]:
        assert words in ask("ack", lease=lease, out=[["long", LONG], bad])["message"]
    assert ask("ack", lease=lease, out=[["short"], ["long", LONG]])["ok"]
    assert ask("in", pattern=["long", {"$any": True}])["tuple"] == ["long", LONG]
    assert ask("in", pattern=["short"])["ok"] and ask("status")["tuples"] == 0
