"""`peerctl drop`: remove every matching tuple that is not leased."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def drop(parser: Parser) -> Run:
    parser.explain(
        "FIELD...",
        f"{flags.PATTERNS}\n\nIt prints how many it removed. Leased and shared tuples stay.",
        "peerctl drop job _",
        "peerctl drop temp _ '?t' --where 't < 5' --host garage",
    )
    flags.add_pattern(parser)
    parser.add_argument(
        "--host", metavar="HOST", help="remove that host's tuples, and wait for it if need be"
    )
    flags.add_timeout(parser)
    return _run_drop


def _run_drop(args: Namespace) -> None:
    request = {"pattern": flags.pattern(args), **flags.given(args, "where", "host", "timeout")}
    output.emit({"count": Session(args, prints=True).call("drop", request)["count"]})
