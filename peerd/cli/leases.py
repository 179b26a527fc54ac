"""`ack`, `release`, `renew` and `leases`."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session, asking
from peerd.cli.tables import Results, field_cell, show_list
from peerd.client.connection.plain import Message
from peerd.data import syntax

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def _add_lease(parser: Parser) -> None:
    parser.add_either("lease", "LEASE", "the lease that `peerctl in --lease` printed")


def ack(parser: Parser) -> Run:
    parser.explain(
        "LEASE",
        "",
        "lease=$(peerctl in job _ --lease 5m | jq -r .lease)",
        """peerctl ack "$lease" --out '(result, 42)'""",
    )
    _add_lease(parser)
    parser.add_argument(
        "--out",
        action="append",
        metavar="TUPLE",
        type=lambda word: syntax.read_list(word, flags.read_file),
        help="store this tuple, in brackets, at the leased tuple's home in the same step; may be repeated",
    )
    return asking("ack", "lease", "out")


def release(parser: Parser) -> Run:
    parser.explain("LEASE", "", 'peerctl release "$lease"')
    _add_lease(parser)
    parser.add_argument("--unused", action="store_true", help="do not count this as a failed delivery")
    return asking("release", "lease", "unused")


def renew(parser: Parser) -> Run:
    parser.explain("LEASE TIME", "", 'peerctl renew "$lease" 5m')
    _add_lease(parser)
    parser.add_either("seconds", "TIME", "how long it lasts from now", type=syntax.read_duration)
    return asking("renew", "lease", "seconds")


def leases(parser: Parser) -> Run:
    parser.explain("", "A leased tuple is hidden from scan, rd and in.", "peerctl leases")
    return _run_leases


def _cells(lease: Message) -> list[str]:
    left = f"{lease['seconds']:.0f}s"
    return [lease["lease"], left, str(lease["deliveries"]), *map(field_cell, lease["tuple"])]


def _run_leases(args: Namespace) -> None:
    reply = Session(args).call("leases", {})
    results = Results(args, ("LEASE", "LEFT", "TRIES", "TUPLE"), _cells, whole=1)
    show_list(results, reply["leases"], "no tuple of this host is leased")
    if reply.get("more"):
        output.note(f"{reply['more']} more are not listed")
