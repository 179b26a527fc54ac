"""`peerctl leave`: take an agent out of its agent group."""

from __future__ import annotations

from peerd.cli.parser import Parser
from peerd.cli.session import asking

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def leave(parser: Parser) -> Run:
    parser.explain("NAME", "The other agents stay together.", "peerctl leave a", "peerctl leave --agent a")
    parser.add_either("agent", "NAME", "the agent")
    return asking("leave", "agent")
