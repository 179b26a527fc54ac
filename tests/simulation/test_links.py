"""The simulated link and the slow proxy do what the tests that stand on them assume."""

import socket
import threading
import time

import pytest

from peerd import limits
from tests.simulation.network import Network
from tests.simulation.tunnel import Tunnel
from tests.support.slow_link import SlowLink

RATE = 125_000


class Reader:
    def __init__(self, network):
        self.network = network
        self.data = b""
        self.pieces = []
        self.drained_at = self.closed_at = None

    def received(self, data):
        self.data += data
        self.pieces.append(len(data))

    def drained(self):
        self.drained_at = self.network.now

    def closed(self):
        self.closed_at = self.network.now


def pair():
    network = Network()
    a, b = network.add("a"), network.add("b")
    network.set_rate(a, b, RATE)
    return network, a, b


def connect(a, b):
    near, far = Tunnel(a, b, b.address), Tunnel(b, a, None)
    near.other, far.other = far, near
    near.reader, far.reader = Reader(a.network), Reader(a.network)
    return near, far


def test_tunnels_share_the_rate_of_their_direction_and_bytes_trickle_in():
    network, a, b = pair()
    (one, one_far), (two, two_far) = connect(a, b), connect(a, b)
    data = network.random.randbytes(RATE)
    for tunnel in (one, two, one_far):
        tunnel.write(data)
    network.run(1.01)
    assert one.reader.data == data
    assert len(one_far.reader.data) == pytest.approx(RATE / 2, rel=0.05)
    network.run(1)
    assert one_far.reader.data == two_far.reader.data == data
    assert max(one_far.reader.pieces) == network.packet_bytes
    assert (network.wire(a, b).bytes, network.wire_bytes(a, b)) == (2 * RATE, 3 * RATE)


@pytest.mark.parametrize("hidden", [0, RATE])
def test_a_tunnel_is_congested_until_the_kernel_and_the_network_hold_the_rest(hidden):
    network, a, b = pair()
    network.hidden_bytes = hidden
    near, _ = connect(a, b)
    near.write(bytes(limits.TCP_UNSENT_BYTES + hidden))
    assert not near.congested
    near.write(bytes(RATE))
    assert near.congested
    network.run(3)
    assert not near.congested
    assert 0.98 <= near.reader.drained_at <= 1.02 + limits.TCP_UNSENT_BYTES / 2 / RATE


def test_a_stall_loses_no_byte_and_earns_no_burst():
    network, a, b = pair()
    near, far = connect(a, b)
    near.write(data := network.random.randbytes(RATE))
    network.run(0.5)
    network.stall(a, b, 5)
    arrived = len(far.reader.data)
    network.run(4.99)
    assert len(far.reader.data) == arrived
    assert not network.run(0.45, lambda: far.reader.data == data)
    assert network.run(0.1, lambda: far.reader.data == data)


def test_a_stall_holds_up_a_dial():
    network, a, b = pair()
    network.stall(a, b, 2)
    a.peer(b)
    assert 2 <= network.settle() < 2.5


def test_closing_loses_the_backlog_and_sends_what_the_kernel_had_taken():
    network, a, b = pair()
    near, far = connect(a, b)
    near.write(bytes(RATE))
    near.close()
    network.run(2)
    assert len(far.reader.data) == limits.TCP_UNSENT_BYTES
    assert far.reader.closed_at is not None


def test_the_proxy_keeps_to_its_rate_and_a_stall_loses_no_byte():
    data = bytes(range(256)) * 400
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        SlowLink(f"127.0.0.1:{server.getsockname()[1]}", rate=4 * len(data)) as link,
        socket.create_connection(("127.0.0.1", int(link.address.rpartition(":")[2]))) as near,
        server.accept()[0] as far,
        far.makefile("rb") as arrivals,
    ):
        began = time.monotonic()
        link.stall(0.2)
        sender = threading.Thread(target=near.sendall, args=(data,))
        sender.start()
        assert arrivals.read(len(data)) == data
        assert time.monotonic() - began > 0.35
        sender.join()
        assert (link.forward.bytes, link.back.bytes, link.connections) == (len(data), 0, 1)
