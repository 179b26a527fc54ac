"""`peerctl inspect`: print the daemon's links, routes and counters."""

from __future__ import annotations

from peerd.cli import output
from peerd.cli.parser import Parser
from peerd.cli.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def inspect(parser: Parser) -> Run:
    parser.explain("", "It is always JSON, for tools and bug reports.", "peerctl inspect | jq .links")
    return lambda args: output.emit(Session(args).call("inspect", {}))
