"""`peerctl leases`: list this host's leased tuples."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, field_cell, show_list
from peerd.client.connection.plain import Message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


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
