"""Who may use an HTTP listener: the checks of the token, of Host and of Origin."""

from __future__ import annotations

import hmac
import ipaddress
import re
import secrets
import socket
from collections.abc import Iterable
from pathlib import Path

from peerd.data.textfile import decode_text
from peerd.data.values import brief
from peerd.errors import BadRequest, Denied, Full, StorageError
from peerd.statefile import replace_file

TOKEN_FILE = "http-token"

# What both an Authorization header and a WebSocket subprotocol can carry.
_TOKEN = re.compile(r"[A-Za-z0-9_-]{22,256}")
_AUTHORITY = r"(?P<host>\[[0-9a-f:.]+\]|[a-z0-9_.-]+)(?::(?P<port>[0-9]{1,5}))?"
_ORIGIN = re.compile(rf"(?P<scheme>[a-z][a-z0-9+.-]*)://{_AUTHORITY}/?")
_DEFAULT_PORTS = {"http": "80", "https": "443"}


def read_token(value: object) -> str:
    if type(value) is not str or not _TOKEN.fullmatch(value):
        raise BadRequest("an HTTP token is 22 to 256 letters, digits, - or _")
    return value


def load_token(state_dir: Path) -> str:
    """The token of `--http`, made on first use."""
    path = state_dir / TOKEN_FILE
    try:
        if not path.exists():
            replace_file(path, f"{secrets.token_urlsafe(24)}\n".encode())
        if path.stat().st_mode & 0o077:
            path.chmod(0o600)
        return read_token(decode_text(path.read_bytes(), "the token").strip())
    except OSError as error:
        raise StorageError(f"cannot keep the HTTP token in {path}: {error.strerror}") from None
    except BadRequest:
        # The reader's own message could quote a part of the token.
        raise BadRequest(
            f"{path} must hold 22 to 256 letters, digits, - or _; delete it to get a new token"
        ) from None


def read_origin(value: object) -> str:
    """An origin as browsers spell it."""
    found = _ORIGIN.fullmatch(value.strip().lower()) if type(value) is str else None
    if found is None:
        raise BadRequest(
            f"{brief(value)} is not an origin; write it like http://localhost:5173, with no path or wildcard"
        )
    scheme, host, port = found.group("scheme", "host", "port")
    return f"{scheme}://{host}" + ("" if port in (None, _DEFAULT_PORTS.get(scheme)) else f":{port}")


def too_many_clients(most: int) -> Full:
    return Full(f"the daemon has {most} clients already; close some, or raise --max-connections")


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return False
    return True


def _same(given: str, secret: str) -> bool:
    return given.isascii() and hmac.compare_digest(given, secret)


class Access:
    """Without a `token` it is for the Unix socket, whose permissions already say who may use it."""

    def __init__(
        self, token: str | None, origins: Iterable[str] = (), name: str = "", ticket: str | None = None
    ) -> None:
        self._token = token
        self._ticket = ticket
        self._origins = set(origins)
        machine = socket.gethostname().lower()
        short = machine.partition(".")[0]
        self._names = {"localhost", machine, short, f"{short}.local", name.lower()}
        self._names.update(found["host"] for found in map(_ORIGIN.fullmatch, self._origins) if found)

    def check_site(self, host: str, origin: str | None) -> None:
        """Keeps out other sites' pages, even one that has pointed its own name at this machine."""
        if self._token is None and origin is None:
            return
        found = re.fullmatch(_AUTHORITY, host.lower())
        if found is None or not (
            found["host"].removesuffix(".") in self._names or _is_address(found["host"])
        ):
            raise Denied(
                f"this daemon does not answer to the name {brief(host)}; use its IP address, or allow "
                "http://NAME:PORT with `peerd --http-origin` or `peerctl web --origin`"
            )
        if origin is not None and origin != f"http://{host.lower()}" and origin not in self._origins:
            raise Denied(
                f"pages from {brief(origin)} may not use this daemon; "
                "allow that origin with `peerd --http-origin` or `peerctl web --origin`"
            )

    def admits(self, token: str) -> bool:
        return self._token is None or _same(token, self._token)

    def redeem(self, ticket: str) -> str | None:
        """The token, once. Other users can read a browser's command line, so only a ticket goes there."""
        if self._ticket is None or not _same(ticket, self._ticket):
            return None
        self._ticket = None
        return self._token
