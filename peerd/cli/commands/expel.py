"""`peerctl expel`: shut hosts out of the mesh for good."""

from __future__ import annotations

import os
from argparse import Namespace

from peerd.cli import output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.client.connection.plain import Message
from peerd.errors import BadRequest, Busy

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def expel(parser: Parser) -> Run:
    parser.explain(
        "HOST...",
        "Expelling an admin replaces the token, and every other admin gets the new one. A thief may have\n"
        "added some, so after a theft name all the hosts that you trust with --stay.",
        "peerctl expel laptop",
        "peerctl expel laptop 3f2a9c0d51e7b864",
        "peerctl expel laptop --stay cabin,garage",
    )
    parser.add_either("host", "HOST", "a name or an id")
    parser.add_argument("others", nargs="*", metavar="HOST", help="more of them")
    parser.add_argument("--also", action="append", metavar="HOST", help="one more, as a flag")
    parser.add_argument(
        "--stay",
        action="append",
        metavar="HOST,...",
        help="expel all others too but this host, and replace the token",
    )
    parser.add_argument("--force", action="store_true", help="even if some host is too old to follow")
    return _run_expel


def _run_expel(args: Namespace) -> None:
    session = Session(args)
    request = {"host": args.host, "also": [*args.others, *(args.also or ())], "force": args.force}
    if args.stay is not None:
        # Otherwise `--stay cabin garage` would expel garage.
        if args.others:
            raise BadRequest("with --stay, name one host to expel, and put commas between those that stay")
        request["stay"] = [name.strip() for word in args.stay for name in (word or "").split(",")]
    try:
        reply = session.call("expel", request)
    except Busy as error:
        message = error.message.replace("`force`", "--force")
        if "too_old" not in error.details or not _confirmed(message):
            raise Busy(message) from None
        reply = session.call("expel", request | {"force": True})
    if args.json:
        output.emit(reply)
    else:
        _report(reply)


def _confirmed(warning: str) -> bool:
    if not (os.isatty(output.STDIN) and os.isatty(output.STDERR)):
        return False
    output.note(warning)
    output.write_error("Expel it all the same? [y/N] ")
    if os.read(output.STDIN, 1024).strip().lower() in (b"y", b"yes"):
        return True
    raise Busy("nobody was expelled")


def _report(reply: Message) -> None:
    for host in reply["expelled"]:
        output.note(f"{host['name']} ({host['id']}) is expelled")
    if reply["token_replaced"]:
        admins = ", ".join(reply["admins"])
        output.note(f"the token is replaced, and the new one goes to {admins}; `peerctl invite` prints it")
        output.hint("if `peerctl members` has a host that you do not know, expel again with --stay")
    if reply["paired"]:
        output.note(f"it had paired {', '.join(reply['paired'])}; expel those too if you do not know them")
    if reply["too_old"]:
        output.note(f"too old to follow, until peerd is upgraded there: {', '.join(reply['too_old'])}")
