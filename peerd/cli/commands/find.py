"""`peerctl find`: look for tuples on every host of a group."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, field_cell
from peerd.client.connection.plain import Message
from peerd.data.values import brief
from peerd.errors import BadRequest

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def find(parser: Parser) -> Run:
    parser.explain(
        "GROUP FIELD...",
        f"{flags.PATTERNS}\n\nThe exit status is 1 if nothing matched.",
        "peerctl find / temp _ _                 # / is every host",
        "peerctl find home/upstairs printer _ --lifetime 1h",
    )
    parser.add_either("group", "GROUP", "a group of hosts, with the groups below it")
    flags.add_pattern(parser)
    flags.add_time(parser, "--lifetime", "for this time, also report tuples and hosts that come or go")
    parser.add_argument(
        "--copy", action="store_true", help="return at once; matches are copied here (see `lookups`)"
    )
    flags.add_timeout(parser, "stop waiting for silent hosts after this time")
    return _run_find


def _match_cells(match: Message) -> list[str]:
    host = f"{match['host']} {match['host_id']}" if "host_id" in match else match["host"]
    return [host + (" (gone)" if "gone" in match else ""), *map(field_cell, match["tuple"])]


def _run_find(args: Namespace) -> int:
    if not args.pattern:
        raise BadRequest("give a group and then a pattern, such as: peerctl find / temp _ _")
    request = flags.given(args, "group", "where", "lifetime", "copy", "timeout")
    request["pattern"] = flags.pattern(args)
    session = Session(args, prints=not args.copy)
    if args.copy:
        session.call("find", request)
        return 0
    results = Results(args, ("HOST", "TUPLE"), _match_cells)

    def show(event: Message) -> None:
        if event["event"] == "gap":
            results.flush()
            output.note("the lookup starts again when the daemon is back, and may miss tuples meanwhile")
            return
        match = {"host": event["host"], "tuple": event["tuple"]}
        if "host_id" in event:
            match["host_id"] = event["host_id"]
        if event["event"] == "gone":
            match["gone"] = True
        if event.get("shared"):
            match["shared"] = True
        results.add(match, more_follow=session.has_more(results.gather_seconds))

    try:
        reply = session.call("find", request, show)
    finally:
        results.flush()
    if not (results.count or reply["answered"] or reply["missed"]):
        output.note(
            f"no host in reach is in the group {brief(args.group)}; the group comes before the pattern, "
            "and / is every host"
        )
        return 1
    results.finish(f"no tuple matched on the {output.counted(len(reply['answered']), 'host')} that answered")
    if reply["missed"]:
        output.note(f"no answer from {', '.join(reply['missed'])}; matches there may be missing")
    return 0 if results.count else 1
