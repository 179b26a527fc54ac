"""The faults that other tests inject must really happen, or those tests prove nothing."""

import os
import sys

import pytest

from tests.support.namespaces import Lan

pytestmark = pytest.mark.slow

# Prints how many of its datagrams to a closed port were refused, which takes a packet each way.
PROBE = """
import socket, sys
refused = 0
for _ in range(int(sys.argv[2])):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(float(sys.argv[3]))
        try:
            sock.connect((sys.argv[1], 9))
            sock.send(b"x")
            sock.recv(1)
        except OSError as error:
            refused += isinstance(error, ConnectionRefusedError)
print(refused)
"""


def answers(source, target, tries=1, seconds=0.1):
    return int(source.run(sys.executable, "-S", "-c", PROBE, target.ip, str(tries), str(seconds)))


def test_partitions_loss_and_cables_act_on_real_packets_and_nothing_is_left_behind():
    with Lan() as lan:
        a, b, c = lan.host(), lan.host(), lan.host()
        b.sysctl("net.ipv4.icmp_ratemask", 0)
        lan.partition([a])
        assert (answers(a, b), answers(c, b, seconds=10)) == (0, 1)
        lan.heal()
        assert answers(a, b, seconds=10) == 1
        b.lose(50)
        assert 0 < answers(a, b, tries=40, seconds=0.02) < 36
        b.lose(0)
        b.unplug()
        assert answers(a, b) == 0
    assert not any(os.path.exists(f"/run/netns/{host.namespace}") for host in (a, b, c))
