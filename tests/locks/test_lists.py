"""What `among` may be, and what happens when callers disagree about it."""

import pytest

from tests.locks.scene import ABC, Scene


@pytest.mark.parametrize("among", [["a"], ["a", "b"], ["c", "d", "e"], [*ABC, "d"]], ids="".join)
def test_a_list_that_differs_but_overlaps_is_refused_with_both_lists(among):
    scene = Scene("abcde")
    holder = scene.lock("a")
    # The one host that knows better is the last to answer.
    scene.network.stall(scene.hosts["c"].device, scene.hosts["d"].device, 0.3)
    error, message = scene.refusal("d", among)
    assert error == "bad_request"
    assert "'a', 'b', 'c', not " + ", ".join(map(repr, among)) in message
    scene.run(10)
    assert holder.reply is None


def test_the_same_hosts_in_another_order_or_by_id_are_the_same_list():
    scene = Scene()
    holder = scene.lock("a")
    waiter = scene.ask("b", ["c", scene.hosts["b"].device.id, scene.hosts["a"].device.id])
    scene.run(3)
    assert not waiter.events and not waiter.reply
    scene.release(holder)
    assert scene.fence(waiter) > scene.fence(holder)


def test_a_list_can_change_once_the_lock_is_not_in_use_and_fences_go_on_rising():
    scene = Scene("abcde")
    assert scene.use("a") < scene.use("e", ["c", "d", "e"]) < scene.use("e", ["d"])


def test_holders_whose_lists_met_only_after_a_partition_do_not_both_go_on():
    scene = Scene()
    scene.partition("c")
    first, second = scene.lock("a"), scene.lock("c", ["c"])
    scene.network.heal()
    assert scene.run(10, lambda: first.reply)
    assert first.reply["error"] == "lease_expired" and "in use among 'c'" in first.reply["message"]
    assert second.reply is None


def test_one_host_cannot_count_twice():
    scene = Scene()
    assert scene.refusal("a", ["a", "a", "b"]) == ("bad_request", "among: the host 'a' is listed twice")
    error, message = scene.refusal("a", ["b", scene.hosts["b"].device.id, "away"])
    assert error == "bad_request" and "are the same host" in message


@pytest.mark.parametrize("among", [[], "a", [1], [""], [["a"]], {"a": 1}, [f"h{n}" for n in range(16)]])
def test_a_malformed_list_is_refused(among):
    error, message = Scene("a").refusal("a", among)
    assert error in ("bad_request", "too_large") and message.startswith("among: ")


def test_a_name_that_two_hosts_have_is_refused_but_does_not_end_a_holder():
    scene = Scene("abcd")
    holder = scene.lock("a")
    twin = scene.hosts["d"]
    twin.die()
    twin.device.name = "b"
    twin.start()
    scene.run(10)
    assert holder.reply is None
    assert scene.refusal("a", name="valve")[0] == "ambiguous_host"
    assert scene.use("a", ["a", twin.device.id, "c"], "valve")


def test_a_host_of_the_first_release_counts_as_off_and_is_named():
    scene = Scene(old="c")
    upgrade = "host 'c' runs a peerd that is too old for locks; upgrade it"
    assert scene.lock("a").events[0][1]["warnings"] == [upgrade]
    error, message = scene.refusal("a", ["a", "c"], "valve")
    assert error == "bad_request" and message.endswith(upgrade)
    assert scene.call("c", "inspect")["traffic"]["messages_in"] == 0


def test_a_timeout_names_the_hosts_that_are_missing():
    scene = Scene("a")
    for timeout in (0, 2):
        assert scene.refusal("a", timeout=timeout) == (
            "timeout",
            "the lock 'pump' needs 2 of its 3 hosts, but host 'b' is not reachable, "
            "and host 'c' is not reachable",
        )


def test_a_caller_waits_for_a_majority_to_come():
    scene = Scene()
    scene.hosts["b"].die()
    scene.hosts["c"].die()
    waiter = scene.ask("a")
    scene.run(20)
    assert "'b' is not reachable" in scene.call("a", "locks")["locks"][0]["waiting"]
    scene.hosts["c"].start()
    assert scene.fence(waiter, within=3)
