"""Getting a lock, keeping it and losing it, on virtual time."""

import pytest

from peerd.locks import bounds
from tests.locks.scene import ABC, Scene


def test_a_timeout_bounds_the_wait_and_not_the_holding():
    scene = Scene()
    holder = scene.lock("a", timeout=1)
    for timeout in (0, 5):
        refusal = scene.refusal("b", timeout=timeout)
        assert refusal == ("timeout", "another caller holds the lock 'pump', or is next in turn")
    assert holder.reply is None and len(holder.events) == 1
    scene.release(holder)
    assert holder.reply["error"] == "cancelled"
    once = scene.lock("b", timeout=0)
    scene.run(20)
    assert once.events and once.reply is None


@pytest.mark.parametrize("hosts", ["ab", "abc"])
def test_of_callers_who_try_once_at_the_same_moment_exactly_one_wins(hosts):
    scene = Scene(hosts)
    scene.network.jitter = 0.004
    for _ in range(25):
        tries = [scene.ask(host, timeout=0) for host in hosts]
        scene.run(0.5)
        assert sorted(it.reply["error"] if it.reply else "held" for it in tries) == [
            "held",
            *["timeout"] * (len(hosts) - 1),
        ]
        for record in tries:
            scene.release(record)


def test_fences_rise_across_different_majorities_and_a_power_cut_of_all():
    scene = Scene()
    fences = []
    for away, caller in ("ca", "ab", "bc"):
        scene.partition(away)
        holder = scene.lock(caller)
        fences.append(scene.fence(holder))
        for machine in scene.hosts.values():
            machine.die(power_cut=True)
        for machine in scene.hosts.values():
            machine.start()
    assert fences == [1, 2, 3]


def test_a_host_restored_from_an_image_repeats_no_fence_that_another_knows():
    scene = Scene()
    scene.hosts["a"].back_up()
    before = scene.use("a")
    scene.hosts["a"].roll_back()
    scene.hosts["a"].start()
    scene.partition("c")
    assert scene.use("a") > before


def test_a_holder_outlives_a_restart_of_each_grantor_and_then_of_all():
    scene = Scene("abcd")
    holder, waiter = scene.lock("d"), scene.ask("a")
    for names in ("b", "c", "bc"):
        for name in names:
            scene.hosts[name].die(power_cut=names == "b")
        for name in names:
            scene.hosts[name].start()
        scene.run(12)
    assert holder.reply is None and not waiter.events


def test_a_closed_connection_keeps_the_lock_until_after_the_deadline_that_it_was_given():
    scene = Scene()
    holder, waiter = scene.lock("a"), scene.ask("b")
    [listed] = scene.call("a", "locks", lock=holder.events[0][1]["lock"])["locks"]
    holder.client.close()
    assert not scene.run(listed["seconds"] + 1.5, lambda: waiter.events)
    scene.fence(waiter, within=1)
    last = scene.ask("c")
    waiter.client.close()
    assert not scene.run(1.5, lambda: last.events)
    scene.fence(last, within=1)


def test_a_waiter_that_was_cut_off_gets_its_place_back():
    scene = Scene()
    holder, first = scene.lock("a"), scene.ask("c")
    scene.run(0.1)
    second = scene.ask("b")
    scene.partition("c")
    scene.run(10)
    scene.network.heal()
    scene.run(5)
    scene.release(holder)
    assert scene.fence(first) and not second.events


def test_one_full_disk_holds_up_nobody_and_two_say_so():
    scene = Scene()
    scene.hosts["a"].fill_disk(True)
    assert scene.use("a") < scene.use("b")
    scene.hosts["b"].fill_disk(True)
    scene.use("c")
    error, message = scene.refusal("c")
    assert error == "storage" and "'a' cannot write to its disk" in message


def test_a_grantor_with_no_memory_left_is_asked_again_when_it_has_some():
    scene = Scene()
    memory = scene.hosts["b"].node.budget.waiters
    memory.charge(size := memory.room())
    assert scene.refusal("a", ["b"])[0] == "full"
    holder = scene.lock("a")
    memory.release(size)
    scene.run(2)
    scene.hosts["c"].die()
    scene.run(12)
    assert holder.events and holder.reply is None


def test_holding_writes_nothing_and_many_names_leave_nothing_behind():
    scene = Scene()
    client, disk = scene.world.connect("a"), scene.hosts["b"].disk
    held = [client.ask("lock", name=f"lock {n}", among=ABC) for n in range(50)]
    scene.run(2)
    written, sent = disk.written, scene.call("a", "inspect")["traffic"]["messages_out"]
    scene.run(10)
    assert all(record.events and not record.reply for record in held)
    assert disk.written == written
    assert scene.call("a", "inspect")["traffic"]["messages_out"] - sent == 10 * 2 * 2
    for record in held:
        client.cancel(record)
    scene.run(2)
    assert list(disk.contents()[1]) == [("fence", "highest")]
    assert not any(machine.node.budget.waiters.used for machine in scene.hosts.values())


def test_many_waiters_of_one_host_are_bounded_and_served_in_turn(monkeypatch):
    monkeypatch.setattr(bounds, "LOCK_REQUESTS", 3 * bounds.LOCK_SLICE_REQUESTS)
    scene = Scene("abcd")
    scene.partition("d")
    client = scene.world.connect("d")
    *waiters, extra = [client.ask("lock", name="pump", among=ABC) for _ in range(bounds.LOCK_REQUESTS + 1)]
    scene.network.heal()
    for waiter in waiters:
        scene.fence(waiter, within=5)
        client.cancel(waiter)
    assert extra.reply["error"] == "full"
