import math

import pytest

from peerd import limits
from peerd.mesh.protocol import stream
from tests.simulation.talkers import Talker, all_arrived, chain, run_seed


@pytest.mark.parametrize("seed", range(25))
def test_the_streams_contract_holds_under_every_fault(seed):
    run_seed(seed)


def test_a_seed_replays_exactly():
    assert run_seed(7) == run_seed(7)


def test_the_contract_check_catches_a_stream_that_skips_a_gap(monkeypatch):
    def skip(self):
        self._round += 1
        self._kept.clear()
        self._cursor, self._sent = 0, self._acked

    monkeypatch.setattr(stream.Stream, "_go_back", skip)
    with pytest.raises(AssertionError):
        for seed in range(25):
            run_seed(seed)


def test_any_host_relays_whatever_its_group_and_changes_are_told():
    network, (a, b, c) = chain(3)
    changes = []
    a.talker.changed = changes.append
    b.mesh.set_group("elsewhere")
    a.talker.say(c.id, b"hello")
    network.run(1)
    assert c.talker.heard == [b"hello"]
    assert changes == [b.id]
    assert [(host.name, host.group, host.hops) for host in a.mesh.hosts.values()] == [
        ("h1", "elsewhere", 1),
        ("h2", "/", 2),
    ]
    assert a.mesh.topology() == {a.id: [b.id], b.id: sorted([a.id, c.id]), c.id: [b.id]}


def test_a_stream_survives_a_change_of_route_in_the_middle_of_a_transfer():
    network, (a, b, c, d) = chain(4, direct_links=False)
    a.peer(d)
    network.bandwidth = 2e6
    network.run(1)
    for _ in range(20):
        a.talker.say(b.id, bytes(100_000))
    network.run(0.3)
    network.cut(a, b)
    network.run(10)
    assert b.talker.heard == [100_000] * 20
    assert a.talker.history(b) == b.talker.history(a) == ["up"]
    assert a.mesh.hosts[b.id].hops == 3
    assert c.mesh.counters()["segments_relayed"] > 10


def test_the_largest_message_crosses_a_slow_relay_while_polls_and_small_messages_get_by():
    network, (a, b, c) = chain(3, direct_links=False)
    network.bandwidth = 4e6
    a.talker.say(c.id, bytes(limits.PEER_MESSAGE_BYTES - 100))
    assert a.mesh.congested(c.id, "talk")
    network.run(1)
    b.talker.say(c.id, b"small")
    assert network.run(0.3, lambda: c.talker.heard == [b"small"])
    assert all(tunnel.unread < 2 * network.buffer_bytes for tunnel in network.tunnels)
    network.run(12)
    assert c.talker.heard == [b"small", limits.PEER_MESSAGE_BYTES - 100]
    assert all_arrived([a, b, c])
    assert a.talker.history(c) == ["up"]


def test_a_peer_that_stops_reading_slows_nobody_else_and_its_queue_is_bounded():
    network, (hub, stalled) = chain(2)
    # Newer hosts would send too little to fill it.
    senders = [network.add(f"s{n}", Talker, direct_links=False, protocol=1) for n in range(6)]
    for sender in senders:
        sender.peer(hub)
    network.settle()
    (tunnel,) = stalled.tunnels
    tunnel.reading = False
    for sender in senders:
        sender.talker.say(stalled.id, bytes(3_000_000))
    network.run(1)
    senders[0].talker.say(senders[1].id, b"quick")
    assert network.run(0.01, lambda: senders[1].talker.heard == [b"quick"])
    queued = max(row["relay_queue_bytes"] for row in hub.mesh.links())
    assert limits.RELAY_QUEUE_BYTES < queued < 2 * limits.RELAY_QUEUE_BYTES
    assert hub.mesh.counters()["segments_dropped"] > 0
    assert all(sender.mesh.congested(stalled.id, "talk") for sender in senders)
    tunnel.reading = True
    network.run(5)
    assert stalled.talker.heard == [3_000_000] * 6


def test_a_backlog_past_its_bound_resets_the_stream_at_both_ends(monkeypatch):
    monkeypatch.setattr(limits, "STREAM_BACKLOG_BYTES", 1_000_000)
    network, (a, b) = chain(2)
    for _ in range(12):
        a.talker.say(b.id, bytes(100_000))
    network.run(2)
    assert a.talker.history(b) == b.talker.history(a) == ["up", "down", "up"]


def test_a_service_that_always_refuses_resets_its_stream_ever_more_slowly():
    network, (a, b, c) = chain(3)
    up = a.talker.up
    a.talker.up = lambda host: (up(host), a.talker.say(host, kind="bad"))
    a.talker.say(b.id, kind="bad")
    network.run(30)
    assert 3 < a.talker.history(b).count("down") < 14
    assert a.talker.history(c) == ["up"]


def test_messages_of_one_turn_share_a_write_and_a_reply_carries_the_acknowledgement():
    network, (a, b) = chain(2)
    network.run(1.3)
    before = [tunnel.writes for tunnel in network.tunnels]
    for _ in range(20):
        for _ in range(10):
            a.talker.say(b.id, kind="ask")
        network.run(0.0021)
    assert len(a.talker.heard) == 200
    assert [tunnel.writes for tunnel in network.tunnels] == [writes + 20 for writes in before]
    assert a.mesh.counters()["services"]["talk"]["messages_out"] == 200
    assert b.mesh.counters()["messages_in"] == 200


def test_an_idle_host_sends_one_poll_a_second_on_each_link_and_nothing_else():
    network, nodes = chain(6)
    nodes[0].talker.say(nodes[5].id, kind="ask")
    network.run(2)
    before = nodes[2].mesh.counters()["bytes_out"]
    network.run(20)
    assert nodes[2].mesh.counters()["bytes_out"] - before == pytest.approx(20 * 2 * 4, abs=8)


def test_silence_counts_from_the_last_message_and_not_from_polls():
    network, (a, b) = chain(2)
    assert a.mesh.silence(b.id) == a.mesh.silence("0" * 16) == math.inf
    b.talker.say(a.id)
    network.run(5)
    assert a.mesh.silence(b.id) == pytest.approx(5, abs=0.01)
