"""`peerctl scan`: list this host's tuples."""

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


def scan(parser: Parser) -> Run:
    parser.explain(
        "[FIELD...]",
        f"{flags.PATTERNS}\n\nThe exit status is 1 if a pattern was given and nothing matched.",
        "peerctl scan",
        "peerctl scan temp _ '?t' --where 't < 5' --limit 10",
        "peerctl scan --json > backup.jsonl      # restore with: peerctl out --stdin",
    )
    flags.add_pattern(parser)
    parser.add_argument("--limit", metavar="N", type=flags.count, help="list at most N tuples")
    flags.add_reconnect(parser)
    return _run_scan


def _run_scan(args: Namespace) -> int:
    request = {
        "pattern": flags.pattern(args) if args.pattern else None,
        **flags.given(args, "where", "limit"),
    }
    session = Session(args, prints=True)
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
