"""Small messages get round a link that has failed silently, long before it counts as dead."""

import pytest

from peerd import limits
from tests.simulation.network import Network
from tests.simulation.talkers import Talker


def mesh(links, older=""):
    """Hosts named by letters, with a link for each pair of letters."""
    network = Network()
    for name in sorted(set(links) - {" "}):
        network.add(name, Talker, direct_links=False, protocol=1 if name in older else 2)
    for a, b in links.split():
        network.nodes[a].peer(network.nodes[b])
    network.settle()
    network.run(1)
    return network, network.nodes.values()


def relayed(node):
    return node.mesh.counters()["segments_relayed"]


@pytest.mark.parametrize("links", ["ab bc cd be ce", "ab bc cd be ef fg gc"])
def test_questions_and_answers_cross_a_silent_link_in_order_and_once_each(links):
    network, (a, b, c, d, *_) = mesh(links)
    network.cut(b, c)
    said = [bytes([number]) for number in range(60)]
    for number, payload in enumerate(said):
        a.talker.say(d.id, payload, "ask")
        network.run(0.1)
        assert len(a.talker.heard) >= number - 7
    network.run(1)
    assert d.talker.heard == a.talker.heard == said
    assert a.talker.history(d) == ["up"]


@pytest.mark.parametrize("whole", "cdef")
def test_more_ways_round_are_tried_while_the_link_stays_quiet(whole):
    network, (a, b, *relays) = mesh("ab ac cb ad db ae eb af fb")
    for node in (a, *relays):
        if node.name != whole:
            network.cut(node, b)
    a.talker.say(b.id, b"round")
    assert network.run(1.2, lambda: b.talker.heard)


def test_of_the_copies_that_come_round_a_link_only_one_goes_on():
    network, (a, b, _, _, e) = mesh("ab ac cb ad db be")
    network.cut(a, b)
    before = e.mesh.counters()["bytes_in"]
    a.talker.say(e.id, bytes(5000))
    network.run(1)
    assert 5000 < e.mesh.counters()["bytes_in"] - before < 6000


def test_a_link_that_was_only_stalled_keeps_its_route_and_needs_no_more_copies():
    network, (a, b, c) = mesh("ab bc ca")
    network.stall(a, b, 1)
    a.talker.say(b.id, b"first")
    assert network.run(0.5, lambda: b.talker.heard)
    assert a.mesh.hosts[b.id].hops == 1
    network.run(2)
    before = relayed(c)
    a.talker.say(b.id, b"second")
    network.run(2)
    assert b.talker.heard == [b"first", b"second"] and relayed(c) == before


def test_a_link_that_is_always_slow_is_not_taken_for_a_quiet_one():
    network, (a, b, c) = mesh("ab bc ca")
    network.delay = 0.3
    counts = []
    for _ in range(5):
        a.talker.say(b.id, b"slow", "ask")
        network.run(3)
        counts.append(relayed(c))
    assert len(a.talker.heard) == 5 and counts[0] == counts[-1]


def test_bulk_is_not_copied():
    network, (a, b, c) = mesh("ab bc ca")
    network.stall(a, b, 1)
    a.talker.say(b.id, bytes(10 * limits.DETOUR_BYTES))
    network.run(5)
    assert len(b.talker.heard) == 1 and c.mesh.counters()["bytes_in"] < 2 * limits.DETOUR_BYTES


@pytest.mark.parametrize("older", "abc")
def test_no_copy_goes_to_a_host_of_protocol_1(older, caplog):
    network, (a, b, _) = mesh("ab bc ca", older)
    network.cut(a, b)
    a.talker.say(b.id, b"late")
    assert not network.run(1.5, lambda: b.talker.heard)
    assert network.run(3, lambda: b.talker.heard)
    assert "bad frame" not in caplog.text
