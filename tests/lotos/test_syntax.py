"""Reading a specification: the thesis's notation, mistakes, and text that is not a specification at all."""

import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.errors import BadRequest, PeerdError
from peerd.lotos.functions import load_functions
from peerd.lotos.grammar import KEYWORDS
from peerd.lotos.writer import write_definitions
from tests.lotos.helpers import plain, program, traces

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.lotos"))
THESIS = Path(__file__).parents[3] / "shared" / "papers" / "000_76e0f5f4e9efa817.txt"

EVERYTHING = r"""
process P[g, h](n:int, _) :=
     g!n!-3!{1, 2.5, "a\n\"", x"00ff", {:}, {"k": null}}?x:nat [x > n and not (x = 2 or x mod 2 = 1)];
     P(n - -1, 0)
  [] [if n > 0 then true else false] -> i; hide k in (k; exit(1, any) |[k]| k; exit(any int, 2))
     >> accept u, v:int in let w = u * v, z = Q in z[h](w)
  [] sync !{p}:s!1 in disc!s; stop [> pdisc?t; stop endsync
  [] in("a", ?y) [y <> n] at "b"; out(y) at host(); find(?_) at "/" for 5m; chgrp("c"); wait(1); stop
  [] (move "b". rd(?q); Local(q) [] denied; (g; stop || g; stop ||| h; stop))
where process Local(q) := stop endproc
endproc
process Q[h](w) := h!w; Local where process Local := stop endproc endproc
"""


def refusal(text, **functions):
    with pytest.raises(BadRequest) as caught:
        program(text, **functions)
    return caught.value


def thesis_block(start):
    if not THESIS.exists():
        pytest.skip("the thesis is not at ../shared")
    return next(block for block in THESIS.read_text().split("```")[1::2] if start in block)


def test_the_thesis_routing_protocol_is_read_as_printed():
    broadcast = thesis_block("process Broadcast[b]").replace("(dest_id, msgtype,", "(msgtype, dest_id,")
    text = thesis_block("agent DSR[u]") + broadcast
    read = program(text, Search="search", Return="return", TimerExpired=lambda: True)
    assert [len(read.processes[name].parameters) for name in ("DSR", "Broadcast")] == [1, 3]


def test_the_thesis_location_service_is_read_once_its_gaps_are_filled():
    text = thesis_block("specification LocationAware").replace("A2 | ... | S1 | S2 | S3", "S1")
    text = (
        text.replace("||| ...", "")
        .replace("; ... (*", "; exit (*")
        .replace("ProvideInfo[g])", "ProvideInfo[g]")
    )
    text = re.sub(
        r"\.\.\.\s+endagent.*",
        "process Transmit[g](x) := g!x; stop endproc endagent endspec",
        text,
        flags=re.S,
    )
    read = program(text, StartTime=lambda: True, Language=len, JapaneseInfo="ja", EnglishInfo="en")
    assert [instance.name for instance in read.instances] == ["A1", "S1"]


def test_the_thesis_three_agents_combine_as_printed():
    assert traces(thesis_block("A1 | A2 | A3")) == {"stop"}


def test_keywords_have_any_case_and_common_words_are_free():
    text = "SPECIFICATION S[out] : NOEXIT Behavior (* a\n b *) Let i:INT = 1 IN I; out!i!TRUE; EXIT EndSpec"
    assert traces(text) == {"out!1!true exit"}


def test_an_error_shows_the_file_line_column_and_source():
    error = refusal("agent A[u] :=\n  u!1 u!2; stop\nendagent")
    assert error.message.startswith("spec.lotos, line 2, column 7: expected ")
    assert "`;`" in error.message
    assert error.__notes__ == ["    u!1 u!2; stop", "        ^"]


@pytest.mark.parametrize(
    ("behaviour", "message"),
    [
        ("a!; stop", "expected a value, not ';'"),
        ("a; [] b; stop", "expected a behaviour after `;`"),
        ("a!1", "an action needs a behaviour after it"),
        ("a", "an action needs a behaviour after it"),
        ("e; stop", "there is no gate e here"),
        ("a!x; stop", "x is not defined"),
        ("a?x!x; stop", "x is not defined"),
        ("(a?x; exit) >> b!x; stop", "x is not defined"),
        ("find(?x); a!x; stop", "x is not defined"),
        ("a!b; stop", "b is a gate, not a value"),
        ("a?x?x; stop", "x is listed twice"),
        ("a?x:colour; stop", "there is no type colour"),
        ("a?for; stop", "which is a keyword"),
        ("a!lne(1); stop", "there is no function lne"),
        ("a!len(1, 2); stop", "len does not take 2 arguments"),
        ("a!twice(); stop", "twice does not take 0 arguments"),
        ("Pp[a](1)", "there is no process Pp"),
        ("P[a]", "P takes 1 value (n), not 0"),
        ("P[a, b](1)", "P takes 1 gate (g), not 2"),
        ("i; P(1)", "P takes 1 gate (g), not 0"),
        ("P[a](1); stop", "write `>>` in place of `;`"),
        ("P[a](1) >> stop", "this exit gives 1 value, but the `>>` on line 1 accepts 0"),
        ("a(1); stop", "a!value"),
        ("out(?x); stop", "expected the form out("),
        ("a!9223372036854775808; stop", "64 signed bits"),
        ("a!1e999; stop", "must be finite"),
        ('a!"\\q"; stop', "bad escape"),
        ("a!“hi”; stop", "straight double quotes"),
        ('a!"hi; stop', "no closing quote"),
        ("[1 != 2] -> stop", "write `<>`"),
        ("(* a; stop", "this comment has no `*)`"),
        ("choice x:int [] stop", "not supported"),
        ("in(?x) [twice(x) > 1]; stop", "twice is Python"),
        ("sync ?{g} ?x [x - {1} = {}] in stop endsync", "no `-` for lists"),
        ('move "b"; out(twice(1)); stop', "cannot travel"),
        ("a; " * 300 + "stop", "make part a process"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(behaviour, message):
    error = refusal(plain(behaviour, "process P[g](n) := g; exit(n) endproc"), twice=lambda x: 2 * x)
    assert message in error.message
    assert error.details["line"] == 1


@pytest.mark.parametrize(
    "text",
    [
        "specification S : noexit\ntype Colour is sorts colour endtype\nbehaviour stop endspec",
        "specification S : noexit\nlibrary Boolean endlib\nbehaviour stop endspec",
        "agent A := stop endagent\nTYPE Colour IS SORTS colour ENDTYPE",
    ],
)
def test_act_one_gets_a_message_of_its_own(text):
    assert re.search("line 2.*ACT ONE.*--functions", refusal(text).message)


@pytest.mark.parametrize(
    "body", ["P", "g; stop [] P", "[true] -> P", "P >> stop", "g; stop [> P", "hide h in (stop ||| Q)"]
)
def test_unguarded_recursion_is_refused(body):
    text = f"process P[g] := {body} endproc process Q[g] := let x = 1 in P endproc"
    assert re.search("unguarded recursion: P calls (Q calls )?P", refusal(text).message)


def test_the_deepest_specification_that_is_read_also_runs_and_travels():
    text = plain("P[a]", f"process P[g] := {'g; ' * 240} exit endproc")
    assert traces(text) == {"a " * 240 + "exit"}
    assert write_definitions(program(text).processes["P"]).count("g;") == 240


def test_code_that_travels_reads_back_as_itself_with_only_what_it_needs():
    written = write_definitions(program(EVERYTHING + "process Unused := stop endproc").processes["P"])
    assert write_definitions(program(written).processes["P"]) == written
    assert re.findall(r"^process (\w+)", written, re.M)[:2] == ["P", "Q"]
    assert len(program(written).processes) == 4


def test_a_functions_file_gives_its_own_names_and_not_its_imports(tmp_path):
    path = tmp_path / "f.py"
    path.write_text("from os import system\nimport os\nLIMIT = (1, 2)\n_own = 1\ndef f(x): return x\n")
    functions = load_functions(str(path))
    assert (sorted(functions), functions["LIMIT"]) == (["LIMIT", "f"], [1, 2])
    for text, message in (("\n1 / 0", "ZeroDivisionError.*line 2"), ("def last(x): ...", "has already")):
        path.write_text(text)
        with pytest.raises(BadRequest, match=message):
            load_functions(str(path))


SAMPLES = [
    re.findall(r'"[^"\n]*"|\w+|\|\[|\]\||\[\]|\[>|\|+|>>|:=|->|<>|\S', re.sub(r"(?s)\(\*.*?\*\)", "", text))
    for text in (
        EVERYTHING.replace('\\n\\"', "").replace('x"00ff"', "0").replace("2.5", "2"),
        *map(Path.read_text, EXAMPLES),
    )
]
WORDS = sorted({word for sample in SAMPLES for word in sample} | set(KEYWORDS))


@settings(max_examples=150)
@given(
    st.sampled_from(SAMPLES),
    st.lists(
        st.tuples(st.integers(0, 10**4), st.integers(0, 3), st.sampled_from(WORDS) | st.text(max_size=3)),
        max_size=3,
    ),
)
def test_damaged_text_is_refused_with_a_place_or_else_travels(sample, edits):
    words = list(sample)
    for at, length, word in edits:
        words[at % len(words) : at % len(words) + length] = [word]
    try:
        read = program(" ".join(words), script=list)
    except PeerdError as error:
        assert re.match(r"spec\.lotos, line \d+", error.message)
        return
    for definition in read.processes.values():
        assert definition.alias in program(write_definitions(definition), script=list).processes
