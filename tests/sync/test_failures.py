"""Lost hosts and streams, at every step of the protocol."""

import itertools
from collections import Counter

import pytest

from peerd import work
from peerd.sync.epoch import recovery
from tests.simulation.rendezvous import Run, run_seed
from tests.simulation.rendezvous_checker import Violation
from tests.sync.scenes import ANY, Scene, offer, outcome


def at_every_step(hosts, prepare, victim="a"):
    """Plays a scene with `victim` lost at each of its messages in turn, and yields each played scene.

    Where the victim is the sender, what it sends in that turn also fails to reach some hosts.
    """
    others = hosts.replace(victim, "")
    for step in itertools.count():
        for how, deaf in [
            ("crash", ""),
            ("isolate", ""),
            *(("crash", deaf) for deaf in (*others, others[1:])),
        ]:
            scene, result, senders = play(hosts, prepare, step, victim, how, deaf)
            if len(senders) <= step:
                return
            yield scene, result
            scene.check()
            if how == "isolate" and senders[step] != victim:
                break


def play(hosts, prepare, step, victim, how, deaf):
    scene = Scene(hosts, seed=step)
    act = prepare(scene)
    senders = []

    def on_send(sender, receiver, message):
        if len(senders) == step:
            scene.timeline.after(0, lambda: getattr(scene, how)(victim, lose=False))
        senders.append(sender.name)
        return not (len(senders) > step and sender.name == victim and receiver.name in deaf)

    scene.on_send = on_send
    result = act()
    scene.run(3)
    scene.on_send = lambda *_: None
    return scene, result, senders


def assert_groups_work(scene, actors):
    """Each agent's group has the same members for all of them, and makes an event."""
    by_name = {actor.name: actor for actor in actors}
    for actor in actors:
        assert all(by_name[name].members == actor.members for name in actor.members)
    replies = scene.finish(*[actor.sync(offer("g"), parties=1) for actor in actors])
    assert [reply["parties"] for reply in replies] == [len(actor.members) for actor in actors]


def an_event(scene):
    actors = scene.broadcast()

    def act():
        calls = [actor.sync(offer("g", ANY)) for actor in actors[1:]]
        scene.run(0.1)
        actors[0].sync(offer("g", 1))
        return actors[1:], calls

    return act


def test_survivors_agree_on_an_event_wherever_its_coordinator_is_lost():
    seen = set()
    for scene, (actors, calls) in at_every_step("abcd", an_event):
        results = {(call.answer["ok"], call.answer.get("in_doubt")) for call in calls}
        assert len(results) == 1
        seen |= results
        assert actors[0].members == ["B", "C", "D"]
        assert_groups_work(scene, actors)
    assert seen == {(True, None), (False, True)}


@pytest.mark.parametrize(("doubt", "broken"), [(True, "guarantee 1"), (False, "guarantees 2 and 3")])
def test_the_checker_catches_a_broken_commit_exchange(monkeypatch, doubt, broken):
    monkeypatch.setattr(recovery, "send_commits", lambda *_: None)
    monkeypatch.setattr(recovery.Recovery, "_doubt_test", lambda self: lambda pending: doubt)
    with pytest.raises(Violation, match=broken):
        list(at_every_step("abcd", an_event))


@pytest.mark.slow
@pytest.mark.parametrize("victim", "ade")
def test_two_groups_merge_or_stay_whole_wherever_a_host_is_lost(victim):
    def prepare(scene):
        a, b, c, d, e = actors = scene.actors()
        a.join(b)
        a.join(c)
        d.join(e)
        alive = [actor for actor in actors if actor.name != victim.upper()]
        return lambda: (alive, b.ask("advertise", gates=["g"]), e.ask("participate", gates=["g"]))

    for scene, (actors, advert, participation) in at_every_step("abcde", prepare, victim):
        for group in ("ABC", "DE"):
            assert len({tuple(actor.members) for actor in actors if actor.name in group}) == 1
        if victim in "ad":
            assert advert.done == participation.done or "disconnected" in map(
                outcome, (advert, participation)
            )
        assert_groups_work(scene, actors)


def test_a_disc_takes_effect_wherever_its_coordinator_is_lost():
    def prepare(scene):
        a, b, c, d, e = scene.actors()
        a.join(b)
        a.join(c)
        d.join(e)
        sid = a.join(d)
        return lambda: ([b, c, d, e], c.sync(offer("g")), e.ask("disc", sid=sid))

    for scene, (actors, waiting, disc) in at_every_step("abcde", prepare):
        assert disc.answer == {"ok": True}
        assert (waiting.answer["error"], waiting.answer["in_doubt"]) == ("disconnected", False)
        assert [actor.members for actor in actors] == [["B", "C"]] * 2 + [["D", "E"]] * 2
        assert_groups_work(scene, actors)


@pytest.mark.slow
@pytest.mark.parametrize("victim", "bc")
def test_survivors_stay_consistent_wherever_a_second_host_is_lost_during_recovery(victim):
    def prepare(scene):
        actors = scene.broadcast()
        scene.on_send = lambda sender, receiver, message: message[0] != "commit" or receiver.name == "b"
        calls = [actor.sync(offer("g")) for actor in actors]
        scene.finish(calls[1])
        scene.crash("a")
        return lambda: [actor for actor in actors[1:] if actor.name != victim.upper()]

    for scene, actors in at_every_step("abcd", prepare, victim):
        assert_groups_work(scene, actors)


def test_a_coordinator_whose_last_agent_leaves_hands_over_with_no_doubt():
    scene = Scene("abc")
    a, b, c = scene.broadcast()
    waiting = b.sync(offer("g")), c.sync(offer("g"))
    a.call("leave")
    assert [reply["in_doubt"] for reply in scene.finish(*waiting)] == [False, False]
    scene.crash("a")
    assert_groups_work(scene, [b, c])


def test_a_call_is_not_in_doubt_if_a_survivor_it_needed_had_offered_nothing():
    scene = Scene("abc")
    _, b, _ = scene.broadcast()
    calls = b.sync(offer("g")), b.sync(offer("own"), parties=2)
    scene.run()
    scene.crash("a")
    assert [(reply["error"], reply["in_doubt"]) for reply in scene.finish(*calls)] == [
        ("disconnected", False)
    ] * 2


def test_a_timeout_that_the_coordinator_never_confirms_ends_in_doubt():
    scene = Scene("ab")
    a, b = scene.actors()
    sid = a.join(b)
    call = b.sync(offer("g"), timeout=0.1)
    scene.run(0.05)
    scene.isolate("a")
    reply = scene.finish(call)[0]
    assert (reply["error"], reply["in_doubt"], reply["sid"]) == ("disconnected", True, sid)


def test_an_advert_that_nobody_answered_outlives_its_coordinator():
    scene = Scene("abc")
    a, b, c = scene.actors()
    a.join(b)
    advert = b.ask("advertise", gates=["g"])
    scene.run()
    scene.crash("a")
    scene.run()
    assert c.call("participate", gates=["g"])["sid"] == scene.finish(advert)[0]["sid"]


@pytest.mark.parametrize("committed", [False, True])
def test_a_host_cut_from_a_live_coordinator_learns_the_outcome_from_a_third(committed):
    scene = Scene("abc")
    a, b, c = scene.broadcast()
    calls = b.sync(offer("g")), c.sync(offer("g"))
    scene.run(0.01)
    scene.cut("a", "b")
    if committed:
        a.sync(offer("g"))
    scene.heal()
    for reply in scene.finish(*calls):
        assert (reply["ok"], reply.get("in_doubt", False)) == (committed, False)
    scene.run()
    assert (a.members, b.members) == (["A", "C"], ["B"])
    assert_groups_work(scene, [a, b, c])
    scene.check()


def test_a_restarted_host_is_pruned_and_its_agents_name_can_join_again():
    scene = Scene("abc")
    a, _, c = scene.broadcast()
    scene.restart("b")
    b = scene.actor("b", "B")
    a.join(b)
    assert [kind for kind, _ in a.heard] == ["join", "join", "pdisc", "join"]
    assert_groups_work(scene, [a, b, c])


def test_after_a_partition_both_sides_go_on_and_only_a_majority_elects():
    scene = Scene("abcde")
    actors = scene.broadcast()
    scene.partition("ab")
    scene.run(3)
    assert_groups_work(scene, actors)
    calls = [x.sync(offer("g", x.name), offer("g", ANY), parties=3, timeout=1) for x in actors]
    assert [reply["ok"] for reply in scene.finish(*calls)] == [False, False, True, True, True]


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 50])
def test_the_guarantees_hold_under_random_faults(first):
    counts = [run_seed(seed) for seed in range(first, first + 50)]
    assert all(sum(count[kind] for count in counts) for kind in ("events", "joins", "in_doubt", "cancelled"))


def test_a_seed_replays_exactly():
    runs = [Run(11), Run(11)]
    for run in runs:
        run.play()
    first, second = ([(repr(r), r.events) for r in run.world.history.records] for run in runs)
    assert first == second


@pytest.mark.slow
def test_the_guarantees_hold_when_an_epoch_ends_and_opens_one_call_at_a_time(monkeypatch):
    monkeypatch.setattr(work, "WORK_SLICE_STEPS", 64)
    monkeypatch.setattr(work, "WORK_ROUND_STEPS", 256)
    counts = sum(map(run_seed, range(8)), Counter())
    assert counts["joins"] and counts["events"] and counts["disconnected"]
