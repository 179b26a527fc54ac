"""`peerctl join`: join the mesh that a token belongs to."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.data.textfile import decode_text

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def join(parser: Parser) -> Run:
    parser.explain(
        "TOKEN",
        "Other users of this machine can see a command's arguments, but not its input.",
        'peerctl join "$(ssh pi peerctl invite)"',
        "peerctl join - < token.txt",
    )
    parser.add_either("token", "TOKEN", "what `peerctl invite` printed, or - to read it from standard input")
    return _run_join


def _run_join(args: Namespace) -> None:
    token = decode_text(flags.read_file("-"), "the token") if args.token == "-" else args.token
    Session(args).call("join", {"token": token.strip()})
    output.hint("joined; `peerctl peers` lists the hosts as they are found")
