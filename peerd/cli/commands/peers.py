"""`peerctl peers`: list the hosts that can be reached."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags
from peerd.cli.hosts import plain_text, with_host_id
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, show_list
from peerd.client.connection.plain import Message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

_PEER_COLUMNS = ("name", "id", "group", "hops")


def peers(parser: Parser) -> Run:
    parser.explain("", "", "peerctl peers", "peerctl peers --follow")
    parser.add_argument("--follow", action="store_true", help="go on to report hosts as they come and go")
    flags.add_timeout(parser, "stop following after this time")
    return _run_peers


def _run_peers(args: Namespace) -> None:
    columns = ("event", *_PEER_COLUMNS) if args.follow else _PEER_COLUMNS
    results = Results(
        args,
        [name.upper() for name in columns],
        lambda peer: [plain_text(peer.get(name, "")) for name in columns],
    )
    session = Session(args, prints=True)

    def show(event: Message) -> None:
        results.add(with_host_id(event), more_follow=session.has_more(results.gather_seconds))

    try:
        reply = session.call("peers", flags.given(args, "follow", "timeout"), show)
    finally:
        results.flush()
    if not args.follow:
        alone = "no other host is in reach; to add one, see `peerctl pair --help`"
        show_list(results, reply["peers"], alone)
