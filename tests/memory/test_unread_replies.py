"""As in 0.1.0, a client that only writes is read until it has `CLIENT_BACKLOG_BYTES` of replies unread."""

import cbor2
import pytest

from peerd import limits
from peerd.api.framing import CborFrames
from peerd.limits import MIB, Quotas
from tests.memory.test_fair_treatment import Writer
from tests.memory.test_sessions import Peer
from tests.simulation.world import World
from tests.support.daemons import ANY

# Every size is this many times smaller than on a device with 512 MB.
SCALE = 32
BUDGET = 128 * MIB // SCALE
SMALL, MANY_NUMBERS = ["temp", 7, 21.5], ["temp", 7, [1000] * 1200]
TAKE = {"op": "in", "pattern": ["temp", ANY, ANY], "timeout": 0}


@pytest.fixture(autouse=True)
def scaled(monkeypatch):
    for name in ("CLIENT_BACKLOG", "CLIENT_READ", "CLIENT_OVERDRAFT", "RESERVE_CLIENTS"):
        monkeypatch.setattr(limits, f"{name}_BYTES", getattr(limits, f"{name}_BYTES") // SCALE)


def host():
    world = World(0)
    machine = world.add("a", quotas=Quotas(bytes=BUDGET))
    machine.start()
    return world, machine


def fill(machine, fields):
    producer = Peer(machine, 1 << 40)
    while b"full" not in producer.heard:
        producer.heard = b""
        producer.send("out", tuple=fields, keep="memory")


def write_until_paused(client, request, after_each=lambda: None):
    frame, count = CborFrames().encode({"id": None, **request}), 0
    while client.reading:
        client.session.received(frame)
        count += 1
        after_each()
    return count


def read_all(world, client):
    client.heard, client.room = bytearray(), 1 << 40
    client.session.writable()
    world.run(1)
    return list(map(cbor2.loads, CborFrames().feed(bytes(client.heard))))


@pytest.mark.parametrize("is_refilled", [False, True])
@pytest.mark.parametrize("fields", [SMALL, MANY_NUMBERS], ids=["small", "many numbers"])
def test_takes_from_a_full_space(fields, is_refilled):
    world, machine = host()
    fill(machine, fields)
    budget, client = machine.node.budget, Writer(machine, 0)
    count = write_until_paused(client, TAKE, lambda: is_refilled and fill(machine, fields))
    assert budget.shared <= BUDGET + limits.RESERVE_CLIENTS_BYTES
    replies = read_all(world, client)
    assert len(replies) == count and len(client.heard) > limits.CLIENT_BACKLOG_BYTES
    assert all(reply["tuple"] == fields for reply in replies[:35])
    assert {reply.get("error") for reply in replies} <= {None, "timeout"}
    assert client.reading and budget.clients.used == machine.node.buffers.taken == 0


def test_the_shortest_replies_one_at_a_time():
    world, machine = host()
    client = Writer(machine, 0)
    fill(machine, [bytes(2000)])
    count = write_until_paused(client, {"op": "cancel", "request": 1})
    assert len(read_all(world, client)) == count and len(client.heard) > limits.CLIENT_BACKLOG_BYTES


def test_unread_tuples_keep_their_room_until_they_are_back():
    world, machine = host()
    fill(machine, SMALL)
    budget, client = machine.node.budget, Writer(machine, 0)
    write_until_paused(client, TAKE)
    client.session.lost()
    fill(machine, SMALL)
    world.run(1)
    assert BUDGET * 0.99 < budget.tuples.used < BUDGET * 1.01 + limits.RESERVE_CLIENTS_BYTES
    assert budget.clients.used == machine.node.buffers.taken == 0
