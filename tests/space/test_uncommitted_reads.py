"""Under `--fsync always`, `rd` never returns a tuple that a crash could take back."""

import pytest

from peerd.api.framing import CborFrames
from tests.memory.test_sessions import Peer
from tests.simulation.world import World

ANY = {"$any": True}
READERS = [("a", {}), ("a", {"group": "/"}), ("b", {"host": "a"}), ("b", {"group": "/"})]
SYNC_SECONDS = 0.5


@pytest.fixture
def world():
    world = World(1)
    a, b = world.add("a", fsync="always"), world.add("b")
    a.device.peer(b.device)
    a.start()
    b.start()
    world.network.settle()
    old = world.connect("a").ask("out", tuple=["old", 0])
    world.run(5)
    assert old.reply["ok"]
    a.store._latency = lambda: SYNC_SECONDS
    return world


@pytest.mark.parametrize(("host", "where"), READERS)
@pytest.mark.parametrize("waits_first", [False, True])
def test_a_tuple_that_was_read_survives_a_power_cut_at_that_moment(world, host, where, waits_first):
    def read():
        return world.connect(host).ask("rd", pattern=["new", ANY], **where)

    reading = read() if waits_first else None
    world.run(0.1)
    storing = world.connect("a").ask("out", tuple=["new", 1])
    world.run(0.01)
    reading = reading or read()
    assert world.run(5, lambda: reading.reply)
    assert reading.reply["tuple"] == ["new", 1]
    assert storing.reply["ok"] and world.machines["a"].disk.synced


@pytest.mark.parametrize(("host", "where"), [("a", {}), ("b", {"host": "a"})])
def test_reading_an_older_tuple_does_not_wait_for_the_disk(world, host, where):
    storing = world.connect("a").ask("out", tuple=["new", 1])
    world.run(0.01)
    reading = world.connect(host).ask("rd", pattern=["old", ANY], **where)
    assert world.run(5, lambda: reading.reply)
    assert reading.reply["ok"] and storing.reply is None


@pytest.mark.parametrize(("host", "where"), READERS)
def test_a_tuple_that_the_disk_refuses_is_not_read(world, host, where):
    world.machines["a"].fill_disk(True)
    reading = world.connect(host).ask("rd", pattern=["new", ANY], **where)
    world.run(0.1)
    storing = world.connect("a").ask("out", tuple=["new", 1])
    assert world.run(5, lambda: reading.reply and storing.reply)
    assert (storing.reply["error"], reading.reply["error"]) == ("storage", "storage")


@pytest.mark.parametrize(
    "asked", [{"op": "rd", "pattern": ["new", ANY]}, {"op": "out", "tuple": ["new", 1], "key": "k"}]
)
def test_a_reply_waits_for_an_earlier_commit_though_a_set_lets_the_links_go_first(world, asked):
    peer = Peer(world.machines["a"], 1 << 40)
    shared = {"op": "set", "tuple": ["door", 1], "keep": "memory"}
    peer.send(**shared)
    world.run(5)
    storing = world.connect("a").ask("out", tuple=["new", 1], key="k")
    world.run(0.01)
    peer.heard = b""
    peer.session.received(b"".join(CborFrames().encode({"id": None, **it}) for it in (asked, shared)))
    assert world.run(5, lambda: peer.heard)
    assert storing.reply
