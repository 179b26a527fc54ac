"""Clients that stop reading, on a simulated host."""

import cbor2

from peerd import limits
from peerd.api.framing import CborFrames
from peerd.limits import MIB, Quotas
from tests.simulation.world import World
from tests.support.daemons import ANY


class Peer:
    """A connection that takes only `room` bytes."""

    def __init__(self, machine, room):
        self.room, self.heard, self.closed = room, b"", False
        self.session = machine.node.connect(CborFrames(), self)

    def send(self, op, **fields):
        self.session.received(CborFrames().encode({"id": None, "op": op, **fields}))

    def ask(self, world, op, **fields):
        self.heard = b""
        self.send(op, **fields)
        world.run(1)
        return cbor2.loads(self.heard[4:])

    def write(self, data):
        count = min(self.room, len(data))
        self.room -= count
        self.heard += data[:count]
        return count

    def set_reading(self, reading):
        pass

    def close(self):
        self.closed = True


def taken_by_a_client_that_does_not_read():
    world = World(0)
    machine = world.add("a", quotas=Quotas(bytes=13 * MIB))
    machine.start()
    good, deaf = Peer(machine, 1 << 40), Peer(machine, 1000)
    assert good.ask(world, "out", tuple=[bytes(12 * MIB)], keep="memory")["ok"]
    deaf.send("in", pattern=[ANY])
    return world, machine.node.budget, good, deaf


def test_a_taken_tuple_stays_charged_until_its_reply_is_written():
    world, budget, _, deaf = taken_by_a_client_that_does_not_read()
    world.run(10 * limits.CLIENT_READING_STALL_SECONDS)
    assert budget.tuples.used == 0 and budget.clients.used > 12 * MIB
    deaf.room = 1 << 40
    deaf.session.writable()
    assert cbor2.loads(deaf.heard[4:])["tuple"] == [bytes(12 * MIB)]
    assert budget.clients.used == 0


def test_a_client_that_does_not_read_is_dropped_once_others_lack_room_and_its_tuple_goes_back():
    world, budget, good, deaf = taken_by_a_client_that_does_not_read()
    world.run(limits.CLIENT_READING_STALL_SECONDS - 5)
    assert "in clients" in good.ask(world, "out", tuple=[bytes(10 * MIB)])["message"]
    assert not deaf.closed
    world.run(10)
    assert good.ask(world, "out", tuple=[bytes(10 * MIB)])["error"] == "full"
    assert deaf.closed and budget.clients.used == 0
    assert good.ask(world, "rd", pattern=[ANY])["tuple"] == [bytes(12 * MIB)]


def test_a_client_that_goes_with_many_open_takes_is_ended_in_slices_and_takes_nothing(monkeypatch):
    monkeypatch.setattr(limits, "CLIENT_SLICE_STOPS", 4)
    world = World(0)
    machine = world.add("a")
    machine.start()
    good, leaving = Peer(machine, 1 << 40), Peer(machine, 1 << 40)
    leaving.send("out", tuple=["here", 1], keep="connection")
    for _ in range(20):
        leaving.send("in", pattern=[ANY])
    leaving.session.lost()
    assert 0 < machine.node.open_calls < 20
    assert good.ask(world, "out", tuple=["job"])["ok"]
    assert good.ask(world, "status")["tuples"] == 1
    assert good.ask(world, "in", pattern=[ANY])["tuple"] == ["job"]
    assert not any(machine.node.budget.report().values())
