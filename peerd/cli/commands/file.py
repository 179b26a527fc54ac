"""`file` and its commands."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Callable

from peerd.cli import attach, flags, output
from peerd.cli.parser import Parser, path
from peerd.cli.progress import Bar
from peerd.cli.session import Session
from peerd.cli.tables import Results, show_list
from peerd.client.connection.plain import Message
from peerd.data import jsontext
from peerd.data.files import TAG, amount, is_key, key_of, reference_to, references, safe_name
from peerd.data.values import brief
from peerd.errors import BadRequest, PeerdError, StorageError
from peerd.limits import FRAME_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

_REFERENCE = """\
REFERENCE is what `file put` printed, or any JSON that holds references, such as a tuple
that `peerctl in` printed. It can also be SHA256-SIZE, or - to read it from standard input."""


def file(parser: Parser) -> Run:
    parser.explain(
        "COMMAND [ARGUMENTS]",
        "",
        "peerctl file put talk.mp4 > talk.json",
        "peerctl file get - -o talk.mp4 < talk.json",
        "peerctl file list",
    )
    return parser.add_commands(
        put=(_put, "Store a file on this host, and print its reference"),
        get=(_get, "Write a file out, fetching it from any host that has it"),
        list=(_list, "List this host's files"),
        remove=(_remove, "Remove a file that no tuple refers to, without waiting for its time"),
        read=(_read, "Print a part of a file"),
        write=(_write, "Send one part of a file, for `file put --upload` to finish"),
    )


def _add_reference(parser: Parser) -> None:
    parser.add_either("file", "REFERENCE", "a file's reference")


def _references(text: str) -> list[Message]:
    if is_key(text):
        return [reference_to(text)]
    if text == "-":
        with open(output.STDIN, "rb", closefd=False) as given:
            text = given.read(FRAME_BYTES).decode(errors="replace")
    try:
        found = references(jsontext.decode(text))
    except (PeerdError, ValueError):
        found = []
    if not found:
        raise BadRequest(f"{brief(text)} holds no file reference; give what `peerctl file put` printed")
    return found


def _reference(text: str) -> Message:
    first, *others = _references(text)
    if any(key_of(other) != key_of(first) for other in others):
        raise BadRequest("that holds several files; give one reference, or to `file get`, a folder as -o")
    return first


def _add_upload(parser: Parser) -> None:
    add = parser.add_argument
    add("--data", metavar="TEXT", help="the bytes, as text, or as @FILE for up to 16 MiB")
    add("--upload", metavar="ID", help="go on with what `file write` began")
    add("--size", metavar="BYTES", type=flags.count, help="the size that the whole must have")


def _upload_fields(args: Namespace, *names: str) -> Message:
    fields = flags.given(args, "upload", "size", *names)
    if args.data is not None:
        fields["data"] = flags.read_file(args.data[1:]) if args.data.startswith("@") else args.data.encode()
    return fields


def _put(parser: Parser) -> Run:
    parser.explain(
        "PATH",
        "The file stays while a tuple on this host refers to it, and for ten minutes after.\n"
        "`peerctl out --attach PATH` stores it and makes the tuple in one step.",
        "peerctl file put talk.mp4",
        "tar c photos | peerctl file put - --name photos.tar",
    )
    add = parser.add_argument
    add("path", nargs="?", metavar="PATH", type=path, help="the file, or - for standard input")
    add("--name", help="the name in the reference; by default the file's own")
    _add_upload(parser)
    add("--sha256", metavar="HEX", help="the hash that it must have; with only --size, a file that is here")
    flags.add_reconnect(parser)
    return _run_put


def _run_put(args: Namespace) -> None:
    fields = _upload_fields(args, "sha256")
    if args.path is not None and fields:
        raise BadRequest(f"give a PATH or --{next(iter(fields))}, not both")
    if args.path is not None:
        with attach.connect(args) as space:
            output.emit(attach.store(space, args.path, args.name))
    elif fields:
        output.emit(Session(args).call("file.put", {"name": args.name or "file", **fields})["file"])
    else:
        raise BadRequest("PATH is missing; give a file, or - for standard input")


def _write(parser: Parser) -> Run:
    parser.explain(
        "--data TEXT",
        "It prints the upload's id, which lasts for a minute after each part.",
        "peerctl file write --data @part1",
        "peerctl file write --data @part2 --upload 5f0c2b7a9d3e4f61",
    )
    _add_upload(parser)
    parser.add_argument("--offset", metavar="BYTES", type=flags.count, help="fail unless this much was sent")
    return lambda args: output.emit(Session(args).call("file.write", _upload_fields(args, "offset")))


def _get(parser: Parser) -> Run:
    parser.explain(
        "REFERENCE",
        f"{_REFERENCE}\nIn a folder each file gets its own name, with a number if that is taken.",
        "peerctl in video _ | peerctl file get - -o talk.mp4",
        "peerctl rd photos _ | peerctl file get - -o .",
    )
    _add_reference(parser)
    add = parser.add_argument
    add("-o", "--output", metavar="PATH", type=path, help="a file or a folder; by default standard output")
    add("--wait", action="store_true", help="if no host in reach has it, wait for one")
    add("--progress", action="store_true", help="report progress as JSON lines on standard error")
    flags.add_timeout(parser, "give up on the fetch after this time; what has come is kept")
    return _run_get


def _run_get(args: Namespace) -> None:
    from peerd.client.files import unused_path

    is_folder = args.output is not None and (os.path.isdir(args.output) or args.output.endswith("/"))
    wanted = _references(args.file) if is_folder else [_reference(args.file)]
    if args.output is None and os.isatty(output.STDOUT):
        raise BadRequest("a file's bytes could upset the terminal; give -o PATH, or -o . for its own name")
    with attach.connect(args) as space:
        for reference in {(key_of(it), safe_name(it)): it for it in wanted}.values():
            target = unused_path(args.output, reference) if is_folder else args.output
            with Bar(safe_name(reference)) as bar:
                options = {"wait": args.wait, "timeout": args.timeout}
                progress: Callable[[int, int | None], None] = _report if args.progress else bar
                if target in (None, "-"):
                    _print(space.open_file(reference, **options, progress=progress).read, progress, reference)
                    continue
                try:
                    space.save_file(reference, target, **options, progress=progress)
                except PeerdError:
                    raise
                except OSError as error:
                    raise StorageError(f"cannot write {brief(target)}: {error.strerror}") from None
            if is_folder:
                output.emit(os.fsencode(target).decode(errors="replace"))


def _report(done: int, total: int | None) -> None:
    output.write_error(output.json_line({"done": done, "size": total}))


def _print(
    read: Callable[[int], bytes], progress: Callable[[int, int | None], None], reference: Message
) -> None:
    done = 0
    while chunk := read(1 << 20):
        output.write_bytes(chunk)
        done += len(chunk)
        progress(done, int(reference["size"]))


def _read(parser: Parser) -> Run:
    parser.explain("REFERENCE", _REFERENCE, "peerctl file read - --offset 1024 --length 16 < talk.json")
    _add_reference(parser)
    parser.add_argument("--offset", metavar="BYTES", type=flags.count, help="where to start; 0 by default")
    parser.add_argument("--length", metavar="BYTES", type=flags.count, help="by default, up to the end")
    flags.add_timeout(parser, "give up on fetching the file after this time")
    return _run_read


def _run_read(args: Namespace) -> None:
    reference, session = _reference(args.file), Session(args, prints=True)
    at = args.offset or 0
    end = int(reference["size"]) if args.length is None else at + args.length
    fields = {"file": reference_to(key_of(reference)), "timeout": args.timeout}
    while at < end and (
        data := session.call("file.read", fields | {"offset": at, "length": end - at})["data"]
    ):
        output.emit(data) if args.json or os.isatty(output.STDOUT) else output.write_bytes(data)
        at += len(data)


def _list(parser: Parser) -> Run:
    parser.explain("", "A name belongs to a reference, so a stored file has none.", "peerctl file list")
    return _run_list


def _cells(entry: Message) -> list[str]:
    size, seconds = entry["file"]["size"], entry.get("seconds")
    if entry["state"] == "arriving":
        state = f"{100 * entry['received'] // size}% has arrived"
    else:
        state = "in use" if seconds is None else f"goes in {seconds:.0f} s"
    damage = "damaged, " if entry["state"] == "damaged" else ""
    return [f"{entry['file'][TAG]}-{size}", amount(size), damage + state]


def _run_list(args: Namespace) -> None:
    reply = Session(args, prints=True).call("file.list", {})
    show_list(
        Results(args, ("FILE", "SIZE", "STATE"), _cells, whole=3), reply["files"], "this host has no files"
    )
    if reply.get("more"):
        output.note(f"{reply['more']} more are not listed")


def _remove(parser: Parser) -> Run:
    parser.explain("REFERENCE", _REFERENCE, "peerctl file remove - < talk.json")
    _add_reference(parser)
    return _run_remove


def _run_remove(args: Namespace) -> None:
    Session(args).call("file.remove", {"file": reference_to(key_of(_reference(args.file)))})
