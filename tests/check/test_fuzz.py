"""Whatever is in a file, the checker answers or refuses it clearly."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.check.budget import Budget
from peerd.check.search import search
from peerd.errors import BadRequest
from tests.check.helpers import EXAMPLES, figures, model
from tests.check.test_pnml import PIPE

COUNTER = """colour n = -1..2
colour c = red, more[2]
var k: n
var x: c
variant V
behaviour b
place p: n = 0, 2 of 1
place q: c = c
transition t: p(k), q(x, V) -> p(k * -1), q(2 of x) when not (k >= 2 or x in more) and #(V) <> 1
"""
SAMPLES = [
    ("cpn", (EXAMPLES / "meeting.cpn").read_text()),
    ("cpn", COUNTER),
    ("channels", (EXAMPLES / "relay.channels").read_text() + "disconnect relay.in\n"),
    ("channels", "parameter n = 2\nchannel c = fifo(n)\ncomponent a = (write p | take q); write p\n"),
    ("pnml", (EXAMPLES / "locks.pnml").read_text()),
    ("pnml", PIPE.format(five="Default,5", none="0", two="2")),
]


def answer(kind, data):
    try:
        result = search(model(kind, data), Budget(states=30))
    except BadRequest as error:
        assert re.match(rf"model\.{kind}, line \d+", error.message)
        assert all(note.isprintable() for note in getattr(error, "__notes__", ()))
        return None
    assert len(result.trace()) == max(0, len(result.path) - 1)
    assert all(result.model.describe(state) for state in result.parents)
    return figures(result)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "sample"), SAMPLES, ids=[kind for kind, _ in SAMPLES])
@settings(max_examples=100)
@given(data=st.data())
def test_an_edited_model_is_checked_or_refused_with_its_line(kind, sample, data):
    words = re.findall(r"\w+ ?|\W ?", re.sub(r"(?m)# .*", "", sample))
    word = st.sampled_from(words) | st.sampled_from(["", "0", "e ", "9" * 30]) | st.text(max_size=2)
    for at, new in data.draw(st.lists(st.tuples(st.integers(0, len(words) - 1), word), max_size=3)):
        words[at] = new
    answer(kind, "".join(words))


@settings(max_examples=100)
@given(st.sampled_from(["cpn", "channels", "pnml"]), st.binary(max_size=40))
def test_random_bytes_are_refused(kind, data):
    assert answer(kind, data) is None


@pytest.mark.parametrize(("kind", "sample"), SAMPLES, ids=[kind for kind, _ in SAMPLES])
def test_a_model_reads_the_same_however_an_editor_saves_it(kind, sample):
    expected = answer(kind, sample.encode("utf-8-sig"))
    assert expected is not None
    for text in (sample.replace("\n", "\r\n"), sample.replace("\n", " \r"), "\n" + sample.rstrip()):
        assert [answer(kind, text.encode(code)) for code in ("utf-16", "utf-8-sig")] == [expected] * 2
