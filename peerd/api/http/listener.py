"""The address of an HTTP listener, for `peerd --http` and `peerctl web --listen` alike."""

from __future__ import annotations

import os
import socket

from peerd.data.values import brief
from peerd.errors import BadRequest, PeerdError
from peerd.mesh.hostport import check_listen, join_address, split_address


def read_address(value: object) -> str:
    """HOST:PORT in its one spelling. A port alone means loopback: the network must be asked for by name."""
    host, port = split_address(check_listen(value))
    if not str(value).strip().rpartition(":")[2].isdigit():
        raise BadRequest(f"{brief(value)} needs a port; write it like 127.0.0.1:8080 or 0.0.0.0:8080")
    return join_address(host or "127.0.0.1", port)


def bind(address: str) -> socket.socket:
    host, port = split_address(address)
    try:
        # IPv4 first, so that localhost is 127.0.0.1.
        family, _, _, _, place = min(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        both = host == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(place, family=family, dualstack_ipv6=both)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "the name is unknown"
        raise PeerdError(f"cannot serve HTTP on {address}: {cause}; choose another address or port") from None
