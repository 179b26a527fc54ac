"""`HOST:PORT`, as people write it for `--peer` and `--listen` and as hosts tell it to each other."""

from __future__ import annotations

import ipaddress
import re

from peerd import limits
from peerd.data.values import brief
from peerd.errors import BadRequest

DEFAULT_PORT = 7337

_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[^:\[\]]*))(?::(?P<port>[^:]*))?")
_HOST_NAME = re.compile(r"(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?")
_EXAMPLES = "write it like kitchen.local:7337, 192.168.1.20:7337 or [fe80::1%eth0]:7337"


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def split_address(text: object) -> tuple[str, int]:
    """The host, which may be empty, and the port, which may be 0. Without a port it is the default one."""
    if type(text) is not str or not text.strip():
        raise BadRequest(f"an address is HOST:PORT, not {brief(text)}; {_EXAMPLES}")
    match = _ADDRESS.fullmatch(text.strip()) if len(text) <= limits.NAME_CHARS else None
    if match is None:
        raise BadRequest(f"{brief(text)} is not HOST:PORT (IPv6 goes in square brackets); {_EXAMPLES}")
    host, port = match["ipv6"] or match["host"], match["port"]
    if not (_is_ip(host, 6) if match["ipv6"] else _is_host(host)):
        raise BadRequest(f"{brief(host)} is not a host name or an IP address; {_EXAMPLES}")
    if port is None:
        return host, DEFAULT_PORT
    if not (port.isascii() and port.isdigit() and int(port) <= 65535):
        raise BadRequest(f"the port in {brief(text)} must be a number up to 65535; {_EXAMPLES}")
    return host, int(port)


def _is_host(host: str) -> bool:
    # A resolver would read 7337 or 192.168.1 as some address that nobody meant.
    if host and not host.strip("0123456789."):
        return _is_ip(host, 4)
    return not host or _HOST_NAME.fullmatch(host) is not None


def _is_ip(host: str, version: int) -> bool:
    try:
        return ipaddress.ip_address(host).version == version and host.isprintable() and " " not in host
    except ValueError:
        return False


def check_address(text: object) -> str:
    """An address to dial, in its one spelling."""
    if type(text) is str and "://" in text:
        raise BadRequest(f"this version of peerd dials only HOST:PORT, not {brief(text)}; {_EXAMPLES}")
    host, port = split_address(text)
    if not host or not port:
        raise BadRequest(
            f"{brief(text)} needs the other host's address and port, which `peerctl status` shows there; "
            + _EXAMPLES
        )
    return join_address(host, port)


def check_listen(text: object) -> str:
    """An address to listen on, in its one spelling. No host means every address, and port 0 a free port."""
    if type(text) is int or (type(text) is str and text.strip().isdigit()):
        text = f":{str(text).strip()}"
    return join_address(*split_address(text))
