import pytest

from peerd import limits
from peerd.limits import Quotas
from tests.simulation.network import Network
from tests.simulation.scale import Field
from tests.simulation.talkers import Talker, chain, lan


def most_links(nodes):
    return max(len(node.mesh.links()) for node in nodes)


def test_a_chain_stays_a_chain_under_ordinary_use():
    network, (a, _, c) = chain(3)
    for _ in range(100):
        a.talker.say(c.id, bytes(5000), "ask")
        network.run(0.1)
    assert a.mesh.hosts[c.id].hops == 2


@pytest.mark.parametrize(("direct_links", "hops"), [(True, 1), (False, 2)])
@pytest.mark.parametrize("cause", ["want_link", "heavy traffic"])
def test_a_direct_link_is_opened_when_it_is_needed_and_allowed(cause, direct_links, hops):
    network, (a, _, c) = chain(3, direct_links=direct_links)
    for _ in range(6):
        a.mesh.want_link(c.id) if cause == "want_link" else a.talker.say(c.id, bytes(1_000_000))
        network.run(1)
    assert a.mesh.hosts[c.id].hops == hops
    assert a.talker.history(c) == ["up"]


def test_hosts_under_the_cap_all_link_to_each_other():
    network, nodes = lan(12, quotas=Quotas(links=11))
    network.run(3)
    assert [len(node.mesh.links()) for node in nodes] == [11] * 12


@pytest.mark.parametrize(("seed", "cap"), [(0, 3), (1, 3), (2, 4), (3, 8)])
def test_a_crowded_lan_keeps_to_the_cap_stays_connected_and_comes_to_rest(seed, cap):
    network, nodes = lan(16, seed, quotas=Quotas(links=cap))
    network.run(20)
    assert most_links(nodes) <= cap and network.connected()
    tunnels = list(network.tunnels)
    network.run(10)
    assert list(network.tunnels) == tunnels


@pytest.mark.parametrize("seed", range(3))
def test_two_full_clusters_that_meet_become_one_mesh_and_no_stream_drops(seed):
    network = Network(seed, discovery=True)
    nodes = [network.add(f"h{n}", Talker, quotas=Quotas(links=4)) for n in range(10)]
    network.partition(nodes[:5])
    network.run(5)
    assert [len(node.mesh.links()) for node in nodes] == [4] * 10
    network.heal()
    assert network.settle() < 2
    network.run(10)
    assert most_links(nodes) <= 4 and network.connected()
    assert all(kind == "up" for node in nodes for kind, _ in node.talker.events)


def test_a_wanted_link_at_the_cap_evicts_a_redundant_one():
    network, nodes = lan(12, quotas=Quotas(links=4))
    network.run(10)
    a = nodes[0]
    events = len(a.talker.events)
    for other in nodes[1:]:
        a.mesh.want_link(other.id)
        network.run(5)
        assert a.mesh.hosts[other.id].hops == 1
        assert most_links(nodes) <= 4
    assert len(a.talker.events) == events


def test_hosts_that_know_only_one_crowded_hub_link_to_each_other_instead():
    network = Network()
    nodes = [network.add(f"h{n}", quotas=Quotas(links=3)) for n in range(10)]
    for node in nodes[1:]:
        node.mesh.discovered(nodes[0].id, [nodes[0].address])
    network.run(20)
    assert most_links(nodes) <= 3 and network.connected()


def test_peer_addresses_are_exempt_from_the_cap_at_both_ends():
    network = Network()
    hub, *others = [network.add(f"h{n}", quotas=Quotas(links=1)) for n in range(6)]
    for node in others:
        node.peer(hub)
    others[0].peer(others[1])
    network.run(10)
    assert len(hub.mesh.links()) == 5 and len(network.tunnels) == 12


def test_a_removed_peer_is_unlinked_and_never_dialled_again():
    network, (a, b) = chain(2)
    a.mesh.remove_peer(b.address)
    a.mesh.add_peer(b.address)
    network.run(0.001)
    a.mesh.remove_peer(b.address)
    network.run(10)
    assert not a.mesh.hosts and not network.tunnels and a.mesh.dials() == []


def test_a_flood_of_announcements_displaces_nothing_that_a_link_proved():
    network = Network()
    a, b = network.add("a"), network.add("b")
    a.mesh.discovered(b.id, [b.address])
    network.settle()
    for number in range(2000):
        a.mesh.discovered(f"{number:016x}", [f"x{number}:1", b.address])
        a.mesh.discovered(b.id, [f"y{number}:1", "bad\x1b:1"])
    a.mesh.discovered("not an id", ["z:1"])
    assert len(a.mesh.dials()) <= limits.KNOWN_HOSTS + 64
    assert a.mesh.remembered()[b.id][0] == b.address
    network.run(20)
    b.restart()
    network.run(0.5)
    assert network.settle() < 5


def test_hundreds_of_departed_hosts_do_not_delay_one_that_returns():
    network, (a, b) = lan(2)
    network.discovery = False
    for number in range(300):
        a.mesh.discovered(f"{number:016x}", [f"x{number}:1"])
    b.crash(silent=True)
    network.run(400)
    b.start()
    assert network.settle() < 5


def test_moving_hosts_converge_once_they_stand_still():
    field = Field(25, seed=3, density=10)
    field.converge()
    field.walk(15)
    assert field.converge() < 8
