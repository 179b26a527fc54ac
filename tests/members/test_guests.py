"""A guest, whose daemon here skips its own checks unless a test says otherwise."""

import pytest

from peerd import limits
from peerd.api import guests
from peerd.api.ops import OPS
from peerd.mesh.protocol import frames
from peerd.peer_messages import MessageSet
from tests.support.daemons import ANY


@pytest.fixture
def line(world):
    """visitor - hall - garage"""
    hall = world.add("hall")
    garage, visitor = world.add("garage", [hall], role="member"), world.add("visitor", [hall], role="guest")
    world.settle(hall, garage, visitor)
    visitor.node.handlers.update(visitor.node._handlers)
    return visitor, hall, garage


def tuples(world, machine):
    record = world.start(machine, "scan")
    world.finish(record)
    return sorted(event["tuple"] for _, event in record.events)


def test_a_guest_reads_tuples_shared_tuples_and_files_also_large_ones_on_a_slow_link(world, line):
    visitor, hall, garage = line
    large = "x" * 300_000
    world.network.set_rate(visitor.device, hall.device, 200_000)
    world.call(garage, "set", tuple=["door", "open"])
    watch = world.start(visitor, "watch", pattern=["door", ANY])
    world.call(visitor, "find", group="/", pattern=["temp", ANY], lifetime=60, copy=True)
    for fields in (["temp", 21], ["large", large]):
        world.call(garage, "out", tuple=fields)
    file = world.call(garage, "file.put", name="f", data=large.encode())["file"]
    world.call(hall, "set", tuple=["door", large])
    assert world.call(visitor, "rd", pattern=["large", ANY], host="garage")["tuple"][1] == large
    assert world.call(visitor, "rd", pattern=["large", ANY], group="/")["host"] == "garage"
    assert world.call(visitor, "find", group="/", pattern=["temp", 21])["answered"] == [
        "garage",
        "hall",
        "visitor",
    ]
    world.call(visitor, "file.get", file=file)
    world.run(5)
    assert [event["tuple"][1] for _, event in watch.events if event["event"] == "set"] == ["open", large]
    assert ["temp", 21] in tuples(world, visitor)
    assert [it.node.space.stats()["held_lookups"] for it in (hall, garage)] == [0, 0]


def test_a_guest_changes_nothing_on_a_neighbour_or_beyond(world, line):
    visitor, hall, garage = line
    waiting = []
    for host in (hall, garage):
        world.call(host, "out", tuple=["mine", host.name])
        lease = world.call(host, "in", pattern=["mine", ANY], lease=600)["lease"]
        world.call(host, "out", tuple=["free", host.name])
        waiting += [
            world.start(host, "in", pattern=["job", ANY], group="/"),
            world.start(host, "advertise", agent="a", gates=["g"]),
            world.start(visitor, "in", pattern=["free", ANY], host=host.name),
            world.start(visitor, "in", pattern=["free", ANY], host=host.name, lease=60),
            world.start(visitor, "drop", pattern=["free", ANY], host=host.name),
            world.start(visitor, "ack", lease=lease),
            world.start(visitor, "out", tuple=["job", 1], host=host.name, wait=True),
            world.start(visitor, "lock", name="pump", among=[host.name]),
        ]
    world.call(hall, "set", tuple=["door", "shut"])
    end = world.call(hall, "channel.create", type="fifo", capacity=1)["ends"][0]
    world.run(1)
    waiting += [
        world.start(visitor, "in", pattern=["free", ANY], group="/"),
        world.start(visitor, "participate", agent="b", gates=["g"]),
        world.start(visitor, "channel.write", end=end, value=1),
        world.start(visitor, "jobs.cancel", pattern=["free", ANY], group="/"),
    ]
    world.call(visitor, "unset", pattern=["door", ANY])
    for op, fields in (("set", {}), ("out", {}), ("out", {"group": "/"})):
        world.call(visitor, op, tuple=["job", 2], **fields)
    world.run(20)
    # What it has written also stays out when the hosts meet again and compare.
    world.network.reset(visitor.device)
    world.run(20)
    assert [
        it.request
        for it in waiting
        if it.events or (it.reply and it.reply["ok"] and not it.reply.get("missed"))
    ] == []
    for host in (hall, garage):
        assert tuples(world, host) == [["door", "shut"], ["free", host.name]]
        assert host.node.space.stats()["leases"] == 1 and host.device.mesh.counters()["guest_messages_denied"]
        assert not any(host.node.locks.stats().values())


def test_a_guest_is_asked_nothing_and_handed_nothing(world, line):
    visitor, hall, garage = line
    garage.die()
    world.run(5)
    world.call(visitor, "out", tuple=["own"])
    world.call(hall, "out", tuple=["job"], group="/")
    assert world.call(hall, "find", group="/", pattern=[ANY])["answered"] == ["hall"]
    for op, fields in (("out", {"tuple": [1]}), ("rd", {"pattern": [ANY]}), ("in", {"pattern": [ANY]})):
        assert world.ask(hall, op, host="visitor", **fields)["error"] == "denied"
    assert tuples(world, visitor) == [["own"]] and world.call(hall, "peers")["peers"][0]["guest"]


def test_a_guest_that_takes_a_members_name_gets_none_of_its_tuples(world, line):
    visitor, hall, garage = line
    garage.die()
    visitor.die()
    visitor.device.name = "garage"
    visitor.start()
    world.run(5)
    world.call(hall, "out", tuple=["secret"], host="garage")
    world.run(5)
    garage.start()
    world.run(5)
    assert (tuples(world, visitor), tuples(world, garage)) == ([], [["secret"]])


def test_only_messages_that_read_are_allowed():
    allowed = {
        service: sorted(kind for kind in declared.kinds if guests.RULES[service]([kind]))
        for service, declared in MessageSet.by_service.items()
        if service in guests.RULES
    }
    receiving = ["large.declined", "large.from", "large.whole"]
    assert allowed == {
        "space": ["enough", "find", "find.shared", "follow", "hurry", *receiving, "more", "withdraw"],
        "shared": ["audit", "compare", "fetch", *receiving],
        "file": ["ask", "get", "more", "stop"],
        "members": ["get", "hello", "revocation", "who"],
    }


def test_an_honest_guest_tells_its_clients_that_all_else_is_denied(world):
    visitor = world.add("visitor", role="guest")
    world.call(visitor, "out", tuple=["own"], host="visitor")
    world.call(visitor, "ack", lease=world.call(visitor, "in", pattern=["own"], lease=5)["lease"])
    asked = {
        "in": {"pattern": [1], "group": "/"},
        "out": {"tuple": [1], "host": "hall"},
        "ack": {"lease": "0123456789abcdef-1"},
        "set": {"tuple": [1, 2]},
        "lock": {"name": "n", "among": ["visitor"]},
        "participate": {"agent": "a", "gates": ["g"]},
        "channel.create": {"type": "sync"},
        "pair": {},
    }
    assert {world.ask(visitor, op, **fields)["error"] for op, fields in asked.items()} == {"denied"}
    assert {*guests._FREE_OPS, *guests._OWN_OPS} <= OPS.keys()


def forgeries(visitor, victim, target):
    own, other, to = (machine.device.mesh._life for machine in (visitor, victim, target))
    size = frames.SEGMENT << 24 | frames.SEGMENT_HEAD.size - 4
    segment = frames.SEGMENT_HEAD.pack(size, 9, to, other, frames.RESET, 999, 1, 0, 0, 0)
    version = (int.from_bytes(other[:8]) ^ int.from_bytes(other[8:])).to_bytes(8) + (999).to_bytes(4)
    return {
        "segment": segment,
        "record": victim.device.mesh._describe(999, gone=True),
        "delta": frames.frame(frames.DELTAS, version + bytes(6)),
        "have": frames.frame(frames.HAVE, version),
        "detour": frames.frame(frames.DETOUR, b"\0" + own + (1).to_bytes(8) + segment),
    }


@pytest.mark.parametrize("kind", ["segment", "record", "delta", "have", "detour"])
def test_a_guests_neighbour_refuses_a_frame_that_speaks_for_another_host(world, line, kind, caplog):
    visitor, hall, garage = line
    following = world.start(hall, "peers", follow=True)
    [link] = visitor.device.mesh._links.values()
    link.write(forgeries(visitor, garage, hall)[kind])
    world.run(2)
    assert not link.open and "a guest may speak only for itself" in caplog.text
    assert "garage" not in [event["name"] for _, event in following.events if event["event"] == "down"]


def test_a_guest_cannot_leave_out_the_mark_of_its_life(world, line):
    visitor, hall, _ = line
    visitor.device.mesh.is_guest = False
    visitor.device.mesh.reset()
    world.run(10)
    assert world.sees(hall) == ["garage"]


@pytest.mark.parametrize("is_willing", [False, True])
def test_a_guest_relays_nothing(world, is_willing):
    hall, garage = world.add("hall"), world.add("garage")
    visitor = world.add("visitor", [hall, garage], role="guest")
    if is_willing:
        visitor.device.mesh._routing.flooding._is_guest = visitor.device.mesh.is_guest = False
    world.run(10)
    assert "garage" not in world.sees(hall) and "hall" not in world.sees(garage)
    assert is_willing or world.sees(visitor) == ["garage", "hall"]


def test_a_guest_reaches_no_host_that_is_too_old_to_deny_it_and_no_route_of_theirs_suffers(world):
    """visitor - hall - old - far, and a longer way from hall to far over new hosts."""
    hall = world.add("hall", direct_links=False)
    old = world.add("old", [hall], protocol=1, direct_links=False)
    far = world.add("far", [old], direct_links=False)
    visitor = world.add("visitor", [hall, old], role="guest", direct_links=False)
    world.settle(hall, old, far)
    assert (world.sees(visitor), world.sees(old)) == (["hall"], ["far", "hall"])
    one = world.add("one", [hall], direct_links=False)
    world.add("two", [one, far], direct_links=False)
    world.settle(visitor, far)
    assert "old" not in world.sees(visitor) and len(old.device.mesh.topology()) == 5


def test_a_guests_link_timeout_does_not_make_its_neighbour_wait_longer_for_others(world, line):
    visitor, hall, _ = line
    [link] = visitor.device.mesh._links.values()
    link.write(frames.write_timeout(3600))
    world.run(1)
    assert max(it["timeout"] for it in hall.device.mesh.links()) == 3600 and hall.device.mesh.patience(1) == 1


def test_a_guest_cannot_fill_a_host_with_messages_that_never_end(world, line):
    visitor, _, garage = line
    stream, most = visitor.device.mesh._streams._up[garage.id], 0
    stream.outgoing.add("space", b"space", bytes(limits.PEER_MESSAGE_BYTES))
    stream.link.queue(stream)
    world.network.set_rate(visitor.device, line[1].device, 10 * limits.MIB)
    for _ in range(30):
        world.run(0.1)
        most = max(most, garage.node.budget.links.used)
    assert limits.MIB < most < 8 * limits.MIB


def test_a_guest_cannot_fill_every_host_with_records(world, line):
    visitor, hall, garage = line
    mesh, held = visitor.device.mesh, garage.device.mesh._routing.records
    for _ in range(40):
        mesh.reset()
        assert world.run(5, lambda: mesh._life in held)
    assert len(held) < 25
    [link] = mesh._links.values()
    neighbours = [hall.device.mesh._life, *(n.to_bytes(16) for n in range(5000))]
    said = {"name": "visitor", "group": "/", "addresses": [], "room": 0, "protocol": 2}
    link.write(frames.write_record(mesh._life, 999, neighbours=neighbours, **said))
    world.run(1)
    assert max(len(record.frame) for record in held.values()) < 1000
