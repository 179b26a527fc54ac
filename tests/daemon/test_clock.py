"""However many slices of long work are due together, a turn of the loop runs only a few."""

import asyncio
from collections import Counter
from functools import partial

import pytest

from peerd.daemon.clock import CLOCK_SLICE_SECONDS, LoopClock


@pytest.mark.parametrize("way", ["soon", "later"])
@pytest.mark.parametrize(("seconds", "most"), [(0.0, 20), (0.6 * CLOCK_SLICE_SECONDS, 2)])
def test_slow_actions_go_on_in_the_next_turn_and_keep_their_order(way, seconds, most):
    loop = asyncio.new_event_loop()
    clock, turns, ran = LoopClock(loop), [], []
    clock.now = lambda: len(ran) * seconds

    def turn():
        turns.append(None)
        loop.call_soon(turn if len(ran) < 20 else loop.stop)

    def act(number):
        ran.append((len(turns), number))

    plan = clock.call_soon if way == "soon" else partial(clock.call_later, 0)
    for number in range(20):
        plan(partial(act, number))
    loop.call_soon(turn)
    loop.run_forever()
    loop.close()
    assert [number for _, number in ran] == list(range(20))
    assert max(Counter(turn for turn, _ in ran).values()) == most


async def test_what_input_asks_for_runs_before_the_driver_goes_on():
    clock, ran = LoopClock(asyncio.get_running_loop()), []
    clock.handle(lambda data: (clock.call_soon(lambda: ran.append("soon")), ran.append(data)), b"input")
    assert ran == [b"input", "soon"]


async def test_input_does_not_overtake_or_hurry_actions_that_wait_for_their_turn():
    clock, ran, ended = LoopClock(asyncio.get_running_loop()), [], asyncio.Event()
    clock.call_soon(lambda: ran.append("earlier"))
    clock.handle(lambda data: clock.call_soon(lambda: (ran.append(data), ended.set())), b"input")
    assert ran == []
    await ended.wait()
    assert ran == ["earlier", b"input"]


async def test_the_inputs_of_one_turn_share_its_time_for_what_they_ask_for():
    clock, ran = LoopClock(asyncio.get_running_loop()), []
    clock.now = lambda: len(ran) * 0.6 * CLOCK_SLICE_SECONDS
    inputs = [bytes([link]) for link in range(20)]
    for data in inputs:
        clock.handle(lambda data: clock.call_soon(partial(ran.append, data)), data)
    assert len(ran) == 2
    ended = asyncio.Event()
    clock.call_soon(ended.set)
    await ended.wait()
    clock.handle(lambda data: clock.call_soon(partial(ran.append, data)), b"later")
    assert ran == [*inputs, b"later"]
