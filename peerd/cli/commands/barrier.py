"""`peerctl barrier`: wait until a number of parties have arrived."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags
from peerd.cli.client import client_for
from peerd.cli.parser import Parser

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
    with client_for(args) as client:
        client.barrier(args.name, parties=args.parties, timeout=args.timeout)
