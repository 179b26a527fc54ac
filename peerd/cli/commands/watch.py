"""`peerctl watch`: print the matching shared tuples, and then each change."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, field_cell
from peerd.client.connection.plain import Message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def watch(parser: Parser) -> Run:
    parser.explain(
        "FIELD...",
        f"{flags.PATTERNS}\n\nIt prints a set event for each present match, then current, and then set and\n"
        "unset events. If the daemon restarts, it prints gap and then what it missed.",
        "peerctl watch temp _ _",
        "peerctl watch temp _ '?t' --where 't > 25'",
    )
    flags.add_pattern(parser)
    flags.add_timeout(parser, "stop after this time; 0 stops after the present matches")
    return _run_watch


def _cells(event: Message) -> list[str]:
    if "tuple" not in event:
        return [event["event"]]
    is_set = event["event"] == "set"
    what = ["set", event["host"], f"{event['age']:.0f}s"] if is_set else [event["reason"], "", ""]
    return [*what, *map(field_cell, event["tuple"])]


def _run_watch(args: Namespace) -> None:
    request = {"pattern": flags.pattern(args), **flags.given(args, "where", "timeout")}
    session = Session(args, prints=True, reconnect=True)
    results = Results(args, ("EVENT", "HOST", "AGE", "TUPLE"), _cells)

    def show(event: Message) -> None:
        results.add(event, more_follow=event["event"] != "gap" and session.has_more(results.gather_seconds))

    try:
        session.call("watch", request, show)
    finally:
        results.flush()
