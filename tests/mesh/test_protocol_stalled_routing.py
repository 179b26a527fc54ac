"""Records get round a link that stalls for less than its timeout."""

import pytest

from peerd import limits
from peerd.mesh.protocol import flooding
from tests.simulation.network import Network
from tests.simulation.talkers import Talker, lan


def mesh(links, timeout, older=""):
    """Hosts named by letters, with a link for each pair of letters."""
    network = Network()
    for name in sorted(set(links) - {" "}):
        node = network.add(name, Talker, start=False, direct_links=False, protocol=1 if name in older else 2)
        if name not in older:
            node.link_timeout = timeout
        node.start()
    for a, b in links.split():
        network.nodes[a].peer(network.nodes[b])
    network.settle()
    network.run(1)
    return network, list(network.nodes.values())


def test_a_stalled_link_does_not_keep_a_dead_host_up():
    network, (a, b, _, d) = mesh("ab bc ca bd", timeout=10)
    d.crash(silent=True)
    network.run(8.5)
    network.stall(a, b, 5)
    assert network.run(2.5, lambda: d.id not in a.mesh.hosts)


@pytest.mark.parametrize("older", ["", "c"])
def test_a_host_that_joins_behind_a_long_silent_link_is_known_to_all_in_the_end(older):
    timeout = 2 * limits.RECORD_KEEP_SECONDS
    network, (a, b, _) = mesh("ab bc ca", timeout, older)
    network.cut(a, b)
    network.add("d", Talker, direct_links=False).peer(b)
    network.run(timeout + 5)
    assert network.connected()


def test_one_stalled_link_does_not_keep_news_from_a_mesh_that_floods_over_few():
    network, room = lan(flooding.FLOOD_EVERYWHERE_HOSTS + 2, seed=1)
    network.discovery = False
    network.run(3)

    def subscribers(node):
        return [link.peer for link, feed in node.mesh._routing.flooding._feeds.items() if feed.subscribed]

    gate = min(room, key=lambda node: len(subscribers(node)))
    far = network.add("far", Talker, direct_links=False)
    subscriber = next(node for node in room if node.id in subscribers(gate))
    far.peer(gate)
    network.settle()
    network.run(2)
    network.stall(gate, subscriber, 2)
    far.mesh.set_group("moved")
    assert network.run(1, lambda: all(node.mesh.hosts[far.id].group == "moved" for node in room))


@pytest.mark.parametrize("rate", [16_000, 32_000, 64_000])
def test_bulk_on_a_slow_link_is_not_copied_when_it_stalls(rate):
    network, (a, b, c) = mesh("ab bc ca", timeout=10)
    network.bandwidth = rate
    a.talker.say(b.id, bytes(20 * rate))
    network.run(5)
    before = network.wire_bytes(a, c)
    network.stall(a, b, 5)
    assert network.run(30, lambda: b.talker.heard)
    assert network.wire_bytes(a, c) - before < 5000
