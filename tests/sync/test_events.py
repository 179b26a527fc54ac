"""Events: who takes part, on what values, how a call ends, and what it costs."""

from collections import Counter

import pytest

from peerd import limits
from peerd.limits import Quotas
from tests.sync.scenes import ANY, Scene, named, offer, outcome


def test_an_event_gives_every_party_the_same_values_size_and_number():
    scene = Scene("abc")
    a, b, c = scene.broadcast()
    calls = a.sync(offer("h"), offer("g", 1, ANY)), b.sync(offer("g", ANY, "x")), c.sync(offer("g", 1.0, ANY))
    replies = scene.finish(*calls)
    assert [(r["offer"], r["gate"], r["values"], r["parties"], r["seq"]) for r in replies] == [
        (1, "g", [1, "x"], 3, 1),
        (0, "g", [1, "x"], 3, 1),
        (0, "g", [1, "x"], 3, 1),
    ]
    scene.check()


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (offer("g", 1), offer("g", 2)),
        (offer("g", 1), offer("g", True)),
        (offer("g", 1), offer("g", 1, 1)),
        (offer("g", ANY), offer("g", ANY)),
        (offer("g", "1"), offer("g", {"$any": "int"})),
        (offer("g", 1), offer("g", named("x"), where="x > 1")),
        (offer("g", {"a": 1, "b": 2}), offer("g", {"a": 1})),
        (offer("g", [1, ANY]), offer("g", [ANY, 2])),
        (offer("h"), offer("h")),
    ],
)
def test_offers_that_do_not_agree_make_no_event(left, right):
    scene = Scene("ab")
    a, b = scene.broadcast()
    calls = a.sync(left, timeout=1), b.sync(right, timeout=1)
    assert [reply["error"] for reply in scene.finish(*calls)] == ["timeout", "timeout"]


def test_data_that_looks_like_a_wildcard_comes_back_protected():
    scene = Scene("ab")
    a, b = scene.broadcast()
    data = {"$literal": {"$any": "x" * 5000}}
    replies = scene.finish(a.sync(offer("g", ANY)), b.sync(offer("g", data)))
    assert [reply["values"] for reply in replies] == [[data], [data]]


def test_an_unshared_gate_fires_alone_only_when_one_party_is_enough():
    scene = Scene("ab")
    _, b = scene.broadcast()
    assert b.call("sync", offers=[offer("own", 1)], timeout=0)["error"] == "timeout"
    assert b.call("sync", offers=[offer("own", 1)], parties=1, timeout=0)["parties"] == 1


def test_an_event_waits_until_the_group_has_as_many_parties_as_a_call_asks():
    scene = Scene("abc")
    a, b, c = scene.actors()
    a.join(b)
    calls = [a.sync(offer("g"), parties=3), b.sync(offer("g"))]
    scene.run()
    assert not any(call.done for call in calls)
    a.join(c)
    assert [reply["parties"] for reply in scene.finish(*calls, c.sync(offer("g")))] == [3, 3, 3]


def test_the_calls_of_one_agent_take_part_one_at_a_time_and_in_order():
    scene = Scene("abc")
    _, b, c = actors = scene.broadcast()
    for number in range(300):
        b.sync(offer("g", number))
    scene.run()
    calls = [[actor.sync(offer("g", ANY)) for _ in range(300)] for actor in actors if actor is not b]
    for own in calls:
        assert [reply["values"][0] for reply in scene.finish(*own)] == list(range(300))
    assert c.members == ["A", "B", "C"]


def test_no_enabled_offer_is_passed_over_for_ever():
    scene = Scene("abcd")
    a, b, c, d = scene.actors()
    a.join(b)
    a.join(c)
    a.join(d, "gh")
    wins = Counter()

    def keep_offering(actor, *offers):
        def again(reply=None):
            if reply:
                wins[actor.name, reply["offer"]] += 1
            actor.sync(*offers, then=again)

        again()

    for actor in (a, b, c):
        keep_offering(actor, offer("g", actor.name), offer("g", ANY), offer("h", actor.name))
    for _ in range(300):
        scene.run(0.01)
        d.call("sync", offers=[offer("g", ANY), offer("h", ANY)])
    assert len(wins) == 9
    assert min(wins.values()) > 20


def test_a_commit_does_not_wipe_the_next_offer_of_a_fast_agent():
    scene = Scene("abc")
    a, b, c = scene.broadcast()
    first, second = b.sync(offer("g", 1)), b.sync(offer("g", 2))
    scene.finish(first, a.sync(offer("g", ANY)), c.sync(offer("g", ANY)))
    scene.finish(second, a.sync(offer("g", ANY)), c.sync(offer("g", ANY)))
    assert (outcome(first), outcome(second)) == ([1], [2])


def test_an_abandoned_event_does_not_forget_an_agent_whose_offer_only_changed():
    scene = Scene("abc")
    a, b, c = scene.broadcast()
    old, waiting = b.sync(offer("g", "old")), c.sync(offer("g", ANY))
    scene.run()
    last = a.sync(offer("g", ANY))
    scene.timeline.run(1, lambda: scene.sent["poll"])
    old.stop("cancelled")
    new = b.sync(offer("g", "new"))
    scene.finish(old, new, waiting, last)
    assert list(map(outcome, (old, new, waiting, last))) == ["cancelled", ["new"], ["new"], ["new"]]


def test_a_stale_offer_does_not_fire_a_second_event():
    scene = Scene("abc")
    a, b, c = scene.actors()
    a.join(b, "g")
    a.join(c, "h")
    partners = [a.sync(offer("g")), a.sync(offer("g")), a.sync(offer("h")), a.sync(offer("h"))]
    scene.finish(b.sync(offer("g"), offer("g"), offer("h")))
    scene.run()
    assert sum(call.done for call in partners) == 1
    scene.check()


def test_a_timeout_that_races_a_commit_ends_with_one_or_the_other_for_both():
    seen = set()
    for step in range(30):
        scene = Scene("ab")
        a, b = scene.broadcast()
        early = b.sync(offer("g"), timeout=0.01)
        scene.run(0.005 + step * 0.0004)
        late = a.sync(offer("g"), timeout=0.1)
        scene.finish(early, late)
        assert outcome(early) == outcome(late)
        seen.add(early.answer["ok"])
    assert seen == {True, False}


@pytest.mark.parametrize(
    ("fields", "stop", "code"), [({"timeout": 0}, None, "timeout"), ({}, "closed", "cancelled")]
)
def test_a_single_try_gets_what_can_happen_now_even_if_it_needs_a_poll(fields, stop, code):
    scene = Scene("abc")
    a, b, c = scene.broadcast()

    def attempt():
        call = b.sync(offer("g", ANY), **fields)
        if stop:
            call.stop(stop)
        scene.finish(call, seconds=0.02)
        return outcome(call)

    assert attempt() == code
    a.sync(offer("g", 7))
    c.sync(offer("g", ANY))
    scene.run()
    assert attempt() == [7]


@pytest.mark.parametrize("hosts", ["ab", "abcd", "abcdefgh"])
def test_an_event_costs_two_messages_for_each_other_host_and_logs_stay_short(hosts):
    scene = Scene(hosts)
    actors = scene.broadcast()
    scene.sent.clear()
    for _ in range(300):
        scene.finish(*[actor.sync(offer("g")) for actor in actors])
    others = len(hosts) - 1
    assert scene.sent == {"offer": 300 * others, "commit": 300 * others}
    assert all(host.service.stats()["commits"] <= 1 for host in scene.hosts.values())


def test_a_party_that_goes_quiet_does_not_let_the_logs_grow():
    scene = Scene("abcd")
    a, b, c, d = scene.actors()
    a.join(b, "gh")
    a.join(c, "gh")
    a.join(d, "h")
    scene.finish(*[actor.sync(offer("h")) for actor in (a, b, c, d)])
    for _ in range(limits.EVENT_LOG_COMMITS // 2):
        scene.finish(*[actor.sync(offer("g")) for actor in (a, b, c)])
    assert scene["b"].service.stats()["commits"] <= 1
    assert scene.sent["poll"] == 1


def test_an_agent_that_walked_away_is_not_counted():
    scene = Scene("abc")
    a, b, c = scene.broadcast()
    c.sync(offer("g"))
    scene.run(2 * limits.EVENT_FRESH_SECONDS)
    scene.isolate("c")
    replies = scene.finish(a.sync(offer("g")), b.sync(offer("g")))
    assert [(reply["error"], reply["in_doubt"]) for reply in replies] == [("disconnected", False)] * 2


def test_polls_do_not_chase_each_other_on_a_slow_network():
    scene = Scene("abcd")
    actors = scene.broadcast()
    scene.delay = lambda: scene.random.uniform(0.1, 0.9)
    for _ in range(10):
        scene.finish(*[actor.sync(offer("g")) for actor in actors])
    assert 0 < scene.sent["poll"] <= 30


def test_a_large_value_goes_once_to_each_party_and_neither_back_nor_to_bystanders():
    scene = Scene("abcd")
    a, b, c, d = scene.actors()
    a.join(b)
    a.join(c)
    a.join(d, "h")
    frame = bytes(limits.MIB)
    scene.sent_bytes.clear()
    replies = scene.finish(b.sync(offer("g", 1, frame)), *[x.sync(offer("g", ANY, ANY)) for x in (a, c)])
    assert all(reply["values"] == [1, frame] for reply in replies)
    copies = {pair: size // limits.MIB for pair, size in scene.sent_bytes.items() if size > 1000}
    assert copies == {("b", "a"): 1, ("a", "c"): 1}


def test_outputs_that_together_exceed_a_tuple_do_not_agree():
    scene = Scene("ab")
    a, b = scene.broadcast()
    half = bytes(limits.TUPLE_BYTES // 2 + 1)
    calls = a.sync(offer("g", half, ANY), timeout=1), b.sync(offer("g", ANY, half), timeout=1)
    assert [reply["error"] for reply in scene.finish(*calls)] == ["timeout", "timeout"]


def test_a_hopeless_search_runs_in_slices_and_ends_with_too_large(monkeypatch):
    monkeypatch.setattr(limits, "EVENT_SEARCH_STEPS", 64 * 1024)
    scene = Scene("a")
    judge, *others = [scene.actor("a", f"n{index}") for index in range(17)]
    for other in others:
        judge.join(other)
    calls = [
        other.sync(*[offer("g", *[value if at == index else ANY for at in range(16)]) for value in range(4)])
        for index, other in enumerate(others)
    ]
    total = " + ".join(f"x{at}" for at in range(16))
    calls.append(judge.sync(offer("g", *[named(f"x{at}") for at in range(16)], where=f"{total} < 0")))
    assert scene.actor("a", "bystander").call("sync", offers=[offer("own")], parties=1)["ok"]
    assert not calls[0].done
    assert {reply["error"] for reply in scene.finish(*calls)} == {"too_large"}


@pytest.mark.parametrize(
    ("offers", "cause"),
    [
        ([], "non-empty list"),
        ({"gate": "g"}, "non-empty list"),
        (["g"], "offer 0: expected a map"),
        ([{"gate": "g"}, {"gate": "g", "feilds": []}], "offer 1: unknown key 'feilds'"),
        ([{"gate": ""}], "a gate must be"),
        ([{"gate": "g", "fields": 1}], "fields is a list"),
        ([{"gate": "g", "fields": [float("nan")]}], "NaN"),
        ([{"gate": "g", "fields": [{"$any": "number"}]}], "$any takes"),
        ([{"gate": "g", "fields": [1], "where": "x > 1"}], "x"),
        ([{"advertise": {"gates": ["g"]}, "participate": {"gates": ["g"]}}], "only advertise"),
        ([{"advertise": {}}], "with gates"),
        ([{"advertise": {"gates": ["g", "g"]}}], "listed twice"),
        ([{"participate": {"gates": ["g"], "timeout": 1}}], "unknown key 'timeout'"),
        ([{"participate": {"gates": ["g"], "hops": -1}}], "whole number"),
        ([{"participate": {"gates": ["g"], "topic": 1}}], "a topic is text"),
    ],
)
def test_a_bad_offer_is_refused_with_its_cause_and_makes_no_agent(offers, cause):
    host = Scene("a")["a"]
    reply = host.ask("sync", agent="x", offers=offers).answer
    assert reply["error"] == "bad_request"
    assert cause in reply["message"]
    assert host.service.stats()["agents"] == 0


def test_past_the_quota_of_pending_calls_the_answer_is_full():
    host = Scene("a", quotas=Quotas(waiters=2))["a"]
    calls = [host.ask("sync", agent="x", offers=[offer("g")]) for _ in range(3)]
    assert list(map(outcome, calls)) == [None, None, "full"]
