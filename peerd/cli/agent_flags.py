"""What makes separate commands one agent, and how agents are shown."""

from __future__ import annotations

from argparse import Namespace

from peerd import limits
from peerd.cli import flags
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.client.connection.plain import Message

LINGERING = (
    f"Commands with the same --agent act as one agent. It lasts {limits.AGENT_LINGER_SECONDS // 60} minutes\n"
    "after its last command, unless --linger or `peerctl agent` gave it another time.\n"
    "An agent that a program made keeps the time that the program gave it."
)


def add_agent(parser: Parser) -> None:
    parser.add_argument("--agent", metavar="NAME", required=True, help="the agent, made on first use")


def add_linger(parser: Parser) -> None:
    flags.add_time(parser, "--linger", "how long the agent lasts after this command")


def keep_agent(session: Session, args: Namespace) -> None:
    """Makes a new agent outlive this command. One that was there keeps its time, unless --linger is given."""
    if args.linger is not None:
        session.call("agent", {"agent": args.agent, "linger": args.linger})
    elif session.call("agent", {"agent": args.agent})["created"]:
        session.call("agent", {"agent": args.agent, "linger": limits.AGENT_LINGER_SECONDS})


def agent_name(member: Message) -> str:
    return f"{member['agent']}@{member['host']}"


def agent_names(members: list[Message]) -> str:
    return ", ".join(map(agent_name, members))
