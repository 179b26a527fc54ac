import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd import limits
from peerd.data.patterns import Pattern
from peerd.errors import BadRequest, TooLarge
from tests.support.strategies import close_values, naive_match, near_items

ANY = {"$any": True}
REST = {"$any": "rest"}


@settings(max_examples=300)
@given(st.data(), st.lists(close_values, min_size=1, max_size=3), st.sampled_from([0, 31]))
def test_matching_agrees_with_a_naive_matcher(data, fields, padding):
    pattern = [7] * padding + data.draw(near_items(fields))
    fields = [7] * padding + fields
    assert Pattern(pattern).matches(fields) == naive_match(pattern, fields)


@pytest.mark.parametrize(
    ("pattern", "value", "matches"),
    [
        (1, 1.0, True),
        (1, True, False),
        ([0], [False], False),
        ("a", b"a", False),
        (2**53 + 1, float(2**53), False),
        ({"$any": "float"}, 3, True),
        ({"$any": "float"}, True, False),
        ({"$any": "int"}, True, False),
        ({"$any": "int"}, 1.5, False),
        ({"$any": "null"}, None, True),
        ([ANY], [1, 2], False),
        ({"a": ANY}, {"a": 1, "b": 2}, True),
        ({"a": ANY}, {"b": 2}, False),
        ([1, REST], [1], True),
        ([1, REST], [1, 2, 3], True),
        ([1, REST], [], False),
        ([REST], "text", False),
        ({"$literal": [REST]}, [1], False),
        ({"$literal": {"a": 1}}, {"a": 1, "b": 2}, False),
        ({"$literal": [ANY]}, [ANY], True),
        ({"$literal": [ANY]}, [1], False),
        ({"$schema": "x"}, {"$schema": "x"}, True),
    ],
)
def test_one_field(pattern, value, matches):
    assert Pattern([pattern]).matches([value]) is matches


def test_the_rest_alone_matches_every_tuple_but_not_the_fields_of_a_removed_one():
    assert [Pattern([REST]).matches(fields) for fields in ([1], [1, 2], [])] == [True, True, False]


def test_a_name_used_twice_needs_equal_values():
    pattern = Pattern([{"$any": True, "$as": "x"}, [{"$any": True, "$as": "x"}]])
    assert [pattern.matches(fields) for fields in ([1, [1.0]], [1, [True]], [1, [2]])] == [True, False, False]


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ([], "non-empty list"),
        ("temp", "non-empty list"),
        ([{"$any": "string"}], "'string'"),
        ([{"$any": False}], "true or a type"),
        ([{"$any": 1}], "true or a type"),
        ([{"$any": True, "as": "x"}], "'as'"),
        ([{"$any": True, "$as": "not"}], "name"),
        ([{"$literal": 1, "x": 2}], "only key"),
        ([[float("nan")]], "NaN"),
        ([REST, 1], "last item"),
        ([[REST, REST]], "last item"),
        ([{"k": REST}], "last item"),
        ([REST | {"as": "x"}], "'as'"),
    ],
)
def test_a_bad_pattern_is_refused_with_its_cause(pattern, cause):
    with pytest.raises(BadRequest, match=cause):
        Pattern(pattern)


def test_a_pattern_with_too_many_wildcards_is_refused():
    with pytest.raises(TooLarge):
        Pattern([[ANY] * (limits.PATTERN_PARTS + 1)])
