"""This machine's network interfaces: which are up, their addresses, and when that changes."""

from __future__ import annotations

import asyncio
import contextlib
import fcntl
import ipaddress
import socket
import struct
import sys
from collections.abc import Callable
from typing import NamedTuple

# Where the kernel does not tell of changes. It leaves time to find peers within five seconds.
INTERFACE_POLL_SECONDS = 1.0
# Changes come in bursts: a link, then each of its addresses.
INTERFACE_SETTLE_SECONDS = 0.1

Ip = ipaddress.IPv4Address | ipaddress.IPv6Address

_LINUX = sys.platform == "linux"
_GET_FLAGS = 0x8913 if _LINUX else 0xC0206911
_UP, _LOOPBACK, _POINT_TO_POINT, _RUNNING = 0x1, 0x8, 0x10, 0x40
_MULTICAST = 0x1000 if _LINUX else 0x8000
# Netlink's groups for links, IPv4 addresses and IPv6 addresses.
_CHANGES = 0x1 | 0x10 | 0x100
# The usual names of interfaces that lead to containers, virtual machines and VPNs.
_VIRTUAL = (
    "docker",
    "br-",
    "veth",
    "virbr",
    "vmnet",
    "vbox",
    "cni",
    "cali",
    "flannel",
    "lxc",
    "lxd",
    "dummy",
)
_TUNNELS = ("tun", "utun", "tap", "wg", "tailscale", "zt")


class Interface(NamedTuple):
    name: str
    number: int
    flags: int
    addresses: tuple[ipaddress.IPv4Interface | ipaddress.IPv6Interface, ...]

    @property
    def loopback(self) -> bool:
        return bool(self.flags & _LOOPBACK)

    @property
    def tunnel(self) -> bool:
        return bool(self.flags & _POINT_TO_POINT)

    @property
    def multicast(self) -> bool:
        return bool(self.flags & (_MULTICAST | _LOOPBACK))

    @property
    def ips(self) -> list[Ip]:
        return [address.ip for address in self.addresses]

    @property
    def link_local(self) -> bool:
        """True if it can reach IPv6 link-local addresses."""
        return any(ip.version == 6 and ip.is_link_local for ip in self.ips)

    def reaches(self, ip: Ip) -> bool:
        """True if `ip` is on one of its subnets."""
        return any(ip in address.network for address in self.addresses)


def list_interfaces() -> list[Interface]:
    """Those that are up and have an address, with the likeliest to lead to other hosts first."""
    import ifaddr  # It loads ctypes, which a daemon on loopback never needs.

    found: dict[str, Interface] = {}
    for adapter in ifaddr.get_adapters():
        # An alias such as eth0:1 is one more address of eth0.
        name = adapter.name.partition(":")[0]
        # An interface may go while it is being read.
        with contextlib.suppress(OSError):
            interface = found.get(name) or Interface(name, socket.if_nametoindex(name), _flags(name), ())
            addresses = tuple(
                ipaddress.ip_interface((ip.ip if isinstance(ip.ip, str) else ip.ip[0], ip.network_prefix))
                for ip in adapter.ips
                if isinstance(ip.ip, str) or _ready(ip.ip)
            )
            found[name] = interface._replace(addresses=interface.addresses + addresses)
    usable = [
        each for each in found.values() if each.addresses and each.flags & _UP and each.flags & _RUNNING
    ]
    return sorted(usable, key=_rank)


def reachable_ips(interfaces: list[Interface], bound: list[Ip]) -> list[Ip]:
    """The addresses on `interfaces` at which a host that listens on `bound` answers."""
    exact = {ip.packed for ip in bound}
    versions = {ip.version for ip in bound if ip.is_unspecified}
    return [ip for each in interfaces for ip in each.ips if ip.version in versions or ip.packed in exact]


def _rank(interface: Interface) -> tuple[bool, bool, bool, int]:
    virtual = interface.tunnel or interface.name.startswith(_VIRTUAL + _TUNNELS)
    unconfigured = all(ip.is_link_local for ip in interface.ips)
    return interface.loopback, virtual, unconfigured, interface.number


def _flags(name: str) -> int:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        reply = fcntl.ioctl(sock, _GET_FLAGS, struct.pack("16s24x", name.encode(errors="surrogateescape")))
    return int(struct.unpack_from("H", reply, 16)[0])


def _ready(address: tuple[str, int, int]) -> bool:
    """A new IPv6 address is listed a second or two before it can be used."""
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.bind((address[0], 0, 0, address[2]))
    except OSError:
        return False
    return True


class InterfaceWatcher:
    """Keeps `interfaces` current, and calls `on_change` after each change."""

    def __init__(self, on_change: Callable[[], object]) -> None:
        self.interfaces: list[Interface] = []
        self._on_change = on_change
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._netlink: socket.socket | None = None

    def start(self) -> None:
        self._netlink = _open_netlink()
        if self._netlink is not None:
            self._loop.add_reader(self._netlink.fileno(), self._notified)
        self._scan()

    def close(self) -> None:
        self._close_netlink()
        if self._timer is not None:
            self._timer.cancel()

    def _close_netlink(self) -> None:
        if self._netlink is not None:
            self._loop.remove_reader(self._netlink.fileno())
            self._netlink.close()
            self._netlink = None

    def _notified(self) -> None:
        # The next scan sees everything that the notices could say. Closing the socket until then also
        # spares us its overflow, after which uvloop would stop watching it.
        self._close_netlink()
        self._restart_in(INTERFACE_SETTLE_SECONDS)

    def _restart_in(self, seconds: float) -> None:
        def restart() -> None:
            before = self.interfaces
            self.close()
            self.start()
            if self.interfaces != before:
                self._on_change()

        if self._timer is not None:
            self._timer.cancel()
        self._timer = self._loop.call_later(seconds, restart)

    def _scan(self) -> None:
        try:
            self.interfaces = list_interfaces()
        except OSError:
            self._close_netlink()
        if self._netlink is None:
            self._restart_in(INTERFACE_POLL_SECONDS)


def _open_netlink() -> socket.socket | None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError), contextlib.ExitStack() as opened:
            sock = opened.enter_context(socket.socket(socket.AF_NETLINK, socket.SOCK_RAW))
            sock.bind((0, _CHANGES))
            sock.setblocking(False)
            opened.pop_all()
            return sock
    return None
