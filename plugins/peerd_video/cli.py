"""`peerctl video`: send, watch and rooms."""

from __future__ import annotations

import argparse
import asyncio
import math
import os
import re
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn, TypeVar
from urllib.parse import quote

import peerd
from peerd import plugin
from peerd_video import rooms
from peerd_video.member import SENDER, Member
from peerd_video.speaker import speak
from peerd_video.viewer import Viewer, watch

T = TypeVar("T")

_EXAMPLES = """examples:
  peerctl video send hall --source test
  rpicam-vid -t 0 -o - | peerctl video send hall --source -
  peerctl video watch hall
  peerctl video watch hall --output hall.mp4
  peerctl video watch hall --output - | ffplay -"""


def main(argv: list[str]) -> int:
    args = _parser().parse_args(argv)
    if "room" in args:
        rooms.topic_of(args.room)
    args.run(args)
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise peerd.BadRequest(f"{message}; see `{self.prog} --help`")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="peerctl video",
        description="Video conferences with one speaker at a time.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--json", action="store_true", help="print JSON even at a terminal")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def command(name: str, run: Callable[[argparse.Namespace], None], help: str) -> Callable[..., object]:
        sub = commands.add_parser(name, help=help, description=f"{help.capitalize()}.", allow_abbrev=False)
        sub.set_defaults(run=run)
        sub.add_argument("--json", action="store_true", default=argparse.SUPPRESS, help="print JSON")
        return sub.add_argument

    add = command("send", _send, "talk in a room, as soon as the floor is free")
    add("room", metavar="ROOM")
    add(
        "--source", metavar="SRC", required=True, help="a file, /dev/videoN, rtsp://..., test, or - for H.264"
    )
    add("--wait-for", metavar="N", type=_count, default=0, help="start when N viewers are there")
    add("--timeout", metavar="TIME", type=plugin.duration, help="give up if it has not started by then")
    add("--duration", metavar="TIME", type=plugin.duration, help="stop after this much video")
    add("--size", metavar="WxH", type=_size, help="the largest picture (default: 1280x720)")
    add("--fps", metavar="N", type=_fps, help="frames a second of a camera, test or - (default: 30)")
    add("--bitrate", metavar="BITS", type=_bitrate, help="the most bits a second (default: 2.5M)")
    add("--no-audio", action="store_true", help="leave out the sound")

    add = command("watch", _watch, "show a room in the browser, or record its speaker")
    add("room", metavar="ROOM")
    add("--output", metavar="FILE", help="record to a .mp4, .mkv, .ts or .h264 file, or - for a player")
    add("--timeout", metavar="TIME", type=plugin.duration, help="with --output: give up if nobody speaks")
    add("--listen", metavar="HOST:PORT", help="where to serve the page, as in peerctl web")
    add("--no-open", action="store_true", help="only print the page's address")

    command("rooms", _rooms, "list the live rooms")
    return parser


def _count(text: str) -> int:
    if not re.fullmatch("[0-9]{1,6}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def _size(text: str) -> tuple[int, int]:
    found = re.fullmatch("([0-9]{2,4})x([0-9]{2,4})", text)
    if not found or not all(16 <= int(side) <= 4096 for side in found.groups()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 640x480, from 16 to 4096 each way")
    return int(found[1]), int(found[2])


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _fps(text: str) -> float:
    if not 1 <= _number(text) <= 240:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 1 to 240")
    return float(text)


def _bitrate(text: str) -> int:
    unit = {"k": 1e3, "m": 1e6}.get(text[-1:].lower())
    bits = _number(text[:-1]) * unit if unit else _number(text)
    if not 1e4 <= bits <= 1e8:
        raise argparse.ArgumentTypeError(f"{text!r} is not a rate such as 800k or 2.5M, from 10k to 100M")
    return round(bits)


def _require_pyav() -> None:
    try:
        import av  # noqa: F401
    except ImportError as error:
        raise peerd.PeerdError(f"this needs PyAV ({error}); run: pip install 'peerd[video]'") from None


def _run(steps: Coroutine[Any, Any, T]) -> T:
    """A signal to stop cancels the steps, so that they say goodbye and finish their file first."""
    received: list[int] = []

    async def stoppable() -> T:
        task = asyncio.create_task(steps)

        def stop(number: int) -> None:
            received.append(number)
            task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # nohup and background jobs ignore some of them on purpose.
            if signal.getsignal(number) != signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, stop, number)
        return await task

    try:
        return asyncio.run(stoppable())
    finally:
        for number in received[:1]:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)


def _send(args: argparse.Namespace) -> None:
    _require_pyav()
    from peerd_video.encoding import Settings
    from peerd_video.sources import open_source

    if args.source == "-" and (args.size or args.bitrate):
        raise peerd.BadRequest("standard input is passed on as it is; set its size and bitrate at the camera")
    if args.duration == 0:
        raise peerd.BadRequest("--duration must be more than 0")
    given = {name: getattr(args, name) for name in ("size", "fps", "bitrate", "duration")}
    settings = Settings(audio=not args.no_audio, **{name: it for name, it in given.items() if it})
    source = open_source(args.source, settings)

    async def send() -> int:
        async with Member(args.room, SENDER) as member:
            return await speak(member, source, args.wait_for, args.timeout)

    frames = _run(send())
    if plugin.wants_json(args.json):
        plugin.emit({"room": args.room, "frames": frames})
    else:
        plugin.say(f"sent {frames} frames")


def _watch(args: argparse.Namespace) -> None:
    if args.output is None:
        _open_page(args)
    if args.listen or args.no_open:
        raise peerd.BadRequest("--listen and --no-open are for the browser; leave them out with --output")
    _require_pyav()
    from peerd_video.recording import Recording

    recording = Recording(args.output)
    viewer = Viewer(recording.behind_seconds)
    _run(watch(Member(args.room, "viewer", viewer.hear), viewer, recording.write_all, args.timeout))
    if not recording.frames:
        raise peerd.PeerdError("the speaker sent no frame that could be recorded")
    summary = f"{recording.frames} frames, and dropped {viewer.dropped}"
    if args.output == "-":
        plugin.note(f"wrote {summary}")
    elif plugin.wants_json(args.json):
        plugin.emit({"room": args.room, "frames": recording.frames, "dropped": viewer.dropped})
    else:
        plugin.say(f"recorded {summary}")


def _open_page(args: argparse.Namespace) -> NoReturn:
    if args.timeout is not None:
        raise peerd.BadRequest("--timeout is for a recording; give --output too")
    words = ["web", f"video?room={quote(args.room, safe='')}"]
    words += [f"--listen={args.listen}"] * bool(args.listen)
    words += ["--no-open"] * args.no_open + ["--json"] * args.json
    os.execv(sys.executable, [sys.executable, "-P", "-m", "peerd.cli", *words])


def _rooms(args: argparse.Namespace) -> None:
    with peerd.connect() as client:
        live, missed = rooms.live_rooms(client)
    if missed:
        plugin.note(f"no answer from {', '.join(missed)}; the list may be incomplete")
    if plugin.wants_json(args.json):
        for room in live:
            plugin.emit(dict(room))
    elif live:
        rows = [(it["room"], it["members"], it["speaker"] or "-", ", ".join(it["hosts"])) for it in live]
        plugin.table(("ROOM", "MEMBERS", "SPEAKER", "HOSTS"), rows)
    else:
        plugin.note("no room is live; start one with `peerctl video send ROOM --source test`")
