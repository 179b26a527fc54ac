"""`peerctl web`. It opens a TCP port and lends it to the daemon, which serves the dashboard there."""

from __future__ import annotations

import contextlib
import ipaddress
import json
import os
import secrets
import socket
import subprocess
import sys
import time
from argparse import Namespace
from urllib.parse import quote

from peerd.api.http import listener
from peerd.api.http.access import read_origin
from peerd.cli import output
from peerd.cli.parser import Parser
from peerd.client.connection.locate import open_socket
from peerd.client.connection.plain import refusal
from peerd.errors import NoDaemon
from peerd.mesh.hostport import join_address, split_address

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

# Between tries to reach a daemon that has stopped.
WEB_RETRY_SECONDS = 0.25


def web(parser: Parser) -> Run:
    parser.explain(
        "[PLUGIN]",
        "It runs until you stop it. Whoever has the printed address can use the daemon as you can,\n"
        "and nothing is encrypted, so listen beyond this machine only on a network that you trust.",
        "peerctl web",
        "peerctl web --listen 0.0.0.0:8080 --no-open    # for a phone on the same network",
        "peerctl web --origin http://localhost:5173     # for your own page too",
    )
    parser.add_argument(
        "plugin", nargs="?", metavar="PLUGIN", help="open this plugin's page; may end in ?QUERY"
    )
    parser.add_argument(
        "--listen",
        metavar="HOST:PORT",
        type=listener.read_address,
        help="where to serve (default: a free port, for this machine only)",
    )
    parser.add_argument("--no-open", action="store_true", help="only print the address")
    parser.add_argument(
        "--origin", action="append", type=read_origin, help="let pages from this origin connect (repeatable)"
    )
    return _run


def _run(args: Namespace) -> None:
    address = args.listen or "127.0.0.1:0"
    token = secrets.token_urlsafe(24)
    ticket = None if args.no_open else secrets.token_urlsafe(24)
    terms = [token, args.origin or [], split_address(address)[0]]
    with listener.bind(address) as port:
        daemon = _lend(args.socket, port, [*terms, ticket])
        urls = [f"http://{place}{_path(args.plugin)}" for place in _places(port)]
        for url in urls:
            link = f"{url}#token={token}"
            output.write(output.json_line({"url": link, "token": token}) if args.json else f"{link}\n")
        if ticket is not None:
            _open_browser(f"{urls[0]}#ticket={ticket}")
        output.hint("serving the dashboard; press Ctrl-C to stop")
        while True:
            with daemon, contextlib.suppress(OSError):
                daemon.recv(1)
            output.note("the daemon has stopped; waiting for it to start again")
            daemon = _lend_again(args.socket, port, [*terms, None])
            output.note("the daemon is back")


def _lend(path: str | None, port: socket.socket, terms: list[object]) -> socket.socket:
    """The daemon serves on `port` until the connection that this returns is closed."""
    daemon = socket.socket(fileno=open_socket(path).detach())
    try:
        socket.send_fds(daemon, [b"\2" + json.dumps(terms).encode()], [port.fileno()])
        with daemon.makefile("rb") as replies:
            reply = json.loads(replies.readline(4096))
        if reply["ok"]:
            return daemon
    except (OSError, ValueError, LookupError, TypeError):
        daemon.close()
        raise NoDaemon("the daemon did not answer; check that it is running with `peerctl status`") from None
    daemon.close()
    raise refusal(reply)


def _lend_again(path: str | None, port: socket.socket, terms: list[object]) -> socket.socket:
    while True:
        time.sleep(WEB_RETRY_SECONDS)
        with contextlib.suppress(NoDaemon):
            return _lend(path, port, terms)


def _path(plugin: str | None) -> str:
    if not plugin:
        return "/"
    name, mark, query = plugin.partition("?")
    return f"/plugins/{quote(name, safe='')}/{mark}{quote(query, safe='=&%+')}"


def _places(port: socket.socket) -> list[str]:
    """This machine's own way in comes first."""
    host, number = port.getsockname()[:2]
    if not ipaddress.ip_address(host).is_unspecified:
        return [join_address(host, number)]
    from peerd.mesh.interfaces import list_interfaces, reachable_ips

    others = reachable_ips(list_interfaces(), [ipaddress.ip_address("0.0.0.0")])
    return [join_address(ip, number) for ip in dict.fromkeys(["127.0.0.1", *map(str, others)])]


def _open_browser(url: str) -> None:
    # With no screen, Python would start a text browser, which cannot show the page.
    if sys.platform != "darwin" and not any(map(os.environ.get, ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY"))):
        output.note("there is no screen here; open the address yourself, or see --listen")
        return
    # A process of its own, since some browsers return only when they are closed.
    subprocess.Popen(
        [sys.executable, "-I", "-m", "webbrowser", "-t", url],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
