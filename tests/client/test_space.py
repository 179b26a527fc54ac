import collections
import enum
import pickle

import pytest

import peerd
from peerd import limits
from tests.client.waiting import in_flight
from tests.support.daemons import wait_for


def test_a_match_unpacks_and_compares_like_a_tuple_and_names_its_host(space):
    space.out("temp", "kitchen", 21.5)
    assert space.read("temp", str, float) == ("temp", "kitchen", 21.5)
    match = space.take("temp", str, float)
    _, room, degrees = match
    assert (room, degrees, match.host) == ("kitchen", 21.5, space.status().name)
    assert match in {("temp", "kitchen", 21.5)}
    assert pickle.loads(pickle.dumps(match)).host == match.host
    with pytest.raises(TimeoutError) as raised:
        space.take("temp", str, float, timeout=0)
    assert isinstance(raised.value, peerd.Timeout)


def test_each_python_type_is_a_wildcard_for_its_own_values(space):
    values = [True, 7, 2.5, "text", b"bytes", [1], {"k": 1}, None]
    for value in values:
        space.out("v", value)
    found = {
        kind: [value for _, value in space.scan("v", kind)]
        for kind in (bool, int, float, str, bytes, list, tuple, dict, type(None), object, ..., peerd.ANY)
    }
    assert found == {
        bool: [True],
        int: [7],
        float: [7, 2.5],
        str: ["text"],
        bytes: [b"bytes"],
        list: [[1]],
        tuple: [[1]],
        dict: [{"k": 1}],
        type(None): [None],
        object: values,
        ...: values,
        peerd.ANY: values,
    }


def test_a_guard_sees_named_wildcards_at_any_depth(space):
    space.out("car", {"speed": 40, "at": (1, 2)})
    space.out("car", {"speed": 90, "at": (3, 4)})
    pattern = {"speed": peerd.named("s", int), "at": (peerd.named("x"), ...)}
    assert space.take("car", pattern, where="s > 50 and x == 3") == ("car", {"speed": 90, "at": [3, 4]})


def test_values_are_stored_as_what_they_resemble(space):
    colour = enum.Enum("Colour", {"RED": "red"}, type=str).RED
    level = enum.IntEnum("Level", {"HIGH": 3}).HIGH
    metres = type("Metres", (float,), {})(1.5)
    point = collections.namedtuple("Point", "x y")(1, 2)
    ordered = collections.OrderedDict({colour: level})
    fields = (colour, level, metres, point, bytearray(b"a"), memoryview(b"bc"), ordered)
    space.out(*fields, ttl=level * 100)
    stored = space.take(*fields)
    assert stored == ("red", 3, 1.5, [1, 2], b"a", b"bc", {"red": 3})
    assert list(map(type, stored)) == [str, int, float, list, bytes, bytes, dict]


@pytest.mark.parametrize(
    "value",
    [{"$any": True}, {"$literal": 1}, {"$bytes": "AA=="}, [{"a": {"$any": "int", "b": {"$literal": b"x"}}}]],
)
def test_a_dict_is_data_whatever_its_keys(space, value):
    space.out("d", "a wildcard would match this first")
    space.out("d", value)
    assert list(space.scan("d", value)) == list(space.find("d", value)) == [("d", value)]
    assert space.take("d", value) == ("d", value)


def nested(levels):
    value = 0
    for _ in range(levels):
        value = [value]
    return value


def cycle():
    value = []
    value += [value, value]
    return value


REFUSED = {
    "set": (lambda: {1}, peerd.BadRequest, "set is not a value"),
    "nan": (lambda: float("nan"), peerd.BadRequest, "NaN"),
    "huge integer": (lambda: 2**64, peerd.BadRequest, "64 signed bits"),
    "surrogate": (lambda: "\ud800", peerd.BadRequest, "surrogate"),
    "surrogate key": (lambda: {"\ud800": 1}, peerd.BadRequest, "surrogate"),
    "number key": (lambda: {1: 2}, peerd.BadRequest, "keys must be text"),
    "wildcard": (lambda: [int], peerd.BadRequest, "wildcard"),
    "deep": (lambda: nested(limits.VALUE_DEPTH_LEVELS), peerd.TooLarge, "nested"),
    "cycle": (cycle, peerd.TooLarge, "nested"),
    "long": (lambda: bytes(limits.TUPLE_BYTES + 1), peerd.TooLarge, "MiB"),
    "longer than a frame": (lambda: bytes(limits.FRAME_BYTES), peerd.TooLarge, "MiB"),
    "many": (lambda: [0] * (limits.FRAME_VALUES + 1), peerd.TooLarge, "values"),
}


@pytest.mark.parametrize(("make", "error", "words"), REFUSED.values(), ids=REFUSED)
def test_a_bad_value_is_refused_by_name_and_the_client_goes_on(space, make, error, words):
    with pytest.raises(error, match=words):
        space.out("bad", make())
    assert list(space.scan()) == []


def test_a_bad_option_is_refused_and_changes_nothing(space):
    space.out("job", 1)
    for attempt in (
        lambda: space.out(),
        lambda: space.out("a", ttl="5m"),
        lambda: space.out("a", host=object()),
        lambda: space.take("job", set),
        lambda: space.take("job", peerd.named(int, "n")),
        lambda: space.take("job", int, where="n > 1"),
        lambda: space.lease("job", int, seconds=None),
        lambda: space.call("in", id=3, pattern=["job", 1]),
        lambda: space.call("nonsense"),
    ):
        with pytest.raises(peerd.BadRequest):
            attempt()
    with pytest.raises(peerd.TooLarge):
        space.call("out", tuple=nested(1000))
    assert list(space.scan()) == [("job", 1)]


def test_the_deepest_and_a_very_large_tuple_come_back_whole(space):
    fields = ("big", nested(limits.VALUE_DEPTH_LEVELS - 1), bytes(range(256)) * 32768)
    space.out(*fields, keep="memory")
    assert space.take("big", fields[1], bytes) == fields


def test_out_passes_on_its_key_ttl_and_keep(space, connect):
    space.out("once", key=repr(space))
    space.out("once", key=repr(space))
    space.out("brief", ttl=0.01)
    with connect() as other:
        other.out("present", keep="connection")
        assert space.read("present", timeout=0)
    wait_for(lambda: list(space.scan()) == [("once",)])


def test_a_lease_is_released_by_an_exception_and_acknowledged_by_a_clean_exit(space):
    space.out("job", 1)
    with pytest.raises(ZeroDivisionError), space.lease("job", int, seconds=600) as job:
        assert (tuple(job), job.deliveries, list(space.scan())) == (("job", 1), 1, [])
        _ = 1 / 0
    with space.lease("job", int, seconds=600, timeout=0) as job:
        assert job.deliveries == 2
    with pytest.raises(peerd.LeaseExpired):
        job.release()
    assert list(space.scan()) == []


def test_a_lease_that_was_ended_in_its_block_is_left_alone(space):
    space.out("job", 1)
    with space.lease("job", int, seconds=600) as job:
        job.release()
    with space.lease("job", int, seconds=600, timeout=0) as job:
        with pytest.raises(peerd.BadRequest, match="each tuple in out"):
            job.ack(out=("done", 1))
        job.ack(out=[("done", 1), ["log", {"$any": 1}]])
    assert sorted(space.scan()) == [("done", 1), ("log", {"$any": 1})]


def test_a_lease_that_ran_out_says_so_unless_the_block_has_its_own_exception(space):
    space.out("job", 1)
    with pytest.raises(peerd.LeaseExpired), space.lease("job", int, seconds=600) as job:
        job.renew(0.01)
        space.read("job", int)
    with pytest.raises(KeyError), space.lease("job", int, seconds=0.01):
        space.read("job", int)
        raise KeyError


def test_a_tethered_lease_ends_with_its_client(space, connect):
    space.out("job", 1)
    with connect() as other:
        other.lease("job", int, seconds=600, tethered=True)
    assert space.read("job", int, timeout=0) == ("job", 1)


def test_a_copying_lookup_is_listed_and_stopped(space):
    space.find_and_copy("never", b"\0", lifetime=600)
    [lookup] = space.lookups()
    assert (lookup["group"], lookup["pattern"], lookup["copy"]) == ("/", ["never", b"\0"], True)
    assert [stopped["lookup"] for stopped in space.lookups(stop=lookup["lookup"])] == [lookup["lookup"]]
    assert space.lookups() == []


def test_a_tuple_for_an_absent_host_is_listed_and_can_be_reclaimed(space):
    space.out("door", {"$any": 1}, host="garage")
    [entry] = outbox = space.outbox(host="garage")
    assert (entry.tuple, entry.host, entry.in_doubt, outbox.more) == (
        ("door", {"$any": 1}),
        "garage",
        False,
        0,
    )
    assert space.reclaim("door", dict, host="garage") == entry.tuple
    with pytest.raises(peerd.Timeout):
        space.out("door", host="garage", wait=True, timeout=0.01)
    assert space.outbox() == []


def test_call_and_stream_speak_the_protocols_own_form(space):
    assert space.call("out", tuple=("raw", 1), ttl=None) == {}
    assert space.call("rd", pattern=[str, {"$any": "int"}])["tuple"] == ["raw", 1]
    stream = space.stream("scan")
    assert [(event["event"], event["tuple"]) for event in stream] == [("match", ["raw", 1])]
    assert stream.reply == {"count": 1}
    with pytest.raises(peerd.BadRequest, match=r"use stream\(\)"):
        space.call("scan")


def test_a_pipeline_returns_results_in_order(space):
    with space.pipeline() as pipe:
        pipe.take("late", int)
        pipe.out("late", 1)
        assert pipe.run() == [("late", 1), None]
        pipe.out("second", 2)
        pipe.read("second", int)
    assert pipe.results == [None, ("second", 2)]
    assert pipe.run() == []


def test_a_pipeline_whose_block_fails_sends_nothing(space):
    with pytest.raises(KeyError), space.pipeline() as pipe:
        pipe.out("never")
        raise KeyError
    assert list(space.scan()) == []


def test_a_pipeline_that_raises_puts_back_what_it_took(space):
    space.out("job", 1)
    pipe = space.pipeline()
    pipe.take("job", int)
    pipe.take("job", int, timeout=0)
    with pytest.raises(peerd.Timeout) as raised:
        pipe.run()
    assert raised.value.details["failed"] == [1]
    pipe.take("job", int, timeout=0)
    pipe.take("job", int, timeout=0)
    taken, error = pipe.run(return_exceptions=True)
    assert (taken, type(error)) == (("job", 1), peerd.Timeout)


def test_a_pipeline_larger_than_every_buffer_does_not_deadlock(space):
    payload = bytes(64 * 1024)
    count = 3 * limits.CLIENT_BACKLOG_BYTES // len(payload)
    with space.pipeline() as pipe:
        for n in range(count):
            pipe.out("bulk", n, payload, keep="memory")
            pipe.take("bulk", n, bytes)
    assert [match[1] for match in pipe.results[1::2]] == list(range(count))


def test_one_thread_blocks_in_a_take_while_another_writes_on_the_same_client(space, threads):
    taker = threads.submit(space.take, "wake", int)
    in_flight(space, 1)
    space.out("wake", 1)
    assert taker.result() == ("wake", 1)


def test_many_threads_on_one_client_each_get_their_own_replies(space, threads):
    def relay(place):
        for _ in range(50):
            _, _, laps = space.take("baton", place, int)
            space.out("baton", (place + 1) % 8, laps + 1, keep="memory")

    runners = [threads.submit(relay, place) for place in range(8)]
    space.out("baton", 0, 0)
    for runner in runners:
        runner.result()
    assert list(space.scan()) == [("baton", 0, 400)]


def test_threads_that_send_and_receive_large_tuples_at_once_do_not_mix_them(space, threads):
    def echo(n):
        payload = bytes([n]) * 2_000_000
        space.out("large", n, payload, keep="memory")
        return space.take("large", n, bytes)[2] == payload

    assert all(threads.map(echo, range(8)))


def test_drop_counts_what_it_removes_and_rest_matches_further_items(space):
    for fields in (["log"], ["log", 1], ["log", [1, 2], 3], ["other"]):
        space.out(*fields)
    assert space.read("log", [1, peerd.REST], peerd.REST) == ("log", [1, 2], 3)
    assert space.drop("log", peerd.named("more", peerd.REST), where="len(more) > 0") == 2
    assert [(fields, fields.shared) for fields in space.scan()] == [(("log",), False), (("other",), False)]
    with pytest.raises(peerd.BadRequest, match="wildcard"):
        space.out("log", peerd.REST)


def test_shared_tuples_are_set_watched_and_marked(connect, pair):
    here, there = (connect(host.socket) for host in pair)
    here.set("temp", "attic", {"$any": 21}, ttl=600, keep="memory")
    there.out("temp", "cellar", 9)
    assert there.read("temp", "attic", dict).shared and not there.read("temp", "cellar", int).shared
    for tuples in (there.scan(), here.find("temp", peerd.REST)):
        assert sorted((fields[1], fields.shared) for fields in tuples) == [("attic", True), ("cellar", False)]
    with there.watch("temp", peerd.REST) as changes:
        first = next(changes)
        assert (first.event, first.tuple, first.host) == ("set", ("temp", "attic", {"$any": 21}), "here")
        assert 0 < first.ttl <= 600 and first.age >= 0 and next(changes).event == "current"
        assert here.unset("temp", peerd.REST) == 1
        assert next(changes).reason == "unset"
