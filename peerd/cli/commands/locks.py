"""`peerctl locks`: list the locks that this host's clients hold or wait for."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, show_list
from peerd.client.connection.plain import Message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def locks(parser: Parser) -> Run:
    parser.explain("", "For a caller that waits, it says why.", "peerctl locks")
    parser.add_argument("--lock", metavar="LOCK", help="list only the request with this id")
    return _run_locks


def _cells(lock: Message) -> list[str]:
    state = lock["waiting"] or f"held with fence {lock['fence']}"
    return [lock["lock"], lock["name"], ",".join(lock["among"]), state]


def _run_locks(args: Namespace) -> None:
    reply = Session(args, prints=True).call("locks", flags.given(args, "lock"))
    results = Results(args, ("LOCK", "NAME", "AMONG", "STATE"), _cells, whole=1)
    show_list(results, reply["locks"], "no client of this host holds or waits for a lock")
    if reply.get("more"):
        output.note(f"{reply['more']} more are not listed")
