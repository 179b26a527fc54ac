"""`HOST:PORT` and URLs, as people write them for `--peer` and `--listen` and as hosts tell each other."""

from __future__ import annotations

import importlib.util
import ipaddress
import re
from urllib.parse import unquote

from peerd import limits
from peerd.data.values import brief
from peerd.errors import BadRequest

DEFAULT_PORT = 7337

_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[^:\[\]]*))(?::(?P<port>[^:]*))?")
_HOST_NAME = re.compile(r"(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?")
_EXAMPLES = "write it like kitchen.local:7337, 192.168.1.20:7337 or [fe80::1%eth0]:7337"
_URL = re.compile(
    r"(?P<scheme>[A-Za-z0-9]+)://(?:(?P<login>[^/?#]*)@)?(?P<place>[^/?#@]*)(?P<path>/[^?#@]*)?(?P<query>\?[^#@]*)?"
)
_PEER_PORTS = {"ws": 80, "wss": 443, "nats": 4222}
_URL_EXAMPLES = "write it like ws://kitchen:7337, wss://example.org/peerd or nats://USER:PASSWORD@hub:4222"


class Url(str):
    """As text it has no credentials and no query, so no log or report that holds it can show them."""

    scheme: str
    host: str
    port: int
    target: str  # the path and the query
    user: str | None
    password: str | None

    def __eq__(self, other: object) -> bool:
        # A new password makes a new address, so that reloading the settings applies it.
        return super().__eq__(other) is True and (not isinstance(other, Url) or vars(self) == vars(other))

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def split_address(text: object, default_port: int = DEFAULT_PORT) -> tuple[str, int]:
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
        return host, default_port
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


def read_url(text: str, ports: dict[str, int]) -> Url:
    """`ports` has each allowed scheme's default. No error quotes the text: any part may be a password."""
    match = _URL.fullmatch(text.strip()) if len(text) <= limits.URL_CHARS else None
    if match is None:
        raise BadRequest(
            "the URL cannot be read (in a password, / ? and # are %2F, %3F and %23; in a path, @ is %40)"
        )
    scheme, path = match["scheme"].lower(), match["path"] or "/"
    if scheme not in ports:
        raise BadRequest(f"the URL must start with {' or '.join(f'{each}://' for each in ports)}")
    try:
        host, port = split_address(match["place"], ports[scheme])
    except BadRequest:
        host, port = "", 0
    if not host or not port:
        raise BadRequest("the URL needs a host name or an IP address, and any port must be from 1 to 65535")
    url = Url(f"{scheme}://{join_address(host, port)}{'' if path == '/' else path}")
    url.scheme, url.host, url.port, url.target = scheme, host, port, path + (match["query"] or "")
    if not re.fullmatch(r"[!-~]+", url.target):
        raise BadRequest("the URL's path must be ASCII, with %20 for a space")
    user, colon, password = (match["login"] or "").partition(":")
    url.user = unquote(user) if match["login"] else None
    url.password = unquote(password) if colon else None
    return url


def _check_url(text: str) -> Url:
    try:
        url = read_url(text, _PEER_PORTS)
    except BadRequest as error:
        raise BadRequest(f"{error.message}; {_URL_EXAMPLES}") from None
    if url.scheme == "nats" and url.target != "/":
        raise BadRequest(f"a nats:// URL ends with its port; {_URL_EXAMPLES}")
    if url.scheme == "nats" and importlib.util.find_spec("nats") is None:
        raise BadRequest("nats:// needs the package nats-py; install it with: pip install 'peerd[nats]'")
    return url


def check_address(text: object) -> str:
    """An address to dial, in its one spelling: `HOST:PORT`, or a `Url`."""
    if isinstance(text, Url):
        return text
    if type(text) is str and ("://" in text or "@" in text):
        return _check_url(text)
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
