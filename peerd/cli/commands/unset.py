"""`peerctl unset`: remove the matching shared tuples."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def unset(parser: Parser) -> Run:
    parser.explain(
        "FIELD...",
        f"{flags.PATTERNS}\n\nThe pattern covers the value too. It prints how many it removed.",
        "peerctl unset temp kitchen _",
        "peerctl unset temp _ '?t' --where 't < -40'",
    )
    flags.add_pattern(parser)
    return _run_unset


def _run_unset(args: Namespace) -> None:
    request = {"pattern": flags.pattern(args), **flags.given(args, "where")}
    count = Session(args, prints=True).call("unset", request)["count"]
    output.emit({"count": count})
    if not count:
        output.hint("no shared tuple matched; a pattern has a field for the value too, as in: temp kitchen _")
