"""Real daemons find each other by multicast, and only members get in."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.daemons import ANY, TOKEN, wait_for
from tests.support.sites import meet, network, open_site, start, warning

pytestmark = pytest.mark.slow

# Asks for peerd's records as any stranger can, and prints the first answer.
ASK = r"""
import select, socket, sys
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(sys.argv[1]))
question = bytes(5) + b"\1" + bytes(6) + b"\6_peerd\4_tcp\5local\0" + b"\0\14\0\1"
for _ in range(100):
    sock.sendto(question, ("224.0.0.251", 5353))
    if select.select([sock], [], [], 0.2)[0]:
        print(sock.recv(9000).hex())
        break
"""


@pytest.fixture
def site():
    with open_site() as opened:
        yield opened


def test_three_daemons_with_the_token_find_each_other_and_a_fourth_without_it_gets_nothing(site):
    members = [site.make(name) for name in "abc"]
    stranger = site.make("d", token=None, peers=[members[0].host.ip])
    start(stranger, *members)
    meet(*members)
    members[0].call("out", tuple=["secret", 1])
    assert members[2].call("rd", pattern=["secret", ANY], host="a")["tuple"] == ["secret", 1]

    warning(stranger, "cannot link to")
    wait_for(lambda: network(stranger)["other_key"] == 3)
    assert stranger.peers() == {}
    assert "events" not in stranger.call("find", group="/", pattern=["secret", ANY])
    meet(*members)


def test_a_record_shows_the_id_and_no_name_group_or_secret(site):
    [daemon] = start(site.make("kitchen", "--group", "upstairs"))
    outsider = site.lan.host()
    record = bytes.fromhex(outsider.run(sys.executable, "-c", ASK, outsider.ip))
    assert daemon.id.encode() in record and b"tag=" in record
    assert not [text for text in ("kitchen", "upstairs", *TOKEN.split("-")) if text.encode() in record]


def test_a_device_with_the_wrong_key_says_what_to_do_and_doing_it_works(site):
    a, b = start(site.make("a"), site.make("b", token=None))
    advice = warning(b, "another mesh key")
    assert a.host.ip in advice and "`peerctl invite` there, then `peerctl join TOKEN` here" in advice
    assert advice in b.log

    b.call("join", token=a.call("invite")["token"])
    meet(a, b)
    assert a.status()["warnings"] == b.status()["warnings"] == []

    b.call("rekey")
    a.sees()
    warning(a, "another mesh key")
    assert b.peers() == {}


def test_a_cloned_card_is_reported_on_both_hosts_and_a_reset_cures_it(site):
    [original] = start(site.make("original"))
    copy = site.make("copy")
    copy.state_dir.mkdir()
    shutil.copy(original.state_dir / "identity.pem", copy.state_dir)
    start(copy)
    assert copy.id == original.id
    for daemon in (original, copy):
        assert "--reset-identity" in warning(daemon, "same key")
        assert daemon.peers() == {}

    copy.stop()
    reset = [sys.executable, "-m", "peerd.daemon", "--state-dir", copy.state_dir, "--reset-identity"]
    subprocess.run([*copy.host.prefix, *reset], check=True, capture_output=True)
    start(copy)
    assert copy.id != original.id
    meet(original, copy)
    wait_for(lambda: original.status()["warnings"] == [])


def test_without_discovery_a_daemon_has_no_udp_socket_and_listens_on_both_families(site):
    quiet = site.make("quiet", "--no-discovery")
    start(quiet)
    assert quiet.status()["listen"] == ["0.0.0.0:7337", "[::]:7337"]
    process = Path(f"/proc/{quiet.process.pid}")
    assert [len((process / "net" / table).read_text().splitlines()) for table in ("udp", "udp6")] == [1, 1]
    assert "zeroconf" not in (process / "maps").read_text()


def test_two_daemons_on_a_machine_with_no_network_share_it_and_find_each_other(site):
    host = site.lan.host(plugged=False)
    a, b = start(site.make("a", host=host), site.make("b", host=host))
    assert a.address != b.address and "0.0.0.0:7337" in (a.address, b.address)
    meet(a, b)


def test_interface_keeps_discovery_off_the_other_interfaces(site):
    a, b, c = site.make("a"), site.make("b", "--interface", "eth0"), site.make("c", "--interface", "other0")
    c.host.add_dead_ends({"other0": "10.99.0.1/24"})
    start(c, a, b)
    meet(a, b)
    states = {each["name"]: each["multicast"] for each in network(c)["interfaces"]}
    assert states == {"eth0": "not used", "other0": "on", "lo": "not used"}
    # They meet as soon as either has heard the other.
    heard = wait_for(lambda: network(a)["heard"])
    assert (network(c)["heard"], [host["id"] for host in heard]) == ([], [b.id])
