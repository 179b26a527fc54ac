"""Types, connections, names, and destroying."""

import pytest

from peerd.errors import PeerdError


def use(end, value=None):
    fields = {"op": "channel.write", "value": value} if ".source" in end else {"op": "channel.take"}
    return fields | {"end": end}


@pytest.mark.parametrize("at", ["aa", "bc"])
@pytest.mark.parametrize("type", ["sync", "sync_drain", "sync_spout"])
@pytest.mark.parametrize("first", [0, 1])
def test_a_synchronous_op_happens_only_with_one_at_the_other_end(scene, type, at, first):
    ends = scene.create(type, at)
    for timeout in (0, 0.2):
        assert scene.error("a", **use(ends[first], "no"), timeout=timeout) == "timeout"
    waiting = scene.client("b").ask(**use(ends[first], "yes"))
    for host in "abc":
        scene.call("a", "channel.move", end=ends[1 - first], host=host)
    assert waiting.reply is None
    replies = [scene.call("a", **use(ends[1 - first], "yes"), timeout=0), scene.reply(waiting)]
    assert all(reply["ok"] for reply in replies)
    taken = {"sync": ["yes"], "sync_drain": [], "sync_spout": [None, None]}[type]
    assert [reply["value"] for reply in replies if "value" in reply] == taken
    scene.run(5)
    assert [scene.call(host, "inspect")["sync"]["agents"] for host in "abc"] == [0, 0, 0]


@pytest.mark.parametrize("at", ["aa", "bc"])
def test_a_lossy_channel_passes_a_value_only_to_a_taker_who_waits(scene, at):
    source, sink = scene.create("lossy", at)
    scene.write("a", source, "lost")
    take = scene.client("b").ask("channel.take", end=sink)
    scene.run(1)
    scene.write("a", source, "passed", "lost")
    assert scene.reply(take)["value"] == "passed"
    assert scene.error("b", "channel.take", end=sink, timeout=1) == "timeout"


@pytest.mark.parametrize("type", ["async_drain", "async_spout"])
def test_an_asynchronous_end_needs_nobody_at_the_other(scene, type):
    for end in scene.create(type, "bc") * 2:
        assert scene.call("a", **use(end), timeout=0).get("value") is None


def test_a_waiting_taker_notices_nothing_of_the_writers_host_restarting(scene):
    source, sink = scene.create("sync", "ab")
    take = scene.client("b").ask("channel.take", end=sink)
    scene.a.die()
    scene.run(5)
    scene.a.start()
    scene.write("a", source, 1)
    assert scene.reply(take)["value"] == 1


@pytest.mark.parametrize("host", "ab")
@pytest.mark.parametrize("leaving", ["disconnect", "close"])
def test_others_wait_for_the_connected_client_which_stays_connected_as_it_moves_the_end(scene, host, leaving):
    source, sink = scene.create()
    owner = scene.client(host)
    scene.call(owner, "channel.connect", end=source)
    waiting = scene.client("c").ask("channel.write", end=source, value="second")
    for target in "bca":
        scene.call(owner, "channel.move", end=source, host=target)
        for op, fields in {"connect": {}, "write": {"value": 0}, "move": {"host": "b"}}.items():
            assert scene.error("c", f"channel.{op}", end=source, timeout=0, **fields) == "busy"
    scene.call("c", "channel.disconnect", end=source)
    assert scene.error("a", "channel.connect", end=source, timeout=0.5) == "timeout"
    scene.write(owner, source, "first")
    owner.close() if leaving == "close" else scene.call(owner, "channel.disconnect", end=source)
    assert scene.reply(waiting)["ok"]
    assert scene.take("a", sink, 2) == ["first", "second"]


def test_an_end_is_freed_when_its_clients_host_is_lost(scene):
    source, _ = scene.create()
    scene.call("b", "channel.connect", end=source)
    scene.b.die(power_cut=True)
    scene.call("c", "channel.connect", end=source, timeout=10)


def test_an_end_is_freed_when_its_client_goes_in_the_middle_of_a_move(scene):
    source, _ = scene.create(at="ba")
    for step in range(12):
        owner = scene.client("a")
        scene.call(owner, "channel.connect", end=source, timeout=10)
        owner.ask("channel.move", end=source, host="cb"[step % 2])
        scene.run(step * 0.001)
        owner.close()
    scene.call("a", "channel.connect", end=source, timeout=10)


def test_a_move_to_a_host_that_is_away_is_refused_or_says_that_it_is_under_way(scene):
    source, sink = scene.create()
    assert scene.error("a", "channel.move", end=sink, host="nowhere") == "unreachable"
    scene.b.freeze()
    late = scene.ask("a", "channel.move", end=sink, host="b", timeout=1)
    assert (late["error"], late["in_doubt"]) == ("unreachable", True)
    scene.write("a", source, 1)
    assert scene.call("a", "channel.list")["channels"][0]["states"] == ["free", "away"]
    scene.a.die()
    scene.a.start()
    scene.b.thaw()
    assert scene.take("c", sink, 1) == [1]
    assert scene.call("a", "channel.list")["channels"][0]["hosts"] == ["a", "b"]


def test_a_host_that_never_saw_a_channel_finds_its_ends_without_its_maker(scene):
    scene.c.die()
    source, sink = scene.create(at="bb")
    scene.a.die()
    scene.c.start()
    scene.write("c", source, 1)
    assert scene.take("c", sink, 1) == [1]


def test_hosts_that_create_one_name_at_the_same_moment_get_one_channel(scene):
    calls = [scene.client(host).ask("channel.create", type="fifo", name="jobs") for host in "abcabc"]
    assert len({tuple(scene.reply(call)["ends"]) for call in calls}) == 1
    assert len(scene.call("b", "channel.list")["channels"]) == 1
    for fields in ({"type": "sync"}, {"type": "fifo", "capacity": 2}):
        assert "exists with type fifo" in scene.ask("c", "channel.create", name="jobs", **fields)["message"]


def test_the_list_shows_the_whole_mesh(scene):
    source, sink = scene.create(at="bc", capacity=5, name="jobs")
    scene.write("a", source, 1, 2, 3)
    scene.take("c", sink, 1)
    scene.call("c", "channel.connect", end=sink)
    scene.call("b", "channel.create", type="lossy")
    assert [it["type"] for it in scene.call("c", "channel.list")["channels"]] == ["fifo", "lossy"]
    assert scene.call("a", "channel.list", name="jobs")["channels"] == [
        {
            "name": "jobs",
            "type": "fifo",
            "capacity": 5,
            "ends": [source, sink],
            "hosts": ["b", "c"],
            "states": ["free", "connected"],
            "buffered": 2,
        }
    ]


@pytest.mark.parametrize("type", ["fifo", "sync"])
def test_destroying_ends_the_waiting_calls_and_frees_the_name(scene, type):
    source, sink = scene.create(type, "bc", name="jobs")
    take = scene.client("a").ask("channel.take", end=sink)
    scene.run(1)
    scene.call("b", "channel.destroy", end=source)
    assert scene.call("c", "channel.create", type=type, name="jobs")["ends"] != [source, sink]
    assert scene.reply(take)["error"] == "not_found"
    assert {scene.error(host, "channel.write", end=source, value=1) for host in "abc"} == {"not_found"}


@pytest.mark.parametrize("delay", [0, 0.001, 0.003, 0.006, 0.01])
def test_destroying_catches_up_with_a_moving_end_and_with_a_host_that_was_away(scene, delay):
    source, sink = scene.create(at="ab")
    scene.write("a", source, 1, 2, 3)
    scene.client("b").ask("channel.move", end=sink, host="c")
    scene.run(delay)
    scene.b.freeze()
    scene.call("a", "channel.destroy", end=sink)
    scene.run(5)
    scene.b.thaw()
    scene.run(20)
    for host in "abc":
        assert not any(scene.held(host).values())
        assert scene.call(host, "status")["bytes"] == 0
    assert not any(
        kind == "channel" for it in (scene.a, scene.b, scene.c) for kind, _ in it.disk.contents()[1]
    )


def test_mistakes_are_refused_with_their_cause(scene):
    source, sink = scene.create()
    unmade = source[:17] + "0" * 15 + source[32:]
    for op, fields, error, cause in [
        ("create", {"type": "queue"}, "bad_request", "one of sync, lossy, fifo"),
        ("create", {"type": "sync", "capacity": 1}, "bad_request", "holds no values"),
        ("create", {"type": "fifo", "capacity": 0}, "bad_request", "at least 1"),
        ("write", {"end": sink, "value": 1}, "bad_request", "is a sink"),
        ("write", {"end": source}, "bad_request", "needs the field 'value'"),
        ("write", {"end": source, "value": [{"$any": True}]}, "bad_request", "wildcard"),
        ("take", {"end": source}, "bad_request", "is a source"),
        ("take", {"end": 5}, "bad_request", "two texts"),
        ("take", {"end": "jobs"}, "not_found", "no channel has the end 'jobs'"),
        ("connect", {"end": unmade}, "not_found", "never made"),
    ]:
        reply = scene.ask("b", f"channel.{op}", **fields)
        assert reply["error"] == error and cause in reply["message"], reply


def test_malformed_messages_and_mail_from_a_host_are_refused(scene):
    source, sink = scene.create()
    channels, id = scene.a.node.channels, source.partition(".")[0]
    for message in [
        ["ask", 1, 1, sink, "write", 1, False, False],
        ["ask", 1, 1, source, "room", 1, False, False],
        ["ask", 1, 1, source, "move", "b", False, False],
        ["ask", 1, 1, source, "write", float("nan"), False, False],
        ["holding", [[source, -1]]],
        ["failed", 1, "denied", "no", False],
        ["report", 1, [[id]], False],
    ]:
        with pytest.raises(PeerdError):
            channels.receive(scene.b.device.id, message)
    for fields in [
        ["value", id, "0", 1],
        ["value", id[:-1] + "0", 0, 1],
        ["end", id],
        ["destroy", "x"],
        [[]],
    ]:
        with pytest.raises(PeerdError):
            channels.check(fields, 0)
