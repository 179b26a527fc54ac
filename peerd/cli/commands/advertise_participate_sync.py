"""`advertise`, `participate` and `sync`: the commands that make an agent's offers."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.agent_flags import LINGERING, add_agent, add_linger, keep_agent
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.client.connection.plain import Message
from peerd.data import syntax

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def _meet(args: Namespace, op: str, request: Message) -> None:
    session = Session(args, prints=True)
    keep_agent(session, args)
    # An event cannot be undone, so one that beat Ctrl-C is reported all the same.
    session.deliver(op, request, output.emit, _report_late)


def _report_late(result: Message) -> None:
    output.note(f"it happened before this command was stopped: {output.json_line(result).rstrip()}")


def _joining(parser: Parser, op: str) -> Run:
    add_agent(parser)
    parser.add_argument("gates", nargs="*", metavar="GATE", help="a gate; the two sides' pair up by position")
    parser.add_argument("--topic", help="join only an agent with the same topic")
    parser.add_argument(
        "--fields",
        action="extend",
        type=lambda word: syntax.read_list(word, flags.read_file),
        help="values to give and wildcards to fill, such as '(en, ?room:str)'",
    )
    flags.add_where(parser)
    parser.add_argument("--hops", metavar="N", type=flags.count, help="reach hosts N links away (default 1)")
    add_linger(parser)
    flags.add_timeout(parser)
    names = ("agent", "gates", "topic", "fields", "where", "hops", "timeout")
    return lambda args: _meet(args, op, flags.given(args, *names))


def advertise(parser: Parser) -> Run:
    parser.explain(
        "--agent NAME GATE...",
        LINGERING,
        "peerctl advertise --agent a g h",
        "peerctl advertise --agent desk talk --topic help --fields '(?lang:str)' --hops 3",
    )
    return _joining(parser, "advertise")


def participate(parser: Parser) -> Run:
    parser.explain(
        "--agent NAME GATE...",
        LINGERING,
        "peerctl participate --agent b g h",
        "peerctl participate --agent guest talk --topic help --fields '(en)' --hops 3",
    )
    return _joining(parser, "participate")


def sync(parser: Parser) -> Run:
    parser.explain(
        "--agent NAME OFFER...",
        "An offer is a gate, then !VALUE for each output and ?NAME or ?NAME:TYPE for each\n"
        f"input, then an optional [GUARD]. Any offer may also be a JSON object.\n\n{LINGERING}",
        "peerctl sync --agent a 'g!1' 'h?x:int[x > 0]'",
        "peerctl sync --agent b 'g?n' --parties 3 --timeout 10s",
        """peerctl sync --agent a g '{"advertise": {"gates": ["g"]}}'""",
    )
    add_agent(parser)
    parser.add_argument(
        "offers",
        nargs="+",
        metavar="OFFER",
        type=lambda word: syntax.read_offer(word, flags.read_file),
        help="one choice; exactly one happens",
    )
    parser.add_argument("--parties", metavar="N", type=flags.count, help="need at least N agents (default 2)")
    add_linger(parser)
    flags.add_timeout(parser)
    return lambda args: _meet(args, "sync", flags.given(args, "agent", "offers", "parties", "timeout"))
