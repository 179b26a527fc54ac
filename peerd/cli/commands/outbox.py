"""`peerctl outbox`: list the tuples that wait for other hosts."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, field_cell, show_list
from peerd.client.connection.plain import Message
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
    reply = Session(args).call("outbox", flags.given(args, "host"))
    show_list(Results(args, ("HOST", "STATE", "TUPLE"), _cells), reply["tuples"], "no tuple is waiting")
    if reply.get("more"):
        output.note(f"{reply['more']} more are not listed; narrow the list with --host")
