"""argparse, taught that flags may stand between fields and that a field may start with a minus sign."""

from __future__ import annotations

import argparse
import os
import sys

from peerd.cli import output
from peerd.data.values import brief
from peerd.errors import BadRequest, PeerdError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any, NoReturn

    # Runs a command, and returns its exit status unless that is 0.
    Run = Callable[[argparse.Namespace], int | None]

# No argument can hold this character. Put before a word, it keeps argparse from seeing a flag there.
_SHIELD = "\0"

# argparse looks up translations that Python does not ship, and imports `locale` to do it.
vars(argparse)["_"] = str


def decode_word(word: str) -> str:
    """An argument as UTF-8, if the locale names no encoding but ASCII."""
    if sys.getfilesystemencoding() == "ascii":
        return word.encode("utf-8", "surrogateescape").decode("utf-8", "surrogateescape")
    return word


def path(word: str) -> str:
    """Undoes `decode_word`, for a file's name. It need not be text in any encoding."""
    if sys.getfilesystemencoding() == "ascii":
        return os.fsdecode(word.encode("utf-8", "surrogateescape"))
    return word


def text(word: str) -> str:
    try:
        word.encode()
    except UnicodeEncodeError:
        raise BadRequest(f"{brief(word)} is not UTF-8 text; check the terminal's encoding and LANG") from None
    return word


def suggestion(word: str, choices: Iterable[str]) -> str:
    import difflib

    close = difflib.get_close_matches(word.lower(), list(choices), n=1, cutoff=0.65)
    return f"; did you mean {close[0]}?" if close else ""


def _formatter(prog: str) -> argparse.HelpFormatter:
    # Given no width, argparse imports shutil, and with it three compressors, for every command.
    columns = output.terminal_columns() or 100
    return argparse.RawDescriptionHelpFormatter(prog, max_help_position=26, width=min(columns, 100) - 2)


class Parser(argparse.ArgumentParser):
    """The arguments of one command. A flag takes one value or none; `type` defaults to `text`."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options, add_help=False, allow_abbrev=False, formatter_class=_formatter)
        self.flags: dict[str, argparse.Action] = {}
        self.places: list[argparse.Action] = []
        self.commands: dict[str, Parser] = {}
        self._either: dict[str, tuple[str, str]] = {}
        self._takes_command = False

    def define(self, command: Callable[[Parser], Run]) -> None:
        self.set_defaults(run=command(self))
        self.add_argument("--json", action="store_true", help="print JSON lines even at a terminal")
        self.add_argument("--socket", metavar="PATH", type=path, help="the daemon's socket")
        self.add_argument("-h", "--help", action="help", help="show this help")

    def explain(self, usage: str, details: str, *examples: str) -> None:
        self.usage = f"{self.prog} {usage} [FLAGS]".replace("  ", " ")
        self.epilog = f"{details}\n\nexamples:\n".lstrip() + "\n".join(f"  {line}" for line in examples)

    def add_argument(self, *names: Any, **options: Any) -> argparse.Action:
        action = super().add_argument(*names, **options)
        if action.nargs != 0:
            action.type = _converter(options.get("type", text))
        self.flags.update(dict.fromkeys(action.option_strings, action))
        if not action.option_strings:
            self.places.append(action)
        return action

    def add_either(self, name: str, metavar: str, help: str, *, unless: str = "", **options: Any) -> None:
        """A field of the op, given either in its place or as the flag `--name`.

        It is required, except where the flag `--unless` is given.
        """
        self.add_argument(f"placed_{name}", nargs="?", metavar=metavar, help=help, **options)
        self.add_argument(f"--{name}", metavar=metavar, help=f"{metavar}, as a flag", **options)
        self._either[name] = metavar, unless or name

    def add_command(self) -> None:
        """What follows the first `--` is another program's command line, kept as `command`."""
        self._takes_command = True
        self.usage = f"{self.usage} -- COMMAND [ARGUMENT...]"

    def add_commands(self, **commands: tuple[Callable[[Parser], Run], str]) -> Run:
        """Commands within this one, each with what defines it and its summary. The first word picks one."""
        for name, (command, summary) in commands.items():
            self.commands[name] = Parser(prog=f"{self.prog} {name}", description=summary)
            self.commands[name].define(command)
        listed = "".join(f"  {name:12} {summary}\n" for name, (_, summary) in commands.items())
        self.epilog = f"commands:\n{listed}\n{self.epilog}"
        return lambda args: self.error(f"COMMAND is missing; give one of {', '.join(commands)}")

    def _read_inner(self, words: list[str]) -> argparse.Namespace:
        at = 0
        while at < len(words) and words[at].startswith("-"):
            at += 2 if words[at] == "--socket" else 1
        if at >= len(words):
            return self._read(words)
        if words[at] not in self.commands:
            self.error(f"unknown command {brief(words[at])}{suggestion(words[at], self.commands)}")
        return self.commands[words[at]].read(words[:at] + words[at + 1 :])

    def read(self, words: list[str]) -> argparse.Namespace:
        if self.commands:
            return self._read_inner(words)
        if not self._takes_command:
            return self._read(words)
        end = words.index("--") if "--" in words else len(words)
        args = self._read(words[:end])
        args.command = [path(word) for word in words[end + 1 :]]
        if not args.command:
            self.error("COMMAND is missing; give it last, after --")
        return args

    def _read(self, words: list[str]) -> argparse.Namespace:
        flags, operands = self._sort(words)
        # argparse fills places from the left, so a place whose flag was given is kept empty.
        for place, (name, (_, unless)) in enumerate(self._either.items()):
            if any(flag.startswith((f"--{name}=", f"--{unless}=")) for flag in flags) and place < len(
                operands
            ):
                operands.insert(place, "")
        args, extra = self.parse_known_args(operands + flags)
        if extra:
            self.error(f"unexpected argument {brief(extra[0].removeprefix(_SHIELD))}")
        for name, (metavar, unless) in self._either.items():
            if getattr(args, name) is None:
                setattr(args, name, getattr(args, f"placed_{name}"))
            if getattr(args, name) is None and getattr(args, unless) is None:
                self.error(f"{metavar} is missing")
        return args

    def _sort(self, words: list[str]) -> tuple[list[str], list[str]]:
        flags, operands = [], []
        rest = iter(words)
        for word in rest:
            if word == "--":
                operands += [_SHIELD + later for later in rest]
            elif word.startswith("-") and word.removeprefix("-").removeprefix("-")[:1].isalpha():
                flags.append(self._flag(word, rest))
            else:
                operands.append(_SHIELD + word)
        return flags, operands

    def _flag(self, word: str, rest: Iterable[str]) -> str:
        name, equals, value = word.partition("=")
        if name not in self.flags and word[:2] in self.flags and self.flags[word[:2]].nargs != 0:
            name, equals, value = word[:2], "=", word[2:]
        if name not in self.flags:
            hint = suggestion(name, self.flags) or "; a field that starts with a dash goes after --"
            self.error(f"unknown flag {brief(name)}{hint}")
        if self.flags[name].nargs == 0:
            return word
        if not equals:
            value = next(iter(rest), "--")
            if value == "--" or value in self.flags:
                self.error(f"{name} needs a value")
        return f"{name}={_SHIELD}{value}"

    def error(self, message: str) -> NoReturn:
        error = BadRequest(message.removeprefix("argument "))
        error.add_note(f"see `{self.prog} --help`")
        raise error

    def print_help(self, file: Any = None) -> None:
        output.write(self.format_help())


def _converter(convert: Callable[[str], object]) -> Callable[[str], object]:
    def read(word: str) -> object:
        if not word:
            return None
        try:
            return convert(word.removeprefix(_SHIELD))
        except PeerdError as error:
            raise argparse.ArgumentTypeError(error.message) from None

    return read
