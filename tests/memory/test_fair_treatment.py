"""What saves memory must not fail a client that behaves well. On a simulated host."""

import json

import cbor2
import pytest

from peerd import limits
from peerd.api.framing import CborFrames, JsonLines
from peerd.limits import KIB, MIB, Quotas
from tests.memory.test_sessions import Peer, taken_by_a_client_that_does_not_read
from tests.simulation.world import World
from tests.support.daemons import ANY

FAST = 1 << 40


def host(**quotas):
    world = World(0)
    machine = world.add("a", quotas=Quotas(**quotas))
    machine.start()
    return world, machine


def replies(peer):
    return list(map(cbor2.loads, CborFrames().feed(peer.heard)))


def test_many_waiters_on_one_connection_all_get_a_tuple_of_many_small_values():
    world, machine = host()
    writer, readers = Peer(machine, FAST), Peer(machine, 200 * KIB)
    for _ in range(120):
        readers.send("rd", pattern=[ANY])
    writer.ask(world, "out", tuple=[[0] * 10_000])
    readers.room = FAST
    readers.session.writable()
    world.run(1)
    assert [reply.get("tuple") for reply in replies(readers)] == [[[0] * 10_000]] * 120


def test_a_client_that_is_really_far_behind_gets_full():
    world, machine = host()
    writer, deaf = Peer(machine, FAST), Peer(machine, 0)
    for _ in range(6):
        deaf.send("in", pattern=[ANY])
    for _ in range(6):
        writer.ask(world, "out", tuple=[{"photo": bytes(13 * MIB)}], keep="memory")
    assert writer.ask(world, "status")["tuples"] == 2


def test_a_paused_reader_that_holds_little_stays_while_others_lack_room():
    world, budget, good, deaf = taken_by_a_client_that_does_not_read()
    paused = Peer(world.machines["a"], 0)
    good.ask(world, "out", tuple=["page", bytes(100 * KIB)])
    paused.send("rd", pattern=["page", ANY])
    for _ in range(round(limits.CLIENT_READING_STALL_SECONDS) + 5):
        # The other one holds the memory, and reads.
        deaf.room = 20 * KIB
        deaf.session.writable()
        assert good.ask(world, "out", tuple=[bytes(10 * MIB)])["error"] == "full"
    assert budget.clients.used > 12 * MIB and not paused.closed


def test_a_slow_reader_stays_although_its_socket_seldom_counts_as_writable():
    """Linux says so only once most of the buffer is free."""
    world, _, good, slow = taken_by_a_client_that_does_not_read()
    for _ in range(round(limits.CLIENT_READING_STALL_SECONDS) + 5):
        slow.room += 2 * KIB
        assert good.ask(world, "out", tuple=[bytes(10 * MIB)])["error"] == "full"
    assert not slow.closed


@pytest.mark.parametrize(
    ("framing", "keys"),
    [(CborFrames, "op keep id tuple"), (JsonLines, "op keep id tuple"), (JsonLines, "op keep tuple id")],
)
def test_a_request_that_outgrows_the_room_is_refused_under_its_id(monkeypatch, framing, keys):
    monkeypatch.setattr(limits, "FRAME_DECODED_BYTES", 100 * KIB)
    world, machine = host(bytes=100 * KIB)
    peer, fields = Peer(machine, FAST), {"id": 7, "op": "out", "keep": "memory", "tuple": [{"id": 8}] * 9000}
    machine.node.connect(framing(), peer).received(
        framing().encode({key: fields[key] for key in keys.split()})
    )
    world.run(1)
    reply = replies(peer)[0] if framing is CborFrames else json.loads(peer.heard)
    assert (reply["id"], reply["error"]) == (7, "full")


def test_a_long_tuple_with_a_key_that_is_not_text_is_refused_under_its_id():
    world, machine = host()
    peer = Peer(machine, FAST)
    peer.session.received(
        CborFrames().encode({"op": "out", "tuple": [dict.fromkeys(range(9000), 1.5)], "id": 7})
    )
    world.run(1)
    (reply,) = replies(peer)
    assert (reply["id"], reply["message"]) == (7, "map keys must be text, not 0")


class Writer(Peer):
    reading = True

    def set_reading(self, reading):
        self.reading = reading


@pytest.mark.parametrize(
    ("writers", "size", "count"), [(1, 15 * KIB, 1500), (1, MIB, 24), (4, 15 * MIB, 1), (30, MIB, 1)]
)
def test_writers_wait_for_a_stalled_disk_and_reads_go_on(writers, size, count):
    world, machine = host(bytes=1024 * MIB)
    store, reader = machine.node.store, Peer(machine, FAST)
    reader.ask(world, "out", tuple=["old"])
    left = {Writer(machine, FAST): count for _ in range(writers)}

    def write(seconds):
        for writer in left:
            while writer.reading and left[writer]:
                left[writer] -= 1
                writer.send("out", tuple=[bytes(size)])
        world.run(seconds)

    machine.disk.stall()
    for _ in range(3):
        write(limits.CLIENT_READING_STALL_SECONDS)
    assert 7 * MIB < store.buffered_bytes < 17 * MIB
    assert reader.ask(world, "rd", pattern=["old"])["ok"]
    assert size * sum(len(replies(writer)) for writer in left) <= 4 * MIB, "what the journal has room for"
    machine.disk.resume()
    for _ in range(50):
        write(1)
    assert [reply["ok"] for writer in left for reply in replies(writer)] == [True] * writers * count
    assert machine.node.budget.clients.used == 0


def test_steady_writers_do_not_keep_a_long_request_out(monkeypatch):
    world, machine = host()
    monkeypatch.setattr(type(machine.node.store), "buffered_bytes", 15 * MIB)
    assert Peer(machine, FAST).ask(world, "out", tuple=[bytes(2 * MIB)])["ok"]
