"""`peerctl scan`: list this host's tuples."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, field_cell, show_list
from peerd.client.connection.plain import Message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def scan(parser: Parser) -> Run:
    parser.explain(
        "[FIELD...]",
        f"{flags.PATTERNS}\n\nThe exit status is 1 if a pattern was given and nothing matched.",
        "peerctl scan",
        "peerctl scan temp _ '?t' --where 't < 5' --limit 10",
        "peerctl scan --counts                   # how many begin with each first field",
        "peerctl scan --json > backup.jsonl      # restore with: peerctl out --stdin",
    )
    flags.add_pattern(parser)
    parser.add_argument("--limit", metavar="N", type=flags.count, help="list at most N tuples")
    parser.add_argument("--counts", action="store_true", help="count the tuples by their first field")
    flags.add_reconnect(parser)
    return _run_scan


def _run_scan(args: Namespace) -> int:
    request = {
        "pattern": flags.pattern(args) if args.pattern else None,
        **flags.given(args, "where", "limit"),
    }
    session = Session(args, prints=True)
    if args.counts:
        return _show_counts(args, session.call("scan", request | {"counts": True}))
    results = Results(args, (), lambda fields: [field_cell(field) for field in fields])

    def show(event: Message) -> None:
        if event["event"] == "gap":
            results.flush()
        else:
            results.add(event["tuple"], more_follow=session.has_more(results.gather_seconds))

    try:
        session.call("scan", request, show)
    finally:
        results.flush()
    results.finish("no tuple matched" if args.pattern else "the space is empty")
    return 1 if args.pattern and not results.count else 0


def _show_counts(args: Namespace, reply: Message) -> int:
    table = Results(args, ("COUNT", "FIRST FIELD"), lambda it: [str(it["count"]), field_cell(it["first"])])
    show_list(table, reply["counts"], "no first field was counted")
    if others := reply["count"] - sum(it["count"] for it in reply["counts"]):
        output.note(f"{output.counted(others, 'tuple')} with other first fields")
    return 1 if args.pattern and not reply["count"] else 0
