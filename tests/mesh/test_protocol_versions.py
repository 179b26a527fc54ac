"""Hosts of different versions agree on a protocol. tests/compat does the same with a released daemon."""

import itertools

from peerd.data import cbor
from peerd.mesh.protocol import frames
from tests.simulation.network import Network

LIFE, OTHER = b"a" * 16, b"b" * 16


def chain(*protocols):
    network = Network()
    nodes = [network.add(f"h{at}", protocol=it, direct_links=False) for at, it in enumerate(protocols)]
    for a, b in itertools.pairwise(nodes):
        a.peer(b)
    network.settle()
    return network, nodes


def test_each_pair_agrees_on_the_newest_protocol_that_both_speak_also_through_an_older_relay():
    _, nodes = chain(9, 1, 7, 8)
    for a, b in itertools.permutations(nodes, 2):
        assert a.mesh.hosts[b.id].protocol == min(a.protocol, b.protocol)


def test_a_mesh_is_upgraded_one_host_at_a_time():
    network, nodes = chain(1, 1, 1)
    for node in nodes:
        node.stop()
        node.protocol = 9
        node.start()
        network.run(1)
        network.settle()
        for a, b in itertools.permutations(nodes, 2):
            assert a.mesh.hosts[b.id].protocol == min(a.protocol, b.protocol)


def test_a_record_with_no_protocol_in_it_is_of_protocol_1():
    body = cbor.encode(["old", "/", [], 3, False, OTHER])
    record = frames.read_record(frames.frame(frames.RECORD, LIFE + bytes(8) + body))
    assert (record.protocol, list(record.neighbours)) == (1, [OTHER])


def test_the_protocol_in_a_record_is_not_taken_for_a_neighbour():
    about = {"name": "new", "group": "/", "addresses": [], "room": 3}
    record = frames.read_record(frames.write_record(LIFE, 1, **about, neighbours=[OTHER], protocol=5))
    assert (record.protocol, list(record.neighbours)) == (5, [OTHER])
