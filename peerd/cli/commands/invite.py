"""`peerctl invite`: print the token with which another host joins."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.data.names import printable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def invite(parser: Parser) -> Run:
    parser.explain(
        "",
        "Whoever has the token is an admin of the mesh, so keep it secret. `peerctl pair` is safer.",
        "peerctl invite                          # then, on the other host: peerctl join TOKEN",
        "peerctl invite | ssh pi peerctl join -",
    )
    return _run_invite


def _run_invite(args: Namespace) -> None:
    reply = Session(args).call("invite", {})
    if args.json:
        output.emit(reply)
    else:
        output.write(printable(reply["token"]) + "\n")
