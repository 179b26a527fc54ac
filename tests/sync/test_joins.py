"""Joins, the names of gates, and the life of an agent."""

import pytest

from peerd import limits
from peerd.data import cbor
from peerd.limits import Quotas
from tests.simulation.rendezvous_hosts import Connection
from tests.sync.scenes import ANY, Scene, named, offer, outcome

ROOM = [{"advertise": {"gates": ["g"]}}, {"participate": {"gates": ["g"]}}]


def meets(scene, *pairs):
    """True if these agents, each on its own gate, make one event."""
    replies = scene.finish(*[actor.sync(offer(gate), timeout=0.5) for actor, gate in pairs])
    return all(reply.get("parties") == len(pairs) for reply in replies)


def test_a_join_passes_values_both_ways_and_names_the_peer():
    scene = Scene("ab")
    a, b = scene.actors()
    first, second = scene.finish(
        a.ask("advertise", gates=["g"], fields=["hall", named("n")], where="n > 1"),
        b.sync(offer("g"), {"participate": {"gates": ["x"], "fields": [ANY, 2]}}),
    )
    assert (first["values"], first["peer"]) == (["hall", 2], {"agent": "B", "host": "b"})
    assert (second["offer"], second["sid"], second["peer"]["agent"]) == (1, first["sid"], "A")
    assert "offer" not in first
    assert a.heard == b.heard == [("join", first["sid"])]


@pytest.mark.parametrize(
    "terms",
    [
        {"topic": "other"},
        {"gates": ["g", "h"]},
        {"fields": []},
        {"fields": [2]},
        {"fields": [named("n")], "where": "n > 1"},
        {"hops": 0},
    ],
)
def test_agents_whose_terms_differ_do_not_join(terms):
    scene = Scene("ab")
    a, b = scene.actors()
    a.ask("advertise", gates=["g"], fields=[1])
    assert (
        b.call("participate", **{"gates": ["g"], "fields": [ANY], "timeout": 1} | terms)["error"] == "timeout"
    )
    assert b.call("participate", gates=["g"], fields=[ANY], timeout=0)["ok"]


def test_agents_of_one_group_do_not_join_until_it_splits():
    scene = Scene("ab")
    a, b = scene.actors()
    sid = a.join(b)
    calls = a.ask("advertise", gates=["h"]), b.ask("participate", gates=["h"])
    scene.run()
    assert not calls[0].done
    b.call("disc", sid=sid)
    assert all(reply["ok"] for reply in scene.finish(*calls))


def test_a_single_try_to_advertise_finds_a_waiting_participant():
    scene = Scene("ab")
    a, b = scene.actors()
    assert scene.finish(a.ask("advertise", gates=["g"], timeout=0), seconds=0.01)[0]["error"] == "timeout"
    b.ask("participate", gates=["g"])
    assert a.call("advertise", gates=["g"], timeout=0)["peer"]["agent"] == "B"


def test_adverts_go_only_as_far_as_their_hops_and_follow_the_routes():
    scene = Scene("ab")
    scene.set_hops("a", "b", 3)
    a, b = scene.actors()
    calls = a.ask("advertise", gates=["g"], hops=2), b.ask("participate", gates=["g"], hops=1)
    scene.run()
    assert not scene.sent
    scene.set_hops("a", "b", 2)
    scene.run()
    assert scene.sent == {"advert": 1}
    scene.set_hops("a", "b", 1)
    assert all(reply["ok"] for reply in scene.finish(*calls))


def test_a_host_asks_for_a_link_to_a_coordinator_behind_relays():
    scene = Scene("ab")
    scene.set_hops("a", "b", 2)
    a, b = scene.actors()
    a.join(b, hops=2)
    assert scene["b"].wanted_links == [scene["a"].id]


def test_an_advert_reaches_a_host_that_arrives_later():
    scene = Scene("ab")
    scene.cut("a", "b")
    scene.run()
    a, b = scene.actors()
    calls = a.ask("advertise", gates=["g"]), b.ask("participate", gates=["g"])
    scene.run()
    scene.heal()
    assert all(reply["ok"] for reply in scene.finish(*calls))


def test_a_participants_other_gate_is_not_captured_by_the_advertisers_name():
    scene = Scene("ab")
    a, b = scene.actors()
    a.join(b, "g", "x")
    assert meets(scene, (a, "g"), (b, "x"))
    assert not meets(scene, (a, "g"), (b, "g"))
    assert not meets(scene, (a, "x"), (b, "x"))


def test_crossed_gates_stay_crossed_until_the_agents_part():
    scene = Scene("ab")
    a, b = scene.actors()
    sid = a.join(b, "gh", "hg")
    assert meets(scene, (a, "g"), (b, "h"))
    assert meets(scene, (a, "h"), (b, "g"))
    assert not meets(scene, (a, "g"), (b, "g"))
    a.call("disc", sid=sid)
    a.join(b, "gh")
    assert meets(scene, (a, "g"), (b, "g"))
    assert all(entry["renames"] == [] for entry in b.notices.events[-1]["tree"][1:])


def test_a_join_renames_a_gate_throughout_the_participants_group():
    scene = Scene("abcd")
    a, b, c, d = scene.actors()
    a.join(b, "g", "x")
    c.join(d, "yg", "zk")
    b.join(d, "x", "z")
    assert meets(scene, (a, "g"), (b, "x"), (c, "y"), (d, "z"))
    assert meets(scene, (c, "g"), (d, "k"))
    scene.check()


def test_participants_go_on_sharing_a_gate_after_their_advertiser_leaves():
    scene = Scene("abc")
    a, b, c = scene.actors()
    a.join(b, "g", "x")
    a.join(c, "g", "y")
    a.call("leave")
    scene.run()
    assert meets(scene, (b, "x"), (c, "y"))


@pytest.mark.parametrize("seed", range(12))
def test_simultaneous_joins_in_a_ring_make_one_group(seed):
    scene = Scene("abcde", seed)
    if seed % 2:
        scene.delay = lambda: scene.random.uniform(0, 0.01)
    actors, calls = scene.actors(), []
    for actor, neighbour in zip(actors, actors[1:] + actors[:1], strict=True):
        calls.append(actor.ask("advertise", gates=["g"], topic=actor.name))
        calls.append(neighbour.ask("participate", gates=["g"], topic=actor.name))
    scene.run()
    assert sum(call.done for call in calls) == 8
    assert meets(scene, *[(actor, "g") for actor in actors])
    scene.check()


def test_a_room_merges_everyone_and_merges_again_after_a_partition():
    scene = Scene("abcdef")
    actors = scene.actors()

    def keep_merging(actor):
        actor.sync(*ROOM, then=lambda reply: keep_merging(actor))

    for actor in actors:
        keep_merging(actor)
    scene.run()
    assert meets(scene, *[(actor, "g") for actor in actors])
    scene.partition("abc")
    scene.run(3)
    assert meets(scene, *[(actor, "g") for actor in actors[:3]])
    assert meets(scene, *[(actor, "g") for actor in actors[3:]])
    scene.heal()
    scene.run(3)
    assert meets(scene, *[(actor, "g") for actor in actors])
    scene.sent.clear()
    scene.run(10)
    assert not scene.sent
    scene.check()


@pytest.mark.parametrize(("busy", "delay"), [("a", 0.001), ("c", 0.001), ("ac", 0.001), ("ac", 0.07)])
def test_a_join_is_not_starved_by_events_that_are_always_ready(busy, delay):
    scene = Scene("ac", delay=lambda: delay)
    joined = []

    def keep_offering(actor, *offers):
        def again(reply=None):
            if reply and "sid" in reply:
                joined.append(actor.name)
            else:
                scene[actor.name.lower()].clock.call_later(
                    delay * scene.random.random(), lambda: actor.sync(*offers, parties=1, then=again)
                )

        again()

    for actor, join in zip(scene.actors(), ROOM, strict=True):
        keep_offering(actor, join, *[offer("own")] * (actor.name.lower() in busy))
    assert scene.timeline.run(120, lambda: len(joined) == 2)


def test_seq_never_goes_back_across_merges_and_splits():
    scene = Scene("abc")
    a, b, c = scene.actors()
    sid = a.join(b)
    for _ in range(5):
        assert meets(scene, (a, "g"), (b, "g"))
    a.call("disc", sid=sid)
    c.join(b)
    assert [reply["seq"] for reply in scene.finish(b.sync(offer("g")), c.sync(offer("g")))] == [6, 6]


def test_a_split_ends_the_calls_that_offer_events_and_keeps_the_rest():
    scene = Scene("abc")
    a, b, c = scene.actors()
    a.join(b)
    sid = a.join(c)
    event, mixed, advert = a.sync(offer("g")), b.sync(offer("g"), ROOM[0]), b.ask("advertise", gates=["k"])
    assert c.call("disc", sid=sid)["ok"]
    for reply in scene.finish(event, mixed):
        assert (reply["error"], reply["sid"], reply["in_doubt"]) == ("disconnected", sid, False)
    assert not advert.done
    assert c.call("disc", sid=sid)["error"] == "not_found"


def test_both_sides_may_disc_at_once_but_an_outsider_may_not():
    scene = Scene("abc")
    a, b, c = scene.actors()
    sid = a.join(b)
    a.join(c)
    assert c.call("disc", sid=sid)["error"] == "not_found"
    assert scene.finish(a.ask("disc", sid=sid), b.ask("disc", sid=sid)) == [{"ok": True}] * 2


def test_calls_made_after_leave_wait_for_it():
    scene = Scene("ab")
    a, b = scene.broadcast()
    waiting = a.sync(offer("g"))
    b.ask("leave")
    late = b.sync(offer("g"), parties=1)
    scene.finish(waiting, late)
    assert (outcome(waiting), late.answer["parties"]) == ("disconnected", 1)


def test_an_agent_stays_until_its_last_connection_closes_and_its_linger_is_over():
    scene = Scene("ab")
    a, b = scene.broadcast()
    second = Connection(scene["b"])
    second.ask("agent", agent="B", linger=5)
    b.connection.close()
    scene.run(10)
    second.close()
    scene.run(4)
    third = Connection(scene["b"])
    assert scene.finish(a.sync(offer("g")), third.ask("sync", agent="B", offers=[offer("g")]))[1]["ok"]
    third.close()
    scene.run(4.9)
    assert a.members == ["A", "B"]
    scene.run(0.2)
    assert a.members == ["A"]
    assert scene["b"].service.stats()["agents"] == 0


def test_notices_report_only_later_changes_and_end_when_stopped():
    scene = Scene("ab")
    a, b = scene.actors()
    sid = a.join(b)
    late = a.ask("notices", timeout=1)
    b.call("leave")
    assert scene.finish(late)[0]["error"] == "timeout"
    assert [(event["event"], event["sid"]) for event in late.events] == [("pdisc", sid)]


def test_past_the_quota_of_agents_the_answer_is_full_until_one_leaves():
    host = Scene("a", quotas=Quotas(agents=2))["a"]
    assert [host.ask("agent", agent=name, linger=0).answer["ok"] for name in "xyz"] == [True, True, False]
    host.ask("leave", agent="x")
    assert host.ask("agent", agent="z", linger=0).answer["ok"]


@pytest.mark.parametrize("newcomer_advertises", [False, True])
def test_a_join_that_would_pass_the_quota_of_one_group_gives_the_participant_full(newcomer_advertises):
    scene = Scene("abc", quotas=Quotas(agents=2))
    a, b, c = scene.actors()
    a.join(b)
    advertiser, participant = (c, b) if newcomer_advertises else (b, c)
    advert = advertiser.ask("advertise", gates=["g"])
    assert participant.call("participate", gates=["g"])["error"] == "full"
    assert not advert.done


def test_groups_says_on_every_host_who_is_being_waited_for():
    scene = Scene("abc")
    a, b, _ = scene.broadcast()
    a.sync(offer("g"))
    b.sync(offer("g"))
    scene.run()
    replies = scene.finish(*[host.ask("groups") for host in scene.hosts.values()])
    assert replies[0] == replies[1] == replies[2]
    (group,) = replies[0]["groups"]
    assert (group["coordinator"], len(group["members"]), len(group["tree"])) == ("a", 3, 5)
    assert group["waiting"] == [{"gate": "g", "ready": group["members"][:2], "missing": group["members"][2:]}]


def test_groups_answers_without_a_coordinator_that_is_silent():
    scene = Scene("ab")
    scene.broadcast()
    scene["a"].clock.freeze()
    assert scene.finish(scene["b"].ask("groups"), seconds=2)[0]["groups"][0]["waiting"] is None


@pytest.mark.slow
def test_a_thousand_agents_make_a_deep_tree_that_works_and_fits_a_frame():
    scene = Scene("ab")
    host = scene["a"]
    names = [f"n{index}" for index in range(1000)]
    for name in names:
        scene.finish(
            host.ask("advertise", agent="hub", gates=["g"]), host.ask("participate", agent=name, gates=["g"])
        )
    scene.finish(
        host.ask("advertise", agent="hub", gates=["g"]),
        scene["b"].ask("participate", agent="far", gates=["x"]),
    )
    calls = [host.ask("sync", agent=name, offers=[offer("g", ANY)]) for name in ("hub", *names)]
    calls.append(scene["b"].ask("sync", agent="far", offers=[offer("x", 1)]))
    assert {reply["parties"] for reply in scene.finish(*calls)} == {1002}
    reply = scene.finish(scene["b"].ask("groups"))[0]
    assert len(cbor.decode(cbor.encode(reply))["groups"][0]["tree"]) == 2003 > limits.FRAME_DEPTH_LEVELS
    host.connection.close()
    scene.run()
    assert host.service.stats()["agents"] == 0
