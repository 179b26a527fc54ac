"""Trees and the search for an event, against naive references."""

import itertools
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.sync.events.offer_index import IndexedCall, OfferIndex
from peerd.sync.events.search import Search, plain_event
from peerd.sync.offers import Fields, read_offers
from peerd.sync.tree import Leaf, Tree, read_tree
from tests.simulation.rendezvous_checker import accepts, group_gate, leaves, outputs, party_sets
from tests.sync.scenes import ANY, Scene, named, offer

HOST = "0" * 16
gate_lists = st.lists(st.sampled_from("ghk"), max_size=2, unique=True)


def lone(name):
    return Tree([Leaf(HOST, "host", name, {})])


@st.composite
def trees(draw):
    """Random joins with renaming, and sometimes a removal in between."""
    forest = [lone(f"n{index}") for index in range(draw(st.integers(1, 6)))]
    while len(forest) > 1:
        left, right = (forest.pop(draw(st.integers(0, len(forest) - 1))) for _ in range(2))
        own = draw(st.sampled_from([["g"], ["g"], ["g", "h"]]) | gate_lists)
        theirs = draw(st.just(own) | st.permutations("ghk"))[: len(own)]
        first, second = (draw(st.sampled_from(list(side.leaves.values()))) for side in (left, right))
        sid = f"s{len(forest)}"
        tree = left.join(sid, list(map(first.gate, own)), right, list(map(second.gate, theirs)))
        if draw(st.integers(0, 5)) == 0:
            gone = draw(st.sampled_from(list(tree.leaves)))
            tree = tree.only(gone.__ne__, sid)
        forest.append(tree)
    return forest[0]


@st.composite
def offers(draw):
    fields = draw(st.lists(st.sampled_from([0, 1, 1, ANY, ANY, {"$any": "str"}, named("x")]), max_size=2))
    where = draw(st.sampled_from([None, "x > 0"])) if named("x") in fields else None
    return offer(draw(st.sampled_from("gggh")), *fields, where=where)


calls = st.tuples(st.sampled_from([1, 2, 2, 3]), st.lists(offers(), min_size=1, max_size=3))


def every_event(tree, pending):
    """All combinations of offers that make an event, each as a set of (call, place of its offer)."""
    members, events = leaves(tree.description), set()
    for gate in {group_gate(leaf, own) for leaf in members.values() for own in "gh"}:
        options = {agent: [] for agent in members}
        for number, (agent, parties, wire) in enumerate(pending):
            for place, terms in enumerate(wire):
                if group_gate(members[agent], terms["gate"]) == gate:
                    options[agent].append((number, place, parties, terms))
        for agents in party_sets(tree.description, gate, frozenset(members)):
            for chosen in itertools.product(*(options[agent] for agent in agents)):
                given = {at: terms["fields"][at] for *_, terms in chosen for at in outputs(terms)}
                values = [given.get(at) for at in range(len(given))]
                if None not in values and all(p <= len(agents) and accepts(t, values) for *_, p, t in chosen):
                    events.add(frozenset(option[:2] for option in chosen))
    return events


def run_to_end(search):
    steps = search.run()
    try:
        while True:
            next(steps)
    except StopIteration as stop:
        return stop.value


def search_to_end(cluster, random):
    return run_to_end(Search(cluster, random))


def plain_first(cluster, random):
    """As a coordinator does it."""
    return plain_event(cluster) or search_to_end(cluster, random)


def indexed_calls(tree, random, calls_of):
    index, pending, indexed = OfferIndex(tree, random), [], []
    for place, leaf in tree.leaves.items():
        for parties, wire in calls_of():
            indexed.append(IndexedCall(HOST, len(pending), place, parties, read_offers(wire)[0]))
            pending.append((("host", leaf.agent), parties, wire))
            index.add(indexed[-1])
    return index, pending, indexed


def chosen_offers(event, pending):
    """As `every_event` gives them. Each must accept the event's values."""
    assert all(accepts(pending[call.number][2][terms.place], event.values) for call, terms in event.parties)
    return frozenset((call.number, terms.place) for call, terms in event.parties)


@pytest.mark.parametrize("find", [search_to_end, plain_first])
@settings(max_examples=120)
@given(trees(), st.data(), st.integers(0, 1000))
def test_the_search_finds_a_legal_event_exactly_when_trying_every_combination_does(find, tree, data, seed):
    random = Random(seed)
    index, pending, indexed = indexed_calls(
        tree, random, lambda: data.draw(st.lists(calls, min_size=1, max_size=2))
    )
    possible = every_event(tree, pending)
    while cluster := index.take_due():
        event = find(cluster, random)
        if event is not None:
            assert chosen_offers(event, pending) in possible
            for call, _ in event.parties:
                index.remove(call)
            possible = {other for other in possible if all(indexed[number].live for number, _ in other)}
        index.resume(cluster, event is not None)
    assert not possible


def test_the_short_way_for_barriers_agrees_with_trying_every_combination_on_all_small_cases():
    tree = lone("a").join("s1", ["g"], lone("b"), ["g"]).join("s2", ["g"], lone("c"), ["g"])
    kinds = [[], [0], [1], [ANY], [{"$any": "str"}], [0, ANY], [ANY, 1], [ANY, ANY]]
    choices = [(parties, [offer("g", *fields)]) for fields in kinds for parties in (3, 4)]
    found = 0
    for made in itertools.product(choices, repeat=3):
        each = ([call] for call in made)
        index, pending, _ = indexed_calls(tree, Random(0), each.__next__)
        event = plain_event(index.take_due())
        assert ({chosen_offers(event, pending)} if event else set()) == every_event(tree, pending), made
        found += event is not None
    assert found > 20


@given(trees())
def test_no_two_gates_of_an_agent_share_a_name_and_a_tree_survives_the_wire(tree):
    for leaf in tree.leaves.values():
        assert len({leaf.gate(gate) for gate in "ghk"}) == 3
    assert read_tree(tree.write()).items == tree.items


def offers_tried(monkeypatch, size, make_offers):
    scene = Scene("a")
    first, *others = actors = [scene.actor("a", f"n{index}") for index in range(size)]
    for other in others:
        first.join(other)
    tried, supplies = itertools.count(), Fields.supplies
    with monkeypatch.context() as patch:
        patch.setattr(Fields, "supplies", lambda self, values: (next(tried), supplies(self, values))[1])
        for _ in range(20):
            made = []
            for index, actor in enumerate(actors):
                made.append(actor.sync(*make_offers(index)))
                scene.run(0.001)
            assert {reply["parties"] for reply in scene.finish(*made)} == {size}
    return next(tried)


def test_the_work_for_one_event_grows_with_the_agents_and_not_with_their_combinations(monkeypatch):
    def one_value_in_common(index):
        return [offer("g", value) for value in (f"a{index}", f"b{index}", "all", f"c{index}")]

    def talkers(index):
        return [offer("g", index), offer("g", ANY), offer("h", index), offer("g", index, ANY)]

    for make_offers in (one_value_in_common, talkers):
        assert offers_tried(monkeypatch, 64, make_offers) <= 12 * offers_tried(monkeypatch, 8, make_offers)
