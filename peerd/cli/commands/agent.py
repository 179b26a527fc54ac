"""`peerctl agent`: set how long an agent lasts between commands."""

from __future__ import annotations

from peerd.cli.agent_flags import LINGERING
from peerd.cli.parser import Parser
from peerd.cli.session import asking
from peerd.data import syntax

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def agent(parser: Parser) -> Run:
    parser.explain("NAME TIME", LINGERING, "peerctl agent a 1h", "peerctl agent --agent a --linger 1h")
    parser.add_either("agent", "NAME", "the agent")
    parser.add_either("linger", "TIME", "how long it lasts after each command", type=syntax.read_duration)
    return asking("agent", "agent", "linger")
