"""Clients that stop reading, on a simulated host."""

import cbor2
import pytest

from peerd import limits
from peerd.api.framing import CborFrames
from peerd.limits import KIB, MIB, Quotas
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


@pytest.mark.parametrize("daemon_stops", [False, True])
def test_many_unread_tuples_go_back_in_slices_or_at_once_if_the_daemon_stops(monkeypatch, daemon_stops):
    monkeypatch.setattr(limits, "CLIENT_SLICE_REQUESTS", 4)
    world = World(0)
    machine = world.add("a")
    machine.start()
    good, deaf = Peer(machine, 1 << 40), Peer(machine, 0)
    for number in range(20):
        good.ask(world, "out", tuple=[number])
        deaf.send("in", pattern=[ANY])
    world.run(1)
    deaf.session.lost()
    accounting = machine.node.space.accounting
    assert 0 < accounting.tuples < 20 and deaf.session in machine.node.sessions
    if daemon_stops:
        deaf.session.shut_down()
    else:
        world.run(1)
    assert accounting.tuples == 20
    assert [good.ask(world, "in", pattern=[ANY])["tuple"] for _ in range(20)] == [[n] for n in range(20)]
    assert not any(machine.node.budget.report().values()) and deaf.session not in machine.node.sessions


class Streamer(Peer):
    """Sends its requests and reads its replies in bursts of any size, as far as the session lets it."""

    def __init__(self, machine, chance, number):
        super().__init__(machine, 0)
        self.heard, self.reading, self._chance = bytearray(), True, chance
        self.requests = []
        for id in range(0, 8, 2):
            field = chance.choice([1, bytes(20 * KIB), bytes(900 * KIB), bytes(3 * MIB), [0] * 17_000])
            self.requests += [
                {"id": id, "op": "out", "tuple": [number, id, field]},
                {"id": id + 1, "op": "in", "pattern": [number, id, ANY], "timeout": 0},
            ]
        self._unsent = memoryview(b"".join(map(CborFrames().encode, self.requests)))

    def set_reading(self, reading):
        self.reading = reading

    def step(self):
        if self.reading and self._unsent:
            count = min(self.session.intake.read_bytes, self._chance.choice([7, 5000, MIB, MIB]))
            data, self._unsent = self._unsent[:count], self._unsent[count:]
            self.session.received(bytes(data))
        if not self.room:
            self.room = self._chance.choice([10, 200 * KIB])
            self.session.writable()

    def replies(self):
        return list(map(cbor2.loads, CborFrames().feed(bytes(self.heard))))


@pytest.mark.parametrize("seed", range(6))
def test_those_who_go_on_get_every_reply_in_order_whoever_stalls_or_dies(monkeypatch, seed):
    monkeypatch.setattr(limits, "RESERVE_CLIENTS_BYTES", 512 * KIB)
    world = World(seed)
    chance, machine = world.random, world.add("a", quotas=Quotas(bytes=4 * MIB))
    machine.start()
    account = machine.node.budget.clients
    clients = [Streamer(machine, chance, number) for number in range(8)]
    good, ends = clients[:4], {client: chance.randrange(60) for client in clients[4:]}
    most = 0
    for turn in range(20_000):
        for client in clients:
            if turn < ends.get(client, turn + 1):
                client.step()
            elif turn == ends[client] and chance.random() < 0.5:
                client.session.lost()
        world.run(0.01)
        most = max(most, account.used)
        if turn % 100 == 0 and all(len(client.replies()) == 8 for client in good):
            break
    for client in good:
        replies = client.replies()
        assert [reply["id"] for reply in replies] == list(range(8))
        for request, put, taken in zip(client.requests[::2], replies[::2], replies[1::2], strict=True):
            assert taken["tuple"] == request["tuple"] if put["ok"] else put["error"] == "full"
    # The account's share, the one request that has the turn, and taken tuples that filled the space.
    assert MIB < most < 1.5 * MIB + 3.5 * MIB + 4 * MIB
    for client in clients:
        client.session.lost()
    world.run(5)
    assert account.used == 0 and machine.node.buffers.turn is None


def test_leases_on_a_full_space_stop_at_their_reserve_and_other_takes_go_on(monkeypatch):
    monkeypatch.setattr(limits, "RESERVE_LEASES_BYTES", 3 * limits.LEASE_BYTES)
    world = World(0)
    here, there = world.add("a", quotas=Quotas(bytes=10 * KIB)), world.add("b")
    here.start()
    there.start()
    there.device.peer(here.device)
    world.run(5)
    local, remote = Peer(here, 1 << 40), Peer(there, 1 << 40)
    while local.ask(world, "out", tuple=[1])["ok"]:
        pass
    leases = [local.ask(world, "in", pattern=[1], lease=600)["lease"] for _ in range(3)]
    assert "for leases" in local.ask(world, "in", pattern=[1], lease=600)["message"]
    assert "for leases" in remote.ask(world, "in", pattern=[1], lease=600, host="a")["message"]
    assert local.ask(world, "in", pattern=[1])["ok"]
    assert all(local.ask(world, "ack", lease=lease)["ok"] for lease in leases)
    assert here.node.budget.leases.used == 0
