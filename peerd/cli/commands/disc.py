"""`peerctl disc`: split an agent group where it was joined."""

from __future__ import annotations

from peerd.cli.agent_flags import add_agent
from peerd.cli.parser import Parser
from peerd.cli.session import asking

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def disc(parser: Parser) -> Run:
    parser.explain(
        "--agent NAME SID",
        "The agent's side of that join becomes an agent group of its own.",
        "sid=$(peerctl advertise --agent a g | jq -r .sid)",
        'peerctl disc --agent a "$sid"',
    )
    add_agent(parser)
    parser.add_either("sid", "SID", "the join, as advertise, participate or groups printed it")
    return asking("disc", "agent", "sid")
