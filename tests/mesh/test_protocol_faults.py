"""Faults that users of similar systems have met, each on the virtual network."""

import gc
import logging

import pytest

from peerd import limits
from peerd.mesh.protocol import frames
from tests.simulation.network import Network
from tests.simulation.talkers import Talker, all_arrived, chain, lan


@pytest.mark.parametrize("outage", [0.5, 3.1, 5.1, 61, 600])
@pytest.mark.parametrize("build", [chain, lan])
def test_peers_are_found_within_five_seconds_of_the_network_coming_up(build, outage):
    network, (a, _) = build(2)
    network.discovery = False  # zeroconf says nothing of a host that it still remembers
    network.partition([a])
    network.reset(a)
    network.run(outage)
    network.heal()
    assert network.settle() < 5


def test_a_host_whose_address_changes_is_linked_at_the_new_one():
    network, (a, b) = lan(2)
    network.addresses["new:1"] = network.addresses.pop(b.address)
    del network.addresses[a.address]
    network.reset(a)
    network.run(10)
    a.mesh.discovered(b.id, ["new:1"])
    assert network.settle() < 0.5
    assert a.mesh.remembered()[b.id][0] == "new:1"


def test_unreachable_addresses_are_dialled_side_by_side_with_the_good_ones():
    network = Network()
    a, b = network.add("a", Talker), network.add("b", Talker)
    network.addresses["[fe80::1%eth0]:7337"] = b
    network.addresses["172.17.0.1:7337"] = a
    dead = [f"10.{n}.0.1:7337" for n in range(50)]
    a.mesh.discovered(b.id, [*dead, "172.17.0.1:7337", "[fe80::1%eth0]:7337", b.address])
    assert network.settle() < 0.2
    network.run(10)
    assert len(a.tunnels) == len(b.tunnels) == 1
    assert a.talker.history(b) == ["up"]
    assert a.mesh.warnings() == []


def test_remembered_addresses_link_a_host_when_multicast_is_blocked():
    network = Network()
    a, b = network.add("a"), network.add("b")
    saved = []
    a.mesh.on_remembered = lambda: saved.append(a.mesh.remembered())
    a.mesh.discovered(b.id, [b.address])
    a.mesh.discovered("f" * 16, ["nobody:1"])
    network.run(5)
    assert saved == [{b.id: [b.address]}]
    a.restart()
    a.mesh.discovered(b.id, saved[0][b.id])
    assert network.settle() < 1


@pytest.mark.parametrize("away", [0.1, 1, 2.9, 3.2, 10])
@pytest.mark.parametrize("seed", range(3))
def test_a_device_that_loses_power_is_down_once_within_four_seconds_and_up_once(seed, away):
    network, nodes = chain(6, seed)
    network.run(network.random.random())
    victim, watchers = nodes[1], [nodes[0], *nodes[2:]]
    victim.crash(silent=True)
    network.timeline.after(away, victim.start)
    network.run(4)
    assert all(node.talker.history(victim)[:2] == ["up", "down"] for node in watchers)
    network.run(max(0, away - 4) + 5)
    assert all(node.talker.history(victim) == ["up", "down", "up"] for node in watchers)
    assert not any(node.mesh.warnings() for node in nodes)


def test_a_restarted_host_that_glimpses_its_old_life_keeps_the_streams_that_it_is_opening():
    for seed in range(40):
        network, nodes = chain(6, seed)
        network.run(network.random.random())
        victim = nodes.pop(1)
        victim.crash(silent=True)
        network.timeline.after(1, victim.start)
        network.run(5)
        assert [node.talker.history(victim) for node in nodes] == [["up", "down", "up"]] * 5, seed


def test_a_goodbye_is_seen_at_once_from_several_hops_away():
    network, nodes = chain(4)
    nodes[0].talker.say(nodes[1].id, b"last words")
    nodes[0].mesh.stop()
    network.run(0.05)
    assert all(nodes[0].id not in node.mesh.hosts for node in nodes[1:])
    assert nodes[1].talker.heard == [b"last words"]
    assert not nodes[0].tunnels


def test_a_stopped_mesh_leaves_no_timer():
    network, nodes = lan(3)
    nodes[0].talker.say(nodes[1].id)
    for node in nodes:
        node.mesh.stop()
    network.run(0.1)
    assert network.timeline._timers.next_deadline() is None


@pytest.mark.parametrize("seed", range(4))
def test_a_reconnect_replaces_the_dead_link_that_is_still_held(seed):
    network, (a, b) = chain(2, seed)
    network.run(3)
    (dead,), (lost,) = b.tunnels, a.tunnels
    lost.abort()
    a.talker.say(b.id, b"again")
    assert network.run(0.2, lambda: b.talker.heard == [b"again"])
    network.run(3)
    assert not dead.open and len(b.tunnels) == 1
    assert a.talker.history(b) == b.talker.history(a) == ["up"]


@pytest.mark.parametrize("seed", range(20))
def test_simultaneous_dials_settle_on_one_link_without_flapping(seed):
    network = Network(seed, jitter=0.02)
    a, b = network.add("a", Talker), network.add("b", Talker)
    network.addresses["b:2"] = b
    a.peer(b)
    b.peer(a)
    a.mesh.add_peer("b:2")
    network.run(3)
    dialled = network.dialled
    network.run(10)
    assert len(network.tunnels) == 2 and network.dialled == dialled
    assert a.talker.history(b) == b.talker.history(a) == ["up"]


def test_one_way_loss_ends_in_down_at_both_ends():
    network, (a, b) = chain(2)
    network.block(a, b)
    network.run(7)
    assert a.talker.history(b) == b.talker.history(a) == ["up", "down"]


def test_a_laptop_that_wakes_from_an_hours_sleep_redials_at_once():
    network, (laptop, other) = chain(2)
    network.partition([laptop])
    laptop.freeze()
    network.run(3600)
    network.heal()
    laptop.thaw()
    network.run(0.2)
    assert laptop.talker.history(other) == other.talker.history(laptop) == ["up", "down", "up"]


@pytest.mark.parametrize("phase", range(10))
def test_a_cable_that_is_out_for_two_seconds_loses_and_repeats_nothing(phase):
    network, (a, b, c) = chain(3)
    network.run(3 + phase / 10)
    network.cut(a, b)
    network.timeline.after(2, network.heal)
    for number in range(50):
        a.talker.say(c.id, bytes([number]), "ask")
        network.run(0.1)
    network.run(2)
    assert c.talker.heard == a.talker.heard == [bytes([number]) for number in range(50)]
    assert a.talker.history(c) == ["up"]


@pytest.mark.parametrize("seconds", [5, 40])
def test_a_host_whose_disk_stalls_keeps_its_links(seconds):
    network, (a, b) = chain(2)
    (tunnel,) = a.tunnels
    network.run(2)
    a.freeze()
    tunnel.reading = False  # so that timers run before the waiting input, as they may on a real loop
    b.talker.say(a.id, b"waiting")
    for _ in range(seconds):
        network.run(1)
        a.mesh.keepalive()
    tunnel.reading = True
    a.thaw()
    tunnel.other._arrive()
    network.run(5)
    assert tunnel.open and all_arrived([a, b])
    assert a.talker.history(b) == b.talker.history(a) == ["up"]


def test_hosts_whose_clocks_disagree_by_years_keep_their_links():
    network, (a, b) = chain(2)
    b.boot = lambda node: (setattr(node.clock, "_offset", node.clock.now() + 1e9), Talker(node))
    b.restart()
    network.run(30)
    assert a.talker.history(b) == ["up", "down", "up"]


def _objects_held(root, network):
    seen, queue = {id(network), id(network.timeline)}, [root]
    for item in queue:
        for other in gc.get_referents(item):
            mine = type(other).__module__.startswith("peerd") or isinstance(other, dict | list | tuple | set)
            if mine and id(other) not in seen:
                seen.add(id(other))
                queue.append(other)
    return sum(len(item) if isinstance(item, dict | list | set) else 1 for item in queue)


def test_peers_that_come_and_go_hold_memory_flat(monkeypatch):
    monkeypatch.setattr(limits, "KNOWN_HOSTS", 4)
    network = Network(discovery=True)
    home = network.add("home")
    held = []
    for number in range(90):
        visitor = network.add(f"v{number:03}")
        network.settle()
        visitor.crash(silent=True) if number % 2 else visitor.stop()
        del network.nodes[visitor.name]
        network.run(4)
        held.append(_objects_held(home.mesh, network))
    assert max(held[60:]) <= max(held[20:50]) + 20
    assert not home.tunnels


@pytest.mark.parametrize("neighbours", [True, False])
def test_two_live_hosts_with_one_key_both_warn_and_nobody_talks_to_them(neighbours, caplog):
    network, (original, b, c) = chain(3)
    clone = network.add("clone", Talker, id=original.id)
    clone.peer(original if neighbours else c)
    network.run(7)
    for node in (original, clone, b):
        (warning,) = node.mesh.warnings()
        assert "peerd --reset-identity" in warning and warning in caplog.text
    assert not original.mesh.hosts and not clone.talker.events
    assert list(b.mesh.hosts) == [c.id]
    clone.stop()
    assert network.settle() < 1
    assert b.talker.history(original) == ["up", "down", "up"]
    assert not any(node.mesh.warnings() for node in (original, b, c))


def test_clones_find_each_other_by_discovery():
    network, (original,) = lan(1)
    clone = network.add("clone", id=original.id)
    network.run(7)
    assert "--reset-identity" in original.mesh.warnings()[0]
    assert clone.mesh.warnings() == original.mesh.warnings()


def test_a_host_that_dials_itself_is_no_clone(caplog):
    network, (a, _) = chain(2)
    a.peer(a)
    with caplog.at_level(logging.WARNING):
        network.run(20)
    assert a.mesh.warnings() == [] and caplog.text == ""
    assert [row["state"] for row in a.mesh.dials()] == ["linked", "self"]
    assert network.dialled == 2


def test_a_host_with_the_wrong_key_is_seldom_dialled_until_the_key_changes():
    network = Network(discovery=True)
    a, b = network.add("a", Talker), network.add("b", Talker, key="other")
    network.run(120)
    assert network.dialled < 20
    assert "another mesh key" in a.mesh.dials()[0]["reason"]
    b.key = a.key
    b.mesh.reset()
    assert network.settle() < 0.5


def test_a_new_key_drops_every_link_and_stream():
    network, (a, b, c) = lan(3)
    a.key = "other"
    a.mesh.reset()
    assert not a.mesh.hosts and not a.mesh.links() and a.mesh.remembered() == {}
    network.run(5)
    assert a.talker.history(b) == b.talker.history(a) == ["up", "down"]
    assert list(b.mesh.hosts) == [c.id]


@pytest.mark.parametrize("newer", [0, 1])
def test_an_unreachable_record_that_arrives_again_is_kept_for_the_one_that_connects_it(newer):
    network, (a, b, c) = chain(3)
    table = a.mesh._routing
    life = table.lives[c.mesh.me.id]
    network.cut(b, c)
    assert network.run(10, lambda: life not in table.routes)
    network.run(limits.RECORD_KEEP_SECONDS - 2)
    record = table.records[life]
    data = frames.write_record(
        life,
        record.serial + newer,
        name="c",
        group="/",
        addresses=[],
        room=1,
        protocol=1,
        neighbours=list(record.neighbours),
    )
    next(iter(a.mesh._links.values())).received(data)
    network.run(10)
    assert life in table.records
    network.run(limits.RECORD_KEEP_SECONDS)
    assert life not in table.records
