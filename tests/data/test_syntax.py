import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.data import jsontext, syntax
from peerd.data.values import INT_MAX, INT_MIN, write_value
from peerd.errors import BadRequest, PeerdError, TooLarge

ANY = {"$any": True}
FILES = {"a.bin": b"\x00\xff"}.__getitem__

SCALARS = (
    st.none()
    | st.booleans()
    | st.integers(INT_MIN, INT_MAX)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(max_size=8)
    | st.sampled_from(["_", "?x", "@f", "1", "true", "(a)", " a", "NaN", "1e999", '"'])
    | st.binary(max_size=4)
)
KEYS = st.text(max_size=3) | st.sampled_from(["$any", "$literal", "$bytes", "$as"])
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=8,
)
PIECES = [
    *"()[]{},:!?_@\"'\\ -.$",
    "g",
    "x",
    "int",
    "1",
    "1e999",
    "NaN",
    '"$bytes"',
    '"$literal"',
    "\udcff",
    "é",
]


@pytest.mark.parametrize(
    ("word", "field"),
    [
        ("21.5", 21.5),
        ("1.0", 1.0),
        ("-3", -3),
        ("true", True),
        ("null", None),
        ('"12"', "12"),
        ('{"a": [1]}', {"a": [1]}),
        ('{"$bytes": "AAE="}', b"\x00\x01"),
        ("@a.bin", b"\x00\xff"),
        ("_", ANY),
        ("?", ANY),
        ("_:int", {"$any": "int"}),
        ("?int", {"$any": "int"}),
        ("?n", {"$any": True, "$as": "n"}),
        ("?n:int", {"$any": "int", "$as": "n"}),
    ],
)
def test_a_word_is_json_a_wildcard_or_a_file(word, field):
    assert repr(syntax.read_field(word, FILES)) == repr(field)


@pytest.mark.parametrize(
    "word",
    [
        *("NaN", "Infinity", "-Infinity", "[NaN]", "007", "+4230+00131", "-4230+00131", "1.", ".5", "True"),
        *("", " ", "@", "_x", "__", "?what now", "??", "1,5", "[1,", "2024-01-02", "١٢"),
    ],
)
def test_any_other_word_is_text(word):
    assert syntax.read_field(word, FILES) == word


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("1e999", "not finite"),
        ("[1e999]", "not finite"),
        ("9223372036854775808", "64 signed bits"),
        ("9" * 5000, "64 signed bits"),
        ('{"a": 1, "a": 2}', "appears twice"),
        ('"\\ud800"', "not UTF-8"),
        ("caf\udce9", "not UTF-8"),
        ('{"$bytes": "!"}', "base64"),
        ("?n:integer", "unknown type"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_a_word_that_is_no_value_is_refused_with_the_cause(word, cause):
    with pytest.raises(BadRequest, match=cause):
        syntax.read_field(word)


@pytest.mark.parametrize(
    ("word", "pattern"),
    [
        ('("temp", ?str, ?float)', ["temp", {"$any": "str"}, {"$any": "float"}]),
        ("(temp,_,-1,)", ["temp", ANY, -1]),
        ("""('it\\'s "so"', "a,b)", "_")""", ['it\'s "so"', "a,b)", "_"]),
        (
            "(a, [1, _], (2), {k: ?n, 'x y': @a.bin})",
            ["a", [1, ANY], [2], {"k": ANY | {"$as": "n"}, "x y": b"\x00\xff"}],
        ),
    ],
)
def test_one_word_in_round_brackets_is_a_whole_pattern(word, pattern):
    assert syntax.read_pattern([word], FILES) == pattern


def test_brackets_are_text_among_other_fields():
    assert syntax.read_pattern(["note", "(see above)"]) == ["note", "(see above)"]


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("(temp kitchen)", "a comma or \\) at column 7"),
        ('("temp)', "closing quote"),
        ("(a,,b)", "a value at column 4"),
        ("(a) (b)", "nothing more"),
        ("({a 1})", "a colon"),
    ],
)
def test_a_slip_in_brackets_is_refused_with_its_place(word, cause):
    with pytest.raises(BadRequest, match=cause):
        syntax.read_pattern([word])


@pytest.mark.parametrize(
    "word", ["(" * 9999 + ")" * 9999, "[" * 9999 + "]" * 9999, "[" * 400 + "]" * 400], ids=len
)
def test_deep_nesting_is_too_large(word):
    with pytest.raises(TooLarge):
        syntax.read_pattern([word])


def test_a_tuple_cannot_hold_a_wildcard():
    with pytest.raises(BadRequest, match="field 2 is a wildcard"):
        syntax.read_tuple(["a", "_"])


@pytest.mark.parametrize(
    ("text", "fields", "where"),
    [
        ("g", [], None),
        ("g!1", [1], None),
        ("g?x:int[x > 0]", [{"$any": "int", "$as": "x"}], "x > 0"),
        ('g !me ?_ !"a!b" !-1.5', ["me", ANY, "a!b", -1.5], None),
        ("g![1, 2]?x[x[0] in [1, 2]]", [[1, 2], ANY | {"$as": "x"}], "x[0] in [1, 2]"),
        ("g!1[1 != 2]", [1], "1 != 2"),
        ("g?!@a.bin", [ANY, b"\x00\xff"], None),
    ],
)
def test_an_offer_is_a_gate_then_outputs_and_inputs_then_a_guard(text, fields, where):
    assert syntax.read_offer(text, FILES) == {"gate": "g", "fields": fields} | (
        {"where": where} if where else {}
    )


def test_an_offer_may_be_json():
    offer = {"advertise": {"gates": ["g"]}}
    assert syntax.read_offer(json.dumps(offer)) == offer


@pytest.mark.parametrize("text", ["", "!1", "g!", "g?1", "g?x[x > 0", "g h", "{"])
def test_a_malformed_offer_is_refused(text):
    with pytest.raises(BadRequest):
        syntax.read_offer(text)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("0", 0),
        ("2.5", 2.5),
        ("1e3", 1000),
        ("500ms", 0.5),
        ("30s", 30),
        ("5m", 300),
        ("2h", 7200),
        ("7d", 604800),
        ("1h30m", 5400),
    ],
)
def test_a_duration_is_seconds_or_has_units(text, seconds):
    assert syntax.read_duration(text) == seconds


@pytest.mark.parametrize(
    "text", ["", "-1", "nan", "inf", "5x", "m", "1,5", "1h30", "1e999", "99999d", "1_0", "5M"]
)
def test_any_other_duration_is_refused(text):
    with pytest.raises(BadRequest):
        syntax.read_duration(text)


@settings(deadline=None, max_examples=80)
@given(st.lists(VALUES, min_size=1, max_size=3))
def test_written_fields_read_back_the_same_as_words_and_in_brackets(values):
    wire = write_value(values)
    expected = jsontext.encode(wire)
    words = [syntax.write_field(field) for field in wire]
    assert jsontext.encode(syntax.read_tuple(words, FILES)) == expected
    assert jsontext.encode(syntax.read_tuple([f"({expected[1:-1]})"], FILES)) == expected


@settings(deadline=None, max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text())
def test_any_text_is_refused_with_a_code_or_read_as_something_that_can_be_sent(text):
    for read in (syntax.read_field, syntax.read_list, syntax.read_offer, syntax.read_duration):
        for word in (text, f"({text})", f"g!{text}"):
            with contextlib.suppress(PeerdError):
                line = jsontext.encode(read(word)).encode()
                assert jsontext.encode(jsontext.decode(line.decode())).encode() == line
