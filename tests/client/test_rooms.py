"""Rooms and barriers, on a chain of three hosts."""

import asyncio
import itertools

import pytest

import peerd
from peerd import Offer
from tests.client.meeting import at_rest, group_sizes
from tests.support.daemons import PATIENCE_SECONDS as PATIENCE
from tests.support.daemons import wait_for


def hosts_of(room):
    return sorted(member["host"] for member in room.members)


def test_everyone_who_names_a_room_shares_its_events(connect, trio, threads):
    gates = itertools.cycle([("g", "h"), ("h", "g")])
    rooms = [connect(host.socket).room("r", *next(gates)) for host in trio * 2]
    lists = [room.wait(6, timeout=PATIENCE) for room in rooms]
    assert lists == [lists[0]] * 6
    assert hosts_of(rooms[0]) == ["a", "a", "b", "b", "c", "c"]

    heard = [threads.submit(room.sync, Offer("g", int), Offer("h", int)) for room in rooms[2:]]
    rooms[1].close()
    assert rooms[0].sync(Offer("h", 7)).parties == 5
    assert {(event.gate, event.values) for event in (each.result(PATIENCE) for each in heard)} == {
        ("h", (7,))
    }


def test_rooms_with_other_names_or_gates_stay_apart(space):
    with space.room("r", "g", agent="me") as room, space.room("r", "h"), space.room("s", "g"):
        assert room.members == [{"agent": "me", "host": "lone"}]
        with space.room("r", "g") as second:
            assert {member["agent"] for member in room.wait(2)} == {"me", second.agent.name}
            with pytest.raises(peerd.Timeout, match="2 of 3"):
                room.wait(3, timeout=0.1)
        wait_for(lambda: len(room.members) == 1)


def test_closing_a_room_ends_its_calls_and_frees_its_agent(space, daemon, threads):
    room = space.room("r", "g")
    calls = [threads.submit(room.sync, Offer("g")), threads.submit(room.wait, 2)]
    wait_for(lambda: daemon.call("inspect")["sync"]["calls"] == 3)
    room.close()
    for call in calls:
        with pytest.raises(peerd.Cancelled, match="room was closed"):
            call.result(PATIENCE)
    at_rest(daemon)


def test_a_room_raises_when_its_client_closes(connect, threads):
    space = connect()
    with space.room("r") as room:
        waiting = threads.submit(room.wait, 2)
        space.close()
        with pytest.raises(peerd.Cancelled):
            waiting.result(PATIENCE)


def test_a_barrier_serves_round_after_round_and_numbers_its_parties(connect, trio, threads):
    arrivals = [0, 0, 0]

    def run(index, space):
        places = []
        for number in range(1, 11):
            arrivals[index] = number
            places.append(space.barrier("b", parties=3, timeout=PATIENCE))
            assert min(arrivals) >= number
        return places

    running = [threads.submit(run, index, connect(host.socket)) for index, host in enumerate(trio)]
    rounds = zip(*(each.result(2 * PATIENCE) for each in running), strict=True)
    assert [sorted(places) for places in rounds] == [[0, 1, 2]] * 10
    at_rest(*trio)


async def test_a_crowd_passes_a_barrier_in_whole_rounds(trio):
    spaces = [await peerd.connect_async(host.socket) for host in trio]
    waiting = {asyncio.ensure_future(spaces[n % 3].barrier("b", parties=3)) for n in range(14)}
    places = []
    while len(places) < 12:
        done, waiting = await asyncio.wait(waiting, timeout=PATIENCE, return_when=asyncio.FIRST_COMPLETED)
        assert done
        places += [task.result() for task in done]
    places += [await spaces[0].barrier("b", parties=3, timeout=PATIENCE), *await asyncio.gather(*waiting)]
    assert sorted(places) == [0] * 5 + [1] * 5 + [2] * 5
    for space in spaces:
        await space.close()


def test_a_party_that_timed_out_or_went_does_not_count(connect, daemon, threads):
    space, other = connect(), connect()
    first = threads.submit(space.barrier, "b", parties=3)
    gone = threads.submit(other.barrier, "b", parties=3)
    wait_for(lambda: group_sizes(daemon) == [2])
    other.close()
    with pytest.raises(peerd.Cancelled):
        gone.result(PATIENCE)
    for _ in range(2):
        with pytest.raises(peerd.Timeout, match="of 3 parties"):
            space.barrier("b", parties=3, timeout=0.1)
    assert not first.done()
    second = threads.submit(space.barrier, "b", parties=3)
    assert {space.barrier("b", parties=3), first.result(PATIENCE), second.result(PATIENCE)} == {0, 1, 2}
    at_rest(daemon)


async def test_a_cancelled_barrier_or_send_leaves_nothing_behind(aspace, daemon):
    for call in (aspace.barrier("b", parties=2), aspace.send("t", 1)):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(call, 0.05)
    at_rest(daemon)


def test_a_barrier_of_one_returns_at_once(space):
    assert space.barrier("b", parties=1) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda space: space.barrier("b", parties=0), "1 or more"),
        (lambda space: space.barrier("", parties=2), "non-empty text"),
        (lambda space: space.barrier("b", parties=2, timeout=-1), "zero or more"),
        (lambda space: space.room("r" * 250), "at most 244 characters"),
        (lambda space: space.room("r", ["g"]), "a gate must be"),
        (lambda space: space.send("t", "fine", float("nan")), "finite"),
        (lambda space: space.send("t", 1, receivers=0), "1 or more"),
        (lambda space: space.recv("t", count=0), "1 or more"),
    ],
)
def test_bad_arguments_are_refused_before_anything_starts(blocking, daemon, call, message):
    with pytest.raises(peerd.PeerdError, match=message):
        call(blocking)
    at_rest(daemon)
