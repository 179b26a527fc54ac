"""Long queues and large buffers: every call ends, and no one step does all the work."""

from collections import Counter
from functools import partial

import pytest

from peerd import limits
from peerd.api.call import SessionCall
from peerd.channels import listing
from peerd.channels.end_op import EndOp
from peerd.work import Task

MANY = 3 * limits.SEARCH_SLICE_TUPLES


def fill(scene, source):
    writer = scene.client("a")
    last = [writer.ask("channel.write", end=source, value=value) for value in range(MANY)][-1]
    assert scene.reply(last)["ok"]


def largest_commit(machine, monkeypatch):
    """A list whose one item is the most changes written at once from now on."""
    most, write = [0], machine.disk.write

    def measure(batch):
        most[0] = max(most[0], len(batch.updates) + len(batch.deletes))
        write(batch)

    monkeypatch.setattr(machine.disk, "write", measure)
    return most


def most_at_once(scene, monkeypatch, kind, method):
    """Counts the calls of a method at each instant of virtual time, which is one round of a loop."""
    rounds, real = Counter(), getattr(kind, method)
    monkeypatch.setattr(kind, method, lambda *given: (rounds.update([scene.world.now]), real(*given))[1])
    return rounds


def test_many_channels_are_listed_in_slices(scene, monkeypatch):
    client = scene.client("a")
    scene.reply([client.ask("channel.create", type="fifo") for _ in range(200)][-1])
    reported = most_at_once(scene, monkeypatch, listing, "_report_on")
    described = most_at_once(scene, monkeypatch, listing.Surveys, "describe")
    for host in "ab":
        assert len(scene.call(host, "channel.list")["channels"]) == 200
    assert reported.total() == described.total() == 400
    assert max(*reported.values(), *described.values()) <= 65


@pytest.mark.parametrize("cause", ["freed", "destroyed", "moved"])
def test_the_clients_that_wait_for_an_end_are_answered_in_slices_and_in_order(scene, monkeypatch, cause):
    source, sink = scene.create()
    scene.call("a", "channel.connect", end=source)
    writes = [scene.client("b").ask("channel.write", end=source, value=value) for value in range(200)]
    scene.run(1)
    finished = most_at_once(scene, monkeypatch, EndOp, "finish")
    if cause == "moved":
        scene.call("a", "channel.move", end=source, host="c")
    scene.call("a", "channel.destroy" if cause == "destroyed" else "channel.disconnect", end=source)
    errors = {scene.reply(write).get("error") for write in writes}
    assert errors == {"not_found" if cause == "destroyed" else None}
    assert finished.total() >= 200 and max(finished.values()) <= 65
    if cause == "freed":
        assert scene.take("a", sink, 200) == list(range(200))


def test_one_clients_long_queue_fails_in_slices_when_the_channel_is_destroyed(scene, monkeypatch):
    _, sink = scene.create()
    client = scene.client("b")
    takes = [client.ask("channel.take", end=sink) for _ in range(MANY)]
    scene.run(1)
    failed = most_at_once(scene, monkeypatch, SessionCall, "fail")
    scene.call("a", "channel.destroy", end=sink)
    assert {scene.reply(take)["error"] for take in takes} == {"not_found"}
    assert max(failed.values()) <= limits.CLIENT_SLICE_REQUESTS + 1


def test_a_large_buffer_is_readdressed_a_slice_at_a_time(scene, monkeypatch):
    monkeypatch.setattr(limits, "TRANSFER_WINDOW_TUPLES", 16)
    source, sink = scene.create()
    fill(scene, source)
    most = largest_commit(scene.a, monkeypatch)
    scene.call("a", "channel.move", end=sink, host="b")
    assert scene.held("b")["buffered"] == MANY
    assert most[0] < 2 * limits.SEARCH_SLICE_TUPLES


def test_a_large_buffer_is_destroyed_a_slice_at_a_time(scene, monkeypatch):
    source, _ = scene.create()
    fill(scene, source)
    most = largest_commit(scene.a, monkeypatch)
    scene.call("a", "channel.destroy", end=source)
    assert scene.a.node.space.accounting.tuples == 0
    assert most[0] <= limits.SEARCH_SLICE_TUPLES


def test_a_restart_in_the_middle_of_a_destroy_leaves_no_value_behind(scene):
    source, _ = scene.create(at="ab")
    scene.b.die()
    scene.run(5)
    fill(scene, source)
    written = scene.a.disk.written
    scene.client("a").ask("channel.destroy", end=source)
    scene.run(1, lambda: scene.a.disk.written > written)
    scene.a.die()
    scene.a.start()
    scene.run(1)
    held = scene.held("a")
    assert (held["channels"], held["outgoing"]) == (0, 1)  # the order for b


def test_a_long_queue_of_ops_is_served_in_order_a_slice_at_a_time(scene):
    source, sink = scene.create()
    scene.call("a", "channel.connect", end=source)
    writer = scene.client("a")
    for value in range(MANY):
        writer.ask("channel.write", end=source, value=value)
    scene.run(0.1)
    before = scene.a.node.space.accounting.tuples
    scene._own["a"].ask("channel.disconnect", end=source)
    assert 0 < scene.a.node.space.accounting.tuples - before <= limits.SEARCH_SLICE_TUPLES
    assert scene.take("a", sink, MANY) == list(range(MANY))


def test_single_tries_keep_their_place_in_a_queue_that_is_moving(scene, monkeypatch):
    monkeypatch.setattr(limits, "ROUND_TRIP_SECONDS", 0.3)
    source, _ = scene.create(at="bb")
    writer = scene.client("a")
    start = scene.world.now
    writes = [writer.ask("channel.write", end=source, value=value, timeout=0) for value in range(400)]
    assert all(scene.reply(write)["ok"] for write in writes)
    assert scene.world.now - start > limits.ROUND_TRIP_SECONDS


def test_a_move_to_a_host_too_small_for_the_buffer_ends_so_that_the_mover_can_take(scene):
    source, sink = scene.create()
    scene.write("a", source, *range(10))
    scene.b.device.quotas.tuples = 4
    scene.call("b", "channel.move", end=sink, host="b")
    assert scene.take("b", sink, 10) == list(range(10))


def test_a_create_that_a_full_disk_holds_up_ends_and_frees_the_name(scene):
    source, _ = scene.create()
    scene.isolate(scene.a)
    scene.run(5)
    scene.a.fill_disk(True)
    client = scene.client("a")
    create = client.ask("channel.create", type="fifo", name="jobs")
    client.ask("channel.write", end=source, value=0)
    assert (scene.reply(create)["error"], create.reply["in_doubt"]) == ("storage", True)
    assert scene.error("a", "channel.create", type="fifo", name="jobs") == "storage"
    scene.a.fill_disk(False)
    scene.run(10)
    assert len(scene.call("a", "channel.list", name="jobs")["channels"]) == 1


def keep_busy(machine):
    """For a second the host's channels are in a long loop, as for a crowd, and later loops wait."""
    work = machine.node.channels._work
    work._last_loop = Task(iter(()))
    work._clock.call_later(1, partial(work.end, work._last_loop))


def test_the_ops_behind_one_that_a_destroy_fails_late_do_not_wait_for_the_channels_maker(scene):
    _, sink = scene.create(at="bb")
    scene.isolate(scene.a)
    scene.run(10)
    client = scene.client("b")
    takes = [client.ask("channel.take", end=sink) for _ in range(2)]
    keep_busy(scene.b)
    scene.call("b", "channel.destroy", end=sink)
    assert [scene.reply(take)["error"] for take in takes] == ["not_found"] * 2


def test_a_busy_host_knows_where_an_end_has_arrived_before_it_is_asked_about_its_client(scene, monkeypatch):
    source, _ = scene.create()
    scene.call("c", "channel.connect", end=source)
    asked, real = [], scene.c.node.channels._requester.start

    def start(call, client, ref, *more):
        asked.append(scene.c.node.channels._registry.place(ref).host)
        real(call, client, ref, *more)

    keep_busy(scene.c)
    moving = scene._own["c"].ask("channel.move", end=source, host="b")
    monkeypatch.setattr(scene.c.node.channels._requester, "start", start)
    assert scene.reply(moving)["ok"] and scene.run(1, lambda: asked)
    assert asked == [scene.b.node.mesh.me.id]


def test_a_listing_behind_many_others_still_has_this_hosts_own_channels(scene, monkeypatch):
    client = scene.client("a")
    scene.reply([client.ask("channel.create", type="fifo") for _ in range(200)][-1])
    monkeypatch.setattr(limits, "ROUND_TRIP_SECONDS", 1e-6)
    listings = [client.ask("channel.list") for _ in range(10)]
    assert {len(scene.reply(it)["channels"]) for it in listings} == {200}
