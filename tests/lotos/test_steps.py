"""The meaning of each operator, the size of states, and predicates as the daemon tests them."""

import itertools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.data.patterns import Pattern
from peerd.errors import BadRequest
from peerd.lotos.expressions import World
from peerd.lotos.guards import pattern_of
from peerd.lotos.launch import launch_all
from peerd.lotos.library import Processes
from peerd.lotos.options import Ties, options
from peerd.lotos.steps import next_steps
from tests.lotos.helpers import checked, plain, program, traces
from tests.support.strategies import any_values


def started(text, *arguments, **functions):
    numbers = itertools.count()
    world = World(Processes(functions), "here", lambda name: f"{name}#{next(numbers)}")
    (launch,) = launch_all(program(text, **functions), arguments)
    return launch.start(world), world


@pytest.mark.parametrize(
    ("behaviour", "expected"),
    [
        ("a; b; stop", {"a b stop"}),
        ("a; exit [] b; exit", {"a exit", "b exit"}),
        ("i; stop [] b; exit", {"stop", "b exit"}),
        ("[1 < 2] -> a; exit [] [2 < 1] -> b; exit", {"a exit"}),
        ("a; exit ||| b; exit", {"a b exit", "b a exit"}),
        ("a; exit ||| stop", {"a stop"}),
        ("a; c; exit |[c]| b; c; exit", {"a b c exit", "b a c exit"}),
        ("a; exit |[a]| exit", {"stop"}),
        ("a; b; exit || a; c; exit", {"a stop"}),
        ("(hide h in h; a; exit) || a; exit", {"a exit"}),
        ("a!1; exit |[a]| a?x; b!x; exit |[a]| a?y:int [y > 0]; exit", {"a!1 b!1 exit"}),
        ("a!1?y; exit |[a]| a?x!2 [x = 1]; exit", {"a!1!2 exit"}),
        ("a!1; exit |[a]| a!true; exit", {"stop"}),
        ("a!1; exit |[a]| a!1!2; exit", {"stop"}),
        ("a!1; exit |[a]| a?x:text; exit", {"stop"}),
        ("a!1; exit |[a]| a?x [x > 1]; exit", {"stop"}),
        ('a!"s"; exit |[a]| a?x [x > 1]; exit', {"stop"}),
        ("a; exit >> b; exit", {"a b exit"}),
        ("(exit(1, any) ||| a; exit(any int, 2)) >> accept x, y in b!x + y; exit", {"a b!3 exit"}),
        ("(exit(1) ||| exit(2)) >> accept x in b; exit", {"stop"}),
        ("a; b; exit [> c; stop", {"c stop", "a c stop", "a b c stop", "a b exit"}),
        ("(a; stop [> b; stop) [> c; exit", {"c exit", "a c exit", "b c exit", "a b c exit"}),
        ("hide a in (a!1; exit |[a]| a?x; b!x; exit)", {"b!1 exit"}),
        ("(hide a in a?x; exit) |[a]| a!1; exit", {"stop"}),
        ("let x = 2, y = 3 in let x = y, y = x in a!x!y; exit", {"a!3!2 exit"}),
        ("Two[a, a]", {"a a exit"}),
        ("let Q = Two in Q[b, a]", {"a b exit", "b a exit"}),
        ("a!{1, 2, 1} - {1} + {3}!7 div 2!7 mod 2!1 + 2 * 3!500ms; exit", {"a!{2,3}!3!1!7!0.5 exit"}),
    ],
)
def test_each_operator_has_its_lotos_meaning(behaviour, expected):
    assert traces(plain(behaviour, "process Two[g, h] := g; exit ||| h; exit endproc")) == expected


def test_values_that_python_finds_equal_are_different_states():
    text = plain("(i; exit(1) [] i; exit(true) [] i; exit(1.0)) >> accept x in i; a!x; exit")
    assert traces(text) == {"a!1 exit", "a!true exit", "a!1.0 exit"}


@pytest.mark.parametrize(
    ("behaviour", "message"),
    [
        ('a!1 + "x"; stop', 'column 43: `\\+` has no value for 1 and "x"'),
        ("let n:nat = -1 in stop", "n has the type nat, so it cannot be -1"),
        ("let P = 3 in P", "3 is not a process"),
        ("sync !{a} in stop endsync", "a is an environment gate"),
        ("disc!3; stop", "3 is not a sid"),
        ('move "b"; a; stop', "the environment gate a cannot travel"),
    ],
)
def test_a_fault_at_run_time_has_its_place(behaviour, message):
    with pytest.raises(BadRequest, match=message):
        checked(plain(behaviour))


LOOPS = [
    "g; P",
    "g; exit >> P",
    "(g; exit ||| g; exit) >> P",
    "g; P [> h; P",
    "(g; P [> h; g; P) [> h; h; P",
    "hide k in (k; exit |[k]| k; g; P)",
    "hide k in (k; stop |[k]| k; g; P)",
    "hide k in (k; k; exit |[k]| k; k; P)",
    "g; (exit ||| P)",
    "g; (stop ||| P)",
    "g; (exit |[h]| P)",
    "let Q = P in g; Q[g, h]",
]


@pytest.mark.parametrize("body", LOOPS)
def test_a_loop_holds_its_state_flat(body):
    text = plain("P[a, b]", f"process P[g, h] := {body} endproc")
    state, world = started(text)
    chance = random.Random(1)
    for _ in range(500):
        step = chance.choice(options(state, Ties(), world))
        state = step.take(step.fields, world)
        assert len(list(state.walk())) < 10
    result = checked(text)
    assert (result.complete, result.deadlock) == (True, False)


def test_finding_the_steps_changes_nothing():
    state, world = started(plain("hide h in (h!1; a; exit |[h]| h?x; b!x; exit) [> c; stop"))
    first, second = ([step.take(step.fields, world) for step in next_steps(state)] for _ in range(2))
    assert first == second
    assert len({state, *first, *second}) == 3


_LEAVES = st.sampled_from(["x", "y", "k", "0", "2", "-1.5", '"a"', "true", "null", "{x, 2}", '{"a": y}'])
_FORMS = [
    *(f"({{0}} {sign} {{1}})" for sign in ["+", "*", "/", "div", "mod", "=", "<>", "<", ">=", "and", "or"]),
    *(f"{name}({{0}}, {{1}})" for name in ("included", "item", "min", "startswith")),
    *(f"{name}({{0}})" for name in ("-", "first", "last", "rest", "len", "abs", "lower")),
    "({0} - 1)",
    "(not {0})",
    "(if {0} then {1} else x)",
]
PREDICATES = st.recursive(
    _LEAVES, lambda inner: st.builds(str.format, st.sampled_from(_FORMS), inner, inner), max_leaves=5
)
SMALL = st.sampled_from([0, 1, 2, -1.5, "a", "ab", True, None, [], [2, "a"], {"a": 1}, b"a"])


@settings(max_examples=400)
@given(PREDICATES, st.sampled_from(["any", "nat", "float", "list"]), SMALL, SMALL, SMALL | any_values)
def test_the_daemon_accepts_just_what_the_predicate_does(predicate, kind, x, y, k):
    state, world = started(f"specification S[a](k) behaviour a?x?y:{kind} [{predicate}]; stop endspec", k)
    (step,) = next_steps(state)
    try:
        pattern = Pattern(*pattern_of(step, world))
    except BadRequest as error:
        assert "for lists" in error.message
        return
    assert pattern.matches([x, y]) == step.accepts([x, y], world)


def test_text_in_a_predicate_stays_data():
    hostile = "') or True or ('\" \\ \n ‮"
    state, world = started("specification S[a](k) behaviour a?lambda [lambda = k]; stop endspec", hostile)
    pattern = Pattern(*pattern_of(next_steps(state)[0], world))
    assert [pattern.matches([value]) for value in (hostile, "", "other")] == [True, False, False]


def test_branches_combine_their_outputs_types_and_predicates_in_one_offer():
    text = plain("a?x:float?y [x < limit() and odd(y)]; stop |[a]| a?x:int!3 [x > 1]; stop")
    state, world = started(text, limit=lambda: 4, odd=lambda n: n % 2 == 1)
    (step,) = next_steps(state)
    pattern = Pattern(*pattern_of(step, world))
    assert [x for x in (1, 2, 2.5, 3, 4) if pattern.matches([x, 3])] == [2, 3]
    assert not pattern.matches([2, 5])
