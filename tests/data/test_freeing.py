"""A long value is freed a part at a time, and only once nobody else has it."""

import contextlib
import sys

import pytest

from peerd import limits
from peerd.data import cbor, jsontext
from peerd.data.long import cbor as long_cbor
from peerd.data.long import jsontext as long_json
from peerd.data.long.freeing import Freer
from peerd.data.long.runs import check_tuple
from peerd.data.long.source import Tally
from peerd.data.slicing import run_paced
from peerd.errors import TooLarge

MOST = 2048
MANY = 10 * MOST
SHAPES = {
    "a list": lambda: [[n + 0.5] for n in range(MANY)],
    "a map": lambda: {f"k{n}": [] for n in range(MANY)},
    "short lists": lambda: [[n + 0.5 for n in range(200)] for _ in range(MANY // 100)],
    "deep inside": lambda: [{"k": [[n + 0.5 for n in range(2 * MANY)]]}],
    "with a form": lambda: [{"$literal": 1}, *([n + 0.5] for n in range(MANY))],
}


@pytest.fixture
def freer(monkeypatch):
    monkeypatch.setattr(limits, "VALUE_MANY_VALUES", MOST)
    with contextlib.closing(Freer(lambda container: None)) as freer:
        yield freer


def freed_by(action):
    before = sys.getallocatedblocks()
    action()
    return before - sys.getallocatedblocks()


def freed_in_steps(freer):
    freed, worked = [], [True]
    while worked.pop():
        freed.append(freed_by(lambda: worked.append(freer.step())))
    return freed


def read(value, codec=long_cbor, tally=None):
    data = cbor.encode(value) if codec is long_cbor else jsontext.encode(value).encode()
    return run_paced(codec.decode(iter([data]), tally or Tally()))


@pytest.mark.parametrize(
    ("shape", "codec"), [*((shape, long_cbor) for shape in SHAPES), ("a list", long_json)]
)
def test_a_tuple_stays_whole_while_it_is_used_and_then_goes_in_steps(freer, shape, codec):
    used = [check_tuple(read({"tuple": ["t", SHAPES[shape]()]}, codec)["tuple"]).fields]
    freed_in_steps(freer)
    assert len(used[0][1]) == len(SHAPES[shape]())
    assert shape == "with a form" or used[0][1] == SHAPES[shape]()
    assert freed_by(used.clear) < MOST
    freed = freed_in_steps(freer)
    assert sum(freed) > 2 * MANY - MOST and max(freed) < 3 * MOST
    assert not freer.held


def test_a_part_that_is_still_used_outlasts_the_tuple_that_it_was_in(freer):
    part = SHAPES["a list"]()
    freer.hold(["t", {"k": part}])
    freed_in_steps(freer)
    assert part == SHAPES["a list"]()
    assert list(freer.held) == [id(part)]


def test_a_value_that_is_refused_halfway_goes_in_steps_too(freer):
    with pytest.raises(TooLarge):
        read(["t", SHAPES["a list"]()], tally=Tally(MANY))
    assert sum(freed_in_steps(freer)) > MANY
    assert not freer.held
