"""Work in steps gives what the ordinary codecs and checks give, wherever the cuts fall."""

import json
import sys
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd import limits
from peerd.data import cbor, jsontext, slicing
from peerd.data.long import cbor as long_cbor
from peerd.data.long import jsontext as long_json
from peerd.data.long import runs, text
from peerd.data.long.source import Tally
from peerd.data.values import read_tuple, write_value
from peerd.errors import PeerdError, TooLarge

TEXT = st.text(st.sampled_from('ab\\"\n\0é€😀$u'), max_size=40)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats(-1e9, 1e9) | TEXT | st.binary(),
    lambda inner: (
        st.lists(inner, max_size=5)
        | st.dictionaries(TEXT | st.sampled_from(["$any", "$literal", "$bytes"]), inner, max_size=4)
    ),
    max_leaves=15,
)
TUPLES = st.lists(VALUES, min_size=1, max_size=4)


@pytest.fixture(autouse=True, scope="module")
def small_steps():
    """So that small values are long."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "VALUE_WINDOW_BYTES", 12)
        patch.setattr(runs, "SHORT", 150)
        patch.setattr(slicing, "SLICE_VALUES", 4)
        for module in (runs, long_cbor, long_json):
            patch.setattr(module, "TEXT_STEP", 3)
        patch.setattr(long_json, "_STEP_CHARS", 32)
        patch.setattr(long_json, "_STEP_BYTES", 6)
        yield


def finish(steps):
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


def in_steps(codec, data, cut):
    chunks = (data[at : at + cut] for at in range(0, len(data), cut))
    wire = finish(codec.decode(chunks, Tally()))
    return finish(slicing.in_slices(lambda: runs.check_tuple(wire))).fields


def outcome(read):
    try:
        return repr(read())
    except PeerdError:
        return "refused"


@settings(deadline=None)
@given(TUPLES, st.integers(1, 9))
def test_a_tuple_is_read_as_it_was_written(fields, cut):
    wire = write_value(fields)
    text = jsontext.encode(wire)
    spaced = "\ufeff " + json.dumps(json.loads(text), indent=3) + " \r"
    for codec, data in [
        (long_cbor, cbor.encode(wire)),
        (long_json, text.encode()),
        (long_json, spaced.encode()),
    ]:
        assert repr(in_steps(codec, data, cut)) == repr(fields)


@settings(deadline=None)
@given(TUPLES)
def test_the_pieces_join_to_the_ordinary_encoding(fields):
    message = {"tuple": write_value(fields)}
    for form in (message, {"tuple": runs.Unwritten(fields)}):
        assert b"".join(long_cbor.pieces(form)) == cbor.encode(message)
        assert b"".join(long_json.pieces(form)).decode() == jsontext.encode(message)


@settings(deadline=None, max_examples=300)
@given(
    TUPLES, st.integers(0), st.binary(max_size=2), st.sampled_from(['"', ",", "]", "}", ":", "\\", "", "1"])
)
def test_damaged_input_is_refused_just_when_the_ordinary_codec_refuses_it(fields, place, junk, mark):
    data, text = cbor.encode(write_value(fields)), jsontext.encode(write_value(fields))
    at = place % len(data)
    data = data[:at] + junk + data[at + 1 :]
    assert outcome(lambda: in_steps(long_cbor, data, 5)) == outcome(lambda: read_tuple(cbor.decode(data))[0])
    at = place % len(text)
    text = text[:at] + mark + text[at + 1 :]
    assert outcome(lambda: in_steps(long_json, text.encode(), 5)) == outcome(
        lambda: read_tuple(jsontext.decode(text))[0]
    )


@settings(deadline=None)
@given(VALUES)
def test_any_value_inside_a_literal_is_written_as_by_the_ordinary_encoder(value):
    wire = {"$literal": value}
    assert b"".join(long_json.pieces(wire)).decode() == jsontext.encode(wire)


@pytest.mark.parametrize("last", [None, b"x"])
def test_a_long_map_that_looks_like_a_form_is_written_in_short_pieces(last):
    value = {"$any": [[n, "a"] for n in range(3000)] + [last]}
    written = list(long_json.pieces(runs.Unwritten(value)))
    assert b"".join(written).decode() == jsontext.encode(write_value(value))
    assert max(map(len, written)) < 100


def test_cbor_of_open_length_is_read():
    text, items = b"\x7f" + b"\x62\xc3\xa9" * 9 + b"\x60\xff", b"\x9f" + b"\x01" * 30 + b"\xff"
    data = b"\x9f" + text + b"\xbf\x61k" + items + b"\xff\xff"
    assert in_steps(long_cbor, data, 4) == ["é" * 9, {"k": [1] * 30}]


@pytest.mark.parametrize(
    ("codec", "encode"), [(long_cbor, cbor.encode), (long_json, lambda v: json.dumps(v).encode())]
)
def test_too_many_values_are_refused_before_the_rest_is_built(monkeypatch, codec, encode):
    monkeypatch.setattr(limits, "FRAME_VALUES", 100)
    tally = Tally()
    with pytest.raises(TooLarge):
        finish(codec.decode(iter([encode([[[]] * 20] * 20)]), tally))
    assert tally.values < 120
    finish(codec.decode(iter([encode([{"k": [0] * 97}])]), Tally()))


@pytest.mark.parametrize("wide", ["x", "é", "€", "😀"])
@pytest.mark.parametrize("place", [0, 4, 8])
def test_long_text_is_filled_a_part_at_a_time_and_is_like_any_other(monkeypatch, wide, place):
    monkeypatch.setattr(text, "TEXT_JOIN_BYTES", 0)
    parts = ["abc"] * 8
    parts.insert(place, wide)
    whole, steps = "".join(parts), text.join(parts, finish(text.widest(parts)))
    for left in reversed(range(9)):
        next(steps)
        assert len(parts) == left
    joined = finish(steps)
    assert joined == whole and hash(joined) == hash(whole) and sys.getsizeof(joined) == sys.getsizeof(whole)


def test_telling_a_long_value_from_a_short_one_does_not_go_through_it():
    message = ["move", [[0.5] * 1_000_000]]
    tracemalloc.start()
    assert runs.has_many_values(message)
    assert tracemalloc.get_traced_memory()[1] < 10_000
    tracemalloc.stop()


@pytest.mark.parametrize("long", [bytes, "x".__mul__, lambda size: {"k" * size: 1}])
def test_megabytes_count_as_many_values_wherever_they_are(long):
    assert runs.has_many_values([[long(limits.VALUE_MANY_BYTES + 1)]])
    assert not runs.has_many_values([[long(limits.VALUE_MANY_BYTES)]])
