"""`peerctl join`: join a mesh with a code or a token."""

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
        "TOKEN is a code from `peerctl pair`, or the token from `peerctl invite`.\n"
        "Other users of this machine can see a command's arguments, but not its input.",
        "peerctl join 4821-7730-1956",
        'peerctl join "$(ssh pi peerctl invite)"',
        "peerctl join - < token.txt",
    )
    parser.add_either("token", "TOKEN", "a code or a token, or - to read it from standard input")
    parser.add_argument("rest", nargs="*", metavar="...", help="the rest of it, if it is typed with spaces")
    flags.add_timeout(parser, "give up on a code after this time")
    return _run_join


def _run_join(args: Namespace) -> None:
    token = decode_text(flags.read_file("-"), "the token") if args.token == "-" else args.token
    request = {"token": " ".join([token.strip(), *args.rest]), **flags.given(args, "timeout")}
    reply = Session(args).call("join", request)
    if args.json and reply:
        output.emit(reply)
    joined = f"joined the mesh of {reply['name']} as {reply['role']}" if reply else "joined"
    output.hint(f"{joined}; `peerctl peers` lists the hosts as they are found")
