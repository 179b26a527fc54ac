"""The daemon's settings. One table gives each its flag, its config key and its `PEERD_*` variable.

A flag wins over a variable, and a variable over the config file.
"""

from __future__ import annotations

import argparse
import difflib
import os
import re
import socket
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from peerd import limits
from peerd.api.http.access import read_origin
from peerd.api.http.listener import read_address
from peerd.client.connection.locate import user_socket
from peerd.daemon.boot_key import boot_key
from peerd.daemon.memory_bound import default_quota
from peerd.daemon.pasted_toml import read_toml
from peerd.data.checks import one_of
from peerd.data.names import read_group, read_name, read_seconds
from peerd.data.syntax import read_duration
from peerd.data.textfile import decode_text
from peerd.data.values import brief
from peerd.errors import BadRequest, PeerdError
from peerd.files.bounds import FILE_LINGER_SECONDS
from peerd.limits import Quotas
from peerd.memory import allowed_bytes
from peerd.mesh.hostport import check_address, check_listen
from peerd.version import VERSION


def _home(variable: str, default: str) -> Path:
    return Path(os.environ.get(variable) or Path(default).expanduser()) / "peerd"


@dataclass
class Settings:
    name: str = field(default_factory=lambda: socket.gethostname().partition(".")[0] or "localhost")
    group: str | None = None
    state_dir: Path = field(default_factory=lambda: _home("XDG_STATE_HOME", "~/.local/state"))
    socket: Path = field(default_factory=lambda: Path(user_socket()))
    socket_group: str | None = None
    listen: str | None = None
    peer: list[str] = field(default_factory=list)
    no_discovery: bool = False
    interface: list[str] = field(default_factory=list)
    link_timeout: float = limits.LINK_SILENCE_SECONDS
    key_file: Path | None = None
    http: str | None = None
    http_origin: list[str] = field(default_factory=list)
    fsync: Literal["second", "always"] = "second"
    accept_agents: bool = False
    guest_steps: int | None = None
    guest_memory: int | None = None
    guest_seconds: int | None = None
    log_level: str = "info"
    max_tuples: int | None = None
    max_bytes: int | None = None
    max_waiters: int | None = None
    max_lookups: int | None = None
    max_agents: int | None = None
    max_connections: int | None = None
    max_links: int | None = None
    max_file_bytes: int | None = None
    file_linger: float = FILE_LINGER_SECONDS
    config: Path | None = None
    reset_identity: bool = False

    def quotas(self) -> Quotas:
        size = self.max_bytes or default_quota(allowed_bytes())
        given = {name: getattr(self, f"max_{name}") for name in vars(Quotas())}
        given.update(bytes=size, tuples=self.max_tuples or max(size // 512, 1024))
        return Quotas(**{name: value for name, value in given.items() if value is not None})


def _text(value: object) -> str:
    if type(value) is not str or not value or "\0" in value:
        raise BadRequest(f"expected non-empty text, not {brief(value)}")
    return value


def _path(value: object) -> Path:
    return Path(os.path.expanduser(_text(value)))


def _switch(value: object) -> bool:
    word = str(value).lower()
    if word not in ("1", "true", "yes", "on", "0", "false", "no", "off"):
        raise BadRequest(f"expected true or false, not {brief(value)}")
    return word in ("1", "true", "yes", "on")


def _amount(value: object) -> int:
    if not re.fullmatch(r"[1-9][0-9]{0,14}", str(value)):
        raise BadRequest(f"expected a whole number, 1 or more, not {brief(value)}")
    return int(str(value))


def _size(value: object) -> int:
    found = re.fullmatch(r"([1-9][0-9]{0,14}) ?(?:([KMGT])I?)?B?", str(value).upper())
    if found is None:
        raise BadRequest(f"expected a size such as 500000, 64M or 2G, not {brief(value)}")
    return min(int(found[1]) << 10 * " KMGT".index(found[2] or " "), 2**60)


def _link_timeout(value: object) -> float:
    seconds = read_duration(str(value))
    least, most = limits.LINK_SILENCE_LEAST_SECONDS, limits.LINK_SILENCE_MOST_SECONDS
    if not least <= seconds <= most:
        raise BadRequest(f"expected from {least:g} to {most:g} seconds, not {brief(value)}")
    return seconds


def _linger(value: object) -> float:
    if (seconds := read_duration(str(value))) < 1:
        raise BadRequest(f"expected a second or more, not {brief(value)}")
    return read_seconds(seconds)


class _Option(NamedTuple):
    metavar: str | None  # None for a switch
    read: Callable[[Any], Any]
    help: str
    repeats: bool = False


def _quota(what: str, default: int) -> _Option:
    return _Option("N", _amount, f"most {what} (default: {default})")


_DEFAULTS = Quotas()

OPTIONS = {
    "name": _Option("NAME", read_name, "this host's name in the mesh (default: the machine's name)"),
    "group": _Option("PATH", read_group, "this host's group, such as home/upstairs (default: /)"),
    "state_dir": _Option("DIR", _path, "where tuples and keys are kept (default: ~/.local/state/peerd)"),
    "socket": _Option("PATH", _path, "the socket for clients (default: $XDG_RUNTIME_DIR/peerd/peerd.sock)"),
    "socket_group": _Option("NAME", _text, "a Unix group that may use the socket too"),
    "listen": _Option(
        "HOST:PORT",
        lambda value: check_listen(_text(value)),
        "where other hosts connect (default: port 7337)",
    ),
    "peer": _Option("ADDRESS", lambda value: check_address(_text(value)), "a host to connect to", True),
    "no_discovery": _Option(None, _switch, "do not look for hosts with zeroconf, or announce this one"),
    "interface": _Option("NAME", _text, "look for hosts on this network interface only", True),
    "link_timeout": _Option(
        "SECONDS",
        _link_timeout,
        "how long a link may be silent; a link uses the longer of its two ends' (default: 3)",
    ),
    "key_file": _Option("FILE", _path, "join the mesh whose invite token is in this file"),
    "http": _Option("HOST:PORT", read_address, "serve HTTP here too, with the token in STATE-DIR/http-token"),
    "http_origin": _Option("ORIGIN", read_origin, "let pages from this origin use HTTP", True),
    "fsync": _Option(
        "second|always",
        one_of("second", "always"),
        "sync the disk every second (default), or before each reply",
    ),
    "accept_agents": _Option(None, _switch, "run the LOTOS/M processes that other hosts move here"),
    "guest_steps": _Option("N", _amount, "most steps of one moved process (default: 1000000)"),
    "guest_memory": _Option("SIZE", _size, "most memory of one moved process (default: 64M)"),
    "guest_seconds": _Option("N", _amount, "longest stay of one moved process (default: 86400)"),
    "log_level": _Option(
        "LEVEL", one_of("debug", "info", "warning", "error"), "debug, info (default), warning or error"
    ),
    "max_bytes": _Option("SIZE", _size, "the memory budget, such as 2G (default: a quarter, up to 1G)"),
    "max_tuples": _Option("N", _amount, "most tuples (default: one for each 512 bytes of --max-bytes)"),
    "max_waiters": _quota("waiting requests", _DEFAULTS.waiters),
    "max_lookups": _quota("open lookups", _DEFAULTS.lookups),
    "max_agents": _quota("agents", _DEFAULTS.agents),
    "max_connections": _quota("clients", _DEFAULTS.connections),
    "max_links": _quota("direct links to other hosts", _DEFAULTS.links),
    "max_file_bytes": _Option("SIZE", _size, "most disk space for files (default: half of what is free)"),
    "file_linger": _Option("TIME", _linger, "how long a file stays that no tuple refers to (default: 10m)"),
    "config": _Option(
        "FILE", _path, "a TOML file of settings (default: ~/.config/peerd/peerd.toml, if there)"
    ),
}

_EPILOG = """\
Each flag is also a key of the config file (state-dir = "/data") and a variable (PEERD_STATE_DIR=/data).

examples:
  peerd                                  run with defaults; `peerctl invite` prints the token for others
  peerd --name garage --key-file token   join a mesh, and find its hosts on this network
  peerd --peer 192.168.1.20:7337         also connect to a host that discovery cannot find
"""


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="peerd",
        usage="peerd [OPTION]...",
        description="Runs this device's peerd daemon. Programs and `peerctl` use it through its socket.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    for name, option in OPTIONS.items():
        if option.metavar is None:
            parser.add_argument(_flag(name), action="store_true", help=option.help)
        elif option.repeats:
            parser.add_argument(
                _flag(name), action="append", metavar=option.metavar, help=f"{option.help} (repeatable)"
            )
        else:
            parser.add_argument(_flag(name), metavar=option.metavar, help=option.help)
    parser.add_argument(
        "--reset-identity",
        action="store_true",
        help="give this host a new id, as a cloned card needs, and exit",
    )
    parser.add_argument("--version", action="version", version=f"peerd {VERSION}")
    return parser


def _read(name: str, value: Any, source: str) -> Any:
    option = OPTIONS[name]
    try:
        if option.repeats:
            return [option.read(item) for item in (value if type(value) is list else [value])]
        return option.read(value)
    except PeerdError as error:
        raise BadRequest(f"{source}: {error.message}") from None


def _from_variables(variables: Mapping[str, str]) -> dict[str, Any]:
    values = {}
    for name, option in OPTIONS.items():
        variable = f"PEERD_{name.upper()}"
        if text := variables.get(variable):
            values[name] = _read(name, text.replace(",", " ").split() if option.repeats else text, variable)
    return values


def _from_file(path: Path) -> dict[str, Any]:
    try:
        table = read_toml(decode_text(path.read_bytes(), str(path)))
    except OSError as error:
        raise BadRequest(f"cannot read the config file {path}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise BadRequest(
            f'{path} is not TOML: {error}; text needs straight quotes, as in name = "garage"'
        ) from None
    values: dict[str, Any] = {}
    names = [name for name in OPTIONS if name != "config"]
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in names:
            close = difflib.get_close_matches(name.lower(), names, 1)
            hint = f"did you mean {_flag(close[0])[2:]}?" if close else "`peerd --help` lists the settings"
            raise BadRequest(f"{path}: unknown setting {brief(key)}; {hint}")
        if name in values:
            raise BadRequest(f"{path}: {key} is set twice")
        values[name] = _read(name, value, f"{path}: {key}")
        if isinstance(values[name], Path):
            values[name] = path.parent / values[name]
    return values


def read_settings(arguments: Sequence[str], variables: Mapping[str, str]) -> Settings:
    flags = vars(_parser().parse_args(arguments))
    reset = flags.pop("reset_identity", False)
    values = _from_variables(variables) | {
        name: _read(name, value, _flag(name)) for name, value in flags.items()
    }
    default = _home("XDG_CONFIG_HOME", "~/.config") / "peerd.toml"
    config = values.get("config") or (default if os.path.exists(default) else None)
    if config is not None:
        values = _from_file(config) | values | {"config": config}
    if "key_file" not in values:
        values["key_file"] = boot_key(variables)
    return Settings(**values, reset_identity=reset)
