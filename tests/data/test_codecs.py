import json
import math
import tracemalloc
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd import limits
from peerd.data import cbor, jsontext
from peerd.data.values import check_value, read_tuple, read_value, write_value
from peerd.errors import BadRequest, PeerdError, TooLarge
from tests.support.strategies import any_values

VECTORS = Path(__file__).parents[3] / "shared" / "vectors" / "cbor" / "appendix_a.json"


@settings(max_examples=400)
@given(any_values)
def test_a_value_comes_back_as_it_was_in_both_encodings(value):
    for codec in (cbor, jsontext):
        assert repr(read_value(codec.decode(codec.encode(write_value(value))))) == repr(value)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('{"$bytes": "AAE="}', b"\0\1"),
        ('{"\\u0024bytes": ""}', b""),
        ('{"$literal": {"$bytes": "AAE="}}', {"$bytes": "AAE="}),
        ('{"$literal": [{"$any": true}]}', [{"$any": True}]),
        ('{"$literal": {"$any": {"$bytes": "AA=="}}, "$bytes": true}', {"$any": b"\0"}),
        ('{"$schema": 1, "$as": 2}', {"$schema": 1, "$as": 2}),
    ],
)
def test_the_json_forms(text, value):
    assert read_value(jsontext.decode(text)) == value


def _is_value(item):
    if isinstance(item, list | dict):
        return all(map(_is_value, item.values() if isinstance(item, dict) else item))
    return not isinstance(item, int) or -(2**63) <= item < 2**63


@pytest.mark.skipif(not VECTORS.exists(), reason="the RFC 7049 examples are not in ../shared")
def test_each_rfc_example_round_trips_or_is_refused_with_a_reason():
    accepted = 0
    for example in json.loads(VECTORS.read_text()):
        plain = "decoded" in example and _is_value(example["decoded"])
        expected = plain or example.get("diagnostic", "").startswith(("h'", "(_ h'"))
        try:
            value = cbor.decode(bytes.fromhex(example["hex"]))
            check_value(value)
        except BadRequest as error:
            assert not expected, example
            assert len(error.message) > 15
        else:
            assert expected, example
            assert value == example.get("decoded", value)
            assert repr(cbor.decode(cbor.encode(value))) == repr(value)
            accepted += 1
    assert accepted > 50


def _nested(depth):
    value = 0
    for _ in range(depth):
        value = [value]
    return value


def test_the_limits_on_a_tuple_are_exact():
    for fits, too_large in [
        (_nested(limits.VALUE_DEPTH_LEVELS), _nested(limits.VALUE_DEPTH_LEVELS + 1)),
        ([bytes(limits.TUPLE_BYTES)], [bytes(limits.TUPLE_BYTES), "x"]),
        (["é" * (limits.TUPLE_BYTES // 2)], ["é" * (limits.TUPLE_BYTES // 2 + 1)]),
        ([0] * limits.TUPLE_VALUES, [[0] * limits.TUPLE_VALUES]),
    ]:
        assert read_tuple(fits)[0] == fits
        with pytest.raises(TooLarge):
            read_tuple(too_large)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("codec", "make"),
    [
        (cbor, lambda n: b"\x9a" + n.to_bytes(4) + b"\x80" * n),
        (cbor, lambda n: b"\x81" * n),
        (jsontext, lambda n: "[" + "{}," * (n // 3) + "0]"),
        (jsontext, lambda n: "[" * n),
    ],
)
def test_a_short_encoding_of_many_values_is_refused_before_they_are_built(codec, make):
    data = make(6 * limits.MIB)
    tracemalloc.start()
    try:
        with pytest.raises(TooLarge):
            codec.decode(data)
        assert tracemalloc.get_traced_memory()[1] < 4 * len(data)
    finally:
        tracemalloc.stop()


def test_commas_and_quotes_inside_text_are_not_counted_as_values():
    value = ['",[{:\\' * limits.FRAME_VALUES]
    assert jsontext.decode(jsontext.encode(value)) == value


@given(st.binary(max_size=30))
def test_any_bytes_are_a_finite_value_or_are_refused(data):
    try:
        value = read_value(cbor.decode(data))
    except PeerdError as error:
        assert error.message.isprintable()
    else:
        assert not isinstance(value, float) or math.isfinite(value)
        assert cbor.decode(cbor.encode(value)) == value
