"""`peerctl room`: keep an agent in one agent group with all who name a room."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.client import client_for
from peerd.cli.following import follow
from peerd.cli.parser import Parser
from peerd.data.names import printable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def room(parser: Parser) -> Run:
    parser.explain(
        "NAME [GATE...]",
        "Runs until it is stopped, and prints the members whenever they change. Meanwhile\n"
        "`peerctl sync` with the same --agent makes offers to the whole room.",
        "peerctl room quiz ask answer --agent me &",
        "peerctl sync --agent me 'ask?q:str'",
    )
    parser.add_argument("name", metavar="NAME", help="the room, the same on every host")
    parser.add_argument("gates", nargs="*", metavar="GATE", help="a gate that all members share")
    parser.add_argument("--agent", metavar="NAME", help="the agent to keep in the room (default: a new one)")
    flags.add_reconnect(parser)
    return _run_room


def _members_line(members: list[dict[str, str]], as_json: bool) -> str:
    if not output.wants_table(as_json):
        return output.json_line({"members": members})
    names = ", ".join(f"{member['agent']}@{member['host']}" for member in members)
    return f"{output.counted(len(members), 'member')}: {printable(names)}\n"


def _run_room(args: Namespace) -> None:
    client = client_for(args)
    place = client.room(args.name, *args.gates, agent=args.agent)
    topic_agent = place._topic_agent

    async def show() -> None:
        shown: list[dict[str, str]] = []

        def has_news() -> bool:
            return topic_agent.ended or place.members != shown

        try:
            while await topic_agent.bell.until(has_news):
                topic_agent.check()
                shown = place.members
                output.write_bytes(
                    _members_line(shown, args.json).encode(output.encoding(), "backslashreplace")
                )
        finally:
            place.close()

    follow(lambda: client._runner.run(show()), topic_agent.stop)
