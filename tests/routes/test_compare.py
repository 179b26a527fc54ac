import pytest
from hypothesis import given
from hypothesis import strategies as st
from peerd_routes.compare import compare
from peerd_routes.reading import parse_plan, read_plan

from peerd import BadRequest, TooLarge
from tests.routes.helpers import EXAMPLES


def holding(result):
    return [name for name in ("identical", "st", "s", "ct", "c") if result[name]]


def compared(first, second, *more, map=""):
    return compare(parse_plan(f"{map}\nagent m = {first}\nagent n = {second}"), "m", "n", *more)


def test_the_papers_first_pair_is_s_but_not_st_equivalent():
    result = compare(read_plan(EXAMPLES / "equivalence.routes"), "m1", "m2")
    assert holding(result) == ["s", "c"]
    assert result["differences"]["st"] == {
        "step": 1,
        "after": ["a"],
        "message": "m1 reaches b in [0,5], and m2 in [19,24]",
    }


def test_the_papers_second_pair_is_c_equivalent_with_the_way_back_added_up():
    result = compare(read_plan(EXAMPLES / "equivalence.routes"), "m1", "m3", ["a", "b", "c"])
    assert holding(result) == ["c"]
    assert result["abstracted"]["m1"][-1] == {"from": "c", "to": "a", "time": [0, 14]}
    assert result["differences"]["s"]["after"] == ["a", "b", "c"]


def test_the_harbours_trailers_are_c_but_not_st_equivalent():
    assert holding(compare(read_plan(EXAMPLES / "harbour.routes"), "m1", "m2", ["a", "c", "i"])) == ["c"]


@pytest.mark.parametrize(
    ("first", "second", "critical", "strongest"),
    [
        ("a -[1]-> b(!x)", "a-[1,1]->b[0](!x)", None, "identical"),
        ("a -[1]-> b(!x)", "a -[1]-> b(?x)", None, "st"),
        ("a -[0,5]-> b", "a -[5,9]-> b", None, "st"),
        ("a -[0,5]-> b", "a -[5.1,9]-> b", None, "s"),
        ("a -> (b + c)", "a -> (c + b + b)", None, "st"),
        ("a -> (b + c)", "a -> b + a -> c", None, None),
        ("a (-> b)^[0,1]", "a -> b", None, None),
        ("a -[1]-> x[2] -[1]-> b", "a -[4]-> b -> y", ["a", "b"], "ct"),
        ("a (-[1]-> x + -[5]-> y) -[0]-> b", "a -[3]-> b", ["a", "b"], "c"),
        ("a -> (b + x)", "a -> b", ["a", "b"], None),
        ("a -> x -> a", "a", ["a"], None),
    ],
)
def test_each_pair_is_related_as_strongly_as_it_should_be(first, second, critical, strongest):
    for pair in (first, second), (second, first):
        result = compared(*pair, critical)
        assert next(iter(holding(result)), None) == strongest
        assert set(result["differences"]) == {"identical", "st", "s", "ct", "c"} - set(holding(result))


def test_a_choice_made_too_early_is_shown_where_it_matters():
    difference = compared("a -> b -> (c + d)", "a -> (b -> c + b -> d)")["differences"]["s"]
    assert difference == {"step": 2, "after": ["a", "b"], "message": "m can go to d, and n only to c"}


def test_an_enclosing_place_stands_for_the_stops_in_it_and_their_times_add_up():
    routes = "a -[1]-> p[1] -[2,3]-> q -[4]-> z", "a -[1]-> r -[8]-> z"
    for places in (None, ["city"]), (["a", "city", "z"],):
        result = compared(*routes, *places, map="place city = p, port\nplace port = q, r")
        assert holding(result) == ["ct", "c"]
        assert result["abstracted"]["m"][-1] == {"from": "city", "to": "z", "time": [7, 8]}


def test_an_unknown_agent_or_place_is_refused():
    with pytest.raises(BadRequest, match="no place 'bb'"):
        compared("a", "b", ["bb"])
    with pytest.raises(BadRequest, match="no agent 'x'; it has m"):
        compare(parse_plan("agent m = a"), "m", "x")


def test_long_routes_compare_and_too_many_sums_are_called_incomplete(monkeypatch):
    assert holding(compared("a -[1]-> (b + c)^1500", "a -[1]-> (c + b)^1500")) == ["st", "s", "ct", "c"]
    monkeypatch.setattr("peerd_routes.compare.ROUTES_SEARCH_STEPS", 10_000)
    route = "a " + " ".join(f"(-[0]-> p + -[{2**n}]-> q)" for n in range(30)) + " -[0]-> z"
    with pytest.raises(TooLarge, match="incomplete"):
        compared(route, route, ["a", "z"])


# A tree is a list of branches, each a place, a time and the tree that follows.
_TREES = st.recursive(
    st.just([]),
    lambda trees: st.lists(
        st.tuples(st.sampled_from("aab"), st.integers(0, 2), trees), min_size=1, max_size=2
    ),
    max_leaves=4,
)


def written(tree):
    branches = (f"-[{time},{time + 1}]-> {place} {written(rest)}" for place, time, rest in tree)
    return f"({' + '.join(branches)})" if tree else ""


def bisimilar(first, second, timed):
    def matches(one, other):
        return (
            one[0] == other[0]
            and (not timed or abs(one[1] - other[1]) <= 1)
            and bisimilar(one[2], other[2], timed)
        )

    return all(any(matches(a, b) for b in y) for x, y in ((first, second), (second, first)) for a in x)


@given(_TREES, _TREES)
def test_the_relations_agree_with_the_papers_definitions_and_imply_the_weaker_ones(first, second):
    result = compared(f"z {written(first)}", f"z {written(second)}", ["z", "a"], map="place a")
    assert (result["st"], result["s"]) == (bisimilar(first, second, True), bisimilar(first, second, False))
    assert result["identical"] == (first == second)
    assert result["st"] <= result["ct"] <= result["c"] >= result["s"]
