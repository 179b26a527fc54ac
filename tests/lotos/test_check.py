"""`peerctl check` on LOTOS/M."""

from pathlib import Path

import pytest

from peerd.errors import BadRequest
from tests.cli.shell import values
from tests.lotos.helpers import checked, plain, traces

EXAMPLES = Path(__file__).parents[2] / "examples"

TALK = """A | B where
A := sync !{g} in g!1; exit endsync
B := sync ?{g}:s in g?x; exit %s endsync"""


def test_successful_termination_is_no_deadlock_but_stop_is():
    done, stopped = checked(plain("a; exit ||| b; exit")), checked(plain("a; stop"))
    assert (done.states, done.edges, done.deadlock) == (5, 5, False)
    assert (stopped.deadlock, stopped.trace()) == (True, ["S: a"])


def test_a_deadlock_is_told_in_the_terms_of_the_specification():
    result = checked("""A | B where
    A := sync !{ping, pong}!"hi" in ping!1; pong?x; exit endsync
    B := sync ?{p, q}?word in p?n; p?m [m > n]; exit endsync""")
    assert result.trace() == ['A, B: sync {ping, pong} !"hi"', "A, B: ping !1"]
    assert (
        result.model.describe(result.path[-1]) == "A offers pong?x (line 2); B offers p?m [(m > n)] (line 3)"
    )


def test_inputs_range_over_the_values_given():
    text = plain("a?n:int?flag:bool [n <> 2 or flag]; exit")
    assert len(traces(text, a="1..3")) == 5
    assert traces(plain("a?s:text; exit"), a="red, 1, green") == {'a!"red" exit', 'a!"green" exit'}
    with pytest.raises(BadRequest, match=r"--set a=1\.\.3"):
        checked(text)
    with pytest.raises(BadRequest, match="no parameter 'e'"):
        checked(text, e="1")


def test_a_lost_link_shows_a_missing_handler():
    assert checked(TALK % "").deadlock is False
    assert checked(TALK % "", disconnect=True).trace()[1].endswith("loses its link")
    assert checked(TALK % "[> pdisc!s; exit", disconnect=True).deadlock is False


def test_a_lost_link_is_no_way_out_of_a_deadlock():
    stuck = (TALK % "[> pdisc!s; exit").replace("g!1", "g!1!2")
    assert checked(stuck, disconnect=True).trace() == ["A, B: sync {g}"]


def test_an_agent_can_take_one_event_before_it_hears_of_a_split():
    text = """A | B | C where
    agent A[u] := sync !{g}!1 in sync !{h}:s!2 in in("gone"); (g; u!"late"; exit [] pdisc!s; exit)
      endsync endsync endagent
    B := sync ?{g}:s!1 in g; exit [] pdisc!s; exit endsync
    C := sync ?{h}:s!2 in out("gone"); disc!s; exit endsync"""
    assert traces(text) == {"exit", 'u!"late" exit'}


@pytest.mark.parametrize("ending", ["disc!s; A [> pdisc!s; A", "disc!s; exit >> A", "disc!s; (A ||| exit)"])
def test_joining_for_ever_has_few_states(ending):
    text = f"""A | B where
    A := sync !{{g}}:s in g!1; {ending} endsync
    B := sync ?{{g}}:s in g?x; stop [> pdisc!s; B endsync"""
    result = checked(text, disconnect=True)
    assert (result.deadlock, result.states < 60) == (False, True)


def test_a_handler_for_a_split_that_has_been_heard_is_dropped():
    result = checked("""A | B where
    A := sync !{g}:s in disc!s; A endsync
    B := sync ?{g}:s in pdisc!s; B [> disc!s; stop endsync""")
    assert (result.deadlock, result.states < 20) == (False, True)


def test_the_space_gives_its_oldest_match_and_moves_change_the_host():
    text = plain("""out("n", 1); out("n", 2); in("n", ?x); a!x; rd("n", ?y); in("n", ?z); a!y!z; exit""")
    assert traces(text) == {"a!1 a!2!2 exit"}
    text = plain("""(move "b"; out(host()) at "home"; exit) ||| in(?who); a!who; exit""")
    assert traces(text) == {'a!"b" exit'}


def test_the_checker_refuses_a_predicate_that_the_runner_would():
    with pytest.raises(BadRequest, match="no `text`"):
        checked(TALK.replace("g?x", 'g?x [text(x) = "1"]') % "")


@pytest.mark.parametrize(
    ("name", "settings"), [("conference", {"keys": "over"}), ("tour", {"hosts": '["a", "b"]'})]
)
def test_the_examples_have_no_deadlock(name, settings):
    assert checked((EXAMPLES / f"{name}.lotos").read_text(), **settings).deadlock is False


def test_the_command_takes_functions_and_disconnections(a, ctl):
    words = "check", EXAMPLES / "museum.lotos", "--functions", EXAMPLES / "museum.py", "--disconnect"
    (result,) = values(ctl(a).run(*words)[0])
    assert (result["deadlock"], result["complete"]) == (False, True)
