"""Concurrency, conflict, confusion and equivalence."""

import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.check.budget import Budget
from peerd.check.concurrency import analyse
from peerd.check.equivalence import Comparison, compare
from peerd.check.model import LimitReached
from peerd.check.petri.nets import Net, NetModel, Place, Transition
from peerd.check.search import search
from tests.check.helpers import Table, example, model
from tests.check.test_channels import pair


def findings(system):
    return analyse(system, search(system).parents, Budget())


def letters(marked, **transitions):
    """A net whose places are letters, with transitions like "ab>c"."""
    arcs = {name: [dict.fromkeys(side, 1) for side in text.split(">")] for name, text in transitions.items()}
    places = {letter: Place(marked.count(letter)) for letter in "abcdefgh"}
    return NetModel(Net(places, {name: Transition(*sides) for name, sides in arcs.items()}))


def test_the_first_concurrent_step_of_the_papers_example_is_both_components_starting():
    system = example("lossy.channels")
    found = findings(system)
    assert next(iter(found.concurrent.items())) == (("sensor.out.write", "display.in.take"), system.initial())
    assert list(found.conflicts) == [("wire.notice", "wire.lose")]
    assert sorted(found.confusions) == [
        ("wire.lose", "display.in.take", "increasing"),
        ("wire.notice", "sensor.out.write", "increasing"),
    ]


@pytest.mark.parametrize("kind", ["sync", "fifo(2)", "sync_drain"])
def test_a_channel_that_makes_no_choice_has_no_conflict(kind):
    found = findings(model("channels", pair(kind)))
    assert found.concurrent
    assert not found.conflicts
    assert not found.confusions


@pytest.mark.parametrize("kind", ["async_drain", "async_spout"])
def test_the_two_ends_of_an_asynchronous_drain_or_spout_are_never_served_together(kind):
    found = findings(model("channels", pair(kind)))
    assert list(found.conflicts) == [("c.serve1", "c.serve2")]
    assert not [step for step in found.concurrent if all(name.startswith("c.") for name in step)]


def test_the_textbook_confusions_are_told_apart():
    symmetric = findings(letters("ab", t="a>c", middle="ab>d", u="b>e"))
    assert sorted(symmetric.confusions) == [("t", "u", "decreasing"), ("u", "t", "decreasing")]
    asymmetric = findings(letters("ab", t="a>c", u="b>d", late="ad>e"))
    assert list(asymmetric.confusions) == [("t", "u", "increasing")]
    both = findings(letters("ab", t="a>c", u="b>d", early="ab>e", late="ad>f"))
    assert ("t", "u", "changing") in both.confusions


def test_sharing_a_token_is_a_conflict_even_if_it_is_put_back():
    assert list(findings(letters("a", t="a>a", u="a>a")).conflicts) == [("t", "u")]
    assert list(findings(letters("aa", t="a>a", u="a>a")).concurrent) == [("t", "u")]


def compared(one, other):
    return compare(search(one), search(other), Budget())


def test_two_queues_and_a_hidden_relay_are_one_queue_of_three():
    relay = example("relay.channels")
    verdicts = [compared(relay, example("buffer.channels", slots=slots)) for slots in (2, 3, 4)]
    assert [(verdict.equivalent, verdict.only_in) for verdict in verdicts] == [
        (False, 0),
        (True, None),
        (False, 1),
    ]
    assert verdicts[0].trace == ["producer.out.write", "producer.out.written"] * 3


def test_the_flowing_types_are_equivalent_only_to_themselves():
    for one, other in itertools.product(["sync", "lossy", "fifo(1)", "fifo(2)"], repeat=2):
        assert compared(model("channels", pair(one)), model("channels", pair(other))).equivalent == (
            one == other
        )


def test_the_same_traces_with_an_earlier_choice_are_not_equivalent():
    late, early = Table("s a t", "t b u", "t c u"), Table("s a t", "s a v", "t b u", "v c u")
    assert compared(late, early) == Comparison(False)


def test_ending_successfully_is_not_the_same_as_getting_stuck():
    assert compared(Table("s a t", finals=["t"]), Table("s a t")) == Comparison(False, ["a", "(ends)"], 0)


def test_an_incomplete_search_is_never_compared():
    system = example("buffer.channels")
    with pytest.raises(LimitReached):
        compare(search(system), search(system, Budget(states=5)), Budget())


def bisimilar_by_definition(one, other):
    edges = one.edges + other.edges
    states = {state for source, _, target in edges for state in (source, target)}

    def after(sources, action):
        return {target for source, label, target in edges if source in sources and label == action}

    def silently(sources):
        more = sources | after(sources, "i")
        return sources if more == sources else silently(more)

    def answers(p, q):
        return all(
            any((target, r) in related for r in silently({q} if a == "i" else after(silently({q}), a)))
            for source, a, target in edges
            if source == p
        )

    related = set(itertools.product(states, repeat=2))
    while (kept := {(p, q) for p, q in related if answers(p, q) and answers(q, p)}) != related:
        related = kept
    return (one.initial(), other.initial()) in related


def tables(states):
    edge = st.tuples(st.sampled_from(states), st.sampled_from("aabii"), st.sampled_from(states)).map(" ".join)
    return st.lists(edge, min_size=1, max_size=6).map(lambda edges: Table(*edges))


@settings(max_examples=200)
@given(tables("pqr"), tables("xyz"))
def test_equivalence_is_weak_bisimilarity(one, other):
    assert compared(one, other).equivalent == bisimilar_by_definition(one, other)
