"""Networks as users have them: late, changing, crowded with interfaces, filtered, and cut without notice."""

import json
import time

import pytest

from tests.support.daemons import wait_for
from tests.support.sites import FIND_SECONDS, meet, network, open_site, start, warning

pytestmark = pytest.mark.slow

# The promise: a host that vanishes is reported this soon.
DOWN_SECONDS = 4


@pytest.fixture
def site():
    with open_site() as opened:
        yield opened


def test_a_daemon_that_starts_before_the_network_finds_its_peers_when_it_comes_up(site):
    late = site.lan.host(ipv4=False, ipv6=False, plugged=False)
    a, b = start(site.make("a"), site.make("b", host=late))
    assert b.peers() == {}
    late.plug()
    late.set_address("10.77.9.9")
    meet(a, b)


def test_hosts_find_each_other_again_after_both_addresses_change(site):
    a, b = start(*(site.make(name, host=site.lan.host(ipv6=False)) for name in "ab"))
    meet(a, b)
    a.host.set_address("10.77.9.1")
    b.host.set_address("10.77.9.2")

    def relinked():
        links = a.call("inspect")["links"] + b.call("inspect")["links"]
        return any((link["address"] or "").startswith("10.77.9.") for link in links)

    wait_for(relinked, FIND_SECONDS)
    b.call("out", tuple=["moved"], host="a", wait=True)
    assert a.tuples() == [["moved"]]


def test_advertised_addresses_that_cannot_be_reached_do_not_delay_the_good_one(site):
    a, b = (site.make(name, host=site.lan.host(ipv6=False)) for name in "ab")
    # These look as good as b's real address from a's side, and packets to them vanish.
    decoys = {f"vpn{number}": f"10.77.200.{number}/32" for number in range(1, 5)}
    b.host.add_dead_ends({"docker0": "172.17.0.1/16", **decoys})
    a.host.add_dead_ends({"docker0": "172.17.0.1/16"})
    b.host.filter("decoys", "prerouting", *(f"ip daddr {decoy} counter drop" for decoy in decoys.values()))
    a.host.filter("only_out", "input", "iifname eth0 tcp dport 7337 drop")
    start(a, b)
    meet(a, b)
    [heard] = network(a)["heard"]
    assert len(heard["addresses"]) == 6
    assert [link["address"] for link in a.call("inspect")["links"]] == [f"{b.host.ip}:7337"]
    # Dialled one by one, they would either have used up the time or never have been tried.
    wait_for(lambda: "packets 0" not in b.host.run("nft", "list", "table", "inet", "decoys"))


def test_interfaces_that_refuse_multicast_are_named_and_the_rest_go_on(site):
    a, b = site.make("a"), site.make("b")
    b.host.add_dead_ends({"off0": "10.98.0.1/24", "walled0": "10.99.0.1/24"})
    b.host.ip_commands("link set off0 multicast off")
    b.host.filter("wall", "output", "oifname walled0 udp dport 5353 drop")
    start(a, b)
    meet(a, b)
    text = warning(b, "cannot multicast")
    assert "off0" in text and "walled0" in text and "eth0" not in text


def test_discovery_resumes_when_the_hosts_own_firewall_opens(site):
    a, b = site.make("a"), site.make("b")
    b.host.filter("wall", "output", "udp dport 5353 drop")
    start(a, b)
    warning(b, "cannot multicast on eth0")
    b.host.filter("wall", "output")
    meet(a, b, seconds=30)
    assert b.status()["warnings"] == []


def test_the_last_of_fifty_interfaces_still_finds_peers_with_a_warning(site):
    a, b = (site.make(name, host=site.lan.host(ipv6=False)) for name in "ab")
    b.host.add_dead_ends({f"net{number}": f"10.99.{number}.1/24" for number in range(49)})
    # With this name it ranks last, far past the twenty groups that one socket can join.
    b.host.ip_commands("link set eth0 down", "link set eth0 name veth0", "link set veth0 up")
    start(a, b)
    meet(a, b)
    wait_for(lambda: network(a)["heard"] and network(b)["heard"])
    assert "--interface" in warning(b, "50 interfaces")


def test_hosts_with_only_link_local_addresses_keep_the_scope_and_connect(site):
    hosts = [site.lan.host(ipv4=False, plugged=False, check_duplicates=True) for _ in "ab"]
    a, b = site.make("a", host=hosts[0]), site.make("b", host=hosts[1])
    a.host.add_dead_ends({"other0": "10.99.0.1/24"})
    start(a, b)
    for host in hosts:
        host.plug()
    meet(a, b)
    [heard] = wait_for(lambda: network(a)["heard"])
    assert heard["addresses"] == [f"[{b.host.link_local}%eth0]:7337"]


def test_with_multicast_blocked_remembered_and_peer_addresses_work_and_the_cause_is_named(site):
    a, b = start(site.make("a"), site.make("b"))
    meet(a, b)
    wait_for(
        lambda: any(json.loads((each.state_dir / "network.json").read_text())["peers"] for each in (a, b))
    )
    assert not network(a)["multicast_blocked"]
    a.kill()
    b.kill()
    # Its one address has no scope, as someone might copy it from the other host.
    c = site.make("c", peers=[f"[{a.host.link_local}]"])
    site.lan.block_multicast()
    start(a, b, c)
    meet(a, b, c)
    assert "access point" in warning(c, "multicast seems blocked")
    assert network(c)["multicast_blocked"] and network(c)["heard"] == []


def test_a_host_that_loses_power_is_reported_down_once_and_up_again_once(site):
    a, b = start(site.make("a"), site.make("b"))
    meet(a, b)
    wire = a.connect()
    following = wire.start("peers", follow=True)
    assert wire.next(following)["event"] == "up"

    # Nothing may leave as it dies, or the kernel would say goodbye for it.
    b.host.filter("power", "output", "drop")
    cut = time.monotonic()
    b.kill()
    assert wire.next(following)["event"] == "down"
    assert time.monotonic() - cut < DOWN_SECONDS

    b.host.filter("power", "output")
    start(b)
    meet(a, b)
    b.call("out", tuple=["back"], host="a", wait=True)
    # Both ends dial, on several addresses. Once one link is left, no further change can come of that.
    wait_for(
        lambda: all(dial["state"] == "linked" for each in (a, b) for dial in each.call("inspect")["dials"])
    )
    wire.call("cancel", request=following)
    assert [event["event"] for event in wire.finish(following)["events"]] == ["up"]
