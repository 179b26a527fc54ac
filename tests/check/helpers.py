from pathlib import Path

import pytest

from peerd.check.channels import reader as channels
from peerd.check.coloured import reader as coloured
from peerd.check.model import Options
from peerd.check.petri import pnml
from peerd.data.source import Source
from peerd.errors import BadRequest

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
READERS = {"pnml": pnml, "cpn": coloured, "channels": channels}


def model(kind, text, symmetry=True, **settings):
    source = Source(f"model.{kind}", text if isinstance(text, bytes) else text.encode())
    return READERS[kind].load(source, Options({k: str(v) for k, v in settings.items()}, symmetry))


def example(name, symmetry=True, **settings):
    return model(name.rpartition(".")[2], (EXAMPLES / name).read_bytes(), symmetry, **settings)


def refusal(kind, text, **settings):
    with pytest.raises(BadRequest) as caught:
        model(kind, text, **settings)
    return caught.value


def marked_refusal(kind, text):
    """The message for `text`, whose error must be where it has a ¦."""
    before = text.partition("¦")[0]
    error = refusal(kind, text.replace("¦", ""))
    place = error.details["line"], error.details["column"]
    assert place == (before.count("\n") + 1, len(before.rpartition("\n")[2]) + 1), error.message
    return error.message


def figures(result):
    return result.states, result.edges, result.deadlock


def follow(system, labels):
    """The state after these steps, each of which must be possible."""
    state = system.initial()
    for wanted in labels:
        state = {str(label): target for label, target in system.successors(state)}[wanted]
    return state


class Table:
    """A model written out as "source label target" edges. It starts in the first source."""

    def __init__(self, *edges, finals=()):
        self.edges = [edge.split(" ") for edge in edges]
        self.finals = finals

    def initial(self):
        return self.edges[0][0]

    def successors(self, state):
        return [(label, target) for source, label, target in self.edges if source == state]

    def is_final(self, state):
        return state in self.finals

    def describe(self, state):
        return state
