import logging

from peerd import limits
from peerd.mesh.identity.credentials import read_credential
from tests.support.daemons import ANY


def listed(world, machine):
    return {host["name"]: host for host in world.call(machine, "members")["members"]}


def renamed(world, name, key, *peers):
    """A host that goes by a name that another has too."""
    machine = world.add(key, peers)
    machine.die()
    machine.device.name = name
    machine.start()
    return machine


def test_a_host_that_is_away_is_logged_listed_and_told_of_with_how_long(world, caplog):
    caplog.set_level(logging.INFO)
    hall = world.add("hall")
    pi = world.add("pi", [hall], role="member")
    world.settle(hall, pi)
    pi.die()
    world.run(100)
    hall.die()
    hall.start()
    late = world.add("late", [hall])
    world.settle(hall, late)
    for machine in (hall, late):
        row = listed(world, machine)["pi"]
        assert (row["id"], row["role"], row["reachable"], row["version"]) == (pi.id, "member", False, "0.2.0")
        assert 95 < row["away"] < 105
    assert listed(world, hall)["pi"]["addresses"] == ["pi:7337"] and listed(world, late)["hall"]["away"] == 0
    for words in ("is up", "is on the member list, as member", "is down"):
        assert f"host pi ({pi.id}) {words}" in caplog.text


def test_the_list_of_another_mesh_is_forgotten(world):
    hall = world.add("hall")
    pi = world.add("pi", [hall])
    world.settle(hall, pi)
    world.call(hall, "rekey")
    # As a key file does, while the daemon is not running.
    pi.die()
    pi.change_key(None)
    pi.start()
    assert (list(listed(world, hall)), list(listed(world, pi))) == (["hall"], ["pi"])


def test_a_name_that_two_hosts_had_together_stays_ambiguous_while_one_is_off(world):
    hall = world.add("hall")
    one, two = (renamed(world, "raspberrypi", key, hall) for key in ("one", "two"))
    world.settle(hall, one, two)
    world.call(one, "out", tuple=["t"])
    found = world.start(hall, "find", group="/", pattern=[ANY])
    world.finish(found)
    assert found.events[0][1]["host_id"] == one.id
    two.die()
    world.run(5)
    hall.die()
    hall.start()
    world.settle(hall, one)
    assert world.ask(hall, "out", tuple=[1], host="raspberrypi")["ids"] == sorted([one.id, two.id])
    assert "2 hosts are named 'raspberrypi'" in world.call(hall, "status")["warnings"][0]
    two.device.name = "garage"
    two.start()
    world.settle(hall, one, two)
    world.call(hall, "out", tuple=[1], host="raspberrypi", wait=True)
    assert world.call(hall, "status")["warnings"] == []


def test_a_card_that_is_flashed_again_keeps_its_name(world):
    hall = world.add("hall")
    first = renamed(world, "pi", "first", hall)
    world.settle(hall, first)
    first.die(power_cut=True)
    world.run(2)
    second = renamed(world, "pi", "second", hall)
    world.run(10)
    world.call(hall, "out", tuple=[1], host="pi", wait=True)
    assert second.node.space.stats()["tuples"] == 1 and world.call(hall, "status")["warnings"] == []


def test_a_tuple_for_a_mistyped_host_waits_with_a_warning_that_suggests_the_name(world):
    hall = world.add("hall")
    world.settle(hall, world.add("garage", [hall]))
    world.call(hall, "out", tuple=[1], host="garge")
    status = world.call(hall, "status")
    assert status["outbox"] == 1 and status["warnings"][0].endswith("did you mean 'garage'?")


def test_the_list_is_bounded_and_hearsay_pushes_nobody_out(world, monkeypatch):
    monkeypatch.setattr(limits, "LISTED_HOSTS", 4)
    hall = world.add("hall")
    pi, gone = world.add("pi", [hall]), world.add("gone", [hall])
    world.settle(hall, pi, gone)
    gone.die()
    made = [read_credential(pi.crypto.certify(world.secret, bytes([n]) * 32, "member")) for n in range(9)]
    entries = [[it.host, f"made{n}", None, it.certificate, 500, None] for n, it in enumerate(made)]
    pi.device.mesh.send(hall.id, "members", ["listed", made[0].issuer, entries])
    world.run(5)
    assert list(listed(world, hall)) == ["hall", "pi", "gone", "made0"]
    world.settle(hall, world.add("new", [hall]))
    assert list(listed(world, hall)) == ["hall", "new", "pi", "gone"]
    assert "the member list is full" in world.call(hall, "status")["warnings"][0]


def test_the_outbox_lists_every_large_tuple_if_it_may_shorten_them(world, monkeypatch):
    monkeypatch.setattr(limits, "LISTING_BYTES", 30_000)
    hall = world.add("hall")
    for number in range(5):
        world.call(hall, "out", tuple=["photo", number, bytes(20_000), "x" * 100, [1]], host="away")
    assert world.call(hall, "outbox", host="away")["more"] == 4
    rows = world.call(hall, "outbox", host="away", shorten=True)["tuples"]
    assert [row["tuple"] for row in rows] == [
        ["photo", n, "<20000 bytes>", "x" * 60 + "...", "<a list of 1>"] for n in range(5)
    ]
