"""A FIFO's order and contents, through moves and faults."""

import pytest

from tests.support.daemons import ANY

TEN = list(range(10))


@pytest.mark.parametrize("at", ["aa", "ab", "bc", "cc"])
def test_values_come_out_in_order_wherever_the_ends_and_their_clients_are(scene, at):
    source, sink = scene.create(at=at)
    writer = scene.client("a")
    writes = [writer.ask("channel.write", end=source, value=value) for value in range(30)]
    assert [value for host in "abc" for value in scene.take(host, sink, 10)] == list(range(30))
    assert all(write.reply["ok"] for write in writes)
    assert scene.error("b", "channel.take", end=sink, timeout=0) == "timeout"


def test_a_moved_sink_has_its_buffer_and_needs_the_old_host_no_more(scene):
    source, sink = scene.create(at="cb")
    values = list(range(600))
    scene.write("c", source, *values)
    assert scene.run(5, lambda: not any(scene.c.node.space.internal.outgoing()))
    scene.call("b", "channel.move", end=sink, host="a")
    scene.b.die(power_cut=True)
    scene.write("c", source, "later")
    assert scene.take("a", sink, 601) == [*values, "later"]


def test_a_source_takes_along_the_values_that_cannot_reach_the_sink(scene):
    source, sink = scene.create(at="ac")
    scene.isolate(scene.c)
    scene.run(5)
    scene.write("a", source, *TEN)
    scene.call("a", "channel.move", end=source, host="b")
    scene.a.die()
    scene.write("b", source, 10)
    scene.heal()
    assert scene.take("c", sink, 11) == [*TEN, 10]


def test_values_written_for_a_sink_that_moved_meanwhile_do_not_wait_for_its_old_host(scene):
    source, sink = scene.create(at="ab")
    scene.isolate(scene.a)
    scene.run(5)
    scene.write("a", source, *TEN)
    scene.call("b", "channel.move", end=sink, host="c")
    scene.b.die()
    scene.heal()
    assert scene.take("c", sink, 10) == TEN


def test_a_blocked_writer_notices_nothing_of_the_sink_moving(scene):
    source, sink = scene.create(at="ab", capacity=1)
    scene.write("a", source, 0)
    blocked = scene.client("a").ask("channel.write", end=source, value=1)
    for host in "cab":
        scene.call("b", "channel.move", end=sink, host=host)
    assert blocked.reply is None
    assert scene.take("b", sink, 2) == [0, 1]
    assert scene.reply(blocked)["ok"]


@pytest.mark.parametrize("at", ["aa", "ab", "bc"])
def test_a_write_past_the_capacity_does_not_happen_and_a_take_makes_room_at_once(scene, at):
    source, sink = scene.create(at=at, capacity=2)
    scene.write("a", source, 0, 1)
    for timeout in (0, 0.5):
        assert scene.error("a", "channel.write", end=source, value="no", timeout=timeout) == "timeout"
    assert scene.take("a", sink, 1) == [0]
    scene.call("a", "channel.write", end=source, value=2, timeout=0)
    assert scene.take("a", sink, 2) == [1, 2]


@pytest.mark.parametrize("host", "ab")
@pytest.mark.parametrize("leaving", ["cancel", "close"])
def test_a_taker_that_leaves_at_any_moment_loses_nothing_and_reorders_nothing(scene, host, leaving):
    source, sink = scene.create()
    scene.write("a", source, *range(40))
    got, unanswered = [], 0
    for step in range(20):
        taker = scene.client(host)
        take = taker.ask("channel.take", end=sink)
        scene.run(step * 0.0007)
        taker.cancel(take) if leaving == "cancel" else taker.close()
        other = scene.client("c").ask("channel.take", end=sink)
        scene.reply(other)
        answered = [record for record in (take, other) if record.reply and record.reply["ok"]]
        got += [record.reply["value"] for record in sorted(answered, key=lambda record: record.position)]
        unanswered += take not in answered
    assert got + scene.take("a", sink, 40 - len(got)) == list(range(40))
    assert unanswered or host == "a"


def test_a_channel_is_no_tuple_to_the_users_of_the_space(scene):
    for at in ("aa", "ac"):
        source, _ = scene.create(at=at)
        if at == "ac":
            scene.isolate(scene.c)
        scene.write("a", source, *TEN)
    status = scene.call("a", "status")
    assert (status["tuples"], status["outbox"], scene.held("a")["outgoing"]) == (0, 0, 10)
    assert scene.call("a", "scan")["count"] == 0
    assert scene.call("a", "outbox")["tuples"] == []
    for length in range(1, 11):
        pattern = [ANY] * length
        assert scene.error("a", "in", pattern=pattern, timeout=0) == "timeout"
        assert scene.error("a", "reclaim", host=scene.c.device.id, pattern=pattern, force=True) == "not_found"
        found = scene.client("b").ask("find", group="/", pattern=pattern)
        assert scene.reply(found)["ok"] and not found.events


def test_values_count_against_the_quota_and_wait_for_a_full_host(scene):
    source, sink = scene.create(at="ab")
    scene.a.device.quotas.tuples, scene.b.device.quotas.tuples = 7, 3
    for value in TEN:
        scene.write("a", source, value)
        scene.run(0.3)
    assert scene.error("a", "channel.write", end=source, value="no") == "full"
    assert [scene.held("b")["buffered"], scene.held("a")["outgoing"]] == [3, 7]
    assert scene.take("c", sink, 10) == TEN


def test_later_values_that_fill_a_host_do_not_keep_out_the_ones_before_them(scene):
    source, sink = scene.create(at="ac")
    scene.isolate(scene.a)
    scene.write("a", source, 0, 1)
    scene.network.arrange(lambda *pair: scene.c.device not in pair)
    scene.run(10)
    scene.call("a", "channel.move", end=source, host="b")
    scene.a.freeze()
    scene.c.device.quotas.tuples = 3
    scene.heal()
    scene.write("b", source, 2, 3, 4)
    scene.run(10)
    assert scene.held("c")["buffered"] == 3
    scene.a.thaw()
    assert scene.take("c", sink, 5) == [0, 1, 2, 3, 4]


def test_a_full_disk_refuses_writes_and_still_gives_values(scene):
    source, sink = scene.create()
    scene.write("a", source, 0)
    scene.a.fill_disk(True)
    first, second = (scene.ask("a", "channel.write", end=source, value=value) for value in (1, 2))
    assert (first["error"], first["in_doubt"], second["error"]) == ("storage", True, "storage")
    assert "in_doubt" not in second
    assert scene.take("a", sink, 1) == [0]


def test_a_write_whose_holder_is_lost_is_in_doubt_and_a_take_just_waits(scene):
    source, sink = scene.create(at="bb", capacity=1)
    other = scene.create(at="bb")
    scene.write("a", source, 0)
    write = scene.client("a").ask("channel.write", end=source, value=1)
    take = scene.client("a").ask("channel.take", end=other[1])
    scene.run(1)
    scene.b.die()
    assert (scene.reply(write)["error"], write.reply["in_doubt"]) == ("unreachable", True)
    assert "not reachable" in scene.ask("a", "channel.take", end=sink, timeout=0)["message"]
    scene.b.start()
    scene.write("c", other[0], "late")
    assert scene.reply(take)["value"] == "late"


@pytest.mark.parametrize("at", ["aa", "ab"])
def test_a_restart_after_any_op_neither_repeats_nor_skips_a_value(scene, at):
    source, sink = scene.create(at=at)
    written, taken = 0, []
    for writes, takes in [(3, 0), (0, 1), (4, 3), (0, 2), (1, 2), (2, 2), (1, 1)]:
        scene.write("a", source, *range(written, written + writes))
        written += writes
        taken += scene.take(at[1], sink, takes)
        for machine in (scene.a, scene.b):
            machine.die()
            machine.start()
    assert taken == list(range(written))
