from xml.etree import ElementTree

import pytest
from peerd_routes.check import check
from peerd_routes.reading import read_plan
from peerd_routes.timeline import timeline

from tests.routes.helpers import EXAMPLES, checked, windows


def constraints(result):
    (conflict,) = result["conflicts"]
    return [(constraint["line"], constraint["message"]) for constraint in conflict["constraints"]]


def test_in_the_harbour_m2_and_m3_can_meet_at_h():
    result = check(read_plan(EXAMPLES / "harbour.routes"))
    assert (result["feasible"], result["incomplete"], windows(result)) == (True, False, [("h", [25, 31])])


def test_an_earlier_handover_narrows_a_later_one_and_a_later_one_an_earlier():
    lines = [
        "agent m = a -[0,10]-> h(!x) -[5]-> k(!y)",
        "agent n = b -[4,20]-> h(?x)",
        "agent o = c -[0,12]-> k(?y)",
    ]
    result = checked(*lines)
    assert windows(result) == [("h", [4, 7]), ("k", [9, 12])]
    assert result["agents"][2]["stops"][1]["arrive"] == [9, 12]


def test_handovers_that_fit_in_pairs_but_not_together_get_the_few_constraints_that_conflict():
    result = checked(
        "agent m = a -[0,10]-> h(!x) -[2]-> p -[3]-> k(!y) -[1]-> q(!z)",
        "agent n = b -[8,20]-> h(?x)",
        "agent o = c -[0,12]-> k(?y)",
        "agent idle = q[0,99](?z)",
    )
    assert (result["feasible"], result["handovers"]) == (False, [])
    assert result["conflicts"][0]["message"].endswith("miss by 1")
    assert constraints(result) == [
        (2, "n starts at b no sooner than 0"),
        (2, "n takes at least 8 from its start at b to reach h"),
        (1, "m gives x at h to n"),
        (1, "m takes at least 5 from leaving h to reach k"),
        (1, "m gives y at k to o"),
        (3, "o waits at most 0 at k"),
        (3, "o takes at most 12 from its start at c to reach k"),
        (3, "o starts at c by 0"),
    ]


def test_agents_that_wait_for_each_other_for_ever_are_a_conflict():
    result = checked("agent m = h[0,-](!x) -[1,-]-> k[0,-](!y)", "agent n = k[0,-](?y) -[1,-]-> h[0,-](?x)")
    assert sorted(line for line, _ in constraints(result)) == [1, 1, 1, 2]


def test_an_agent_stays_only_for_its_wait():
    assert not checked("agent m = a -[1]-> h(!x)", "agent n = a -[2]-> h(?x)")["feasible"]
    assert windows(checked("agent m = a -[1]-> h[0,5](!x)", "agent n = a -[2]-> h(?x)")) == [("h", [2, 2])]


def test_decimal_times_add_up_exactly():
    assert windows(checked("agent m = a[0.1] -[0.2]-> h(!x)", "agent n = a -[300ms]-> h(?x)")) == [
        ("h", [0.3, 0.3])
    ]
    assert not checked("agent m = a[0.1] -[0.2]-> h(!x)", "agent n = a -[0.300000001]-> h(?x)")["feasible"]


def test_a_window_without_an_end_has_none():
    assert windows(checked("agent m = a@[1m] -> h(!x)", "agent n = h[0,inf](?x)")) == [("h", [60, None])]


def test_every_object_without_a_partner_is_named():
    result = checked("agent m = h(!x, !~y, ?z, !w)", "agent n = h(?w)")
    assert [(conflict["kind"], conflict["object"]) for conflict in result["conflicts"]] == [
        ("never_collected", "x"),
        ("never_collected", "y"),
        ("never_given", "z"),
    ]


@pytest.mark.parametrize(
    ("lines", "kind"),
    [
        (["agent m = h[0,9](!x)", "agent n = k(!x) -[1]-> h(?x)", "agent o = k(?x)"], "not_held"),
        (["agent m = h(?x, !x)", "agent n = h(?x, !x)"], "never_given"),
        (["agent m = h(!x) -> k(?x)", "agent n = k(!x) -> h(?x)"], "not_held"),
        (["agent m = h(!x, ?x)"], "never_given"),
        (["agent m = h(?~x) -> h(!~x)"], "never_given"),
    ],
)
def test_nobody_gives_what_it_does_not_have(lines, kind):
    assert [conflict["kind"] for conflict in checked(*lines)["conflicts"]] == [kind]


def test_a_loan_leaves_the_object_with_its_lender():
    result = checked("agent m = h[2](!?x) -[1]-> k(!x)", "agent n = h[1](?!x)", "agent o = k[9](?x)")
    assert (windows(result), result["warnings"]) == ([("h", [0, 1]), ("k", [3, 3])], [])


def test_what_is_left_is_collected_then_or_later():
    (handover,) = checked("agent m = a -[3,9]-> h(!~x)", "agent n = b -[0,7]-> h(?~x)")["handovers"]
    assert (handover["left"], handover["window"]) == ([3, 7], [3, 7])
    assert not checked("agent m = a -[3]-> h(!~x)", "agent n = b -[2]-> h(?~x)")["feasible"]


def test_a_many_to_many_handover_is_one_moment():
    lines = ["agent m = h[9](!x, !y)", "agent n = h[4](?x)"]
    assert windows(checked(*lines, "agent o = h@[3][9](?y)")) == [("h", [3, 4])] * 2
    assert not checked(*lines, "agent o = h@[5][9](?y)")["feasible"]


def test_restriction_keeps_others_out_of_a_handover():
    lines = [
        f"agent {name} = h[9]({deed})" for name, deed in zip("mnop", ["!x", "!x", "?x", "?x"], strict=True)
    ]
    assert len(checked(*lines)["handovers"]) == 4
    result = checked(*lines, "restrict (m | p) \\ h")
    assert [(one["giver"], one["taker"], one["optional"]) for one in result["handovers"]] == [
        ("m", "p", False),
        ("n", "o", False),
    ]
    assert result["warnings"] == ["x stands for 2 like objects, brought by m, n"]


def test_a_window_with_a_gap_lists_its_parts_and_a_branch_that_fails_is_left_out():
    result = checked("agent m = a (-[1]-> b + -[5]-> c + -[50]-> d) -[0,1]-> h(!x)", "agent n = h[9](?x)")
    (handover,) = result["handovers"]
    assert (handover["window"], handover["window_parts"], handover["optional"]) == (
        [1, 6],
        [[1, 2], [5, 6]],
        False,
    )
    assert [stop["node"] for stop in result["agents"][0]["stops"]] == ["a", "b", "c", "h"]


def test_a_long_shuttle_and_many_choices_of_equal_time_need_no_search():
    result = checked(
        "agent m = h[0,-](!x) (-[1]-> (p + q) -[1]-> h[0,-](?x) -[1]-> h[0,-](!x))^40",
        "agent n = h[0,-](?x) (-[1]-> not h -[1]-> h[0,-](!x) -[1]-> h[0,-](?x))^40",
        steps=100_000,
    )
    assert (result["incomplete"], len(result["handovers"]), windows(result)[-1]) == (
        False,
        81,
        ("h", [120, None]),
    )


def test_a_search_that_is_cut_short_says_so():
    many = "agent m = a (-[2]-> b + -[4]-> c)^30"
    found = checked(many, steps=20_000)
    assert (found["feasible"], found["incomplete"]) == (True, True)
    unknown = checked(f"{many} -[0]-> z@[91]", steps=20_000)
    assert (unknown["feasible"], unknown["incomplete"], unknown["conflicts"]) == (None, True, [])


def test_the_timeline_keeps_names_as_text_and_draws_windows_to_scale():
    result = checked(
        'agent "<m>" = a -[10,20]-> "</text>&부산"(!x)', 'agent n = a -[0,30]-> "</text>&부산"(?x)'
    )
    root = ElementTree.fromstring(timeline(result, "t"))
    ticks = {text.text: float(text.get("x")) + 3 for text in root.iterfind(".//{*}text")}
    assert {"<m>", "</text>&부산"} <= set(ticks)
    (bar,) = root.iterfind(".//{*}rect[@class='handover']")
    left, width = float(bar.get("x")), float(bar.get("width"))
    assert (left, left + width) == pytest.approx((ticks["10"], ticks["20"]), abs=0.2)
