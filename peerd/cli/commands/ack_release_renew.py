"""`ack`, `release` and `renew`: the commands that settle a lease."""

from __future__ import annotations

from peerd.cli import flags
from peerd.cli.parser import Parser
from peerd.cli.session import asking
from peerd.data import syntax

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def _add_lease(parser: Parser) -> None:
    parser.add_either("lease", "LEASE", "the lease that `peerctl in --lease` printed")
    flags.add_reconnect(parser)


def ack(parser: Parser) -> Run:
    parser.explain(
        "LEASE",
        "",
        "lease=$(peerctl in job _ --lease 5m | jq -r .lease)",
        """peerctl ack "$lease" --out '(result, 42)'""",
    )
    _add_lease(parser)
    parser.add_argument(
        "--out",
        action="append",
        metavar="TUPLE",
        type=lambda word: syntax.read_list(word, flags.read_file),
        help="store this tuple, in brackets, at the leased tuple's home in the same step; may be repeated",
    )
    flags.add_time(parser, "--ttl", "remove those tuples after this time")
    parser.add_argument(
        "--offline", action="store_true", help="if the home is away, deliver it later, even after the lease"
    )
    parser.add_argument(
        "--also", action="append", metavar="LEASE", help="end this lease in the same step; may be repeated"
    )
    return asking("ack", "lease", "out", "ttl", "offline", "also")


def release(parser: Parser) -> Run:
    parser.explain(
        "LEASE", "", 'peerctl release "$lease"', 'peerctl release "$lease" --delay 1m --error "no paper"'
    )
    _add_lease(parser)
    parser.add_argument("--unused", action="store_true", help="do not count this as a failed delivery")
    flags.add_time(parser, "--delay", "hide it for this long, and put it behind its equals")
    parser.add_argument("--error", metavar="TEXT", help="why it failed; `peerctl jobs` shows this")
    parser.add_argument("--dead", action="store_true", help="make it a dead tuple now")
    return asking("release", "lease", "unused", "delay", "error", "dead")


def renew(parser: Parser) -> Run:
    parser.explain("LEASE TIME", "", 'peerctl renew "$lease" 5m')
    _add_lease(parser)
    parser.add_either("seconds", "TIME", "how long it lasts from now", type=syntax.read_duration)
    parser.add_argument(
        "--offline", action="store_true", help="also if it ran out, unless another has the tuple"
    )
    return asking("renew", "lease", "seconds", "offline")
