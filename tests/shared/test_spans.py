from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from peerd.space.shared.spans import Spans

NUMBER = st.integers(0, 20)


def members(spans):
    assert all(low < high for low, high in pairwise(spans.bounds))
    return {number for start, end in spans for number in range(start, end)}


@given(st.lists(st.tuples(NUMBER, NUMBER), max_size=6), NUMBER, NUMBER, st.sets(NUMBER))
def test_spans_behave_as_a_set(added, start, end, some):
    spans, model, window = Spans(), set(), set(range(start, end))
    for low, high in added:
        spans.add(low, high)
        model.update(range(low, high))
    assert members(spans) == model == {number for number in range(22) if number in spans}
    assert members(spans.within(start, end)) == model & window
    assert members(spans.gaps(start, end)) == window - model
    assert members(spans.without(some)) == model - some
    assert spans.covers(Spans().gaps(start, end)) == (window <= model)
