"""`peerctl rekey`: leave the mesh by making a fresh key."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import output
from peerd.cli.parser import Parser
from peerd.cli.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def rekey(parser: Parser) -> Run:
    parser.explain(
        "",
        "This host is then alone until others join with its new token. Its tuples stay.",
        "peerctl rekey && peerctl invite",
    )
    return _run_rekey


def _run_rekey(args: Namespace) -> None:
    Session(args).call("rekey", {})
    output.hint("this host is now alone; `peerctl invite` prints its new token")
