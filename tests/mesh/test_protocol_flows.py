"""Small messages beside bulk on slow routes, and --link-timeout, on the virtual network."""

import itertools
from collections import Counter

import pytest

from peerd import limits
from peerd.budget import Budget
from peerd.errors import BadRequest
from peerd.mesh.protocol.flows import MESSAGE_HEAD, PIECE, Incoming, Outgoing
from peerd.mesh.protocol.stream import Stream
from peerd.mesh.protocol.window import MOST_PIECE_BYTES
from tests.simulation.network import Network
from tests.simulation.talkers import Talker, chain
from tests.support.compiled import replaces_code

MBIT = 125_000


def slow_chain(length, rate, delay=0.005, **settings):
    network, nodes = chain(length, direct_links=False, **settings)
    network.bandwidth, network.delay, network.hidden_bytes = rate, delay, 2 * limits.MIB
    return network, nodes


def round_trips(network, asker, host, until):
    """The seconds that each of a series of small requests takes."""
    taken = []
    while not until():
        began, answers = network.now, asker.talker.heard.count(b"?")
        asker.talker.say(host.id, b"?", "ask", "aside")
        assert network.run(600, lambda: asker.talker.heard.count(b"?") > answers)  # noqa: B023
        taken.append(network.now - began)
        network.run(0.3, until)
    return taken


@pytest.mark.parametrize(
    ("length", "rate", "delay", "longest"),
    [(2, MBIT, 0.005, 0.5), (4, MBIT, 0.005, 0.6), (2, MBIT, 0.3, 1.5), (3, MBIT // 10, 0.005, 1.6)],
)
def test_small_messages_overtake_bulk_which_still_fills_the_route(length, rate, delay, longest):
    network, (a, *_, b) = slow_chain(length, rate, delay)
    size, began = 40 * rate, network.now
    a.talker.say(b.id, bytes(size))
    taken = round_trips(network, b, a, lambda: size in b.talker.heard)
    assert max(taken) < longest
    # The window takes a few round trips to open.
    assert size / (network.now - began - 10 * delay) > 0.85 * rate


def test_to_a_host_on_protocol_1_they_wait_as_they_always_did():
    network, (a, b) = slow_chain(2, MBIT, protocol=1)
    a.talker.say(b.id, bytes(10 * MBIT))
    assert max(round_trips(network, b, a, lambda: 10 * MBIT in b.talker.heard)) > 9


def test_bulk_through_a_relay_does_not_hold_up_another_pair():
    network, (a, relay, b) = slow_chain(3, MBIT)
    network.set_rate(relay, b, MBIT // 10)
    a.talker.say(b.id, bytes(3 * MBIT))
    assert max(round_trips(network, b, relay, lambda: 3 * MBIT in b.talker.heard)) < 1.6


def test_streams_that_share_a_link_all_get_on_and_keep_its_queue_short():
    network, (relay, b) = slow_chain(2, 10 * MBIT)
    senders = [network.add(f"s{n}", Talker, direct_links=False) for n in range(3)]
    for sender in senders:
        sender.peer(relay)
    network.settle()
    network.set_rate(relay, b, MBIT)
    began = network.now
    for at, sender in enumerate(senders):
        network.timeline.after(3 * at, lambda sender=sender: sender.talker.say(b.id, bytes(15 * MBIT)))
    assert max(round_trips(network, b, relay, lambda: b.talker.heard.count(15 * MBIT) == 3)) < 1
    assert network.now - began < 45 / 0.85


def test_the_window_follows_a_route_that_slows_down_and_speeds_up_again():
    network, (a, b) = slow_chain(2, 20 * MBIT)
    a.talker.say(b.id, bytes(150 * MBIT))
    network.run(3)
    network.bandwidth = MBIT
    network.run(12)
    end = network.now + 5
    assert max(round_trips(network, b, a, lambda: network.now > end)) < 0.5
    network.bandwidth = 20 * MBIT
    assert network.run(7, lambda: 150 * MBIT in b.talker.heard)


@pytest.mark.parametrize("fast_seconds", [1.02, 1.06])
def test_a_full_window_shrinks_while_it_drains_into_a_route_that_has_turned_slow(fast_seconds):
    network, (a, b) = slow_chain(2, 100 * MBIT)
    a.talker.say(b.id, bytes(16_000_000))
    network.run(fast_seconds)
    assert a.mesh.window(b.id) == limits.STREAM_WINDOW_BYTES
    network.bandwidth, end = MBIT, network.now + 20
    first, second, *later = round_trips(network, b, a, lambda: network.now > end)
    # Nothing can pass what the network had already taken.
    assert first < 9 and second < 4 and max(later) < 1


def test_the_longest_piece_fits_a_frame_of_a_released_relay(monkeypatch):
    network, (a, _, b) = slow_chain(3, 100 * MBIT)
    sizes, fill = set(), Stream.fill
    monkeypatch.setattr(Stream, "fill", lambda *given: (size := fill(*given), sizes.add(size))[0])
    a.talker.say(b.id, bytes(8_000_000))
    assert network.run(5, lambda: 8_000_000 in b.talker.heard)
    assert MOST_PIECE_BYTES < max(sizes) <= 128 * 1024 - 255


@pytest.mark.parametrize(
    ("rate", "pause", "sizes", "whole"),
    [
        (1000 * MBIT, 0, [65_536], 1),
        (1000 * MBIT, 0, [65_536, 65_537, 65_538], 1),
        (1000 * MBIT, 0, [MOST_PIECE_BYTES], 0),
        # The route may have changed, so it is timed again.
        (1000 * MBIT, 1, [65_536], 0),
        (10 * MBIT, 0, [65_536], 0),
    ],
)
@replaces_code
def test_a_long_message_goes_whole_only_on_an_idle_route_that_has_just_been_fast(rate, pause, sizes, whole):
    network, (a, b) = slow_chain(2, rate, delay=0.001)
    (stream,) = a.mesh._streams.streams.values()
    a.talker.say(b.id, bytes(4_000_000))
    assert network.run(10, lambda: b.talker.heard and not stream.held_bytes)
    network.run(pause)
    flowed, send = [], stream.send
    stream.send = lambda *given: (flowed.append(len(given[-1])), send(*given))
    for size in sizes:
        a.talker.say(b.id, bytes(size))
    assert len(flowed) == len(sizes) - whole
    # A talker checks their order.
    assert network.run(5, lambda: len(b.talker.heard) == 1 + len(sizes))


def test_long_messages_in_several_flows_do_not_add_up_to_a_reset(monkeypatch):
    monkeypatch.setattr(limits, "STREAM_BACKLOG_BYTES", 1_000_000)
    network, (a, b) = slow_chain(2, 100 * MBIT)
    for flow in ("talk", "aside"):
        a.talker.say(b.id, bytes(600_000), service=flow)
    assert network.run(10, lambda: b.talker.heard.count(600_000) == 2)
    assert a.talker.history(b) == ["up"]


def test_flows_are_put_together_again_wherever_their_pieces_end():
    sent = {"one": [b"a" * 5000, b"b", b"c" * 9000], "two": [b"d", b"e" * 6000, b"f"]}
    for most in (1, 2, 7, 4999, 5006, 20000):
        outgoing, incoming, heard = Outgoing(True), Incoming(True), {"one": [], "two": []}
        for flow, bodies in sent.items():
            for body in bodies:
                outgoing.add(flow, flow.encode(), body)
        while outgoing.backlog:
            for service, body in incoming.feed(outgoing.cut_piece(most, PIECE)[0]):
                heard[service.decode()].append(body)
        assert heard == sent and not incoming.held


def test_a_stream_has_a_bounded_number_of_flows():
    incoming = Incoming(True)
    with pytest.raises(BadRequest, match="flows"):
        for number in range(limits.STREAM_FLOWS + 1):
            list(incoming.feed(MESSAGE_HEAD.pack(1, 2) + PIECE + bytes([number, 0])))


def test_the_buffers_of_streams_and_relays_are_counted_and_given_back():
    network, nodes = slow_chain(3, 10 * MBIT, protocol=1)
    network.set_rate(*nodes[1:], 2 * MBIT)
    network.hidden_bytes = 0
    accounts = [Budget.of(node.quotas, node.clock).links for node in nodes]
    nodes[0].talker.say(nodes[2].id, bytes(2_000_000))
    network.run(3)
    assert all(account.used > 400_000 for account in accounts)
    network.run(10)
    assert [account.used for account in accounts] == [0, 0, 0]


def with_timeouts(*settings):
    network = Network()
    nodes = [network.add(f"h{at}", Talker, start=False) for at in range(len(settings))]
    for node, (seconds, protocol) in zip(nodes, settings, strict=True):
        node.link_timeout, node.protocol = seconds, protocol
        node.start()
    for node, following in itertools.pairwise(nodes):
        node.peer(following)
    network.settle()
    network.run(2)
    return network, nodes


@pytest.mark.parametrize(
    ("first", "second", "agreed"), [(10, 3, 10), (3, 10, 10), (1, 3, 3), (1, 1.5, 1.5), (20, 10, 20)]
)
def test_a_link_uses_the_longer_timeout_of_its_two_ends(first, second, agreed):
    network, (a, b) = with_timeouts((first, 2), (second, 2))
    network.stall(a, b, max(agreed - 1.1, agreed / 2))
    network.run(2 * agreed)
    assert a.talker.history(b) == b.talker.history(a) == ["up"]
    b.crash(silent=True)
    network.run(agreed + 0.5)
    assert a.talker.history(b) == ["up", "down"]


def test_a_host_on_protocol_1_is_not_told_of_a_timeout():
    _, (a, b) = with_timeouts((10, 2), (3, 1))
    assert [link["timeout"] for node in (a, b) for link in node.mesh.links()] == [10, 3]


def test_waits_and_the_test_for_sleep_follow_the_timeout_of_a_neighbour():
    network, (a, b) = with_timeouts((3, 2), (30, 2))
    assert a.mesh.patience(10) == 100
    a.freeze()
    network.run(20)
    a.thaw()
    network.run(5)
    assert a.talker.history(b) == b.talker.history(a) == ["up"]


@pytest.mark.parametrize("protocol", [1, 2])
def test_a_flood_of_messages_is_delivered_in_order_over_many_turns(protocol):
    network, (a, b) = chain(2, protocol=protocol)
    turns, receive = Counter(), b.talker.receive
    b.talker.receive = lambda *message: (turns.update([network.now]), receive(*message))
    for _ in range(5000):
        a.talker.say(b.id)
    assert network.run(5, lambda: len(b.talker.heard) == 5000)
    assert max(turns.values()) < 300


def test_a_bad_message_in_a_later_turn_resets_the_stream():
    network, (a, b) = chain(2)
    for kind in ["say"] * 2000 + ["bad", "say"]:
        a.talker.say(b.id, kind=kind)
    network.run(5)
    assert len(b.talker.heard) == 2000 and b.talker.history(a) == ["up", "down", "up"]
