"""The windows of small plans, against trying every path, whole time and pairing."""

import itertools
import random
from collections import Counter, defaultdict

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.routes.helpers import checked

SIGNS = {("sync", True): "!", ("sync", False): "?", ("async", True): "!~", ("async", False): "?~"}
SIGNS |= {("loan", True): "!?", ("loan", False): "?!"}


def random_plan(draw):
    """For each agent a list of steps, each a list of alternative stops."""

    def span(most):
        low = draw.randint(0, 1)
        return low, low + draw.randint(0, most)

    def stop(step):
        due = (step, step + draw.randint(1, 4)) if draw.random() < 0.15 else None
        return {"place": draw.choice("hk"), "travel": span(2), "wait": span(2), "due": due, "deeds": []}

    plan = {
        agent: [[stop(step) for _ in range(1 + (draw.random() < 0.25))] for step in range(draw.randint(1, 3))]
        for agent in "mno"[: draw.randint(2, 3)]
    }
    for number in range(draw.randint(1, 3)):
        place, kind = draw.choice("hhk"), draw.choice(["sync", "sync", "async", "loan"])
        # Hand-overs without an object are alike, and so can pair in several ways.
        name = draw.choice([None, None, f"x{number}"])
        for agent, gives in zip(draw.sample(list(plan), 2), (True, False), strict=True):
            alternatives = draw.choice(plan[agent])
            for one in alternatives[: draw.randint(1, 2)]:
                one["place"] = one["place"] if one["deeds"] else place
                one["deeds"].append((kind, name, gives))
    return plan


def text_of(plan):
    def stop(one, step):
        deeds = ", ".join(SIGNS[kind, gives] + (name or "") for kind, name, gives in one["deeds"])
        text = f"{one['place']}{list(one['wait'])}" + (f"({deeds})" if deeds else "")
        return (
            (f"-{list(one['travel'])}-> " if step else "")
            + text
            + (f"@{list(one['due'])}" if one["due"] else "")
        )

    return [
        f"agent {agent} = "
        + " ".join(f"({' + '.join(stop(one, n) for one in step)})" for n, step in enumerate(steps))
        for agent, steps in plan.items()
    ]


def whole(span):
    return range(span[0], span[1] + 1)


def runs(agent, steps):
    """For each list of timed deeds that the agent can do, the arrivals and departures that go with it."""
    partial = {((), 0): set()}
    for number, step in enumerate(steps):
        longer = defaultdict(set)
        for ((done, left), visits), one in itertools.product(partial.items(), step):
            arrivals = (
                [left + time for time in whole(one["travel"])] if number else whole(one["due"] or (0, 0))
            )
            for arrive, wait in itertools.product(arrivals, whole(one["wait"])):
                if one["due"] and arrive not in whole(one["due"]):
                    continue
                visit = {
                    (agent, one["place"], "arrive", arrive),
                    (agent, one["place"], "depart", arrive + wait),
                }
                for times in itertools.product(whole((arrive, arrive + wait)), repeat=len(one["deeds"])):
                    timed = list(zip(one["deeds"], times, strict=True))
                    if len({time for deed, time in timed if deed[0] != "async"}) <= 1:
                        deeds = [
                            (agent, one["place"], *deed, t, (number, n)) for n, (deed, t) in enumerate(timed)
                        ]
                        longer[(*done, *deeds), arrive + wait] |= visits | visit
        partial = longer
    found = defaultdict(set)
    for (done, _), visits in partial.items():
        found[done] |= visits
    return found


def fits(giver, taker):
    if giver[1:4] != taker[1:4]:
        return False
    if giver[2] == "async":
        return giver[5] <= taker[5] and (giver[0] != taker[0] or giver[6] < taker[6])
    return giver[5] == taker[5] and giver[0] != taker[0]


def brute_force(plan):
    facts = set()
    for choice in itertools.product(*(runs(agent, steps).items() for agent, steps in plan.items())):
        deeds = [deed for done, _ in choice for deed in done]
        givers, takers = ([deed for deed in deeds if deed[4] == gives] for gives in (True, False))
        for order in itertools.permutations(takers) if len(givers) == len(takers) else ():
            if all(map(fits, givers, order)):
                facts.update(*(visits for _, visits in choice))
                facts.update((*g[:4], t[0], t[5]) for g, t in zip(givers, order, strict=True))
    return facts


def facts_of(result):
    def times(item, name):
        return [time for part in item.get(f"{name}_parts", [item[name]]) for time in whole(part)]

    return {
        (agent["agent"], stop["node"], name, time)
        for agent in result["agents"]
        for stop in agent["stops"]
        for name in ("arrive", "depart")
        for time in times(stop, name)
    } | {
        (one["giver"], one["node"], one["kind"], one["object"], one["taker"], time)
        for one in result["handovers"]
        for time in times(one, "window")
    }


def agree(draw):
    plan = random_plan(draw)
    result, expected = checked(*text_of(plan)), brute_force(plan)
    assert (result["feasible"], result["incomplete"]) == (bool(expected), False), text_of(plan)
    assert bool(result["conflicts"]) != result["feasible"], text_of(plan)
    assert facts_of(result) == expected, text_of(plan)
    return result


@pytest.mark.slow
@settings(max_examples=100)
@given(st.randoms(use_true_random=False))
def test_windows_are_exactly_the_times_that_brute_force_finds(draw):
    agree(draw)


@pytest.mark.slow
def test_the_plans_tried_include_feasible_infeasible_and_ambiguous_ones():
    kinds = Counter()
    for seed in range(300):
        result = agree(random.Random(seed))
        kinds.update(["feasible"] if result["feasible"] else {one["kind"] for one in result["conflicts"]})
        kinds["ambiguous"] += any(handover["optional"] for handover in result["handovers"])
    assert min(kinds[kind] for kind in ("feasible", "timing", "never_given", "ambiguous")) >= 5, kinds
