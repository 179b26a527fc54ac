"""What real daemons do with a channel is what the net of its type can do."""

import asyncio
import itertools

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import peerd
from peerd.check.channels.traces import is_trace
from peerd.data.channel_types import ENDS

KINDS = [*((kind, None) for kind in ENDS), ("fifo", 1), ("fifo", 2)]
HOSTS = st.sampled_from("abc")
# A caller's step: a move to a host, or an op that gives up after so many seconds.
STEPS = st.lists(st.sampled_from([0, 0.003, 0.03, 0.03, 0.03]) | HOSTS, min_size=2, max_size=7)


async def record(sockets, kind, capacity, callers):
    """The ops that succeeded, as their callers learned of it, and the values written and taken."""
    trace, written, taken, serials = [], [], [], itertools.count()

    async def caller(side, host, steps):
        async with peerd.connect_async(sockets[host]) as space:
            end = space.end(ends[side])
            for step in steps:
                try:
                    if isinstance(step, str):
                        await end.move(step)
                    elif ".source" in end:
                        await end.write(value := next(serials), timeout=step)
                        trace.append(("write", side))
                        written.append(value)
                    else:
                        taken.append(await end.take(timeout=step))
                        trace.append(("take", side))
                except peerd.Timeout:
                    pass

    async with peerd.connect_async(sockets["a"]) as maker:
        ends = await maker.create_channel(kind, capacity=capacity)
        await asyncio.gather(*(caller(side, *plan) for side, plan in enumerate(callers)))
        await ends[0].destroy()
    return trace, written, taken


def test_every_trace_of_a_live_channel_is_a_trace_of_its_net(hosts):
    sockets = {host.name: host.socket for host in hosts}

    @settings(max_examples=6, suppress_health_check=list(HealthCheck))
    @given(callers=st.tuples(st.tuples(HOSTS, STEPS), st.tuples(HOSTS, STEPS)))
    def holds(kind, capacity, callers):
        trace, written, taken = asyncio.run(record(sockets, kind, capacity, callers))
        assert is_trace(kind, trace, capacity), trace
        if kind in ("fifo", "sync"):
            assert taken == written[: len(taken)]
        elif kind == "lossy":
            assert taken == [value for value in written if value in taken]

    for kind, capacity in KINDS:
        holds(kind, capacity)


@pytest.mark.parametrize(("kind", "capacity"), [it for it in KINDS if it[0] != "lossy"])
def test_patient_callers_finish_every_op_in_an_order_that_the_net_allows(hosts, kind, capacity):
    sockets = {host.name: host.socket for host in hosts}
    callers = [("a", [30, 30, "b", 30, 30, 30]), ("c", [30, "c", 30, 30, "b", 30, 30])]
    trace, _, _ = asyncio.run(record(sockets, kind, capacity, callers))
    assert len(trace) == 10 and is_trace(kind, trace, capacity), trace


def test_the_trace_of_one_type_is_not_a_trace_of_a_stricter_one(hosts):
    sockets = {host.name: host.socket for host in hosts}
    trace, _, _ = asyncio.run(record(sockets, "fifo", None, [("a", [30, 30, 30]), ("b", [])]))
    assert is_trace("fifo", trace, 3)
    assert not is_trace("fifo", trace, 1) and not is_trace("sync", trace)
