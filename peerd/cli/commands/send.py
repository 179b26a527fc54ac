"""`peerctl send`: send messages to everyone who receives a topic."""

from __future__ import annotations

import os
import select
from argparse import Namespace

from peerd import limits
from peerd.cli import flags, output
from peerd.cli.client import client_for
from peerd.cli.parser import Parser
from peerd.client.meeting.pipes import Sender
from peerd.errors import BadRequest, PeerdError, TooLarge

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def send(parser: Parser) -> Run:
    parser.explain(
        "TOPIC [MESSAGE...]",
        "Each MESSAGE, or else each line of standard input, goes to every receiver unchanged.",
        "peerctl send alerts 'the door is open'",
        "tail -f app.log | peerctl send logs --receivers 2",
    )
    parser.add_argument("topic", metavar="TOPIC", help="the topic, the same on every host")
    parser.add_argument("messages", nargs="*", metavar="MESSAGE", type=str, help="a line of text")
    parser.add_argument(
        "--receivers", metavar="N", type=flags.count, default=1, help="send only while N receive (default 1)"
    )
    flags.add_timeout(parser, "give up if a message has waited this long")
    return _run_send


def _message(line: bytes) -> str | bytes:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line


class _Input:
    """The lines of standard input, without their newlines."""

    def __init__(self) -> None:
        self.ended = False
        self._partial = bytearray()

    def ready(self) -> list[str | bytes]:
        """Some lines, unless that would mean waiting."""
        while not self.ended and select.select([output.STDIN], [], [], 0)[0]:
            if lines := self._read():
                return [_message(bytes(line)) for line in lines]
        return []

    def _read(self) -> list[bytearray]:
        try:
            data = os.read(output.STDIN, limits.PIPE_BATCH_BYTES)
        except OSError as error:
            raise BadRequest(f"cannot read standard input: {error.strerror}") from None
        if not data:
            self.ended = True
            return [self._partial] if self._partial else []
        self._partial += data
        if b"\n" in data:
            *lines, self._partial = self._partial.split(b"\n")
            return lines
        if len(self._partial) > limits.TUPLE_BYTES:
            raise TooLarge(f"a line is longer than {limits.TUPLE_BYTES // limits.MIB} MiB; split it")
        return []


def _run_send(args: Namespace) -> None:
    with client_for(args) as client:
        runner = client._runner
        sender = Sender(runner, args.topic, args.receivers, args.timeout, output.note)
        try:
            if args.messages:
                words = [word.encode("utf-8", "surrogateescape") for word in args.messages]
                runner.run(sender.send(map(_message, words)))
                return
            output.hint("sending each line that you type; Ctrl-D ends")
            lines = _Input()
            while not lines.ended:
                select.select([output.STDIN], [], [])
                runner.run(sender.send(lines.ready(), lines.ready))
        except PeerdError as error:
            error.add_note(f"sent {output.counted(sender.sent, 'message')} before that")
            raise
