"""`out`: one tuple from the arguments, or many from standard input."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import attach, flags, output
from peerd.cli.parser import Parser, suggestion
from peerd.cli.session import Session
from peerd.data import syntax
from peerd.data.values import brief
from peerd.errors import BadRequest, PeerdError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

_TABLE_FLAGS = ("delimiter", "decimal", "header", "no_header", "text")
_STDIN_FLAGS = ("format", "encoding", "skip", *_TABLE_FLAGS)


def out(parser: Parser) -> Run:
    parser.explain(
        "FIELD...",
        "One argument is one field: JSON if it parses as JSON, otherwise text. @FILE is a\n"
        "file's bytes. With --stdin, any FIELDs go before the fields of every line.",
        "peerctl out temp kitchen 21.5 --ttl 5m",
        "peerctl out --host garage door open     # waits in the outbox while garage is away",
        "peerctl out render 7 --group farm --reply --max-deliveries 3",
        "peerctl out photo @door.jpg",
        "peerctl out --stdin < readings.jsonl",
        "peerctl out temp --stdin --format csv < readings.csv",
    )
    add = parser.add_argument
    add("tuple", nargs="*", metavar="FIELD", type=str, help="a value")
    attach.add_attach(parser)
    add("--host", help="store it on this host, by name or id")
    add("--group", help="hand it to one other host of this group")
    add("--reply", action="store_true", help="its result, or its dead form, comes back to this host")
    add("--priority", metavar="N", type=flags.integer, help="higher ones are taken first; 0 by default")
    flags.add_time(parser, "--delay", "hide it for this long at first")
    flags.add_time(parser, "--ttl", "remove it after 500ms, 30s, 5m, 2h, 7d, ...")
    add(
        "--keep",
        choices=("disk", "memory", "connection"),
        metavar="WHERE",
        help="disk (default), memory, or connection: for as long as this command is left running",
    )
    add("--key", help="a repeat with the same key stores nothing, so retrying is safe")
    add("--max-deliveries", metavar="N", type=flags.count, help="make it a dead tuple after N failed leases")
    add("--wait", action="store_true", help="return only when it has reached --host or --group")
    flags.add_timeout(parser, "give up on --wait after this time")
    add("--stdin", action="store_true", help="store one tuple for each line of standard input")
    add("--format", choices=("jsonl", "csv", "tsv"), metavar="FORMAT", help="jsonl (default), csv or tsv")
    add("--encoding", metavar="NAME", help="for input that is not UTF-8 or UTF-16, such as cp1252")
    add("--skip", metavar="N", type=flags.count, help="ignore the first N lines")
    add("--delimiter", metavar="CHAR", help="csv: what separates cells, such as ';' or tab")
    add("--decimal", choices=("point", "comma"), metavar="MARK", help="csv: point (1.5) or comma (1,5)")
    add("--header", action="store_true", help="csv: the table starts with column names")
    add("--no-header", action="store_true", help="csv: every row is a tuple")
    add("--text", action="append", metavar="COLUMN", help="csv: keep this column (name or number) as text")
    return _run


def _run(args: Namespace) -> None:
    _check_flags(args)
    fields = syntax.read_tuple(args.tuple, flags.read_file) + attach.attached(args)
    options = flags.given(args, "host", "ttl", "keep", "key", "max_deliveries", "wait", "timeout")
    options |= flags.given(args, "group", "reply", "priority", "delay")
    if not fields and not args.stdin:
        raise BadRequest("the tuple is missing; give one argument for each field, or use --stdin")
    session = Session(args)
    if args.host is not None and args.wait:
        _warn_if_unknown(session, args.host)
    if args.stdin:
        from peerd.cli.load.loader import load

        load(session, args, fields, options)
    else:
        session.call("out", {"tuple": fields, **options})
        if len(fields) == 1 and type(fields[0]) is list:
            output.hint("stored one field, which is a list; a whole tuple goes in round brackets")
    if args.host is not None and not args.wait:
        _warn_if_unknown(session, args.host)
    if args.keep == "connection":
        output.hint("kept until this command is stopped; press Ctrl-C to remove it")
        session.stay()


def _warn_if_unknown(session: Session, host: str) -> None:
    try:
        reply = session.call("members", {})
    except PeerdError:
        return  # It is only advice, and a daemon of 0.1.0 has no list.
    if any(host in (it["name"], it["id"]) for it in reply["members"]):
        return
    if any(host in (it["name"], it["id"]) for it in reply["expelled"]):
        why = "it was expelled"
    else:
        why = "no such host has been in this mesh" + suggestion(host, [it["name"] for it in reply["members"]])
    output.note(f"tuples for {brief(host)} wait in the outbox, but {why}")


def _check_flags(args: Namespace) -> None:
    for name in flags.given(args, *_STDIN_FLAGS):
        flag = "--" + name.replace("_", "-")
        if not args.stdin:
            raise BadRequest(f"{flag} describes standard input; add --stdin")
        if name in _TABLE_FLAGS and args.format in (None, "jsonl"):
            raise BadRequest(f"{flag} describes a table; add --format csv")
    if args.header and args.no_header:
        raise BadRequest("give --header or --no-header, not both")
