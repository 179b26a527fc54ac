"""`barrier`, `send`, `recv` and `room`. The client's own code does the meeting."""

from __future__ import annotations

import os
import select
import stat
from argparse import Namespace
from collections.abc import Callable
from threading import Thread

from peerd import limits
from peerd.cli import flags, interrupts, output
from peerd.cli.parser import Parser
from peerd.client.blocking import connect
from peerd.client.meeting.pipes import Receiver, Sender
from peerd.data.names import printable
from peerd.data.values import Value
from peerd.errors import BadRequest, PeerdError, TooLarge

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def barrier(parser: Parser) -> Run:
    parser.explain(
        "NAME --parties N",
        "Parties pass N at a time, and any left over wait for the next round.",
        "peerctl barrier start --parties 3 && ./measure.sh",
        "peerctl barrier backup --parties 2 --timeout 10m",
    )
    parser.add_argument("name", metavar="NAME", help="the barrier, the same on every host")
    parser.add_argument(
        "--parties",
        metavar="N",
        type=flags.count,
        required=True,
        help="how many must come, this one included",
    )
    flags.add_timeout(parser)
    return _run_barrier


def _run_barrier(args: Namespace) -> None:
    with connect(args.socket) as client:
        client.barrier(args.name, parties=args.parties, timeout=args.timeout)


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
    with connect(args.socket) as client:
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
        _write(b"".join(_line(message, args.json, to_terminal) for message in batch))

    client = connect(args.socket)
    receiver = Receiver(client._runner, args.topic, args.count, args.timeout)
    _follow(lambda: client._runner.run(receiver.run(show, output.note)), receiver.party.stop)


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
    return _run_room


def _members_line(members: list[dict[str, str]], as_json: bool) -> str:
    if not output.wants_table(as_json):
        return output.json_line({"members": members})
    names = ", ".join(f"{member['agent']}@{member['host']}" for member in members)
    return f"{output.counted(len(members), 'member')}: {printable(names)}\n"


def _run_room(args: Namespace) -> None:
    client = connect(args.socket)
    place = client.room(args.name, *args.gates, agent=args.agent)
    party = place._party

    async def show() -> None:
        shown: list[dict[str, str]] = []

        def has_news() -> bool:
            return party.ended or place.members != shown

        try:
            while await party.bell.until(has_news):
                party.check()
                shown = place.members
                _write(_members_line(shown, args.json).encode(output.encoding(), "backslashreplace"))
        finally:
            place.close()

    _follow(lambda: client._runner.run(show()), party.stop)


def _write(data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(output.STDOUT, rest) :]
        except BlockingIOError:
            select.select([], [output.STDOUT], [])
        except (BrokenPipeError, ConnectionResetError):
            raise output.Closed from None
        except OSError as error:
            raise PeerdError(f"cannot write to standard output: {error.strerror}") from None


def _follow(work: Callable[[], None], stop: Callable[[], None]) -> None:
    """Runs `work` until it ends, the command is stopped, or nobody reads its output.

    It has its own thread, so that no signal falls between getting a message and printing it.
    """
    failures: list[Exception] = []
    finished, finishing = os.pipe()

    def run() -> None:
        try:
            work()
        except Exception as error:
            failures.append(error)
        os.close(finishing)

    poll = select.poll()
    poll.register(finished, select.POLLIN)
    if stat.S_ISFIFO(os.fstat(output.STDOUT).st_mode):
        poll.register(output.STDOUT, select.POLLHUP)
    thread = Thread(target=run, daemon=True)
    with interrupts.Held():
        thread.start()
        try:
            with interrupts.Allowed():
                if finished not in dict(poll.poll()):
                    raise output.Closed
        finally:
            stop()
            thread.join(limits.CANCEL_WAIT_SECONDS)
    if failures:
        raise failures[0]
