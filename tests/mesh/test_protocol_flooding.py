"""Records reach every host, cheaply, whatever mix of protocols the mesh has."""

import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.mesh.protocol import flooding, frames, records
from peerd.mesh.protocol.neighbours import Neighbours
from tests.simulation.network import Network
from tests.simulation.scale import Field
from tests.simulation.talkers import chain, lan, run_seed


@pytest.fixture
def heard(monkeypatch):
    """Each frame that any host reads: that host's id, the kind and the size."""
    found, handle = [], Neighbours.frame

    def note(self, link, kind, data, start, end):
        found.append((frames.host_of(self.life), kind, end - start))
        handle(self, link, kind, data, start, end)

    monkeypatch.setattr(Neighbours, "frame", note)
    return found


def assert_all_hold_the_latest_records(nodes):
    for a, b in itertools.permutations(nodes, 2):
        life = b.mesh._life
        assert a.mesh._routing.records[life].frame == b.mesh._routing.records[life].frame


def record(serial, neighbours, room=1, name="a"):
    about = {"name": name, "group": "/", "addresses": ["a:1"], "room": room, "protocol": 2}
    lives = [number.to_bytes(16) for number in neighbours]
    return frames.read_record(frames.write_record(b"a" * 16, serial, neighbours=lives, **about))


neighbours = st.lists(st.integers(1, 12), unique=True)


@settings(database=None, deadline=None)
@given(neighbours, neighbours, st.integers(-99, 99))
def test_a_delta_rebuilds_the_very_record_that_it_was_made_from(before, after, room):
    old, new = record(1, before), record(2, after, room)
    ((_, serial, delta),) = records.read_deltas(records.write_delta(old, new))
    assert serial == 2 and records.apply_delta(old, delta) == new


def test_a_change_that_no_delta_can_hold_goes_whole():
    old = record(1, range(1, 300))
    assert records.apply_delta(old, records.write_delta(old, record(2, range(2, 301)))).serial == 2
    for new in (
        record(3, range(1, 300)),
        record(2, range(1, 300), name="b"),
        record(2, range(1, 300), room=10**6),
        record(2, range(1, 299)),
    ):
        assert records.write_delta(old, new) is None


def test_a_host_whose_copy_of_a_record_differs_asks_for_the_whole_one():
    network, (a, b, c, d) = chain(4)
    held = a.mesh._routing.records
    life = c.mesh._life
    held[life] = held[life]._replace(neighbours={b"x" * 16: None, **held[life].neighbours})
    d.stop()
    network.run(1)
    assert_all_hold_the_latest_records([a, b, c])


@pytest.mark.slow
def test_walking_hosts_send_an_eighth_of_what_they_do_in_protocol_1():
    sent = []
    for older in (0, 1):
        field = Field(40, seed=1, older=older)
        field.converge()
        field.network.run(1)
        sent.append(sum(field.traffic(8, field.walk)))
    assert sent[0] < sent[1] / 8


@pytest.mark.slow
@pytest.mark.parametrize("older", [0, 0.3])
def test_after_a_walk_all_hold_the_same_records_and_only_polls_are_sent(older, heard):
    field = Field(30, seed=2, density=12, older=older)
    field.walk(10)
    field.converge()
    field.network.run(5)
    for part in field.parts():
        assert_all_hold_the_latest_records(part)
    old = {node.id for node in field.nodes if node.protocol == 1}
    assert len(old) == 30 * older
    assert all(kind <= frames.SEGMENT for host, kind, _ in heard if host in old)
    assert {frames.DELTAS, frames.UNSUBSCRIBE} <= {kind for _, kind, _ in heard}
    heard.clear()
    field.network.run(5)
    assert {kind for _, kind, _ in heard} == {frames.POLL}


def test_in_a_crowded_room_a_host_subscribes_over_few_of_its_links():
    network, nodes = lan(24)
    network.run(3)
    feeds = [feed for node in nodes for feed in node.mesh._routing.flooding._feeds.values()]
    assert len(feeds) == 24 * 23 and sum(feed.subscribing for feed in feeds) < 24 * 6


def test_a_new_link_inside_a_mesh_carries_no_record_but_those_of_its_ends(heard):
    network, nodes = chain(10)
    network.run(1)
    heard.clear()
    nodes[0].peer(nodes[-1])
    network.run(1)
    assert nodes[0].mesh.hosts[nodes[-1].id].hops == 1
    assert [kind for _, kind, _ in heard].count(frames.RECORD) == 2
    assert_all_hold_the_latest_records(nodes)


def test_a_host_whose_subscribed_links_fall_silent_subscribes_over_others_long_before_they_time_out():
    network = Network(discovery=True)
    far, *nodes = [network.add(f"h{n}", start=False) for n in range(flooding.FLOOD_EVERYWHERE_HOSTS + 2)]
    for node in (far, *nodes):
        node.link_timeout = 30
        node.start()
    for node in nodes[1:]:
        network.cut(far, node)
    network.settle()
    network.run(2)
    for watcher in nodes[1:]:
        feeds = watcher.mesh._routing.flooding._feeds
        sources = [
            node
            for node in nodes
            for link, feed in feeds.items()
            if link.peer == node.id and feed.subscribing
        ]
        if nodes[0] not in sources:
            break
    assert len(sources) < 9
    for node in sources:
        network.cut(watcher, node)
    far.mesh.set_group("moved")
    assert network.run(4, lambda: watcher.mesh.hosts[far.id].group == "moved")


@pytest.mark.parametrize("protocols", [(2,), (2, 2, 1)])
@pytest.mark.parametrize("seed", range(4))
def test_streams_keep_their_contract_when_few_links_carry_records(seed, protocols, monkeypatch):
    monkeypatch.setattr(flooding, "FLOOD_EVERYWHERE_HOSTS", 0)
    monkeypatch.setattr(flooding, "FLOOD_LEAST_LINKS", 1)
    add, turns = Network.add, itertools.cycle(protocols)
    monkeypatch.setattr(Network, "add", lambda *args, **more: add(*args, **more | {"protocol": next(turns)}))
    run_seed(seed)
