"""The table of front ends. To add one, add its line here and write the module that the line names.

The module has `load(source: Source, options: Options) -> Model`, and is imported only when it is used.
"""

from __future__ import annotations

import importlib
import os
from typing import Any, NamedTuple

from peerd.check.model import Model, Options
from peerd.data.source import read_source
from peerd.errors import BadRequest


class Flag(NamedTuple):
    """A flag of `peerctl check` for one front end alone. It takes a value if it has a `metavar`."""

    name: str
    help: str
    metavar: str | None = None


class FrontEnd(NamedTuple):
    module: str
    kind: str
    flags: tuple[Flag, ...] = ()


FRONT_ENDS = {
    ".lotos": FrontEnd(
        "peerd.check.lotos",
        "a LOTOS/M specification",
        (
            Flag("--functions", "the Python file of a specification's functions", "FILE"),
            Flag("--disconnect", "let any agent of a specification lose its link at any moment"),
        ),
    ),
    ".pnml": FrontEnd("peerd.check.petri.pnml", "a place/transition net in PNML"),
    ".xml": FrontEnd("peerd.check.petri.pnml", "PNML, as PIPE names it"),
    ".cpn": FrontEnd("peerd.check.coloured.reader", "a constraint-oriented coloured net"),
    ".channels": FrontEnd("peerd.check.channels.reader", "components joined by channels"),
}


def suffix_of(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def load(path: str, options: Options | None = None) -> Model[Any]:
    options = options or Options()
    source = read_source(path)
    front_end = FRONT_ENDS.get(suffix_of(path))
    if front_end is None:
        error = BadRequest(f"{source.name}: the end of a file's name must say what kind of model it holds")
        for suffix, known in FRONT_ENDS.items():
            error.add_note(f"  {suffix:10} {known.kind}")
        raise error
    for name in options.flags:
        if all(flag.name != name for flag in front_end.flags):
            raise BadRequest(f"{name} does not apply to {source.name}, which is {front_end.kind}")
    model: Model[Any] = importlib.import_module(front_end.module).load(source, options)
    return model
