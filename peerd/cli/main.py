"""The entry point: picks the command, and turns every ending into an exit status."""

from __future__ import annotations

import gc
import sys

from peerd.cli import interrupts, output
from peerd.cli.command_table import COMMANDS, parser_for
from peerd.cli.parser import decode_word
from peerd.errors import PeerdError
from peerd.version import VERSION

_STATUS = {"timeout": 1, "bad_request": 2, "no_daemon": 3}
_OTHER_REFUSAL = 4
# What a shell reports for a program ended by SIGPIPE.
_CLOSED_PIPE = 141

_NEXT_STEP = {
    "unreachable": "`peerctl peers` lists the hosts that can be reached",
    "ambiguous_host": "in place of the name, give one of the ids that `peerctl peers` lists",
    "lease_expired": "take the tuple again; a longer --lease or `peerctl renew` gives more time",
    "disconnected": "`peerctl groups` shows who is left",
    "full": "`peerctl status` shows the counts and limits",
    "storage": "`peerctl status` shows the daemon's warnings",
}


def main(argv: list[str] | None = None) -> int:
    output.reserve_descriptors()
    try:
        try:
            return _run([decode_word(word) for word in (sys.argv[1:] if argv is None else argv)])
        except PeerdError as error:
            return _report(error)
    except (output.Closed, BrokenPipeError):
        return _CLOSED_PIPE
    except KeyboardInterrupt as interrupt:
        return interrupts.die(interrupt)
    finally:
        # Python would otherwise search every module for cycles on its way out: a seventh of a short run.
        gc.freeze()


def _run(words: list[str]) -> int:
    at = 0
    while at < len(words) and words[at].partition("=")[0] in ("--socket", "--json"):
        at += 2 if words[at] == "--socket" else 1
    if at >= len(words):
        from peerd.cli.commands.help import overview

        output.write_error(overview())
        return _STATUS["bad_request"]
    name = words.pop(at)
    if name == "--version":
        output.write(f"peerctl {VERSION}\n")
        return 0
    if name not in COMMANDS and not name.startswith("-"):
        from peerd.cli.commands import plugins

        if entry := plugins.installed().get(name):
            return plugins.run(entry, words[:at], words[at:])
    args = parser_for("help" if name in ("-h", "--help") else name).read(words)
    return args.run(args) or 0


def _report(error: PeerdError) -> int:
    output.note(error.message)
    if error.in_doubt:
        output.note("the outcome is in doubt: it may have happened all the same")
    if error.code in _NEXT_STEP:
        output.note(_NEXT_STEP[error.code])
    for note in getattr(error, "__notes__", ()):
        output.note(note)
    return _STATUS.get(error.code, _OTHER_REFUSAL)
