"""Slow streams, large numbers, quotas and unequal races."""

import gc
from collections import Counter

import pytest

from peerd import limits
from peerd.limits import KIB, Quotas
from peerd.sync.calls import Calls
from peerd.sync.epoch.coordinator import Coordinator
from peerd.sync.epoch.member import Member
from peerd.sync.epoch.recovery import Recovery
from peerd.sync.joins import bids
from peerd.sync.joins.adverts import Matchmaker
from tests.simulation.rendezvous_hosts import FakeCall
from tests.sync.scenes import ANY, Scene, named, offer, outcome

LARGE = bytes(64 * KIB)


@pytest.fixture
def no_reserve(monkeypatch):
    monkeypatch.setattr(limits, "RESERVE_RENDEZVOUS_BYTES", 0)


def slow_scene():
    """One large message congests a stream."""
    return Scene("ab", room=len(LARGE) // 2)


def test_offers_sent_again_in_a_new_epoch_and_their_commits_wait_for_the_stream():
    scene = slow_scene()
    a, b = scene.broadcast()
    calls = [b.sync(offer("g", LARGE, ANY)) for _ in range(20)]
    a.join(scene.actor("a", "new"), "k")
    calls += [a.sync(offer("g", ANY, LARGE)) for _ in range(20)]
    assert all(reply["ok"] for reply in scene.finish(*calls))
    assert scene.most_in_flight < 2 * len(LARGE)
    scene.check()


def test_events_wait_for_a_slow_host_and_a_commit_that_never_left_is_in_doubt_there():
    scene = slow_scene()
    a, b = scene.broadcast()
    takers = [b.sync(offer("g", ANY)) for _ in range(20)]
    scene.run(0.01)
    scene["b"].clock.freeze()
    givers = [a.sync(offer("g", LARGE)) for _ in range(20)]
    scene.run(0.01)
    assert sum(call.done for call in givers) == 2 == scene.sent["commit"] + 1
    scene.cut("a", "b")
    scene["b"].clock.thaw()
    assert scene.finish(*takers)[1]["in_doubt"]
    scene.finish(*givers)
    scene.check()


def test_adverts_wait_for_the_stream_to_a_new_host_and_those_that_ended_are_not_sent():
    scene = slow_scene()
    scene.cut("a", "b")
    scene.run()
    calls = [scene["a"].ask("advertise", agent="A", gates=["g"], fields=[LARGE]) for _ in range(20)]
    scene.heal(at_once=True)
    for call in calls[10:]:
        call.stop("cancelled")
    scene.run()
    assert scene.sent["advert"] == scene["b"].service.stats()["adverts"] == 10
    assert scene.most_in_flight < 2 * len(LARGE)


def test_few_large_bids_stand_at_once_and_the_rest_follow(monkeypatch):
    monkeypatch.setattr(limits, "HOST_BIDS_BYTES", 2 * len(LARGE))
    scene = Scene("ab")
    calls = [scene["a"].ask("advertise", agent=f"a{n}", gates=["g"], fields=[ANY]) for n in range(20)]
    scene.run()
    calls += [scene["b"].ask("participate", agent=f"b{n}", gates=["g"], fields=[LARGE]) for n in range(20)]
    assert scene.sent["bid"] == 2
    assert all(reply["ok"] for reply in scene.finish(*calls))


def test_a_large_suggestion_is_not_repeated_into_a_congested_stream():
    scene = slow_scene()
    a, b = scene.actors()
    a.join(scene.actor("a", "other"))  # so that b, in the lower epoch, gets the suggestion
    calls = (
        a.ask("advertise", gates=["g"], fields=[ANY]),
        b.ask("participate", gates=["g"], fields=[LARGE]),
    )
    assert scene.timeline.run(1, lambda: scene.sent["pair"])
    scene["b"].clock.freeze()
    scene.run(30)
    assert scene.sent["pair"] == 1
    assert not scene["a"].service._state.send_queue.waiting
    scene["b"].clock.thaw()
    assert all(reply["ok"] for reply in scene.finish(*calls))


@pytest.mark.parametrize("delay", [0.002, 0.1])
@pytest.mark.parametrize("roles", [("advertise", "participate"), ("participate", "advertise")])
def test_a_distant_partner_is_not_passed_over_for_ever(roles, delay):
    scene = Scene("ab", delay=lambda: delay)
    served = Counter()

    def repeat(host, agent, op, pause):
        def joined(reply):
            served[agent] += 1
            host.clock.call_later(pause, lambda: host.ask("leave", join, agent=agent))

        def join(reply=None):
            host.clock.call_later(pause, lambda: host.ask(op, joined, agent=agent, gates=["g"]))

        join()

    repeat(scene["a"], "server", roles[0], 0.02)
    repeat(scene["a"], "near", roles[1], 0)
    repeat(scene["b"], "far", roles[1], 0)
    assert scene.timeline.run(30, lambda: served["far"] >= 3)
    assert served["near"] >= 3


def calls_by_moment(scene, monkeypatch, owner, name):
    """Counts the calls of a function by the moment at which they are made."""
    moments, real = Counter(), getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: (moments.update([scene.now]), real(*given))[1])
    return moments


def test_the_notices_of_a_large_split_go_out_in_slices_and_ahead_of_the_replies(monkeypatch):
    scene = Scene("ab")
    hub, *near = [scene.actor("a", f"a{n}") for n in range(16)]
    for other in [*near, *[scene.actor("b", f"b{n}") for n in range(16)]]:
        hub.join(other)
    calls = [actor.sync(offer("g")) for actor in near]
    moments = calls_by_moment(scene, monkeypatch, FakeCall, "event")
    scene.crash("b")
    assert {reply["error"] for reply in scene.finish(*calls)} == {"disconnected"}
    assert sum(moments.values()) == 16 * 16
    assert max(moments.values()) <= limits.NOTICE_SLICE_ITEMS // 31 + 1
    assert all(c.record.position > a.notices.record.events[-1][0] for a, c in zip(near, calls, strict=True))


@pytest.mark.parametrize("crowded", "ab")
def test_many_calls_enter_a_new_epoch_in_slices_and_end_in_slices(monkeypatch, crowded):
    scene = Scene("abc")
    a, b, c = scene.actors()
    a.join(b)
    many, partner = (a, b) if crowded == "a" else (b, a)
    calls = [many.sync(offer("g", n)) for n in range(300)]
    scene.run()
    sent = calls_by_moment(scene, monkeypatch, Member, "_send")
    a.join(c, "h")
    assert sent.total() >= 300 and max(sent.values()) <= 65
    assert scene.finish(partner.sync(offer("g", 299)))[0]["values"] == [299]
    ended = calls_by_moment(scene, monkeypatch, Calls, "disconnected")
    scene.crash("b" if crowded == "a" else "a")
    assert {reply["error"] for reply in scene.finish(*calls[:-1])} == {"disconnected"}
    assert max(ended.values()) <= 65
    assert scene.check()["disconnected"] == 299


@pytest.mark.parametrize("returns", [False, True])
def test_many_groups_recover_in_slices_even_if_their_coordinator_is_back_meanwhile(monkeypatch, returns):
    scene = Scene("abc")
    calls = []
    for number in range(40):
        a, b, c = (scene.actor(host, f"{host}{number}") for host in "abc")
        a.join(b)
        a.join(c)
        calls += [b.sync(offer("g", 1)), c.sync(offer("g", 2))]
    scene.run()
    begun = calls_by_moment(scene, monkeypatch, Recovery, "__init__")
    for host in "bc":
        scene.cut("a", host)
    assert scene.timeline.run(60, lambda: begun)
    if returns:
        scene.heal(at_once=True)
    assert {reply["error"] for reply in scene.finish(*calls)} == {"disconnected"}
    assert begun.total() >= 80 and max(begun.values()) < 30
    scene.check()


def test_a_host_that_comes_hears_of_many_adverts_in_slices_and_a_single_try_waits_for_that(monkeypatch):
    scene = Scene("ab")
    scene.cut("a", "b")
    for n in range(300):
        scene["a"].ask("advertise", agent="p", gates=["g"], fields=[n])
    scene.run()
    told = calls_by_moment(scene, monkeypatch, Matchmaker, "_tell")
    scene.heal()
    assert scene.timeline.run(5, lambda: scene["b"].hosts)
    last = scene["b"].ask("participate", agent="q", gates=["g"], fields=[299], timeout=0)
    assert scene.finish(last)[0]["values"] == [299]
    assert told.total() == 300 and max(told.values()) <= 65


def test_agents_that_have_gone_need_no_garbage_collection():
    scene = Scene("a")
    gc.collect()
    gc.disable()
    try:
        actors = [scene.actor("a", f"p{n}") for n in range(20)]
        scene.run()
        held = sum(isinstance(it, (Member, Coordinator)) for it in gc.get_objects())
        for actor in actors:
            actor.connection.close()
            actor.notices.on_stop = None  # as a session does
        scene.run()
        assert sum(isinstance(it, (Member, Coordinator)) for it in gc.get_objects()) == held - 40
    finally:
        gc.enable()


def test_many_adverts_meet_many_participants_in_slices_and_a_single_try_waits_for_that(monkeypatch):
    scene = Scene("a")
    host = scene["a"]
    moments = calls_by_moment(scene, monkeypatch, bids, "agree")
    for n in range(50):
        host.ask("advertise", agent=f"a{n}", gates=["g"], fields=[n])
    scene.run()
    for n in range(50):
        host.ask("participate", agent=f"p{n}", gates=["g"], fields=[-1 - n])
    last = host.ask("participate", agent="last", gates=["g"], fields=[49], timeout=0)
    assert scene.finish(last)[0]["values"] == [49]
    assert sum(moments.values()) > 50 * 50
    assert max(moments.values()) <= limits.MATCH_SLICE_STEPS


def test_whole_values_are_all_tried_however_long_that_takes(monkeypatch):
    monkeypatch.setattr(limits, "EVENT_SEARCH_STEPS", 1024)
    scene = Scene("a")
    a, b = scene.actor("a", "A"), scene.actor("a", "B")
    a.join(b)
    calls = [a.sync(offer("g", n)) for n in range(40)]
    calls += [b.sync(offer("g", named("x"), where=f"x == {39 + n}")) for n in range(40)]
    scene.run()
    assert [outcome(call) for call in calls if call.done] == [[39], [39]]


@pytest.mark.parametrize(
    "offers",
    [
        [{"gate": "g"}] * 40,
        [offer("g", named("x"), where=" or ".join(["x == 1"] * 60))],
        [{"advertise": {"gates": [f"{n:0100}" for n in range(250)]}}],
    ],
)
def test_offers_guards_and_gates_count_against_the_quota_of_bytes(offers, no_reserve):
    host = Scene("a", quotas=Quotas(bytes=64 * KIB))["a"]
    assert [outcome(host.ask("sync", agent="A", offers=offers)) for _ in range(2)] == [None, "full"]


def test_the_guards_of_one_call_are_bounded_together():
    offers = [offer("g", named("x"), where="x == 1".ljust(4096))] * 9
    reply = Scene("a")["a"].ask("sync", agent="A", offers=offers).answer
    assert reply["error"] == "too_large"
    assert "guards of a call" in reply["message"]


def test_a_coordinator_holds_only_so_many_bytes_of_other_hosts_calls(no_reserve):
    scene = Scene("abc", quotas=Quotas(bytes=100 * KIB))
    _, b, c = scene.broadcast()
    first, second = b.sync(offer("g", LARGE), timeout=1), c.sync(offer("g", LARGE), timeout=1)
    assert [reply["error"] for reply in scene.finish(first, second)] == ["timeout", "full"]
    assert c.call("sync", offers=[offer("g", LARGE)], timeout=1)["error"] == "timeout"


def test_an_advert_that_a_host_has_no_room_for_is_fetched_when_it_has(no_reserve):
    scene = Scene("abc", quotas=Quotas(bytes=100 * KIB))
    a, b, c = scene.actors()
    first = a.ask("advertise", gates=["g"], topic="first", fields=[LARGE])
    b.ask("advertise", gates=["g"], fields=[LARGE])
    scene.run()
    assert "no room" in c.call("participate", gates=["g"], fields=[ANY], timeout=1)["message"]
    waiting = c.ask("participate", gates=["g"], fields=[ANY])
    first.stop("cancelled")
    assert scene.finish(waiting)[0]["peer"]["agent"] == "B"


def test_a_join_that_times_out_says_when_some_hosts_need_more_hops():
    scene = Scene("ab")
    a, _ = scene.actors()
    assert "hops" not in a.call("participate", gates=["g"], timeout=1)["message"]
    scene.set_hops("a", "b", 3)
    assert "3 hops away" in a.call("participate", gates=["g"], timeout=1)["message"]


@pytest.mark.parametrize("seed", range(4))
def test_events_are_not_held_back_for_a_partner_that_has_joined_already(seed):
    scene = Scene("abc", seed)
    scene.delay = lambda: scene.random.uniform(0, 0.001)
    a, b, sender = scene.actors()
    a.join(b)
    terms = {"gates": ["g"]}

    def receive(actor):
        joins = {"advertise": terms}, {"participate": terms}
        actor.sync(offer("g", ANY), *joins, then=lambda reply: receive(actor))

    receive(a)
    receive(b)
    for number in range(20):
        sender.call("participate", **terms)
        for _ in range(1 + number % 3):
            assert scene.finish(sender.sync(offer("g", number)), seconds=0.05)[0]["ok"]
        sender.call("leave")
        scene.run(scene.delay())
