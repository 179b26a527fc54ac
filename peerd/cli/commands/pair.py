"""`peerctl pair`: show a short code, and wait for the device that joins with it."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.client.connection.plain import Message
from peerd.data.names import printable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def pair(parser: Parser) -> Run:
    parser.explain(
        "",
        "The code works once, for ten minutes at most, and only while this command runs.\n"
        "One wrong try makes it void. Only a device that joins as an admin learns the token.",
        "peerctl pair                    # then, on the new device: peerctl join CODE",
        "peerctl pair --role guest       # a visitor, who can only read",
    )
    parser.add_argument(
        "--role",
        choices=("member", "admin", "guest"),
        metavar="ROLE",
        help="member (default), admin or guest",
    )
    flags.add_timeout(parser, "make the code void after this time")
    return _run_pair


def _run_pair(args: Namespace) -> None:
    def show(event: Message) -> None:
        if args.json:
            output.emit(event)
        else:
            output.write(printable(event["code"]) + "\n")
        output.hint(f"waiting for the new {event['role']} to run: peerctl join {event['code']}")

    reply = Session(args).call("pair", flags.given(args, "role", "timeout"), show)
    if args.json:
        output.emit(reply)
    else:
        output.note(f"{reply['name']} ({reply['host_id']}) has joined as {reply['role']}")
