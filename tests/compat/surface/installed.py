"""Prints the Python names, commands, flags and settings of whichever peerd this Python has installed."""

import argparse
import contextlib
import dis
import importlib
import inspect
import os
import re
import sys
import tempfile
from importlib import metadata
from pathlib import Path
from unittest import mock

import peerd
from peerd.daemon.settings import read_settings

MODULES = ("peerd", "peerd.plugin", "peerd.testing")
# Programs make these themselves. The other classes come from a client, which may make them as it likes.
CONSTRUCTED = ("Offer", "Mesh", "PeerdError")
PROTOCOLS = re.compile(r"__(a?enter|a?exit|a?iter|a?next|await|getitem|len|contains|call)__")
# Each setting takes at least one of these, and does not have it as its default.
SAMPLES = ("/dev/null", "7", "127.0.0.1:7", "http://localhost:7", "always", "debug")


def _ours(kind):
    return kind.__module__.partition(".")[0] == "peerd"


def _parameters(name, function, skip):
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    for place, it in enumerate(parameters, 1):
        if it.kind in (it.VAR_POSITIONAL, it.VAR_KEYWORD):
            yield f"{name}: takes any {'arguments' if it.kind == it.VAR_POSITIONAL else 'keywords'}"
            continue
        called = f"{it.name}=" if it.kind == it.KEYWORD_ONLY else f"argument {place}"
        yield f"{name}: takes {called}"
        if it.kind == it.POSITIONAL_OR_KEYWORD:
            yield f"{name}: takes {it.name}="
            yield f"{name}: argument {place} is {it.name}"
        if it.default is it.empty:
            yield f"{name}: requires {called}"
        elif type(it.default) in (bool, int, float, str):
            yield f"{name}: {called} defaults to {it.default!r}"


def _attributes(kind):
    """Those of the class, those that it declares, and those that its constructors set."""
    for base in filter(_ours, kind.__mro__):
        yield from vars(base)
        yield from inspect.get_annotations(base)
        if "__init__" in vars(base):
            yield from (it.argval for it in dis.get_instructions(base.__init__) if it.opname == "STORE_ATTR")


def _class(name, kind):
    for base in kind.__mro__[1:-1]:
        if base.__module__ == "builtins" or (_ours(base) and base.__name__ in peerd.__all__):
            yield f"{name}: is a {base.__name__}"
    if kind.__name__ in CONSTRUCTED:
        yield from _parameters(name, kind.__init__, 1)
    if issubclass(kind, peerd.PeerdError):
        yield f"error {kind.code}: is {kind.__name__}"
    for attribute in _attributes(kind):
        if PROTOCOLS.fullmatch(attribute):
            yield f"{name}.{attribute}"
        elif not attribute.startswith("_"):
            yield f"{name}.{attribute}"
            member = inspect.getattr_static(kind, attribute, None)
            if inspect.isfunction(function := getattr(member, "__func__", member)):
                yield from _parameters(f"{name}.{attribute}", function, not isinstance(member, staticmethod))


def python():
    for module in map(importlib.import_module, MODULES):
        for public in module.__all__:
            yield (name := f"python {module.__name__}.{public}")
            if inspect.isclass(thing := getattr(module, public)):
                yield from _class(name, thing)
            elif inspect.isfunction(thing):
                yield from _parameters(name, thing, 0)
    if hasattr(peerd.testing, "peerd_mesh"):
        yield "python peerd.testing.peerd_mesh"


def _help(program, *words):
    """What `--help` prints, and every parser that was made for it."""
    [entry] = metadata.entry_points(group="console_scripts", name=program)
    real = argparse.ArgumentParser.__init__
    with (
        mock.patch.object(argparse.ArgumentParser, "__init__", autospec=True, side_effect=real) as made,
        mock.patch.object(sys, "argv", [program, *words, "--help"]),
        tempfile.TemporaryFile("w+") as printed,
    ):
        os.dup2(printed.fileno(), 1)
        with contextlib.suppress(SystemExit):
            entry.load()()
        sys.stdout.flush()
        printed.seek(0)
        return printed.read(), [call.args[0] for call in made.call_args_list]


def _arguments(parser):
    yield parser.prog
    places = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        for called in action.option_strings or [f"argument {places.index(action) + 1}"]:
            value = " VALUE" if action.option_strings and action.nargs != 0 else ""
            yield f"{parser.prog}: takes {called}{value}"
            yield from (f"{parser.prog}: {called} may be {choice}" for choice in action.choices or ())
            if action.required and action.nargs not in ("*", "?"):
                yield f"{parser.prog}: requires {called}"


def peerctl():
    listed = _help("peerctl")[0].partition("examples:")[0]
    for command in re.findall(r"^  ([a-z]\S*) ", listed, re.MULTILINE):
        for parser in _help("peerctl", command)[1]:
            if parser.prog.startswith("peerctl "):
                yield from _arguments(parser)


def _read(words, variables, text):
    """The settings from these flags, variables and config file, or None if they are refused."""
    config = Path(os.environ["XDG_CONFIG_HOME"], "peerd/peerd.toml")
    config.parent.mkdir(exist_ok=True)
    config.write_text(text)
    with contextlib.suppress(peerd.PeerdError):
        return read_settings(words, variables)


def daemon():
    """A key or a variable counts only if it has the effect of its flag."""
    [parser] = _help("peerd")[1]
    yield from _arguments(parser)
    defaults = _read([], {}, "")
    for action in parser._actions:
        if (flag := action.option_strings[-1]) in ("--help", "--version"):
            continue
        key, variable = flag.removeprefix("--"), "PEERD" + flag[1:].replace("-", "_").upper()
        for value in ("true",) if action.nargs == 0 else SAMPLES:
            wanted = _read([flag] if action.nargs == 0 else [flag, value], {}, "")
            if wanted in (None, defaults):
                continue
            if _read([], {variable: value}, "") == wanted:
                yield f"variable {variable}"
            for spelling in (key, key.replace("-", "_")):
                if _read([], {}, f'{spelling} = "{value}"') == wanted:
                    yield f"config {spelling}"
            break


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "w") as out, tempfile.TemporaryDirectory() as home:
        os.environ["XDG_CONFIG_HOME"] = home
        print(*python(), *peerctl(), *daemon(), sep="\n", file=out)
