import csv

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.check.budget import Budget
from peerd.check.frontends import load
from peerd.check.petri.nets import Net, NetModel, Place, Transition
from peerd.check.petri.pnml_export import pnml_lines
from peerd.check.search import search
from tests.check.helpers import ROOT, figures, follow, marked_refusal, model, refusal

VECTORS = ROOT.parent / "shared" / "vectors" / "pnml"


def net(body):
    return f'<pnml><net id="n">\n{body}\n</net></pnml>'


def place(name, tokens=0, more=""):
    return f'<place id="{name}"><initialMarking><text>{tokens}</text></initialMarking>{more}</place>'


def arc(source, target, more=""):
    return f'<arc source="{source}" target="{target}">{more}</arc>'


def weight(number):
    return f"<inscription><text>{number}</text></inscription>"


T = '<transition id="t"/>'


@pytest.mark.skipif(not VECTORS.is_dir(), reason="the contest's nets are not beside the repository")
def test_the_contest_nets_give_the_published_figures_and_real_traces():
    with open(VECTORS / "expected.tsv") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert rows
    for row in rows:
        result = search(load(str(VECTORS / row["file"])))
        assert figures(result) == (int(row["states"]), int(row["edges"]), row["deadlock"] == "true"), row
        if result.deadlock:
            assert result.model.successors(follow(result.model, result.trace())) == []


PIPE = """<?xml version="1.0" encoding="ISO-8859-1"?><pnml>
<net id="Net-One" type="P/T net">
<token id="Default" enabled="true" red="0" green="0" blue="0"/>
<labels x="1" y="1" width="9" height="9" border="true"><text>a note</text></labels>
<place id="P0"><graphics><position x="90.0" y="90.0"/></graphics>
<name><value>Entrée</value><graphics><offset x="0.0" y="0.0"/></graphics></name>
<initialMarking><value>{five}</value><graphics/></initialMarking><capacity><value>0</value></capacity></place>
<place id="P1"><initialMarking><value>{none}</value></initialMarking>
<capacity><value>1</value></capacity></place>
<transition id="T0"><name><value>Prüfen</value></name><rate><value>1.0</value></rate>
<timed><value>false</value></timed><priority><value>1</value></priority></transition>
<arc id="P0 to T0" source="P0" target="T0"><graphics/><inscription><value>{two}</value></inscription>
<tagged><value>false</value></tagged><arcpath id="000" x="1" y="1" curvePoint="false"/>
<type value="normal"/></arc>
<arc id="T0 to P1" source="T0" target="P1"><inscription><value></value></inscription></arc>
</net></pnml>"""


@pytest.mark.parametrize("form", ["{}", "Default,{}", "Default,{},Red,0"])
@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig", "utf-16"])
def test_a_file_from_pipe_keeps_its_names_weights_and_capacities(form, encoding):
    text = PIPE.format(five=form.format(5), none=form.format(0), two=form.format(2))
    result = search(model("pnml", text.encode(encoding)))
    assert result.trace() == ["Prüfen"]
    assert result.model.describe(result.path[-1]) == "Entrée(3), P1"


def test_pages_and_chains_of_references_make_one_net():
    text = net(
        f'<page id="a">{place("p", 2)}<page id="b">{T}<referencePlace id="r1" ref="r2"/></page></page>'
        f'<page id="c"><referencePlace id="r2" ref="p"/><referenceTransition id="u" ref="t"/>'
        f"{arc('r1', 'u')}</page><toolspecific>{place('ghost', 1)}</toolspecific>"
    )
    result = search(model("pnml", text))
    assert (result.trace(), list(result.model.net.places)) == (["t", "t"], ["p"])


def test_namespace_prefixes_and_a_blank_line_above_the_declaration_are_read():
    text = '\n<?xml version="1.0"?><x:pnml xmlns:x="u"><x:net><x:transition id="t"/></x:net></x:pnml>'
    assert figures(search(model("pnml", text))) == (1, 1, False)


@pytest.mark.parametrize(
    "inhibitor",
    [
        arc("p", "t", weight(3) + '<type value="inhibitor"/>'),
        arc("p", "t", weight(3) + '<type value="inhibition"/>'),
        arc("p", "t", weight(3) + "<arctype><text>inhibitor</text></arctype>"),
        arc("p", "t", weight(3) + "<toolspecific><arcType>Inhibitor</arcType></toolspecific>"),
        '<arc source="p" target="t" type="inhibitorArc" weight="3"/>',
    ],
)
def test_an_inhibitor_arc_blocks_at_its_weight_in_every_spelling(inhibitor):
    assert search(model("pnml", net(place("p") + T + arc("t", "p") + inhibitor))).trace() == ["t"] * 3


def test_a_read_arc_needs_tokens_and_leaves_them():
    text = net(place("p", 4) + T + arc("p", "t") + arc("p", "t", weight(3) + '<type value="test"/>'))
    result = search(model("pnml", text))
    assert result.model.describe(result.path[-1]) == "p(2)"


def test_parallel_arcs_add_up():
    assert search(model("pnml", net(place("p", 5) + T + arc("p", "t") * 2))).trace() == ["t", "t"]


def test_a_final_marking_is_successful_termination():
    body = place("p", 1) + place("q") + T + arc("p", "t") + arc("t", "q")
    final = '<finalmarkings><marking><place idref="q"><text>1</text></place></marking></finalmarkings>'
    assert search(model("pnml", net(body))).deadlock is True
    assert search(model("pnml", net(body + final))).deadlock is False


def test_nodes_with_one_name_stay_apart():
    same = "<name><text>go</text></name>"
    text = net(f'<transition id="a">{same}</transition><transition id="b">{same}</transition>')
    assert list(model("pnml", text).net.transitions) == ["go [a]", "go [b]"]


def test_one_of_several_nets_is_chosen_by_its_id():
    text = f'<pnml><net id="a">{T}</net><net id="b">{place("p")}</net></pnml>'
    assert "--set net=ID" in refusal("pnml", text).message
    assert [search(model("pnml", text, net=name)).deadlock for name in "ab"] == [False, True]


def test_counts_pass_one_and_a_byte_without_wrapping():
    text = net(place("p", 0, "<capacity><text>300</text></capacity>") + T + arc("t", "p"))
    assert figures(search(model("pnml", text))) == (301, 300, True)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (place("p") + "¦" + place("p"), "is also on line 2"),
        (T + "¦" + arc("t", "nowhere"), "no place or transition has the id 'nowhere'"),
        (T + "¦" + arc("t", "t"), "joins two transitions"),
        (place("p") + T + "¦" + arc("p", "t", '<type value="reset"/>'), "'reset' arcs are not supported"),
        (place("p") + T + "¦" + arc("t", "p", '<type value="inhibitor"/>'), "turn it round"),
        (place("p") + T + "¦" + arc("p", "t", weight(0)), "weight 0"),
        (place("p") + T + arc("p", "t", "¦" + weight("1,000")), "whole number"),
        (place("p") + T + arc("p", "t", "¦" + weight("#(p)")), "whole number"),
        (place("p") + T + arc("p", "t", "¦" + weight("Red,1,Blue,1")), "several colours"),
        (place("p") + T + '¦<arc source="p" target="t" inscription="[0,inf)"/>', "whole number"),
        (place("p") + T + '¦<inputArc source="p" target="t"/>', "not supported"),
        ('<place id="p">¦<initialMarking><token>1</token></initialMarking></place>', "cannot read"),
        ('<place id="p">¦<hlinitialMarking/></place>', "high-level"),
        ("¦" + place("p", 2, "<capacity><text>1</text></capacity>"), "capacity of 1"),
        (T + '<transition id="u">¦<priority><value>2</value></priority></transition>', "priorities"),
        (T + '<transition id="u">¦<timed><value>true</value></timed></transition>', "priorities"),
        (T + '¦<referencePlace id="r" ref="r"/>' + arc("r", "t"), "circle"),
        (T + '¦<referencePlace id="r" ref="t"/>' + arc("r", "t"), "must refer to a place"),
        ("<place id=¦p/>", "not well-formed"),
    ],
)
def test_what_cannot_be_honoured_is_refused_where_it_stands(body, words):
    assert words in marked_refusal("pnml", net(body))


def test_entities_are_refused_before_any_is_expanded(tmp_path):
    private = tmp_path / "private.txt"
    private.write_text("7")
    for doctype in (
        '[<!ENTITY a "1"><!ENTITY x "&a;&a;&a;">]',
        f'[<!ENTITY x SYSTEM "{private}">]',
        f'[<!ENTITY % outer SYSTEM "{private}"> %outer;]',
        f'SYSTEM "{private}"',
    ):
        assert "entity" in refusal("pnml", f"<!DOCTYPE pnml {doctype}>" + net(place("p", "&x;"))).message


@st.composite
def nets(draw):
    names = [f"p{number}" for number in range(draw(st.integers(1, 14)))]
    arcs = st.dictionaries(st.sampled_from(names), st.sampled_from([1, 1, 1, 2, 200]), max_size=3)
    places = st.builds(Place, st.integers(0, 1), st.sampled_from([None, 1, 3]))
    transitions = draw(st.lists(st.builds(Transition, arcs, arcs, st.just({}) | arcs), max_size=8))
    return Net({name: draw(places) for name in names}, {f"t{n}": t for n, t in enumerate(transitions)})


def textbook_steps(net, marking):
    for name, arcs in net.transitions.items():
        after = {p: marking.get(p, 0) - arcs.takes.get(p, 0) + arcs.puts.get(p, 0) for p in net.places}
        if (
            all(marking.get(p, 0) >= n for p, n in arcs.takes.items())
            and all(marking.get(p, 0) < n for p, n in arcs.inhibitors.items())
            and all(after[p] <= (held.capacity or after[p]) for p, held in net.places.items())
        ):
            yield name, {p: n for p, n in after.items() if n}


@settings(max_examples=80)
@given(nets())
def test_packed_markings_fire_by_the_textbook_rule_and_survive_export(net):
    packed = NetModel(net)
    result = search(packed, Budget(states=40))
    for state in result.parents:
        steps = [(name, packed.marked(target)) for name, target in packed.successors(state)]
        assert steps == list(textbook_steps(net, packed.marked(state)))
    assert len({packed.describe(state) for state in result.parents}) == result.states
    exported = "".join(pnml_lines(net))
    assert "capacity" not in exported
    assert figures(search(model("pnml", exported), Budget(states=40))) == figures(result)
