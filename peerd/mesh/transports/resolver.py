"""Turns a host into socket addresses without holding up the loop."""

from __future__ import annotations

import asyncio
import concurrent.futures
import errno
import ipaddress
import socket
import threading
from typing import Any

from peerd import limits
from peerd.mesh.interfaces import list_interfaces

Endpoint = tuple[socket.AddressFamily, tuple[Any, ...]]

_lookups: dict[tuple[str, int], concurrent.futures.Future[list[Endpoint]]] = {}


async def resolve(host: str, port: int) -> list[Endpoint]:
    """At least one endpoint. Raises `OSError`."""
    try:
        ip = ipaddress.ip_address(host)
    except ValueError:
        return await asyncio.wrap_future(_start_lookup(host, port))
    if isinstance(ip, ipaddress.IPv4Address):
        return [(socket.AF_INET, (host, port))]
    return [(socket.AF_INET6, (host.partition("%")[0], port, 0, scope)) for scope in _scopes(ip)]


def _scopes(ip: ipaddress.IPv6Address) -> list[int]:
    if not ip.is_link_local:
        return [0]
    if ip.scope_id:
        numbered = ip.scope_id.isascii() and ip.scope_id.isdigit() and len(ip.scope_id) < 10
        return [int(ip.scope_id) if numbered else socket.if_nametoindex(ip.scope_id)]
    # A scope means nothing on another host, so hosts tell each other none. Try every interface.
    scopes = [interface.number for interface in list_interfaces() if interface.link_local]
    if not scopes:
        raise OSError(errno.ENETUNREACH, "no interface has IPv6")
    return scopes[: limits.DIAL_ENDPOINTS]


def _start_lookup(host: str, port: int) -> concurrent.futures.Future[list[Endpoint]]:
    # A thread of its own: in the loop's pool, a stuck lookup would hold up disk work and the daemon's exit.
    if (lookup := _lookups.get((host, port))) is None:
        if len(_lookups) >= limits.RESOLVER_THREADS:
            raise OSError(errno.EAGAIN, "too many names are being looked up")
        lookup = _lookups[host, port] = concurrent.futures.Future()
        lookup.set_running_or_notify_cancel()
        threading.Thread(target=_look_up, args=(host, port), name="peerd-resolver", daemon=True).start()
    return lookup


def _look_up(host: str, port: int) -> None:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        _lookups.pop((host, port)).set_exception(socket.gaierror(socket.EAI_NONAME, "the name is not known"))
    else:
        endpoints: dict[Endpoint, None] = {(family, target): None for family, _, _, _, target in found}
        _lookups.pop((host, port)).set_result(list(endpoints)[: limits.DIAL_ENDPOINTS])
