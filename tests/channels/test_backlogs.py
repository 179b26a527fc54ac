"""Long queues and large buffers: every call ends, and no one step does all the work."""

from peerd import limits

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
