"""`peerctl outbox`: list the tuples that wait for other hosts."""

from __future__ import annotations

import contextlib
from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, field_cell, show_list
from peerd.client.connection.plain import Message
from peerd.errors import BadRequest
from peerd.limits import MIB

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def outbox(parser: Parser) -> Run:
    parser.explain(
        "",
        "A large tuple shows how much of it has crossed. A tuple is in doubt if it was sent\n"
        "but its arrival was never confirmed.",
        "peerctl outbox",
        "peerctl outbox --host garage",
    )
    parser.add_argument("--host", help="only the tuples for this host")
    parser.add_argument(
        "--shorten", action="store_true", help="cut large tuples short, even if all would fit"
    )
    return _run_outbox


def _state(entry: Message) -> str:
    if entry["in_doubt"]:
        return "in doubt"
    if entry.get("sent"):
        return f"{100 * entry['sent'] // entry['size']}% of {entry['size'] / MIB:.1f} MiB"
    return "waiting"


def _cells(entry: Message) -> list[str]:
    return [entry["host"] or f"group {entry.get('group')}", _state(entry), *map(field_cell, entry["tuple"])]


def _run_outbox(args: Namespace) -> None:
    session, request = Session(args), flags.given(args, "host", "shorten")
    reply = session.call("outbox", request)
    if reply.get("more") and not args.shorten:
        # A daemon of 0.1.0 cannot shorten.
        with contextlib.suppress(BadRequest):
            reply = session.call("outbox", request | {"shorten": True})
        if any("shortened" in entry for entry in reply["tuples"]):
            output.note("the tuples are too large to list whole, so the large ones are cut short")
    show_list(Results(args, ("HOST", "STATE", "TUPLE"), _cells), reply["tuples"], "no tuple is waiting")
    if reply.get("more"):
        advice = "" if args.host else "; narrow the list with --host"
        output.note(f"{reply['more']} more are not listed{advice}")
