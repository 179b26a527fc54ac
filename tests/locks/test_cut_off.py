"""A listed host that cannot follow a lock, and a holder whose links stall."""

import pytest

from peerd.locks import bounds, messages
from tests.locks.scene import ABC, Scene
from tests.simulation.lock_workload import LockLoad
from tests.simulation.store import MemoryStore


def is_refused(scene, host, among):
    record = scene.lock(host, among)
    return not record.events and "among 'a', 'b', 'c', not 'c'" in record.reply["message"]


def remembered(scene, host):
    machine = scene.hosts[host]
    return [name for kind, name in machine.disk.contents()[1] if kind == "lock list"]


@pytest.mark.parametrize("link_timeout", [3, 15])
def test_a_host_that_is_cut_off_from_a_holder_goes_on_refusing_other_lists(link_timeout):
    scene = Scene("abcde", link_timeout=link_timeout)
    holder = scene.lock("a")
    scene.partition("cde")
    for _ in range(10):
        scene.run(3)
        assert is_refused(scene, "c", ["c"]) and is_refused(scene, "d", ["c", "d", "e"])
    scene.hosts["c"].die(power_cut=True)
    scene.hosts["c"].start()
    scene.run(30)
    assert is_refused(scene, "c", ["c"])
    scene.network.heal()
    scene.run(40)
    assert holder.reply is None
    scene.release(holder)
    assert scene.use("c", ["c"]) > scene.fence(holder)
    scene.run(1)
    assert not remembered(scene, "c") and not scene.hosts["c"].node.budget.waiters.used


@pytest.mark.parametrize("link_timeout", [3, 15])
def test_a_caller_that_lost_the_lock_cannot_take_it_back_with_a_shorter_list(link_timeout):
    scene = Scene(link_timeout=link_timeout)
    first = scene.lock("c")
    scene.partition("c")
    assert scene.lock("a").events and first.reply["error"] == "lease_expired"
    scene.run(20)
    assert is_refused(scene, "c", ["c"])


@pytest.mark.parametrize("lacks", ["disk", "memory"])
def test_a_full_host_still_refuses_other_lists(lacks):
    scene = Scene("abcde")
    if lacks == "disk":
        scene.hosts["c"].fill_disk(True)
        scene.use("c", name="another")
    else:
        memory = scene.hosts["c"].node.budget.waiters
        memory.charge(memory.room())
    scene.lock("a")
    for _ in range(3):
        assert is_refused(scene, "d", ["c", "d", "e"])
        scene.run(10)


def test_a_holder_that_is_gone_for_good_can_be_left_out_of_the_list():
    scene = Scene("abcd")
    holder = scene.lock("a")
    scene.run(1)
    scene.hosts["a"].die(power_cut=True)
    scene.run(15)
    assert scene.use("b", ["b", "c", "d"]) > scene.fence(holder)


def test_a_mistyped_list_is_not_remembered():
    scene = Scene()
    scene.ask("a", ["c", "x", "y"])
    assert scene.refusal("c", ["c", "x", "y"], timeout=1)[0] == "timeout"
    scene.hosts["a"].die()
    scene.run(10)
    assert scene.use("c")


def test_only_so_many_lists_are_remembered(monkeypatch):
    monkeypatch.setattr(bounds, "LOCK_REMEMBERED_LISTS", 2)
    scene = Scene()
    for name in "1234":
        scene.lock("a", name=name)
    scene.partition("c")
    scene.run(10)
    assert remembered(scene, "c") == ["3", "4"]


def test_a_holder_rides_out_stalls_of_five_seconds_if_its_links_do():
    scene = Scene(link_timeout=10)
    holder = LockLoad(scene.world, ABC).call("a", "pump")
    a, *others = (machine.device for machine in scene.hosts.values())
    # Each begins at another moment between two renewals.
    for _ in range(12):
        scene.run(7.09)
        for other in others:
            scene.network.stall(a, other, 5)
    scene.run(7)
    assert holder.working


def test_the_sync_of_a_grant_that_was_given_back_does_not_count_for_the_next(monkeypatch):
    syncs, sent = [], []
    monkeypatch.setattr(MemoryStore, "sync", lambda _, done: syncs.append(done))
    scene = Scene("a")
    grantor = scene.hosts["a"]
    grantor.device.mesh.send = lambda host, service, message: sent.append(message[0])
    syncs.clear()
    ask, store = messages.ASK(1, "pump", [["a", None]], 1), messages.STORE(1, 7)
    for message in (ask, store, messages.YIELD(1), store):
        grantor.node.locks.receive("0123456789abcdef", message)
        scene.run(0.2)
    first, second = syncs
    first()
    assert "granted" not in sent
    second()
    assert sent[-1] == "granted"
