"""Random coloured nets: the reduced search against the full one, and that against plain enumeration."""

import itertools
import random
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.check.budget import Budget
from peerd.check.coloured import bags
from peerd.check.search import search
from tests.check.helpers import figures, follow, model

CONSTANTS = {"boss": ["boss"], "a": ["a1", "a2", "a3"], "a1": ["a1"]}
# Each guard, the variables that it needs, and the same in Python.
GUARDS = [
    ("true", "", lambda b: True),
    ("x = y", "xy", lambda b: b["x"] == b["y"]),
    ("x <> y", "xy", lambda b: b["x"] != b["y"]),
    ("x = boss or y in a", "xy", lambda b: b["x"] == ("boss",) or b["y"] != ("boss",)),
    ("not x in a", "x", lambda b: b["x"] == ("boss",)),
    ("#(V) = 2", "V", lambda b: len(b["V"]) == 2),
    ("#(V) >= 1 and x != boss", "Vx", lambda b: len(b["V"]) >= 1 and b["x"] != ("boss",)),
    ("#(V) * #(W) - #(W) > 0", "VW", lambda b: len(b["V"]) * len(b["W"]) - len(b["W"]) > 0),
    ("#(V) + #(W) = 3", "VW", lambda b: len(b["V"]) + len(b["W"]) == 3),
]


def random_net(chance):
    """Three places, and transitions that never add to the tokens, so that the net is bounded."""
    initial = [["a"], chance.choice([[], ["boss"], ["a"], ["boss", "boss"]]), chance.choice([[], ["boss"]])]
    transitions = []
    for _ in range(chance.randint(2, 4)):
        words = chance.choices(
            ["x", "y", "V", "W", *CONSTANTS], [12, 8, 4, 2, 1, 1, 1], k=chance.randint(1, 3)
        )
        takes = [(chance.randrange(3), word) for word in words]
        puts = [(chance.randrange(3), word) for word in words if chance.random() < 0.95]
        if "y" in words and puts and puts[0][1] == "x" and chance.random() < 0.3:
            puts[0] = (puts[0][0], "y")
        transitions.append((takes, puts, chance.choice([g for g in GUARDS if set(g[1]) <= set(words)])))
    return initial, transitions


def as_text(initial, transitions):
    lines = ["colour person = boss, a[3]", "var x, y: person", "variant V, W", "behaviour n"]
    lines += [
        f"place p{n}: person" + (f" = {', '.join(held)}" if held else "") for n, held in enumerate(initial)
    ]
    for number, (takes, puts, guard) in enumerate(transitions):
        left, right = (", ".join(f"p{place}({word})" for place, word in arcs) for arcs in (takes, puts))
        lines.append(f"transition t{number}: {left} -> {right} when {guard[0]}")
    return "\n".join(lines)


def bindings(takes, marking):
    options = {}
    for place, word in takes:
        held = sorted(token for where, token in marking if where == place)
        sizes = range(len(held) + 1) if word in "VW" else [1]
        if word not in CONSTANTS:
            options[word] = {part for size in sizes for part in itertools.combinations(held, size)}
    return (dict(zip(options, values, strict=True)) for values in itertools.product(*options.values()))


def enumerate_all(initial, transitions):
    start = tuple(
        sorted((n, token) for n, held in enumerate(initial) for w in held for token in CONSTANTS[w])
    )
    seen, edges, deadlock = {start}, 0, False
    waiting = [start]
    while waiting:
        marking, before = waiting.pop(), edges
        for takes, puts, guard in transitions:
            for binding in filter(guard[2], bindings(takes, marking)):
                values = CONSTANTS | binding
                taken, put = (Counter((p, t) for p, w in arcs for t in values[w]) for arcs in (takes, puts))
                if taken <= Counter(marking):
                    edges += 1
                    after = tuple(sorted((Counter(marking) - taken + put).elements()))
                    if after not in seen:
                        seen.add(after)
                        waiting.append(after)
        deadlock |= edges == before
    return len(seen), edges, deadlock


@pytest.mark.slow
def test_the_reduced_and_the_full_search_agree_on_random_symmetric_models():
    outcomes = Counter()
    for seed in range(250):
        net = random_net(random.Random(seed))
        text = as_text(*net)
        full = search(model("cpn", text, symmetry=False), Budget(states=100))
        if not full.complete:
            continue
        reduced = search(model("cpn", text))
        assert figures(full) == enumerate_all(*net), text
        assert (reduced.deadlock, len(reduced.path)) == (full.deadlock, len(full.path)), text
        if reduced.deadlock:
            assert list(full.model.successors(follow(full.model, reduced.trace()))) == [], text
        outcomes[full.deadlock, reduced.states < full.states] += 1
    # Both verdicts must come up in nets that the reduction really shrinks.
    assert outcomes[True, True] >= 20
    assert outcomes[False, True] >= 20


@settings(max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 3)), max_size=2), st.integers(0, 7))
def test_choices_gives_each_bag_once_up_to_permutation(shapes, wanted):
    groups = [range(3 * number, 3 * number + count) for number, (_, count) in enumerate(shapes)]
    cells = [(times, sum(1 << t for t in group)) for (times, _), group in zip(shapes, groups, strict=True)]
    every = itertools.product(*(itertools.combinations_with_replacement(range(t + 1), n) for t, n in shapes))
    found = [
        tuple(tuple(sorted(bags.multiplicity(bag, 1 << token) for token in group)) for group in groups)
        for bag in bags.choices(cells, wanted)
    ]
    assert sorted(found) == sorted(uses for uses in every if sum(map(sum, uses)) == wanted)
