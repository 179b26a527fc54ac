"""`channel` and its commands."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, show_list
from peerd.client.connection.plain import Message
from peerd.data import syntax
from peerd.data.values import Value, brief
from peerd.errors import BadRequest, NotFound

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

_TYPES = ("fifo", "sync", "lossy", "async_drain", "async_spout", "sync_drain", "sync_spout")
_ROLES = ("source", "sink", "source1", "source2", "sink1", "sink2")
_END = """\
END is a text that `channel create` printed, or a channel's name with .source or .sink
after it (.source1, .sink2 and so on for a drain or a spout)."""


def channel(parser: Parser) -> Run:
    parser.explain(
        "COMMAND [ARGUMENTS]",
        "",
        "peerctl channel create fifo --name jobs",
        "peerctl channel write jobs hello",
        "peerctl channel move jobs.sink garage",
        "peerctl channel take jobs",
    )
    return parser.add_commands(
        create=(_create, "Make a channel, and print its two ends"),
        write=(_write, "Write a value to a source end"),
        take=(_take, "Take a value from a sink end"),
        move=(_move, "Move an end, with its buffer, to another host"),
        connect=(_connect, "Keep others away from an end while this command runs"),
        disconnect=(_disconnect, "Explain how to let go of an end"),
        list=(_list, "List the channels of the hosts in reach"),
        destroy=(_destroy, "Destroy a channel, with the values in it"),
    )


def _add_end(parser: Parser) -> None:
    parser.add_either("end", "END", "an end, or a channel's name")


def _is_end(text: str) -> bool:
    id, _, role = text.partition(".")
    return role in _ROLES and len(id) == 33 and id[16] == "-" and not id.strip("0123456789abcdef-")


def _resolve(session: Session, text: str, usual: str | None = None) -> str:
    """A bare name means the one end whose role starts with `usual`, or with "" either end."""
    if _is_end(text):
        return text
    name, _, role = text.rpartition(".")
    found = session.call("channel.list", {"name": text})["channels"]
    if found or not (name and role in _ROLES):
        name, role = text, ""
    else:
        found = session.call("channel.list", {"name": name})["channels"]
    if not found:
        raise NotFound(f"no channel in reach is named {brief(name)}; `peerctl channel list` shows them")
    if len(found) > 1:
        raise BadRequest(f"{len(found)} channels are named {brief(name)}; give an end from `channel list`")
    ends: dict[str, str] = {end.partition(".")[2]: end for end in found[0]["ends"]}
    fitting = [it for it in ends if (it == role if role else usual is not None and it.startswith(usual))]
    if len(fitting) != 1 and usual != "":
        raise BadRequest(f"say which end: {' or '.join(brief(f'{name}.{it}') for it in ends)}")
    return ends[fitting[0]] if fitting else next(iter(ends.values()))


def _ask(args: Namespace, op: str, usual: str | None, fields: Message) -> Session:
    session = Session(args)
    session.call(op, {"end": _resolve(session, args.end, usual), "timeout": args.timeout, **fields})
    return session


def _create(parser: Parser) -> Run:
    parser.explain(
        "TYPE",
        "Both ends start on this host. With a name that is in use, it prints that channel's ends.",
        "peerctl channel create fifo --name jobs --capacity 100",
        "peerctl channel create sync | jq -r '.ends[]'",
    )
    parser.add_either("type", "TYPE", ", ".join(_TYPES))
    parser.add_argument("--capacity", metavar="N", type=flags.count, help="the most values that a fifo holds")
    parser.add_argument("--name", help="a name by which any host finds the channel")
    return _run_create


def _run_create(args: Namespace) -> None:
    reply = Session(args).call("channel.create", flags.given(args, "type", "capacity", "name"))
    if output.wants_table(args.json):
        output.write("".join(f"{end}\n" for end in reply["ends"]))
    else:
        output.emit(reply)


def _write(parser: Parser) -> Run:
    parser.explain(
        "END VALUE",
        f"{_END}\nA name alone means the source.",
        "peerctl channel write jobs hello",
        """peerctl channel write jobs '{"frame": 7}' --timeout 5s""",
    )
    _add_end(parser)
    parser.add_either("value", "VALUE", "JSON if it parses as JSON, otherwise text; @FILE is bytes", type=str)
    flags.add_timeout(parser)
    return _run_write


def _run_write(args: Namespace) -> None:
    value = syntax.read_field(args.value, flags.read_file)
    # The connection leaves out a field that is None.
    _ask(args, "channel.write", "source", {"value": {"$literal": None} if value is None else value})


def _take(parser: Parser) -> Run:
    parser.explain("END", f"{_END}\nA name alone means the sink.", "peerctl channel take jobs --timeout 5s")
    _add_end(parser)
    flags.add_timeout(parser)
    return _run_take


def _run_take(args: Namespace) -> None:
    session = Session(args, prints=True)
    request = {"end": _resolve(session, args.end, "sink"), "timeout": args.timeout}
    session.deliver("channel.take", request, lambda taken: output.emit(taken["value"]), _report_late)


def _report_late(taken: Message) -> None:
    output.note(f"this value was taken, but not printed: {output.json_line(taken['value']).rstrip()}")


def _move(parser: Parser) -> Run:
    parser.explain("END HOST", _END, "peerctl channel move jobs.sink garage")
    _add_end(parser)
    parser.add_either("host", "HOST", "where it goes, by name or id")
    flags.add_timeout(parser)
    return _run_move


def _run_move(args: Namespace) -> None:
    _ask(args, "channel.move", None, {"host": args.host})


def _connect(parser: Parser) -> Run:
    parser.explain(
        "END",
        f"{_END}\nOther commands wait too. write and take connect by themselves.",
        "peerctl channel connect jobs.sink       # pauses the takers until Ctrl-C",
    )
    _add_end(parser)
    flags.add_timeout(parser)
    return _run_connect


def _run_connect(args: Namespace) -> None:
    session = _ask(args, "channel.connect", None, {})
    output.hint("connected; press Ctrl-C to let go")
    session.stay()


def _disconnect(parser: Parser) -> Run:
    parser.explain(
        "END",
        "An end is connected to one connection, and each command has its own.",
        "peerctl channel connect jobs.sink       # press Ctrl-C to disconnect",
    )
    _add_end(parser)
    return _run_disconnect


def _run_disconnect(args: Namespace) -> None:
    session = Session(args)
    session.call("channel.disconnect", {"end": _resolve(session, args.end)})
    output.hint("this command was not connected; an end is freed when the program that has it stops")


def _list(parser: Parser) -> Run:
    parser.explain("", "", "peerctl channel list", "peerctl channel list --name jobs --json")
    parser.add_argument("--name", help="only the channel of this name")
    return _run_list


def _cells(it: Message) -> list[str]:
    def place(host: Value, state: Value) -> str:
        return str(host) if state == "free" else f"{host} ({state})"

    size = str(it["buffered"]) + ("" if it["capacity"] is None else f"/{it['capacity']}")
    places = map(place, it["hosts"], it["states"])
    return [it["name"] or it["ends"][0], it["type"], size if it["type"] == "fifo" else "-", *places]


def _run_list(args: Namespace) -> None:
    channels = Session(args).call("channel.list", {"name": args.name})["channels"]
    results = Results(args, ("CHANNEL", "TYPE", "VALUES", "FIRST END", "SECOND END"), _cells, whole=1)
    show_list(results, channels, "there is no channel; make one with `peerctl channel create`")


def _destroy(parser: Parser) -> Run:
    parser.explain("END", "Either end will do, or the channel's name.", "peerctl channel destroy jobs")
    _add_end(parser)
    flags.add_timeout(parser)
    return _run_destroy


def _run_destroy(args: Namespace) -> None:
    _ask(args, "channel.destroy", "", {})
