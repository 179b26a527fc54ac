"""Hypothesis strategies for values, and a naive matcher to compare the real one with."""

from hypothesis import strategies as st

# Few and confusable, so that random patterns often match and often nearly do.
close_scalars = st.sampled_from([None, True, False, 0, 1, 1.0, 2, 0.5, "", "a", "1", b"", b"a"])
close_values = st.recursive(
    close_scalars,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("ab"), inner, max_size=2),
    max_leaves=4,
)

any_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(max_size=8)
    | st.binary(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["$any", "$as", "$bytes", "$literal", "$schema", "k"]), inner, max_size=3
        )
    ),
    max_leaves=8,
)

_KINDS = [True, "bool", "int", "float", "str", "bytes", "list", "map", "null"]
wildcards = st.builds(
    lambda kind, name: {"$any": kind} | ({"$as": name} if name else {}),
    st.sampled_from([True] * 6 + _KINDS),
    st.sampled_from([None, None, "x", "y"]),
)


@st.composite
def near(draw, value):
    """A pattern that probably matches `value`."""
    choice = draw(st.integers(0, 9))
    if choice < 3:
        return draw(wildcards)
    if choice == 3:
        return draw(close_values)
    if choice == 4:
        return {"$literal": draw(st.just(value) | close_values)}
    if isinstance(value, list):
        return draw(near_items(value))
    if isinstance(value, dict):
        return {key: draw(near(item)) for key, item in value.items() if draw(st.integers(0, 3))}
    return value


@st.composite
def near_items(draw, items):
    """As `near`, for a list or a whole tuple. Some end in the rest wildcard."""
    pattern = [draw(near(item)) for item in items]
    if draw(st.integers(0, 3)):
        return pattern
    rest = {"$any": "rest"} | draw(st.sampled_from([{}, {"$as": "x"}]))
    return [*pattern[: draw(st.integers(0, len(items)))], rest]


def kind_of(value):
    names = {bool: "bool", int: "int", float: "float", str: "str", bytes: "bytes", list: "list", dict: "map"}
    return names.get(type(value), "null")


def equal(a, b):
    kinds = {kind_of(a), kind_of(b)}
    if kinds == {"list"}:
        return len(a) == len(b) and all(map(equal, a, b))
    if kinds == {"map"}:
        return set(a) == set(b) and all(equal(a[key], b[key]) for key in a)
    return (len(kinds) == 1 or kinds == {"int", "float"}) and a == b


def naive_match(pattern, value, names=None):
    names = {} if names is None else names
    if isinstance(pattern, list):
        last = pattern[-1] if pattern else None
        if isinstance(last, dict) and last.get("$any") == "rest" and isinstance(value, list):
            fixed = len(pattern) - 1
            pattern, value = [*pattern[:-1], last | {"$any": True}], [*value[:fixed], value[fixed:]]
        return (
            isinstance(value, list)
            and len(pattern) == len(value)
            and all(naive_match(p, v, names) for p, v in zip(pattern, value, strict=True))
        )
    if not isinstance(pattern, dict):
        return equal(pattern, value)
    if "$literal" in pattern:
        return equal(pattern["$literal"], value)
    if "$any" not in pattern:
        return isinstance(value, dict) and all(
            k in value and naive_match(p, value[k], names) for k, p in pattern.items()
        )
    wanted = pattern["$any"]
    if wanted is not True and wanted != kind_of(value) and (wanted, kind_of(value)) != ("float", "int"):
        return False
    return "$as" not in pattern or equal(names.setdefault(pattern["$as"], value), value)
