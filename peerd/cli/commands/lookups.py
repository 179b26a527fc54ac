"""`peerctl lookups`: list this host's open lookups, or stop one."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, field_cell, show_list
from peerd.client.connection.plain import Message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def lookups(parser: Parser) -> Run:
    parser.explain(
        "",
        "A `find --copy` goes on for its whole lifetime, even after a restart, unless it is stopped here. "
        "Its copies stay. One that this host holds for an absent host is listed and stopped here too.",
        "peerctl lookups",
        "peerctl lookups --stop 4cf3d61b81c9e",
    )
    parser.add_argument("--stop", metavar="LOOKUP", help="end the lookup with this id")
    return _run_lookups


def _cells(lookup: Message) -> list[str]:
    left = "-" if lookup["seconds"] is None else f"{lookup['seconds']:.0f}s"
    pattern = " ".join(map(_pattern_word, lookup["pattern"]))
    guard = "" if lookup["where"] is None else f" where {lookup['where']}"
    kind = "copy" if lookup["copy"] else "stream"
    if "asker" in lookup:
        kind = f"{output.counted(lookup['results'], 'result')} for {lookup['asker']}"
    return [lookup["lookup"], left, kind, lookup["group"], pattern + guard]


def _pattern_word(field: object) -> str:
    """A wildcard as it would be typed."""
    if not isinstance(field, dict) or "$any" not in field:
        return field_cell(field)
    name = f"?{field['$as']}" if "$as" in field else "_"
    return name if field["$any"] is True else f"{name}:{field['$any']}"


def _run_lookups(args: Namespace) -> None:
    reply = Session(args, prints=args.stop is None).call("lookups", flags.given(args, "stop"))
    if args.stop is None:
        results = Results(args, ("LOOKUP", "LEFT", "KIND", "GROUP", "PATTERN"), _cells, whole=1)
        show_list(results, reply["lookups"], "no lookup is open on this host")
        if reply.get("more"):
            output.note(f"{reply['more']} more are not listed")
