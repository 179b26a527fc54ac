"""Hosts in network namespaces, on bridges that have a namespace of their own.

Nothing here touches the machine's own network.

    with Lan() as lan:
        a, b = lan.host(), lan.host()
        subprocess.run([*a.prefix, "ping", "-c1", b.ip])
        lan.partition([a], [b])
"""

import contextlib
import functools
import os
import secrets
import shutil
import subprocess

import pytest

_PREFIX = "peerd-test"
# What a slow link queues before it drops: two seconds at 1 Mbit/s, as an access point with bufferbloat does.
_QUEUE_BYTES = 256_000
# One packet in twelve seconds. The kernel needs some rate.
_STALLED_BYTES_PER_SECOND = 125


def _run(*command, script=None):
    done = subprocess.run(command, input=script, capture_output=True, text=True, timeout=60, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed: {done.stderr.strip()}\n{script or ''}")
    return done.stdout


@functools.cache
def _why_not():
    if os.geteuid() != 0:
        return "network namespaces need root"
    if not shutil.which("ip"):
        return "network namespaces need the ip command of iproute2"
    try:
        Namespace().close()
    except RuntimeError as error:
        return f"this system does not allow network namespaces: {error}"
    _remove_orphans()
    return None


def _remove_orphans():
    """A test run that was killed could not clean up. Each name holds the id of the process that made it."""
    for line in _run("ip", "netns", "list").splitlines():
        name = line.split()[0]
        if name.startswith(f"{_PREFIX}-") and not os.path.exists(f"/proc/{name.split('-')[2]}"):
            with contextlib.suppress(RuntimeError):
                _run("ip", "netns", "delete", name)


def require_namespaces():
    if reason := _why_not():
        pytest.skip(reason)


class Namespace:
    """`prefix` goes before a command to run it inside. The command keeps the process id."""

    def __init__(self):
        self.namespace = f"{_PREFIX}-{os.getpid()}-{secrets.token_hex(4)}"
        self.prefix = ["ip", "netns", "exec", self.namespace]
        _run("ip", "netns", "add", self.namespace)

    def close(self):
        _run("ip", "netns", "delete", self.namespace)

    def run(self, *command, script=None):
        return _run(*self.prefix, *command, script=script)

    def ip_commands(self, *commands):
        return _run("ip", "-n", self.namespace, "-batch", "-", script="\n".join(commands) + "\n")

    def sysctl(self, name, value):
        self.run("sh", "-c", 'echo "$1" > "$2"', "-", str(value), f"/proc/sys/{name.replace('.', '/')}")

    def filter(self, table, hook, *rules):
        """Replaces the rules of one nftables table in a single step. With none, everything passes."""
        if not shutil.which("nft"):
            pytest.skip("network faults need the nft command of nftables")
        lines = [f"add table inet {table}", f"delete table inet {table}", f"add table inet {table}"]
        lines.append(f"add chain inet {table} rules {{ type filter hook {hook} priority 0; }}")
        lines += [f"add rule inet {table} rules {rule}" for rule in rules]
        self.run("nft", "-f", "-", script="\n".join(lines) + "\n")


class Host(Namespace):
    """A machine with one interface, eth0. `ip` is its IPv4 address and `link_local` its IPv6 one."""

    def __init__(self, switch, number):
        super().__init__()
        self.ip = None
        self.mac = f"02:00:00:00:{number >> 8:02x}:{number & 255:02x}"
        self.link_local = f"fe80::ff:fe00:{number:x}"
        self._switch = switch
        self._port = f"port{number}"

    def wire(self, *, ipv6, check_duplicates):
        self.sysctl("net.ipv6.conf.default.disable_ipv6", int(not ipv6))
        if not check_duplicates:
            self.sysctl("net.ipv6.conf.default.accept_dad", 0)
        self._switch.ip_commands(
            f"link add name {self._port} type veth peer name eth0 address {self.mac} netns {self.namespace}",
            f"link set {self._port} master br0",
        )
        self.ip_commands("link set lo up", "link set eth0 up")

    def plug(self):
        self._switch.ip_commands(f"link set {self._port} up")

    def unplug(self):
        """Pulls the cable: eth0 loses its carrier and keeps its addresses."""
        self._switch.ip_commands(f"link set {self._port} down")

    def set_address(self, ip):
        self.ip_commands("address flush dev eth0 scope global", f"address add {ip}/16 dev eth0")
        self.ip = ip

    def add_dead_ends(self, interfaces):
        """Interfaces like those of containers and VPNs, from a dict of name to address with prefix."""
        switch = self._switch.namespace
        for name, address in interfaces.items():
            self.ip_commands(
                f"link add name {name} type veth peer name {self._port}{name[-6:]} netns {switch}",
                f"address add {address} dev {name}",
                f"link set {name} up",
            )
        self._switch.ip_commands(*(f"link set {self._port}{name[-6:]} up" for name in interfaces))

    def ignore(self, others):
        """Drops every IP packet that comes from `others`, and from nobody else. One way only."""
        senders = ", ".join(other.mac for other in others)
        self.filter("partition", "prerouting", *([f"ether saddr {{ {senders} }} drop"] if others else []))

    def lose(self, percent):
        """Drops that share of the packets that arrive."""
        rule = (
            f"iifname eth0 numgen random mod 100 < {percent} drop" if percent < 100 else "iifname eth0 drop"
        )
        self.filter("loss", "prerouting", *([rule] if percent else []))

    def limit_rate(self, bytes_per_second):
        """Packets to and from this host wait in a queue, and leave it at that rate. None lifts the limit."""
        if not shutil.which("tc"):
            pytest.skip("slow links need the tc command of iproute2")
        rate = bytes_per_second or 10**9
        bucket = f"root handle 1: tbf rate {rate}bps burst {max(1600, rate // 100)} limit {_QUEUE_BYTES}"
        # Changed and never deleted, which would drop what waits.
        for namespace, device in ((self, "eth0"), (self._switch, self._port)):
            namespace.run("tc", "qdisc", "replace", "dev", device, *bucket.split())

    def stall(self):
        """Packets wait until the next `limit_rate`."""
        self.limit_rate(_STALLED_BYTES_PER_SECOND)

    def block_multicast(self, blocked=True):
        """As an access point does: sending works, and nothing arrives. Neighbour discovery still passes."""
        rules = ["ip daddr 224.0.0.0/4 drop", "ip6 daddr ff00::/8 meta l4proto udp drop"]
        self.filter("multicast", "prerouting", *(rules if blocked else []))


class Lan:
    """One bridge and its hosts, on 10.77.0.0/16. Stop what runs in the hosts before leaving the `with`."""

    def __init__(self):
        self.hosts = []
        self._cleanup = contextlib.ExitStack()

    def __enter__(self):
        require_namespaces()
        with contextlib.ExitStack() as cleanup:
            self._switch = cleanup.enter_context(contextlib.closing(Namespace()))
            self._switch.sysctl("net.ipv6.conf.default.disable_ipv6", 1)
            self._switch.ip_commands("link add br0 type bridge mcast_snooping 0", "link set br0 up")
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def host(self, *, ipv4=True, ipv6=True, plugged=True, check_duplicates=False):
        """With `check_duplicates`, an IPv6 address is unusable for its first second or two, as in life."""
        number = len(self.hosts) + 1
        host = self._cleanup.enter_context(contextlib.closing(Host(self._switch, number)))
        self.hosts.append(host)
        host.wire(ipv6=ipv6, check_duplicates=check_duplicates)
        if ipv4:
            host.set_address(f"10.77.{number >> 8}.{number & 255}")
        if plugged:
            host.plug()
        return host

    def partition(self, *sides):
        """Each host hears only its own side. Hosts that are not named make one more side."""
        rest = [host for host in self.hosts if not any(host in side for side in sides)]
        for side in (*sides, rest):
            for host in side:
                host.ignore([other for other in self.hosts if other not in side])

    def heal(self):
        """Ends partitions. Packet loss and blocked multicast stay."""
        self.partition()

    def lose(self, percent):
        for host in self.hosts:
            host.lose(percent)

    def block_multicast(self, blocked=True):
        for host in self.hosts:
            host.block_multicast(blocked)
