import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd import limits
from peerd.data.guards import read_guard
from peerd.errors import BadRequest, PeerdError, TooLarge
from tests.support.strategies import any_values

VALUES = {"n": 5, "s": "kitchen", "b": b"ab", "l": [1, 2, 3], "m": {"k": [True]}, "yes": True}


@pytest.mark.parametrize(
    "source",
    [
        "1 < n <= 5.0",
        "n % 2 == 1 and not n // 2 == 3 or false",
        "-n + 2 * 3 == 1 and n / 2 == 2.5 and 2 ** n == 32",
        "'itch' in s and 2.0 in l and 'k' in m and 4 not in l and n in {4, 5}",
        "l[-1] == 3 and m['k'][0] and s[:3] == 'kit' and b == b'ab'",
        "len(s) == 7 and abs(-n) == 5 and min(l) == 1 and max(n, 9) == 9",
        "startswith(s, 'kit') and endswith(lower('KEN'), 'en')",
        "yes != 1 and yes == true and true not in l and m != {'k': [1]} and null == None",
        "s + '!' == 'kitchen!' if n > 1 else false",
        "n > -9223372036854775808",
        "  n == 5\n",
        # Paris to London.
        "343000 < distance([48.8566, 2.3522], (51.5074, -0.1278)) < 344000",
        "distance(0, 0, 0, 180) > 20015000",
    ],
)
def test_a_true_guard_holds_and_its_negation_does_not(source):
    assert read_guard(source, VALUES).holds(VALUES)
    assert not read_guard(f"not ({source})", VALUES).holds(VALUES)


@pytest.mark.parametrize(
    "source",
    [
        "s > 1",
        "n / 0",
        "l[9]",
        "m['x']",
        "yes + 1",
        "yes > 0",
        "s * 99999999999",
        "'%9999999999d' % n",
        "9 ** 9 ** 9",
    ],
)
def test_an_error_on_one_candidate_is_no_match(source):
    assert not read_guard(source, VALUES).holds(VALUES)
    assert not read_guard(f"not ({source})", VALUES).holds(VALUES)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("n >", "syntax error"),
        ("n = 5", "write =="),
        ("x > 1", "unknown name 'x'"),
        ("s.upper()", "attributes"),
        ("__import__('os')", "unknown function"),
        ("[x for x in l]", "loops"),
        ("lambda: 1", "cannot use"),
        ("f'{n}'", "cannot use"),
        ("len(s, s)", "wrong arguments"),
        ("n > 1e999", "Infinity"),
        ("n\0", "guard"),
        (5, "text"),
    ],
)
def test_a_bad_guard_is_refused_with_its_cause(source, cause):
    with pytest.raises(BadRequest, match=cause):
        read_guard(source, VALUES)


@pytest.mark.parametrize("source", ["n" + " " * limits.GUARD_CHARS, "-" * 4000 + "n", "n" + "+n" * 2000])
def test_a_guard_past_a_limit_is_too_large(source):
    with pytest.raises(TooLarge):
        read_guard(source, VALUES)


def test_a_long_guard_cannot_multiply_the_work_on_a_large_value():
    large = {"l": [0] * 100_000}
    assert read_guard("1 not in l", large).holds(large)
    assert not read_guard(" and ".join(["1 not in l"] * 200), large).holds(large)
    assert read_guard(" and ".join(["len(l) > l[5]"] * 200), large).holds(large)


_expressions = st.recursive(
    st.sampled_from(
        ["x", "y", "0", "2", "-1.5", "'a'", "b'a'", "true", "null", "1e308", "4611686018427387904"]
    ),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [f"({{}} {op} {{}})" for op in ["+", "-", "*", "/", "//", "%", "**", "<", "==", "in", "and"]]
            + [f"{name}({{}}, {{}})" for name in ["min", "max", "startswith", "distance"]]
            + ["{}[{}]", "x[{}:{}]", "[{}, {}]", "len({})", "abs({})", "min({})", "lower({})", "-{}"]
        ),
        inner,
        inner,
    ),
)


@settings(max_examples=400)
@given(_expressions | st.text(max_size=20), any_values, any_values)
def test_any_text_is_refused_or_gives_a_verdict(source, x, y):
    try:
        guard = read_guard(source, ["x", "y"])
    except PeerdError as error:
        assert error.code in ("bad_request", "too_large")
    else:
        assert guard.holds({"x": x, "y": y}) in (True, False)
