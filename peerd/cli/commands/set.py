"""`peerctl set`: set a shared tuple."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import attach, flags
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.data import syntax
from peerd.errors import BadRequest

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def set_shared(parser: Parser) -> Run:
    parser.explain(
        "FIELD...",
        "One argument is one field: JSON if it parses as JSON, otherwise text. @FILE is a\n"
        "file's bytes. All fields but the last name the tuple, and it replaces the one of\n"
        "that name. Every host of the group gets a replica, now or when it next meets one.",
        "peerctl set temp kitchen 21.5 --ttl 10m",
        "peerctl set mode away --group home",
    )
    add = parser.add_argument
    add("tuple", nargs="*", metavar="FIELD", type=str, help="a part of the name, or last, the value")
    attach.add_attach(parser)
    add("--group", help="this host's group or one above it; / by default, which is every host")
    flags.add_time(parser, "--ttl", "remove it after 500ms, 30s, 5m, 2h, 7d, ...")
    add("--keep", choices=("disk", "memory"), metavar="WHERE", help="disk (default) or memory, on every host")
    return _run_set


def _run_set(args: Namespace) -> None:
    fields = syntax.read_tuple(args.tuple, flags.read_file) + attach.attached(args)
    if len(fields) < 2:
        raise BadRequest("give a name and then a value, such as: peerctl set temp kitchen 21.5")
    Session(args).call("set", {"tuple": fields, **flags.given(args, "group", "ttl", "keep")})
