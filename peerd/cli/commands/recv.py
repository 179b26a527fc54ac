"""`peerctl recv`: receive a topic's messages, in the order that all others do."""

from __future__ import annotations

import os
from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.client import client_for
from peerd.cli.following import follow
from peerd.cli.parser import Parser
from peerd.client.meeting.pipes import Receiver
from peerd.data.names import printable
from peerd.data.values import Value

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def recv(parser: Parser) -> Run:
    parser.explain(
        "TOPIC",
        "Prints each message on a line, as it was sent. Senders wait while the output is unread.",
        "peerctl recv logs >> all.log",
        "peerctl recv alerts --count 1 --timeout 1h",
    )
    parser.add_argument("topic", metavar="TOPIC", help="the topic, the same on every host")
    parser.add_argument("--count", metavar="N", type=flags.count, help="end after N messages")
    flags.add_timeout(parser, "stop receiving after this time")
    return _run_recv


def _line(message: Value, as_json: bool, to_terminal: bool) -> bytes:
    if as_json or not isinstance(message, (str, bytes)):
        return output.json_line(message).encode(output.encoding())
    if to_terminal:
        text = message if isinstance(message, str) else message.decode("utf-8", "backslashreplace")
        return printable(text.expandtabs()).encode(output.encoding(), "backslashreplace") + b"\n"
    return (message.encode() if isinstance(message, str) else message) + b"\n"


def _run_recv(args: Namespace) -> None:
    to_terminal = os.isatty(output.STDOUT)

    async def show(batch: list[Value]) -> None:
        output.write_bytes(b"".join(_line(message, args.json, to_terminal) for message in batch))

    client = client_for(args)
    receiver = Receiver(client._runner, args.topic, args.count, args.timeout)
    follow(lambda: client._runner.run(receiver.run(show, output.note)), receiver.topic_agent.stop)
