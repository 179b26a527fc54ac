"""`agent`, `disc`, `leave`, `notices` and `groups`, and what makes separate commands one agent."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session, asking
from peerd.data import syntax

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

# Long enough to type the next command, and short enough that a forgotten agent frees its partners.
AGENT_LINGER_SECONDS = 300

LINGERING = (
    f"Commands with the same --agent act as one agent. It lasts {AGENT_LINGER_SECONDS // 60} minutes\n"
    "after its last command, unless --linger or `peerctl agent` gave it another time."
)


def add_agent(parser: Parser) -> None:
    parser.add_argument("--agent", metavar="NAME", required=True, help="the agent, made on first use")


def keep_agent(session: Session, args: Namespace) -> None:
    """Makes the agent outlive this command."""
    linger = args.linger
    if linger is None:
        linger = AGENT_LINGER_SECONDS
    session.call("agent", {"agent": args.agent, "linger": linger})


def agent(parser: Parser) -> Run:
    parser.explain("NAME TIME", LINGERING, "peerctl agent a 1h", "peerctl agent --agent a --linger 1h")
    parser.add_either("agent", "NAME", "the agent")
    parser.add_either("linger", "TIME", "how long it lasts after each command", type=syntax.read_duration)
    return asking("agent", "agent", "linger")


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


def leave(parser: Parser) -> Run:
    parser.explain("NAME", "The other agents stay together.", "peerctl leave a", "peerctl leave --agent a")
    parser.add_either("agent", "NAME", "the agent")
    return asking("leave", "agent")


def notices(parser: Parser) -> Run:
    parser.explain("NAME", LINGERING, "peerctl notices a", "peerctl notices --agent a --timeout 1m")
    parser.add_either("agent", "NAME", "the agent")
    flags.add_timeout(parser, "stop following after this time")
    return _run_notices


def _run_notices(args: Namespace) -> None:
    Session(args, prints=True).call("notices", flags.given(args, "agent", "timeout"), output.emit)


def groups(parser: Parser) -> Run:
    parser.explain("", "", "peerctl groups")
    return _run_groups


def _run_groups(args: Namespace) -> None:
    output.emit(Session(args).call("groups", {}))
