import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from peerd_routes.check import check
from peerd_routes.reading import parse_plan
from peerd_routes.timeline import timeline

from peerd import BadRequest
from tests.routes.helpers import EXAMPLES, checked, paths, windows


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("agent m = a", ["a"]),
        ("agent m=a->b-[1]->c", ["a b c"]),
        ("agent m = a -> b + c -> d", ["a b", "c d"]),
        ("agent m = a -> (b + c -> d) -> e", ["a b e", "a c d e"]),
        ("agent m = a (-[1]-> b + -[2]-> c) -> e", ["a b e", "a c e"]),
        ("agent m = (a + b)^2 -> c", ["a a c", "a b c", "b a c", "b b c"]),
        ("agent m = a (-> b -> a)^[0,2]", ["a", "a b a", "a b a b a"]),
        ("agent m = a -> not a", ["a *"]),
        ("place a, b, c, d\nagent m = a -> ¬{a, b}", ["a *", "a c", "a d"]),
        ("edge a -> b -> z\nedge a -> c -> z\nedge a -> d\nagent m = a -> not b -> z", ["a c z"]),
        ("place p = b, c\nedge a -> b\nedge a -> c\nedge a -> d\nagent m = a -> not {p, a}", ["a d"]),
        ("agent m = (a -> (b -> x + c) -> d) \\ x", ["a c d"]),
        ("place p = b, c\nagent m = a -> (b + c + d) \\ {p}", ["a d"]),
        ("route r = a -> b\nagent m = $r[b/a, a/b] -> $r[c/b][d/c]", ["b a a d"]),
        ("agent m = ((a + b) \\ a)[a/b]", ["a"]),
        ("agent m = (a + b + c)[a/b] \\ a", ["c"]),
        ("place p = a, b\nedge p -> c\nagent m = a -> c + b -> c", ["a c", "b c"]),
        (
            "  Agent m = edge\n # why\n  -> agent # a place\n\n  -> place ->\n route\n",
            ["edge agent place route"],
        ),
        (
            'agent m = 부산 -> मुंबई -> กรุงเทพฯ -> حيفا -> "Gate 7" -> dock-2.b',
            ["부산 मुंबई กรุงเทพฯ حيفا Gate 7 dock-2.b"],
        ),
        ("agent m = “Gate 7” –[1]–> b → c", ["Gate 7 b c"]),
    ],
)
def test_a_route_has_the_paths_that_it_describes(text, expected):
    assert paths(text) == expected


@pytest.mark.parametrize(
    ("text", "spot", "words"),
    [
        ("", "line 1, column 1", "no agent"),
        ("agent m = a\nagnet n = b", "line 2, column 1", "starts with agent"),
        ("agent m = a ->\nagent n = b", "line 1, column 15", "stops short; expected a name"),
        ("agent m = a -> (b + c", "line 1, column 22", "expected `)`"),
        ("agent m = a b", "line 1, column 13", "an arrow"),
        ("place p = 서울 역", "line 1, column 14", 'needs "quotes"'),
        ("agent m = a (b)", "line 1, column 14", "an arrow is missing"),
        ("agent m = a -> (-[1]-> b)", "line 1, column 17", "already leads"),
        ("agent m = -> a", "line 1, column 11", "starts with a place"),
        ("agent m = a -[1,2] b", "line 1, column 13", "an arrow is `->`"),
        ("agent m = a -[5,2]-> b", "line 1, column 13", "ends before it starts"),
        ("agent m = a[1,5,2,5]", "line 1, column 12", "a decimal takes a point"),
        ("agent m = a[-1]", "line 1, column 12", "expected a time"),
        ("agent m = a[0.0000000001]", "line 1, column 12", "nanosecond"),
        ("agent m = a[1][2]", "line 1, column 11", "at most one wait"),
        ("agent m = a^0", "line 1, column 12", "above 0"),
        ("agent m = a^[0,1]", "line 1, column 7", "no place at all"),
        ("agent m = a［9］", "line 1, column 11", "U+FF3B"),
        ('agent m = "a\x1b[2J"', "line 1, column 11", "U+001B"),
        ("agent m = a\nagent m = b", "line 2, column 7", "defined twice"),
        ("agent m = $m", "line 1, column 12", "defined above"),
        ("agent m = (a -> b) \\ b", "line 1, column 7", "no way to go"),
        ("agent m = (a + b) \\ bb", "line 1, column 21", "check its spelling"),
        ("agent m = a\nrestrict (m | n) \\ a", "line 2, column 15", "no agent 'n'"),
        ("edge 서울 -> 부산\nagent m = 부산 -> 서울", "line 2, column 17", "no edge from 부산 to 서울"),
        ("edge a -> b\nagent m = a -> c", "line 2, column 16", "no place 'c'"),
        ("place a = b\nplace b = a", "line 2, column 11", "inside itself"),
        ("place a = c\nplace b = c", "line 2, column 11", "already inside a"),
        ("agent m = " + "(" * 3000 + "a" + ")" * 3000, "line 1, column 7", "nested"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_an_error_gives_its_line_column_and_cause(text, spot, words):
    with pytest.raises(BadRequest) as error:
        parse_plan(text, "f")
    assert error.value.message.startswith(f"f, {spot}: ")
    assert words in error.value.message


def test_a_plan_that_would_grow_without_measure_is_refused(monkeypatch):
    monkeypatch.setattr("peerd_routes.expansion.ROUTES_PLAN_PARTS", 1000)
    with pytest.raises(BadRequest, match="repeat less"):
        parse_plan("agent m = ((a \\ a)^999999999)^999999999")


def test_a_name_is_the_same_however_it_is_composed():
    assert windows(checked("agent m = 부산(!é)", unicodedata.normalize("NFD", "agent n = 부산(?é)"))) == [
        ("부산", [0, 0])
    ]


def test_relabelling_renames_objects_too():
    result = checked("route r = h(!x)", "agent m = $r[y/x]", "agent n = h(?y)")
    assert [handover["object"] for handover in result["handovers"]] == ["y"]


def test_the_arrow_before_a_repetition_times_each_round():
    stops = checked("agent m = a -[2]-> (b -[1]-> c)^2")["agents"][0]["stops"]
    assert [stop["arrive"][1] for stop in stops] == [0, 2, 3, 5, 6]


_WORDS = "\nagent |\nroute |\nplace |\nedge |\nrestrict |m|a|h|x|=|->|<->|-[1,2]->"
_WORDS += "|[0,3]|[|]|(|)|(!x)|(?x)|(?~|(!?|+|^2"
_WORDS += '|^[0,2]|\\|{|}|,|/|$|not |@|"| |#|\n|[a/h]|(!)|(?)|1e9|\x00|\ud800'
_PIECES = st.sampled_from(_WORDS.split("|")) | st.text(max_size=2)


@settings(max_examples=300)
@given(
    st.sampled_from(
        ["agent m = a", "agent m = h[0,3](!x)\nagent n = h", (EXAMPLES / "warehouse.routes").read_text()]
    ),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), _PIECES), min_size=1, max_size=4),
)
def test_any_text_is_a_plan_or_an_error_with_a_spot(text, edits):
    for share, cut, piece in edits:
        at = len(text) - round(share * len(text))
        text = text[:at] + piece + text[at + cut :]
    try:
        plan = parse_plan(text, "f")
    except BadRequest as error:
        assert error.message.startswith("f, line ")
    else:
        result = check(plan, 20_000)
        assert bool(result["conflicts"]) == (result["feasible"] is False)
        timeline(result, "").encode()
