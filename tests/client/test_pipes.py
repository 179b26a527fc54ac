"""`send` and `recv`."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

import peerd
from peerd import limits
from peerd.client.meeting.topic_agent import topic_of
from tests.client.meeting import at_rest
from tests.support.daemons import PATIENCE_SECONDS as PATIENCE
from tests.support.daemons import wait_for


def test_all_receivers_get_all_messages_of_several_senders_in_one_order(connect, trio, threads):
    receivers = [connect(host.socket).recv("t", count=3 * 24) for host in trio]

    def send(name, space):
        for first in range(0, 24, 8):
            space.send("t", *([name, n] for n in range(first, first + 8)), timeout=PATIENCE)

    for sending in [threads.submit(send, host.name, connect(host.socket)) for host in trio]:
        sending.result(2 * PATIENCE)
    first, *others = map(list, receivers)
    assert others == [first] * 2
    for host in trio:
        assert [n for name, n in first if name == host.name] == list(range(24))
    at_rest(*trio)


async def test_equal_messages_of_different_senders_all_arrive(aspace):
    async with aspace.recv("t") as messages:
        await asyncio.gather(*(aspace.send("t", "same") for _ in range(8)))
        await aspace.send("t", "end")
        assert [await anext(messages) for _ in range(9)] == ["same"] * 8 + ["end"]


def test_a_message_is_any_value(space):
    values = [None, b"\xff", "", 1.5, [], {"$any": True}, [{"$literal": 1}], "x" * 1_000_000]
    with space.recv("t", count=len(values)) as messages:
        space.send("t", *values)
        assert list(messages) == values


def test_a_receiver_takes_no_more_than_its_count_and_the_sender_waits_for_the_next(space, threads):
    sending = threads.submit(space.send, "t", *range(10))
    assert [list(space.recv("t", count=count)) for count in (1, 4, 5)] == [[0], [1, 2, 3, 4], [5, 6, 7, 8, 9]]
    sending.result(PATIENCE)


def test_a_sender_that_times_out_says_how_many_went(space, daemon):
    with space.recv("t", count=2) as messages:
        with pytest.raises(peerd.Timeout, match="1 of 2 receivers") as refusal:
            space.send("t", "too few", receivers=2, timeout=0.05)
        assert refusal.value.details["sent"] == 0
        with pytest.raises(peerd.Timeout) as refusal:
            space.send("t", 1, 2, 3, timeout=0)
        assert (refusal.value.details["sent"], list(messages)) == (2, [1, 2])
    with pytest.raises(peerd.Timeout):
        next(space.recv("t", timeout=0.05))
    at_rest(daemon)


def test_a_receiver_that_is_not_read_holds_up_the_sender_and_loses_nothing(blocking, monkeypatch):
    monkeypatch.setattr(limits, "PIPE_UNREAD_BYTES", 1)
    with blocking.recv("t") as messages:
        blocking.send("t", 1)
        with pytest.raises(peerd.Timeout, match="not ready"):
            blocking.send("t", "refused", timeout=0)
        assert next(messages) == 1
        blocking.send("t", 2)
        assert next(messages) == 2


def test_a_receiver_that_is_dropped_lets_go(blocking, daemon):
    blocking.recv("t")
    at_rest(daemon)


def test_a_receiver_ends_with_its_client(connect, daemon, threads):
    space = connect()
    reading = threads.submit(next, space.recv("t"))
    wait_for(lambda: daemon.call("inspect")["sync"]["calls"] == 2)
    space.close()
    with pytest.raises(peerd.Cancelled):
        reading.result(PATIENCE)


def test_a_receivers_tuple_restored_from_a_backup_does_not_block_the_topic(blocking, monkeypatch, caplog):
    monkeypatch.setattr(limits, "PIPE_MERGE_SECONDS", 0.1)
    blocking.out("peerd.recv", "t", "recv-gone")
    with blocking.recv("t") as messages:
        blocking.send("t", 1, timeout=PATIENCE)
        assert next(messages) == 1
    assert "without the receiver recv-gone on lone" in caplog.text


def test_a_sender_notices_a_receiver_that_merges_by_joining_another(daemon):
    """The late receiver is played by hand. It only participates, as the sender does, so they cannot join."""
    topic = {"gates": ["m"], "topic": topic_of("pipe", "late"), "fields": []}
    offer = {"gate": "m", "fields": [{"$any": True}] * 3 + [True]}
    with peerd.connect(daemon.socket) as space, daemon.connect() as late, ThreadPoolExecutor() as pool:
        messages = space.recv("late", count=1)
        sending = pool.submit(space.send, "late", "hello", receivers=2, timeout=20)
        wait_for(lambda: "send-" in str([group["waiting"] for group in daemon.call("groups")["groups"]]))
        late.call("participate", agent="recv-late", **topic)
        assert late.call("sync", agent="recv-late", offers=[offer], timeout=10)["values"][2] == ["hello"]
        sending.result()
        assert list(messages) == ["hello"]
