import math
from collections import Counter

import pytest

from peerd.check.search import search
from peerd.errors import BadRequest
from tests.check.helpers import EXAMPLES, example, figures, follow, marked_refusal, model, refusal

# Table 5.2 of the thesis: audience, states and arcs. The last figure counts each binding once.
TABLE = [(3, 28, 61, 56), (4, 66, 177, 157), (5, 132, 451, 341), (6, 234, 1333, 633), (7, 380, 6063, 1058)]


@pytest.mark.parametrize(("audience", "states", "arcs", "edges"), TABLE)
def test_the_meeting_without_symmetry_gives_the_thesis_table(audience, states, arcs, edges):
    result = search(example("meeting.cpn", symmetry=False, audience=audience))
    assert figures(result) == (states, edges, False)
    labels = [str(label) for state in result.parents for label, _ in result.model.successors(state)]
    closings = Counter(label.partition("(")[0] for label in labels)["presenter.present_end"]
    orderings = math.factorial(3) * math.factorial(audience - 3)
    assert edges + closings * (orderings - 1) == arcs


@pytest.mark.parametrize("audience", [3, 4, 5, 6, 7, 17, 1000, 20_000])
def test_the_meeting_with_symmetry_is_the_same_size_for_any_audience(audience):
    assert figures(search(example("meeting.cpn", audience=audience))) == (11, 14, False)


@pytest.mark.parametrize("symmetry", [True, False])
@pytest.mark.parametrize(("audience", "questions"), [(0, 1), (2, 3), (3, 4)])
def test_more_questions_than_listeners_is_a_deadlock(symmetry, audience, questions):
    result = search(example("meeting.cpn", symmetry, audience=audience, questions=questions))
    assert len(result.trace()) == 1 + 2 * audience
    full = example("meeting.cpn", False, audience=audience, questions=questions)
    assert list(full.successors(follow(full, result.trace()))) == []


def test_a_trace_and_a_state_are_in_the_files_own_words():
    result = search(example("meeting.cpn", audience=5, questions=6))
    assert result.trace()[:2] == [
        "presenter.present_start(x=speaker)",
        "listeners.question_start(y=listener1, z=listener1)",
    ]
    assert result.model.describe(result.path[-1]) == (
        "presenter.talking(speaker), listeners.listening(listener1..listener5), "
        "turns.has_asked(listener1..listener5), quota.left(1), quota.used(5)"
    )


def test_without_a_guard_on_the_end_of_a_question_the_thesis_table_does_not_come_out():
    text = (EXAMPLES / "meeting.cpn").read_text().replace("finish when y = z", "finish")
    assert search(model("cpn", text, symmetry=False)).states == 46


def test_a_token_that_a_guard_names_leaves_its_class():
    text = (
        (EXAMPLES / "meeting.cpn")
        .read_text()
        .replace("begin when y = z", "begin when y = z and y != listener2")
    )
    assert "symmetric tokens: listener1, listener3, listener4" in model("cpn", text, audience=4).notes()
    assert [search(model("cpn", text, audience=n)).deadlock for n in (3, 4)] == [True, False]


HEAD = "colour c = red, green, more[2]\ncolour n = 1..3\nvar x, y: c\nvar k: n\nvariant V\nbehaviour b\n"


def test_colours_that_nothing_tests_are_dropped():
    text = HEAD + "place p: c = red, green, more\nplace q: c\ntransition t: p(x) -> q(x)"
    assert figures(search(model("cpn", text))) == (5, 4, True)
    assert search(model("cpn", text, symmetry=False)).states == 16


def test_a_colour_is_kept_on_the_way_to_a_test():
    places = "place p: c = red, green\nplace q: c\nplace once = 1\n"
    text = HEAD + places + "transition t: p(x), once -> q(x)\ntransition u: q(x) -> q(x) when x = red"
    assert search(model("cpn", text)).trace() == ["b.t(x=green)"]


def test_integers_count_and_compare():
    text = HEAD + "place p: n = 1\ntransition up: p(k)\n  -> p(k + 1)\n  when 2 * k - 1 < 5"
    assert search(model("cpn", text)).trace() == ["b.up(k=1)", "b.up(k=2)"]


def test_a_guard_picks_exactly_its_tokens_from_a_wide_range():
    text = "colour n = -40..40\nvar j, k: n\nbehaviour b\nplace p: n = n\n"
    system = model("cpn", text + "transition t: p(j, k) -> when j * k = 36 and j < k")
    assert sorted(str(label) for label, _ in system.successors(system.initial())) == sorted(
        f"b.t(j={j}, k={k})" for j in range(-40, 41) for k in range(j + 1, 41) if j * k == 36
    )


def test_an_integer_that_leaves_its_range_is_an_error_at_its_arc():
    with pytest.raises(BadRequest, match=r"line 8, column 26: this comes to 4, and n is 1\.\.3"):
        search(model("cpn", HEAD + "place p: n = 1\ntransition up: p(k) -> p(k + 1)"))


def test_two_partners_in_one_constraint_net_are_alternatives():
    text = (
        "behaviour b\nplace p = 1\ntransition t: p -> p\n"
        "constraint c\nplace a = 1\nplace z\nplace w\ntransition one: a -> z\ntransition two: z -> w\n"
        "transition alone: w ->\nsync b.t with c.one\nsync c.two with b.t"
    )
    assert search(model("cpn", text)).trace() == ["b.t with c.one", "b.t with c.two", "c.alone"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("place p: ¦colur", "no colour colur"),
        ("place p: c = ¦gren", "did you mean green?"),
        ("place p: c = ¦x", "not with a variable"),
        ("place p: c = ¦2", "the place holds c"),
        ("place p: n = ¦7", "n is 1..3"),
        ("place p = ¦1 - 2", "negative"),
        ("place p\nplace ¦p", "already has p"),
        ("place ¦when", "which is a keyword"),
        ("place p ¦@", "unexpected '@'"),
        ("transition t ¦-> ", "expected `:`"),
        ("transition t: ¦p ->", "has no place p"),
        ("place p: c\ntransition t: ¦p ->", "say which tokens"),
        ("place p: c\ntransition t: p(¦k) ->", "k is not of it"),
        ("place p: c\ntransition t: p(x) -> p(¦y)", "no input of b.t binds y"),
        ("place p: c\ntransition t: p(x) -> when ¦x < red", "expected a number, not a token of c"),
        ("place p: c\ntransition t: p(x) -> when x = ¦more", "x in more"),
        ("place p: c\ntransition t: p(x) -> when #(¦x) = 1", "not one"),
        ("place p: c\ntransition t: p(V) -> when ¦V = 1", "write #(V)"),
        ("place p: c\nplace q: n\ntransition ¦t: p(V) -> q(V)", "two colours"),
        ("transition t: ->\n¦sync b.t with b.t", "both are behaviour nets"),
        ("transition t: ->\nconstraint d\ntransition u: ->\nsync b.t with d.u when ¦x = red", "binds x"),
        ("colour ¦big = a[999999999999]", "at most"),
        ("var ¦more1: c", "already defined"),
    ],
)
def test_a_mistake_is_reported_where_it_stands(text, words):
    assert words in marked_refusal("cpn", HEAD + text)


def test_deep_nesting_is_refused():
    assert "nested" in refusal("cpn", HEAD + "place p = " + "-" * 5000 + "1").message


def test_a_setting_must_name_a_parameter_and_give_a_number():
    text = (EXAMPLES / "meeting.cpn").read_text()
    assert "did you mean audience?" in refusal("cpn", text, audiance=3).message
    assert "whole number" in refusal("cpn", text, audience="many").message
