import itertools
import json
import shutil
import subprocess
from xml.etree import ElementTree

import pytest

from peerd.check.budget import Budget
from peerd.check.drawing.layout import lay_out
from peerd.check.drawing.svg import svg_lines
from peerd.check.graph import Graph, aut_lines, dot_lines
from peerd.check.search import search
from tests.check.helpers import Table, example

AWKWARD = '<b>&amp;"x"\\N\x1b'
SHOWN = '<b>&amp;"x"\\N\\x1b'


def written(lines, system, **limits):
    return "".join(lines(Graph(search(system, Budget(**limits)))))


def small():
    return Table(f"s {AWKWARD} {AWKWARD}", "s i t", "t loop t", "t back s", "t end u", finals=["u"])


def test_aut_has_the_counts_and_a_line_for_each_firing():
    assert written(aut_lines, Table('s say"hi" t', "s i t", "t back s")) == (
        'des (0, 3, 2)\n(0, "say\'hi\'", 1)\n(0, "i", 1)\n(1, "back", 0)\n'
    )


@pytest.mark.parametrize("limit", range(1, 12))
def test_a_search_that_was_cut_short_still_writes_whole_files(limit):
    system = example("lossy.channels")
    head, *edges = written(aut_lines, system, states=limit).splitlines()
    assert head == f"des (0, {len(edges)}, {limit})"
    assert "incomplete" in written(dot_lines, system, states=limit)
    picture = written(svg_lines, system, states=limit)
    assert "incomplete" in "".join(ElementTree.fromstring(picture).itertext())
    assert "deadlock" not in picture


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
def test_graphviz_shows_a_label_as_it_is():
    done = subprocess.run(
        ["dot", "-Tjson"], input=written(dot_lines, small()), capture_output=True, text=True
    )
    assert done.stderr == ""
    drawn = [part for edge in json.loads(done.stdout)["edges"] for part in edge.get("_ldraw_", ())]
    assert sorted(part["text"] for part in drawn if "text" in part) == [SHOWN, "back", "end", "i", "loop"]


def test_the_picture_marks_each_kind_of_state_and_keeps_text_as_text():
    parts = list(ElementTree.fromstring(written(svg_lines, small())))
    states = {part.get("class"): part[0].text for part in parts if "state" in part.get("class", "")}
    assert states == {"state plain": "t", "state deadlock": SHOWN, "state final": "u"}
    assert SHOWN in [part[0].text for part in parts if part.get("class") == "label"]
    markers = [part.get("marker-end") for part in parts if part.get("class") == "edge"]
    assert markers == ["url(#trace)"] + ["url(#step)"] * 4


def test_nothing_in_a_row_overlaps():
    graph = Graph(search(example("buffer.channels")))
    nodes, routes = lay_out(len(graph.states), 30, [(a, 7 * len(label), b) for a, label, b in graph.edges()])
    spots = sorted({*nodes, *itertools.chain(*routes)}, key=lambda spot: (spot.row, spot.x))
    for one, other in itertools.pairwise(spots):
        assert one.row < other.row or one.x + one.width / 2 < other.x - other.width / 2
