"""What a tuple is charged, against what Python allocates for it."""

import gc
import itertools
import tracemalloc
from random import Random

from hypothesis import example, given, settings
from hypothesis import strategies as st

from peerd.budget import Budget
from peerd.data import cbor, jsontext
from peerd.data.values import read_tuple
from peerd.files.references import References
from peerd.limits import Quotas
from peerd.space.accounting import Accounting
from peerd.space.entry import PLAIN, Traits
from peerd.space.idempotency import IdempotencyKeys
from peerd.space.local.space import LocalSpace
from peerd.timers import Timers
from peerd.work import Work
from tests.simulation.clock import Timeline
from tests.simulation.store import MemoryDisk, MemoryStore

# A shape is a tuple whose scalars are names of these. Each makes a value from a number.
SCALARS = {
    "null": lambda n: None,
    "int": lambda n: 1000 + n,
    "huge": lambda n: 2**62 + n,
    "float": lambda n: n + 0.5,
    "word": lambda n: f"w{n}",
    "text": lambda n: f"{n:0600}",
    "latin": lambda n: f"é{n}",
    "wide": lambda n: f"😀{n:0200}",
    "bytes": lambda n: b"%d" % n,
    "payload": lambda n: b"%02000d" % n,
}
FIELDS = st.recursive(
    st.sampled_from(list(SCALARS)),
    lambda inner: st.one_of(
        st.lists(inner, max_size=4),
        st.dictionaries(st.text(max_size=12).filter(lambda key: "$" not in key), inner, max_size=4),
        st.builds(lambda item, count: [item] * count, inner, st.sampled_from([9, 33])),
        st.builds(
            lambda item, count: {f"k{n}": item for n in range(count)}, inner, st.sampled_from([6, 11, 22, 43])
        ),
    ),
    max_leaves=3,
)


def fill(shape, number):
    if type(shape) is str:
        return SCALARS[shape](number)
    if type(shape) is list:
        return [fill(item, number) for item in shape]
    return {key: fill(item, number) for key, item in shape.items()}


class Clock:
    """The daemon's own timers, which never fire."""

    def __init__(self):
        self._timers = Timers()

    def now(self):
        return 0.0

    def call_later(self, seconds, action):
        return self._timers.add(seconds, action)


@settings(max_examples=40, deadline=None)
@given(
    shape=st.lists(FIELDS, min_size=1, max_size=3).filter(lambda shape: len(repr(shape)) < 1500),
    sharing=st.sampled_from([1, 2, 1000]),
    count=st.sampled_from([43, 86]),
    codec=st.sampled_from([cbor, jsontext]),
    timed_and_keyed=st.booleans(),
)
@example([{f"k{n}": "float" for n in range(8)}], 1, 86, cbor, True)
@example([["float"] * 32], 2, 86, jsontext, False)
@example(["huge"] * 40, 2, 86, cbor, False)
@example(["wide"], 1, 86, cbor, False)
@example([[[[]] * 33]], 1, 43, jsontext, False)
@example(["null"], 1, 86, cbor, True)
def test_a_tuple_takes_little_more_than_it_is_charged(shape, sharing, count, codec, timed_and_keyed):
    """`sharing` tuples have each value. The counts are those at which a table has just grown."""
    # Pairs are the worst case for the index: a bucket for every two entries.
    most = 1.25 if sharing == 2 else 1
    # Other threads and Python's own caches can add to a measurement, so the least of a few counts.
    assert any(
        _taken_for_each_charged(shape, sharing, count, codec, timed_and_keyed) <= most for _ in range(3)
    )


def _taken_for_each_charged(shape, sharing, count, codec, timed_and_keyed):
    quotas, clock = Quotas(), Clock()
    references = References(Work(clock), Budget.of(quotas, clock).files)
    accounting = Accounting(MemoryStore(MemoryDisk(Timeline()), clock, Random(0)), clock, quotas, references)
    space, keys = LocalSpace(accounting, clock), IdempotencyKeys(accounting, clock, quotas)
    frames = [codec.encode(fill(shape, number // sharing)) for number in range(count + 1)]
    numbers = itertools.count()

    def put(frame):
        fields, weight = read_tuple(codec.decode(frame))
        cbor.encode(fields)
        entry = space.put(
            fields, weight, Traits("memory", 0.5 + next(numbers)) if timed_and_keyed else PLAIN["memory"]
        )
        if timed_and_keyed:
            keys.remember(f"key-{entry.row}", entry.row, False)

    put(frames.pop())
    budget = Budget.of(quotas, clock)
    before = sum(budget.report().values())
    # A collection would run the finalizers of other tests.
    gc.disable()
    tracemalloc.start()
    try:
        for frame in frames:
            put(frame)
        traces = tracemalloc.take_snapshot().traces
    finally:
        tracemalloc.stop()
        gc.enable()
    allocated = sum(-(-trace.size // 16) * 16 for trace in traces)
    return allocated / (sum(budget.report().values()) - before)
